"""Dense algebra: inline loops for small matrices, and LAPACK for larger ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import sequential_vmap
from jax.scipy.linalg import cho_solve

from jqn._batching.kernel import LIBRARY_REDUCTION, LONGEST_AXIS

# Columns formed at once. More would only hold more of the objective's intermediate arrays.
_COLUMNS = 32
# Up to this size, elimination in a loop beats a call to LAPACK, and can be part of a kernel.
LARGEST_INLINE = 16


def call_lapack(function: Callable[..., Any], *arrays: Any) -> Any:
    """``function(*arrays)``, which under ``vmap`` on a CPU takes one member at a time.

    jaxlib 0.10 shares a batch out to XLA's threads and waits. If they all do so, it hangs.
    """
    if jax.typeof(jax.tree.leaves(arrays)[0]).sharding.mesh.explicit_axes:
        return function(*arrays)  # There, JAX cannot loop over a sharded batch.
    one_by_one = sequential_vmap(lambda *arrays: function(*arrays))
    return lax.platform_dependent(*arrays, cpu=one_by_one, default=function)


def columns_of(matvec: Callable[[Array], Array], like: Array) -> Array:
    """The transposed matrix of a linear function of vectors such as ``like``."""
    basis = jnp.eye(like.size, dtype=like.dtype) + jnp.zeros_like(like)[None]
    if like.size <= 2 * _COLUMNS:
        return jax.vmap(matvec)(basis)
    return lax.map(matvec, basis, batch_size=_COLUMNS)


def matmul(matrix: Array, vector: Array) -> Array:
    return jnp.matmul(matrix, vector, precision=lax.Precision.HIGHEST)


def matvec(left: Array, right: Array) -> Array:
    """A matrix times a vector, in either order. A small one is a sum, which XLA can fuse."""
    if len(right) > LONGEST_AXIS or max(left.size, right.size) >= LIBRARY_REDUCTION:
        return matmul(left, right)
    return jnp.sum(left * right[None], 1) if left.ndim == 2 else jnp.sum(left[:, None] * right, 0)


def inner(rows: Array, vectors: Array) -> Array:
    return jnp.inner(rows, vectors, precision=lax.Precision.HIGHEST)


def diagonal_of(matrix: Array) -> Array:
    """``jnp.diagonal`` gathers, which a kernel cannot do."""
    size = len(matrix)
    return lax.slice(matrix.reshape(-1), (0,), (size * size,), (size + 1,))


def plus_diagonal(matrix: Array, diagonal: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + diagonal[None], matrix)


def row_norms(matrix: Array) -> Array:
    # XLA vectorises this product on a CPU, and not a sum along a long axis.
    return jnp.sqrt(matmul(matrix**2, jnp.ones(matrix.shape[1], matrix.dtype)))


def inner_products(left: Array, right: Array) -> Array:
    """The inner product of each row of ``left`` with each row of ``right``."""
    if left.shape[1] >= LIBRARY_REDUCTION:
        return inner(left, right)
    return lax.map(lambda row: inner(right, row), left)


def solve_definite(matrix: Array, vector: Array) -> Array:
    """The solution; NaN unless the matrix is positive definite."""
    if len(matrix) <= LARGEST_INLINE:
        return solve_unpivoted(matrix, vector[:, None], must_be_definite=True)[:, 0]
    return call_lapack(lambda a, b: cho_solve((jnp.linalg.cholesky(a), True), b), matrix, vector)


def solve_unpivoted(matrix: Array, columns: Array, must_be_definite: bool = False) -> Array:
    """Gauss-Jordan elimination in the given order, as suits a definite or triangular matrix."""
    size = len(matrix)
    rows = jnp.arange(size, dtype=jnp.int32)[:, None]

    def eliminate(index: Array, table: Array) -> Array:
        column = lax.dynamic_slice_in_dim(table, index, 1, 1, allow_negative_indices=False)
        row = lax.dynamic_slice_in_dim(table, index, 1, 0, allow_negative_indices=False)
        pivot = lax.dynamic_slice_in_dim(column, index, 1, 0, allow_negative_indices=False)
        row /= jnp.where(pivot > 0, pivot, jnp.nan) if must_be_definite else pivot
        return jnp.where(rows == index, row, table - column * row)

    table = jnp.concatenate([matrix, columns], axis=1)
    return lax.fori_loop(jnp.int32(0), jnp.int32(size), eliminate, table)[:, size:]
