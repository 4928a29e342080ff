"""Broyden's method, which in one dimension is the secant method.

Each turn tries one point and learns from it, whether or not it is taken. When that stops helping,
a restart measures the slope afresh, which also tells a root blurred by rounding from a failure.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._core.arithmetic import dot, largest, norm, once, patternless, with_row
from jqn._core.floor import relative_error
from jqn._core.method import Step, Turn
from jqn._core.problem import Point
from jqn._core.pytree import choose, cond, record, static, while_loop
from jqn._core.state import State
from jqn._core.status import Status, first_that_holds
from jqn._systems import method as systems
from jqn._systems.secants import Full, Limited, Secants, updated
from jqn._systems.system import System

# Up to this size, n differences are cheap enough to begin with. Beyond it they await a setback.
_LARGEST_SURVEYED = 32
_PATIENCE = 5  # turns without a gain before a restart, with a dense H
_MOST_RESTARTS = 6  # in a row without a gain
_GAIN = 0.99  # ‖F‖ must fall to this share of its mark to count.
_RISE = 2.0  # A short step may raise ‖F‖ this much above its lowest: the method is not monotone.
_MOST_PROBES = 6
_LUCK = 4  # A probe's terms may cancel, so it understates a slope by about this much.


class Course(NamedTuple):
    inverse: Secants
    x: Array  # the next trial
    reach: Array  # the longest step that the line search allows now
    unit: Array  # a size for variables that are near 0
    mark: Array  # ‖F‖ at the last gain
    setbacks: Array  # turns since then, or since a restart
    restarts: Array  # since then; -1 while H is unknown


class _Probe(NamedTuple):
    s: Array
    y: Array
    stretch: Array  # of the usual length, with its sign
    tries: Array


@record
class Broyden(systems.RootFinder):
    x1: Array | None
    memory: int | None = static()
    xtol: Array | None = None

    is_monotone = False

    def start(self, blank: Point, earlier: Course | None) -> Course:
        x, zero, none = blank.x, blank.value, jnp.zeros((), jnp.int32)
        inverse: Secants = Full(jnp.outer(0 * x, 0 * x))
        inverse = inverse if self.memory is None else Limited.empty(self.memory, x)
        if earlier is None:
            return Course(inverse, x, zero + jnp.inf, zero, zero, none, none - 1)
        if list(map(jnp.shape, earlier.inverse)) != list(map(jnp.shape, inverse)):
            raise ValueError("warm_start has another memory: give the same one.")
        parts = (jnp.asarray(a, b.dtype) for a, b in zip(earlier.inverse, inverse, strict=True))
        inverse = type(inverse)(*map(jnp.nan_to_num, parts))
        return Course(inverse, x, zero + jnp.inf, zero, zero, none, none)

    def step(self, problem: Any, point: Point, memory: Course, turn: Turn) -> Step:
        trial, eps = self.evaluate(problem, memory.x), problem.eps
        s, old, new = trial.x - point.x, _size(point), _size(trial)
        finite = jnp.isfinite(new) & jnp.all(jnp.isfinite(trial.x))
        unit = jnp.where(turn.first, jnp.minimum(1, largest(trial.x)), memory.unit)
        extent = jnp.maximum(largest(point.x), jnp.where(unit > 0, unit, 1))

        # The rounding of one equation must not hide the gain of another, in far smaller units.
        is_noise = systems.has_faded(trial, turn, relative_error(eps)) & (s.size > 1)
        may_rise = (largest(s) <= extent / 2) & ((new <= _RISE * memory.mark) | is_noise)
        moved = once(~turn.first & finite & ((new < old) | may_rise))
        reached = choose(moved | turn.first, trial, point)
        gains = turn.first | (finite & (new <= _GAIN * memory.mark))
        # A point that is far worse says little of the slope here.
        teaches = ~turn.first & finite & (new <= old / eps**0.25)
        y = trial.detail.residuals - point.detail.residuals
        reach = jnp.where(moved, jnp.maximum(memory.reach, 4 * norm(s)), norm(s) / 4)
        # Overflow gives no measure of how far the step was off, so it is cut to the size of x.
        reach = jnp.where(teaches | moved, reach, jnp.minimum(reach / 4, jnp.sqrt(reach * extent)))
        course = Course(
            updated(memory.inverse, s, y, teaches),
            memory.x,
            jnp.where(turn.first, jnp.inf, reach),
            unit,
            jnp.where(gains, new, memory.mark),
            jnp.where(gains, 0, memory.setbacks + 1),
            jnp.where(gains, jnp.minimum(memory.restarts, 0), memory.restarts),
        )

        direction = -course.inverse.times(reached.detail.residuals)
        is_short = moved & self.is_short(s, reached.x)
        is_lost = ~(largest(direction) > relative_error(eps) * largest(reached.x))
        is_tiny = systems.has_faded(reached, turn, eps ** (2 / 3)) & ~turn.first & ~gains
        is_due = course.setbacks >= (self.memory or _PATIENCE)
        may_go_on = (finite | ~turn.first) & (turn.budget > 1) & (_size(reached) > 0)
        wants = is_due | is_lost | is_short | (is_tiny & turn.uses_defaults)
        restarting = may_go_on & wants
        if self.x1 is not None:
            restarting &= ~turn.first

        def restarted() -> tuple[Course, Array, Array]:
            return self._restarted(problem, reached, course, is_short, turn)

        running = jnp.asarray(Status.RUNNING.value, jnp.int32)
        course, spent, verdict = cond(restarting, restarted, lambda: (course, 0 * running, running))
        x = reached.x + self._shortened(-course.inverse.times(reached.detail.residuals), course)
        if self.x1 is not None:  # Any H will do, since one update sets it.
            x = jnp.where(turn.first, self.x1, x)
            course = choose(turn.first, _with_slope(course, 1 + 0 * unit), course)
        verdict = first_that_holds((turn.first & ~finite, Status.NON_FINITE), otherwise=verdict)
        return Step(reached, course._replace(x=x), 1 + spent, moved, moved & ~moved, verdict)

    def _shortened(self, direction: Array, course: Course) -> Array:
        direction = jnp.where(jnp.isfinite(direction), direction, 0)
        size = largest(direction)
        length = size * norm(direction / jnp.where(size > 0, size, 1))
        return direction * jnp.where(length > course.reach, course.reach / length, 1)

    def _restarted(
        self, system: System, point: Point, course: Course, is_short: Array, turn: Turn
    ) -> tuple[Course, Array, Array]:
        eps, n = system.eps, point.x.size
        sizes = jnp.maximum(abs(point.x), jnp.where(course.unit > 0, course.unit, 1)) * eps**0.5
        probe = _probed(system, point, sizes, turn.budget - 1)
        slopes = jnp.nan_to_num(abs(probe.y), posinf=0) / largest(probe.s)
        slope, misfits = largest(slopes), abs(point.detail.residuals)
        # Each equation answers to its own slope, unless this one probe happens to miss that.
        blur = _LUCK * relative_error(eps) * slopes * largest(point.x)
        at_floor = jnp.all((misfits <= blur) | (misfits <= eps ** (2 / 3) * slopes))
        at_floor &= largest(misfits) <= largest(blur)
        is_stuck = is_short | (course.restarts >= _MOST_RESTARTS)
        # A system's residuals may be tiny only because one equation is flat: that must stick.
        has_paused = is_stuck | ((course.setbacks > 0) & turn.uses_defaults & (n == 1))
        is_zero = (at_floor & (abs(probe.stretch) == 1) & (turn.uses_defaults | is_stuck)) | (
            has_paused & systems.is_nearly_zero(point, slopes, turn, eps)
        )
        is_zero &= systems.may_be_excused(point, turn, is_stuck)

        sign = jnp.where(dot(probe.s, probe.y) < 0, -1, 1)
        gamma = sign * jnp.where(slope > 0, 1 / slope, largest(sizes) / eps**0.5 / _size(point))
        course = _with_slope(course, gamma)._replace(restarts=course.restarts + 1)
        # After a setback, steps stay short; but not so short that they can learn nothing.
        course = course._replace(reach=jnp.maximum(course.reach, largest(sizes)))
        spent, is_spent = probe.tries, jnp.zeros((), bool)
        if self.memory is None and n > 1:
            wanted = ~is_zero & ~is_stuck & ((n <= _LARGEST_SURVEYED) | ~turn.first)
            is_spent = wanted & (turn.budget - 1 - spent < n)
            surveys = wanted & ~is_spent
            inverse = cond(
                surveys,
                lambda: _surveyed(system, point, sizes * probe.stretch),
                lambda: course.inverse,
            )
            course, spent = course._replace(inverse=inverse), spent + n * surveys.astype(jnp.int32)
        verdict = first_that_holds(
            (is_zero, Status.CONVERGED_PRECISION),
            (is_stuck, Status.NO_PROGRESS),
            (is_spent, Status.MAX_EVALUATIONS),
            otherwise=Status.RUNNING,
        )
        return course, spent, verdict


def _with_slope(course: Course, gamma: Array) -> Course:
    return course._replace(inverse=course.inverse.restarted(gamma), setbacks=0 * course.setbacks)


def _size(point: Point) -> Array:
    """‖F‖, with no overflow or underflow in its square."""
    residuals = point.detail.residuals
    size = largest(residuals)
    return size * norm(residuals / jnp.where(size > 0, size, 1))


def _probed(system: System, point: Point, sizes: Array, budget: Array) -> _Probe:
    """A short step along F's signs: longer if rounding hides the change, reversed after a NaN."""
    residuals, eps = point.detail.residuals, system.eps
    signs = jnp.where(residuals == 0, patternless(sizes), jnp.sign(residuals))
    signs *= 1 + patternless(sizes) / 8  # Equal steps would miss the slope of a difference.

    def is_clear(probe: _Probe) -> Array:
        return jnp.all(jnp.isfinite(probe.y)) & (largest(probe.y) > eps**0.8 * largest(residuals))

    def attempt(probe: _Probe) -> _Probe:
        other = jnp.where(jnp.all(jnp.isfinite(probe.y)), eps**-0.25, -1) * probe.stretch
        stretch = jnp.where(probe.tries == 0, 1, other)
        x = point.x + stretch * signs * sizes
        return _Probe(x - point.x, system.residuals(x)[0] - residuals, stretch, probe.tries + 1)

    blank = _Probe(sizes, 0 * residuals, jnp.ones_like(point.value), jnp.zeros((), jnp.int32))
    most = jnp.clip(budget, 1, _MOST_PROBES)
    return while_loop(lambda probe: ~is_clear(probe) & (probe.tries < most), attempt, blank)


def _surveyed(system: System, point: Point, steps: Array) -> Secants:
    """H from a difference in each variable."""
    places = jnp.arange(steps.size, dtype=jnp.int32)

    def measure(index: Array, columns: Array) -> Array:
        x = point.x + jnp.where(places == index, steps, 0)
        column = (system.residuals(x)[0] - point.detail.residuals) / jnp.sum(x - point.x)
        return with_row(columns, index, jnp.where(jnp.isfinite(column), column, 0))

    blank = jnp.outer(0 * steps, 0 * steps)
    return Full.inverting(lax.fori_loop(jnp.int32(0), jnp.int32(steps.size), measure, blank))


def update(fun: Callable[..., Any], state: State, args: tuple[Any, ...] = ()) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return 2 * x - 3
    >>> round(float(jqn.broyden.update(fun, jqn.broyden.init(fun, 1.0)).x), 2)
    1.5
    """
    return systems.update(Broyden, fun, state, args, None)
