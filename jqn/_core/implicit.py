"""Derivatives of a solution, by the implicit function theorem and never by unrolling.

A method's residual r(x, θ) is zero at the solution, so ∂r/∂x · dx = -∂r/∂θ · dθ. A variable that
the method pins follows its position, and the equation holds for the rest.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.sparse.linalg import cg

from jqn._core.arithmetic import largest
from jqn._core.layout import is_known
from jqn._core.problem import Point, Problem
from jqn._core.state import State
from jqn._core.status import is_converged

# Up to this size the Hessian is formed and factorised; it takes 2 MB in float64.
_LARGEST_DENSE = 500

_Posed = tuple[Problem, Any]  # with its method, which holds any bounds and weights


def differentiable(solve: Callable[[Problem, Any], State], problem: Problem, setup: Any) -> State:
    """``solve(problem, setup)``, with derivatives by the data of the problem and the method."""
    if is_known((problem, setup)):
        return solve(problem, setup)

    @jax.custom_jvp
    def solution(problem: Problem, setup: Any) -> State:
        return solve(problem, setup)

    @solution.defjvp
    def solution_jvp(primals: tuple[Problem, Any], tangents: Any) -> tuple[State, State]:
        state = solution(*primals)
        still = jax.tree.map(_zero_tangent, state)
        posed, posed_dot = ((problem, setup.method) for problem, setup in (primals, tangents))
        point = _point_tangent(state, posed, posed_dot)
        return state, dataclasses.replace(still, _loop=still._loop._replace(point=point))

    # The copy costs nothing under jit. Without it, JAX 0.10 trips over a vmapped NumPy array.
    return solution(*jax.tree.map(lambda a: a if is_known(a) else jnp.copy(a), (problem, setup)))


def _point_tangent(state: State, posed: _Posed, posed_dot: _Posed) -> Point:
    point, (problem, method) = state._loop.point, posed
    # Away from a solution the theorem does not hold, and a plausible number would mislead.
    trust = jnp.where(is_converged(state.status), 1, jnp.nan).astype(point.x.dtype)

    def evaluate(posed: _Posed, x: Array) -> Point:
        return posed[1].evaluate(posed[0], x)

    def residual(posed: _Posed, x: Array) -> tuple[Array, Array]:
        there = evaluate(posed, x)
        return posed[1].residual(there), there.value

    held, held_dot = jnp.zeros(point.x.shape, bool), jnp.zeros_like(point.x)
    if (pinned := method.pinned(point)) is not None:
        _, moved = jax.jvp(lambda method: method.pinned(point).position, posed[1:], posed_dot[1:])
        held, held_dot = pinned.mask, jnp.where(pinned.mask, moved, 0)
    _, (residual_dot, value_dot) = jax.jvp(residual, (posed, point.x), (posed_dot, held_dot))
    _, hessian_times = jax.linearize(lambda x: residual(posed, x)[0], point.x)

    def reduced_times(vector: Array) -> Array:
        return jnp.where(held, vector, hessian_times(jnp.where(held, 0, vector)))

    free_dot = _solve_symmetric(reduced_times, jnp.where(held, 0, -residual_dot), problem.eps)
    _, point_dot = jax.jvp(evaluate, (posed, point.x), (posed_dot, trust * (held_dot + free_dot)))
    # The value is stationary in the free variables, so its derivative needs no linear solve.
    tangent: Point = point_dot._replace(value=trust * value_dot)
    return tangent


def _solve_symmetric(times: Callable[[Array], Array], target: Array, eps: float) -> Array:
    """Solve ``times(v) = target``, and give NaN if no ``v`` was found that does."""

    def solve(times: Callable[[Array], Array], target: Array) -> Array:
        if target.size <= _LARGEST_DENSE:
            basis = jnp.eye(target.size, dtype=target.dtype) + jnp.zeros_like(target)[None]
            solution = jnp.linalg.solve(jax.vmap(times)(basis), target)
        else:
            solution, _ = cg(times, target, tol=eps**0.75)
        solved = largest(times(solution) - target) <= eps**0.25 * largest(target)
        return jnp.where(solved, solution, jnp.nan)

    solution: Array = lax.custom_linear_solve(times, target, solve, symmetric=True)
    return solution


def _zero_tangent(leaf: Array) -> Any:
    if jnp.issubdtype(leaf.dtype, jnp.inexact):
        return jnp.zeros_like(leaf)
    return np.zeros(leaf.shape, jax.dtypes.float0)
