"""A simplex and the moves of Nelder and Mead, one evaluation at a time.

Each move scales one vertex about the centroid of the others, and replaces it if that is lower.
Rows are chosen by masks and never sorted, so that a batch runs in lanes.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._box.bounds import Box
from jqn._core.arithmetic import once

_REFLECTION = -1.0


class Simplex(NamedTuple):
    vertices: Array
    values: Array  # infinite in place of NaN
    pending: Array  # The vertex is new and has yet to be evaluated.
    target: Array  # the vertex that the next evaluation is for
    factor: Array  # of the next move

    @classmethod
    def of(cls, vertices: Array) -> "Simplex":
        values = jnp.full_like(vertices[:, 0], jnp.inf)
        factor = jnp.asarray(_REFLECTION, values.dtype)
        return cls(vertices, values, jnp.ones(values.shape, bool), jnp.zeros((), np.int32), factor)

    @classmethod
    def around(cls, x: Array, edges: Array, box: Box) -> "Simplex":
        """With an edge along each axis, on the side that has room for it."""
        above, below = box.upper - x, x - box.lower
        ends = box.clip(jnp.where((above >= edges) | (above >= below), x + edges, x - edges))
        return cls.of(jnp.where(jnp.eye(x.size + 1, x.size, -1, bool), ends[None], x[None]))

    @property
    def _rows(self) -> Array:
        return lax.iota(np.int32, len(self.values))

    @property
    def _dimension(self) -> int:
        """Gao and Han's coefficients are the classic ones at 2, and useless at 1."""
        return max(2, self.vertices.shape[1])

    def candidate(self, best: Array, box: Box) -> Array:
        is_target = (self._rows == self.target)[:, None]
        vertex = jnp.sum(jnp.where(is_target, self.vertices, 0), 0)
        # From the best point, so that a tiny simplex keeps its digits.
        centroid = jnp.sum(jnp.where(is_target, 0, self.vertices - best[None]), 0) / best.size
        moved = best + (centroid + self.factor * (vertex - best - centroid))
        return box.clip(jnp.where(jnp.any(self.pending), vertex, moved))

    def told(self, x: Array, value: Array) -> tuple["Simplex", Array]:
        """Take in the candidate's value. Also say whether the simplex must shrink."""
        is_target, is_filling = self._rows == self.target, jnp.any(self.pending)
        own = jnp.max(jnp.where(is_target, self.values, -jnp.inf))
        worst_other = jnp.max(jnp.where(is_target, -jnp.inf, self.values))
        is_taken = once(is_filling | (value < own))
        reflected = ~is_filling & (self.factor == _REFLECTION)
        expands = reflected & (value < jnp.min(self.values))
        contracts = reflected & ~expands & (value >= worst_other)
        expansion, contraction = 1 + 2 / self._dimension, 0.75 - 1 / (2 * self._dimension)
        factor = jnp.full_like(self.factor, _REFLECTION)
        new = Simplex(
            jnp.where((is_target & is_taken)[:, None], x[None], self.vertices),
            jnp.where(is_target & is_taken, value, self.values),
            self.pending & ~is_target,
            self.target,
            jnp.where(expands, expansion, jnp.where(contracts, contraction, factor)),
        )
        return new, ~is_taken & (self.factor > 0) & (self.factor < 1)

    @property
    def is_at_rest(self) -> Array:
        """Whether an iteration has just ended."""
        return ~jnp.any(self.pending) & (self.factor == _REFLECTION)

    def aimed(self) -> "Simplex":
        """At the first pending vertex, or at the worst if a new iteration begins."""
        first = jnp.min(jnp.where(self.pending, self._rows, len(self.values)))
        worst = jnp.max(jnp.where(self.values == jnp.max(self.values), self._rows, 0))
        target = jnp.where(jnp.any(self.pending), first, self.target)
        return self._replace(target=jnp.where(self.is_at_rest, worst, target))

    def shrunk(self, best: Array) -> "Simplex":
        # By its place and not its value, which others may share.
        distances = jnp.max(abs(self.vertices - best[None]), 1)
        kept = jnp.min(jnp.where(distances == jnp.min(distances), self._rows, len(self.values)))
        pending = self._rows != kept
        nearer = best[None] + (1 - 1 / self._dimension) * (self.vertices - best[None])
        return self._replace(
            vertices=jnp.where(pending[:, None], nearer, self.vertices), pending=pending
        )

    def with_first_value(self, value: Array) -> "Simplex":
        return self._replace(
            values=jnp.where(self._rows == 0, value, self.values), pending=self._rows > 0
        )

    def extents(self, best: Array) -> Array:
        return jnp.max(abs(self.vertices - best[None]), 0)
