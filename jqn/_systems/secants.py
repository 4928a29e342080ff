"""An inverse Jacobian H that learns from steps, by Broyden's update H += (s - Hy)·sᵀH / sᵀHy."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, largest, norm, with_row
from jqn._core.linalg import apply
from jqn._core.linear.damped import pseudo_inverse


class Full(NamedTuple):
    matrix: Array

    @classmethod
    def inverting(cls, columns: Array) -> "Full":
        """The pseudo-inverse, after scaling so that the units of x and F do not count."""
        wide = jnp.max(abs(columns), axis=1, keepdims=True)
        wide = jnp.where(wide > 0, wide, 1)
        tall = jnp.max(abs(columns / wide), axis=0, keepdims=True)
        tall = jnp.where(tall > 0, tall, 1)
        return cls(pseudo_inverse(columns / wide / tall) / wide / tall)

    def restarted(self, gamma: Array) -> "Full":
        return Full(gamma * jnp.eye(len(self.matrix), dtype=gamma.dtype))

    def times(self, vector: Array) -> Array:
        return apply(self.matrix, vector)

    def transposed(self, vector: Array) -> Array:
        return apply(vector, self.matrix)

    def plus(self, left: Array, right: Array, wanted: Array) -> "Full":
        return Full(self.matrix + left[:, None] * right[None])


class Limited(NamedTuple):
    """γ·I + Σ leftᵢ·rightᵢᵀ. Later terms build on earlier ones, so when full it drops them all."""

    gamma: Array
    lefts: Array
    rights: Array
    count: Array  # type: ignore[assignment]

    @classmethod
    def empty(cls, memory: int, like: Array) -> "Limited":
        rows = jnp.zeros((memory, like.size), like.dtype)
        return cls(jnp.zeros((), like.dtype), rows, rows, jnp.zeros((), jnp.int32))

    def restarted(self, gamma: Array) -> "Limited":
        return self._replace(gamma=gamma, count=0 * self.count)

    def times(self, vector: Array) -> Array:
        return self.gamma * vector + apply(self._used(apply(self.rights, vector)), self.lefts)

    def transposed(self, vector: Array) -> Array:
        return self.gamma * vector + apply(self._used(apply(self.lefts, vector)), self.rights)

    def plus(self, left: Array, right: Array, wanted: Array) -> "Limited":
        lefts, rights = (
            with_row(self.lefts, self.count, left),
            with_row(self.rights, self.count, right),
        )
        return Limited(self.gamma, lefts, rights, self.count + wanted.astype(self.count.dtype))

    def _used(self, weights: Array) -> Array:
        return jnp.where(jnp.arange(len(weights), dtype=jnp.int32) < self.count, weights, 0)


Secants = Full | Limited


def updated(inverse: Secants, s: Array, y: Array, wanted: Array) -> Secants:
    """A pair that would make H nearly singular or huge is skipped."""
    if isinstance(inverse, Limited):
        inverse = inverse._replace(count=inverse.count % len(inverse.lefts))
    s, y = jnp.where(wanted, s, 0), jnp.where(wanted, y, 0)
    size = jnp.where(largest(s) > 0, largest(s), 1)
    s, y = s / size, y / size
    image, eps = inverse.times(y), float(jnp.finfo(s.dtype).eps)
    overlap = dot(s, image)
    wanted &= (abs(overlap) > eps**0.5 * norm(s) * norm(image)) & jnp.isfinite(overlap)
    if s.size == 1 and isinstance(inverse, Full):  # The sum below would cancel if H shrinks much.
        return Full(jnp.where(wanted, s / jnp.where(wanted, y, 1), inverse.matrix[0])[None])
    left = jnp.where(wanted, s - image, 0) / jnp.where(wanted, overlap, 1)
    return inverse.plus(left, jnp.where(wanted, inverse.transposed(s), 0), wanted)
