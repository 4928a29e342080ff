"""The check that a minimiser must pass before it succeeds at default tolerances.

A small gradient proves little: it depends on the variables' units, and in a narrow valley it sees
only the walls. What is left to gain is gᵀH⁻¹g / 2, which is MINUIT's estimated distance to the
minimum (James and Roos 1975). The check bounds that from below in three stages:

1. It equilibrates H, which gives each variable a length of about 1 / √Hᵢᵢ. Each probe rescales the
   rows by their square roots, as in Ruiz (2001), but from one product with H.
2. It runs conjugate gradients in those lengths, which gives a truncated Newton step.
3. If that step would change x noticeably, it tries it. Where the objective is lower, the solve
   moves there, takes up the new lengths and goes on.

Each product with H is a difference of gradients. It costs one pass of the loop, in which the method
evaluates a `Probe` in place of a step of its own. So the objective is still compiled only once.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching.barriers import barrier
from jqn._linalg.vectors import dot, inf_norm, smallest
from jqn._loop.method import Probe
from jqn._loop.roundoff import relative_error
from jqn._problem import Point
from jqn._pytree import select

_IDLE, _SCALING, _CONFIRMING, _CONJUGATING, _TRYING = map(np.int32, range(5))

# Each probe halves the logarithm of a length's error, so these span any that a dtype can hold.
_MOST_SCALING_PROBES = 12
# Conjugate gradients get this many steps, and one more for every few iterations, since a solve that
# was slow has a wide spectrum. Rounding makes n steps too few, so they get up to `_SWEEPS` times n.
_LEAST_STEPS, _ITERATIONS_PER_STEP, _MOST_STEPS, _SWEEPS = 20, 4, 200, 4
# The first steps are always taken, since a residual within rounding may still hide a valley.
_FIRST_STEPS = 4
# Probes in a row that may be stretched or shortened, and trials of the Newton step.
_MOST_RETRIES, _MOST_TRIALS = 3, 8
# In a direction with no positive curvature, the step is this many probes long.
_LONG_STEP = 32.0
# A variable near 0 needs no more accuracy than one of this fraction of the typical size.
_SMALL_VARIABLE = 0.1
# Conjugate gradients and quasi-Newton methods cope with lengths that are off by this factor.
_TOLERABLE_SPREAD = 10.0
_GOLDEN = np.uint32(2654435761)  # 2³² over the golden ratio


class CheckState(NamedTuple):
    stage: Array
    count: Array  # type: ignore[assignment]  # of the probes or steps in this stage
    retries: Array  # of the present probe
    step: Array  # from x to the next probe
    lengths: Array  # 0 for a variable that is fixed or has no effect
    residual: Array  # -g - H·solution
    solution: Array
    gain: Array  # of the quadratic model, at `solution`
    hidden_gain: Array  # the same, if it counts even where rounding hides it; otherwise 0
    must_rescale: Array
    in_valley: Array  # A probe has met next to no curvature.

    @classmethod
    def idle(cls, x: Array) -> "CheckState":
        zeros, zero, none = jnp.zeros_like(x), jnp.zeros((), x.dtype), jnp.zeros((), jnp.int32)
        no = jnp.zeros((), bool)
        return cls(none + _IDLE, none, none, zeros, zeros, zeros, zeros, zero, zero, no, no)

    @property
    def is_running(self) -> Array:
        return self.stage != _IDLE

    @property
    def has_lengths(self) -> Array:
        return self.stage > _CONFIRMING

    @property
    def is_trying(self) -> Array:
        """Whether its probe is the Newton step."""
        return self.stage == _TRYING

    def end_unless(self, goes_on: Array) -> "CheckState":
        return self._replace(stage=jnp.where(barrier(goes_on), self.stage, _IDLE))

    def probe(self, point: Point, eps: float) -> Probe:
        noise = relative_error(eps) * abs(point.value)
        curvature = 2 * self.hidden_gain
        return Probe(
            self.is_running, self.is_trying, self.step, noise, curvature, self.must_rescale
        )


class Site(NamedTuple):
    """The point that is checked, and what the solve knows of it."""

    point: Point
    gradient: Array  # with 0 for a variable that a bound or a kink holds in place
    distance: Array  # that each variable has travelled
    reduction: Array  # of the value, since the start
    x_scale: Array  # in use
    can_rescale: bool
    is_stuck: Array  # The gradient is not small.
    nit: Array
    eps: float

    @property
    def is_free(self) -> Array:
        """A variable that has never had a slope may have no effect at all, and is left alone."""
        return (self.gradient != 0) | ((self.point.grad == 0) & (self.distance > 0))

    @property
    def sizes(self) -> Array:
        sizes = abs(self.point.x) + self.distance
        return jnp.where(sizes > 0, sizes, self.x_scale)


class Findings(NamedTuple):
    """What a check has measured, once it has the lengths."""

    excess: Array  # the Newton step over the tolerance
    is_gradient_step_long: Array  # A step down the scaled gradient exceeds the tolerance.
    is_round_off: Array  # Rounding x explains the whole gradient.
    is_steep: Array  # Even a step down the scaled gradient would go far.
    is_badly_scaled: Array
    x_scale: Array


class _Difference(NamedTuple):
    """What a probe has found."""

    s: Array
    y: Array
    curvature: Array  # sᵀy
    is_finite: Array
    is_blocked: Array  # for each variable, by a bound or a kink


class _Resolution(NamedTuple):
    """Sizes in units of the lengths, in which H has a diagonal of about 1."""

    typical: Array  # of x, or of the distance that it has come if that is less
    distance: Array
    slope: Array  # the largest entry of the gradient
    noise: Array  # the rounding error of the gradient
    radius: Array  # of a probe


def begin(check: CheckState, site: Site) -> CheckState:
    """The first probe moves each variable downhill, by about the same fraction of its size."""
    step = _varied(jnp.where(site.gradient > 0, -1, 1) * site.eps ** (2 / 3) * site.sizes, 0)
    none = jnp.zeros_like(check.count)
    step, lengths = jnp.where(site.is_free, step, 0), jnp.zeros_like(step)
    return check._replace(stage=none + _SCALING, count=none, step=step, lengths=lengths)


def advance(check: CheckState, site: Site, probed: Point) -> tuple[CheckState, Findings]:
    """Take in the probe that was evaluated, and choose the next one or end the check."""
    difference = _difference(check, site, probed)
    check = check._replace(lengths=_measure_lengths(check, site, difference))
    resolution = _resolution(site, check.lengths)
    following = select(
        check.stage == _SCALING,
        _equilibrate(check, difference, resolution.radius, site.eps),
        _conjugate_gradient_step(check, site, difference, resolution),
    )
    following = select(check.is_trying, _backtrack(check), following)
    findings = _findings(following, site, resolution)
    return _try_if_worthwhile(following, site, resolution, findings), findings


def step_tolerance(eps: float) -> float:
    """The relative accuracy of x at default tolerances: 1e-6 in float64, about 1e-4 in float32."""
    return max(1e-6, eps**0.5 / 4)


def _varied(step: Array, seed: Array | int) -> Array:
    """Equal entries would cancel in a row of H that sums to zero."""
    return step * (0.5 + _scattered(step, seed))


def _scattered(like: Array, seed: Array | int) -> Array:
    """Numbers between 0 and 1, from Knuth's multiplicative hash. A sine would slow a batch."""
    hashed = (lax.iota(np.uint32, like.size) + jnp.asarray(seed + 1, np.uint32)) * _GOLDEN
    return ((hashed ^ lax.div(hashed, np.uint32(2**15))) * _GOLDEN).astype(like.dtype) * 2.0**-32


def _in_lengths(vector: Array, lengths: Array) -> Array:
    return jnp.where(lengths > 0, abs(vector) / lengths, 0)


def _difference(check: CheckState, site: Site, probed: Point) -> _Difference:
    s, y = probed.x - site.point.x, jnp.where(site.is_free, probed.grad - site.point.grad, 0)
    is_blocked = abs(check.step - s) > abs(check.step) / 2 + 2 * site.eps * abs(site.point.x)
    curvature = dot(s, y)
    return _Difference(s, y, curvature, jnp.isfinite(probed.value + curvature), is_blocked)


def _measure_lengths(check: CheckState, site: Site, difference: _Difference) -> Array:
    """A change of the gradient that rounding could hide counts as that much."""
    change = abs(difference.y) + 2 * relative_error(site.eps) * abs(site.gradient)
    new, old = jnp.sqrt(abs(difference.s)) / jnp.sqrt(change), check.lengths
    is_valid = difference.is_finite & (new > 0) & (new < jnp.inf)
    is_valid &= ~difference.is_blocked | (old == 0)
    # The terms of a row may cancel by chance, but seldom in two probes.
    is_wanted = (check.stage == _SCALING) | ((check.stage == _CONFIRMING) & (new < old))
    return jnp.where(is_valid & is_wanted, new, old)


def _resolution(site: Site, lengths: Array) -> _Resolution:
    """A probe goes far enough to rise well above the rounding of x and f, and no farther."""
    eps, x = site.eps, abs(site.point.x)
    by_value = jnp.sqrt(abs(site.point.value) / x.size)
    typical = inf_norm(_in_lengths(jnp.minimum(x, site.distance), lengths))
    slope = inf_norm(site.gradient * lengths)
    noise = eps * jnp.maximum(inf_norm(_in_lengths(x, lengths)), by_value)
    distance = inf_norm(_in_lengths(site.distance, lengths))
    radius = jnp.maximum(step_tolerance(eps) / 100 * typical, eps**0.5 * by_value)
    radius = jnp.maximum(radius, eps**-0.25 * noise)
    return _Resolution(typical, distance, slope, noise, jnp.maximum(radius, eps**0.25 * slope))


def _equilibrate(check: CheckState, last: _Difference, radius: Array, eps: float) -> CheckState:
    """Probe by the new lengths until they repeat the last ones. Then confirm them, once."""
    ratios, count = _in_lengths(last.s, check.lengths) / radius, check.count + 1
    most, least = inf_norm(ratios), smallest(jnp.where(ratios > 0, ratios, jnp.inf))
    least *= ratios.size**0.5  # Among n rows, one cancels to about 1/n by chance.
    is_balanced = (most <= _TOLERABLE_SPREAD * least) & (most <= _TOLERABLE_SPREAD**2)
    is_balanced &= last.is_finite & (least >= eps ** (1 / 3) / 4)
    is_done = barrier(is_balanced | (count >= _MOST_SCALING_PROBES))
    signs = jnp.where(last.is_blocked, -1, 1) * jnp.sign(check.step)
    step = _varied(signs * radius * check.lengths, count)
    step = jnp.where(is_done, jnp.where(_scattered(step, 0) > 0.5, -check.step, check.step), step)
    step = jnp.where(last.is_finite, step, eps**0.25 * check.step)
    return check._replace(stage=jnp.where(is_done, _CONFIRMING, _SCALING), count=count, step=step)


def _conjugate_gradient_step(
    check: CheckState, site: Site, last: _Difference, resolution: _Resolution
) -> CheckState:
    """One step in Hestenes and Stiefel's form, with the s that rounding and bounds have left.

    A probe whose curvature is lost in rounding is tried again longer, and one that is not finite
    shorter. The steps end once rounding explains the residual.
    """
    (s, y, curvature, is_finite, is_blocked), radius = last, resolution.radius
    is_first = check.stage == _CONFIRMING
    is_clear = is_finite & (abs(curvature) >= 2 * radius * resolution.noise)
    is_retried = barrier(~is_first & ~is_clear & (check.retries < _MOST_RETRIES))
    is_convex = is_clear & (curvature > 0)

    slope = dot(check.residual, s)
    alpha = jnp.where(is_convex, slope / curvature, jnp.where(slope < 0, -_LONG_STEP, _LONG_STEP))
    solution, gain = (
        check.solution + alpha * s,
        check.gain + alpha * (slope - alpha * curvature / 2),
    )
    # On a quadratic, -gᵀ·solution is twice the gain. Much less shows that the probes have misled.
    is_downhill = -dot(site.gradient, solution) >= jnp.where(is_convex, gain, check.gain)
    is_taken = barrier(~is_first & ~is_retried & is_finite & is_downhill)
    is_convex &= is_taken
    solution, gain = select(is_taken, (solution, gain), (check.solution, check.gain))
    residual = jnp.where(is_convex, check.residual - alpha * y, check.residual)
    solution, gain = jnp.where(is_first, 0, solution), jnp.where(is_first, 0, gain)
    # A variable that has met its bound stays there, since nothing could reduce its residual.
    lengths = jnp.where(is_blocked & ~is_first, 0, check.lengths)
    residual = jnp.where(is_first, -site.gradient, jnp.where(lengths > 0, residual, 0))

    direction = lengths * (lengths * residual / radius)
    direction = jnp.where(is_convex, direction - dot(direction, y) / curvature * s, direction)
    size = inf_norm(_in_lengths(direction, check.lengths))
    stretch = jnp.minimum(radius / jnp.sqrt(abs(curvature)), site.eps**-0.25)
    retry = jnp.where(is_finite, stretch, site.eps**0.25) * check.step

    count = jnp.where(is_first, 0, check.count + is_taken.astype(np.int32))
    most = jnp.minimum(
        _LEAST_STEPS + site.nit // _ITERATIONS_PER_STEP, min(_SWEEPS * s.size, _MOST_STEPS)
    )
    # The slope along a narrow valley may be far below the rounding of the slope across it.
    in_valley = ~is_first & (check.in_valley | (is_retried & is_finite))
    is_left = inf_norm(lengths * residual) > resolution.noise
    is_left |= in_valley | (site.is_stuck & (count < min(2 * s.size, _LEAST_STEPS)))
    is_left = (is_left | (count < min(s.size, _FIRST_STEPS))) & (count < most)
    goes_on = barrier(is_retried | ((size > 0) & (is_first | (is_convex & is_left))))
    return check._replace(
        stage=jnp.where(goes_on, _CONJUGATING, _TRYING),
        count=count,
        retries=jnp.where(is_retried, check.retries + 1, 0),
        step=jnp.where(is_retried, retry, direction / size * radius),
        residual=residual,
        solution=solution,
        gain=gain,
        in_valley=in_valley,
    )


def _backtrack(check: CheckState) -> CheckState:
    """A straight step soon leaves a curved valley. The steps shrink ever faster."""
    fraction = 0.25 ** (1 + check.retries // 2).astype(check.gain.dtype)
    return check._replace(
        retries=check.retries + 1, solution=fraction * check.solution, gain=fraction * check.gain
    )


def _findings(check: CheckState, site: Site, resolution: _Resolution) -> Findings:
    lengths, eps, point = check.lengths, site.eps, site.point
    inverse_tolerance = 1 / _tolerance(site, lengths * resolution.typical)
    gradient_step = abs(lengths * (lengths * site.gradient))
    # The gain of that step must exceed the rounding of f, and its length that of x, by a margin.
    is_steep = resolution.slope**2 > eps * abs(point.value) + eps**1.5 * abs(site.reduction)
    far = step_tolerance(eps) ** 0.5 * site.distance + eps**0.75 * abs(point.x)
    is_steep &= jnp.any(jnp.where(check.residual == 0, 0, gradient_step) > far)
    x_scale, is_badly_scaled = _compare_scales(site, lengths)
    return Findings(
        excess=inf_norm(check.solution * inverse_tolerance),
        is_gradient_step_long=inf_norm(gradient_step * inverse_tolerance) > 1,
        is_round_off=(resolution.slope > 0) & (resolution.slope <= 4 * resolution.noise),
        is_steep=is_steep,
        is_badly_scaled=is_badly_scaled,
        x_scale=x_scale,
    )


def _try_if_worthwhile(
    check: CheckState, site: Site, resolution: _Resolution, findings: Findings
) -> CheckState:
    """A gain that f cannot show counts only if a step down the scaled gradient would find it."""
    is_long, is_whole = findings.is_gradient_step_long, check.retries == 0
    hidden_gain = jnp.where(is_long & is_whole, check.gain, 0)
    must_rescale = (is_long | site.is_stuck) & findings.is_badly_scaled & site.can_rescale
    is_visible = check.gain > relative_error(site.eps) * abs(site.point.value)
    is_worthwhile = must_rescale | ((findings.excess > 1) & (is_visible | (hidden_gain > 0)))
    is_worthwhile &= ~_has_faded(site, resolution)
    ends = check.is_trying & ~(is_worthwhile & (check.retries < _MOST_TRIALS))
    following = check._replace(
        step=jnp.where(check.is_trying, check.solution, check.step),
        hidden_gain=hidden_gain,
        must_rescale=must_rescale,
    )
    return following.end_unless(~ends)


def _has_faded(site: Site, resolution: _Resolution) -> Array:
    """Whether x has gone out along a tail, such as that of a logistic loss on separable data.

    The curvature there is so slight that even the whole way again would gain next to nothing.
    After a very high start, any gain is slight beside the reduction. So it must also be tiny in
    itself, which makes this the one test that has units.
    """
    is_outward = resolution.typical >= _SMALL_VARIABLE * resolution.distance
    slight = site.eps**2 * jnp.minimum(1, site.reduction)
    return ~site.is_stuck & is_outward & (resolution.distance**2 < slight)


def _tolerance(site: Site, typical: Array) -> Array:
    """The change of each variable that is negligible.

    It is a fraction of the variable's size, or of how far it has come if that is less, so that
    neither a far start nor a shift of the origin loosens it.
    """
    x, distance, fraction = abs(site.point.x), site.distance, step_tolerance(site.eps)
    size = jnp.minimum(distance, jnp.maximum(x, _SMALL_VARIABLE * typical))
    # A solution at 0 has no size, so a small part of the distance stands in.
    size = jnp.maximum(size, max(1e-3, site.eps**0.3) * distance)
    return fraction * size + 2 * site.eps * x + jnp.finfo(x.dtype).tiny


def _compare_scales(site: Site, lengths: Array) -> tuple[Array, Array]:
    """The scales to go on with, and whether they differ from those in use by more than chance."""
    sizes, ratios = site.sizes, lengths / site.x_scale
    most, least = inf_norm(ratios), smallest(jnp.where(ratios > 0, ratios, jnp.inf))
    is_badly_scaled = most > 3 * _TOLERABLE_SPREAD * lengths.size**0.25 * least
    x_scale = jnp.where(lengths > 0, lengths, sizes / inf_norm(_in_lengths(sizes, lengths)))
    return x_scale, is_badly_scaled
