"""(AᵀA)⁻¹ from an orthogonal factorisation of A, which does not square its condition number."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.cholesky import products
from jqn._linalg.damped import ROUNDINGS
from jqn._linalg.dense import LARGEST_INLINE, call_lapack, matvec, row_norms
from jqn._linalg.vectors import norm, row, set_row


def inverse_gram(columns: Array, eps: float) -> Array:
    """``columns`` is Aᵀ. The result is infinite if they are dependent, to within rounding."""
    norms = row_norms(columns)
    norms = jnp.where(norms > 0, norms, 1)
    factorise = _by_gram_schmidt if len(columns) <= LARGEST_INLINE else _by_lapack
    root = factorise(columns / norms[:, None])
    has_rank = ROUNDINGS * eps * norm(root.ravel()) < 1
    root = jnp.where(has_rank, root, 0).T / norms[:, None]
    return jnp.where(has_rank, products(root, root), np.inf)


def _by_gram_schmidt(columns: Array) -> Array:
    """R⁻ᵀ, as the modified Gram-Schmidt process makes it of the identity."""
    size, places = len(columns), jnp.arange(len(columns), dtype=np.int32)

    def eliminate(index: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
        length = norm(row(pair[0], index))
        units = [row(matrix, index) / length for matrix in pair]
        overlaps = jnp.where(places > index, matvec(pair[0], units[0]), 0)[:, None]
        left, right = (
            matrix - overlaps * unit[None] for matrix, unit in zip(pair, units, strict=True)
        )
        return left, set_row(right, index, units[1])

    identity = jnp.eye(size, dtype=columns.dtype) + 0 * columns[:, :1]
    return lax.fori_loop(0, size, eliminate, (columns, identity))[1]


def _by_lapack(columns: Array) -> Array:
    return call_lapack(lambda a: jnp.linalg.inv(jnp.linalg.qr(a.T, mode="r")).T, columns)
