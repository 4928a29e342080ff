"""L-BFGS-B's two subproblems for a few variables, with the model as a matrix.

The compact form solves systems of the size of the memory, whatever n is. For a small n it is less
work, and far less to compile, to apply the BFGS updates to B and to its inverse H entry by entry.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.dense import matmul
from jqn._linalg.vectors import dot, row, smallest
from jqn._pytree import while_loop
from jqn.solvers.quasi_newton.history import History

# The updates take about 4·m·n² operations, and the compact form 10·m³. At the default memory m of
# 10, they meet near this n.
MOST_VARIABLES = 16


class Matrices(NamedTuple):
    """Both are needed: where variables are badly scaled, rounding spoils B long before H."""

    hessian: Array
    inverse: Array

    @classmethod
    def of(cls, history: History) -> "Matrices":
        """By formulas 6.19 and 6.17 of Nocedal and Wright. An empty slot changes neither.

        B ← B + ρ·y·yᵀ - Bs·(Bs)ᵀ / sᵀBs
        H ← H + u·sᵀ - ρ·s·(Hy)ᵀ,   u = ρ·((1 + ρ·yᵀHy)·s - Hy)
        """
        ring, size = history.ring, history.ring.s.shape[1]

        def update(slot: Array, matrices: Matrices) -> Matrices:
            s, y, rho = row(ring.s, slot), row(ring.y, slot), row(ring.rho, slot)
            bs, hy = matmul(s, matrices.hessian), matmul(y, matrices.inverse)
            sbs = dot(s, bs)
            scaled_bs = jnp.where((rho > 0) & (sbs > 0), bs / sbs, 0)
            u = rho * ((1 + rho * dot(y, hy)) * s - hy)
            return Matrices(
                matrices.hessian + _outer(rho * y, y) - _outer(scaled_bs, bs),
                matrices.inverse + _outer(u, s) - _outer(rho * s, hy),
            )

        first, is_diagonal = history.gamma * history.diagonal, jnp.eye(size, dtype=bool)
        start = cls(*(jnp.where(is_diagonal, a.reshape(1, -1), 0) for a in (1 / first, first)))
        return cls(*ring.sweep(update, start, newest_first=False))

    def first_minimum(self, gradient: Array, direction: Array, breakpoints: Array) -> Array:
        """The t of the model's first local minimum along min(t, breakpoints)·direction."""
        # The curvature is a sum of terms that cancel: what is left may be all round-off.
        least_curvature = -jnp.finfo(gradient.dtype).eps * dot(gradient, direction)

        def follow_segment(last: tuple[Array, Array]) -> tuple[Array, Array]:
            t, _ = last
            is_moving = breakpoints > t
            velocity = jnp.where(is_moving, direction, 0)
            change = matmul(velocity, self.hessian)
            slope = dot(gradient, velocity) + dot(change, jnp.minimum(t, breakpoints) * direction)
            curvature = jnp.maximum(dot(change, velocity), least_curvature)
            minimiser = t + jnp.where(slope < 0, -slope / curvature, 0)
            end = smallest(jnp.where(is_moving, breakpoints, jnp.inf))
            goes_on = (end <= minimiser) & (end < jnp.inf)
            return jnp.where(goes_on, end, minimiser), goes_on

        start = jnp.zeros_like(least_curvature), jnp.ones_like(least_curvature, bool)
        return while_loop(lambda last: last[1], follow_segment, start)[0]

    def minimise(self, gradient: Array, is_free: Array, fixed: Array) -> Array:
        """The model's minimum, where each variable that is not free makes its ``fixed`` step.

        It imposes those on the quasi-Newton step one by one, each by a step of Gaussian
        elimination on H, which leaves the inverse of B's block for the other variables.
        """
        indices = lax.iota(np.int32, gradient.size)

        def fix_next(last: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            step, inverse, is_done = last
            is_next = indices == smallest(jnp.where(is_done, indices.size, indices))
            unit = is_next.astype(step.dtype)
            column = matmul(unit, inverse)
            pivot = dot(unit, column)
            ratios = jnp.where(pivot > 0, column / pivot, 0)
            step += ratios * dot(unit, fixed - step)
            return step, inverse - _outer(ratios, column), is_done | is_next

        # The gradient of a fixed variable has no effect on the others, but its rounding would.
        start = -matmul(jnp.where(is_free, gradient, 0), self.inverse), self.inverse, is_free
        step, _, _ = while_loop(lambda last: ~jnp.all(last[2]), fix_next, start)
        return jnp.where(is_free, step, fixed)


def _outer(left: Array, right: Array) -> Array:
    return left[:, None] * right[None]
