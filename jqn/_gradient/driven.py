"""An optax optimiser, driven to convergence on the whole problem or on minibatches."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._core import driver, minibatches
from jqn._core.method import Method
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, cond, record
from jqn._core.sampling import Sampler
from jqn._core.state import State
from jqn._core.stepper import Stepper, Trial
from jqn._core.stochastic import Stochastic
from jqn._optimizers import Given, Named, check_same_optimizer, with_types_of


class Driven(Method):
    optimizer: Any  # Named or Given; a state keeps only the former

    def is_valid(self) -> Array:
        valid: Array = self.optimizer.is_valid()
        return valid

    def stored(self) -> Any:
        return self.using(None) if isinstance(self.optimizer, Given) else self

    def using(self: Any, optimizer: Given | None) -> Any:
        return dataclasses.replace(self, optimizer=optimizer)

    def _first_state(self, x: Array, earlier: PyTree | None) -> PyTree:
        state = self.optimizer.begin(x)
        if earlier is None:
            return state
        check_same_optimizer(state, earlier, "warm_start")
        return with_types_of(state, earlier)


@record
class OnWhole(Driven, Stepper):
    """Its own memory is optax's state, and the step being tried."""

    optimizer: Named | Given

    def novice(self, blank: Point, earlier: Any | None) -> tuple[PyTree, Array]:
        return self._first_state(blank.x, earlier and earlier[0]), jnp.zeros_like(blank.x)

    def proposed(self, problem: Problem, point: Point, memory: Any, refusals: Array) -> Trial:
        state, refused = memory

        def advance() -> tuple[Array, PyTree, Array]:
            step, new, spent = self.optimizer.advance(problem, point, state)
            return (step, new, jnp.asarray(spent, jnp.int32))

        def retreat() -> tuple[Array, PyTree, Array]:
            return refused * 0.5 ** refusals.astype(refused.dtype), state, 0 * refusals

        step, state, spent = cond(refusals > 0, retreat, advance)
        return Trial(point.x + step, (state, step), spent)


@record
class OnBatches(Driven, Stochastic):
    optimizer: Named | Given
    sampler: Sampler

    evaluations = 1

    def novice(self, x: Array, earlier: Any | None) -> PyTree:
        return self._first_state(x, earlier)

    def learn(self, batch: Problem, point: Point, learner: Any) -> tuple[Point, Any, Array | int]:
        step, state, spent = self.optimizer.advance(batch, point, learner)
        return point._replace(x=point.x + step), state, spent


def driving(optimizer: Named | Given, sampler: Sampler | None) -> Driven:
    return OnBatches(optimizer, sampler) if sampler else OnWhole(optimizer)


def plan(
    factory: Callable[..., Any],
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
    **given: Any,
) -> driver.Plan:
    """Plan a solve with ``factory(**given)``, one of optax's optimisers."""

    def make_method(sampler: Sampler | None, problem: Problem) -> Driven:
        return driving(Named.parse(factory, given, options, sampler, problem), sampler)

    return minibatches.plan(make_method, fun, x0, args, options)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of the optimiser that began this state, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> float(jqn.sgd.update(fun, jqn.sgd.init(fun, 1.0, learning_rate=0.25)).x)
    2.0
    """
    kind: Any = Driven
    if driver.method_of(state, kind).optimizer is None:
        raise ValueError("state comes from jqn.first_order: use the update of that one.")
    return minibatches.update(Driven, fun, state, args, jac)
