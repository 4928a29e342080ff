"""The weights and the learning rates of CMA-ES, for a population and each doubling of it.

They are those of Akimoto and Hansen (2020), "Diagonal acceleration for covariance matrix
adaptation evolution strategies", whose rates follow the number of entries that are learnt.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import row


class Rates(NamedTuple):
    population: Any  # λ
    positive: Any  # the factor that makes the positive weights sum to 1
    negative: Any  # the factor on the others
    total: Any  # of all the weights
    selected: Any  # μ_eff
    rank_one: Any  # c₁
    rank_mu: Any  # c_μ
    path: Any  # c_c
    step_path: Any  # c_σ
    damping: Any  # d_σ

    @classmethod
    def at(
        cls, doublings: Array, most: int, population: int, like: Array, diagonal: bool
    ) -> "Rates":
        table = [_rates(population * 2**k, like.size, diagonal) for k in range(most + 1)]
        return cls(*row(jnp.asarray(table, like.dtype), doublings))

    def weights(self, ranks: Array) -> Array:
        """The best has rank 0. Those of the worse half are negative, for the active update."""
        raw = jnp.log((self.population + 1) / (2 * ranks + 2))
        return raw * jnp.where(raw > 0, self.positive, self.negative)


@functools.cache
def _rates(population: int, n: int, diagonal: bool) -> Rates:
    raw = np.log((population + 1) / (2 * np.arange(1, population + 1)))
    better, worse = raw[raw > 0], -raw[raw < 0]
    selected, rejected = (part.sum() ** 2 / np.sum(part**2) for part in (better, worse))
    entries = n if diagonal else n * (n + 1) / 2
    rank_one = 1 / (2 * (entries / n + 1) * (n + 1) ** 0.75 + selected / 2)
    ratio = selected + 1 / selected - 2 + population / (2 * population + 10)
    # A twentieth of the old matrix stays, so that the new one is definite even in float32.
    rank_mu = min(ratio * rank_one, 0.95 - rank_one)
    negative = min(1 + rank_one / rank_mu, 1 + 2 * rejected / (selected + 2))
    if not diagonal:
        negative = min(negative, (1 - rank_one - rank_mu) / (n * rank_mu))
    step_path = (selected + 2) / (n + selected + 5)
    damping = 1 + step_path + 2 * max(0, np.sqrt((selected - 1) / (n + 1)) - 1)
    return Rates(
        population,
        1 / better.sum(),
        negative / worse.sum(),
        1 - negative,
        selected,
        rank_one,
        rank_mu,
        np.sqrt(selected * rank_one) / 2,
        step_path,
        damping,
    )
