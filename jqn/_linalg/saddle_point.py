"""The linear system of a quadratic program, with a weight wᵢ from 0 to ∞ for each constraint:

    H·x + Cᵀy = f,   C·x - y / w = t.

Eliminating y gives H + CᵀW·C, in which a large weight rounds H away. So a heavy row puts only a
moderate part of its weight there, which makes that matrix definite (Golub and Greif 2003). The
rest goes to a Schur complement. Both are factorised by Cholesky's method.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching.barriers import materialise
from jqn._batching.lockstep import apart
from jqn._linalg.cholesky import LARGEST_INLINE, Cholesky, products
from jqn._linalg.dense import diagonal_of, matvec, plus_diagonal
from jqn._linalg.vectors import total

# With more unknowns, a block's many matrices leave the cache. This is from timing batches of `qp`.
_MOST_IN_LANES = 11


class Regularisation(NamedTuple):
    """What is added to the diagonal of each matrix, so that a singular one can be factorised."""

    relative: Array  # times that diagonal
    absolute: Array  # in units of the balance
    balance: Array  # the size of y over that of x


class SaddlePoint(NamedTuple):
    is_free: Array  # The other entries of x are 0.
    rows: Array  # C
    eliminated: Array  # the part of each weight that is in `primal`
    primal: Cholesky  # L·Lᵀ = H + Cᵀ·diag(eliminated)·C
    selection: Array  # picks the heavy rows, and then has rows of zeros
    coupling: Array  # selection·C·L⁻ᵀ
    schur: Cholesky

    @classmethod
    def of(
        cls,
        hessian: Array,
        is_free: Array,
        rows: Array,
        weights: Array,
        equalities: int,
        regularisation: Regularisation,
    ) -> "SaddlePoint":
        """The first rows, which are ``equalities``, always count as heavy."""
        relative, absolute, balance = regularisation
        balance = apart(balance) if len(hessian) > _MOST_IN_LANES else balance
        rows, eps = jnp.where(is_free[None], rows, 0), float(jnp.finfo(rows.dtype).eps)
        is_heavy = weights > eps**-0.25 * balance
        picks = _heaviest(weights, min(len(rows), equalities + len(hessian)), equalities)
        picks = jnp.where(is_heavy[None], picks, 0)
        is_heavy = matvec(jnp.ones(len(picks), rows.dtype), picks) > 0
        count = (
            None if len(rows) == equalities else total(is_heavy.astype(np.int32)).astype(np.int32)
        )
        # A heavy row that was not picked keeps no more than would leave H half its digits.
        eliminated = jnp.minimum(weights, jnp.where(is_heavy, balance, eps**-0.5 * balance))
        matrix = hessian + products(rows.T * eliminated[None], rows.T)
        matrix = jnp.where(is_free[:, None] & is_free[None], matrix, 0)
        shift = relative * diagonal_of(matrix) + jnp.where(is_free, absolute * balance, 1)
        # XLA would otherwise look up the diagonal again for every entry of the matrix.
        primal = Cholesky.of(plus_diagonal(matrix, materialise(shift, balance)))

        coupling = primal.forward_rows(products(picks, rows.T, count), count)
        schur = products(coupling, coupling, count)
        compliances = matvec(picks, jnp.where(is_heavy, 1 / (weights - eliminated), 0))
        shift = compliances + absolute / balance + relative * diagonal_of(schur)
        dual = Cholesky.of(plus_diagonal(schur, materialise(shift, balance)), count)
        return cls(is_free, rows, eliminated, primal, picks, coupling, dual)

    def solve(self, f: Array, t: Array) -> tuple[Array, Array]:
        f = jnp.where(self.is_free, f, 0) + matvec(self.eliminated * t, self.rows)
        half = self.primal.forward(f)
        heavy = self.schur.solve(matvec(self.coupling, half) - matvec(self.selection, t))
        x = self.primal.backward(half - matvec(heavy, self.coupling))
        return x, self.eliminated * (matvec(self.rows, x) - t) + matvec(heavy, self.selection)


def _heaviest(weights: Array, count: int, equalities: int) -> Array:
    """The rows of the identity that pick them. No more than n inequalities are independent."""
    places = lax.iota(np.int32, weights.size)
    if weights.size in (1, equalities):
        return jnp.eye(count, dtype=weights.dtype)
    weights = jnp.where(places < equalities, jnp.inf, weights)
    if count > LARGEST_INLINE or weights.size > 4 * LARGEST_INLINE:
        return (lax.top_k(weights, count)[1][:, None] == places[None]).astype(weights.dtype)
    # No kernel can sort, so each row counts those that come before it.
    is_tied = (weights[:, None] == weights[None]) & (places[:, None] < places[None])
    is_before = ((weights[:, None] > weights[None]) | is_tied).astype(weights.dtype)
    ranks = matvec(jnp.ones_like(weights), is_before)
    return (lax.iota(weights.dtype, count)[:, None] == ranks[None]).astype(weights.dtype)
