"""Brent's minimiser for one variable, which serves ``jqn.optimize.minimize_scalar``.

It walks downhill until it has a bracket, and narrows that by parabolas and golden sections. See
Brent (1973), "Algorithms for Minimization without Derivatives", chapter 5. His shortest step is
√eps·|x|, which suits no x with an offset. Here it is the step that changes f by a few roundings.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._loop import Context, Status, Step, first_that_holds
from jqn._loop.roundoff import is_near_overflow, is_unbounded
from jqn._problem import Box, Point, Problem
from jqn._problem.options import checked_scalar
from jqn._pytree import record, select, static
from jqn.solvers.derivative_free.method import DerivativeFree, untested_step

GOLDEN = (3 - 5**0.5) / 2
_GROWTH, _MOST_GROWTH = (1 + 5**0.5) / 2, 110  # of the steps downhill, as in scipy's bracket
_ROUNDINGS = 4  # of f, by which the shortest step is to change it
_STEEP = 64  # roundings of f. After a fall of so many, a level trial has passed the minimum.
_NEAR_A_BOUND = 0.1  # A bound is tried once the bracket beside it is this share of the interval.
# Across the narrowest bracket, a pole still changes f by this share of all the range seen.
_POLE = 0.01


class _Sample(NamedTuple):
    x: Array
    value: Array  # infinite where f is not finite, and NaN where it has not been evaluated


class BrentMinimiserState(NamedTuple):
    low: _Sample  # the ends of the bracket, which are infinite until there is one
    high: _Sample
    second: _Sample  # the next lowest after the current point
    third: _Sample
    trial: Array
    step: Array  # to the trial
    older_step: Array
    spacing: Array  # of the first two points
    highest: Array  # of the finite values


@record
class BrentMinimiser(DerivativeFree):
    box: Box
    second_point: Array
    xtol: Array  # relative to x
    xatol: Array
    is_bracket: bool = static()  # The box is the caller's bracket, and no constraint.

    messages = {  # noqa: RUF012
        Status.CONVERGED_XTOL: "Converged: the bracket has closed on a minimum.",
        Status.UNBOUNDED: "No minimum was found: fun has a pole at x, or never rises beyond it.",
        Status.INVALID_INPUT: "The bracket holds no minimum, or a traced input is out of range.",
        Status.NON_FINITE: "fun is not finite at the start, or right beside x, which may then be "
        "no minimum. Give bounds within which it is finite.",
    }

    @classmethod
    def parse(
        cls,
        limits: Any,
        is_bracket: bool,
        second_point: Any,
        xtol: Any,
        xatol: Any,
        problem: Problem,
    ) -> Any:
        def tolerance(name: str, value: Any) -> Any:
            return checked_scalar(name, 0.0 if value is None else value, 0).astype(problem.dtype)

        second_point = problem.layout.flat(second_point, "bracket", problem.dtype)[0]
        tolerances = tolerance("xtol", xtol), tolerance("xatol", xatol)
        return cls(Box.parse(limits, problem), second_point, *tolerances, is_bracket)

    def is_valid(self) -> Array:
        are_tolerances_valid = (self.xtol >= 0) & (self.xatol >= 0)
        return self.box.is_valid() & jnp.isfinite(self.second_point) & are_tolerances_valid

    def initial_state(self, start: Point, previous: None) -> BrentMinimiserState:
        x, zero = start.x[0], jnp.zeros_like(start.value)
        low, high = (_Sample(zero + end, zero + np.nan) for end in self._bounds)
        none, step = _Sample(x, zero + np.inf), self.second_point - x
        return BrentMinimiserState(low, high, none, none, x, step, step, abs(step), -none.value)

    @property
    def _bounds(self) -> tuple[Array, Array]:
        return self.box.lower.reshape(()), self.box.upper.reshape(())

    def step(
        self, problem: Problem, point: Point, old: BrentMinimiserState, context: Context
    ) -> Step:
        is_first, eps = context.is_first, problem.eps
        evaluated = problem.evaluate(old.trial[None])._replace(detail=point.detail)
        trial, last = _sample(evaluated), _sample(point)
        state, is_better, is_wasted = _narrow(old, last, trial, eps)
        state, is_better = select(is_first, old, state), is_first | is_better
        highest = jnp.where(trial.value < np.inf, trial.value, -np.inf)
        state = state._replace(highest=jnp.maximum(old.highest, highest))
        point = select(is_better, evaluated, point)
        best, low, high = _sample(point), state.low, state.high

        side, width = jnp.maximum(best.x - low.x, high.x - best.x), high.x - low.x
        rounding = resolution(best.x, old.spacing, eps)
        given = self.xtol * abs(best.x) + self.xatol / 3  # as in scipy
        unresolved = _unresolved_length(low, best, high, eps)
        least = jnp.maximum(jnp.maximum(rounding, given), unresolved)
        is_closed, is_tight = ~is_first & (side <= 2 * least), side <= 2 * rounding
        status = self._status(problem, state, best, evaluated.x, is_first, is_closed, is_tight)
        # While the bracket is wide, its curvature may be that of a distant wall.
        shortest = jnp.maximum(least, eps**0.5 * width)
        following = self._choose_trial(state, best, shortest, is_wasted, is_better)
        state = select(is_first, state._replace(trial=self.second_point), following)
        return untested_step(point._replace(detail=width), state, 1, ~is_first, status)

    def _status(
        self,
        problem: Problem,
        state: BrentMinimiserState,
        best: _Sample,
        trial: Array,
        is_first: Array,
        is_closed: Array,
        is_tight: Array,
    ) -> Array:
        """A bracket is closed once it meets the tolerance, and tight once rounding limits it."""
        low, high, width = state.low, state.high, state.high.x - state.low.x
        is_on_bound = (best.x == low.x) | (best.x == high.x)
        lower, higher = jnp.minimum(low.value, high.value), jnp.maximum(low.value, high.value)
        rise = jnp.where(is_on_bound, higher, lower) - best.value
        is_pole = (rise > _POLE * (state.highest - best.value)) & (width < _POLE**2 * state.spacing)
        is_far = is_unbounded(problem, best.value) | is_near_overflow(problem, trial)
        is_far = (is_far & jnp.isinf(width)) | (best.value == -np.inf)
        is_jammed = is_tight & ((low.value == np.inf) | (high.value == np.inf))
        return first_that_holds(
            (~is_first & ((best.value == np.inf) | is_jammed), Status.NON_FINITE),
            (~is_first & (state.spacing == 0) & (width > 0), Status.NO_PROGRESS),
            (is_far | (is_closed & is_tight & is_pole), Status.UNBOUNDED),
            (is_closed & is_on_bound & self.is_bracket, Status.INVALID_INPUT),
            (is_closed, Status.CONVERGED_XTOL),
            otherwise=Status.RUNNING,
        )

    def _choose_trial(
        self,
        state: BrentMinimiserState,
        best: _Sample,
        least: Array,
        is_wasted: Array,
        has_moved: Array,
    ) -> BrentMinimiserState:
        low, high = state.low, state.high
        below, above = low.x - best.x, high.x - best.x
        longer, shorter = select(above > -below, (above, below), (below, above))
        vertex = _step_to_vertex(best, state.second, state.third)

        # A parabola's steps must halve. After a shortest step that lowers f comes a golden section,
        # so that such steps cannot repeat.
        is_short = (abs(vertex) <= least) | (shorter == 0)
        is_inside = (vertex > below) & (vertex < above)
        is_trusted = is_inside & (abs(vertex) < abs(state.older_step) / 2)
        was_short = abs(state.step) <= 2 * least
        is_parabolic = jnp.where(is_short, ~(has_moved & was_short), is_trusted) & ~is_wasted
        is_near_an_end = (vertex < below + 2 * least) | (vertex > above - 2 * least)
        step = jnp.where(is_short | is_near_an_end, jnp.sign(longer) * least, vertex)
        step = jnp.where(is_parabolic, step, GOLDEN * longer)
        older_step = jnp.where(is_parabolic, state.step, longer)
        # If a shortest step has left f unchanged, a somewhat longer one usually changes it.
        longest = jnp.where(is_wasted & was_short, 4 * least, np.inf)
        step = jnp.clip(step, -longest, longest)

        growth = jnp.clip(jnp.nan_to_num(-vertex / shorter), _GROWTH, _MOST_GROWTH)
        # On a plateau, the walk tries both sides in turn.
        across = jnp.where(jnp.isinf(shorter), -2, 2) * state.step
        downhill = jnp.where(is_wasted, across, -growth * shorter)
        step, older_step = select(jnp.isinf(longer), (downhill, downhill), (step, older_step))

        lower, upper = self._bounds
        is_near = (above - below < _NEAR_A_BOUND * (upper - lower)) & jnp.isfinite(longer)
        trial = jnp.where(is_near & jnp.isnan(low.value), low.x, best.x + step)
        trial = jnp.where(is_near & jnp.isnan(high.value), high.x, trial)
        return state._replace(trial=trial, step=trial - best.x, older_step=older_step)


def resolution(x: Any, length: Any, eps: float) -> Any:
    """A rounding of x. At 0 it comes from a length, of which a huge one shows no scale."""
    xp = jnp if isinstance(length, Array) else np
    return eps * abs(x) + eps**1.5 * xp.minimum(length, 1)


def _sample(point: Point) -> _Sample:
    return _Sample(point.x[0], jnp.where(jnp.isnan(point.value), np.inf, point.value))


def _narrow(
    old: BrentMinimiserState, best: _Sample, trial: _Sample, eps: float
) -> tuple[BrentMinimiserState, Array, Array]:
    """Take in a trial. Also say whether it is the new best, and whether it showed nothing."""
    is_above = trial.x > best.x
    ahead, behind = select(is_above, (old.high, old.low), (old.low, old.high))
    # A step too short to change f does not show that the minimum lies behind it.
    change, rounding = abs(trial.value - best.value), eps * abs(best.value)
    is_short = abs(trial.x - best.x) < GOLDEN / 2 * abs(ahead.x - best.x)
    has_fallen = behind.value - best.value > _STEEP * rounding
    is_wasted = jnp.where(
        jnp.isinf(ahead.x),
        (change <= _ROUNDINGS * rounding) & ~has_fallen,
        (change <= rounding) & is_short,
    )
    is_wasted &= jnp.isfinite(best.value)
    is_better = ~is_wasted & (trial.value < best.value)
    ahead = select(is_better & (trial.x != ahead.x), ahead, trial)
    behind = select(is_better, best, behind)
    low, high = select(is_above, (behind, ahead), (ahead, behind))

    loser = select(is_better, best, trial)
    is_second = is_better | (trial.value <= old.second.value)
    third = select(is_second, old.second, select(trial.value <= old.third.value, trial, old.third))
    new = old._replace(low=low, high=high, second=select(is_second, loser, old.second), third=third)
    return select(is_wasted, old, new), is_better, is_wasted


def _slope(start: _Sample, end: _Sample) -> Array:
    return (end.value - start.value) / (end.x - start.x)


def _step_to_vertex(best: _Sample, second: _Sample, third: _Sample) -> Array:
    """Of the parabola through three points. It is NaN if that has no minimum."""
    curvature = (_slope(best, second) - _slope(best, third)) / (second.x - third.x)
    step = (second.x - best.x - _slope(best, second) / curvature) / 2
    return jnp.where((curvature > 0) & (curvature < np.inf), step, np.nan)


def _unresolved_length(low: _Sample, best: _Sample, high: _Sample, eps: float) -> Array:
    """Over which the bracket's parabola rises by a few roundings; 0 if an end has no value."""
    left, right = (jnp.where(end.x == best.x, 0, abs(_slope(best, end))) for end in (low, high))
    length = jnp.sqrt(_ROUNDINGS * eps * abs(best.value) / (left + right)) * jnp.sqrt(
        high.x - low.x
    )
    return jnp.where(left + right == 0, np.inf, jnp.where(left + right < np.inf, length, 0))
