"""The limited-memory inverse Hessian: which pairs it keeps, and its initial matrix γ·H₀.

H₀ is the caller's ``precond``, or else a diagonal that is learnt when a solve is slow.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching.barriers import barrier
from jqn._batching.lockstep import in_lockstep
from jqn._linalg.vectors import dot, row, set_row, total
from jqn._loop import Context
from jqn._problem.preconditioner import IDENTITY, Precond
from jqn._pytree import select, stored
from jqn._steps.step_length import Pair, default_scale
from jqn.solvers.quasi_newton import twoloop
from jqn.solvers.quasi_newton.twoloop import Gram, Ring

# Up to this n, the recursion on vectors is the faster one; XLA splits longer sums in two stages.
_SHORT_VECTOR = 32
# A solve that ends within so many steps is textbook L-BFGS. A diagonal that is used from the first
# step slows well-scaled problems by up to half.
_SHORTEST_WINDOW = 100
# Beyond this n, the first window would outlast the default maxiter.
_LARGEST_SCALED = 5000
# A diagonal must cut the misfit by this factor. One that does less is fitted to chance.
_LEAST_IMPROVEMENT = 2.0


@stored
class History(NamedTuple):
    """An inverse Hessian H, kept as a ring of pairs that is written in place.

    Every search takes the next slot, and a rejected pair leaves it empty. So all members of a batch
    write the same slot, which is what lets them share vector instructions.
    """

    ring: Ring
    gram: Gram | None
    gamma: Array  # 0 until the first gradient sets it
    scaling: "Scaling | None"  # H₀, if the caller gave no precond

    @classmethod
    def empty(cls, memory: int, x: Array, precond: Precond = IDENTITY) -> "History":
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

    def fill_from(self, other: "History") -> "History":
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
    def diagonal(self) -> Array | float:
        """H₀, where there is no precond."""
        return 1.0 if self.scaling is None else self.scaling.diagonal

    def for_pass(self, context: Context) -> "History":
        """The curvature check needs no pairs, so members with any number can make it together."""
        if context.probe is None:
            return self
        return self._with_taken(in_lockstep(jnp.where(context.is_checking, 0, self.ring.taken)))

    def after_pass(self, before: "History", context: Context) -> "History":
        """Undo `for_pass`."""
        if context.probe is None:
            return self
        return self._with_taken(jnp.where(context.is_checking, before.ring.taken, self.ring.taken))

    def _with_taken(self, taken: Array) -> "History":
        return self._replace(ring=self.ring._replace(taken=taken))

    def matvec(
        self, vector: Array, precond: Precond = IDENTITY, *, is_gradient: bool = False
    ) -> Array:
        """H·vector. For the gradient last given to `update`, part of the work is already done."""
        precondition = functools.partial(self._precondition, precond=precond)
        if self.gram is None:
            return twoloop.on_vectors(self.ring, self.gamma, precondition, vector)
        gram = self.gram if is_gradient else self.gram.with_vector(self.ring, vector)
        return twoloop.on_coefficients(self.ring, gram, self.gamma, precondition, vector)

    def update(
        self,
        pair: Pair,
        context: Context | None,
        precond: Precond = IDENTITY,
        gradient: Array | None = None,
    ) -> "History":
        """Take the next slot. The pair is kept only if H stays finite and positive definite.

        The curvature check takes no slot. Nor does the first pass, whose y is the first gradient.
        If each y is the change of a ``gradient``, giving that saves passes over the pairs.
        """
        s, y, old = pair.s, pair.y, self.ring
        sy, yy = pair.curvature, dot(y, self._precondition(y, precond))
        rho, gamma = 1 / sy, sy / yy
        takes_slot = ~(context.is_first | context.is_checking) if context else np.True_
        usable = barrier((gamma > 0) & jnp.isfinite(rho + gamma) & takes_slot)
        rho, slot = jnp.where(usable, rho, 0), old.slot(old.taken)

        def write(array: Array, new: Array) -> Array:
            new = jnp.where(usable, new, 0)
            if context and (context.is_warm or context.probe):  # The slot may hold a pair.
                new = jnp.where(takes_slot, new, row(array, slot))
            return set_row(array, slot, new)

        taken = old.taken + takes_slot.astype(np.int32)
        ring = Ring(write(old.s, s), write(old.y, y), write(old.rho, rho), taken)
        is_new = usable & (old.slots == slot)
        gram = self.gram and self.gram.update(ring, y, gradient, is_new, yy)

        gamma = jnp.where(usable, gamma, default_scale(self.gamma, yy))
        return History(ring, gram, gamma, self.scaling and self.scaling.update(ring))

    def rescale(self, x_scale: Array, is_initial: bool) -> "History | None":
        """With H₀ = x_scale². A history that keeps no diagonal can take one only at the start."""
        if self.scaling is None and not is_initial:
            return None
        zeros = jnp.zeros_like(x_scale)
        return self._replace(
            gram=self.gram and self.gram._replace(yv=None, yy=None),
            gamma=self.gamma if is_initial else jnp.ones_like(self.gamma),
            scaling=Scaling(x_scale**2, zeros, zeros),
        )

    def clear_if(self, condition: Array) -> "History":
        return self._replace(ring=self.ring._replace(rho=jnp.where(condition, 0, self.ring.rho)))

    def for_next_problem(self) -> "History":
        """If there is no pair, that problem's first gradient is to set γ."""
        return self._replace(gamma=jnp.where(jnp.any(self.ring.rho > 0), self.gamma, 0))

    def _precondition(self, vector: Array, precond: Precond) -> Array:
        return precond(vector if self.scaling is None else self.scaling.diagonal * vector)


@stored
class Scaling(NamedTuple):
    """A diagonal H₀ = D, for variables that are badly scaled.

    Over n conjugate steps, Σρ·s·sᵀ is the inverse Hessian and Σρ·y·yᵀ is the Hessian. So after a
    window of 2n steps, the diagonals of the two sums show each variable's scale, and

        Dᵢ = √(Σρ·sᵢ² / Σρ·yᵢ²)

    minimises the misfit (Σρ·sᵀD⁻¹s)(Σρ·yᵀDy), which is least where every s = D·y.
    """

    diagonal: Array
    step_squares: Array  # Σρ·s² in this window
    change_squares: Array  # Σρ·y²

    @classmethod
    def uniform(cls, x: Array) -> "Scaling | None":
        if x.size > _LARGEST_SCALED:
            return None
        return cls(jnp.ones_like(x), jnp.zeros_like(x), jnp.zeros_like(x))

    def update(self, ring: Ring) -> "Scaling":
        """Add the ring's pairs to the sums each time that it has come round."""

        def add_pair(slot: Array, sums: tuple[Array, Array]) -> tuple[Array, Array]:
            (steps, changes), rho = sums, row(ring.rho, slot)
            s, y = row(ring.s, slot), row(ring.y, slot)
            return steps + rho * s * s, changes + rho * y * y

        def add_ring(old: Scaling) -> Scaling:
            sums = ring.sweep(add_pair, (old.step_squares, old.change_squares), newest_first=False)
            new = Scaling(old.diagonal, *sums)
            return select(self.is_due(ring), new._refit(), new)

        return lax.cond(_is_multiple(ring.taken, len(ring.rho)), add_ring, lambda same: same, self)

    def is_due(self, ring: Ring) -> Array:
        """Whether a window ends with the ring's newest pair, so that the diagonal may change."""
        memory, size = ring.s.shape
        window = memory * math.ceil(max(_SHORTEST_WINDOW, 2 * size) / memory)
        return _is_multiple(ring.taken, window)

    def _refit(self) -> "Scaling":
        old, steps, changes = self
        steps_seen, changes_seen = dot(steps, 1 / old), dot(changes, old)
        balanced = total(jnp.sqrt(steps) * jnp.sqrt(changes))
        # The last factor keeps Σρ·yᵀDy, and so the meaning of γ, as it was.
        new = jnp.sqrt(steps) / jnp.sqrt(changes) * (changes_seen / balanced)
        improves = (steps_seen / balanced) * (changes_seen / balanced) > _LEAST_IMPROVEMENT
        diagonal = jnp.where(improves & (new > 0) & jnp.isfinite(new), new, old)
        return Scaling(diagonal, jnp.zeros_like(steps), jnp.zeros_like(changes))


def _is_multiple(count: Array, period: int) -> Array:
    return (count > 0) & (lax.rem(count, np.int32(period)) == 0)
