"""The limited-memory Hessian in compact form (Byrd, Nocedal and Schnabel, 1994).

    B = B₀ - W·M·Wᵀ,   W = [Y, B₀·S],   M⁻¹ = [[-D, Lᵀ], [L, SᵀB₀S]]

D holds the sᵢ·yᵢ, and L the sᵢ·yⱼ with i newer than j. The pairs stay in the order of their
slots, and a void slot has zero rows in W.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import row
from jqn._core.linalg import products, solve_unpivoted
from jqn._curvature.history import History
from jqn._curvature.twoloop import Ring, combine, project


class Overlaps(NamedTuple):
    """The inner products of a history's pairs that M needs."""

    sy: Array  # L
    ss: Array  # sᵢ·sⱼ in the metric of B₀, apart from γ

    @classmethod
    def of(cls, history: History) -> "Overlaps":
        ring = history.ring
        age = ring.slot(ring.taken + len(ring.rho) - 1 - ring.slots)
        sy = jnp.where(age[:, None] < age[None, :], products(ring.s, ring.y), 0)
        return cls(sy, products(ring.s / history.metric[None], ring.s))

    def with_newest(self, history: History) -> "Overlaps":
        """Take in the pair that was just pushed."""
        ring = history.ring
        slot = ring.slot(ring.taken + len(ring.rho) - 1)
        s, is_new = row(ring.s, slot), ring.slots == slot
        in_row, in_column = is_new[:, None], is_new[None, :]
        sy = jnp.where(in_column, 0, jnp.where(in_row, project(ring.y, s)[None, :], self.sy))
        ss = project(ring.s, s / history.metric)
        return Overlaps(sy, jnp.where(in_row, ss[None], jnp.where(in_column, ss[:, None], self.ss)))


class Compact(NamedTuple):
    """B, for one iteration."""

    ring: Ring
    overlaps: Overlaps
    gamma: Array
    initial: Array  # the diagonal of B₀⁻¹

    @classmethod
    def of(cls, history: History, overlaps: Overlaps) -> "Compact":
        return cls(history.ring, overlaps, history.gamma, history.gamma * history.metric)

    @property
    def has_pairs(self) -> Array:
        return jnp.any(self.ring.rho > 0)

    def coordinates(self, vector: Array) -> Array:
        """Wᵀ·vector."""
        return self._joined(
            project(self.ring.y, vector), project(self.ring.s, vector / self.initial)
        )

    def variable(self, index: Array) -> Array:
        """One row of W."""
        y, s = row(self.ring.y, index, axis=1), row(self.ring.s, index, axis=1)
        return self._joined(y, s / row(self.initial, index))

    def middle(self) -> Array:
        """M."""
        matrix = self._blocks(0, self.overlaps.sy, self.overlaps.ss / self.gamma)
        return solve_unpivoted(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))

    def minimiser(self, gradient: Array, free: Array, held_step: Array) -> Array:
        """The step that minimises the model if the variables that are not free take ``held_step``.

        With Z selecting the free ones and H₀ = B₀⁻¹, the Sherman-Morrison-Woodbury formula gives
        q + Z·H₀·W·v, where (M⁻¹ - WᵀZ·H₀·W)·v = Wᵀq, and q is the step that B₀ alone would give.
        """
        s, y, initial = self.ring.s, self.ring.y, self.initial
        matrix = self._blocks(
            products(y * jnp.where(free, initial, 0)[None], y),
            self.overlaps.sy - products(jnp.where(free[None], s, 0), y),
            products(s * jnp.where(free, 0, 1 / initial)[None], s),
        )
        plain = jnp.where(free, -initial * gradient, held_step)
        weights = solve_unpivoted(matrix, self.coordinates(plain)[:, None])[:, 0]
        of_y, of_s = jnp.split(weights, 2)
        return jnp.where(free, plain + initial * combine(of_y, y) + combine(of_s, s), plain)

    def _joined(self, of_y: Array, of_s: Array) -> Array:
        used = self.ring.rho > 0
        return jnp.concatenate([jnp.where(used, of_y, 0), jnp.where(used, of_s, 0)])

    def _blocks(self, yy: Array | int, sy: Array, ss: Array) -> Array:
        """[[-D - yy, syᵀ], [sy, ss]], with the identity in the rows of void slots."""
        used = self.ring.rho > 0
        both, diagonal = used[:, None] & used[None, :], jnp.eye(len(used), dtype=bool)
        curvatures = jnp.where(diagonal, 1 / jnp.where(used, self.ring.rho, 1)[None], 0)
        sy = jnp.where(both, sy, 0)
        top = [-curvatures - jnp.where(both, yy, 0), sy.T]
        return jnp.block([top, [sy, jnp.where(both, ss, diagonal.astype(ss.dtype))]])
