"""Arithmetic on flat vectors, in the forms that XLA compiles best."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching.kernel import LONGEST_AXIS


def total(vector: Array) -> Array:
    return _reduce(jnp.sum, lax.add, vector)


def dot(a: Array, b: Array) -> Array:
    # Not `a @ b`, which accelerators round to a lower precision by default.
    return total(a * b)


def norm(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


def pseudorandom(like: Array, seed: Array | int = 0) -> Array:
    """A fixed vector that no structured one is orthogonal to, with entries between -1 and 1."""
    steps = jnp.arange(1, like.size + 1, dtype=like.dtype) + jnp.asarray(seed, like.dtype)
    return jnp.sin(steps**1.5) + jnp.zeros_like(like)


def inf_norm(vector: Array) -> Array:
    """The largest magnitude in a vector. It may miss a NaN."""
    return _reduce(jnp.max, lax.max, abs(vector))


def smallest(vector: Array) -> Array:
    return _reduce(jnp.min, lax.min, vector)


def row(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(
        array, index, axis, keepdims=False, allow_negative_indices=False
    )


def set_row(array: Array, index: Array, new: Array, axis: int = 0) -> Array:
    new = lax.expand_dims(new, [axis])
    if jax.typeof(new).sharding.mesh.explicit_axes:
        # There, JAX cannot vmap an update of a shared array by a row of a sharded batch.
        return jnp.where(lax.broadcasted_iota(index.dtype, array.shape, axis) == index, new, array)
    # The bare primitive, which the batching rule recognises as a write in place.
    zero = np.zeros((), jnp.result_type(index))
    corner = [index if each == axis else zero for each in range(array.ndim)]
    return lax.dynamic_update_slice(array, new, corner, allow_negative_indices=False)


def _reduce(reduce: Callable[[Array], Array], join: Callable, vector: Array) -> Array:
    """XLA unrolls a reduction along a long axis, which is slow to compile."""
    rows, rest = divmod(vector.size, LONGEST_AXIS)
    may_be_sharded = not jax.typeof(vector).sharding.mesh.empty
    if may_be_sharded or not LONGEST_AXIS < vector.size <= LONGEST_AXIS**2:
        return reduce(vector)
    body = reduce(vector[: vector.size - rest].reshape(rows, LONGEST_AXIS))
    return join(body, reduce(vector[-rest:])) if rest else body
