"""Hessian models that learn from noisy pairs. Each takes a pair with its damping λ: y + λ·s."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import cho_factor, cho_solve

from jqn._core.arithmetic import dot, total
from jqn._curvature.history import History, Pair
from jqn._curvature.precond import Precond
from jqn._curvature.twoloop import project

# The first B is this much softer than the first pair shows, since updates mend one that is too
# stiff only slowly. With none, RES took ten times the passes on real data.
_SOFTER = 1000.0


class Averaged(NamedTuple):
    """Limited memory, with γ the mean of its pairs' (Schraudolph, Yu and Günter)."""

    history: History
    gammas: Array

    @classmethod
    def empty(cls, memory: int, x: Array) -> "Averaged":
        history = History.empty(memory, x, Precond())._replace(gram=None, scaling=None)
        return cls(history, jnp.zeros(memory, x.dtype))

    def filled_from(self, other: "Averaged") -> "Averaged":
        history = self.history.filled_from(other.history)
        return Averaged(history, jnp.full_like(self.gammas, history.gamma))

    @property
    def gamma(self) -> Array:
        return self.history.gamma

    def with_gamma(self, gamma: Array) -> "Averaged":
        return self._replace(history=self.history._replace(gamma=gamma))

    def times(self, vector: Array) -> Array:
        return self.history.times(vector, Precond())

    def learnt(self, s: Array, y: Array, damping: Array) -> "Averaged":
        y += damping * s
        is_new = self.history.ring.slots == self.history.ring.slot(self.history.ring.taken)
        history = self.history.pushed(Pair(s, y, dot(s, y)), Precond(), None)
        gammas, used = jnp.where(is_new, history.gamma, self.gammas), history.ring.rho > 0
        mean = total(jnp.where(used, gammas, 0)) / jnp.maximum(1, total(used.astype(s.dtype)))
        return Averaged(history, gammas).with_gamma(jnp.where(mean > 0, mean, self.gamma))


class Regularised(NamedTuple):
    """A dense Hessian B whose eigenvalues stay above λ: RES, by Mokhtari and Ribeiro.

    Adding λ·I is no low-rank change, so each step factorises B, in O(n³).
    """

    hessian: Array  # 0 until the first pair
    gamma: Array  # Until then, H is γ times the identity.

    @classmethod
    def empty(cls, x: Array) -> "Regularised":
        return cls(jnp.zeros((x.size, x.size), x.dtype), jnp.zeros((), x.dtype))

    def filled_from(self, other: "Regularised") -> "Regularised":
        return Regularised(*(leaf.astype(self.gamma.dtype) for leaf in other))

    def with_gamma(self, gamma: Array) -> "Regularised":
        return self._replace(gamma=gamma)

    def times(self, vector: Array) -> Array:
        solved = cho_solve(cho_factor(self._or_identity(self.gamma)), vector)
        # Rounding can cost B its definiteness; the next few λ·I restore it.
        return jnp.where(jnp.isfinite(total(solved)), solved, self.gamma * vector)

    def learnt(self, s: Array, y: Array, damping: Array) -> "Regularised":
        sy = dot(s, y)
        gamma = sy / dot(y, y)
        old = self._or_identity(_SOFTER * gamma)
        bs = project(old, s)
        gained, lost = y / jnp.sqrt(sy), bs / jnp.sqrt(dot(s, bs))
        new = old + jnp.outer(gained, gained) - jnp.outer(lost, lost) + damping * self._identity
        sound = (gamma > 0) & jnp.isfinite(gamma + dot(gained, gained) + dot(lost, lost))
        return Regularised(jnp.where(sound, new, self.hessian), jnp.where(sound, gamma, self.gamma))

    @property
    def _identity(self) -> Array:
        return jnp.eye(len(self.hessian), dtype=self.hessian.dtype)

    def _or_identity(self, gamma: Array) -> Array:
        return jnp.where(self.hessian[0, 0] > 0, self.hessian, self._identity / gamma)
