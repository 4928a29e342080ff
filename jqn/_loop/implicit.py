"""Derivatives of a solution, by the implicit function theorem and never by unrolling.

A method's conditions r(z, θ) are zero at the solution, so ∂r/∂z · dz = -∂r/∂θ · dθ. A variable
in the active set follows its bound, and the equation holds for the rest. Where the theorem
does not apply, the derivative is NaN.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jqn._batching.jaxprs import is_ref
from jqn._linalg.inverse import Inverse, LinearSolver, nan_unless
from jqn._loop.method import Method
from jqn._loop.state import State
from jqn._problem import Point, Problem
from jqn._problem.keys import Identity
from jqn._problem.layout import is_known
from jqn._problem.program import call_compiled, has_opaque_derivative
from jqn._pytree import PyTree, record, static

# The most that the solution of a linear system may change between x and one Newton step on.
# Near a singular solution it changes by half or more (Kantorovich's theorem).
_MOST_DRIFT = 0.25
# Exactly at its minimum, JAX gives a squared norm or modulus no curvature. So z is moved by this
# many roundings: more than the few by which a solve may have missed that minimum.
_NUDGE = 16


class _Parameters(NamedTuple):
    """The θ on which a solution depends. The method holds any bounds and weights."""

    problem: Problem
    method: Method


@record
class _Choice:
    linear_solver: Identity = static()


def differentiable(
    solve: Callable[[Problem, Any], State],
    problem: Problem,
    setup: Any,
    linear_solver: LinearSolver | None,
) -> State:
    """``solve(problem, setup)``, with derivatives by the data of the problem and the method."""
    if is_known((problem, setup)):
        return solve(problem, setup)
    if any(map(is_ref, jax.tree.leaves((problem, setup)))):
        return solve(*jax.tree.map(lambda a: a if is_ref(a) else _constant(a), (problem, setup)))

    @jax.custom_jvp
    def solution(problem: Problem, setup: Any) -> State:
        return solve(problem, setup)

    def solution_jvp(primals: tuple[Problem, Any], tangents: Any) -> tuple[State, State]:
        state = solution(*primals)
        zero_tangent = jax.tree.map(
            lambda leaf: SymbolicZero(jax.typeof(leaf).to_tangent_aval()), state
        )
        parameters, parameters_dot = (_Parameters(p, s.method) for p, s in (primals, tangents))
        dots = [None if isinstance(d, SymbolicZero) else d for d in jax.tree.leaves(parameters_dot)]
        if all(dot is None for dot in dots):
            return state, zero_tangent
        operands = (
            parameters,
            dots,
            state._loop.point,
            state.status,
            _Choice(Identity(linear_solver)),
        )
        if has_opaque_derivative(parameters):
            point = jax.jit(lambda *operands: _point_tangent(*operands))(*operands)
        else:
            point = call_compiled(_point_tangent, *operands)
        loop = zero_tangent._loop._replace(point=point)
        return state, dataclasses.replace(zero_tangent, _loop=loop)

    solution.defjvp(solution_jvp, symbolic_zeros=True)
    # The copy costs nothing under jit. Without it, JAX 0.10 trips over a vmapped NumPy array.
    return solution(*jax.tree.map(lambda a: a if is_known(a) else jnp.copy(a), (problem, setup)))


@jax.custom_jvp
def _constant(array: Array) -> Array:
    return array


@_constant.defjvp
def _no_derivative(primals: Any, tangents: Any) -> Any:
    raise TypeError("A solve whose functions write to a ref has no derivative: return it as aux.")


def _point_tangent(parameters: _Parameters, *others: Any) -> Point:
    return parameters.problem.layout.on_mesh(_flat_tangent, parameters, *others)


def _flat_tangent(
    parameters: _Parameters, dots: list[Array | None], point: Point, status: Array, choice: _Choice
) -> Point:
    """``dots`` has the tangent of each leaf of ``parameters``, or ``None`` if that is fixed."""
    problem, method = parameters
    z, active_set = method.unknowns(point), method.active_set(point)
    trusted = method.is_stationary(status)
    own_solver = method.own_solver(point) if choice.linear_solver.value is None else None
    is_active = jnp.zeros(z.shape, bool) if active_set is None else active_set.mask
    if not problem.layout.is_in_order:  # Its padding is no unknown.
        ones = problem.layout.flatten_weights(
            [jnp.ones(())] * len(problem.layout.variables), z.dtype
        )
        is_active |= jnp.pad(ones == 0, (0, z.size - ones.size))

    def shifted(change: Array) -> Array:
        x, rest = jnp.split(z + jnp.where(is_active, 0, change), [point.x.size])
        return z + lax.stop_gradient(jnp.concatenate([method.project(x), rest]) - z)

    nudge = _NUDGE * float(jnp.finfo(z.dtype).eps) * z
    z = shifted(nudge)

    def conditions(parameters: _Parameters, z: Array) -> tuple[Array, Array]:
        return parameters.method.conditions(parameters.problem, point, z)

    def varied(function: Callable[..., PyTree], z_dot: Array | None = None) -> PyTree:
        return _jvp(function, (parameters, z), [*dots, z_dot])

    def active_position(parameters: Any, z: Array) -> Array:
        return parameters.method.active_set(point).position

    active_dot = None
    if active_set is not None:
        active_dot = jnp.where(is_active, varied(active_position), 0)
    residual_dot, value_dot = varied(conditions, active_dot)
    # In reverse mode, adding this lets a NaN reach even parameters that no condition depends on.
    link = 0 * sum(jnp.real(dot).sum().astype(z.dtype) for dot in dots if dot is not None)

    def linearised(z: Array) -> tuple[Array, Callable[[Array], Array]]:
        residual, matvec = jax.linearize(lambda z: conditions(parameters, z)[0], z)
        return jnp.where(is_active, 0, residual), lambda v: jnp.where(
            is_active, v, matvec(jnp.where(is_active, 0, v))
        )

    residual, matvec = linearised(z)
    if own_solver is not None:
        inverse, is_regular = Inverse.by(own_solver, matvec, z, problem.eps), trusted
    else:
        aids = method.solving_aids(problem, lax.stop_gradient(point._replace(aux=None)), is_active)
        solver = choice.linear_solver.value
        inverse = Inverse.of(matvec, z, method.is_definite, problem.eps, solver, aids)
        drift = inverse.drift(linearised(shifted(nudge - inverse.solve_roughly(residual)))[1])
        is_regular = trusted & (drift <= _MOST_DRIFT)
    z_dot = inverse(jnp.where(is_active, 0, link - residual_dot), is_regular)
    if active_dot is not None:
        z_dot = jnp.where(is_active, _checked_tangent(trusted, active_dot), z_dot)
    point_dot: Point = varied(
        lambda parameters, z: parameters.method.point_at(parameters.problem, point, z), z_dot
    )
    # The value is stationary in the unknowns, so its derivative needs no linear solve.
    return point_dot._replace(value=_checked_tangent(trusted, link + value_dot))


def _jvp(function: Callable[..., PyTree], primals: tuple, dots: list[Array | None]) -> PyTree:
    """The tangent of ``function(*primals)``, with no work for the data that does not vary."""
    treedef: Any
    leaves, treedef = jax.tree.flatten(primals)
    moving = [index for index, dot in enumerate(dots) if dot is not None]

    def of_moving(*values: Array) -> PyTree:
        replaced = dict(zip(moving, values, strict=True))
        return function(*treedef.unflatten(replaced.get(i, leaf) for i, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, [leaves[i] for i in moving], [dots[i] for i in moving])[1]


def _checked_tangent(trusted: Array, tangent: Array) -> Array:
    def solver(transposed: bool) -> LinearSolver:
        return lambda _, target: nan_unless(target, target, trusted, transposed)

    return lax.custom_linear_solve(lambda v: v, tangent, solver(False), solver(True))
