"""An optax transformation as a pytree, so that it can be cached and batched like a problem."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jqn._core.arithmetic import dot
from jqn._core.layout import conjugate
from jqn._core.options import DEFAULTS, checked_positive, checked_scalar
from jqn._core.problem import Point, Problem
from jqn._core.program import Traced, trace
from jqn._core.pytree import PyTree, record, same_structure, static, vary, varying_axes
from jqn._core.rate import checked_rate, is_valid_rate
from jqn._core.sampling import Sampler

# The step, optax's next state, and the evaluations that it made.
Advance = tuple[Array, PyTree, Array | int]

_DECAYS = {"b1", "b2", "decay", "momentum", "rho"}


@record
class Named:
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
    ) -> "Named":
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

    def begin(self, x: Array) -> PyTree:
        return _with_strong_types(self._transformation().init(x))

    def advance(self, problem: Problem, point: Point, state: PyTree) -> Advance:
        with jax.numpy_dtype_promotion("standard"):  # optax raises floats to integer powers.
            step, new = self._transformation().update(point.grad, state, point.x, value=point.value)
        return step, with_types_of(state, new), 0

    def _transformation(self) -> Any:
        clippers = {"clip_value": optax.clip, "clip_norm": optax.clip_by_global_norm}
        links = [clip(self.clips[name]) for name, clip in clippers.items() if name in self.clips]
        links.append(self.factory(**self.numbers, **dict(self.switches)))
        if self.plateau:
            factor, patience, steps = self.plateau
            # Any new low counts: a relative margin would take a large offset for a plateau.
            links.append(optax.contrib.reduce_on_plateau(factor, patience, 1e-30, 0, 0, steps))
        return optax.chain(*links)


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
class Given:
    """The caller's transformation, traced. It sees pytrees like ``x0``."""

    init: Traced
    update: Traced

    @classmethod
    def parse(cls, optimizer: Any, sampler: Sampler | None, problem: Problem) -> "Given":
        if not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
            raise TypeError(
                f"optimizer must be an optax transformation, such as optax.adam(0.01), "
                f"not {optimizer!r}."
            )
        optimizer, layout = optax.with_extra_args_support(optimizer), problem.layout

        def begin(x: Array) -> PyTree:
            return _with_strong_types(optimizer.init(layout.tree(x)))

        def advance(problem: Problem, point: Point, state: PyTree) -> Advance:
            step, new = optimizer.update(
                layout.tree(point.grad),
                state,
                layout.tree(point.x),
                value=point.value.astype(problem.value_dtype),
                grad=layout.assemble(conjugate(layout.unflatten(point.grad)), None),
                value_fn=lambda params: _value(problem, layout.flat(params, "x", problem.dtype)),
            )
            searches = optax.tree.get_all_with_path(new, "num_linesearch_steps")
            spent = jnp.asarray(sum(count for _, count in searches), jnp.int32)
            flat = layout.flat(step, "The optimizer's update", problem.dtype)
            return flat, with_types_of(state, new), spent

        x = problem.typed((layout.size,))
        init = trace(begin, x)
        state = jax.tree.map(lambda a: problem.typed(a.shape, a.dtype), init.program.outputs)
        seen = problem.given(sampler.example) if sampler else problem
        return cls(init, trace(advance, seen, Point(x, problem.typed(()), x, None), state))

    def is_valid(self) -> Array:
        return jnp.ones((), bool)

    def begin(self, x: Array) -> PyTree:
        return self.init(x)

    def advance(self, problem: Problem, point: Point, state: PyTree) -> Advance:
        check_same_optimizer(self.init.program.outputs, state, "state")
        advance: Advance = self.update(problem, point._replace(aux=None), state)
        return advance


def _value(problem: Problem, x: Array) -> Array:
    """The value, whose derivative is the problem's own gradient, however that was given."""

    @jax.custom_jvp
    def attached(x: Array, value: Array, grad: Array) -> Array:
        return value

    attached.defjvp(lambda primals, dots: (primals[1], dot(primals[2], dots[0])))
    point = problem.evaluate(jax.lax.stop_gradient(x))
    return attached(x, point.value, point.grad).astype(problem.value_dtype)


def check_same_optimizer(expected: PyTree, state: PyTree, name: str) -> None:
    if not same_structure(expected, state):
        raise ValueError(f"{name} comes from another optimizer, or from one with other options.")


def with_types_of(old: PyTree, new: PyTree) -> PyTree:
    cast = jax.tree.map(lambda a, b: _strong(b, a.dtype), old, new)
    return vary(cast, varying_axes(old))


def _with_strong_types(tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: _strong(leaf, jnp.asarray(leaf).dtype), tree)


def _strong(leaf: Any, dtype: Any) -> Any:
    is_key = jnp.issubdtype(dtype, jax.dtypes.prng_key)
    return leaf if is_key else jax.lax.convert_element_type(leaf, dtype)
