"""L-BFGS-B, OWL-QN, online L-BFGS and the proximal step as optax transformations."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jqn._loop.roundoff import is_finite
from jqn._problem import Point, Problem
from jqn._pytree import PyTree, stored, vary, varying_axes
from jqn.optax._adapter import (
    as_problem,
    call_step,
    memory_of,
    transformation,
    update_toward,
    with_line_search,
)
from jqn.solvers.proximal.operators import FlatProx, Prox, as_constraint
from jqn.solvers.quasi_newton.lbfgs import LBFGSState
from jqn.solvers.quasi_newton.lbfgsb import LBFGSB, LBFGSBState
from jqn.solvers.quasi_newton.olbfgs import OnlineLBFGS
from jqn.solvers.quasi_newton.owlqn import OWLQN


@stored
class StepState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name for it hides a method of tuple
    memory: PyTree


def lbfgsb(
    bounds: Any = None, memory_size: int = 10, linesearch: str = "zoom"
) -> optax.GradientTransformationExtraArgs:
    """One iteration of `jqn.lbfgsb.run` for each update, which keeps lower ≤ params ≤ upper.

    It takes ``value``, ``grad`` and ``value_fn``, as `lbfgs` does. Start inside the bounds.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> optimizer, x = jqn.optax.lbfgsb(bounds=(1.5, None)), jnp.array(2.0)
    >>> known = {"value": x**2, "grad": 2 * x, "value_fn": jnp.square}
    >>> float(x + optimizer.update(2 * x, optimizer.init(x), x, **known)[0])
    1.5
    """

    def make_method(problem: Problem, state: PyTree) -> LBFGSB:
        return LBFGSB.parse(bounds, memory_of(memory_size, state), linesearch, problem)

    return _counted(with_line_search(make_method, LBFGSBState))


def owlqn(l1: PyTree, memory_size: int = 10) -> optax.GradientTransformationExtraArgs:
    """One iteration of `jqn.owlqn.run` for each update, on ``value_fn`` + Σ l1ᵢ·|paramsᵢ|.

    It takes ``value``, ``grad`` and ``value_fn``, as `lbfgs` does, all without the penalty.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> optimizer, x = jqn.optax.owlqn(l1=5.0), jnp.array(0.5)
    >>> known = {"value": x**2, "grad": 2 * x, "value_fn": jnp.square}
    >>> float(x + optimizer.update(2 * x, optimizer.init(x), x, **known)[0])
    0.0
    """

    def make_method(problem: Problem, state: PyTree) -> OWLQN:
        return OWLQN.parse(l1, memory_of(memory_size, state), problem)

    return _counted(with_line_search(make_method, LBFGSState))


def _counted(inner: Any) -> optax.GradientTransformationExtraArgs:
    def update(
        updates: PyTree, state: StepState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, StepState]:
        updates, memory = inner.update(updates, state.memory, params, **extra)
        return updates, StepState(optax.safe_increment(state.count), memory)

    def init(params: PyTree) -> StepState:
        return StepState(jnp.zeros((), jnp.int32), inner.init(params))

    return transformation(init, update)


def olbfgs(
    learning_rate: ArrayLike | optax.Schedule = 0.1,
    memory_size: int | None = 10,
    decay_steps: ArrayLike = 100,
    damping: ArrayLike = 1e-5,
) -> optax.GradientTransformationExtraArgs:
    """One step of `jqn.olbfgs.run` for each update: -η·H·g, with no line search.

    ``update`` needs ``value_fn``, the loss on the batch that gave g, to learn the curvature.
    Passing its ``value`` too saves an evaluation.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> optimizer, x = jqn.optax.olbfgs(0.5), jnp.array(2.0)
    >>> float(optimizer.update(2 * x, optimizer.init(x), x, value_fn=jnp.square)[0])
    -0.5
    """

    def method(problem: Problem, learner: PyTree) -> OnlineLBFGS:
        memory = None if memory_size is None else memory_of(memory_size, learner)
        return OnlineLBFGS.parse(learning_rate, decay_steps, damping, memory, None, problem)

    def init(params: PyTree) -> PyTree:
        problem, x = as_problem(params)
        return vary(method(problem, None).initial_learner(x, None), varying_axes(x))

    def update(
        updates: PyTree, learner: PyTree, params: PyTree = None, *,
        value_fn: Callable[..., Any], value: Array | None = None, grad: PyTree = None, **extra: Any,
    ) -> tuple[PyTree, PyTree]:  # fmt: skip
        problem, x = as_problem(params, value_fn, extra)
        value = problem.evaluate(x).value if value is None else jnp.asarray(value, x.dtype)
        point = Point(x, value, problem.layout.flat(updates, "updates", x.dtype), value)
        reached, learner = call_step(_learn, method(problem, learner), problem, point, learner)
        return update_toward(params, problem, reached), learner

    return _counted(optax.GradientTransformationExtraArgs(init, update))


def _learn(method: OnlineLBFGS, problem: Problem, point: Point, learner: Any) -> tuple[Array, Any]:
    reached, learner, _ = method.step_on_batch(problem, point, learner)
    return jnp.where(is_finite(reached), reached.x, point.x), learner


def proximal(
    learning_rate: ArrayLike | optax.Schedule,
    prox: Prox | None = None,
    *,
    projection: Callable[[PyTree], PyTree] | None = None,
) -> optax.GradientTransformationExtraArgs:
    """The update that takes x to prox(x - η·g, η), the step of `jqn.proximal_gradient.run`.

    Give a ``prox`` from `jqn.prox`, or a ``projection``. Put it last in a chain; g may come from
    any ``scale_by_*`` before it.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> optimizer, x = jqn.optax.proximal(0.25, jqn.prox.l1(1.0)), jnp.array(2.0)
    >>> float(x + optimizer.update(2 * x, optimizer.init(x), x)[0])
    0.75
    """
    if (prox is None) == (projection is None):
        raise ValueError("Give proximal a prox or a projection, and not both.")
    operator = as_constraint(projection) if prox is None else prox

    def update(
        updates: PyTree, state: StepState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, StepState]:
        problem, x = as_problem(params)
        rate = learning_rate(state.count) if callable(learning_rate) else learning_rate
        step = jnp.asarray(rate, x.dtype)
        forward = x - step * problem.layout.flat(updates, "updates", x.dtype)
        reached = FlatProx.parse(operator, problem).operator(forward, vary(step, varying_axes(x)))
        count = optax.safe_increment(state.count)
        return update_toward(params, problem, reached), StepState(count, ())

    return transformation(lambda params: StepState(jnp.zeros((), jnp.int32), ()), update)
