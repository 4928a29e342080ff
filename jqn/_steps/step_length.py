"""The length of a step down the gradient, from the curvature of the last step."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.vectors import dot


class Pair(NamedTuple):
    """A step s, and the change y of the gradient over it."""

    s: Array
    y: Array
    curvature: Array  # sᵀy, or 0 if there was no step or it is not clearly positive


def barzilai_borwein(gamma: Array, pair: Pair, x_scale: Array | float) -> Array:
    """γ = sᵀy / yᵀy in the scaled variables, if the pair is usable."""
    yy = dot(x_scale * pair.y, x_scale * pair.y)
    fitted = pair.curvature / yy
    return jnp.where((fitted > 0) & jnp.isfinite(fitted), fitted, default_scale(gamma, yy))


def scaled_gradient(gradient: Array, x_scale: Array | float) -> Array:
    """The direction of steepest ascent in the scaled variables."""
    return x_scale * (x_scale * gradient)


def default_scale(gamma: Array, yy: Array) -> Array:
    """γ when no pair is usable. At the start γ is 0 and y is the gradient: aim for a unit step."""
    limit = float(jnp.finfo(yy.dtype).max) ** 0.5
    return jnp.where(gamma > 0, gamma, jnp.clip(lax.rsqrt(yy), 1 / limit, limit))
