"""The cost of residuals: c²·Σρ((r/c)²) / 2, with the functions ρ of scipy's ``least_squares``."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, total
from jqn._core.options import checked_positive
from jqn._core.pytree import record, static

_RHO: dict[str, Callable[[Array], Array]] = {
    "huber": lambda z: jnp.where(z <= 1, z, 2 * jnp.sqrt(jnp.where(z <= 1, 1, z)) - 1),
    "soft_l1": lambda z: 2 * z / (jnp.sqrt(1 + z) + 1),
    "cauchy": jnp.log1p,
    "arctan": jnp.arctan,
}

# An outlier's true curvature is zero or less. This share of its weight keeps the model convex.
_LEAST_CURVATURE = 0.1


class Terms(NamedTuple):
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

    def terms(self, residuals: Array) -> Terms:
        ones = jnp.ones_like(residuals)
        if self.scale is None:
            return Terms(residuals, ones, ones)

        def weight(z: Array) -> Array:
            slope: Array = jax.jvp(_RHO[self.name], (z,), (ones,))[1]
            return slope

        z = (residuals / self.scale) ** 2
        first, second = jax.jvp(weight, (z,), (ones,))
        curvature = first + 2 * z * second
        return Terms(first * residuals, curvature, jnp.maximum(curvature, _LEAST_CURVATURE * first))


SQUARES = Loss(None, "linear")
