"""Derivatives of a solution, by the implicit function theorem and never by unrolling.

A method's residual r(x, θ) is zero at the solution, so ∂r/∂x · dx = -∂r/∂θ · dθ.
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
from jqn._core.problem import Point, Problem
from jqn._core.state import State
from jqn._core.status import is_converged

# Up to this size the Hessian is formed and factorised; it takes 2 MB in float64.
_LARGEST_DENSE = 500


def differentiable(solve: Callable[[Problem, Any], State], problem: Problem, setup: Any) -> State:
    """``solve(problem, setup)``, with derivatives by whatever ``problem`` closes over."""
    if not any(map(_is_tracer, jax.tree.leaves((problem, setup)))):
        return solve(problem, setup)

    @jax.custom_jvp
    def solution(problem: Problem, setup: Any) -> State:
        return solve(problem, setup)

    @solution.defjvp
    def solution_jvp(primals: tuple[Problem, Any], tangents: Any) -> tuple[State, State]:
        state = solution(*primals)
        still = jax.tree.map(_zero_tangent, state)
        point = _point_tangent(state, primals[0], tangents[0])
        return state, dataclasses.replace(still, _loop=still._loop._replace(point=point))

    # The copy costs nothing under jit. Without it, JAX 0.10 trips over a vmapped NumPy array.
    return solution(*jax.tree.map(lambda a: jnp.copy(a) if _is_tracer(a) else a, (problem, setup)))


def _is_tracer(leaf: Any) -> bool:
    return isinstance(leaf, jax.core.Tracer)


def _point_tangent(state: State, problem: Problem, problem_dot: Problem) -> Point:
    x = state._loop.point.x
    # Away from a solution the theorem does not hold, and a plausible number would mislead.
    trust = jnp.where(is_converged(state.status), 1, jnp.nan).astype(x.dtype)

    def residual(problem: Problem, x: Array) -> tuple[Array, Array]:
        point = problem.evaluate(x)
        return state._method.residual(point), point.value

    _, (residual_dot, value_dot) = jax.jvp(lambda p: residual(p, x), (problem,), (problem_dot,))
    _, hessian_times = jax.linearize(lambda x: residual(problem, x)[0], x)
    x_dot = trust * _solve_symmetric(hessian_times, -residual_dot, problem.eps)
    _, point_dot = jax.jvp(Problem.evaluate, (problem, x), (problem_dot, x_dot))
    # The value is stationary in x, so its derivative needs no linear solve.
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
