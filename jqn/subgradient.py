"""The subgradient method, for convex functions with kinks."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._core import driver
from jqn._core.arithmetic import dot, largest
from jqn._core.entry import carried_out, init_of
from jqn._core.floor import is_finite
from jqn._core.method import Step, Turn
from jqn._core.options import Smooth, checked_scalar
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, choose, record
from jqn._core.rate import Rate, checked_rate, is_valid_rate
from jqn._core.state import State
from jqn._core.status import Status, first_that_holds
from jqn._core.stepper import Stepper, Trial

__all__ = ["init", "run", "update"]

# Steps without reaching the level after which it is raised, and one more for every so many taken.
_PATIENCE, _STEPS_PER_EXTRA = 10, 50
_AMBITION = 1.5  # the factor by which a level that was reached falls further


class _Level(NamedTuple):
    """Stands in for an unknown minimum: ``drop`` below the last ``record``."""

    record: Array
    drop: Array
    lowest: Array
    waited: Array
    steps: Array


@record
class _Subgradient(Stepper):
    learning_rate: Rate | None
    f_min: Array | None
    gap: Array  # the excess over f_min that is a success; negative if none is

    advice = {  # noqa: RUF012
        Status.CONVERGED_FTOL: "Converged: fun is within ftol of f_min.",
        Status.MAX_ITERATIONS: (
            "Reached maxiter, and x is the best iterate. At a kink only f_min can prove success."
        ),
        Status.INVALID_INPUT: (
            "fun has fallen below f_min, which is therefore not its minimum. "
            "Or else a traced option is out of range."
        ),
    }

    @classmethod
    def parse(cls, learning_rate: Any, f_min: Any, tolerances: Any, problem: Problem) -> Any:
        if f_min is None and tolerances.get("ftol") is not None:
            raise ValueError("ftol bounds fun - f_min here, so it needs f_min.")
        gap: Any = np.asarray(-1.0)
        if tolerances.get("ftol") is not None:
            gap = checked_scalar("ftol", tolerances["ftol"], 0)
        elif all(tolerances.get(name) is None for name in ("gtol", "xtol")):
            gap = np.asarray(problem.eps**0.5)
        return cls(
            None if learning_rate is None else checked_rate(learning_rate, problem),
            None
            if f_min is None
            else checked_scalar("f_min", f_min, -np.inf).astype(problem.dtype),
            gap.astype(problem.dtype),
        )

    def is_valid(self) -> Array:
        return is_valid_rate(self.learning_rate) & (self.f_min is None or jnp.isfinite(self.f_min))

    def is_stationary(self, status: Array) -> Array:
        return status == Status.CONVERGED_GTOL.value

    def novice(self, blank: Point, earlier: _Level | None) -> _Level:
        zero, none = jnp.zeros_like(blank.value), jnp.zeros((), jnp.int32)
        return _Level(zero, zero, zero, none, earlier.steps if earlier else none)

    def begun(self, point: Point, memory: _Level) -> tuple[Point, _Level]:
        drop = largest(point.grad) * jnp.maximum(1, largest(point.x))
        return point, memory._replace(record=point.value, drop=drop, lowest=point.value)

    def proposed(self, problem: Problem, point: Point, memory: _Level, refusals: Array) -> Trial:
        dtype, squared = point.x.dtype, dot(point.grad, point.grad)
        if callable(self.learning_rate):
            rate = self.learning_rate(memory.steps)
        elif self.learning_rate is not None:
            rate = self.learning_rate / jnp.sqrt(1 + memory.steps.astype(dtype))
        else:
            target = memory.record - memory.drop if self.f_min is None else self.f_min
            rate = jnp.maximum(point.value - target, 0) / squared
        return Trial(self.downhill(point, rate * 0.25 ** refusals.astype(dtype)), memory)

    def reviewed(
        self, problem: Problem, point: Point, trial: Point, memory: _Level, refusals: Array
    ) -> tuple[Array, Point, _Level]:
        taken = is_finite(trial)
        if self.learning_rate is None and self.f_min is None:
            # A level far too low would throw x ever farther out.
            taken &= trial.value <= point.value + memory.drop + problem.eps**0.5 * abs(point.value)
        lowest = jnp.where(taken, jnp.minimum(memory.lowest, trial.value), memory.lowest)
        reached = lowest < memory.record - memory.drop / 2
        is_late = (memory.waited - _PATIENCE) * _STEPS_PER_EXTRA >= memory.steps
        drop = memory.drop * jnp.where(reached, _AMBITION, 0.5)
        kept = memory._replace(lowest=lowest, waited=memory.waited + 1)
        moved = _Level(lowest, drop, lowest, 0 * memory.waited, memory.steps)
        level = choose(reached | is_late | ~taken, moved, kept)
        return taken, trial, level._replace(steps=memory.steps + taken.astype(np.int32))

    def step(self, problem: Problem, point: Point, memory: Any, turn: Turn) -> Step:
        # Across a kink the slope jumps, which a probe would take for a steep, smooth minimum.
        step = super().step(problem, point, memory, turn._replace(stalled=jnp.zeros((), bool)))
        verdict = first_that_holds(
            (step.verdict == Status.CONVERGED_PRECISION.value, Status.NO_PROGRESS),
            otherwise=step.verdict,
        )
        if self.f_min is not None:
            excess = (step.point.value - self.f_min) / jnp.maximum(1, abs(self.f_min))
            # A value well below f_min shows that it was no minimum.
            verdict = first_that_holds(
                (~is_finite(step.point), verdict),
                (abs(excess) <= self.gap, Status.CONVERGED_FTOL),
                (excess < -(problem.eps**0.5), Status.INVALID_INPUT),
                otherwise=verdict,
            )
        return step._replace(verdict=verdict)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    learning_rate: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    f_min: ArrayLike | None = None,
    **options: Unpack[Smooth],
) -> driver.Plan:
    """Minimise a convex ``fun(x, *args)`` by the steps x ← x - η·g, and return the best iterate.

    g is the subgradient that JAX or ``jac`` gives. Step k has

        η = learning_rate / √(k + 1),   or with none,   η = (f - f_min) / ‖g‖².

    With no ``f_min`` either, an adaptive level below the best value stands in for it. See Polyak
    (1969), "Minimization of unsmooth functionals".

    Args:
        learning_rate: The first η; or an optax schedule, which then gives every η.
        f_min: The value at the minimum, if it is known.
        ftol: Stop when ``fun`` is within ``ftol · max(1, |f_min|)`` of ``f_min``; √eps by default.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jqn
    >>> result = jqn.subgradient.run(lambda x: abs(x - 3), 0.0, f_min=0)
    >>> bool(result.success), float(result.x)
    (True, 3.0)
    """
    make_method = functools.partial(_Subgradient.parse, learning_rate, f_min, options)
    rules = dict(options)
    if rules.pop("ftol", None) is not None and rules.get("gtol") is None:
        rules["gtol"] = 0.0  # It switches the default tests off, as ftol would have.
    return driver.plan(make_method, fun, x0, args, rules)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`. Until the solve stops, ``state.x`` is the latest iterate.

    >>> import jqn
    >>> float(jqn.subgradient.update(abs, jqn.subgradient.init(abs, 2.0, learning_rate=0.5)).x)
    1.5
    """
    return driver.update(_Subgradient, fun, state, args, jac)
