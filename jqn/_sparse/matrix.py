"""A sparse matrix in a compiled program. Its products are JAX's, and its solves are the host's."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._batching.experimental import coordinate_matrix
from jqn._batching.host_calls import call_host
from jqn._linalg.damped import DampedStep
from jqn._sparse.pattern import Pattern

_IN_RANGE: Any = {"mode": "promise_in_bounds", "wrap_negative_indices": False}


def take(vector: Array, indices: Any) -> Array:
    return vector.at[indices].get(**_IN_RANGE)


@dataclasses.dataclass(frozen=True)
class SparseMatrix:
    """It has the methods of a `DenseMatrix`."""

    pattern: Pattern
    values: Array

    def _with(self, values: Array) -> "SparseMatrix":
        return SparseMatrix(self.pattern, values)

    def _into(self, axis: int) -> Any:
        indices = self.pattern.columns if axis else self.pattern.rows
        return jnp.zeros(self.pattern.shape[axis], self.values.dtype).at[indices]

    def as_bcoo(self) -> Any:
        """For one matrix or a batch."""
        indices = jnp.stack([self.pattern.rows, self.pattern.columns], axis=-1)
        shape = self.values.shape[:-1] + self.pattern.shape
        return coordinate_matrix(jnp.asarray(self.values), indices, shape)

    def absolute(self) -> "SparseMatrix":
        return self._with(abs(self.values))

    def __sub__(self, other: "SparseMatrix") -> "SparseMatrix":
        return self._with(self.values - other.values)

    def matvec(self, vector: Array) -> Array:
        return self._into(0).add(self.values * take(vector, self.pattern.columns), **_IN_RANGE)

    def rmatvec(self, vector: Array) -> Array:
        return self._into(1).add(self.values * take(vector, self.pattern.rows), **_IN_RANGE)

    def scale_rows(self, weights: Array) -> "SparseMatrix":
        return self._with(self.values * take(weights, self.pattern.rows))

    def scale_columns(self, scales: Array) -> "SparseMatrix":
        return self._with(self.values * take(scales, self.pattern.columns))

    def row_maxima(self) -> Array:
        return self._into(0).max(abs(self.values), **_IN_RANGE)

    def column_sums(self) -> Array:
        return self._into(1).add(self.values, **_IN_RANGE)

    def column_norms(self) -> Array:
        sums = self.absolute().column_sums()  # In a tail, the plain squares would underflow.
        relative = self.values / take(jnp.where(sums > 0, sums, 1), self.pattern.columns)
        return sums * jnp.sqrt(self._with(relative**2).column_sums())

    def solve_damped(
        self, scales: Array, target: Array, radius: Array, is_thorough: Array | bool = False
    ) -> DampedStep:
        """As `damped.solve_damped`, with the columns multiplied by ``scales``."""
        flag = jnp.asarray(is_thorough)
        like = scales, flag, radius
        found = self._on_host("solve_damped", like, scales, target, radius, flag)
        # A factor of AᵀA does not show all that it has missed, so the worst is assumed.
        return DampedStep(*found, jnp.ones_like(flag))  # type: ignore[call-arg]

    def solve(self, target: Array, transposed: bool) -> Array:
        """For a square matrix; NaN if it is singular. It has no derivative."""
        return self._on_host("solve", [target], target, jnp.asarray(transposed))[0]

    def solve_nearby(self, other: "SparseMatrix", target: Array, tolerance: Array) -> list[Array]:
        """With the other matrix, from this one's factorisation. It also gives the fraction left."""
        return self._on_host("solve_nearby", [target, tolerance], other.values, target, tolerance)

    def solve_normal(self, target: Array, is_free: Array) -> Array:
        """With AᵀA for the free variables, and the identity for the others."""
        return self._on_host("solve_normal", [target], target, is_free)[0]

    def _on_host(self, name: str, like: Sequence[Array], *arrays: Array) -> list[Array]:
        from jqn._sparse import host  # It imports scipy.sparse.

        pattern = self.pattern
        function: Callable[..., Any] = functools.partial(host.call, name, pattern.shape)
        operands = pattern.digest, pattern.rows, pattern.columns, self.values, *arrays
        return call_host(function, like, *lax.stop_gradient(operands))
