"""The exact solution for a guess at the active constraints, and the next guess.

This is the finite termination of Mehrotra and Ye (1993), followed by the primal-dual active-set
steps of Hintermüller, Ito and Kunisch (2002).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import matvec
from jqn._linalg.saddle_point import SaddlePoint
from jqn._linalg.vectors import inf_norm
from jqn._pytree import stored, while_loop
from jqn.solvers.constrained.quadratic.program import Program

_MOST_REFINEMENTS = 20
_SLOWEST_FALL = 0.7  # of the residual, for which another refinement is worth its cost


@stored
class Guess(NamedTuple):
    x: Array
    y: Array  # for the rows
    is_active: Array  # for each inequality among the constraints

    def weights(self) -> Array:
        return jnp.where(self.is_active, jnp.inf, 0).astype(self.x.dtype)

    def active_rows(self, program: Program) -> Array:
        return program.split(self.is_active | program.is_equality)[0]

    def snapped(self, program: Program) -> "Guess":
        """With x on its active bounds, and no multiplier for an inactive row."""
        _, at_lower, at_upper = program.split(self.is_active)
        x = jnp.where(at_upper, program.box.upper, self.x)
        x = jnp.where(at_lower | program.is_fixed, program.box.lower, x)
        return self._replace(x=x, y=jnp.where(self.active_rows(program), self.y, 0))

    def revised(self, program: Program) -> "Guess":
        """Take in the violated constraints, and release those with a negative multiplier."""
        gradient = program.gradient(self.x, self.y)
        pushes = jnp.concatenate([self.y, gradient, -gradient]) >= 0
        is_violated = program.left_sides(self.x) > program.limits
        is_active = jnp.where(self.is_active, pushes, is_violated)
        return self._replace(is_active=program.is_inequality & is_active)


class _Refinement(NamedTuple):
    x: Array
    y: Array
    size: Array  # of the last residual
    count: Array  # type: ignore[assignment]
    goes_on: Array


def solve_on_active_set(program: Program, system: SaddlePoint, guess: Guess) -> Guess:
    """``system`` has the guess's weights, and iterative refinement undoes its regularisation.

    Where x or y is not unique, it stays near the guess, and so within the other constraints.
    """
    guess, is_active = guess.snapped(program), guess.active_rows(program)
    eps = program.eps

    def refine(last: _Refinement) -> _Refinement:
        dual = jnp.where(system.is_free, program.gradient(last.x, last.y), 0)
        primal = jnp.where(is_active, program.d - matvec(program.C, last.x), 0)
        dx, dy = system.solve(-dual, primal)
        x, y = last.x + dx, last.y + dy
        size = jnp.maximum(inf_norm(dual), inf_norm(primal))
        change = jnp.maximum(
            inf_norm(dx) / (inf_norm(x) + eps**2), inf_norm(dy) / (inf_norm(y) + eps**2)
        )
        goes_on = (size < _SLOWEST_FALL * last.size) & (change > eps ** (2 / 3))
        return _Refinement(x, y, size, last.count + 1, goes_on & (last.count < _MOST_REFINEMENTS))

    infinite, zero = jnp.full((), jnp.inf, guess.x.dtype), jnp.zeros((), jnp.int32)
    start = _Refinement(guess.x, guess.y, infinite, zero, zero == 0)
    end = while_loop(lambda last: last.goes_on, refine, start)
    return guess._replace(x=end.x, y=end.y)
