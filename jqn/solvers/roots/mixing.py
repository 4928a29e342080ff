"""Anderson's memory: the last changes of g and of F = g(x) - x, and their best combination.

The least-squares problem is solved by its normal equations, whose matrix gains a row in each
iteration. A change that was measured far from x is damped, since the slope there was another.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.dense import diagonal_of, matvec, plus_diagonal, solve_definite
from jqn._linalg.vectors import inf_norm, row, set_row, smallest
from jqn._loop import Context
from jqn._problem import Point
from jqn._pytree import cond, stored
from jqn.solvers.roots.scaling import Equilibration, levelled, reciprocal

_STALE_DAMPING = 0.01  # for a change at the start of the path. It falls with the distance squared.
_ROUNDINGS = 4  # for each row, which outweigh the errors of the factorisation
# The scales are kept until their ratios, or all of them together, are off by these factors.
_MOST_SPREAD, _MOST_DRIFT = 4.0, 4.0


@stored
class Mixing(NamedTuple):
    """A ring of changes. Every trial takes the next slot, and a useless one leaves it zero."""

    images: Array  # ΔG, in rows
    residuals: Array  # ΔF
    gram: Array  # of the scaled ΔF
    distances: Array  # along the path, from x back to where each change began
    path: Array  # the length of all of it
    slot: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Mixing":
        zeros, changes = jnp.zeros(memory, x.dtype), jnp.zeros((memory, x.size), x.dtype)
        return cls(changes, changes, jnp.outer(zeros, zeros), zeros, zeros[0], jnp.int32(0))

    def add(
        self,
        origin: Point,
        trial: Point,
        weights: Array,
        length: Array,
        moved: Array,
        is_useful: Array,
    ) -> "Mixing":
        image = jnp.where(is_useful, trial.detail.image - origin.detail.image, 0)
        residual = jnp.where(is_useful, trial.detail.residuals - origin.detail.residuals, 0)
        residuals = set_row(self.residuals, self.slot, residual)
        is_new = jnp.arange(len(residuals), dtype=jnp.int32) == self.slot
        products = matvec(residuals, weights * (weights * residual))
        products = jnp.where(is_new | (self.distances > 0), products, 0)
        gram = jnp.where(is_new[:, None], products[None], self.gram)
        travelled = jnp.where(moved, length, 0)
        distances = jnp.where(self.distances > 0, self.distances + travelled, 0)
        return Mixing(
            set_row(self.images, self.slot, image),
            residuals,
            jnp.where(is_new[None], products[:, None], gram),
            jnp.where(is_new, jnp.where(is_useful, length, 0), distances),
            self.path + travelled,
            jnp.where(self.slot + 1 < len(residuals), self.slot + 1, 0),
        )

    def clear_if(self, clears: Array) -> "Mixing":
        """A change with no distance is left out."""
        distances, path = (jnp.where(clears, 0, a) for a in (self.distances, self.path))
        return self._replace(distances=distances, path=path)

    def rescale(self, weights: Array, factor: Array) -> "Mixing":
        """For new weights, which make lengths this ``factor`` longer."""

        def next_row(index: Array, gram: Array) -> Array:
            weighted = weights * (weights * row(self.residuals, index))
            return set_row(gram, index, matvec(self.residuals, weighted))

        gram = lax.fori_loop(jnp.int32(0), jnp.int32(len(self.gram)), next_row, self.gram)
        return self._replace(gram=gram, distances=factor * self.distances, path=factor * self.path)

    def correction(self, residuals: Array, weights: Array, damping: Array) -> Array:
        """-(ΔX + β·ΔF)·γ, which is to be added to the plain step."""
        squares, eps = diagonal_of(self.gram), float(jnp.finfo(damping.dtype).eps)
        is_used = (self.distances > 0) & (squares > 0) & (squares < jnp.inf)
        units = jnp.where(is_used, lax.rsqrt(squares), 0)
        cosines = (
            jnp.where(is_used[:, None] & is_used[None], self.gram, 0) * units[:, None] * units[None]
        )
        staleness = jnp.minimum(1, self.distances * reciprocal(self.path, 0)) ** 2
        ridge = jnp.where(is_used, _STALE_DAMPING * staleness + _ROUNDINGS * len(units) * eps, 1)
        target = jnp.where(is_used, matvec(self.residuals, weights * (weights * residuals)), 0)
        gamma = units * solve_definite(plus_diagonal(cosines, ridge), units * target)
        return matvec((1 - damping) * gamma, self.residuals) - matvec(gamma, self.images)


def with_scales_for(
    mixing: Mixing | None, scaling: Equilibration, sizes: Array, context: Context
) -> tuple[Mixing | None, Equilibration, Array]:
    """Variables of like sizes share one scale. It also gives the factor by which lengths change."""
    sizes = levelled(sizes / context.x_scale)
    sizes = context.x_scale * jnp.where(sizes > 0, sizes, 1)
    ratios = scaling.scales / sizes
    most, least = inf_norm(ratios), smallest(ratios)
    is_off = (most > _MOST_SPREAD * least) | (most > _MOST_DRIFT) | (least * _MOST_DRIFT < 1)

    def renew() -> tuple[Mixing | None, Equilibration, Array]:
        weights, factor = reciprocal(sizes, 1), jnp.sqrt(most) * jnp.sqrt(least)
        return mixing and mixing.rescale(weights, factor), Equilibration(sizes, weights), factor

    return cond(is_off | context.is_first, renew, lambda: (mixing, scaling, jnp.ones_like(most)))
