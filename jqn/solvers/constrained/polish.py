"""Newton's method on the KKT conditions of the constraints that look active.

With a large W, the step solves

    (H + JᵀW·J)·d = -(∇f - Jᵀλ + JᵀW·c),   λ ← λ - W·(c + J·d),

which is stabilised SQP (Wright 1998). Unlike the plain KKT system, it stays regular where
constraints are redundant, and it is positive definite only near a minimum.
"""

from collections.abc import Hashable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._batching.jaxprs import has_opaque_calls
from jqn._linalg.dense import (
    columns_of,
    diagonal_of,
    inner_products,
    matmul,
    plus_diagonal,
    solve_definite,
)
from jqn._problem import Point, Problem
from jqn._problem.modes import FORWARD, SECOND, needs_forward_mode
from jqn._problem.program import derivative_key
from jqn._pytree import select, while_loop
from jqn.solvers.constrained.constraints import ConstrainedMethod, Constraints
from jqn.solvers.constrained.scales import Scales

# The matrices have this many entries at most: 16 MB in float64.
_MOST_ENTRIES = 2_000_000
_MOST_STEPS = 12
# Steps after the first that may fail to halve the error, as those that change the active set do.
_MOST_FAILURES = 3


class _NewtonState(NamedTuple):
    x: Array
    multipliers: Array
    best: Point
    error: Array  # of the best
    nfev: Array
    failures: Array


def polishing_key(problem: Problem, constraints: Constraints) -> Hashable | None:
    """What identifies the second derivatives; ``None`` if they are too many or do not exist."""
    size = problem.layout.size
    is_small = size * (size + constraints.size) <= _MOST_ENTRIES
    return second_derivative_key(problem, constraints) if is_small else None


def second_derivative_key(problem: Problem, constraints: Constraints) -> Hashable | None:
    """``None`` if JAX cannot take them."""
    functions = problem.function, constraints.system.function
    if any(has_opaque_calls(function.program.jaxpr) for function in functions):
        return None

    def first_derivative(function: Any, x: Any) -> Any:
        return jax.jvp(function, [x], [x])

    def second_derivative(function: Any, x: Any) -> Any:
        derive = jax.jacfwd if constraints.system.is_forward else jax.grad
        return first_derivative(derive(lambda x: jnp.sum(function(x)[0])), x)

    try:
        ways = FORWARD, SECOND[constraints.system.is_forward :]
        for function, way in zip(functions, ways, strict=True):
            if function.program.has_opaque_derivative:
                needs_forward_mode(function.program, way, len(problem.layout.variables))
        return tuple(map(derivative_key, functions, (first_derivative, second_derivative)))
    except (TypeError, ValueError, NotImplementedError):
        return None


def newton_steps(
    method: ConstrainedMethod, problem: Problem, scales: Scales, point: Point, budget: Array
) -> tuple[Point, Array]:
    """The iterate of least error, from this point on, and the evaluations spent."""
    constraints, box = method.constraints, method.box

    def running(state: _NewtonState) -> Array:
        may_improve = (state.error > problem.eps) & (state.failures <= _MOST_FAILURES)
        has_budget = state.nfev < jnp.minimum(budget, _MOST_STEPS)
        return may_improve & has_budget & jnp.isfinite(jnp.sum(state.x))

    def advance(state: _NewtonState) -> _NewtonState:
        def equations(x: Array) -> tuple[Array, Point]:
            there = constraints.attach(problem.evaluate(x), state.multipliers)
            return jnp.concatenate([there.detail.gradient, there.detail.values]), there

        _, matvec, here = jax.linearize(equations, state.x, has_aux=True)
        error = scales.error(constraints, box, here)
        failures = jnp.where(error < state.error / 2, 0, 1).astype(jnp.int32)
        return _NewtonState(
            *_step(method, scales, here, columns_of(matvec, state.x), problem.eps),
            select(error < state.error, here, state.best),
            jnp.minimum(error, state.error),
            state.nfev + 1,
            state.failures + jnp.where(jnp.isfinite(error), failures, _MOST_FAILURES + 1),
        )

    zero, error = jnp.zeros((), jnp.int32), scales.error(constraints, box, point)
    start = _NewtonState(point.x, point.detail.multipliers, point, error, zero, zero)
    end = while_loop(running, advance, start)
    return end.best, end.nfev


def _step(
    method: ConstrainedMethod, scales: Scales, point: Point, derivatives: Array, eps: float
) -> tuple[Array, Array]:
    constraints, box = method.constraints, method.box
    hessian, columns = jnp.split(derivatives, [point.x.size], axis=1)
    values, multipliers, gradient = point.detail
    active = constraints.is_equality | (multipliers > scales.weights(1.0) * values)
    free = (point.x != box.bound_toward(-gradient)) & (box.lower < box.upper)
    # The error falls by 1 / W a step, and rounding adds eps·W.
    weights = jnp.where(active, scales.weights(eps**-0.5), 0)
    multipliers = jnp.where(active, multipliers, 0)
    columns = jnp.where(active[None], columns, 0)
    matrix = hessian + inner_products(columns * weights[None], columns)
    # A little more on the diagonal allows for solutions that are not isolated.
    least = eps * scales.slope / scales.length
    matrix = plus_diagonal(matrix, 4 * eps * diagonal_of(matrix) + least)
    matrix = jnp.where(free[:, None] & free[None], matrix, jnp.eye(len(matrix), dtype=matrix.dtype))
    downhill = matmul(columns, multipliers - weights * values) - point.grad
    step = solve_definite(matrix, jnp.where(free, downhill, 0))
    multipliers -= weights * (values + matmul(columns.T, step))
    return box.clip(point.x + step), constraints.clip_signs(multipliers)
