"""How differential evolution makes a trial for each member: a mutation, and then a crossover."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import dot, total
from jqn._pytree import stored

ADAPTIVE = "adaptive"
# Of the member x, the leader b, the factor f and distinct other members r. The names are scipy's.
# With each is the number of those others.
_MUTATIONS: dict[str, tuple[int, Callable[..., Array]]] = {
    "best1": (2, lambda x, b, f, r: b + f * (r[0] - r[1])),
    "best2": (4, lambda x, b, f, r: b + f * (r[0] - r[2] + (r[1] - r[3]))),
    "rand1": (3, lambda x, b, f, r: r[0] + f * (r[1] - r[2])),
    "rand2": (5, lambda x, b, f, r: r[0] + f * (r[1] - r[3] + (r[2] - r[4]))),
    "randtobest1": (3, lambda x, b, f, r: r[0] + f * (b - r[0] + (r[1] - r[2]))),
    "currenttobest1": (2, lambda x, b, f, r: x + f * (b - x + (r[0] - r[1]))),
}
STRATEGIES = [ADAPTIVE, *(name + crossover for name in _MUTATIONS for crossover in ("bin", "exp"))]

_SPREAD = 0.1  # of each member's F and CR around their means, as in JADE
_LEARNING_RATE = 0.2


def count_others(strategy: str) -> int:
    return _mutation(strategy)[0]


def _mutation(strategy: str) -> tuple[int, Callable[..., Array]]:
    return _MUTATIONS["currenttobest1" if strategy == ADAPTIVE else strategy[:-3]]


def as_index(draws: Array, count: int) -> Array:
    """Uniform draws as integers below the ``count``."""
    return jnp.minimum((draws * count).astype(np.int32), count - 1)


def mutate(strategy: str, members: Array, leaders: Array, factors: Array, draws: Array) -> Array:
    """``draws`` has a row for each of the other members that the strategy takes."""
    size, others = len(members), []
    picks = [jnp.arange(size, dtype=np.int32)]
    for draw in draws:
        # It counts among those not yet picked, and so steps over each of the earlier picks.
        index = pick = as_index(draw, size - len(picks))
        for earlier in reversed(picks):
            index += (index >= earlier).astype(np.int32)
        picks.append(pick)
        others.append(rows_at(members, index))
    return _mutation(strategy)[1](members, rows_at(members, leaders), factors[:, None], others)


def rows_at(array: Array, indices: Array) -> Array:
    return array.at[indices].get(mode="promise_in_bounds", wrap_negative_indices=False)


def crossover(strategy: str, rates: Array, first: Array, draws: Array) -> Array:
    """Which entries of each trial are its mutant's. One always is, which ``first`` draws."""
    n = draws.shape[1]
    offsets = jnp.arange(n, dtype=np.int32)[None] - as_index(first, n)[:, None]
    if not strategy.endswith("exp"):
        return (offsets == 0) | (draws < rates[:, None])
    # The run of entries that follows has a geometric length.
    offsets = jnp.where(offsets < 0, offsets + n, offsets)
    return (offsets == 0) | (draws[:, :1] < rates[:, None] ** offsets.astype(rates.dtype))


@stored
class Adaptation(NamedTuple):
    """The means of F and CR, which follow the trials that succeed.

    This is JADE (Zhang and Sanderson, 2009). Each success is weighted by its gain, as in SHADE
    (Tanabe and Fukunaga, 2013), which keeps CR from sinking on problems whose variables interact.
    """

    factor: Array
    rate: Array

    @classmethod
    def initial(cls, dtype: np.dtype) -> "Adaptation":
        return cls(jnp.asarray(0.5, dtype), jnp.asarray(0.9, dtype))

    def draw(self, draws: Array) -> tuple[Array, Array]:
        """F from a Cauchy distribution that is cut off at 0, and CR from a triangular one."""
        least = jnp.arctan(-self.factor / _SPREAD)
        factors = self.factor + _SPREAD * jnp.tan(least + draws[0] * (np.pi / 2 - 1e-3 - least))
        rates = self.rate + 6**0.5 * _SPREAD * (draws[1] - draws[2])
        return jnp.clip(factors, 0, 1), jnp.clip(rates, 0, 1)

    def learn(self, factors: Array, rates: Array, gains: Array) -> "Adaptation":
        def toward(mean: Array, values: Array) -> Array:
            weights = gains * values  # Lehmer's mean favours the bolder of the successes.
            is_informed = (total(weights) > 0) & (total(weights) < np.inf)
            found = dot(weights, values) / jnp.where(is_informed, total(weights), 1)
            return jnp.where(is_informed, mean + _LEARNING_RATE * (found - mean), mean)

        return Adaptation(toward(self.factor, factors), toward(self.rate, rates))
