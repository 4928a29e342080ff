"""One turn of a line-search method: search along its direction, and recover if that fails.

A failed search keeps its best point, and the next one starts without the method's memory. If
that fails too, or the solve has stalled, one last evaluation down the gradient tells a minimum
blurred by rounding from a real failure.
"""

from typing import NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core.arithmetic import largest, once
from jqn._core.floor import Probe, is_bottomless, probe_length
from jqn._core.method import Method, Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.pytree import choose, cond, while_loop
from jqn._core.status import Status, first_that_holds
from jqn._curvature.history import Pair
from jqn._linesearch.interpolate import Sample
from jqn._linesearch.path import Path, Ray
from jqn._linesearch.search import Line, LineSearch, Search

# Where the function bends down nothing is learnt of the scale, so steps grow by this factor.
_GROWTH = 4.0


class Course(NamedTuple):
    """What one search hands to the next."""

    first_step: Array
    last_step: Array  # in units of the direction
    failures: Array  # failed searches in a row
    noise: Array  # the largest rounding error seen in the value
    start_value: Array

    @classmethod
    def begin(cls, dtype: np.dtype) -> "Course":
        zero = jnp.zeros((), dtype)
        return cls(zero + 1, zero, jnp.zeros((), jnp.int32), zero, zero)


class Descent(NamedTuple):
    """A turn's outcome. ``step.memory`` is the next `Course`."""

    step: Step
    pair: Pair
    forget: Array  # The method should drop its memory.


class Descender(Method):
    """A method that searches along directions. Bounds or a penalty change its paths."""

    linesearch: LineSearch

    def steepest(self, point: Point) -> Array:
        """The direction of steepest ascent, among those whose opposite is open."""
        return self.residual(point)

    def path(self, point: Point, direction: Array) -> Path:
        return Ray(point.x, direction)

    def descend(
        self, problem: Problem, point: Point, direction: Array, course: Course, turn: Turn
    ) -> Descent:
        eps, linesearch = problem.eps, self.linesearch
        probing = turn.stalled | (course.failures >= 2)
        searching = ~(turn.first | probing)
        steepest = self.steepest(point)
        is_plain = steepest is point.grad  # The driver has measured it already.
        steepness = turn.gauges.optimality if is_plain else largest(steepest)
        downhill = jnp.where(probing, -1 / steepness, 0) * steepest
        path = self.path(point, jnp.where(searching, direction, downhill))
        probe = probe_length(point, steepness, turn.gauges.x_size, eps)

        origin = Sample(jnp.zeros_like(point.value), point.value, path.first_slope(point))
        line = Line(
            origin,
            usual_noise=eps ** (2 / 3) * abs(point.value),  # a third of the digits, to cancellation
            most_noise=eps ** (1 / 2) * jnp.maximum(abs(point.value), abs(course.start_value)),
            most_trials=jnp.where(searching, jnp.minimum(turn.budget, linesearch.most_trials), 1),
        )

        def try_step(carry: tuple[Search, Point, Array]) -> tuple[Search, Point, Array]:
            search = carry[0]
            trial = self.evaluate(problem, path.at(search.step))
            slope, onward = path.slopes(search.step, trial)
            search = linesearch.advance(line, search, trial.value, slope, onward)
            return search, _without_x(trial), slope

        first_step = jnp.where(probing, probe, course.first_step)
        start = linesearch.start(line, first_step, turn.gauges.lowest_value, course.noise)
        blank = _without_x(self.unevaluated(problem, point.x))
        search, trial, slope = while_loop(
            lambda carry: ~carry[0].done, try_step, (start, blank, origin.slope)
        )
        trial = trial._replace(x=path.at(search.step))

        moved = once(searching & search.found_step)
        # A search that was misled by rounding, and has now measured it, is no fault of the method.
        misled = search.noise > jnp.maximum(course.noise, line.usual_noise)
        failed = searching & ~search.satisfied & ~misled
        bent_down = moved & (slope <= origin.slope)
        next_course = Course(
            first_step=jnp.where(bent_down, _GROWTH * search.step, 1),
            last_step=search.step,
            failures=jnp.where(failed, course.failures + 1, 0),
            noise=search.noise,
            start_value=jnp.where(turn.first, trial.value, course.start_value),
        )
        end = Sample(search.step, trial.value, slope)
        reached = choose(once(moved | turn.first), trial, point)
        verdict = cond(
            ~searching,
            lambda: _verdict(problem, reached, self.steepest(reached), origin, end, course, turn),
            lambda: jnp.int32(Status.RUNNING),
        )
        y = trial.grad - point.grad
        if not is_plain:
            y = jnp.where(turn.first, self.steepest(trial), y)
        s, sy = path.secant(search.step, y, slope - origin.slope)
        curvature = jnp.where(moved & (sy > -eps * search.step * origin.slope), sy, 0)
        return Descent(
            Step(reached, next_course, search.trials, moved, moved & search.satisfied, verdict),
            Pair(s, y, curvature),
            forget=failed & (search.trials < turn.budget),
        )


def _without_x(point: Point) -> Point:
    """A search carries no x, which is cheaper to compute again than to store."""
    return point._replace(x=cast(Array, None))


def _verdict(
    problem: Problem,
    point: Point,
    steepest: Array,
    origin: Sample,
    end: Sample,
    course: Course,
    turn: Turn,
) -> Array:
    """Judge a turn that only evaluated: the first, or a probe."""
    finite = jnp.isfinite(end.value) & jnp.isfinite(end.slope)
    probe = Probe(end.step, origin.slope, end.slope)
    at_floor = probe.finds_floor(point._replace(grad=steepest), course.noise, problem.eps)
    return first_that_holds(
        (turn.first & finite, Status.RUNNING),
        (~turn.first & is_bottomless(problem, point.value), Status.UNBOUNDED),
        (~finite, Status.NON_FINITE),
        (at_floor, Status.CONVERGED_PRECISION),
        (turn.stalled, Status.NO_PROGRESS),
        otherwise=Status.LINE_SEARCH_FAILED,
    )
