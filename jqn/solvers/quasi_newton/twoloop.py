"""The two-loop recursion (Nocedal and Wright, Numerical Optimization, algorithm 7.4).

`on_vectors` is the recursion as printed. `on_coefficients` gives the same product from the pairs'
inner products, so that the long vectors are touched in four matrix products, not in 4m steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching.kernel import LIBRARY_REDUCTION
from jqn._batching.platforms import fold_at_most
from jqn._linalg.dense import inner, matmul
from jqn._linalg.vectors import dot, row, set_row
from jqn._pytree import stored, vary, varying_axes

Preconditioner = Callable[[Array], Array]

# The most pairs whose vectors one pass streams at once.
_FEW_TERMS = 20


@stored
class Ring(NamedTuple):
    """The last pairs of steps s and gradient changes y. Pair k is in slot k mod memory.

    They have the dtype of x: a pass over pairs of another dtype is slower, even in float32.
    """

    s: Array  # (memory, n)
    y: Array  # (memory, n)
    rho: Array  # (memory,) 1 / s·y, or 0 in an empty slot
    taken: Array  # slots so far

    @property
    def slots(self) -> Array:
        return jnp.arange(len(self.rho), dtype=jnp.int32)

    @property
    def newest(self) -> Array:
        """The slot that was taken last."""
        return self.slot(self.taken + len(self.rho) - 1)

    def slot(self, index: Array) -> Array:
        return lax.rem(index, np.int32(len(self.rho)))

    def sweep(self, body: Callable, start: tuple[Array, Array], *, newest_first: bool) -> tuple:
        """Fold ``body(slot, carry)`` over the slots in use. An empty one must change nothing."""
        memory = len(self.rho)
        used = jnp.minimum(self.taken, memory)

        def visit(count: Array, carry: tuple[Array, Array]) -> tuple:
            index = self.taken + memory - 1 - count if newest_first else self.taken - used + count
            return body(self.slot(index), carry)

        return fold_at_most(used, memory, visit, vary(start, varying_axes((self, start))))


@stored
class Gram(NamedTuple):
    """Inner products of a ring's pairs with each other and with a vector v.

    The last two are kept only for very long vectors with no preconditioner. With them, an
    iteration reads the pairs in two passes.
    """

    sv: Array  # sᵢ·v
    ys: Array  # yⱼ·sᵢ in row j, for j newer than i; the other entries reach no coefficient
    yv: Array | None  # yᵢ·v
    yy: Array | None  # yᵢ·yⱼ

    def with_vector(self, ring: Ring, vector: Array) -> "Gram":
        yv = None if self.yy is None else inner(ring.y, vector)
        return self._replace(sv=inner(ring.s, vector), yv=yv)

    def with_pairs(self, ring: Ring) -> "Gram":
        yy = None if self.yy is None else inner(ring.y, ring.y)
        return self._replace(ys=inner(ring.y, ring.s), yy=yy)

    def update(
        self, ring: Ring, y: Array, gradient: Array | None, written: Array, new_yy: Array
    ) -> "Gram":
        """Take in the new y. ``written`` marks the slot that now holds it, if any.

        Where y is the change of a ``gradient``, that becomes v. The products of y are then
        differences too, as exact as y itself, and cost no pass of their own.
        """
        new = of_y = self.with_vector(ring, y if gradient is None else gradient)
        if gradient is not None:
            of_y = jax.tree.map(jnp.subtract, new, self)
        in_row, in_column = written[:, None], written[None, :]
        new = new._replace(ys=jnp.where(in_row, of_y.sv[None, :], self.ys))
        if self.yy is None or of_y.yv is None:
            return new
        products = jnp.where(written, new_yy, of_y.yv)
        yy = jnp.where(in_row, products[None, :], self.yy)
        return new._replace(yy=jnp.where(in_column, products[:, None], yy))


def on_vectors(ring: Ring, gamma: Array, precondition: Preconditioner, vector: Array) -> Array:
    """H·vector, where H is ``gamma`` times ``precondition``, updated with the ring's pairs."""

    def project_out(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        q, alphas = carry
        alpha = row(ring.rho, slot) * dot(row(ring.s, slot), q)
        return q - alpha * row(ring.y, slot), set_row(alphas, slot, alpha)

    def correct(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        r, alphas = carry
        beta = row(ring.rho, slot) * dot(row(ring.y, slot), r)
        return r + (row(alphas, slot) - beta) * row(ring.s, slot), alphas

    q, alphas = ring.sweep(project_out, (vector, jnp.zeros_like(ring.rho)), newest_first=True)
    return ring.sweep(correct, (gamma * precondition(q), alphas), newest_first=False)[0]


def on_coefficients(
    ring: Ring, gram: Gram, gamma: Array, precondition: Preconditioner, vector: Array
) -> Array:
    """The same, from inner products. ``gram`` must hold those of this ``vector``."""

    def project_out(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        s_dot_q, alphas = carry
        alpha = row(ring.rho, slot) * row(s_dot_q, slot)
        return s_dot_q - alpha * row(gram.ys, slot), set_row(alphas, slot, alpha)

    def correct(slot: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        y_dot_r, weights = carry
        weight = row(weights, slot) - row(ring.rho, slot) * row(y_dot_r, slot)
        return y_dot_r + weight * row(gram.ys, slot, axis=1), set_row(weights, slot, weight)

    _, alphas = ring.sweep(project_out, (gram.sv, jnp.zeros_like(ring.rho)), newest_first=True)
    if gram.yy is None or gram.yv is None:
        combined: Callable[[Array, Array], Array] = matmul
        r = gamma * precondition(vector - combined(alphas, ring.y))
        y_dot_r = inner(ring.y, r)
    else:  # r is then read only once, so both combinations fuse into one pass.
        combined = combine
        r = gamma * (vector - combined(alphas, ring.y))
        y_dot_r = gamma * (gram.yv - inner(gram.yy, alphas))
    _, weights = ring.sweep(correct, (y_dot_r, alphas), newest_first=False)
    return r + combined(weights, ring.s)


def combine(weights: Array, rows: Array) -> Array:
    """A weighted sum of rows, for a result that is read once."""
    by_terms = len(rows) <= _FEW_TERMS and rows.shape[1] >= LIBRARY_REDUCTION
    return _combine_by_terms(weights, rows) if by_terms else matmul(weights, rows)


def _combine_by_terms(weights: Array, rows: Array) -> Array:
    """XLA fuses this sum and splits it between cores; a matrix-vector product it does not."""
    terms = [weights[index] * rows[index] for index in range(len(rows))]
    return sum(terms[1:], terms[0])
