"""Map any point into a box smoothly, so that a search with no bounds can find a minimum on one.

The map is the identity inside the box, a parabola within a margin of each bound, and mirrored
beyond that. It is the transformation that Hansen's pycma documents as its default.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._problem import Box

_MARGIN = 0.1  # of a variable's first scale


def fold(points: Array, box: Box, scales: Array) -> Array:
    """The points are in rows."""
    lower, upper = box.lower[None], box.upper[None]
    margin = _MARGIN * jnp.minimum(scales, box.upper - box.lower)[None]
    left, right = lower - margin, upper + margin
    period, beyond = 2 * (right - left), jnp.maximum(left - points, points - right)
    is_periodic = (period < np.inf) & (period > 0) & (beyond > 0)
    period = jnp.where(is_periodic, period, 1)
    turns = jnp.round(jnp.where(is_periodic, beyond, 0) / period)
    inward = abs(jnp.maximum(beyond, 0) - turns * period)
    points = jnp.where(
        points < left, left + inward, jnp.where(points > right, right - inward, points)
    )

    def rise(distance: Array) -> Array:
        distance = jnp.minimum(distance, 2 * margin)
        return distance * (distance / jnp.where(margin > 0, 4 * margin, 1))

    near_lower, near_upper = lower + rise(points - left), upper - rise(right - points)
    inside = jnp.where(points > upper - margin, near_upper, points)
    return jnp.clip(jnp.where(points < lower + margin, near_lower, inside), lower, upper)
