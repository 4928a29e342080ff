"""The search for the length of a new simplex's edge, from the objective's response along it.

x says nothing of a variable's scale if it is near 0 or has been shifted. Edges along which the
objective changes by the same amount suit any units, and any origin.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._problem import Box
from jqn._pytree import stored
from jqn.solvers.derivative_free.simplex import edge_ends

# A change of fewer roundings than this, in x or in the value, shows no way down.
ROUNDINGS = 64.0
# An edge changes by at most this factor in one trial, so the trials span fourteen decades.
_GROWTH, _MOST_TRIALS = 64.0, 9
# A response within this factor of the wanted one puts the length within a factor of 4.
_SLACK = 16.0


@stored
class EdgeSearch(NamedTuple):
    trials: Array  # that the present edge has failed
    first: Array  # the length that was tried first
    short: Array  # the last length that was too short, or 0; negative if it showed no response
    long: Array  # the last that was too long, or 0

    @classmethod
    def initial(cls, zero: Array) -> "EdgeSearch":
        return cls(zero, zero, zero, zero)

    def advance(
        self,
        origin: Array,
        x: Array,
        values: tuple[Array, Array],
        wanted: Array,
        box: Box,
        eps: float,
    ) -> tuple["EdgeSearch", Array, Array]:
        """Judge the edge from ``origin`` to x by the ``values`` at its ends.

        If the ``wanted`` response is 0, any that rounding cannot hide will do. Also give whether
        to try again, and with which end.
        """
        edge, change = jnp.sum(x - origin), values[1] - values[0]
        length, response = abs(edge), abs(change)
        least = ROUNDINGS * eps * jnp.max(jnp.where(x != origin, abs(origin), 0))
        is_hidden = response <= ROUNDINGS * eps * abs(values[0])
        is_short = is_hidden | (response < wanted / _SLACK)
        is_long = ~is_short & (wanted > 0) & (change > _SLACK * wanted) & (length > 2 * least)
        # A first end that is not finite may only be on the wrong side.
        is_outside = (change == jnp.inf) & (wanted > 0) & (self.trials == 0)
        is_long &= ~is_outside
        first = jnp.where(self.trials == 0, length, self.first)
        short = jnp.where(is_short, jnp.where(is_hidden, -length, length), self.short)
        long = jnp.where(is_long, length, self.long)

        # Near a minimum the response is quadratic. Where it is not, bisection takes over.
        factor = jnp.sqrt(wanted / jnp.where(is_hidden, 1, response))
        factor = jnp.where(is_hidden, _GROWTH, jnp.clip(factor, 1 / _GROWTH, _GROWTH))
        is_bracketed = (short != 0) & (long > 0)
        new = jnp.where(is_bracketed, jnp.sqrt(abs(short)) * jnp.sqrt(long), factor * length)
        # A variable that has no effect is not to be carried far away.
        has_no_effect = is_hidden & ~is_bracketed & (self.trials == _MOST_TRIALS - 1)
        # Nor is it to be carried to where fun overflows or underflows, and shows only rounding.
        is_cliff = (self.short < 0) & (change == jnp.inf) & (length > _GROWTH * first)
        new = jnp.where(has_no_effect | is_cliff | is_outside, first, jnp.maximum(new, least))
        # The objective may be level, or not finite, on one side only.
        turns = (is_hidden & (change >= 0)) | (change == jnp.inf)
        end = edge_ends(origin, jnp.where((edge > 0) != turns, new, -new), box)

        retries = (
            (is_short | is_long | is_outside | is_cliff)
            & (self.trials < _MOST_TRIALS)
            & (length > 0)
        )
        retries &= jnp.isfinite(values[0]) & jnp.any((x != origin) & (end != x))
        following = EdgeSearch(
            jnp.where(is_cliff, _MOST_TRIALS, self.trials + 1), first, short, long
        )
        return EdgeSearch(*(jnp.where(retries, a, 0) for a in following)), retries, end
