"""How far the members of a population are from meeting the constraints, in no units.

No random point meets an equality. So those hold within a level, which falls as the population
closes in. See Takahama and Sakai (2006), "Constrained optimization by the ε constrained
differential evolution with gradient-based mutation and feasible elites".
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._pytree import stored

# The level falls in a generation in which half of the members are within it. It falls fast once
# they crowd at its edge. A fast fall before that would leave them to crawl along a thin shell.
_SLOW_FALL, _FAST_FALL = 0.96, 0.8
_CROWDED = 0.2  # of the level. Errors that fill it evenly have a standard deviation of 0.29.


def tolerance(eps: float) -> float:
    """For an equality, relative to its smaller violations in the first population."""
    return max(1e-8, 64 * eps)


@stored
class Infeasibility(NamedTuple):
    """Of each member, with each constraint relative to its typical size."""

    equalities: Array  # the largest
    inequalities: Array  # the sum; infinite if the member is not finite

    @classmethod
    def of(
        cls, violations: Array, sizes: Array, is_equality: Array, is_usable: Array
    ) -> "Infeasibility":
        relative = jnp.where(is_usable[:, None], violations, 0) / sizes[None]
        inequalities = jnp.sum(jnp.where(is_equality[None], 0, relative), 1)
        equalities = jnp.max(jnp.where(is_equality[None], relative, 0), 1)
        return cls(equalities, jnp.where(is_usable, inequalities, np.inf))

    def excess(self, level: Array | float) -> Array:
        return self.inequalities + jnp.maximum(self.equalities - level, 0)

    def next_level(self, level: Array, eps: float) -> Array:
        is_within = self.equalities <= level
        deviation = jnp.std(
            jnp.minimum(self.equalities / level, 1), where=is_within | ~is_within.any()
        )
        lower = jnp.where(deviation < _CROWDED, _FAST_FALL * level, _SLOW_FALL * level)
        falls = 2 * jnp.sum(is_within) >= len(is_within)
        # The members end at the edge of the level, which must then be inside the tolerance.
        return jnp.where(falls, jnp.maximum(lower, tolerance(eps)), level)


def typical_sizes(values: Array, is_usable: Array) -> Array:
    """The first decile of each constraint's magnitudes, which not even an exponential inflates."""
    ordered = jnp.sort(jnp.where(is_usable[:, None], abs(values), np.inf), 0)
    sizes = ordered[jnp.sum(is_usable, dtype=np.int32) // 10]
    return jnp.where((sizes > 0) & (sizes < np.inf), sizes, 1)
