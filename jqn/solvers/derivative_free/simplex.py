"""A simplex and its moves, with the coefficients of Gao and Han (2012)."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching.barriers import barrier
from jqn._problem import Box
from jqn._pytree import stored

_REFLECTION = -1.0


def edge_ends(x: Array, edges: Array, box: Box) -> Array:
    """x + edges, or x - edges for a variable that has more room there and needs it."""
    room = abs(box.bound_toward(edges) - x)
    has_room = (room >= abs(edges)) | (room >= abs(box.bound_toward(-edges) - x))
    return box.clip(jnp.where(has_room, x + edges, x - edges))


@stored
class Simplex(NamedTuple):
    """Its vertices are chosen by masks and never sorted, so that a batch runs in lanes."""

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
        """With an edge along each axis."""
        ends = edge_ends(x, edges, box)
        return cls.of(jnp.where(jnp.eye(x.size + 1, x.size, -1, bool), ends[None], x[None]))

    @property
    def _rows(self) -> Array:
        return lax.iota(np.int32, len(self.values))

    @property
    def _dimension(self) -> int:
        """Gao and Han's coefficients are the classic ones at 2, and useless at 1."""
        return max(2, self.vertices.shape[1])

    def candidate(self, best: Array) -> Array:
        is_target = (self._rows == self.target)[:, None]
        vertex = jnp.sum(jnp.where(is_target, self.vertices, 0), 0)
        # It is measured from the best point, so that a tiny simplex keeps its digits.
        centroid = jnp.sum(jnp.where(is_target, 0, self.vertices - best[None]), 0) / best.size
        moved = best + (centroid + self.factor * (vertex - best - centroid))
        return jnp.where(jnp.any(self.pending), vertex, moved)

    def update(self, x: Array, value: Array) -> tuple["Simplex", Array]:
        """Take in the candidate's value. Also say whether the simplex must shrink."""
        is_target, is_filling = self._rows == self.target, jnp.any(self.pending)
        own = jnp.max(jnp.where(is_target, self.values, -jnp.inf))
        worst_other = jnp.max(jnp.where(is_target, -jnp.inf, self.values))
        is_accepted = barrier(is_filling | (value < own))
        reflected = ~is_filling & (self.factor == _REFLECTION)
        expands = reflected & (value < jnp.min(self.values))
        contracts = reflected & ~expands & (value >= worst_other)
        expansion, contraction = 1 + 2 / self._dimension, 0.75 - 1 / (2 * self._dimension)
        factor = jnp.full_like(self.factor, _REFLECTION)
        new = Simplex(
            jnp.where((is_target & is_accepted)[:, None], x[None], self.vertices),
            jnp.where(is_target & is_accepted, value, self.values),
            self.pending & ~is_target,
            self.target,
            jnp.where(expands, expansion, jnp.where(contracts, contraction, factor)),
        )
        return new, ~is_accepted & (self.factor > 0) & (self.factor < 1)

    @property
    def is_at_rest(self) -> Array:
        """Whether an iteration has just ended."""
        return ~jnp.any(self.pending) & (self.factor == _REFLECTION)

    def choose_target(self) -> "Simplex":
        """The first pending vertex, or the worst if a new iteration begins."""
        first = jnp.min(jnp.where(self.pending, self._rows, len(self.values)))
        worst = jnp.max(jnp.where(self.values == jnp.max(self.values), self._rows, 0))
        target = jnp.where(jnp.any(self.pending), first, self.target)
        return self._replace(target=jnp.where(self.is_at_rest, worst, target))

    def shrink(self, best: Array, box: Box) -> "Simplex":
        # The best vertex is found by its place, since others may have the same value.
        distances = jnp.max(self._offsets(best, box), 1)
        kept = jnp.min(jnp.where(distances == jnp.min(distances), self._rows, len(self.values)))
        pending = self._rows != kept
        best = jnp.sum(jnp.where(pending[:, None], 0, self.vertices), 0)
        nearer = best[None] + (1 - 1 / self._dimension) * (self.vertices - best[None])
        # Within n/2 roundings of the best point, an entry would be rounded back to where it was.
        nearer = jnp.where(nearer == self.vertices, best[None], nearer)
        vertices = jnp.where(pending[:, None], nearer, self.vertices)
        return self._replace(vertices=vertices, pending=pending)

    def with_first_value(self, value: Array) -> "Simplex":
        values = jnp.where(self._rows == 0, value, self.values)
        return self._replace(values=values, pending=self._rows > 0)

    def extents(self, best: Array, box: Box) -> Array:
        return jnp.max(self._offsets(best, box), 0)

    def _offsets(self, best: Array, box: Box) -> Array:
        return abs(jnp.clip(self.vertices, box.lower[None], box.upper[None]) - best[None])

    def retry_edge(self, end: Array, is_lower: Array, value: Array) -> "Simplex":
        """While it is built around its first vertex, give the target's edge this new end.

        If the old end ``is_lower``, it becomes the first vertex, so that the best point stays one.
        """
        is_axis, is_target = self.axis[None], self._rows == self.target
        old_end = jnp.sum(jnp.where(is_target[:, None], self.vertices, 0), 0)
        follows = is_lower & (self.pending | (self._rows == 0))
        vertices = jnp.where(follows[:, None] & is_axis, old_end[None], self.vertices)
        return self._replace(
            vertices=jnp.where(is_target[:, None] & is_axis, end[None], vertices),
            values=jnp.where(is_lower & (self._rows == 0), value, self.values),
        )

    @property
    def axis(self) -> Array:
        """The mask of the variable along which the target's edge runs, in a new simplex."""
        return self._rows[1:] == self.target
