"""Scales for the variables and weights for the equations, which take the units out of a system.

See Sinkhorn and Knopp (1967), "Concerning nonnegative matrices and doubly stochastic matrices".
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.vectors import inf_norm, norm
from jqn._loop import Context
from jqn._problem import Point
from jqn._pytree import stored
from jqn._steps.jacobians import Matrix

_SWEEPS = 3  # One takes the units out of a full matrix, and a sparse one needs a few more.
# Over Newton's step, a slope changes by half at a double root, and by more in a tail or at a pole.
STEADY = 0.25
_CHANCE_SPREAD = 16  # Estimates within this factor of the largest may differ from it by chance.
_MOST_ROUNDING = 1 / 256  # of ‖F‖, up to which the rounding of x may grow


@stored
class Equilibration(NamedTuple):
    scales: Array  # A step is divided by these,
    weights: Array  # and the residuals are multiplied by these.

    @classmethod
    def of(cls, jacobian: Matrix, residuals: Array, sizes: Array) -> "Equilibration":
        """Each scaled column of |J| sums to 1. Where J leaves a choice, the ``sizes`` decide."""
        slopes, for_flat_rows = jacobian.absolute(), reciprocal(abs(residuals), 1)

        def sweep(_: Array, last: Equilibration) -> Equilibration:
            weights = reciprocal(slopes.matvec(last.scales), for_flat_rows)
            return cls(reciprocal(slopes.rmatvec(weights), sizes), weights)

        start = cls(sizes + 0 * for_flat_rows, for_flat_rows + 0 * sizes)
        if sizes.size == 1:
            return sweep(jnp.int32(0), start)
        end: Equilibration = lax.fori_loop(jnp.int32(0), jnp.int32(_SWEEPS), sweep, start)
        return end

    @classmethod
    def plain(cls, jacobian: Matrix, scales: Array, spread: float) -> "Equilibration":
        """The caller's units, with no equation flatter than ``spread`` times the steepest."""
        slopes = jacobian.scale_columns(scales).row_maxima()
        steepest = inf_norm(slopes)
        if spread > 0:
            steepest = jnp.where(slopes > 0, jnp.minimum(steepest, slopes / spread), steepest)
        return cls(scales, reciprocal(steepest * scales.size**0.5 + 0 * slopes, 1))

    def is_too_far(
        self,
        origin: Point,
        trial: Point,
        best: Point | None,
        eps: float,
        condition: Array | float = 0.0,
    ) -> Array:
        """Along a direction in which J is singular, x could grow until rounding excuses any F.

        A ``condition`` number is one that J may well have without being singular.
        """
        size = self.length(trial.x)
        misfit = jnp.minimum(*(self.misfit(p.detail.residuals) for p in (origin, best or origin)))
        grows = (size > (1 + _MOST_ROUNDING) * self.length(origin.x)) & (trial.x.size > 1)
        return grows & (
            size > jnp.maximum(max(_MOST_ROUNDING / eps, eps**-0.5), condition) * misfit
        )

    def apply(self, columns: Array) -> Array:
        return columns * self.weights[None] * self.scales[:, None]

    def length(self, step: Array) -> Array:
        return safe_norm(step / self.scales)

    def misfit(self, residuals: Array) -> Array:
        return safe_norm(self.weights * residuals)


def sizes_of(x: Array, context: Context, share: Array | float = 1.0) -> Array:
    """|x| and a ``share`` of the distance travelled; or ``x_scale``, where nothing is known."""
    sizes = abs(x) + share * context.distance
    return jnp.where(
        sizes > 0, sizes, jnp.where(context.distance > 0, context.distance, context.x_scale)
    )


def levelled(sizes: Array) -> Array:
    """The largest for all that are near it or zero. The others keep their ratios."""
    largest = inf_norm(sizes)
    return jnp.where(sizes > 0, jnp.minimum(largest, _CHANCE_SPREAD * sizes), largest)


def beyond(residuals: Array, excused: Array) -> Array:
    return residuals - jnp.clip(residuals, -excused, excused)


def reciprocal(size: Array, otherwise: Array | float) -> Array:
    limits = jnp.finfo(size.dtype)
    is_usable = (size > limits.tiny) & (size < 1 / limits.tiny)
    return jnp.where(is_usable, 1 / jnp.where(is_usable, size, 1), otherwise)


def safe_norm(vector: Array) -> Array:
    """With no overflow or underflow in its square."""
    size = inf_norm(vector)
    if vector.size == 1:
        return size
    is_usable = (size > 0) & (size < jnp.inf)
    return size * norm(vector / jnp.where(is_usable, size, 1))
