"""Control flow that saves work on a CPU, and would only cost time on an accelerator.

There, the host must read each condition back from the device before it can launch what follows.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._pytree import T, cond, select

_MOST_UNROLLED = 20  # trips, since each is compiled apart


def only_if(is_needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """``compute()`` if it is needed. An accelerator always runs it, so it must have no effects."""
    once = jax.jit(compute)  # Both forms are traced, and so they share this part.
    return lax.platform_dependent(
        cpu=lambda: cond(is_needed, once, lambda: otherwise),
        default=lambda: select(is_needed, once(), otherwise),
    )


def fold_at_most(count: Array, most: int, body: Callable[[Array, T], T], start: T) -> T:
    """``lax.fori_loop(0, count, body, start)``.

    An accelerator always makes the ``most`` trips, so those past ``count`` must change nothing.
    """

    def on_cpu(start: T) -> T:
        return lax.fori_loop(jnp.zeros_like(count), count, body, start)

    def elsewhere(start: T) -> T:
        trips = jnp.arange(most, dtype=count.dtype)
        unroll = min(most, _MOST_UNROLLED)
        return lax.scan(lambda last, trip: (body(trip, last), None), start, trips, unroll=unroll)[0]

    return lax.platform_dependent(start, cpu=on_cpu, default=elsewhere)
