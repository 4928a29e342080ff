"""Annealing's default proposals: along one variable, or along a principal axis of the chain.

Either is a uniform step on a line, mirrored where the line leaves the bounds. Neither the line nor
the width depends on where the chain is, apart from an adaptation that dies away at a fixed
temperature, so a proposal is as likely as its reverse.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._problem import Box, Problem
from jqn._problem.program import Traced, trace
from jqn._problem.sampling import Key
from jqn._pytree import stored

# The best fraction of moves to accept in one dimension (Gelman, Roberts and Gilks 1996).
_ACCEPTANCE = 0.44
# Far moves span this many factors of ten, down from the reach.
_DECADES = 1.5
# More axes would cost more than a cheap objective, and each would seldom have its turn.
_MOST_AXES = 4
# The axes remember this many moves of each variable. Fewer are noisy, and more lag behind.
_MEMORY = 70
# The share of the moves that are along axes. A few must be, to find out whether they are of use.
_LEAST_SHARE, _MOST_SHARE = 0.02, 0.7
# An axis whose near width is between these is taken ever more often. Noise explains the first.
_USELESS, _USEFUL = 1.7, 3.5
# That width adapts at this fraction of the usual rate, so that noise does not pass for coupling.
_DAMPING = 0.4


def _width(near: Array, reach: Array, draw: Array) -> Array:
    """Half of the moves are near ones, whose widths adapt. The rest can leave a basin."""
    return jnp.where(draw < 0.5, near, reach * 10 ** (_DECADES * (1 - 2 * draw)))


def _adapted(near: Array, is_accepted: Array, rate: Array) -> Array:
    return near * jnp.exp(rate * (is_accepted.astype(rate.dtype) - _ACCEPTANCE))


def _mirror(x: Array, box: Box) -> Array:
    """A mirror keeps the move symmetric, where a clip would not."""
    bound = box.clip(x)
    return box.clip(bound + (bound - x))


@stored
class Widths(NamedTuple):
    """Of the moves of single variables."""

    near: Array
    reach: Array

    @classmethod
    def initial(cls, x: Array, box: Box, x_scale: Array | float = 1.0) -> "Widths":
        room = box.upper - box.lower
        reach = jnp.where(jnp.isfinite(room), room, 10 * jnp.maximum(x_scale, abs(x)))
        return cls(reach / 10, reach)

    def propose(self, x: Array, box: Box, step: Array, draws: Array) -> tuple[Array, Array]:
        """The proposal from two uniform draws, and the mask of the near width that it used."""
        is_chosen = lax.iota(np.int32, x.size) == lax.rem(step, np.int32(x.size))
        new = _mirror(x + _width(self.near, self.reach, draws[0]) * (2 * draws[1] - 1), box)
        return jnp.where(is_chosen, new, x), is_chosen & (draws[0] < 0.5)

    def adapt(self, used: Array, is_accepted: Array, rate: Array, box: Box) -> "Widths":
        near = jnp.minimum(_adapted(self.near, is_accepted, rate), box.upper - box.lower)
        return self._replace(near=jnp.where(used, near, self.near))


@stored
class Axes(NamedTuple):
    """The leading principal axes of the chain's recent places, which run along its valleys.

    They are those of the correlations, so neither units nor bounds matter. They are learnt as in
    Weng, Zhang and Hwang (2003), "Candid covariance-free incremental principal component analysis".
    """

    mean: Array
    spread: Array  # the mean distance from it, since a variance might overflow
    vectors: Array  # in the units of x, and as many spreads long as their eigenvalues
    near: Array  # the width of the near moves along each, over that of single variables

    @classmethod
    def initial(cls, x: Any) -> "Axes":
        """x may be a stored batch, or a NumPy array."""
        xp: Any = jnp if isinstance(x, Array) else np
        zeros = xp.zeros_like(x)
        vectors = xp.repeat(zeros[..., None, :], min(x.shape[-1], _MOST_AXES), -2)
        return cls(x, zeros, vectors, xp.ones_like(vectors[..., 0]))

    @property
    def _rows(self) -> Array:
        return lax.iota(np.int32, len(self.near))

    def _standard(self, array: Array) -> Array:
        spread = jnp.where(self.spread > 0, self.spread, jnp.inf)
        return array / lax.broadcast_to_rank(spread, array.ndim)

    def propose(
        self, x: Array, box: Box, widths: Widths, draws: Array
    ) -> tuple[Array, Array, Array]:
        """From four draws: a proposal, whether to make it, and the mask of its near width."""
        # The cube favours the first axis, which is the most likely to lead to another basin.
        is_chosen = self._rows == (draws[2] ** 3 * len(self.near)).astype(np.int32)
        vector = jnp.sum(jnp.where(is_chosen[:, None], self.vectors, 0), 0)
        length = jnp.sqrt(jnp.sum(jnp.where(vector != 0, vector / widths.near, 0) ** 2))
        direction = vector / jnp.where(length > 0, length, 1)
        near = jnp.sum(jnp.where(is_chosen, self.near, 0))

        moves, size = direction != 0, jnp.where(direction != 0, abs(direction), 1)

        def shortest(distances: Array) -> Array:
            return jnp.min(jnp.where(moves, distances / size, jnp.inf))

        line = Box(
            -shortest(abs(box.bound_toward(-direction) - x)),
            shortest(abs(box.bound_toward(direction) - x)),
        )
        # The chord is the same from every point of it, and one reflection then suffices.
        width = jnp.minimum(_width(near, shortest(widths.reach), draws[0]), line.upper - line.lower)
        new = box.clip(x + _mirror(width * (2 * draws[1] - 1), line) * direction)

        share = jnp.clip(
            _MOST_SHARE * (near - _USELESS) / (_USEFUL - _USELESS), _LEAST_SHARE, _MOST_SHARE
        )
        is_made = (draws[3] < share) & (length > 0) & (width > 0) & (width < jnp.inf)
        return new, is_made, is_chosen & (draws[0] < 0.5)

    def adapt(self, used: Array, is_accepted: Array, rate: Array) -> "Axes":
        near = _adapted(self.near, is_accepted, _DAMPING * rate)
        near = jnp.minimum(near, 1 / jnp.finfo(near.dtype).eps)
        return self._replace(near=jnp.where(used, near, self.near))

    def learn(self, x: Array, step: Array, steady: Array) -> "Axes":
        """Successive places are much alike, so each step updates one axis."""
        count, memory = len(self.near), _MEMORY * x.size
        rate = 1 / (jnp.minimum(step + count, memory) + steady).astype(x.dtype)
        deviation = x - self.mean
        spread = self.spread + rate * (abs(deviation) - self.spread)
        new = self._replace(mean=self.mean + rate * deviation, spread=spread)

        axes, sample = new._standard(self.vectors), new._standard(deviation)
        lengths = jnp.sqrt(jnp.sum(axes**2, 1, keepdims=True))
        axes /= jnp.where(lengths > 0, lengths, 1)
        turn = lax.rem(step, np.int32(count))
        parts = jnp.where(self._rows < turn, jnp.sum(axes * sample[None], 1), 0)
        sample -= jnp.sum(parts[:, None] * axes, 0)
        parts = jnp.where(lengths > 0, jnp.sum(axes * sample[None], 1, keepdims=True), 1)
        vectors = self.vectors + count * rate * (parts * (spread * sample)[None] - self.vectors)
        is_due = (self._rows == turn)[:, None] & (step >= x.size)
        return new._replace(vectors=jnp.where(is_due, vectors, self.vectors))


def trace_proposal(
    propose: Any, key: Key, held: Sequence[Array], problem: Problem, name: str = "propose"
) -> Traced:
    """``propose`` as a function of a key's data and the flat x."""
    layout = problem.layout
    if not callable(propose):
        raise TypeError(f"{name} must be a function, called as {name}(key, x), not {propose!r}.")

    def flat(data: Array, x: Array) -> Array:
        own_key = jax.random.wrap_key_data(data, impl=key.kind)
        new = propose(own_key, layout.assemble(layout.unflatten(x), held))
        leaves = layout.match(new, f"What {name} returns")
        for leaf, variable in zip(leaves, layout.variables, strict=True):
            if variable.dtype.kind in "biu" and jnp.result_type(leaf).kind not in "biu":
                raise TypeError(
                    f"{name} returns {jnp.result_type(leaf)} where x0 has {variable.dtype}."
                )
        cast = [jnp.asarray(a, v.dtype) for a, v in zip(leaves, layout.variables, strict=True)]
        return layout.flatten(cast, problem.dtype)

    return trace(flat, problem.typed(key.data.shape, key.data.dtype), problem.typed((layout.size,)))
