"""What Nelder-Mead makes of a collapsed simplex at default tolerances.

A collapse proves nothing (McKinnon 1998), so a new simplex must fail to gain before the solve
succeeds. Every measure here is relative to the rounding of x and f, or to the solve's own progress.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._batching.barriers import materialise
from jqn._linalg.vectors import pseudorandom
from jqn._loop import Context
from jqn._pytree import stored
from jqn.solvers.derivative_free.edges import ROUNDINGS, EdgeSearch

# A new simplex is at least this many times the collapsed one: room to turn into a narrow valley.
REGROWTH = 1000.0
# After a false collapse, this many new simplices in a row must gain nothing, and otherwise one.
_CONFIRMATIONS = 3
# The first of those has edges of this fraction of the way so far, since short ones crawl at a kink.
_WIDE = 0.1
# Terms that cancel make a value noisier than its rounding, so a relative gain below this is luck.
_LUCK = 1e-12
# The guessed edges vary by up to this factor from one restart to the next.
_VARIETY = 4.0
# A simplex has all but collapsed once its values differ by this many times their noise.
_NEARLY = 128.0
# The trial of a domain's edge goes in by this fraction of the way to the middle, and out by that.
_INSIDE, _OUTSIDE = 0.1, 1e-4


@stored
class Domain(NamedTuple):
    """Where the objective has been finite.

    A simplex finds a minimum on an edge of the domain that limits one variable, since a new one has
    edges along it. Against a slanted or curved one it jams, wherever the minimum is. A value that
    is not finite within the box around the finite ones shows an edge of the second kind.
    """

    lower: Array
    upper: Array
    is_slanted: Array
    blocked_spread: Array  # of the simplex's values, the least at which an edge was met

    def update(self, x: Array, value: Array, spread: Array) -> "Domain":
        is_finite = value < jnp.inf
        is_within = jnp.all((self.lower <= x) & (x <= self.upper)) & (x.size > 1)
        return Domain(
            jnp.where(is_finite, jnp.minimum(self.lower, x), self.lower),
            jnp.where(is_finite, jnp.maximum(self.upper, x), self.upper),
            self.is_slanted | (~is_finite & is_within & (spread < jnp.inf)),
            jnp.where(~is_finite & (spread < self.blocked_spread), spread, self.blocked_spread),
        )

    def straddling_vertices(self, x: Array) -> Array:
        """x, and for each variable a point just outside the box, with the others well inside it.

        Those are finite only if the edge is slanted, and a jammed simplex may never get there.
        """
        inward = (self.lower - x) / 2 + (self.upper - x) / 2
        is_own = jnp.eye(x.size, dtype=bool)
        ends = jnp.where(is_own, (x - _OUTSIDE * inward)[None], (x + _INSIDE * inward)[None])
        return jnp.concatenate([x[None], ends])


class Collapse(NamedTuple):
    x: Array
    value: Array
    extents: Array  # of the simplex
    noise: Array  # the spread of its values, and at least their rounding
    moves: Array  # of x since the last collapse
    gain: Array  # since then; infinite at the first
    fall: Array  # of the value since the start


@stored
class Restarts(NamedTuple):
    search: EdgeSearch
    domain: Domain
    response: Array  # that is wanted along each new edge; 0 if any will do
    noise: Array  # at the last collapse
    collapses: Array
    idle: Array  # restarts in a row that have gained nothing

    @classmethod
    def initial(cls, x: Any, zero: Any) -> "Restarts":
        domain = Domain(x, x, zero > 0, zero + zero.dtype.type(jnp.inf))
        return cls(EdgeSearch.initial(zero), domain, zero, zero, zero, zero)

    @property
    def has_stalled(self) -> Array:
        """Whether a restart has ever shown a collapse to be false."""
        return self.collapses > self.idle + 1

    @property
    def is_confirmed(self) -> Array:
        return self.idle >= jnp.where(self.has_stalled | self.is_blocked, _CONFIRMATIONS, 1)

    @property
    def is_blocked(self) -> Array:
        """Whether the domain's edge was in the way of a simplex that had all but collapsed."""
        return self.domain.blocked_spread <= _NEARLY * self.noise

    @property
    def is_jammed(self) -> Array:
        return self.is_blocked & self.domain.is_slanted

    @property
    def must_try_edge(self) -> Array:
        """Whether the next simplex, one of those that confirm, is to straddle the domain's edge."""
        return self.is_blocked & ~self.domain.is_slanted & (self.idle == 1)

    def after(self, collapse: Collapse, context: Context, eps: float) -> tuple["Restarts", Array]:
        """Take in a collapse. Also give a first guess at the new edges."""
        x, distance, noise = collapse.x, context.distance, collapse.noise
        is_idle = collapse.gain <= jnp.maximum(noise, self.noise) + _LUCK * abs(collapse.value)
        # Where f falls to 0, so does its rounding, and every restart would gain a little.
        negligible = eps**0.5 * jnp.minimum(abs(x), distance) + eps * distance
        is_idle |= (collapse.gain <= eps**1.5 * collapse.fall) & jnp.all(
            collapse.moves <= negligible
        )
        is_idle |= is_round_off(collapse.moves, x, context, eps) & (collapse.gain < jnp.inf)
        new = self._replace(
            noise=noise, collapses=self.collapses + 1, idle=jnp.where(is_idle, self.idle + 1, 0)
        )

        is_wide = new.has_stalled & ~is_idle
        # The floor of a narrow valley must show, though it falls far less than the walls rise.
        response = jnp.minimum(noise * eps**-0.75, collapse.fall)
        response = jnp.where(is_wide, _WIDE**2 * collapse.fall, response)
        response = jnp.maximum(response, REGROWTH * noise + jnp.finfo(x.dtype).tiny / eps)
        growth = jnp.sqrt(response / jnp.where(noise > 0, noise, response))
        sizes = jnp.where(abs(x) + distance > 0, abs(x) + distance, context.x_scale)
        edges = jnp.where(is_wide, _WIDE * distance, growth * collapse.extents)
        # XLA would compute these sines again for each vertex, and more than once.
        seed = 7 * self.collapses.astype(x.dtype)
        powers, sides = (materialise(pseudorandom(x, seed + k), seed) for k in (3, 0))
        edges *= _VARIETY**powers
        edges = jnp.maximum(edges, ROUNDINGS * eps * sizes)
        # A simplex that faces another way does not repeat the last one's mistake.
        edges = jnp.where(sides > 0, edges, -edges)
        # What blocked the way to an earlier point says nothing of this one.
        blocked = jnp.where(is_idle, self.domain.blocked_spread, jnp.inf)
        domain = self.domain._replace(blocked_spread=blocked)
        return new._replace(response=response, domain=domain), edges


def is_round_off(changes: Array, x: Array, context: Context, eps: float) -> Array:
    """A variable that tends to 0 has no rounding, so it is measured by the way that it has come."""
    unmoved = jnp.where(x == 0, eps**0.5 * context.x_scale, 0)
    least = eps**0.5 * jnp.where(context.distance > 0, context.distance, unmoved)
    return jnp.all(changes <= 2 * eps * (abs(x) + least))
