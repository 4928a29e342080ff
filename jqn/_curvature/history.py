"""The limited-memory inverse Hessian: which pairs it keeps, and its initial matrix."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._core.arithmetic import dot, once, row, with_row
from jqn._core.method import Turn
from jqn._curvature import twoloop
from jqn._curvature.precond import Precond
from jqn._curvature.scaling import Scaling
from jqn._curvature.twoloop import Gram, Ring

# Up to this n, the recursion on vectors is the faster one; XLA splits longer sums in two stages.
_SHORT_VECTOR = 32


def kept_scale(gamma: Array, yy: Array) -> Array:
    """γ after a turn with no usable pair. On the first, y is the gradient: aim for a unit step."""
    limit = float(jnp.finfo(yy.dtype).max) ** 0.5
    return jnp.where(gamma > 0, gamma, jnp.clip(lax.rsqrt(yy), 1 / limit, limit))


class Pair(NamedTuple):
    """A step and the change of the gradient over it."""

    s: Array
    y: Array
    curvature: Array  # s·y, or 0 if there was no step or it is not clearly positive


def fitted_scale(gamma: Array, pair: Pair) -> Array:
    """γ = sᵀy / yᵀy, if the pair is usable."""
    yy = dot(pair.y, pair.y)
    fitted = pair.curvature / yy
    return jnp.where((fitted > 0) & jnp.isfinite(fitted), fitted, kept_scale(gamma, yy))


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
        pairs, zeros = jnp.zeros((memory, x.size), x.dtype), jnp.zeros(memory, x.dtype)
        square = jnp.zeros((memory, memory), x.dtype)
        scaling = Scaling.uniform(x) if precond.is_identity else None
        is_plain = precond.is_identity and scaling is None
        gram = Gram(zeros, square, *((zeros, square) if is_plain else (None, None)))
        return cls(
            ring=Ring(pairs, pairs, zeros, jnp.zeros((), jnp.int32)),
            gram=gram if x.size > _SHORT_VECTOR else None,
            gamma=jnp.asarray(0 if precond.is_identity else 1, x.dtype),
            scaling=scaling,
        )

    def filled_from(self, other: "History") -> "History":
        """This empty history with the newest pairs of another, whose size and dtype may differ."""
        other = jax.tree.map(lambda a: a.astype(self.gamma.dtype) if a.ndim else a, other)
        memory, theirs = len(self.ring.rho), other.ring
        age = jnp.arange(memory, 0, -1, dtype=jnp.int32)
        slots = (theirs.taken - age) % len(theirs.rho)
        rho = jnp.where(age <= len(theirs.rho), theirs.rho[slots], 0)
        ring = Ring(theirs.s[slots], theirs.y[slots], rho, jnp.asarray(memory, jnp.int32))
        return History(
            ring=ring,
            gram=self.gram and self.gram.with_pairs(ring),
            gamma=jnp.where(jnp.any(rho > 0), other.gamma.astype(rho.dtype), self.gamma),
            scaling=self.scaling and (other.scaling or self.scaling),
        )

    @property
    def metric(self) -> Array | float:
        """The diagonal that γ scales, where there is no precond."""
        return 1.0 if self.scaling is None else self.scaling.diagonal

    def times(self, vector: Array, precond: Precond, *, is_gradient: bool = False) -> Array:
        """H·vector. For the gradient last given to `pushed`, part of the work is already done."""
        precondition = functools.partial(self._preconditioned, precond=precond)
        if self.gram is None:
            return twoloop.on_vectors(self.ring, self.gamma, precondition, vector)
        gram = self.gram if is_gradient else self.gram.with_vector(self.ring, vector)
        return twoloop.on_coefficients(self.ring, gram, self.gamma, precondition, vector)

    def pushed(
        self, pair: Pair, precond: Precond, turn: Turn | None, gradient: Array | None = None
    ) -> "History":
        """Take the next slot. The pair is kept only if H stays finite and positive definite.

        On the first turn there is no pair and no slot is taken: y is the first gradient.
        If each y is the change of a ``gradient``, giving that saves passes over the pairs.
        """
        s, y, old = pair.s, pair.y, self.ring
        sy, yy = pair.curvature, dot(y, self._preconditioned(y, precond))
        rho, gamma = 1 / sy, sy / yy
        usable = once((gamma > 0) & jnp.isfinite(rho + gamma))
        rho, slot = jnp.where(usable, rho, 0), old.slot(old.taken)

        def written(array: Array, new: Array) -> Array:
            new = jnp.where(usable, new, 0)
            if turn and turn.is_warm:  # The first turn must leave the inherited pair here alone.
                new = jnp.where(turn.first, row(array, slot), new)
            return with_row(array, slot, new)

        taken = old.taken + ((~turn.first).astype(jnp.int32) if turn else 1)
        ring = Ring(written(old.s, s), written(old.y, y), written(old.rho, rho), taken)
        is_new = usable & (old.slots == slot)
        gram = self.gram and self.gram.advanced(ring, y, gradient, is_new, yy)

        gamma = jnp.where(usable, gamma, kept_scale(self.gamma, yy))
        scaling = self.scaling and self.scaling.after_turn(ring)
        return History(ring, gram, gamma, scaling)

    def emptied(self, when: Array) -> "History":
        return self._replace(ring=self.ring._replace(rho=jnp.where(when, 0, self.ring.rho)))

    def resumed(self) -> "History":
        """For a new problem with no precond. With no pair, its first gradient sets the scale."""
        return self._replace(gamma=jnp.where(jnp.any(self.ring.rho > 0), self.gamma, 0))

    def _preconditioned(self, vector: Array, precond: Precond) -> Array:
        return precond(vector if self.scaling is None else self.scaling.diagonal * vector)
