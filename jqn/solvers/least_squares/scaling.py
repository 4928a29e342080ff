"""How far each variable of a fit may move in one step, whatever its units.

Moré's D holds the norms of J's columns. Alone, it lets a variable whose column is tiny leap so far
that the residuals never depend on it again. `bench/poor_starts.py` measures the safeguards here.
"""

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import LARGEST_INLINE, matmul
from jqn._linalg.vectors import inf_norm, norm, smallest
from jqn._loop import Context
from jqn._loop.trial import Trial
from jqn._problem import Point
from jqn._steps import linear_model
from jqn._steps.linear_model import LinearModel, MatrixFreeModel
from jqn._steps.trust_region import Region
from jqn.solvers.least_squares.plateau import Site

# The first step is somewhat shorter than x, so that it seldom changes a sign.
_FIRST_RADIUS_FACTOR = 0.7
# A column that shrinks by this much more than the residuals, in one step, has entered a tail.
_COLLAPSE = 0.01
# Estimated norms that are within this factor of each other may differ by chance alone.
_CHANCE_SPREAD = 4.0


def choose(site: Site, largest_norms: Array, x_scale: Array | float | None) -> Array:
    """D. A step as long as the residuals moves no variable by more than its own size."""
    sizes, eps = site.sizes, float(jnp.finfo(largest_norms.dtype).eps)
    least = jnp.where(sizes > 0, site.misfits / jnp.where(sizes > 0, sizes, 1), 0)
    # A scaled column must survive squaring, and in a large problem the SVD's test of rank.
    most = site.norms / (eps if sizes.size <= LARGEST_INLINE else eps**0.5)
    if x_scale is not None:
        least = inf_norm(largest_norms * x_scale) / x_scale
    scales = jnp.maximum(largest_norms, jnp.minimum(least, most))
    if not isinstance(site.model, MatrixFreeModel) or x_scale is not None:
        return scales
    # The errors of the estimates would slow conjugate gradients on a problem that is well scaled.
    # The more there are, the further the lowest is off.
    common, spread = inf_norm(largest_norms), _CHANCE_SPREAD * sizes.size**0.1
    return jnp.where(common > spread * smallest(largest_norms), scales, common)


def current_radius(region: Region, site: Site, scales: Array, trial: Trial) -> Array:
    """A variable that leaves 0 gets a size to hold it, so the radius need no longer do that."""
    x, model, context = site.point.x, site.model, trial.context
    radius = linear_model.current_radius(region, model, scales * x, context, _FIRST_RADIUS_FACTOR)
    has_left = jnp.any((abs(trial.origin.x) + context.distance == 0) & (x != 0))
    return jnp.maximum(radius, jnp.where(has_left, _FIRST_RADIUS_FACTOR * norm(model.target), 0))


def unlimited_radius(model: LinearModel) -> Array:
    """No step that the factorisation resolves is longer."""
    limits = jnp.finfo(model.target.dtype)
    return norm(model.target) / float(limits.eps) + float(limits.tiny)


def collapses_a_column(origin: Point, trial: Point, context: Context) -> Array:
    """Whether a long step makes the residuals all but independent of a variable.

    A step that is short beside the path so far may do so, or a fit could never cross a hinge.
    """
    ones = jnp.ones_like(origin.detail.residuals)
    before, after = (matmul(abs(point.detail.columns), ones) for point in (origin, trial))
    fall = jnp.sqrt(trial.value / jnp.where(origin.value > 0, origin.value, 1))
    is_long = jnp.any(abs(trial.x - origin.x) > context.distance / 2)
    # A variable that starts at 0 has no size to hold it back, so its column must not leap either.
    leaps = (abs(origin.x) + context.distance == 0) & (before > 0) & (_COLLAPSE * after > before)
    return is_long & jnp.any(leaps | (after < _COLLAPSE * jnp.minimum(fall, 1) * before))
