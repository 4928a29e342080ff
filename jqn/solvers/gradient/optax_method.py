"""An optax optimiser, driven to convergence on the whole problem or on minibatches.

The optimiser is held as a pytree, so that it can be cached and batched like a problem.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jqn._linalg.vectors import dot
from jqn._loop import Context, Method, Result, State, Step, driver, minibatch
from jqn._loop.minibatch import MinibatchState
from jqn._loop.roundoff import is_finite
from jqn._loop.trial import Proposal, TrialCounts, accept_or_reject, evaluate_trial
from jqn._problem import Args, Fun, Jac, Layout, Point, Problem
from jqn._problem.layout import conjugate
from jqn._problem.options import (
    DEFAULTS,
    checked_positive,
    checked_rate,
    checked_scalar,
    is_valid_rate,
)
from jqn._problem.program import Traced, trace
from jqn._problem.sampling import Sampler
from jqn._pytree import PyTree, cond, record, same_structure, static, stored, vary, varying_axes

# An optimiser's `advance` returns the step, optax's next state, and the evaluations that it made.
# The optimiser itself sees the scaled variables, x / x_scale.
Advance = tuple[Array, PyTree, Array | int]

_DECAYS = {"b1", "b2", "decay", "momentum", "rho"}


@record
class NamedOptimizer:
    """One of optax's own optimisers, with its numbers as data. It works on the flat vector."""

    numbers: dict[str, Any]
    clips: dict[str, Array]
    factory: Callable[..., Any] = static()
    switches: tuple[tuple[str, Any], ...] = static()
    plateau: tuple[float, int, int] | None = static()  # factor, patience, steps in an epoch

    @classmethod
    def parse(
        cls,
        factory: Callable[..., Any],
        given: Mapping[str, Any],
        options: Mapping[str, Any],
        sampler: Sampler | None,
        problem: Problem,
    ) -> "NamedOptimizer":
        options = DEFAULTS | dict(options)
        switches = {k: v for k, v in given.items() if v is None or isinstance(v, bool)}
        if "learning_rate" in switches:
            raise TypeError("learning_rate must be a number or an optax schedule.")
        numbers = {k: _checked(k, v, problem) for k, v in given.items() if k not in switches}
        clips = {
            name: checked_positive(name, options[name]).astype(problem.dtype)
            for name in ("clip_value", "clip_norm")
            if options[name] is not None
        }
        factor, plateau = options["plateau_factor"], None
        if factor is not None:
            if not (isinstance(factor, float) and 0 < factor < 1):
                raise ValueError(f"plateau_factor must be a Python float in (0, 1), not {factor}.")
            steps = sampler.rows // sampler.batch_size if sampler else 1
            patience = int(checked_scalar("plateau_patience", options["plateau_patience"], 1))
            plateau = factor, patience, steps
        return cls(numbers, clips, factory, tuple(switches.items()), plateau)

    def is_valid(self) -> Array:
        valid = is_valid_rate(self.numbers["learning_rate"])
        for name, number in (self.numbers | self.clips).items():
            if not callable(number):
                valid &= jnp.all((number >= 0) & (number < (1 if name in _DECAYS else jnp.inf)))
        return valid

    def initial_state(self, x: Array) -> PyTree:
        return _with_strong_types(self._transformation(None).init(x))

    def advance(self, problem: Problem, point: Point, state: PyTree, x_scale: Array) -> Advance:
        x, gradient = point.x / x_scale, point.grad * x_scale
        transformation = self._transformation(problem.layout)
        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers.
            step, new = transformation.update(gradient, state, x, value=point.value)
        return step * x_scale, _with_types_of(state, new), 0

    def _transformation(self, layout: Layout | None) -> Any:
        clippers = {"clip_value": optax.clip, "clip_norm": optax.clip_by_global_norm}
        links = [clip(self.clips[name]) for name, clip in clippers.items() if name in self.clips]
        links.append(self.factory(**self.numbers, **dict(self.switches)))
        # optax's Adadelta squares a complex gradient where it needs the squared modulus.
        is_complex = layout and any(variable.is_complex for variable in layout.variables)
        if layout and is_complex and self.factory is not optax.adadelta:
            links[-1] = _scaling_by_modulus(links[-1], layout)
        if self.plateau:
            factor, patience, steps = self.plateau
            # Any new low counts: a relative margin would take a large offset for a plateau.
            links.append(optax.contrib.reduce_on_plateau(factor, patience, 1e-30, 0, 0, steps))
        return optax.chain(*links)


def _scaling_by_modulus(inner: Any, layout: Layout) -> Any:
    """Scale both parts of a complex variable by the modulus of its gradient, as optax does.

    Each entry of the flat vector gets the other part as its imaginary one, and keeps the real part
    of the result. So the state has the same real arrays as for any other x.
    """

    def with_other_part(flat: Array) -> Array:
        leaves = layout.unflatten(flat)
        swapped = [1j * jnp.conj(a) if jnp.iscomplexobj(a) else jnp.zeros_like(a) for a in leaves]
        return jax.lax.complex(flat, layout.flatten(swapped, flat.dtype))

    def if_mean(path: Any, leaf: Array) -> Array:
        """Centred RMSProp also takes the modulus of the mean gradient."""
        return with_other_part(leaf) if getattr(path[-1], "name", None) == "mu" else leaf

    def update(gradient: Array, state: PyTree, x: Array, **extra: Any) -> tuple[Array, PyTree]:
        state = jax.tree.map_with_path(if_mean, state)
        return jax.tree.map(jnp.real, inner.update(with_other_part(gradient), state, x))

    return optax.GradientTransformationExtraArgs(inner.init, update)


def _checked(name: str, value: Any, problem: Problem) -> Any:
    if name == "learning_rate":
        return checked_rate(value, problem)
    if name == "weight_decay":
        return problem.layout.weights(value, name, problem.dtype)
    number = checked_scalar(name, value, 0)
    if name in _DECAYS and not isinstance(number, jax.core.Tracer) and number >= 1:
        raise ValueError(f"{name} must be below 1, not {value}.")
    return number.astype(problem.dtype)


@record
class GivenOptimizer:
    """The caller's transformation, traced. It sees pytrees like ``x0``."""

    init: Traced
    update: Traced

    @classmethod
    def parse(cls, optimizer: Any, sampler: Sampler | None, problem: Problem) -> "GivenOptimizer":
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax transformation, such as optax.adam(0.01), "
                f"not {optimizer!r}."
            )
        optimizer, layout = optax.with_extra_args_support(optimizer), problem.layout

        def initial_state(x: Array) -> PyTree:
            return _with_strong_types(optimizer.init(layout.tree(x)))

        def advance(problem: Problem, point: Point, state: PyTree, x_scale: Array) -> Advance:
            def value_fn(params: PyTree) -> Array:
                return _value(problem, layout.flat(params, "x", problem.dtype) * x_scale)

            gradient = point.grad * x_scale
            step, new = optimizer.update(
                layout.tree(gradient),
                state,
                layout.tree(point.x / x_scale),
                value=point.value.astype(problem.value_dtype),
                grad=layout.assemble(conjugate(layout.unflatten(gradient)), None),
                value_fn=value_fn,
            )
            searches = optax.tree.get_all_with_path(new, "num_linesearch_steps")
            spent = jnp.asarray(sum(count for _, count in searches), jnp.int32)
            flat = layout.flat(step, "The optimizer's update", problem.dtype)
            return flat * x_scale, _with_types_of(state, new), spent

        x = problem.typed((layout.size,))
        init = trace(initial_state, x)
        state = jax.tree.map(lambda a: problem.typed(a.shape, a.dtype), init.program.outputs)
        seen = problem.for_batch(sampler.example) if sampler else problem
        return cls(init, trace(advance, seen, Point(x, problem.typed(()), x, None), state, x))

    def is_valid(self) -> Array:
        return jnp.ones((), bool)

    def initial_state(self, x: Array) -> PyTree:
        return self.init(x)

    def advance(self, problem: Problem, point: Point, state: PyTree, x_scale: Array) -> Advance:
        _check_same_optimizer(self.init.program.outputs, state, "state")
        return self.update(problem, point._replace(aux=None), state, x_scale)


def _value(problem: Problem, x: Array) -> Array:
    """The value, whose derivative is the problem's own gradient, however that was given."""

    @jax.custom_jvp
    def attached(x: Array, value: Array, grad: Array) -> Array:
        return value

    attached.defjvp(lambda primals, dots: (primals[1], dot(primals[2], dots[0])))
    point = problem.evaluate(jax.lax.stop_gradient(x))
    return attached(x, point.value, point.grad).astype(problem.value_dtype)


def _check_same_optimizer(expected: PyTree, state: PyTree, name: str) -> None:
    if not same_structure(expected, state):
        raise ValueError(f"{name} comes from another optimizer, or from one with other options.")


def _with_types_of(old: PyTree, new: PyTree) -> PyTree:
    cast = jax.tree.map(lambda a, b: _strong(b, a.dtype), old, new)
    return vary(cast, varying_axes(old))


def _with_strong_types(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _strong(leaf, jnp.asarray(leaf).dtype), tree)


def _strong(leaf: Any, dtype: Any) -> Any:
    is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    return leaf if is_key else jax.lax.convert_element_type(leaf, dtype)


class OptaxMethod(Method):
    optimizer: Any  # A state keeps a `NamedOptimizer`, but not a `GivenOptimizer`.

    is_monotone = False

    def is_valid(self) -> Array:
        return self.optimizer.is_valid()

    def without_callables(self: Any) -> Any:
        is_given = isinstance(self.optimizer, GivenOptimizer)
        return dataclasses.replace(self, optimizer=None) if is_given else self


@stored
class FullBatchState(NamedTuple):
    optax_state: PyTree
    last_step: Array
    counts: TrialCounts


@record
class FullBatch(OptaxMethod):
    """A step that reaches a NaN or an infinity is rejected, and tried again shorter."""

    optimizer: NamedOptimizer | GivenOptimizer

    def initial_state(self, start: Point, previous: FullBatchState | None) -> FullBatchState:
        optax_state = _first_state(self.optimizer, start.x, previous and previous.optax_state)
        return FullBatchState(optax_state, jnp.zeros_like(start.x), TrialCounts.zero())

    def step(self, problem: Problem, point: Point, state: FullBatchState, context: Context) -> Step:
        propose = functools.partial(self._propose, problem, point, state, context)
        trial, state = evaluate_trial(self, problem, point, state.counts, context, propose, state)
        step, counts = accept_or_reject(trial, is_finite(trial.point))
        return step._replace(state=state._replace(counts=counts))

    def _propose(
        self, problem: Problem, point: Point, state: FullBatchState, context: Context
    ) -> Proposal:
        old, last_step, (rejections, _) = state

        def advance() -> Advance:
            step, new, nfev = self.optimizer.advance(
                problem, point, old, cast(Array, context.x_scale)
            )
            return step, new, jnp.asarray(nfev, jnp.int32)

        def shorten() -> Advance:
            return last_step * 0.5 ** rejections.astype(last_step.dtype), old, 0 * rejections

        step, new, nfev = cond(rejections > 0, shorten, advance)
        return Proposal(point.x + step, FullBatchState(new, step, state.counts), nfev)


@record
class Minibatch(OptaxMethod):
    optimizer: NamedOptimizer | GivenOptimizer
    sampler: Sampler

    def initial_state(self, start: Point, previous: MinibatchState | None) -> MinibatchState:
        optax_state = _first_state(self.optimizer, start.x, previous and previous.learner)
        return MinibatchState.initial(optax_state, self.sampler, start)

    def step(self, problem: Problem, point: Point, state: MinibatchState, context: Context) -> Step:
        def on_batch(batch: Problem, point: Point, old: PyTree) -> tuple[Point, Any, Array | int]:
            step, new, nfev = self.optimizer.advance(
                batch, point, old, cast(Array, context.x_scale)
            )
            return point._replace(x=point.x + step), new, nfev

        return minibatch.step(on_batch, 1, self.sampler, problem, point, state, context)


def _first_state(optimizer: Any, x: Array, previous: PyTree | None) -> PyTree:
    state = optimizer.initial_state(x)
    if previous is None:
        return state
    _check_same_optimizer(state, previous, "warm_start")
    return _with_types_of(state, previous)


def method_for(optimizer: NamedOptimizer | GivenOptimizer, sampler: Sampler | None) -> OptaxMethod:
    return Minibatch(optimizer, sampler) if sampler else FullBatch(optimizer)


def run_optax(
    factory: Callable[..., Any],
    fun: Fun,
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
    **given: Any,
) -> Result:
    """Solve with ``factory(**given)``, one of optax's optimisers."""

    def make_method(sampler: Sampler | None, problem: Problem) -> OptaxMethod:
        return method_for(NamedOptimizer.parse(factory, given, options, sampler, problem), sampler)

    return minibatch.run(make_method, fun, x0, args, options)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of the optimiser that began this state, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> float(jqn.sgd.update(fun, jqn.sgd.init(fun, 1.0, learning_rate=0.25)).x)
    2.0
    """
    if driver.method_of(state, cast(Any, OptaxMethod)).optimizer is None:
        raise ValueError("state comes from jqn.first_order: use the update of that one.")
    return minibatch.update(OptaxMethod, fun, state, args, jac)
