"""The two-loop recursion (Nocedal and Wright, Numerical Optimization, algorithm 7.4).

`on_vectors` is the recursion as printed. `on_coefficients` gives the same product from the pairs'
inner products, so that the long vectors are touched in four matrix products and not in 4m steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._core.pytree import dot, vary, varying_axes

# XLA splits a sum written out term by term between cores, and a matrix-vector product it does
# not. That pays from about this length, and while the terms are few enough to stream at once.
_LONG_VECTOR = 50_000
_FEW_TERMS = 20


class Ring(NamedTuple):
    """The last pairs of steps s and gradient changes y. Pair k is in slot k mod memory."""

    s: Array  # (memory, n)
    y: Array  # (memory, n)
    rho: Array  # (memory,) 1 / s·y, or 0 in a void slot
    count: Array  # slots taken so far

    def slot(self, index: Array) -> Array:
        return lax.rem(index, np.int32(len(self.rho)))

    def sweep(self, body: Callable, start: tuple[Array, Array], *, newest_first: bool) -> tuple:
        """Fold ``body(slot, carry)`` over the slots in use."""
        used = jnp.minimum(self.count, len(self.rho))

        def visit(turn: Array, carry: tuple[Array, Array]) -> tuple:
            index = self.count - 1 - turn if newest_first else self.count - used + turn
            return body(self.slot(index), carry)

        start = vary(start, varying_axes((self, start)))
        return lax.fori_loop(jnp.zeros_like(used), used, visit, start)


def on_vectors(ring: Ring, initial: Callable[[Array], Array], vector: Array) -> Array:
    """H·vector, where H is the ``initial`` matrix updated with the ring's pairs."""

    def project_out(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        q, alphas = carry
        alpha = row(ring.rho, slot) * dot(row(ring.s, slot), q)
        return q - alpha * row(ring.y, slot), with_row(alphas, slot, alpha)

    def correct(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        r, alphas = carry
        beta = row(ring.rho, slot) * dot(row(ring.y, slot), r)
        return r + (row(alphas, slot) - beta) * row(ring.s, slot), alphas

    q, alphas = ring.sweep(project_out, (vector, jnp.zeros_like(ring.rho)), newest_first=True)
    return ring.sweep(correct, (initial(q), alphas), newest_first=False)[0]


def on_coefficients(
    ring: Ring, initial: Callable[[Array], Array], vector: Array, along_s: Array, crossed: Array
) -> Array:
    """The same, given ``along_s`` = S·vector and ``crossed[j, i]`` = yⱼ·sᵢ for j newer than i.

    The other entries of ``crossed`` reach only coefficients that a loop has already passed.
    """

    def project_out(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        s_dot_q, alphas = carry
        alpha = row(ring.rho, slot) * row(s_dot_q, slot)
        return s_dot_q - alpha * row(crossed, slot), with_row(alphas, slot, alpha)

    def correct(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y_dot_r, weights = carry
        weight = row(weights, slot) - row(ring.rho, slot) * row(y_dot_r, slot)
        return y_dot_r + weight * row(crossed, slot, axis=1), with_row(weights, slot, weight)

    _, alphas = ring.sweep(project_out, (along_s, jnp.zeros_like(ring.rho)), newest_first=True)
    r = initial(vector - _combine(alphas, ring.y))
    _, weights = ring.sweep(correct, (project(ring.y, r), alphas), newest_first=False)
    return r + _combine(weights, ring.s)


def project(rows: Array, vector: Array) -> Array:
    return jnp.inner(vector, rows, precision=lax.Precision.HIGHEST)


def _combine(weights: Array, rows: Array) -> Array:
    if rows.shape[1] < _LONG_VECTOR or len(rows) > _FEW_TERMS:
        return jnp.dot(weights, rows, precision=lax.Precision.HIGHEST)
    terms = [weights[index] * rows[index] for index in range(len(rows))]
    return sum(terms[1:], terms[0])


def row(array: Array, index: Array, axis: int = 0) -> Array:
    return lax.dynamic_index_in_dim(array, index, axis, keepdims=False, allow_negative_indices=False)


def with_row(array: Array, index: Array, new: Array) -> Array:
    return lax.dynamic_update_index_in_dim(array, new, index, 0, allow_negative_indices=False)
