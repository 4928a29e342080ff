"""The limited-memory inverse Hessian: which pairs it keeps, and its initial matrix."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._core.method import Turn
from jqn._core.pytree import dot
from jqn._curvature import twoloop
from jqn._curvature.precond import Precond
from jqn._curvature.scaling import Scaling
from jqn._curvature.twoloop import Ring, row, with_row

# Up to this n, the recursion on vectors is the faster one; XLA splits longer sums in two stages.
_SHORT_VECTOR = 32


class Pair(NamedTuple):
    """A step and the change of the gradient over it."""

    s: Array
    y: Array
    least_curvature: Array  # An s·y up to this is rounding error; infinite if there was no step.


class Gram(NamedTuple):
    """The inner products that the recursion on coefficients needs."""

    along_s: Array  # (memory,) sᵢ·gradient
    crossed: Array  # (memory, memory) yⱼ·sᵢ in row j, where pair j is newer than pair i


class History(NamedTuple):
    """An inverse Hessian H, kept as a ring of pairs that is written in place.

    Every turn takes the next slot, and a rejected pair leaves it void. So all members of a batch
    write the same slot, which is what lets them share vector instructions.
    """

    ring: Ring
    gram: Gram | None
    gamma: Array  # the scale of the initial matrix; 0 until the first gradient sets it
    scaling: Scaling | None  # stands in for a precond that the caller did not give

    @classmethod
    def empty(cls, memory: int, x: Array, precond: Precond) -> "History":
        pairs, numbers = jnp.zeros((memory, x.size), x.dtype), jnp.zeros(memory, x.dtype)
        gram = Gram(numbers, jnp.zeros((memory, memory), x.dtype))
        return cls(
            ring=Ring(pairs, pairs, numbers, jnp.zeros((), jnp.int32)),
            gram=gram if x.size > _SHORT_VECTOR else None,
            gamma=jnp.asarray(0 if precond.is_identity else 1, x.dtype),
            scaling=Scaling.uniform(x) if precond.is_identity else None,
        )

    def filled_from(self, other: "History") -> "History":
        """This empty history with the newest pairs of another, whose size and dtype may differ."""
        memory, theirs = len(self.ring.rho), other.ring
        age = jnp.arange(memory, 0, -1, dtype=jnp.int32)
        slots = (theirs.count - age) % len(theirs.rho)
        rho = jnp.where(age <= len(theirs.rho), theirs.rho[slots], 0)
        filled = History(
            ring=Ring(theirs.s[slots], theirs.y[slots], rho, jnp.asarray(memory, jnp.int32)),
            gram=other.gram and Gram(jnp.zeros_like(rho), other.gram.crossed[slots][:, slots]),
            gamma=jnp.where(jnp.any(rho > 0), other.gamma, self.gamma.astype(rho.dtype)),
            scaling=self.scaling and (other.scaling or self.scaling),
        )
        return jax.tree.map(lambda new, blank: new.astype(blank.dtype), filled, self)

    def times(self, vector: Array, precond: Precond, *, is_gradient: bool = False) -> Array:
        """H·vector. For the gradient last given to `pushed`, part of the work is already done."""

        def initial(q: Array) -> Array:
            return self.gamma * self._preconditioned(q, precond)

        if self.gram is None:
            return twoloop.on_vectors(self.ring, initial, vector)
        along_s = self.gram.along_s if is_gradient else twoloop.project(self.ring.s, vector)
        return twoloop.on_coefficients(self.ring, initial, vector, along_s, self.gram.crossed)

    def pushed(self, pair: Pair, gradient: Array, precond: Precond, turn: Turn) -> "History":
        """Take the next slot. The pair is kept only if H stays finite and positive definite.

        On the first turn there is no pair and no slot is taken: y is the ``gradient``.
        """
        s, y, old = pair.s, pair.y, self.ring
        sy, yy = dot(s, y), dot(y, self._preconditioned(y, precond))
        rho, gamma = 1 / sy, sy / yy
        usable = (sy > pair.least_curvature) & (gamma > 0) & jnp.isfinite(rho + gamma)
        rho, slot = jnp.where(usable, rho, 0), old.slot(old.count)

        def written(array: Array, new: Array) -> Array:
            new = jnp.where(usable, new, 0)
            if turn.is_warm:  # The first turn must leave the inherited pair in this slot alone.
                new = jnp.where(turn.first, row(array, slot), new)
            return with_row(array, slot, new)

        count = old.count + (~turn.first).astype(jnp.int32)
        ring = Ring(written(old.s, s), written(old.y, y), written(old.rho, rho), count)
        gram = self.gram
        if gram is not None:
            # The difference is as exact as y itself, and saves a pass over the steps.
            along_s = twoloop.project(ring.s, gradient)
            gram = Gram(along_s, written(gram.crossed, along_s - gram.along_s))

        limit = float(jnp.finfo(yy.dtype).max) ** 0.5
        unit_step = jnp.clip(lax.rsqrt(yy), 1 / limit, limit)
        gamma = jnp.where(usable, gamma, jnp.where(self.gamma > 0, self.gamma, unit_step))
        scaling = self.scaling and self.scaling.observed(s, y, rho, old.count)
        return History(ring, gram, gamma, scaling)

    def emptied(self, when: Array) -> "History":
        return self._replace(ring=self.ring._replace(rho=jnp.where(when, 0, self.ring.rho)))

    def _preconditioned(self, vector: Array, precond: Precond) -> Array:
        return precond(vector if self.scaling is None else self.scaling.diagonal * vector)
