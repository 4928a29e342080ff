"""Brent's method, which finds the root of one equation within a bracket.

See Brent (1973), chapter 4. How f changes across the closing bracket shows most roots to be no
pole or jump, and `root_check.py` decides the rest. An end at which f is exactly 0 may lie in a tail
that has underflowed, so it counts as a root only if f is not 0 beside it.
"""

from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._batching.barriers import barrier
from jqn._loop import Context, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Common, Fun, Point
from jqn._problem.layout import is_known
from jqn._problem.residuals import System, define_system
from jqn._problem.tables import plain
from jqn._pytree import cond, record, select, stored
from jqn.solvers.roots.root_check import RootCheck, Sizes, Stage
from jqn.solvers.roots.root_finder import RootFinder, check_scalar, find_root

__all__ = ["init", "run", "update"]

# While a bracket narrows this much, f's change across it must shrink by this much. That holds at
# a root as steep as a twelfth root's, and not at a jump or a pole.
_NARROWING, _SHRINKING = 32, 0.75
# Beside such a root, the last step also lowers |f| to this fraction. Beside a jump, it does not.
_STEEP_FALL = 0.97
_BESIDE = 2.0**-10  # of the bracket: the distance from an end at which f must differ from 0


@stored
class _Gap(NamedTuple):
    width: Array
    change: Array  # of f across it


@stored
class BrentState(NamedTuple):
    """The current point is the end with the smaller |f|."""

    other: Point  # the opposite end
    x: Array  # the next trial
    step: Array  # to it
    older_step: Array
    recent: _Gap
    wider: _Gap  # than the recent one by `_NARROWING`, once there has been room for that
    extent: Array  # the width of the first bracket
    least_step: Array  # for a root at 0
    is_whole: Array  # Both ends have been evaluated.
    check: Any = None  # a `RootCheck`, since format 2


def _x(point: Point) -> Array:
    return point.x[0]


def _f(point: Point) -> Array:
    return point.detail.residuals[0]


@record
class Brent(RootFinder):
    far_end: Array
    xtol: Array | None = None

    is_monotone = False
    messages: ClassVar[Mapping[Status, str]] = {
        **RootFinder.messages,
        Status.CONVERGED_XTOL: "Converged: the bracket holds a root, and is within xtol.",
        Status.CONVERGED_PRECISION: "Converged: the bracket has closed on a root.",
        Status.NO_PROGRESS: (
            "The bracket has closed, and no tolerance is met. If fun is small there, loosen the "
            "tolerance. If not, it has a pole or a jump there: give another bracket."
        ),
        Status.INVALID_INPUT: (
            "fun has the same sign at both ends of bracket, or only fades to 0 there: give one "
            "across which it changes sign. Or else a traced tolerance or limit is negative."
        ),
        Status.NON_FINITE: "An end of bracket is not finite, or fun is NaN within it.",
    }

    def initial_state(self, start: Point, previous: Any) -> BrentState:
        zero, gap, no = start.value, _Gap(start.value, start.value), jnp.zeros((), bool)
        check = RootCheck.idle(start.x)
        return BrentState(start, _x(start), zero, zero, gap, gap, zero, zero, no, check)

    def state_in_format(self, state: BrentState, version: int) -> BrentState:
        return state if version >= 2 else state._replace(check=None)

    def upgraded_state(self, state: BrentState, x: Any) -> BrentState:
        if state.check is not None:
            return state
        return state._replace(extent=state.wider.width, check=RootCheck.idle(x))

    def step(self, problem: System, point: Point, old: BrentState, context: Context) -> Step:
        if not context.may_use_defaults:  # Only the default test makes probes.
            trial = self.evaluate(problem, old.x[None])
            return self._narrow(point, trial, old, context, problem.eps)
        sizes, is_probe = Sizes(old.extent[None], 1.0, problem.eps), old.check.is_running
        x = cond(is_probe, lambda: old.check.probe(point.x, sizes), lambda: old.x[None])
        trial = self.evaluate(problem, x)

        def after_probe() -> Step:
            check, no = old.check.advance(point, trial, sizes)
            status = first_that_holds(
                (check.is_running, Status.RUNNING),
                otherwise=self._once_closed(check.is_at(Stage.PASSED), point, old),
            )
            return Step(point, old._replace(check=check), jnp.ones((), jnp.int32), no, no, status)

        step = cond(
            is_probe, after_probe, lambda: self._narrow(point, trial, old, context, sizes.eps)
        )
        return step._replace(is_unsolved=jnp.asarray(context.uses_defaults))

    def _narrow(
        self, point: Point, trial: Point, old: BrentState, context: Context, eps: float
    ) -> Step:
        is_first, is_zero = context.is_first, _f(trial) == 0
        # Such an end stands in for the missing sign, until a trial finds that sign.
        had_zero = ~is_first & (_f(point) == 0)
        is_beside = had_zero & jnp.where(
            old.is_whole, _x(point) == self.far_end, old.x != self.far_end
        )
        moved = ~is_first & ~(is_beside & (~old.is_whole | ~is_zero))
        is_second_end = moved & ~old.is_whole
        is_like_other = ~is_zero & ((_f(trial) > 0) == (_f(old.other) > 0))
        crossed = barrier(jnp.where(had_zero, is_like_other, (_f(trial) > 0) != (_f(point) > 0)))
        kept = select(crossed | ~old.is_whole, point, old.other)
        swapped = barrier(~is_first & (~(abs(_f(trial)) <= abs(_f(kept))) | ~moved))
        best, other = select(swapped, (kept, trial), (trial, kept))
        best = select(is_beside & ~moved, point, best)
        has_zero = _f(best) == 0

        half = _x(other) / 2 - _x(best) / 2
        gap = _Gap(2 * abs(half), abs(_f(other) - _f(best)))
        state = _record_gap(old._replace(other=other), gap, is_second_end, eps)
        least = eps * abs(_x(best)) + jnp.where(has_zero, state.least_step, _floor(gap.width, eps))
        # As in Brent's code, a new opposite end makes the last two steps that of the trial.
        steps = select(crossed, (_x(trial) - _x(point),) * 2, (old.step, old.older_step))
        step, older_step = _next_step(select(swapped, trial, point), best, other, *steps, least)
        least_wanted = least if self.xtol is None else jnp.clip(self.xtol / 2, least, abs(half))
        length = jnp.maximum(abs(jnp.where(has_zero, half, step)), least_wanted)
        x = _x(best) + jnp.where(half > 0, length, -length)
        # No bracket around a root at 0 is ever narrow beside its ends, so 0 itself is tried.
        holds_0 = jnp.sign(_x(best)) * jnp.sign(_x(other)) < 0
        x = jnp.where(holds_0 & (abs(x) <= eps * state.extent), 0, x)
        inward = jnp.where(is_first, self.far_end / 2 - _x(best) / 2, half)
        beside = jnp.maximum(2 * _BESIDE * abs(inward), jnp.minimum(least, abs(inward)))
        beside = _x(best) + jnp.sign(inward) * beside
        x = jnp.where(
            is_zero & (is_first | is_second_end), beside, jnp.where(moved, x, self.far_end)
        )
        state = state._replace(x=x, step=step, older_step=older_step, is_whole=moved | old.is_whole)

        replaced = _f(select(crossed, old.other, point))
        is_closed = abs(half) <= least
        is_root, is_narrow = self._judge(gap, state, abs(_f(trial)), abs(replaced), has_zero)
        is_doubtful = moved & is_closed & ~is_root & ~is_narrow & ~has_zero & context.uses_defaults
        begun = old.check.begin(best, is_doubtful, is_doubtful & ~is_doubtful)
        state = state._replace(check=select(is_doubtful, begun, old.check))
        is_broken = jnp.isnan(_f(trial)) | ~jnp.isfinite(_x(trial))
        is_exact = (is_beside & ~is_zero) | (is_zero & old.is_whole & ~had_zero)
        is_exact |= is_first & is_zero & (_x(trial) == self.far_end)
        status = first_that_holds(
            (is_broken, Status.NON_FINITE),
            (is_exact, Status.CONVERGED_PRECISION),
            (~moved | (is_second_end & is_zero), Status.RUNNING),
            ((is_second_end & ~crossed & ~had_zero) | (_f(other) == 0), Status.INVALID_INPUT),
            (is_narrow, Status.CONVERGED_XTOL),
            (is_closed & ~is_doubtful, self._once_closed(is_root, best, state)),
            otherwise=Status.RUNNING,
        )
        best = select(is_broken & ~is_first, point, best)
        return Step(best, state, jnp.ones((), jnp.int32), moved, moved & ~moved, status)

    def _judge(
        self, gap: _Gap, state: BrentState, misfit: Array, replaced: Array, has_zero: Array
    ) -> tuple[Array, Array]:
        """Whether a closed bracket surely holds a root; and whether this one meets ``xtol``."""
        wider = state.wider
        shrinks = gap.change < _SHRINKING * wider.change
        in_proportion = gap.width / jnp.where(wider.width > 0, wider.width, 1) * wider.change
        is_linear = gap.change <= 2 * in_proportion
        is_steep = (misfit > _SHRINKING * replaced) & (misfit < _STEEP_FALL * replaced)
        is_root = shrinks & (is_linear | (is_steep & ~has_zero))
        if self.xtol is None:
            return is_root, is_root & ~is_root
        return is_root, (gap.width <= self.xtol) & shrinks & (misfit < replaced) & ~has_zero

    def _once_closed(self, is_root: Array, best: Point, state: BrentState) -> Array:
        xtol = 0 if self.xtol is None else self.xtol
        return first_that_holds(
            (is_root & (abs(_x(state.other) - _x(best)) <= xtol), Status.CONVERGED_XTOL),
            (is_root & ((xtol == 0) | (_f(best) == 0)), Status.CONVERGED_PRECISION),
            (_f(best) == 0, Status.INVALID_INPUT),
            otherwise=Status.NO_PROGRESS,
        )


def _floor(like: Array, eps: float) -> float:
    """The shortest step that does not underflow when it is interpolated."""
    return float(jnp.finfo(like.dtype).tiny) / eps


def _record_gap(old: BrentState, gap: _Gap, is_second_end: Array, eps: float) -> BrentState:
    narrowed = gap.width * _NARROWING <= old.recent.width
    extent = jnp.where(
        is_second_end, jnp.minimum(gap.width, jnp.finfo(gap.width.dtype).max), old.extent
    )
    return old._replace(
        recent=select(is_second_end | narrowed, gap, old.recent),
        wider=select(is_second_end, gap, select(narrowed, old.recent, old.wider)),
        extent=extent,
        least_step=eps**2 * extent,
    )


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


@checks_arguments
def run(
    fun: Fun, bracket: tuple[ArrayLike, ArrayLike], args: Args = (), **options: Unpack[Common]
) -> Result:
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
    bracket = plain(bracket, "bracket")
    ends = list(bracket) if isinstance(bracket, tuple | list) or np.ndim(bracket) else []
    if len(ends) != 2 or any(map(jnp.iscomplexobj, ends)):
        raise ValueError(f"bracket must be a pair of real numbers (a, b), not {bracket!r}.")
    dtype = jnp.result_type(*ends, float)
    near, far = ((np if is_known(end) else jnp).asarray(end, dtype) for end in ends)

    def make_method(system: System) -> Brent:
        check_scalar(system, "Each end of bracket")
        return Brent(system.layout.flat(far, "The second end of bracket", system.dtype)[0])

    return find_root(make_method, fun, near, args, options)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = ()) -> State:
    """Evaluate one more point. `init` evaluates the first end, and the first update the second.

    >>> import jqn
    >>> def fun(x):
    ...     return x - 3
    >>> float(jqn.brent.update(fun, jqn.brent.init(fun, (0, 4))).x)
    4.0
    """
    return driver.update(Brent, fun, state, args, None, define=define_system)
