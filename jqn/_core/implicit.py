"""Derivatives of a solution, by the implicit function theorem and never by unrolling.

A method's conditions r(z, θ) are zero at the solution, so ∂r/∂z · dz = -∂r/∂θ · dθ. A variable
that the method pins follows its position, and the equation holds for the rest. Where the theorem
does not apply, the derivative is NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jqn._core.layout import is_known
from jqn._core.linear.inverse import Inverse, LinearSolver, spoilt
from jqn._core.method import Method
from jqn._core.problem import Point, Problem
from jqn._core.program import call_compiled, has_opaque_derivative
from jqn._core.pytree import PyTree, record, static
from jqn._core.state import State

# The most that the solution of a linear system may change between x and one Newton step on.
# Beside a singular solution it changes by half or more (Kantorovich's theorem).
_MOST_DRIFT = 0.25
# Exactly at its minimum, JAX gives a squared norm or modulus no curvature. So z is moved by this
# many roundings: more than the few by which a solve may have missed that minimum.
_NUDGE = 16

_Posed = tuple[Problem, Method]  # The method holds any bounds and weights.


@record
class _Choice:
    linear_solver: LinearSolver | None = static()


def differentiable(
    solve: Callable[[Problem, Any], State],
    problem: Problem,
    setup: Any,
    linear_solver: LinearSolver | None,
) -> State:
    """``solve(problem, setup)``, with derivatives by the data of the problem and the method."""
    if is_known((problem, setup)):
        return solve(problem, setup)

    @jax.custom_jvp
    def solution(problem: Problem, setup: Any) -> State:
        return solve(problem, setup)

    def solution_jvp(primals: tuple[Problem, Any], tangents: Any) -> tuple[State, State]:
        state = solution(*primals)
        still = jax.tree.map(lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), state)
        posed, posed_dot = ((problem, setup.method) for problem, setup in (primals, tangents))
        dots = [None if isinstance(d, SymbolicZero) else d for d in jax.tree.leaves(posed_dot)]
        if all(dot is None for dot in dots):
            return state, still
        operands = (posed, dots, state._loop.point, state.status, _Choice(linear_solver))
        if has_opaque_derivative(posed):
            point = jax.jit(lambda *operands: _point_tangent(*operands))(*operands)
        else:
            point = call_compiled(_point_tangent, *operands)
        return state, dataclasses.replace(still, _loop=still._loop._replace(point=point))

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    # The copy costs nothing under jit. Without it, JAX 0.10 trips over a vmapped NumPy array.
    return solution(*jax.tree.map(lambda a: a if is_known(a) else jnp.copy(a), (problem, setup)))


def _point_tangent(posed: _Posed, *others: Any) -> Point:
    tangent: Point = posed[0].layout.on_mesh(_flat_tangent, posed, *others)
    return tangent


def _flat_tangent(
    posed: _Posed, dots: list[Array | None], point: Point, status: Array, choice: _Choice
) -> Point:
    """``dots`` has the tangent of each leaf of ``posed``, or ``None`` if that does not vary."""
    problem, method = posed
    z, trusted, pinned = method.unknowns(point), method.is_stationary(status), method.pinned(point)
    held = jnp.zeros(z.shape, bool) if pinned is None else pinned.mask
    if not problem.layout.is_in_order:  # Its padding is no unknown.
        ones = problem.layout.flatten_weights(
            [jnp.ones(())] * len(problem.layout.variables), z.dtype
        )
        held |= jnp.pad(ones == 0, (0, z.size - ones.size))

    def shifted(change: Array) -> Array:
        x, rest = jnp.split(z + jnp.where(held, 0, change), [point.x.size])
        return z + lax.stop_gradient(jnp.concatenate([method.feasible(x), rest]) - z)

    nudge = _NUDGE * float(jnp.finfo(z.dtype).eps) * z
    z = shifted(nudge)

    def conditions(posed: _Posed, z: Array) -> tuple[Array, Array]:
        return posed[1].conditions(posed[0], point, z)

    def varied(function: Callable[..., PyTree], z_dot: Array | None = None) -> PyTree:
        return _jvp(function, (posed, z), [*dots, z_dot])

    held_dot = None
    if pinned is not None:
        held_dot = jnp.where(held, varied(lambda posed, _: posed[1].pinned(point).position), 0)
    residual_dot, value_dot = varied(conditions, held_dot)
    # In reverse mode this carries a NaN even to data that only moves a kink.
    link = 0 * sum(jnp.real(dot).sum().astype(z.dtype) for dot in dots if dot is not None)

    def linearised(z: Array) -> tuple[Array, Callable[[Array], Array]]:
        residual, times = jax.linearize(lambda z: conditions(posed, z)[0], z)
        return jnp.where(held, 0, residual), lambda v: jnp.where(
            held, v, times(jnp.where(held, 0, v))
        )

    residual, times = linearised(z)
    inverse = Inverse.of(times, z, method.is_definite, problem.eps, choice.linear_solver)
    drift = inverse.drift(linearised(shifted(nudge - inverse.roughly(residual)))[1])
    z_dot = inverse(jnp.where(held, 0, link - residual_dot), trusted & (drift <= _MOST_DRIFT))
    if held_dot is not None:
        z_dot = jnp.where(held, _nan_unless(trusted, held_dot), z_dot)
    point_dot: Point = varied(lambda posed, z: posed[1].point_at(posed[0], point, z), z_dot)
    # The value is stationary in the unknowns, so its derivative needs no linear solve.
    return point_dot._replace(value=_nan_unless(trusted, link + value_dot))


def _jvp(function: Callable[..., PyTree], primals: tuple, dots: list[Array | None]) -> PyTree:
    """The tangent of ``function(*primals)``, with no work for the data that does not vary."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(primals)
    moving = [index for index, dot in enumerate(dots) if dot is not None]

    def of_moving(*values: Array) -> PyTree:
        replaced = dict(zip(moving, values, strict=True))
        return function(*treedef.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [dots[i] for i in moving])[1]


def _nan_unless(trusted: Array, tangent: Array) -> Array:
    def solver(transposed: bool) -> LinearSolver:
        return lambda _, target: spoilt(target, target, trusted, transposed)

    same: Array = lax.custom_linear_solve(lambda v: v, tangent, solver(False), solver(True))
    return same
