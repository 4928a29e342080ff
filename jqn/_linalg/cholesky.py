"""Cholesky's factorisation M = L·Lᵀ, for a matrix that is to be solved with many times."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._linalg.dense import call_lapack, inner, matvec
from jqn._linalg.vectors import row, set_row
from jqn._pytree import PyTree, vary, varying_axes

# Up to this size, a loop of products beats the calls to LAPACK, and can be part of a kernel.
LARGEST_INLINE = 32


class Cholesky(NamedTuple):
    """It is NaN unless M is positive definite."""

    factor: Array  # L; or L⁻¹ if it is small, since a product is faster than a substitution

    @classmethod
    def of(cls, matrix: Array, count: Array | None = None) -> "Cholesky":
        """Past any ``count`` of rows, M must be diagonal and each right-hand side 0."""
        if len(matrix) > LARGEST_INLINE:
            return cls(call_lapack(_by_lapack, matrix))
        return cls(_inverse_factor(matrix, count))

    def forward(self, vector: Array) -> Array:
        """L⁻¹·vector."""
        if len(vector) <= LARGEST_INLINE:
            return matvec(self.factor, vector)
        return call_lapack(lambda a, b: solve_triangular(a, b, lower=True), self.factor, vector)

    def forward_rows(self, rows: Array, count: Array | None = None) -> Array:
        """The same for each row. Those past the ``count`` are 0."""
        if rows.shape[1] <= LARGEST_INLINE:
            return products(rows, self.factor, count)
        return self.forward(rows.T).T

    def backward(self, vector: Array) -> Array:
        """L⁻ᵀ·vector."""
        if len(vector) <= LARGEST_INLINE:
            return matvec(vector, self.factor)
        return call_lapack(
            lambda a, b: solve_triangular(a, b, trans=1, lower=True), self.factor, vector
        )

    def solve(self, vector: Array) -> Array:
        return self.backward(self.forward(vector))


def factor_and_forward(matrix: Array, vector: Array) -> tuple[Array, Array]:
    """L itself, and L⁻¹·vector."""
    if len(matrix) > LARGEST_INLINE:
        factor = Cholesky.of(matrix)
        return factor.factor, factor.forward(vector)
    table = _eliminate(jnp.concatenate([matrix, vector[:, None]], 1))
    return table[:, :-1].T, table[:, -1]


def is_definite(matrix: Array) -> Array:
    is_small = len(matrix) <= LARGEST_INLINE
    factor = _eliminate(matrix) if is_small else call_lapack(_by_lapack, matrix)
    return jnp.isfinite(factor[-1, -1])


def products(left: Array, right: Array, count: Array | None = None) -> Array:
    """left·rightᵀ, where the rows of ``left`` past the ``count`` are 0.

    A small one is formed by rows, since no kernel can multiply two matrices.
    """
    if max(len(left), len(right)) > LARGEST_INLINE or right.shape[1] > LARGEST_INLINE**2:
        return inner(left, right)
    columns, zeros = right.T, jnp.zeros((len(left), len(right)), left.dtype)

    def add_row(index: Array, done: Array) -> Array:
        return set_row(done, index, matvec(row(left, index), columns))

    return _by_rows(add_row, zeros, count, (left, right))


def _by_lapack(matrix: Array) -> Array:
    return lax.linalg.cholesky(matrix, symmetrize_input=False)


def _eliminate(table: Array) -> Array:
    """Turn the rows of [M, B] into those of [Lᵀ, L⁻¹·B], one after another."""

    def add_row(index: Array, done: Array) -> Array:
        new = row(table, index) - matvec(row(done, index, axis=1), done)
        return set_row(done, index, new * _reciprocal_root(row(new, index)))

    return _by_rows(add_row, jnp.zeros_like(table), None, table)


def _inverse_factor(matrix: Array, count: Array | None) -> Array:
    """L⁻¹, as `_eliminate` would make it of [M, I], but in half the room and time.

    Lᵀ lies above the diagonal. Each of its columns is read once, and then cleared for L⁻¹.
    """
    places = jnp.arange(len(matrix), dtype=jnp.int32)

    def add_row(index: Array, done: Array) -> Array:
        new = jnp.where(places >= index, row(matrix, index), 0)
        new -= matvec(row(done, index, axis=1), done)
        new = jnp.where(places == index, 1, new) * _reciprocal_root(row(new, index))
        return set_row(set_row(done, index, jnp.zeros_like(new), axis=1), index, new)

    return _by_rows(add_row, jnp.zeros_like(matrix), count, matrix)


def _reciprocal_root(pivot: Array) -> Array:
    """XLA would divide a row by the root one entry at a time."""
    return 1 / jnp.sqrt(jnp.where(pivot > 0, pivot, jnp.nan))


def _by_rows(
    add_row: Callable[[Array, Array], Array], zeros: Array, count: Array | None, inputs: PyTree
) -> Array:
    start = vary(zeros, varying_axes(inputs))
    stop = len(zeros) if count is None else count  # A known count has a gradient.
    return lax.fori_loop(0, stop, add_row, start)
