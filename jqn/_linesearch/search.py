"""A line search as a state machine on scalars: it asks for a step, and is told what lies there.

It looks for a step t on φ(t) = f(x + t·d) that meets

    φ(t) ≤ φ(0) + c₁·t·φ'(0)     sufficient decrease (Armijo)
    |φ'(t)| ≤ c₂·|φ'(0)|          flat enough (strong Wolfe; the zoom search only)

by bracketing and cubic interpolation (Nocedal and Wright, Numerical Optimization, section 3.5).
Where rounding hides the decrease, the slope vouches for it: the approximate Wolfe conditions of
Hager and Zhang (2005). The step it ends on is always the last one tried, so the caller keeps one
trial point and no more.
"""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import once
from jqn._core.pytree import choose
from jqn._linesearch.interpolate import Sample, next_step

SUFFICIENT_DECREASE = 1e-4  # c₁, as Nocedal and Wright advise
FLATNESS = 0.9  # c₂, their value for quasi-Newton methods

# The reach doubles with each trial, so this many span 150 orders of magnitude.
MOST_TRIALS = 30
_FIRST_REACH = 4.0  # Moré and Thuente's limit on extrapolation

# A rise this many times what the slopes can explain is rounding, and rounding may be this many
# times the rise that was seen.
_NOISE_MARGIN = 4.0


class Search(NamedTuple):
    """A search in progress. An acceptable step lies between ``left`` and ``right``."""

    step: Array  # the step to try next; once `done`, the last one tried
    left: Sample
    right: Sample  # Its step is 0 until one is found that is too long.
    best_step: Array  # 0 until a trial beats the lowest value known
    best_value: Array
    noise: Array  # the rounding error of the value, where it has been seen to exceed the usual
    reach: Array  # the factor by which one trial may widen or narrow the scale
    trials: Array
    returning: Array  # The next trial revisits `best_step`, and ends the search.
    done: Array
    satisfied: Array  # The conditions hold at `step`.

    @property
    def found_step(self) -> Array:
        """Whether ``step`` is worth taking: acceptable, or at least the lowest point so far."""
        return self.satisfied | ((self.step == self.best_step) & (self.step > 0))


class Line(NamedTuple):
    """What stays fixed during a search."""

    origin: Sample
    usual_noise: Array
    most_noise: Array  # A greater rise is a jump in the function.
    most_trials: Array


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """The zoom search; or, with no ``flatness`` to meet, backtracking."""

    flatness: float | None
    most_trials: int = MOST_TRIALS

    @classmethod
    def named(cls, name: "str | LineSearch", flatness: float = FLATNESS) -> "LineSearch":
        if isinstance(name, LineSearch):
            return name
        if name not in ("zoom", "backtracking"):
            raise ValueError(f'linesearch must be "zoom" or "backtracking", not {name!r}.')
        return cls(flatness if name == "zoom" else None)

    def start(self, line: Line, step: Array, lowest_value: Array, noise: Array) -> Search:
        zero, no = jnp.zeros_like(step), jnp.zeros((), bool)
        return Search(
            step=step,
            left=line.origin,
            right=line.origin,
            best_step=zero,
            best_value=lowest_value,
            noise=noise,
            reach=zero + _FIRST_REACH,
            trials=jnp.zeros((), jnp.int32),
            returning=no,
            done=no,
            satisfied=no,
        )

    def advance(
        self, line: Line, search: Search, value: Array, slope: Array, onward: Array | None = None
    ) -> Search:
        """Take in the value and the slope at ``search.step``.

        A path that has bent may have its minimum at a corner, where no slope is flat. There it is
        enough that the ``onward`` slope is not steeply downhill: the weak Wolfe condition.
        """
        trial, origin = Sample(search.step, value, slope), line.origin
        finite = jnp.isfinite(value) & jnp.isfinite(slope)
        allowance = jnp.maximum(line.usual_noise, search.noise)

        decreases = once(finite & _decreases(origin, trial, allowance))
        satisfied = decreases & (value <= search.best_value + allowance)
        too_long = ~satisfied
        if self.flatness is not None:
            flat = abs(slope) <= -self.flatness * origin.slope
            satisfied &= flat if onward is None else flat | (onward >= self.flatness * origin.slope)
            too_long = ~finite | _replaces_right(search, trial, decreases, allowance)
        too_long, satisfied = once(too_long), once(satisfied)
        left = choose(too_long, search.left, trial)
        right = choose(too_long, trial, search.right)

        is_best = once(finite & (value < search.best_value))
        best_step = jnp.where(is_best, trial.step, search.best_step)
        trials = search.trials + 1
        # One trial is kept in hand to go back to the best step.
        spent = trials + (best_step > 0).astype(trials.dtype) >= line.most_trials
        gives_up = once(spent | _is_repeat(search, trial) | ~(origin.slope < 0))
        done = once(satisfied | search.returning | (gives_up & (is_best | (best_step == 0))))

        step = next_step(search.left, left, right, search.reach, allowance)
        step = jnp.where(gives_up, best_step, step)
        return Search(
            step=jnp.where(done, trial.step, step),
            left=left,
            right=right,
            best_step=best_step,
            best_value=jnp.where(is_best, value, search.best_value),
            noise=jnp.maximum(search.noise, _noise_seen(line, trial)),
            reach=2 * search.reach,
            trials=trials,
            returning=gives_up,
            done=done,
            satisfied=satisfied,
        )


def _decreases(origin: Sample, trial: Sample, allowance: Array) -> Array:
    by_value = trial.value <= origin.value + SUFFICIENT_DECREASE * trial.step * origin.slope
    # The same condition, for the quadratic that has these two slopes.
    by_slope = trial.slope <= (2 * SUFFICIENT_DECREASE - 1) * origin.slope
    return by_value | (by_slope & (trial.value <= origin.value + allowance))


def _replaces_right(search: Search, trial: Sample, decreases: Array, allowance: Array) -> Array:
    """Which end a trial replaces, so that the bracket keeps its lowest point and a minimum."""
    left, right = search.left, search.right
    right_is_lowest = (right.slope > 0) & (right.value < left.value - allowance)
    is_higher = trial.value > jnp.where(right_is_lowest, right.value, left.value) + allowance
    return jnp.where(is_higher, ~right_is_lowest, ~decreases | (trial.slope > 0))


def _is_repeat(search: Search, trial: Sample) -> Array:
    """Whether the bracket is narrower than x can resolve: a trial in it gave an end again."""

    def repeats(end: Sample) -> Array:
        return (trial.value == end.value) & (trial.slope == end.slope)

    plateau = trial.slope == 0  # Far-apart points on one are alike, too.
    return (search.right.step > 0) & (repeats(search.left) | (repeats(search.right) & ~plateau))


def _noise_seen(line: Line, trial: Sample) -> Array:
    """A rise where the slope is steadily downhill measures the rounding error of the value."""
    origin = line.origin
    rise = trial.value - origin.value
    steady = abs(trial.slope - origin.slope) < -origin.slope / 2
    unexplained = rise > -_NOISE_MARGIN * trial.step * origin.slope
    return jnp.where(steady & unexplained & (rise < line.most_noise), _NOISE_MARGIN * rise, 0)
