"""The data of a quadratic program, in the form that its solver works on."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.cholesky import is_definite
from jqn._linalg.dense import diagonal_of, matvec, plus_diagonal
from jqn._linalg.saddle_point import Regularisation, SaddlePoint
from jqn._linalg.vectors import inf_norm, total
from jqn._problem import Box


class Program(NamedTuple):
    """Minimise xᵀPx/2 + qᵀx in a box, where C·x ≤ d, and the first rows hold with equality.

    The rows, the lower bounds and the upper bounds, in that order, are its *constraints*. The
    Lagrangian is xᵀPx/2 + qᵀx + yᵀ(C·x - d).
    """

    P: Array
    q: Array
    C: Array  # It has at least one row.
    d: Array  # infinite for a row that is absent
    box: Box
    equalities: int

    @property
    def eps(self) -> float:
        return float(jnp.finfo(self.q.dtype).eps)

    @property
    def limits(self) -> Array:
        """The right-hand side of each constraint."""
        return jnp.concatenate([self.d, -self.box.lower, self.box.upper])

    @property
    def is_fixed(self) -> Array:
        return self.box.lower == self.box.upper

    @property
    def is_equality(self) -> Array:
        """For each constraint."""
        return lax.iota(np.int32, self.d.size + 2 * self.q.size) < self.equalities

    @property
    def is_inequality(self) -> Array:
        """For each constraint. One that is infinite is neither, nor is a fixed variable's.

        In an equilibrated program, one that is so distant that its weight would underflow is left
        out too. The certificates still respect it.
        """
        is_fixed = jnp.concatenate([jnp.zeros(self.d.shape, bool), self.is_fixed, self.is_fixed])
        return ~self.is_equality & ~is_fixed & (self.limits < self.eps**-1.5)

    def split(self, vector: Array) -> list[Array]:
        """The entries for the rows, the lower bounds and the upper bounds."""
        return list(lax.split(vector, (self.d.size, self.q.size, self.q.size)))

    def left_sides(self, x: Array) -> Array:
        return jnp.concatenate([matvec(self.C, x), -x, x])

    def gradient(self, x: Array, y: Array) -> Array:
        """Of the Lagrangian."""
        return matvec(self.P, x) + self.q + matvec(y, self.C)

    def factorise(self, weights: Array, regularisation: Regularisation) -> SaddlePoint:
        """With a weight for each constraint. An infinite one on a bound fixes its variable."""
        rows, lower, upper = self.split(jnp.where(self.is_equality, jnp.inf, weights))
        is_free = ~self.is_fixed & (lower + upper < jnp.inf)
        hessian = plus_diagonal(self.P, jnp.where(is_free, lower + upper, 0))
        return SaddlePoint.of(hessian, is_free, self.C, rows, self.equalities, regularisation)

    def is_finite(self) -> Array:
        """Apart from the limits of inequalities, which may be +∞."""
        ones = jnp.ones_like(self.q)
        rows = matvec(self.C - self.C, ones)
        is_sound = jnp.where(self.is_equality, abs(self.limits) < jnp.inf, self.limits > -jnp.inf)
        squares = total(matvec(self.P - self.P, ones) + (self.q - self.q))
        return jnp.isfinite(
            total(rows) + squares + total(jnp.where(is_sound, 0, jnp.nan * ones[0]))
        )

    def is_convex(self) -> Array:
        """Whether a change of P within its rounding errors would make it positive definite."""
        eps, diagonal = self.eps, abs(diagonal_of(self.P))
        # An entry that cancellation has left near 0 is as uncertain as the largest.
        sizes = diagonal + eps**0.25 * inf_norm(diagonal)
        scales = lax.rsqrt(jnp.where(sizes > 0, sizes, eps))
        matrix = scales[:, None] * self.P * scales[None]
        norm = inf_norm(matvec(abs(matrix), jnp.ones_like(scales)))
        shift = jnp.maximum(8 * eps * norm, eps**0.75)
        return is_definite(plus_diagonal(matrix, shift + jnp.zeros_like(scales)))
