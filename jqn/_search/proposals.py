"""Symmetric random moves: one entry at a time, or the caller's own."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._box.bounds import Box
from jqn._core.problem import Problem
from jqn._core.program import Traced, trace
from jqn._core.sampling import Key

# The best share of moves to accept in one dimension (Gelman, Roberts and Gilks 1996).
_ACCEPTANCE = 0.44
# Far moves span this many factors of ten, down from the reach.
_DECADES = 1.5


class Widths(NamedTuple):
    """Half of the moves are near ones, whose widths adapt. The rest can leave a basin."""

    near: Array
    reach: Array

    @classmethod
    def first(cls, x: Array, box: Box) -> "Widths":
        room = box.upper - box.lower
        reach = jnp.where(jnp.isfinite(room), room, 10 * jnp.maximum(1, abs(x)))
        return cls(reach / 10, reach)

    def moved(self, x: Array, box: Box, step: Array, draws: Array) -> tuple[Array, Array]:
        """The proposal from two uniform draws, and the mask of the near width that it used."""
        is_chosen = lax.iota(np.int32, x.size) == lax.rem(step, np.int32(x.size))
        is_near = draws[0] < 0.5
        width = jnp.where(is_near, self.near, self.reach * 10 ** (_DECADES * (1 - 2 * draws[0])))
        new = x + width * (2 * draws[1] - 1)
        # A mirror keeps the move symmetric, where a clip would not.
        wall = box.clip(new)
        new = box.clip(wall + (wall - new))
        return jnp.where(is_chosen, new, x), is_chosen & is_near

    def adapted(self, used: Array, is_taken: Array, gain: Array, box: Box) -> "Widths":
        near = self.near * jnp.exp(gain * (is_taken.astype(gain.dtype) - _ACCEPTANCE))
        return self._replace(
            near=jnp.where(used, jnp.minimum(near, box.upper - box.lower), self.near)
        )


def traced_proposal(propose: Any, key: Key, held: Sequence[Array], problem: Problem) -> Traced:
    """``propose`` as a function of a key's data and the flat x."""
    layout = problem.layout
    if not callable(propose):
        raise TypeError(f"propose must be a function, called as propose(key, x), not {propose!r}.")

    def flat(data: Array, x: Array) -> Array:
        new = propose(
            jax.random.wrap_key_data(data, impl=key.kind),
            layout.assemble(layout.unflatten(x), held),
        )
        leaves = layout.match(new, "What propose returns")
        for leaf, variable in zip(leaves, layout.variables, strict=True):
            if variable.dtype.kind in "biu" and jnp.result_type(leaf).kind not in "biu":
                raise TypeError(
                    f"propose returns {jnp.result_type(leaf)} where x0 has {variable.dtype}."
                )
        cast = [jnp.asarray(a, v.dtype) for a, v in zip(leaves, layout.variables, strict=True)]
        return layout.flatten(cast, problem.dtype)

    return trace(flat, problem.typed(key.data.shape, key.data.dtype), problem.typed((layout.size,)))
