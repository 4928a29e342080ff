"""The limited-memory Hessian in compact form (Byrd, Nocedal and Schnabel, 1994).

    B = B₀ - W·M·Wᵀ,   W = [Y, B₀·S],   M⁻¹ = [[-D, Lᵀ], [L, SᵀB₀S]]

D holds the sᵢ·yᵢ, and L the sᵢ·yⱼ with i newer than j. B₀⁻¹ is γ times the history's diagonal. The
pairs stay in the order of their slots, and an empty slot has zero columns in W.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import inner, inner_products, matmul, solve_unpivoted
from jqn._linalg.vectors import row
from jqn._pytree import stored
from jqn.solvers.quasi_newton.history import History


class Middle(NamedTuple):
    """M, in factors. Eliminating the diagonal block leaves a matrix of half the size to invert."""

    rho: Array  # D⁻¹
    lower: Array
    inverse: Array  # of SᵀB₀S + L·D⁻¹·Lᵀ

    def matvec(self, vector: Array) -> Array:
        of_y, of_s = jnp.split(vector, 2)
        second = matmul(self.inverse, of_s + matmul(self.lower, self.rho * of_y))
        return jnp.concatenate([self.rho * (matmul(second, self.lower) - of_y), second])


@stored
class Compact(NamedTuple):
    """A history, with the inner products of its pairs that M needs."""

    history: History
    sy: Array  # L
    ss: Array  # SᵀB₀S, times γ

    @classmethod
    def of(cls, history: History) -> "Compact":
        ring = history.ring
        age = ring.slot(ring.newest + len(ring.rho) - ring.slots)
        sy = jnp.where(age[:, None] < age[None, :], inner_products(ring.s, ring.y), 0)
        ss = inner_products(ring.s / jnp.reshape(history.diagonal, (1, -1)), ring.s)
        return cls(history, sy, ss)

    def update(self, history: History) -> "Compact":
        """The same for a history with one more pair, in O(mn)."""
        ring = history.ring
        s, is_new = row(ring.s, ring.newest), ring.slots == ring.newest
        sy = set_row_and_column(self.sy, is_new, inner(ring.y, s), jnp.zeros_like(ring.rho))
        ss = inner(ring.s, s / history.diagonal)
        return Compact(history, sy, set_row_and_column(self.ss, is_new, ss, ss))

    @property
    def used(self) -> Array:
        return self.history.ring.rho > 0

    def coordinates(self, vector: Array) -> Array:
        """Wᵀ·vector."""
        ring, diagonal = self.history.ring, self.history.diagonal
        return self.join(inner(ring.y, vector), inner(ring.s, vector / diagonal))

    def variable(self, index: Array) -> tuple[Array, Array, Array | float]:
        """One variable's entries in Y, S and the diagonal."""
        ring, diagonal = self.history.ring, self.history.diagonal
        weight = diagonal if isinstance(diagonal, float) else row(diagonal, index)
        return row(ring.y, index, axis=1), row(ring.s, index, axis=1), weight

    def join(self, of_y: Array, of_s: Array) -> Array:
        """A vector in the coordinates of W, from its products with Y and with γ·B₀·S."""
        of_s /= self.history.gamma
        return jnp.concatenate([jnp.where(self.used, part, 0) for part in (of_y, of_s)])

    def middle(self) -> Middle:
        used, rho = self.used, self.history.ring.rho
        both, identity = used[:, None] & used[None, :], jnp.eye(len(used), dtype=rho.dtype)
        lower = jnp.where(both, self.sy, 0)
        schur = jnp.where(both, self.ss / self.history.gamma, identity)
        schur += inner_products(lower * rho[None], lower)
        return Middle(rho, lower, solve_unpivoted(schur, identity))

    def solve_reduced(self, yy: Array, sy: Array, ss: Array, target: Array) -> tuple[Array, Array]:
        """The halves of [[-D - γ·yy, syᵀ], [sy, ss/γ]]⁻¹·target. Empty slots get I."""
        used, gamma = self.used, self.history.gamma
        both, eye = used[:, None] & used[None, :], jnp.eye(len(used), dtype=bool)
        curvatures = jnp.where(eye, 1 / jnp.where(used, self.history.ring.rho, 1)[None], 0)
        sy, (of_y, of_s) = jnp.where(both, sy, 0), jnp.split(target, 2)
        # Block by block, it takes half the arithmetic.
        corner = curvatures + jnp.where(both, gamma * yy, 0)
        reduced = solve_unpivoted(corner, jnp.concatenate([sy.T, of_y[:, None]], axis=1))
        last = jnp.where(both, ss / gamma, eye.astype(ss.dtype))
        schur = jnp.concatenate([last, of_s[:, None]], axis=1) + inner_products(sy, reduced.T)
        second = solve_unpivoted(schur[:, :-1], schur[:, -1:])[:, 0]
        return matmul(reduced[:, :-1], second) - reduced[:, -1], second


def set_row_and_column(matrix: Array, is_new: Array, new_row: Array, new_column: Array) -> Array:
    """Replace one slot's row and column. The column gives the entry that they share."""
    matrix = jnp.where(is_new[:, None], new_row[None, :], matrix)
    return jnp.where(is_new[None, :], new_column[:, None], matrix)
