"""Broyden's approximation H of the inverse Jacobian, as a matrix or as a few rank-one terms."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import matmul
from jqn._linalg.vectors import dot, inf_norm, norm, set_row
from jqn._pytree import stored


@stored
class DenseInverse(NamedTuple):
    matrix: Array

    def reset(self, gamma: Array) -> "DenseInverse":
        return DenseInverse(gamma * jnp.eye(len(self.matrix), dtype=gamma.dtype))

    def matvec(self, vector: Array) -> Array:
        return matmul(self.matrix, vector)

    def rmatvec(self, vector: Array) -> Array:
        return matmul(vector, self.matrix)

    def add_rank_one(self, left: Array, right: Array, wanted: Array) -> "DenseInverse":
        return DenseInverse(self.matrix + left[:, None] * right[None])


@stored
class LimitedInverse(NamedTuple):
    """γ·I + Σ leftᵢ·rightᵢᵀ. Later terms build on earlier ones, so when full it drops them all."""

    gamma: Array
    lefts: Array
    rights: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def empty(cls, memory: int, like: Array) -> "LimitedInverse":
        rows = jnp.zeros((memory, like.size), like.dtype)
        return cls(jnp.zeros((), like.dtype), rows, rows, jnp.zeros((), jnp.int32))

    def reset(self, gamma: Array) -> "LimitedInverse":
        return self._replace(gamma=gamma, count=0 * self.count)

    def matvec(self, vector: Array) -> Array:
        return self.gamma * vector + matmul(self._used(matmul(self.rights, vector)), self.lefts)

    def rmatvec(self, vector: Array) -> Array:
        return self.gamma * vector + matmul(self._used(matmul(self.lefts, vector)), self.rights)

    def add_rank_one(self, left: Array, right: Array, wanted: Array) -> "LimitedInverse":
        lefts = set_row(self.lefts, self.count, left)
        rights = set_row(self.rights, self.count, right)
        count = self.count + wanted.astype(self.count.dtype)
        return LimitedInverse(self.gamma, lefts, rights, count)

    def _used(self, weights: Array) -> Array:
        return jnp.where(jnp.arange(len(weights), dtype=jnp.int32) < self.count, weights, 0)


InverseJacobian = DenseInverse | LimitedInverse


def broyden_update(inverse: InverseJacobian, s: Array, y: Array, wanted: Array) -> InverseJacobian:
    """A pair that would make H nearly singular or huge is skipped."""
    if isinstance(inverse, LimitedInverse):
        inverse = inverse._replace(count=inverse.count % len(inverse.lefts))
    s, y = jnp.where(wanted, s, 0), jnp.where(wanted, y, 0)
    size = jnp.where(inf_norm(s) > 0, inf_norm(s), 1)
    s, y = s / size, y / size
    image, eps = inverse.matvec(y), float(jnp.finfo(s.dtype).eps)
    overlap = dot(s, image)
    wanted &= (abs(overlap) > eps**0.5 * norm(s) * norm(image)) & jnp.isfinite(overlap)
    if s.size == 1 and isinstance(inverse, DenseInverse):  # The sum below could cancel.
        return DenseInverse(jnp.where(wanted, s / jnp.where(wanted, y, 1), inverse.matrix[0])[None])
    left = jnp.where(wanted, s - image, 0) / jnp.where(wanted, overlap, 1)
    return inverse.add_rank_one(left, jnp.where(wanted, inverse.rmatvec(s), 0), wanted)
