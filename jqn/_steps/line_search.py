"""One line search, and what a method does when it fails.

The search looks for a step t on φ(t) = f(x + t·d) that meets

    φ(t) ≤ φ(0) + c₁·t·φ'(0)     sufficient decrease (Armijo)
    |φ'(t)| ≤ c₂·|φ'(0)|          curvature (strong Wolfe; the zoom search only)

by bracketing and cubic interpolation (Nocedal and Wright, Numerical Optimization, section 3.5).
Where round-off hides the decrease, it uses the approximate Wolfe conditions of Hager and Zhang
(2005). It always ends on its last trial, and evaluates an earlier one again if it must fall back on
that, so that only one trial gradient is stored.

A failed search keeps its best point, and the method then drops its curvature. After two failures,
or a stall, one probe down the gradient tells a minimum at round-off level from a real failure.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.barriers import barrier
from jqn._batching.platforms import only_if
from jqn._linalg.vectors import inf_norm
from jqn._loop import Context, Method, Status, Step, differences, first_that_holds
from jqn._loop.roundoff import Slopes, is_unbounded, probe_length
from jqn._problem import Point, Problem
from jqn._pytree import select, stored, while_loop
from jqn._steps.paths import Path, Ray
from jqn._steps.step_length import Pair

SUFFICIENT_DECREASE = 1e-4  # c₁, as Nocedal and Wright advise
CURVATURE = 0.9  # c₂, their value for quasi-Newton methods
MOST_TRIALS = 30  # The reach doubles with each trial, so these span 150 orders of magnitude.
_FIRST_REACH = 4.0  # Moré and Thuente's limit on extrapolation
# Negative curvature tells nothing of the scale, so the next first step grows by this factor.
_GROWTH = 4.0
# A rise this many times the predicted fall is taken for round-off. The noise is then estimated as
# the same multiple of that rise.
_NOISE_MARGIN = 4.0
# A trial keeps this fraction of the bracket from its ends, so that the bracket always narrows.
_MARGIN = 0.1
# If a parabola has its minimum in this first fraction of the bracket, interpolation is of no use.
_FAR_TOO_LONG = 1e-3


@stored
@dataclasses.dataclass(frozen=True)
class LineSearch:
    """The options: the zoom search; or, with no c₂ as its ``flatness``, backtracking."""

    flatness: float | None
    most_trials: int = MOST_TRIALS

    @classmethod
    def named(cls, name: "str | LineSearch", flatness: float = CURVATURE) -> "LineSearch":
        if isinstance(name, LineSearch):
            return name
        if name not in ("zoom", "backtracking"):
            raise ValueError(f'linesearch must be "zoom" or "backtracking", not {name!r}.')
        return cls(flatness if name == "zoom" else None)


@stored
class LineSearchState(NamedTuple):
    """What one search hands to the next."""

    first_step: Array
    last_step: Array  # in units of the direction
    failures: Array  # failed searches in a row
    noise: Array  # the largest rounding error seen in the value
    start_value: Array

    @classmethod
    def initial(cls, dtype: np.dtype) -> "LineSearchState":
        zero = jnp.zeros((), dtype)
        return cls(zero + 1, zero, jnp.zeros((), jnp.int32), zero, zero)


class LineSearchResult(NamedTuple):
    step: Step  # The method fills in its ``state``.
    search: LineSearchState
    pair: Pair
    has_failed: Array  # The method should drop its curvature.


class Sample(NamedTuple):
    """The objective and its slope at one step along the line."""

    step: Array
    value: Array
    slope: Array


class Line(NamedTuple):
    """What stays fixed during a search."""

    origin: Sample
    c2: float | None
    usual_noise: Array
    most_noise: Array  # A greater rise is a jump in the function.
    most_trials: Array


class Bracket(NamedTuple):
    """A search in progress. An acceptable step lies between ``left`` and ``right``."""

    step: Array  # the step to try next; once done, the last one tried
    left: Sample
    right: Sample  # Its step is 0 until one is found that is too long.
    best_step: Array  # 0 until a trial beats the lowest value known
    best_value: Array
    noise: Array  # the rounding error of the value, where it has been seen to exceed the usual
    reach: Array  # the factor by which one trial may widen or narrow the scale
    trials: Array
    is_returning: Array  # The next trial revisits `best_step`, and ends the search.
    is_done: Array
    is_satisfied: Array  # The conditions hold at `step`.

    @classmethod
    def initial(cls, origin: Sample, step: Array, lowest_value: Array, noise: Array) -> "Bracket":
        zero, no, trials = jnp.zeros_like(step), jnp.zeros((), bool), jnp.zeros((), jnp.int32)
        reach = zero + _FIRST_REACH
        return cls(step, origin, origin, zero, lowest_value, noise, reach, trials, no, no, no)

    @property
    def found_step(self) -> Array:
        """Whether ``step`` is worth taking: acceptable, or at least the lowest point so far."""
        return self.is_satisfied | ((self.step == self.best_step) & (self.step > 0))


def line_search(
    method: Any,
    problem: Problem,
    point: Point,
    direction: Array,
    state: LineSearchState,
    context: Context,
    make_path: Callable[[Array, Array], Path] = Ray,
) -> LineSearchResult:
    """Search with ``method.linesearch``. The first pass and a probe make a single trial."""
    eps, options, measures = problem.eps, method.linesearch, context.measures
    is_probe = (context.is_stalled | (state.failures >= 2)) & ~context.is_checking
    is_search = ~(context.is_first | is_probe | context.is_checking)
    steepest = method.steepest_ascent(point)
    is_plain = steepest is point.grad  # The driver has measured it already.
    steepness = measures.optimality if is_plain else inf_norm(steepest)
    downhill = jnp.where(is_probe, -1 / steepness, 0) * steepest
    if context.probe is not None:
        downhill = jnp.where(context.is_checking, context.probe.step, downhill)
    path = make_path(point.x, jnp.where(is_search, direction, downhill))
    probe = probe_length(point, steepness, measures.x_size, eps)

    origin = Sample(jnp.zeros_like(point.value), point.value, path.first_slope(point))
    line = Line(
        origin,
        options.flatness,
        usual_noise=eps ** (2 / 3) * abs(point.value),  # a third of the digits, to cancellation
        most_noise=eps ** (1 / 2) * jnp.maximum(abs(point.value), abs(state.start_value)),
        most_trials=jnp.where(is_search, jnp.minimum(context.budget, options.most_trials), 1),
    )
    first_step = jnp.where(is_probe, probe, jnp.where(context.is_checking, 1, state.first_step))
    bracket = Bracket.initial(origin, first_step, measures.lowest_value, state.noise)
    bracket, trial, slope, nfev = _try_steps(method, problem, path, line, bracket, context)

    moved = barrier(is_search & bracket.found_step)
    if context.probe is not None:
        moved = barrier(moved | context.probe.is_accepted(point, trial, slope - origin.slope))
    # A search that was misled by round-off, and has now measured it, is no fault of the method.
    was_misled = bracket.noise > jnp.maximum(state.noise, line.usual_noise)
    has_failed = is_search & ~bracket.is_satisfied & ~was_misled
    is_concave = moved & (slope <= origin.slope)
    following = LineSearchState(
        first_step=jnp.where(is_concave, _GROWTH * bracket.step, 1),
        last_step=bracket.step,
        failures=jnp.where(has_failed, state.failures + 1, 0),
        noise=bracket.noise,
        start_value=jnp.where(context.is_first, trial.value, state.start_value),
    )
    end = Sample(bracket.step, trial.value, slope)
    reached = select(barrier(moved | context.is_first), trial, point)
    status = only_if(
        context.is_first | is_probe,
        lambda: _status_after_probe(method, problem, reached, origin, end, state.noise, context),
        jnp.int32(Status.RUNNING),
    )
    y = trial.grad - point.grad
    if not is_plain:
        y = jnp.where(context.is_first, method.steepest_ascent(trial), y)
    s, sy = path.secant(bracket.step, y, slope - origin.slope)
    is_sound = (moved | context.is_checking) & (sy > eps * bracket.step * abs(origin.slope))
    pair = Pair(s, y, jnp.where(is_sound, sy, 0))
    step = Step(reached, None, nfev, moved, moved & bracket.is_satisfied, status, trial=trial)
    return LineSearchResult(step, following, pair, has_failed & (nfev < context.budget))


class _Progress(NamedTuple):
    bracket: Bracket
    trial: Point  # without its x, which is cheaper to compute again than to store
    slope: Array
    nfev: Array


def _try_steps(
    method: Method, problem: Problem, path: Path, line: Line, bracket: Bracket, context: Context
) -> _Progress:
    is_searching = line.most_trials > 1
    ceiling = jnp.where(is_searching, line.origin.value + line.most_noise, jnp.inf)

    def try_step(last: _Progress) -> _Progress:
        x, budget = path.at(last.bracket.step), context.budget - last.nfev
        trial, spent = differences.evaluate(method, problem, x, context, budget, ceiling)
        slope, onward_slope = path.slopes(last.bracket.step, trial)
        bracket = update_bracket(line, last.bracket, trial.value, slope, onward_slope)
        if method.may_lack_derivatives(problem):  # Differences may have used up the budget.
            is_spent = ~bracket.is_done & (spent >= budget)
            step = jnp.where(is_spent, last.bracket.step, bracket.step)
            bracket = bracket._replace(step=step, is_done=bracket.is_done | is_spent)
        return _Progress(bracket, trial._replace(x=cast(Array, None)), slope, last.nfev + spent)

    placeholder = method.placeholder(problem, path.x)._replace(x=cast(Array, None))
    start = _Progress(bracket, placeholder, line.origin.slope, bracket.trials)
    end = while_loop(lambda last: ~last.bracket.is_done, try_step, start)
    return end._replace(trial=end.trial._replace(x=path.at(end.bracket.step)))


def update_bracket(
    line: Line, old: Bracket, value: Array, slope: Array, onward_slope: Array | None = None
) -> Bracket:
    """Take in the value and the slope at ``old.step``, and choose the next step.

    A projected path may have its minimum at a breakpoint, where no slope is flat. There it is
    enough that the ``onward_slope`` is not steeply downhill: the weak Wolfe condition.
    """
    trial, origin = Sample(old.step, value, slope), line.origin
    finite = jnp.isfinite(value) & jnp.isfinite(slope)
    allowance = jnp.maximum(line.usual_noise, old.noise)

    decreases = barrier(finite & _decreases(origin, trial, allowance))
    is_satisfied = decreases & (value <= old.best_value + allowance)
    is_too_long = ~is_satisfied
    if line.c2 is not None:
        is_flat = abs(slope) <= -line.c2 * origin.slope
        if onward_slope is not None:
            is_flat |= onward_slope >= line.c2 * origin.slope
        is_satisfied &= is_flat
        is_too_long = ~finite | _replaces_right(old, trial, decreases, allowance)
    is_too_long, is_satisfied = barrier(is_too_long), barrier(is_satisfied)
    left = select(is_too_long, old.left, trial)
    right = select(is_too_long, trial, old.right)

    is_best = barrier(finite & (value < old.best_value))
    best_step = jnp.where(is_best, trial.step, old.best_step)
    trials = old.trials + 1
    # One trial is kept in hand to go back to the best step.
    is_spent = trials + (best_step > 0).astype(trials.dtype) >= line.most_trials
    gives_up = barrier(is_spent | _is_repeat(old, trial) | ~(origin.slope < 0))
    is_done = barrier(is_satisfied | old.is_returning | (gives_up & (is_best | (best_step == 0))))

    step = next_step(old.left, left, right, old.reach, allowance)
    step = jnp.where(gives_up, best_step, step)
    return Bracket(
        step=jnp.where(is_done, trial.step, step),
        left=left,
        right=right,
        best_step=best_step,
        best_value=jnp.where(is_best, value, old.best_value),
        noise=jnp.maximum(old.noise, _noise_seen(line, trial)),
        reach=2 * old.reach,
        trials=trials,
        is_returning=gives_up,
        is_done=is_done,
        is_satisfied=is_satisfied,
    )


def _decreases(origin: Sample, trial: Sample, allowance: Array) -> Array:
    by_value = trial.value <= origin.value + SUFFICIENT_DECREASE * trial.step * origin.slope
    # This is the same condition, for the quadratic that has these two slopes.
    by_slope = trial.slope <= (2 * SUFFICIENT_DECREASE - 1) * origin.slope
    return by_value | (by_slope & (trial.value <= origin.value + allowance))


def _replaces_right(bracket: Bracket, trial: Sample, decreases: Array, allowance: Array) -> Array:
    """Which end a trial replaces, so that the bracket keeps its lowest point and a minimum."""
    left, right = bracket.left, bracket.right
    right_is_lowest = (right.slope > 0) & (right.value < left.value - allowance)
    is_higher = trial.value > jnp.where(right_is_lowest, right.value, left.value) + allowance
    return jnp.where(is_higher, ~right_is_lowest, ~decreases | (trial.slope > 0))


def _is_repeat(bracket: Bracket, trial: Sample) -> Array:
    """Whether the bracket is narrower than x can resolve: a trial in it gave an end again."""

    def repeats(end: Sample) -> Array:
        return (trial.value == end.value) & (trial.slope == end.slope)

    plateau = trial.slope == 0  # Points on a plateau are alike even if they are far apart.
    left, right = bracket.left, bracket.right
    return (right.step > 0) & (repeats(left) | (repeats(right) & ~plateau))


def _noise_seen(line: Line, trial: Sample) -> Array:
    """A rise where the slope is steadily downhill measures the rounding error of the value."""
    origin = line.origin
    rise = trial.value - origin.value
    steady = abs(trial.slope - origin.slope) < -origin.slope / 2
    unexplained = rise > -_NOISE_MARGIN * trial.step * origin.slope
    return jnp.where(steady & unexplained & (rise < line.most_noise), _NOISE_MARGIN * rise, 0)


def next_step(
    previous_left: Sample, left: Sample, right: Sample, reach: Array, noise: Array
) -> Array:
    """Interpolate in the bracket or, while there is none, extrapolate beyond ``left``."""
    bracketed = right.step > 0
    a, b = select(bracketed, (left, right), (previous_left, left))
    width = b.step - a.step
    rise = b.value - a.value
    # Where the values are all round-off, the slopes alone decide: the cubic becomes a secant step.
    mean_slope = jnp.where(abs(rise) <= noise, (a.slope + b.slope) / 2, rise / width)
    cubic = _cubic_minimum(a.slope, mean_slope, b.slope)

    beyond = jnp.where(cubic > 1, jnp.clip(cubic, 2, 1 + reach), 1 + reach)

    # After a rise the cubic overshoots, so go halfway to the parabola (Moré and Thuente, case 1).
    parabola = a.slope / (2 * (a.slope - mean_slope))
    within = jnp.where((mean_slope > 0) & (parabola < cubic), (cubic + parabola) / 2, cubic)
    within = jnp.where(within > 0, jnp.minimum(within, 1 - _MARGIN), 0.5)
    is_far = ~jnp.isfinite(mean_slope + b.slope) | ((mean_slope > 0) & (parabola < _FAR_TOO_LONG))
    # Until some step has gone downhill the scale is unknown, and may be far smaller.
    from_origin = jnp.where(is_far, jnp.minimum(within, 1 / reach), within)
    geometric_mean = 1 / (1 + jnp.sqrt(b.step / a.step))
    from_left = jnp.where(is_far, geometric_mean, jnp.maximum(within, _MARGIN))

    fraction = jnp.where(bracketed, jnp.where(a.step > 0, from_left, from_origin), beyond)
    return a.step + fraction * width


def _cubic_minimum(start: Array, mean: Array, end: Array) -> Array:
    """Where on the way from 0 to 1 the cubic with these slopes has its minimum; NaN if nowhere."""
    d1 = start + end - 3 * mean  # as in Nocedal and Wright's formula 3.59
    unit = 1 / (abs(d1) + abs(start) + abs(end))  # keeps the squares from overflowing
    start, end, d1 = start * unit, end * unit, d1 * unit
    d2 = jnp.sqrt(d1 * d1 - start * end)
    return (d2 - start + d1) / (end - start + 2 * d2)


def _status_after_probe(
    method: Method,
    problem: Problem,
    point: Point,
    origin: Sample,
    end: Sample,
    noise: Array,
    context: Context,
) -> Array:
    """The status after a probe or the first pass, neither of which searches."""
    point = point._replace(grad=method.steepest_ascent(point))
    finite = jnp.isfinite(end.value) & jnp.isfinite(end.slope)
    probe = Slopes(end.step, origin.slope, end.slope)
    at_round_off = probe.is_at_round_off(point, noise, problem.eps)
    return first_that_holds(
        (context.is_first & finite, Status.RUNNING),
        (~context.is_first & is_unbounded(problem, point.value), Status.UNBOUNDED),
        (~finite, Status.NON_FINITE),
        (at_round_off, Status.CONVERGED_PRECISION),
        (context.is_stalled, Status.NO_PROGRESS),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
