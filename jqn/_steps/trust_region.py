"""Trust regions: compare a step's reduction with its model's, resize the region, accept or reject.

See Nocedal and Wright, Numerical Optimization, algorithm 4.1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Context, Status, Step, first_that_holds
from jqn._loop import trial as trials
from jqn._loop.roundoff import is_finite, round_off
from jqn._loop.trial import MOST_REJECTIONS, Trial, TrialCounts
from jqn._problem import Point
from jqn._pytree import stored

# Ratios of the actual reduction to the predicted one, as in MINPACK.
_SUFFICIENT, _POOR, _GOOD = 1e-4, 0.25, 0.75
_EXACT = 0.01  # A model whose ratio is this near 1 may be trusted much farther.


@stored
class Region(NamedTuple):
    """The radius, and the step that is tried within it."""

    radius: Array
    length: Array
    predicted: Array  # reduction
    on_boundary: Array
    noise: Array  # any rounding error of the value beyond the usual

    @classmethod
    def initial(cls, like: Array) -> "Region":
        zero = jnp.zeros((), like.dtype)
        return cls(zero, zero, zero, jnp.zeros((), bool), zero)


class Reduction(NamedTuple):
    actual: Array
    ratio: Array  # to the predicted one; -1 if the trial is not finite
    slope: Array  # of the objective along the step, at its start
    is_finite: Array

    @property
    def is_sufficient(self) -> Array:
        return self.ratio > _SUFFICIENT


def measure_reduction(region: Region, origin: Point, trial: Point, eps: float) -> Reduction:
    step, finite = trial.x - origin.x, is_finite(trial)
    actual, slope = origin.value - trial.value, dot(origin.grad, step)
    # Cancellation may cost a third of the digits. The slopes then give the reduction more exactly.
    noise = region.noise + eps ** (2 / 3) * abs(origin.value)
    is_noise = jnp.maximum(abs(actual), region.predicted) <= noise + round_off(origin, eps)
    is_noise |= actual == 0  # Even more digits are lost if the value does not move at all.
    actual = jnp.where(is_noise, -(slope + dot(trial.grad, step)) / 2, actual)
    has_ratio = finite & (region.predicted > 0)
    ratio = jnp.where(has_ratio, actual / jnp.where(has_ratio, region.predicted, 1), -1)
    return Reduction(actual, ratio, slope, finite)


def update_radius(region: Region, reduction: Reduction, trial: Trial) -> Region:
    (actual, ratio, slope, finite), rejections = reduction, trial.counts.rejections
    # Shrink to the minimum of the parabola along the step, and faster after several rejections.
    curvature = jnp.where(finite & (actual < -slope), -slope - actual, 1)
    shorter = jnp.clip(jnp.where(finite, -slope / curvature / 2, 0), 0.1, 0.5)
    shorter = _quartered(shorter, jnp.clip(rejections - 3, 0, MOST_REJECTIONS))
    longer = jnp.where((abs(ratio - 1) < _EXACT) & (rejections == 0), 4, 2) * region.length
    radius = jnp.where(ratio > _GOOD, jnp.maximum(region.radius, longer), region.radius)
    radius = jnp.where(ratio < _POOR, shorter * region.length, radius)
    return region._replace(radius=jnp.where(trial.is_step, radius, region.radius))


def _quartered(size: Array, times: Array) -> Array:
    """size / 4ᵗⁱᵐᵉˢ, bit by bit. An exponential would add a tenth to a scalar Newton iteration."""
    for bit in (2**place for place in range(MOST_REJECTIONS.bit_length())):
        size = jnp.where(times & bit > 0, 0.25**bit * size, size)
    return size


def set_first_radius(region: Region, x: Array, context: Context) -> Region:
    """For a model with no scale of its own. A curvature check may rescale x, so it starts anew."""
    first = jnp.maximum(1, inf_norm(x / context.x_scale)) * x.size**0.5
    radius = jnp.where(region.radius > 0, region.radius, first)
    return region._replace(radius=jnp.where(context.is_checking, 0, radius))


def accept_or_reject(
    trial: Trial, is_accepted: Array, region: Region, cost: int = 1
) -> tuple[Step, TrialCounts]:
    """As for any trial, with what the region tells of the step. A stall ends the solve."""
    step, counts = trials.accept_or_reject(
        trial, is_accepted, cost, region.noise, may_recover=False
    )
    # A model that predicts no reduction will predict none in a smaller region.
    is_hopeless = (counts.rejections > 0) & ~(region.predicted > 0)
    counts = counts._replace(rejections=jnp.where(is_hopeless, MOST_REJECTIONS, counts.rejections))
    # A little farther out, a gradient like 1/x would underflow to a false zero.
    limits = jnp.finfo(region.radius.dtype)
    escapes = step.moved & (trial.context.measures.x_size > float(limits.eps / limits.tiny))
    status = first_that_holds((escapes, Status.UNBOUNDED), otherwise=step.status)
    return step._replace(is_full=step.is_full & ~region.on_boundary, status=status), counts
