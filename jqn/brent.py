"""Brent's method, which finds the root of one equation within a bracket."""

from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._core.arithmetic import once
from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.layout import is_known
from jqn._core.method import Step, Turn
from jqn._core.options import Common
from jqn._core.problem import Point
from jqn._core.pytree import choose, record
from jqn._core.state import State
from jqn._core.status import Status, first_that_holds
from jqn._systems import method as systems
from jqn._systems.system import System

__all__ = ["init", "run", "update"]

# While a bracket narrows this much, f's change across it must shrink by this much. That holds at
# a root as steep as a twelfth root's, and not at a jump or a pole.
_NARROWING, _SHRINKING = 32, 0.75


class _Gap(NamedTuple):
    width: Array
    change: Array  # of f across it


class _Bracket(NamedTuple):
    """The current point is the end with the smaller |f|."""

    other: Point  # the opposite end
    x: Array  # the next trial
    step: Array  # to it
    older_step: Array
    recent: _Gap
    wider: _Gap  # than the recent one by `_NARROWING`, once there has been room for that
    slope: Array  # across the bracket, when last it was wide enough for rounding not to count
    least_step: Array  # for a root at 0
    is_whole: Array  # Both ends have been evaluated.


def _x(point: Point) -> Array:
    return point.x[0]


def _f(point: Point) -> Array:
    residual: Array = point.detail.residuals[0]
    return residual


@record
class _Brent(systems.RootFinder):
    far_end: Array
    xtol: Array | None = None

    is_monotone = False
    advice: ClassVar[Mapping[Status, str]] = {
        **systems.RootFinder.advice,
        Status.CONVERGED_XTOL: "Converged: the bracket holds a root, and is within xtol.",
        Status.CONVERGED_PRECISION: "Converged: the bracket has closed on a root.",
        Status.NO_PROGRESS: (
            "The bracket has closed, and no tolerance is met. If fun is small there, loosen the "
            "tolerance. If not, it has a pole or a jump there: give another bracket."
        ),
        Status.INVALID_INPUT: (
            "fun has the same sign at both ends of bracket: give one across which it changes sign. "
            "Or else a traced tolerance or limit is negative."
        ),
        Status.NON_FINITE: "An end of bracket is not finite, or fun is NaN within it.",
    }

    def default_tolerance(self, eps: float) -> float:
        return 0.0  # An end far out in a fading tail is small, and no root.

    def start(self, blank: Point, earlier: Any) -> _Bracket:
        zero, gap = blank.value, _Gap(blank.value, blank.value)
        return _Bracket(blank, _x(blank), zero, zero, gap, gap, zero, zero, jnp.zeros((), bool))

    def step(self, problem: Any, point: Point, memory: _Bracket, turn: Turn) -> Step:
        trial, eps = self.evaluate(problem, memory.x[None]), problem.eps
        broken = jnp.isnan(_f(trial)) | ~jnp.isfinite(_x(trial))
        opening = ~turn.first & ~memory.is_whole
        crossed = once((_f(trial) > 0) != (_f(point) > 0))
        kept = choose(crossed | opening, point, memory.other)
        swapped = once(~turn.first & ~(abs(_f(trial)) <= abs(_f(kept))))
        best, other = choose(swapped, (kept, trial), (trial, kept))

        half = _x(other) / 2 - _x(best) / 2
        gap = _Gap(2 * abs(half), abs(_f(other) - _f(best)))
        narrowed = gap.width * _NARROWING <= memory.recent.width
        wider = choose(opening, gap, choose(narrowed, memory.recent, memory.wider))
        least_step = jnp.where(opening, eps**2 * jnp.minimum(1, gap.width), memory.least_step)
        least = eps * abs(_x(best)) + least_step

        # Brent's bookkeeping: a new opposite end makes the last two steps that of the trial.
        steps = choose(crossed, (_x(trial) - _x(point),) * 2, (memory.step, memory.older_step))
        step, older_step = _next_step(choose(swapped, trial, point), best, other, *steps, least)
        least_wanted = least if self.xtol is None else jnp.clip(self.xtol / 2, least, abs(half))
        length = jnp.maximum(abs(step), least_wanted)
        x = _x(best) + jnp.where(half > 0, length, -length)
        recent = choose(opening | narrowed, gap, memory.recent)
        x = jnp.where(turn.first, self.far_end, x)
        is_wide = opening | (gap.width > eps ** (1 / 3) * jnp.maximum(1, abs(_x(best))))
        slope = jnp.where(
            is_wide & ~turn.first, gap.change / jnp.maximum(gap.width, least), memory.slope
        )
        bracket = _Bracket(
            other, x, step, older_step, recent, wider, slope, least_step, ~turn.first
        )

        is_closed = abs(half) <= least
        shrinks = gap.change < _SHRINKING * wider.change
        is_root = shrinks | systems.is_nearly_zero(best, slope, turn, eps)
        is_narrow, at_floor = jnp.zeros((), bool), is_closed & is_root
        if self.xtol is not None:
            replaced = choose(crossed, memory.other, point)
            is_narrow = (gap.width <= self.xtol) & shrinks & (abs(_f(trial)) < abs(_f(replaced)))
            is_narrow |= at_floor & (gap.width <= self.xtol)
            at_floor &= self.xtol == 0
        verdict = first_that_holds(
            (broken, Status.NON_FINITE),
            (turn.first, Status.RUNNING),
            (opening & ~crossed, Status.INVALID_INPUT),
            (is_narrow, Status.CONVERGED_XTOL),
            (at_floor, Status.CONVERGED_PRECISION),
            (is_closed, Status.NO_PROGRESS),
            otherwise=Status.RUNNING,
        )
        moved = ~turn.first
        best = choose(broken & moved, point, best)
        return Step(best, bracket, jnp.ones((), jnp.int32), moved, moved & ~moved, verdict)


def _next_step(
    last: Point, best: Point, other: Point, step: Array, older_step: Array, least: Array
) -> tuple[Array, Array]:
    """Interpolate x as a function of f, if that stays well inside and the steps are halving."""
    (a, b, c), (fa, fb, fc) = map(_x, (last, best, other)), map(_f, (last, best, other))
    half = c / 2 - b / 2
    usable = (abs(older_step) >= least) & (abs(fa) > abs(fb)) & jnp.isfinite(fa) & jnp.isfinite(fc)
    usable &= fc != 0
    fa, fb, fc = (jnp.where(usable, f, safe) for f, safe in [(fa, 2), (fb, 1), (fc, -2)])
    s, q, r = fb / fa, fa / fc, fb / fc
    is_linear = a == c
    above = jnp.where(is_linear, 2 * half * s, s * (2 * half * q * (q - r) - (b - a) * (r - 1)))
    below = jnp.where(is_linear, s - 1, (1 - q) * (r - 1) * (s - 1))
    usable &= below != 0
    guess = above / jnp.where(usable, below, 1)
    usable &= (guess * jnp.sign(half) >= 0) & (abs(guess) < 1.5 * abs(half) - least / 2)
    usable &= abs(guess) < abs(older_step) / 2
    return jnp.where(usable, guess, half), jnp.where(usable, step, half)


@carried_out
def run(
    fun: Callable[..., Any],
    bracket: tuple[ArrayLike, ArrayLike],
    args: tuple[Any, ...] = (),
    **options: Unpack[Common],
) -> Plan:
    """Solve f = ``fun(x, *args)`` = 0 for a scalar x between two points where f has opposite signs.

    Each step interpolates x as a quadratic in f, or bisects when that is slow, so it always ends.
    A pole or a jump is no success. See Brent (1973), "Algorithms for Minimization without
    Derivatives", chapter 4.

    Args:
        bracket: The two points, ``(a, b)``.
        xtol: Stop when the bracket is this narrow. By default, when it can narrow no further.

    The other arguments are those of `jqn.newton_raphson.run`.

    >>> import jqn
    >>> round(float(jqn.brent.run(lambda x: x**2 - 2, bracket=(0, 2)).x), 4)
    1.4142
    """
    ends = list(bracket) if isinstance(bracket, tuple | list) or np.ndim(bracket) else []
    if len(ends) != 2 or any(map(jnp.iscomplexobj, ends)):
        raise ValueError(f"bracket must be a pair of real numbers (a, b), not {bracket!r}.")
    dtype = jnp.result_type(*ends, float)
    near, far = ((np if is_known(end) else jnp).asarray(end, dtype) for end in ends)

    def make_method(system: System) -> _Brent:
        systems.check_scalar(system, "Each end of bracket")
        return _Brent(system.layout.flat(far, "The second end of bracket", system.dtype)[0])

    return systems.plan_root(make_method, fun, near, args, options)


init = init_of(run)


def update(fun: Callable[..., Any], state: State, args: tuple[Any, ...] = ()) -> State:
    """Evaluate one more point. `init` evaluates the first end, and the first update the second.

    >>> import jqn
    >>> def fun(x):
    ...     return x - 3
    >>> float(jqn.brent.update(fun, jqn.brent.init(fun, (0, 4))).x)
    4.0
    """
    return systems.update(_Brent, fun, state, args, None)
