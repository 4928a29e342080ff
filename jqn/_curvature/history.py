"""The last few steps and gradient changes, and the two-loop recursion over them."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._core.pytree import dot, vary, varying_axes

Preconditioner = Callable[[Array], Array]


class History(NamedTuple):
    """A ring of pairs, written in place, that stands for an inverse Hessian H.

    Every turn takes the next slot, and a rejected pair leaves it void. So all members of a batch
    write the same slot, which is what lets them share vector instructions.
    """

    s: Array  # (memory, n) steps
    y: Array  # (memory, n) gradient changes
    rho: Array  # (memory,) 1 / s·y, or 0 in a void slot
    gamma: Array  # the scale of the initial matrix
    count: Array  # slots taken so far

    @classmethod
    def empty(cls, memory: int, x: Array, gamma: float) -> "History":
        pairs = jnp.zeros((memory, x.size), x.dtype)
        rho = jnp.zeros(memory, x.dtype)
        return cls(pairs, pairs, rho, jnp.asarray(gamma, x.dtype), jnp.zeros((), jnp.int32))

    def resized(self, memory: int, dtype: np.dtype) -> "History":
        """The newest pairs in a ring of another size, oldest first."""
        age = jnp.arange(memory, 0, -1, dtype=jnp.int32)
        slots = (self.count - age) % len(self.rho)
        rho = jnp.where(age <= len(self.rho), self.rho[slots], 0)
        arrays = (self.s[slots], self.y[slots], rho, self.gamma)
        return History(*(a.astype(dtype) for a in arrays), jnp.asarray(memory, jnp.int32))

    def times(self, vector: Array, precondition: Preconditioner) -> Array:
        """H·vector, by the two-loop recursion (Nocedal and Wright, algorithm 7.4)."""
        memory = np.int32(len(self.rho))
        used = jnp.minimum(self.count, memory)

        def pair(index: Array) -> tuple[Array, Array, Array, Array]:
            slot = lax.rem(index, memory)
            return slot, _row(self.s, slot), _row(self.y, slot), _row(self.rho, slot)

        def newest_first(age: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
            q, alphas = carry
            slot, s, y, rho = pair(self.count - 1 - age)
            alpha = rho * dot(s, q)
            return q - alpha * y, _with_row(alphas, slot, alpha)

        def oldest_first(index: Array, r: Array) -> Array:
            slot, s, y, rho = pair(index)
            return r + (_row(alphas, slot) - rho * dot(y, r)) * s

        start = vary((vector, jnp.zeros_like(self.rho)), varying_axes(self))
        q, alphas = lax.fori_loop(jnp.zeros_like(used), used, newest_first, start)
        r: Array = self.gamma * precondition(q)
        return lax.fori_loop(self.count - used, self.count, oldest_first, r)

    def pushed(
        self,
        s: Array,
        y: Array,
        least_curvature: Array,
        moved: Array,
        first: Array,
        precondition: Preconditioner,
    ) -> "History":
        """Take the next slot. The pair is kept only if H stays finite and positive definite."""
        sy, yy = dot(s, y), dot(y, precondition(y))
        rho, gamma = 1 / sy, sy / yy
        usable = moved & (sy > least_curvature) & (gamma > 0) & jnp.isfinite(rho + gamma)
        # On the first turn y is the gradient, and this makes the first step one unit long.
        unit = jnp.where(
            self.gamma > 0, self.gamma, jnp.clip(lax.rsqrt(yy), *_unit_range(yy.dtype))
        )
        slot = lax.rem(self.count, np.int32(len(self.rho)))
        return History(
            _with_row(self.s, slot, jnp.where(usable, s, _row(self.s, slot))),
            _with_row(self.y, slot, jnp.where(usable, y, _row(self.y, slot))),
            _with_row(
                self.rho, slot, jnp.where(usable, rho, jnp.where(first, _row(self.rho, slot), 0))
            ),
            jnp.where(usable, gamma, unit),
            self.count + (~first).astype(jnp.int32),
        )

    def emptied(self, when: Array) -> "History":
        return self._replace(rho=jnp.where(when, 0, self.rho))


def _unit_range(dtype: np.dtype) -> tuple[float, float]:
    limit = float(jnp.finfo(dtype).max) ** 0.5
    return 1 / limit, limit


def _row(array: Array, index: Array) -> Array:
    return lax.dynamic_index_in_dim(array, index, keepdims=False, allow_negative_indices=False)


def _with_row(array: Array, index: Array, row: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, row, index, 0, allow_negative_indices=False)
