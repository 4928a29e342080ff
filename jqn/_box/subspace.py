"""The minimum of the model over the free variables, in O(mn).

With Z selecting them and H₀ = B₀⁻¹, the Sherman-Morrison-Woodbury formula gives the step

    q + Z·H₀·W·v,   K·v = Wᵀq,   K = M⁻¹ - WᵀZ·H₀·W,

where q is the step that B₀ alone would give. Forming K costs O(m²n), so it is kept between
iterations, and mended for the newest pair and for each variable that changes sides.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._box.tournament import drain
from jqn._core.arithmetic import row
from jqn._curvature.compact import Compact, with_cross
from jqn._curvature.twoloop import combine, project


class Subspace(NamedTuple):
    """A set of free variables, with the sums that make up its K."""

    free: Array
    yy: Array  # over the free variables
    sy: Array  # over the held ones where s is the newer; elsewhere minus that over the free
    ss: Array  # over the held variables

    @classmethod
    def none_free(cls, model: Compact) -> "Subspace":
        free = jnp.zeros(model.history.ring.s.shape[1], bool)
        return cls(free, jnp.zeros_like(model.ss), model.sy, model.ss)

    def moved(self, model: Compact, free: Array) -> "Subspace":
        """For these free variables, and a model that has at most one new pair."""
        ring, zeros = model.history.ring, jnp.zeros_like(model.history.ring.rho)
        is_new = ring.slots == ring.newest
        # Held variables seldom move, so the newest s is summed over them one by one too.
        visited = (free != self.free) | (~free & (row(ring.s, ring.newest) != 0))
        keys = jnp.where(visited & jnp.any(model.used), 0, np.float32(np.inf))
        sy, ss = (with_cross(sums, is_new, zeros, zeros) for sums in (self.sy, self.ss))
        yy, sy, ss = drain(keys, _is_pending, _visit, (self.yy, sy, ss), (model, self.free, free))

        y = jnp.where(free, row(ring.y, ring.newest), 0)
        new_yy = project(ring.y, y * model.history.metric)
        sy = jnp.where(is_new[None, :], -project(ring.s, y)[:, None], sy)
        return Subspace(free, with_cross(yy, is_new, new_yy, new_yy), sy, ss)

    def minimiser(self, model: Compact, plain: Array, coordinates: Array) -> Array:
        """The step, from q and Wᵀq."""
        history = model.history
        of_y, of_s = model.solved(self.yy, self.sy, self.ss, coordinates)
        change = history.metric * combine(history.gamma * of_y, history.ring.y)
        return jnp.where(self.free, plain + change + combine(of_s, history.ring.s), plain)


_Sums = tuple[Array, Array, Array]


def _is_pending(key: Array, sums: _Sums) -> Array:
    return key == 0


def _visit(key: Array, index: Array, sums: _Sums, fixed: tuple[Compact, Array, Array]) -> _Sums:
    (yy, sy, ss), (model, was_free, is_free) = sums, fixed
    y, s, weight = model.variable(index)
    was, now = (row(free, index).astype(s.dtype) for free in (was_free, is_free))
    is_new = model.history.ring.slots == model.history.ring.newest
    # The sums of the newest s have no term of this variable yet.
    return (
        yy + jnp.outer((now - was) * weight * y, y),
        sy + jnp.outer(jnp.where(is_new, 1 - now, was - now) * s, y),
        ss
        + jnp.where(is_new[:, None] | is_new[None], 1 - now, was - now) * jnp.outer(s / weight, s),
    )
