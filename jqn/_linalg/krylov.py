"""Solve a square system that need not be symmetric, from its products alone.

A cycle of GMRES (Saad and Schultz, 1986) solves a small or well-preconditioned system in the fewest
products. Restarting it crawls on others, such as a discretised PDE, so BiCGStab (van der Vorst,
1992) takes over, which needs no restarts. If that fails too, GMRES goes on alone.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.dense import matvec as times
from jqn._linalg.dense import solve_unpivoted
from jqn._linalg.vectors import dot, inf_norm, norm, row, set_row
from jqn._pytree import cond, select, while_loop

Linear = Callable[[Array], Array]

RESTART = 30  # as in PETSc
_MOST_CYCLES = 200
_LEAST_FALL = 0.98  # A cycle that leaves more of the residual than this is the last.
# BiCGStab's residual may stand still for as many iterations as a grid has points across.
_MOST_IDLE = 2000
_LEAST_COSINE = 0.7  # Sleijpen and van der Vorst's (1995) bound, which keeps ω from vanishing


class KrylovSolution(NamedTuple):
    step: Array
    residual: Array  # target - matvec(step)


class _Cycles(NamedTuple):
    solution: KrylovSolution
    number: Array
    goes_on: Array
    may_use_bicgstab: Array


def solve(
    matvec: Linear, target: Array, tolerance: Array | float, precond: Linear = lambda v: v
) -> KrylovSolution:
    """Shrink the residual by ``tolerance``, or as far as it goes. ``precond`` acts on the right."""
    size = inf_norm(target)
    size = jnp.where(size > 0, size, 1)
    target = target / size
    goal = tolerance * norm(target)

    def product(vector: Array) -> Array:
        return matvec(precond(vector))

    def next_cycle(last: _Cycles) -> _Cycles:
        before = last.solution
        found = _gmres_cycle(product, before.residual, goal)
        helps = last.may_use_bicgstab
        if target.size > RESTART:
            by_gmres, left = found, norm(found.residual)
            found = cond(
                helps & (left > goal), lambda: _bicgstab(product, by_gmres, goal), lambda: by_gmres
            )
            helps &= norm(found.residual) <= jnp.maximum(left / 2, goal)
        step = before.step + precond(found.step)
        after = KrylovSolution(step, target - matvec(step))
        old, new = norm(before.residual), norm(after.residual)
        # A residual far above the recurrence's is rounding, and another cycle seldom lowers it.
        fall = jnp.where(new > 2 * norm(found.residual), 0.1, _LEAST_FALL)
        goes_on = (new > 2 * goal) & (new < fall * old) & (last.number < _MOST_CYCLES)
        return _Cycles(select(new < old, after, before), last.number + 1, goes_on, helps)

    is_unsolved = norm(target) > goal
    start = _Cycles(KrylovSolution(0 * target, target), jnp.int32(0), is_unsolved, is_unsolved)
    step, residual = while_loop(lambda last: last.goes_on, next_cycle, start).solution
    return KrylovSolution(step * size, residual * size)


class _Arnoldi(NamedTuple):
    basis: Array  # V, in rows
    factor: Array  # the columns of R, where Ω·H = R for the Hessenberg matrix H
    rotation: Array  # Ω, the product of the Givens rotations
    count: Array  # type: ignore[assignment]
    goes_on: Array


def _gmres_cycle(matvec: Linear, residual: Array, goal: Array) -> KrylovSolution:
    length, most = norm(residual), min(RESTART, residual.size)
    places, eps = jnp.arange(most + 1, dtype=jnp.int32), float(jnp.finfo(length.dtype).eps)
    identity = jnp.eye(most + 1, dtype=length.dtype) + 0 * length

    def extend(last: _Arnoldi) -> _Arnoldi:
        def orthogonalise(index: Array, pair: tuple[Array, Array]) -> tuple[Array, Array]:
            (vector, column), other = pair, row(last.basis, index)
            overlap = dot(other, vector)
            return vector - overlap * other, jnp.where(places == index, overlap, column)

        j, image = last.count, matvec(row(last.basis, last.count))
        start = image, 0 * last.rotation[0]
        vector, column = lax.fori_loop(jnp.int32(0), j + 1, orthogonalise, start)
        below, column = norm(vector), times(last.rotation, column)
        pivot = jnp.hypot(row(column, j), below)
        # A singular matrix may map the new vector into the span of the others' images.
        is_new = pivot > eps * jnp.hypot(norm(column), below)
        cos, sin = jnp.where(is_new, row(column, j) / pivot, 1), jnp.where(is_new, below / pivot, 0)
        upper, lower = row(last.rotation, j), row(last.rotation, j + 1)
        rotation = set_row(last.rotation, j, cos * upper + sin * lower)
        rotation = set_row(rotation, j + 1, cos * lower - sin * upper)
        column = jnp.where(is_new, jnp.where(places == j, pivot, column), row(identity, j))
        basis = set_row(last.basis, j + 1, jnp.where(below > 0, vector / below, 0))
        goes_on = is_new & (length * abs(sin * upper[0]) > goal) & (j + 1 < most)
        count = j + is_new.astype(j.dtype)
        return _Arnoldi(basis, set_row(last.factor, j, column), rotation, count, goes_on)

    basis = jnp.where(places[:, None] == 0, residual[None] / length, 0)
    start = _Arnoldi(basis, identity, identity, jnp.int32(0), length > 0)
    end = while_loop(lambda last: last.goes_on, extend, start)
    rotated = length * end.rotation[:, 0]
    weights = solve_unpivoted(end.factor.T, jnp.where(places < end.count, rotated, 0)[:, None])
    left = row(rotated, end.count) * row(end.rotation, end.count)
    return KrylovSolution(times(weights[:, 0], end.basis), times(left, end.basis))


class _BiCGStab(NamedTuple):
    now: KrylovSolution
    direction: Array
    rho: Array
    length: Array  # of the residual
    best: Array  # step so far, since the residual is not monotone
    lowest: Array
    idle: Array


def _bicgstab(matvec: Linear, start: KrylovSolution, goal: Array) -> KrylovSolution:
    shadow, first = start.residual, norm(start.residual)
    eps, most_idle = float(jnp.finfo(first.dtype).eps), min(_MOST_IDLE, 2 * shadow.size)

    def advance(last: _BiCGStab) -> _BiCGStab:
        v = matvec(last.direction)
        alpha = last.rho / dot(shadow, v)
        s = last.now.residual - alpha * v
        t = matvec(s)
        overlap, s_norm, t_norm = dot(t, s), norm(s), norm(t)
        cosine = jnp.maximum(abs(overlap) / (s_norm * t_norm), _LEAST_COSINE)
        omega = jnp.where(t_norm > 0, jnp.where(overlap < 0, -cosine, cosine) * s_norm / t_norm, 0)
        now = KrylovSolution(last.now.step + alpha * last.direction + omega * s, s - omega * t)
        rho, length = dot(shadow, now.residual), norm(now.residual)
        direction = now.residual + rho / last.rho * alpha / omega * (last.direction - omega * v)
        is_best = length < last.lowest
        best, lowest = select(is_best, (now.step, length), (last.best, last.lowest))
        return _BiCGStab(
            now, direction, rho, length, best, lowest, jnp.where(is_best, 0, last.idle + 1)
        )

    def goes_on(last: _BiCGStab) -> Array:
        return (last.length > goal) & (last.length * eps < first) & (last.idle < most_idle)

    begun = _BiCGStab(start, shadow, first**2, first, start.step, first, jnp.int32(0))
    end = while_loop(goes_on, advance, begun)
    # Only the length of this residual is read.
    return KrylovSolution(end.best, shadow * (end.lowest / first))
