"""Make XLA store an array, and not compute it again in each operation that reads it."""

import jax
import jax.numpy as jnp
from jax import Array, lax

# Before 0.12, XLA's CPU compiler drops an optimisation barrier before it fuses operations. It does
# not repeat a square root or a division, so those stand in.
HAS_BARRIERS = jax.__version_info__ >= (0, 12)


def barrier(flag: Array) -> Array:
    """An optimisation barrier: XLA computes ``flag`` once."""
    if HAS_BARRIERS:
        return jnp.asarray(lax.optimization_barrier(flag))
    return lax.sqrt(flag.astype(jnp.float32)) > 0


def materialise(array: Array, finite: Array) -> Array:
    """A `barrier` for floats. ``finite`` is any traced number, so that XLA cannot fold the 1."""
    if HAS_BARRIERS:
        return jnp.asarray(lax.optimization_barrier(array))
    return array / (1 + (finite - finite))
