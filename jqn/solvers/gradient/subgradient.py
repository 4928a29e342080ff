"""The subgradient method, for convex functions with kinks.

It takes diminishing steps, or those of Polyak (1969) toward a known value or an adaptive level.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Context, Method, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import is_finite
from jqn._loop.trial import Proposal, TrialCounts, accept_or_reject, evaluate_trial
from jqn._problem import Args, Fun, Jac, Point, Problem, Smooth
from jqn._problem.options import Rate, checked_rate, checked_scalar, is_valid_rate
from jqn._pytree import PyTree, record, select, stored

__all__ = ["init", "run", "update"]

# Steps without reaching the level after which it is raised, and one more for every so many taken.
_PATIENCE, _STEPS_PER_EXTRA = 10, 50
_DEEPENING = 1.5  # the factor by which a level that was reached falls further


@stored
class _Level(NamedTuple):
    """The target value is ``drop`` below the last ``record``, if the minimum is not known."""

    record: Array
    drop: Array
    lowest: Array
    waited: Array
    steps: Array


@stored
class SubgradientState(NamedTuple):
    level: _Level
    counts: TrialCounts


@record
class Subgradient(Method):
    learning_rate: Rate | None
    f_min: Array | None
    gap: Array  # the excess over f_min that is a success; negative if none is

    is_monotone = False
    messages = {  # noqa: RUF012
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

    def initial_state(self, start: Point, previous: SubgradientState | None) -> SubgradientState:
        zero, none = jnp.zeros_like(start.value), jnp.zeros((), jnp.int32)
        level = _Level(zero, zero, zero, none, previous.level.steps if previous else none)
        return SubgradientState(level, TrialCounts.zero())

    def step(self, problem: Problem, point: Point, state: Any, context: Context) -> Step:
        (level, counts), eps = state, problem.eps
        # Across a kink the slope jumps, which a probe would take for a steep, smooth minimum.
        context = context._replace(is_stalled=jnp.zeros((), bool))
        propose = functools.partial(self._propose, point, level, counts.rejections, context.x_scale)
        trial, _ = evaluate_trial(self, problem, point, counts, context, propose)
        is_accepted = is_finite(trial.point)
        if self.learning_rate is None and self.f_min is None:
            # A level far too low would throw x ever farther out.
            highest = point.value + level.drop + eps**0.5 * abs(point.value)
            is_accepted &= trial.point.value <= highest
        step, counts = accept_or_reject(trial, is_accepted)
        level = select(trial.is_step, _update_level(level, trial.point, is_accepted), level)
        level = select(context.is_first, _first_level(level, trial.point), level)
        return step._replace(state=SubgradientState(level, counts), status=self._status(step, eps))

    def _propose(self, point: Point, level: _Level, rejections: Array, x_scale: Any) -> Proposal:
        dtype, gradient = point.x.dtype, x_scale * point.grad
        if callable(self.learning_rate):
            rate = self.learning_rate(level.steps)
        elif self.learning_rate is not None:
            rate = self.learning_rate / jnp.sqrt(1 + level.steps.astype(dtype))
        else:
            target = level.record - level.drop if self.f_min is None else self.f_min
            rate = jnp.maximum(point.value - target, 0) / dot(gradient, gradient)
        return Proposal(
            point.x - rate * 0.25 ** rejections.astype(dtype) * x_scale * gradient, None
        )

    def _status(self, step: Step, eps: float) -> Array:
        at_round_off = step.status == Status.CONVERGED_PRECISION.value
        status = first_that_holds((at_round_off, Status.NO_PROGRESS), otherwise=step.status)
        if self.f_min is None:
            return status
        excess = (step.point.value - self.f_min) / jnp.maximum(1, abs(self.f_min))
        return first_that_holds(
            (~is_finite(step.point), status),
            (abs(excess) <= self.gap, Status.CONVERGED_FTOL),
            (excess < -(eps**0.5), Status.INVALID_INPUT),  # f_min was not the minimum.
            otherwise=status,
        )


def _first_level(level: _Level, start: Point) -> _Level:
    drop = inf_norm(start.grad) * jnp.maximum(1, inf_norm(start.x))
    return level._replace(record=start.value, drop=drop, lowest=start.value)


def _update_level(level: _Level, trial: Point, is_accepted: Array) -> _Level:
    lowest = jnp.where(is_accepted, jnp.minimum(level.lowest, trial.value), level.lowest)
    is_reached = lowest < level.record - level.drop / 2
    is_late = (level.waited - _PATIENCE) * _STEPS_PER_EXTRA >= level.steps
    drop = level.drop * jnp.where(is_reached, _DEEPENING, 0.5)
    steps = level.steps + is_accepted.astype(np.int32)
    kept = _Level(level.record, level.drop, lowest, level.waited + 1, steps)
    moved = _Level(lowest, drop, lowest, 0 * level.waited, steps)
    return select(is_reached | is_late | ~is_accepted, moved, kept)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    learning_rate: ArrayLike | Callable[[Array], ArrayLike] | None = None,
    f_min: ArrayLike | None = None,
    **options: Unpack[Smooth],
) -> Result:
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
    make_method = functools.partial(Subgradient.parse, learning_rate, f_min, options)
    rules = dict(options)
    if rules.pop("ftol", None) is not None and rules.get("gtol") is None:
        rules["gtol"] = 0.0  # It switches the default tests off, as ftol would have.
    return driver.run(make_method, fun, x0, args, rules)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of `run`. Until the solve stops, ``state.x`` is the latest iterate.

    >>> import jqn
    >>> float(jqn.subgradient.update(abs, jqn.subgradient.init(abs, 2.0, learning_rate=0.5)).x)
    1.5
    """
    return driver.update(Subgradient, fun, state, args, jac)
