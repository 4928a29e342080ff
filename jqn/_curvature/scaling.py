"""A diagonal initial matrix, learnt when a solve is slow because its variables are badly scaled.

Over n conjugate steps, Σρ·s·sᵀ is the inverse Hessian and Σρ·y·yᵀ is the Hessian. So after a
window of 2n steps, the diagonals of the two sums show each variable's scale, and

    Dᵢ = √(Σρ·sᵢ² / Σρ·yᵢ²)

minimises the misfit (Σρ·sᵀD⁻¹s)(Σρ·yᵀDy), which is least where every s = D·y.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._core.pytree import dot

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

    def observed(self, s: Array, y: Array, rho: Array, count: Array) -> "Scaling":
        """Take in a pair, unless its ``rho`` is 0. ``count`` is the number of turns so far."""
        scaling = Scaling(
            self.diagonal,
            self.step_squares + jnp.where(rho > 0, rho * s * s, 0),
            self.change_squares + jnp.where(rho > 0, rho * y * y, 0),
        )
        window = np.int32(max(_SHORTEST_WINDOW, 2 * s.size))
        due = lax.rem(count, window) == window - 1
        revised: Scaling = lax.cond(due, Scaling._revised, lambda same: same, scaling)
        return revised

    def _revised(self) -> "Scaling":
        old, steps, changes = self
        steps_seen, changes_seen = dot(steps, 1 / old), dot(changes, old)
        balanced = jnp.sum(jnp.sqrt(steps) * jnp.sqrt(changes))
        # The last factor keeps Σρ·yᵀDy, and so the meaning of γ, as it was.
        new = jnp.sqrt(steps) / jnp.sqrt(changes) * (changes_seen / balanced)
        gains = (steps_seen / balanced) * (changes_seen / balanced) > _LEAST_GAIN
        diagonal = jnp.where(gains & (new > 0) & jnp.isfinite(new), new, old)
        return Scaling(diagonal, jnp.zeros_like(steps), jnp.zeros_like(changes))
