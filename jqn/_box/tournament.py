"""A priority queue in arrays: O(n) to build and O(log n) to pop, with no sort."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core.arithmetic import least, row, with_row

# The entries that play each other. A group is a few SIMD registers, and n = 1e6 takes four rounds.
_GROUP = 32


class Tournament(NamedTuple):
    """``rounds[0]`` holds the keys in groups; each later round holds the last one's winners."""

    rounds: tuple[Array, ...]

    @classmethod
    def of(cls, keys: Array) -> "Tournament":
        rounds = []
        while keys.size > _GROUP:
            padded = jnp.pad(keys, (0, -keys.size % _GROUP), constant_values=np.inf)
            rounds.append(padded.reshape(-1, _GROUP))
            keys = jnp.min(rounds[-1], axis=1)
        return cls((*rounds, keys[None]))

    @property
    def smallest(self) -> Array:
        return least(self.rounds[-1][0])

    def pop(self) -> tuple[Array, "Tournament"]:
        """The index of the smallest key, and the queue in which that key is infinite."""
        key, index, visits = self.smallest, jnp.zeros((), jnp.int32), []
        for groups in reversed(self.rounds):
            group = row(groups, index)
            seats = jnp.arange(group.size, dtype=jnp.int32)
            seat = jnp.min(jnp.where(group == key, seats, group.size - 1))
            visits.append((index, group, seats == seat))
            index = index * _GROUP + seat

        rounds, winner = [], jnp.full_like(key, jnp.inf)
        for groups, (number, group, is_seat) in zip(self.rounds, reversed(visits), strict=True):
            group = jnp.where(is_seat, winner, group)
            rounds.append(with_row(groups, number, group))
            winner = jnp.min(group)
        return index, Tournament(tuple(rounds))
