"""Algebra on small matrices with no library call, so that a loop can still be one kernel."""

import jax.numpy as jnp
from jax import Array, lax

from jqn._speed.kernel import LIBRARY_REDUCTION


def products(left: Array, right: Array) -> Array:
    """The inner product of each row of ``left`` with each row of ``right``."""
    if left.shape[1] >= LIBRARY_REDUCTION:
        return jnp.inner(left, right, precision=lax.Precision.HIGHEST)
    return lax.map(lambda row: jnp.inner(right, row, precision=lax.Precision.HIGHEST), left)


def solve_unpivoted(matrix: Array, columns: Array) -> Array:
    """Gauss-Jordan elimination in the given order, as suits a definite or quasi-definite matrix."""
    size = len(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(index: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, index, 1, 1, allow_negative_indices=False)
        row = lax.dynamic_slice_in_dim(table, index, 1, 0, allow_negative_indices=False)
        row /= lax.dynamic_slice_in_dim(column, index, 1, 0, allow_negative_indices=False)
        return jnp.where(rows == index, row, table - column * row)

    table = jnp.concatenate([matrix, columns], axis=1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, table)[:, size:]
