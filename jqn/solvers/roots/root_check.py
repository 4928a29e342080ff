"""Whether x is a root, from values of F on two opposite sides of it, one in each pass.

A residual counts as zero if rounding makes it jump by about as much, on both sides of x. A jump of
the function itself is on one side only, and a residual that is merely small is smooth. The stages:

    NEAR    Move x by one rounding, and by many. The first must change each residual by about its
            size. The second must change it by more, which it does not at a pole.
    FAR     A residual that has fallen to exactly 0 must be nonzero again on both sides. If not, it
            has underflowed or saturated in a tail.
    SNAP    No relative test can pass near a root at 0, so try 0 for the variables that are near it.
    WIDEN   Cancellation within F makes its steps wider than a rounding of x. Lengthen the move
            until every residual changes by much more than its size.
    BISECT  Narrow that move down on each side, for the residual that was last to do so. The change
            across it fades if F is continuous, and stays if it is rounding.

No stage has a threshold in the units of F. For a fixed point, those are the units of x, which
allows the further test of `_is_noise`.
"""

import enum
import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import dot, inf_norm, norm, pseudorandom, smallest, total
from jqn._problem import Point
from jqn._pytree import select, stored

MANY_ROUNDINGS = 256
_JUMPS = 4  # A residual may be this many jumps. Systems get more, since their rows share errors.
_MOST_JUMPS = 32
# g(x) - x may be this multiple of the noise in g. Sinkhorn's iteration drifts by so much when its
# marginals are rounded.
_NOISES = 1.5
_ERRORS_ALONG = 3  # The same, along the residual. At half this, more of Sinkhorn's iterations fail.
_STRIDE = 37  # between seeds, since neighbouring ones give nearly the same direction
_WIDENING = 8  # It is also the multiple of its size by which a residual must change.
# A change that survives so many halvings is a jump. At a kink, that has a chance of 1 in 256.
_HALVINGS = 8
_STEADY = 0.9  # A cusp as sharp as a sixth root's loses more than the rest in each halving.


class Stage(enum.IntEnum):
    IDLE = 0
    NEAR = 1
    FAR = 2
    SNAP = 3
    WIDEN = 4
    BISECT = 5
    PASSED = 6
    FAILED = 7


class Sizes(NamedTuple):
    """What is known of the size of each variable, apart from x itself."""

    distance: Array
    x_scale: Array | float
    eps: float
    least: Array | float = 0.0  # stands in for the distance of a variable that has hardly moved
    # These put the residuals of a fixed point on one scale. See `_is_noise`.
    weights: Array | None = None


@stored
class Interval(NamedTuple):
    """Fractions of the widest move, and the change of one residual at each."""

    low: Array
    high: Array
    at_low: Array
    at_high: Array
    steady: Array  # halvings in a row that left the change across it as it was


@stored
class RootCheck(NamedTuple):
    stage: Array
    count: Array  # type: ignore[assignment]  # of probes in this stage, or of sides in the last
    seed: Array  # of the direction
    is_final: Array  # The solve is stuck, so the costly stages are worth their evaluations.
    may_snap: Array
    is_open: Array  # for each residual: rounding has not explained it yet
    has_vanished: Array  # for each residual: it has fallen to exactly 0, which may be a tail
    has_crossed: Array  # for each residual: it had the other sign at some probe
    changes: tuple[Array, Array, Array]  # of the residuals at the last probes, the latest first
    roundings: Array  # in the widest move
    is_apart: Array  # A jump has been found away from x.
    interval: Interval

    @classmethod
    def idle(cls, x: Array) -> "RootCheck":
        """For one x or a batch, in NumPy if x is."""
        xp = jnp if isinstance(x, Array) else np
        zeros, none = xp.zeros_like(x), xp.zeros(x.shape, bool)
        zero, count, no = (xp.zeros(x.shape[:-1], dtype) for dtype in (x.dtype, np.int32, bool))
        interval = Interval(zero, zero, zero, zero, count)
        return cls(count, count, count, no, no, none, none, none, (zeros,) * 3, zero, no, interval)

    @property
    def is_running(self) -> Array:
        return (self.stage > Stage.IDLE.value) & (self.stage < Stage.PASSED.value)

    def is_at(self, stage: Stage) -> Array:
        return self.stage == stage.value

    def at(self, stage: Stage) -> "RootCheck":
        return self._replace(stage=0 * self.stage + stage.value, count=0 * self.count)

    def begin(self, point: Point, is_final: Array, may_snap: Array) -> "RootCheck":
        is_open = point.detail.residuals != 0
        return self.at(Stage.NEAR)._replace(
            is_final=is_final,
            may_snap=may_snap,
            is_open=is_open,
            has_crossed=jnp.zeros_like(is_open),
        )

    def probe(self, x: Array, sizes: Sizes) -> Array:
        """The next point to evaluate."""
        rounding, low, high = _rounding(x, sizes), self.interval.low, self.interval.high
        near = jnp.where(self.count % 4 < 2, MANY_ROUNDINGS, _few(x)).astype(x.dtype) * rounding
        wide = jnp.minimum(self.roundings * rounding, _reach(x, sizes))
        wide *= jnp.where(self.is_at(Stage.BISECT), (low + high) / 2, 1)
        shorter = jnp.where(self.count < 2, _WIDENING**2, jnp.where(self.count < 4, _WIDENING, 1))
        far = sizes.distance / shorter.astype(x.dtype) + _reach(x, sizes)
        move = jnp.where(self.is_at(Stage.NEAR), near, jnp.where(self.is_at(Stage.FAR), far, wide))
        # Equal moves would miss the slope of a difference.
        random = pseudorandom(x, _STRIDE * self.seed)
        move *= jnp.where((random < 0) == (self.count % 2 == 0), -1, 1) * (1 + abs(random) / 2)
        return jnp.where(self.is_at(Stage.SNAP), jnp.where(_is_near_0(x, sizes), 0, x), x + move)

    def advance(self, point: Point, probe: Point, sizes: Sizes) -> tuple["RootCheck", Array]:
        """Take in the value at the `probe`. Also say whether the solve is to move there."""
        residuals, found = point.detail.residuals, probe.detail.residuals
        change = jnp.where(jnp.isfinite(found), found - residuals, jnp.inf)
        changes = change, *self.changes[:2]
        has_crossed = self.has_crossed | (jnp.sign(found) * jnp.sign(residuals) < 0)
        check = self._replace(count=self.count + 1, has_crossed=has_crossed, changes=changes)
        is_zero = jnp.where(self.is_open, found == 0, jnp.isfinite(found))
        snaps = self.is_at(Stage.SNAP) & jnp.all(is_zero)
        snapped = self.begin(probe, self.is_final, snaps & ~snaps)
        snapped = snapped._replace(
            has_vanished=(self.has_vanished | (residuals != 0)) & (found == 0)
        )
        outcomes = {
            Stage.NEAR: _after_near(check, (change, *self.changes), point, sizes),
            Stage.FAR: _after_far(check, point, sizes),
            Stage.SNAP: select(snaps, snapped, _widen_or_fail(check)),
            Stage.WIDEN: _after_widening(check, point, sizes),
        }
        outcome = _after_bisecting(self, change, point, sizes)
        for stage, other in outcomes.items():
            outcome = select(self.is_at(stage), other, outcome)
        return outcome, snaps


def _rounding(x: Array, sizes: Sizes) -> Array:
    """The distance only gives a variable that is 0 something to move by."""
    return sizes.eps * (abs(x) + sizes.eps**2 * (sizes.distance + sizes.least))


def _reach(x: Array, sizes: Sizes) -> Array:
    """The longest move. A staircase with wider steps is the function's own, as of ``floor``."""
    eps, size = sizes.eps, abs(x) + sizes.distance
    # A solve that has stayed near 0 has seen no scale against which the steps could be narrow.
    near_0 = jnp.minimum(size / 32, eps ** (2 / 3) * sizes.x_scale)
    return MANY_ROUNDINGS * eps * abs(x) + eps ** (1 / 3) * sizes.distance / 2 + near_0


def _is_near_0(x: Array, sizes: Sizes) -> Array:
    return (x != 0) & (abs(x) <= sizes.eps**0.5 * sizes.distance)


def _few(x: Array) -> int:
    """Roundings in a short move. In a large system, one would leave some row as it was."""
    return 1 if x.size <= _MOST_JUMPS else 3


def _jumps(check: RootCheck) -> float:
    return min(_JUMPS * math.sqrt(check.is_open.size), _MOST_JUMPS)


def _lesser(one: Array, other: Array) -> Array:
    """Of the changes on two sides. One outside the domain of F is infinite, and says nothing."""
    change = jnp.minimum(one, other)
    return jnp.where(change < jnp.inf, change, 0)


def _after_near(
    check: RootCheck, signed: tuple[Array, ...], point: Point, sizes: Sizes
) -> RootCheck:
    """A round is two long probes and two short ones. Its direction may miss the slope of a row."""
    misfits, is_whole = abs(point.detail.residuals), check.count % 4 == 0
    changes = [abs(change) for change in signed]
    short, long = _lesser(*changes[:2]), _lesser(*changes[2:])
    is_explained = (misfits <= _jumps(check) / _few(misfits) * short) & (
        long >= 2 * jnp.maximum(2 * misfits, short)
    )
    if sizes.weights is not None:
        # What a second difference shows beyond the changes at the short probes is curvature.
        noise = jnp.minimum(abs(signed[2] + signed[3]), jnp.maximum(*changes[:2]))
        noise = jnp.where(noise < jnp.inf, noise, 0)  # A probe outside the domain shows none.
        is_explained &= _is_noise(point, noise, sizes.weights, sizes.eps)
    is_open = check.is_open & ~(is_whole & is_explained)
    # F may also stay 0 on one side, as max(x, 0) does, if it rises from x on the other.
    rises = [(a > 0) & (b / 4 > a) for a, b in zip(changes[:2], changes[2:], strict=True)]
    is_isolated = (check.count % 2 == 0) & (jnp.minimum(*changes[:2]) > 0)
    has_vanished = check.has_vanished & ~is_isolated & ~(is_whole & (rises[0] | rises[1]))
    before, after = (total(rows.astype(jnp.int32)) for rows in (check.is_open, is_open))
    # Another round is worth it while each explains many rows. A few rows get three in any case.
    is_early = (check.count < 12) & (misfits.size > 1)
    goes_on = ~is_whole | ((after > 0) & (is_early | (3 * after <= 2 * before)))
    seed = check.seed + is_whole.astype(jnp.int32)
    check = check._replace(is_open=is_open, has_vanished=has_vanished, seed=seed)
    is_vanished = jnp.any(has_vanished)
    following = select(is_vanished, check.at(Stage.FAR), _pass_or_snap(check, point, sizes))
    return select(goes_on & (is_vanished | (after > 0)), check, following)


def _is_noise(point: Point, noise: Array | float, weights: Array, eps: float) -> Array:
    """Whether g(x) - x is no larger than the noise in g, or than a rounding of x.

    A rounding of x changes F by the steepest slope. That does not excuse a residual along a
    direction in which g hardly contracts, where it stands for a large error. A method with a
    Jacobian would remove that residual in one step, but Anderson's may never see the direction.
    """
    factor = _NOISES - point.x.size**-0.5  # A few residuals may overstate the noise by chance.
    # Rounding moves x by up to eps·|x| / 2. Many residuals get more, since they share errors.
    rounding = eps * max(0.5, 1 - point.x.size**-0.5)

    def is_within(allowance: float, weights: Array) -> Array:
        limit = jnp.maximum(factor * norm(weights * noise), rounding * norm(weights * point.x))
        return norm(weights * point.detail.residuals) <= allowance * limit

    # The norm of x would let a large variable excuse the residuals of small ones. So the residual
    # is also compared with the part of each error that lies along it.
    residuals = weights * point.detail.residuals
    along = residuals / jnp.where(inf_norm(residuals) > 0, inf_norm(residuals), 1)
    errors = dot(abs(along), weights * (noise + eps * abs(point.x) / 2))
    is_along = dot(along, residuals) <= _ERRORS_ALONG * errors
    # A variable that is near 0 by chance has a large weight, and its noise would excuse the rest.
    # So the test must also hold without the weights, within a factor of 2.
    return is_along & is_within(1, weights) & is_within(2, jnp.ones_like(weights))


def _after_far(check: RootCheck, point: Point, sizes: Sizes) -> RootCheck:
    """Three pairs of probes, up to the distance travelled. A tail may end in NaN."""
    one, other = map(abs, check.changes[:2])
    is_isolated = (check.count % 2 == 0) & (_lesser(one, other) > 0) & (one + other < jnp.inf)
    check = check._replace(has_vanished=check.has_vanished & ~is_isolated)
    following = select(check.count < 6, check, check.at(Stage.FAILED))
    return select(jnp.any(check.has_vanished), following, _pass_or_snap(check, point, sizes))


def _pass_or_snap(check: RootCheck, point: Point, sizes: Sizes) -> RootCheck:
    snaps = check.may_snap & jnp.any(_is_near_0(point.x, sizes))
    following = select(snaps, check.at(Stage.SNAP), _widen_or_fail(check))
    return select(jnp.any(check.is_open), following, check.at(Stage.PASSED))


def _widen_or_fail(check: RootCheck) -> RootCheck:
    widening = check.at(Stage.WIDEN)._replace(roundings=jnp.full_like(check.roundings, _WIDENING))
    return select(check.is_final, widening, check.at(Stage.FAILED))


def _after_widening(check: RootCheck, point: Point, sizes: Sizes) -> RootCheck:
    x, misfits = point.x, abs(point.detail.residuals)
    later, earlier = map(abs, check.changes[:2])
    ratios = _lesser(later, earlier) / jnp.where(check.is_open, misfits, 1)
    ratios = jnp.where(check.is_open, ratios, jnp.inf)
    rounding, least = _rounding(x, sizes), smallest(ratios)
    is_widest = jnp.all((check.roundings * rounding >= _reach(x, sizes)) | (rounding == 0))
    wider = check._replace(
        is_open=ratios < _WIDENING, roundings=_WIDENING * check.roundings, seed=check.seed + 1
    )
    places = jnp.arange(x.size, dtype=jnp.int32)
    is_last = places == smallest(jnp.where(ratios == least, places, x.size))
    # A side outside the domain of F is left out, so the other must show the jump.
    ends = [total(jnp.where(is_last, change, 0)) for change in (earlier, later)]
    skips = ends[0] == jnp.inf
    bisecting = check.at(Stage.BISECT)._replace(
        is_open=is_last,
        is_apart=skips,
        count=skips.astype(jnp.int32),
        interval=_whole(jnp.where(skips, ends[1], ends[0])),
    )
    # Across a step beside x, a residual changes sign. At a pole, or in the noise of a tail, it
    # only falls towards 0.
    is_zero = (ratios >= _WIDENING) | ((ratios >= 1.5) & check.has_crossed)
    following = select(jnp.all(is_zero), bisecting, check.at(Stage.FAILED))
    following = select(is_widest | (least >= _WIDENING), following, wider)
    return select(check.count % 2 == 1, check, following)


def _whole(change: Array) -> Interval:
    zero = jnp.zeros_like(change)
    return Interval(zero, zero + 1, zero, change, jnp.zeros((), jnp.int32))


def _after_bisecting(check: RootCheck, change: Array, point: Point, sizes: Sizes) -> RootCheck:
    def of_row(vector: Array) -> Array:
        return inf_norm(jnp.where(check.is_open & (vector < jnp.inf), vector, 0))

    low, high, at_low, at_high, steady = check.interval
    middle, at_middle = (low + high) / 2, of_row(change)
    lower, upper = abs(at_middle - at_low), abs(at_high - at_middle)
    jump = jnp.maximum(lower, upper)
    steady = jnp.where(jump >= _STEADY * abs(at_high - at_low), steady + 1, 0)
    interval = select(
        lower > upper,
        Interval(low, middle, at_low, at_middle, steady),
        Interval(middle, high, at_middle, at_high, steady),
    )
    other_end = of_row(check.changes[0])
    is_last = (check.count == 1) | (other_end == 0)
    # A jump at x itself, as of sign(x), shows on both sides. So one must be found away from x.
    is_apart = check.is_apart | (interval.low * check.roundings > 2)
    following = check._replace(count=check.count + 1, interval=_whole(other_end), is_apart=is_apart)
    ending = select(is_apart, check.at(Stage.PASSED), check.at(Stage.FAILED))
    following = select(is_last, ending, following)
    following = select(steady < _HALVINGS, check._replace(interval=interval), following)
    misfit = of_row(abs(point.detail.residuals))
    is_large = _jumps(check) * jump >= misfit
    if sizes.weights is not None:
        # Only steps that are wider than a rounding of x can excuse more than `_is_noise` does.
        rounding = sizes.eps * inf_norm(sizes.weights * point.x) / of_row(sizes.weights)
        is_coarse = (jump > 2 * rounding) & (_JUMPS * jump >= misfit)
        is_large &= is_coarse | _is_noise(point, 0.0, sizes.weights, sizes.eps)
    return select(is_large, following, check.at(Stage.FAILED))
