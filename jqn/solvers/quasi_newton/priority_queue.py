"""A priority queue as a tournament tree: O(n) to build and O(log n) to pop, with no sort."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.dispatch import accelerated
from jqn._batching.kernel import LIBRARY_REDUCTION
from jqn._linalg.vectors import row, set_row
from jqn._pytree import PyTree, T, vary, varying_axes, while_loop

# The entries that play each other. A group is a few SIMD registers, and n = 1e6 takes four rounds.
_GROUP = 32


class _Round(NamedTuple):
    """Keys in groups. A changed group is stored on the next pop, before anything is read: XLA
    would copy all the groups to write one after reading it."""

    groups: Array
    changed: Array
    number: Array  # of the changed group


class Tournament(NamedTuple):
    """The first round holds the keys, and each later one the winners of the round before."""

    rounds: tuple[_Round, ...]
    final: Array

    @classmethod
    def of(cls, keys: Array) -> "Tournament":
        rounds = []
        while keys.size > _GROUP:
            padded = jnp.pad(keys, (0, -keys.size % _GROUP), constant_values=np.inf)
            groups = padded.reshape(-1, _GROUP)
            rounds.append(_Round(groups, keys[:_GROUP], jnp.zeros((), jnp.int32)))
            keys = jnp.min(groups, axis=1)
        return cls(tuple(rounds), keys)

    @property
    def smallest(self) -> Array:
        return jnp.min(self.final)

    def pop(self) -> tuple[Array, "Tournament"]:
        """The index of the smallest key, and the queue in which that key is infinite."""
        key = self.smallest

        def seat_in(group: Array) -> tuple[Array, Array]:
            seats = jnp.arange(group.size, dtype=jnp.int32)
            seat = jnp.min(jnp.where(group == key, seats, group.size - 1))
            return seat, seats == seat

        index, is_finalist = seat_in(self.final)
        played = []
        for groups, changed, number in reversed(self.rounds):
            groups = set_row(groups, number, changed)
            group = row(groups, index)
            seat, is_seat = seat_in(group)
            played.append((_Round(groups, group, index), is_seat))
            index = index * _GROUP + seat

        rounds, winner = [], jnp.full_like(key, jnp.inf)
        for old, is_seat in reversed(played):
            rounds.append(old._replace(changed=jnp.where(is_seat, winner, old.changed)))
            winner = jnp.min(rounds[-1].changed)
        return index, Tournament(tuple(rounds), jnp.where(is_finalist, winner, self.final))


def fold_in_order(
    keys: Array,
    is_wanted: Callable[[Array, T], Array],
    visit: Callable[[Array, Array, T, Any], T],
    start: T,
    fixed: PyTree,
) -> T:
    """Fold ``visit(key, index, carry, fixed)`` over the keys in order, while they are wanted."""

    def fold(queue: Tournament, start: T, fixed: PyTree) -> T:
        def visit_next(state: tuple[Tournament, T]) -> tuple[Tournament, T]:
            queue, carry = state
            index, rest = queue.pop()
            return rest, visit(queue.smallest, index, carry, fixed)

        def goes_on(state: tuple[Tournament, T]) -> Array:
            queue, carry = state
            return is_wanted(queue.smallest, carry)

        first = vary((queue, start), varying_axes(fixed))
        _, last = while_loop(goes_on, visit_next, first)
        return last

    # A long vector keeps the whole solve from being one kernel, but this loop can still be one.
    is_long = keys.size >= LIBRARY_REDUCTION
    queue = Tournament.of(keys)
    return accelerated(fold, queue, start, fixed) if is_long else fold(queue, start, fixed)
