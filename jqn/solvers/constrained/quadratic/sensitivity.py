"""The linear system that gives the derivative of a quadratic program's solution."""

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import matvec
from jqn._linalg.saddle_point import Regularisation
from jqn._linalg.vectors import inf_norm, total
from jqn._problem import Box
from jqn.solvers.constrained.quadratic.active_set import Guess, solve_on_active_set
from jqn.solvers.constrained.quadratic.equilibration import Units
from jqn.solvers.constrained.quadratic.program import Program

# Rounding may have left a semidefinite matrix indefinite by about this many roundings.
_SHIFT = 16.0


def solve_linearised(given: Program, is_held: Array, target: Array) -> Array:
    """The (x, y) with P·x + Cᵀy and C·x as in ``target``, apart from those entries that are held.

    Dependent constraints do no harm. The result is NaN if there is no solution.
    """
    units, n, eps = Units.of(given), given.q.size, given.eps
    f, t = jnp.split(jnp.where(is_held, 0, target), [n])
    f, t = f / units.slopes, t / units.rows
    size = jnp.maximum(inf_norm(f), inf_norm(t))
    size = jnp.where(size > 0, size, 1)
    room = jnp.where(is_held[:n], 0, jnp.full_like(f, jnp.inf))
    program = units.apply(given)._replace(q=-f / size, d=t / size, box=Box(-room, room))
    is_active = jnp.concatenate([~is_held[n:], jnp.zeros(2 * n, bool)])
    guess, one = Guess(jnp.zeros_like(f), jnp.zeros_like(t), is_active), jnp.ones_like(size)
    system = program.factorise(
        guess.weights(), Regularisation(_SHIFT * eps * one, eps**0.75 * one, one)
    )
    x, y, _ = solve_on_active_set(program, system, guess)
    dual = jnp.where(system.is_free, program.gradient(x, y), 0)
    primal = jnp.where(is_held[n:], 0, matvec(program.C, x) - program.d)
    is_solved = total(dual**2) + total(primal**2) <= eps**0.5
    solution = size * jnp.concatenate(units.unscale(x, y))
    return jnp.where(is_held, target, jnp.where(is_solved, solution, jnp.nan))
