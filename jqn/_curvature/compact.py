"""The limited-memory Hessian in compact form (Byrd, Nocedal and Schnabel, 1994).

    B = B₀ - W·M·Wᵀ,   W = [Y, B₀·S],   M⁻¹ = [[-D, Lᵀ], [L, SᵀB₀S]]

D holds the sᵢ·yᵢ, and L the sᵢ·yⱼ with i newer than j. B₀⁻¹ is γ times the history's metric. The
pairs stay in the order of their slots, and a void slot has zero columns in W.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import row
from jqn._core.linalg import apply, products, solve_unpivoted
from jqn._curvature.history import History
from jqn._curvature.twoloop import project


class Middle(NamedTuple):
    """M, in factors. Eliminating the diagonal block leaves a matrix of half the size to invert."""

    rho: Array  # D⁻¹
    lower: Array
    inverse: Array  # of SᵀB₀S + L·D⁻¹·Lᵀ

    def times(self, vector: Array) -> Array:
        of_y, of_s = jnp.split(vector, 2)
        second = apply(self.inverse, of_s + apply(self.lower, self.rho * of_y))
        return jnp.concatenate([self.rho * (apply(second, self.lower) - of_y), second])


class Compact(NamedTuple):
    """A history, with the inner products of its pairs that M needs."""

    history: History
    sy: Array  # L
    ss: Array  # SᵀB₀S, times γ

    @classmethod
    def of(cls, history: History) -> "Compact":
        ring = history.ring
        age = ring.slot(ring.newest + len(ring.rho) - ring.slots)
        sy = jnp.where(age[:, None] < age[None, :], products(ring.s, ring.y), 0)
        return cls(history, sy, products(ring.s / jnp.reshape(history.metric, (1, -1)), ring.s))

    def following(self, history: History) -> "Compact":
        """The same for a history with one more pair, in O(mn)."""
        ring = history.ring
        s, is_new = row(ring.s, ring.newest), ring.slots == ring.newest
        sy = with_cross(self.sy, is_new, project(ring.y, s), jnp.zeros_like(ring.rho))
        ss = project(ring.s, s / history.metric)
        return Compact(history, sy, with_cross(self.ss, is_new, ss, ss))

    @property
    def used(self) -> Array:
        return self.history.ring.rho > 0

    def coordinates(self, vector: Array) -> Array:
        """Wᵀ·vector."""
        ring, metric = self.history.ring, self.history.metric
        return self.joined(project(ring.y, vector), project(ring.s, vector / metric))

    def variable(self, index: Array) -> tuple[Array, Array, Array | float]:
        """One variable's entries in Y, S and the metric."""
        ring, metric = self.history.ring, self.history.metric
        weight = metric if isinstance(metric, float) else row(metric, index)
        return row(ring.y, index, axis=1), row(ring.s, index, axis=1), weight

    def joined(self, of_y: Array, of_s: Array) -> Array:
        """A vector in the coordinates of W, from its products with Y and with γ·B₀·S."""
        of_s /= self.history.gamma
        return jnp.concatenate([jnp.where(self.used, part, 0) for part in (of_y, of_s)])

    def middle(self) -> Middle:
        used, rho = self.used, self.history.ring.rho
        both, identity = used[:, None] & used[None, :], jnp.eye(len(used), dtype=rho.dtype)
        lower = jnp.where(both, self.sy, 0)
        schur = jnp.where(both, self.ss / self.history.gamma, identity)
        schur += products(lower * rho[None], lower)
        return Middle(rho, lower, solve_unpivoted(schur, identity))

    def solved(self, yy: Array, sy: Array, ss: Array, target: Array) -> tuple[Array, Array]:
        """The halves of [[-D - γ·yy, syᵀ], [sy, ss/γ]]⁻¹·target. Void slots get the identity."""
        used, gamma = self.used, self.history.gamma
        both, diagonal = used[:, None] & used[None, :], jnp.eye(len(used), dtype=bool)
        curvatures = jnp.where(diagonal, 1 / jnp.where(used, self.history.ring.rho, 1)[None], 0)
        sy, (of_y, of_s) = jnp.where(both, sy, 0), jnp.split(target, 2)
        # Block by block, it takes half the arithmetic.
        corner = curvatures + jnp.where(both, gamma * yy, 0)
        reduced = solve_unpivoted(corner, jnp.concatenate([sy.T, of_y[:, None]], axis=1))
        last = jnp.where(both, ss / gamma, diagonal.astype(ss.dtype))
        schur = jnp.concatenate([last, of_s[:, None]], axis=1) + products(sy, reduced.T)
        second = solve_unpivoted(schur[:, :-1], schur[:, -1:])[:, 0]
        return apply(reduced[:, :-1], second) - reduced[:, -1], second


def with_cross(matrix: Array, is_new: Array, new_row: Array, new_column: Array) -> Array:
    """Replace one slot's row and column. The column gives the entry that they share."""
    matrix = jnp.where(is_new[:, None], new_row[None, :], matrix)
    return jnp.where(is_new[None, :], new_column[:, None], matrix)
