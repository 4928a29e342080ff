"""The cost of residuals, and the covariance of the parameters that minimise it.

The cost is c²·Σρ((r/c)²) / 2, with the functions ρ of scipy's ``least_squares``.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._linalg.gram import inverse_gram
from jqn._linalg.vectors import dot, total
from jqn._problem.options import checked_positive
from jqn._problem.residuals import Residuals
from jqn._pytree import record, static

_RHO: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}

# An outlier's true curvature is zero or less. This fraction of its weight keeps the model convex.
_LEAST_CURVATURE = 0.1


class Derivatives(NamedTuple):
    """Of each residual's cost."""

    slope: Array
    curvature: Array
    convex: Array  # what a model takes for the curvature


@record
class Loss:
    scale: Array | None  # None for plain squares
    name: str = static()

    @classmethod
    def parse(cls, name: Any, scale: Any, dtype: Any) -> "Loss":
        if name != "linear" and name not in list(_RHO):
            raise ValueError(f"loss must be one of {['linear', *_RHO]}, not {name!r}.")
        scale = checked_positive("f_scale", scale).astype(dtype)
        return cls(None if name == "linear" else scale, name)

    def cost(self, residuals: Array) -> Array:
        if self.scale is None:
            return dot(residuals, residuals) / 2
        return self.scale**2 * total(_RHO[self.name]((residuals / self.scale) ** 2)) / 2

    def derivatives(self, residuals: Array) -> Derivatives:
        ones = jnp.ones_like(residuals)
        if self.scale is None:
            return Derivatives(residuals, ones, ones)

        def weight(z: Array) -> Array:
            return jax.jvp(_RHO[self.name], (z,), (ones,))[1]

        z = (residuals / self.scale) ** 2
        first, second = jax.jvp(weight, (z,), (ones,))
        curvature = first + 2 * z * second
        convex = jnp.maximum(curvature, _LEAST_CURVATURE * first)
        return Derivatives(first * residuals, curvature, convex)

    def covariance(self, detail: Residuals, eps: float) -> Array:
        """s²·(JᵀJ)⁻¹, for one fit or for a batch."""

        def of_one(residuals: Array, columns: Array, scale: Array | None = None) -> Array:
            return _covariance(Loss(scale, self.name).derivatives(residuals), columns, eps)

        scales = [] if self.scale is None else [self.scale]
        signature = "(m),(n,m)" + ",()" * len(scales) + "->(n,n)"
        return jnp.vectorize(of_one, signature=signature)(*detail, *scales)


@functools.partial(jax.jit, static_argnames="eps")
def _covariance(derivatives: Derivatives, columns: Array, eps: float) -> Array:
    """With a robust loss, s² is Huber's: the slopes' variance over the squared mean curvature."""
    n, m = columns.shape
    if m <= n:
        return jnp.full((n, n), jnp.inf, columns.dtype)
    variance = jnp.sum(derivatives.slope**2) / (m - n) / jnp.mean(derivatives.curvature) ** 2
    inverse = inverse_gram(columns, eps)
    return jnp.where(jnp.isinf(inverse), inverse, variance * inverse)
