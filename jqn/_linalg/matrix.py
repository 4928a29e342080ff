"""A dense matrix with the methods of a sparse one, for the solvers that take either."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from jqn._linalg.damped import DampedStep, solve_damped
from jqn._linalg.dense import matmul, row_norms


@dataclasses.dataclass(frozen=True)
class DenseMatrix:
    columns: Array  # the transpose

    def absolute(self) -> "DenseMatrix":
        return DenseMatrix(abs(self.columns))

    def matvec(self, vector: Array) -> Array:
        return matmul(vector, self.columns)

    def rmatvec(self, vector: Array) -> Array:
        return matmul(self.columns, vector)

    def scale_rows(self, weights: Array) -> "DenseMatrix":
        return DenseMatrix(self.columns * weights[None])

    def scale_columns(self, scales: Array) -> "DenseMatrix":
        return DenseMatrix(self.columns * scales[:, None])

    def row_maxima(self) -> Array:
        return jnp.max(abs(self.columns), axis=0)

    def column_norms(self) -> Array:
        # In a tail the squares would underflow, so each column is first divided by its sum.
        sums = self.absolute().rmatvec(jnp.ones_like(self.columns[0]))
        return sums * row_norms(self.columns / jnp.where(sums > 0, sums, 1)[:, None])

    def solve_damped(
        self, scales: Array, target: Array, radius: Array, is_thorough: Array | bool = False
    ) -> DampedStep:
        """As `damped.solve_damped`, with the columns multiplied by ``scales``."""
        return solve_damped(self.scale_columns(scales).columns, target, radius, is_thorough)
