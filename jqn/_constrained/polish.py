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

from jqn._box.bounds import Box
from jqn._constrained.constraints import Constraints
from jqn._constrained.scales import Scales
from jqn._core.linalg import apply, columns_of, products, solve_definite
from jqn._core.problem import Point, Problem
from jqn._core.program import derivative_key
from jqn._core.pytree import choose, while_loop
from jqn._speed.jaxprs import has_opaque_calls

# The matrices have this many entries at most: 16 MB in float64.
_MOST_ENTRIES = 2_000_000
_MOST_STEPS = 12
# Steps that may fail to halve the error, as those that change the active set do.
_SETBACKS = 3


class _Progress(NamedTuple):
    x: Array
    multipliers: Array
    best: Point
    error: Array  # of the best
    nfev: Array
    setbacks: Array


def polishing_key(problem: Problem, constraints: Constraints) -> Hashable | None:
    """What identifies the second derivatives; ``None`` if they are too many or do not exist."""
    size, functions = problem.layout.size, (problem.function, constraints.system.function)
    if size * (size + constraints.size) > _MOST_ENTRIES:
        return None
    if any(has_opaque_calls(function.program.jaxpr) for function in functions):
        return None

    def once(function: Any, x: Any) -> Any:
        return jax.jvp(function, [x], [x])

    def twice(function: Any, x: Any) -> Any:
        derive = jax.jacfwd if constraints.system.is_forward else jax.grad
        return once(derive(lambda x: jnp.sum(function(x)[0])), x)

    try:
        return derivative_key(functions[0], once), derivative_key(functions[1], twice)
    except (TypeError, ValueError, NotImplementedError):
        return None


def polished(
    problem: Problem,
    constraints: Constraints,
    box: Box,
    scales: Scales,
    point: Point,
    budget: Array,
) -> tuple[Point, Array]:
    """The point of least error on Newton's way from this one, and the evaluations spent."""

    def running(progress: _Progress) -> Array:
        may_gain = (progress.error > problem.eps) & (progress.setbacks <= _SETBACKS)
        has_budget = progress.nfev < jnp.minimum(budget, _MOST_STEPS)
        return may_gain & has_budget & jnp.isfinite(jnp.sum(progress.x))

    def advance(progress: _Progress) -> _Progress:
        def equations(x: Array) -> tuple[Array, Point]:
            there = constraints.attached(problem.evaluate(x), progress.multipliers)
            return jnp.concatenate([there.detail.gradient, there.detail.values]), there

        _, times, here = jax.linearize(equations, progress.x, has_aux=True)
        hessian, columns = jnp.split(columns_of(times, progress.x), [progress.x.size], axis=1)
        error = scales.error(constraints, box, here)
        setbacks = jnp.where(error < progress.error / 2, 0, 1).astype(jnp.int32)
        return _Progress(
            *_step(constraints, box, scales, here, hessian, columns, problem.eps),
            choose(error < progress.error, here, progress.best),
            jnp.minimum(error, progress.error),
            progress.nfev + 1,
            progress.setbacks + jnp.where(jnp.isfinite(error), setbacks, _SETBACKS + 1),
        )

    zero, error = jnp.zeros((), jnp.int32), scales.error(constraints, box, point)
    start = _Progress(point.x, point.detail.multipliers, point, error, zero, zero)
    end = while_loop(running, advance, start)
    return end.best, end.nfev


def _step(
    constraints: Constraints,
    box: Box,
    scales: Scales,
    point: Point,
    hessian: Array,
    columns: Array,
    eps: float,
) -> tuple[Array, Array]:
    values, multipliers, gradient = point.detail
    active = constraints.is_equality | (multipliers > scales.weights(1.0) * values)
    free = (point.x != box.wall(-gradient)) & (box.lower < box.upper)
    # The error falls by 1 / W a step, and rounding adds eps·W.
    weights = jnp.where(active, scales.weights(eps**-0.5), 0)
    multipliers = jnp.where(active, multipliers, 0)
    columns = jnp.where(active[None], columns, 0)
    matrix = hessian + products(columns * weights[None], columns)
    is_diagonal = jnp.eye(len(matrix), dtype=bool)
    # A little more on the diagonal allows for solutions that are not isolated.
    matrix += jnp.where(is_diagonal, 4 * eps * matrix + eps * scales.slope / scales.length, 0)
    matrix = jnp.where(free[:, None] & free[None], matrix, is_diagonal.astype(matrix.dtype))
    downhill = apply(columns, multipliers - weights * values) - point.grad
    step = solve_definite(matrix, jnp.where(free, downhill, 0))
    multipliers -= weights * (values + apply(columns.T, step))
    return box.clip(point.x + step), constraints.signed(multipliers)
