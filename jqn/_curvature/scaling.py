"""A diagonal initial matrix, learnt when a solve is slow because its variables are badly scaled.

Over n conjugate steps, Σρ·s·sᵀ is the inverse Hessian and Σρ·y·yᵀ is the Hessian. So after a
window of 2n steps, the diagonals of the two sums show each variable's scale, and

    Dᵢ = √(Σρ·sᵢ² / Σρ·yᵢ²)

minimises the misfit (Σρ·sᵀD⁻¹s)(Σρ·yᵀDy), which is least where every s = D·y.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._core.arithmetic import dot, row, total
from jqn._core.pytree import choose
from jqn._curvature.twoloop import Ring

# A solve that ends sooner than this is textbook L-BFGS throughout.
_SHORTEST_WINDOW = 100
# Beyond this size the first window would outlast the default maxiter.
_LARGEST_SIZE = 5000
# A well-scaled problem gains less than this, and is slowed by a diagonal fitted to chance.
_LEAST_GAIN = 2.0


class Scaling(NamedTuple):
    diagonal: Array
    step_squares: Array  # Σρ·s² in this window
    change_squares: Array  # Σρ·y²

    @classmethod
    def uniform(cls, x: Array) -> "Scaling | None":
        if x.size > _LARGEST_SIZE:
            return None
        return cls(jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x))

    def after_turn(self, ring: Ring) -> "Scaling":
        """Take in the ring's pairs each time it comes round."""

        def add_pair(slot: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            rho, s, y = row(ring.rho, slot), row(ring.s, slot), row(ring.y, slot)
            return sums[0] + rho * s * s, sums[1] + rho * y * y

        def after_lap(old: Scaling) -> Scaling:
            steps, changes = ring.sweep(add_pair, old[1:], newest_first=False)
            new = Scaling(old.diagonal, steps, changes)
            return choose(self.is_due(ring), new._revised(), new)

        lap_ends = _is_multiple(ring.taken, len(ring.rho))
        scaling: Scaling = lax.cond(lap_ends, after_lap, lambda same: same, self)
        return scaling

    def is_due(self, ring: Ring) -> Array:
        """Whether a window ends with the ring's newest pair, so that the diagonal may change."""
        memory, size = ring.s.shape
        return _is_multiple(
            ring.taken, memory * math.ceil(max(_SHORTEST_WINDOW, 2 * size) / memory)
        )

    def _revised(self) -> "Scaling":
        old, steps, changes = self
        steps_seen, changes_seen = dot(steps, 1 / old), dot(changes, old)
        balanced = total(jnp.sqrt(steps) * jnp.sqrt(changes))
        # The last factor keeps Σρ·yᵀDy, and so the meaning of γ, as it was.
        new = jnp.sqrt(steps) / jnp.sqrt(changes) * (changes_seen / balanced)
        gains = (steps_seen / balanced) * (changes_seen / balanced) > _LEAST_GAIN
        diagonal = jnp.where(gains & (new > 0) & jnp.isfinite(new), new, old)
        return Scaling(diagonal, jnp.zeros_like(steps), jnp.zeros_like(changes))


def _is_multiple(count: Array, period: int) -> Array:
    return (count > 0) & (lax.rem(count, np.int32(period)) == 0)
