"""Linear least squares within a radius, by orthogonal factorisations and never by AᵀA.

The step minimises ‖A·p - b‖² + λ‖p‖², with the least λ that keeps it within the radius. See Moré
(1978), "The Levenberg-Marquardt algorithm: implementation and theory".
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._batching.barriers import materialise
from jqn._batching.platforms import only_if
from jqn._linalg import dense
from jqn._linalg.dense import LARGEST_INLINE, call_lapack, matmul, row_norms
from jqn._linalg.vectors import dot, inf_norm, norm, row, set_row, total
from jqn._pytree import cond, while_loop

_SLACK = 1.1  # As in Moré's paper, a step may exceed the radius by a tenth.
_MOST_SHIFTS = 30  # Finding λ takes two or three, and one more for each scale that it crosses.
ROUNDINGS = 16  # A column or singular value within so many roundings of zero is zero.
# Rounding leaves less than this of a column that depends on the others, though not always.
_FEWEST_ROUNDINGS = 2

_QR = functools.partial(jnp.linalg.qr, mode="r")
_SVD = functools.partial(jnp.linalg.svd, full_matrices=False)

# From λ to the step p, and pᵀ(AᵀA + λ)⁻¹p / pᵀp.
Shifted = Callable[[Array], tuple[Array, Array]]


class DampedStep(NamedTuple):
    step: Array
    on_boundary: Array
    reducible: Array  # the norm of the part of b that a step of any length could remove
    is_ill_conditioned: Array  # The step may have left out a direction that A barely resolves.


class _ShiftSearch(NamedTuple):
    shift: Array  # the next λ to try
    step: Array
    trials: Array


def grid_condition(spread: Any) -> Any:
    """The most that a fine grid may amplify a vector with this ratio of its 2-norm to its largest.

    The second difference has a condition number of 1.6·spread⁴, and uneven coefficients add to it.
    """
    return 64 * spread**4


def step_within_radius(shifted: Shifted, radius: Array) -> tuple[Array, Array]:
    """The step, and whether it is on the boundary.

    Newton's method on 1/‖p(λ)‖ = 1/radius rises from 0 to the right λ without overshooting.
    """

    def is_too_long(search: _ShiftSearch) -> Array:
        is_outside = norm(search.step) > _SLACK * radius
        return (search.trials == 0) | (is_outside & (search.trials < _MOST_SHIFTS))

    def advance(search: _ShiftSearch) -> _ShiftSearch:
        step, derivative = shifted(search.shift)
        excess = jnp.maximum(norm(step) / radius - 1, 0)
        shift = search.shift + excess / jnp.where(excess > 0, derivative, 1)
        return _ShiftSearch(shift, step, search.trials + 1)

    zero = jnp.zeros_like(radius)
    placeholder = jnp.zeros_like(shifted(zero)[0])
    end = while_loop(is_too_long, advance, _ShiftSearch(zero, placeholder, jnp.int32(0)))
    return end.step, end.trials > 1


def in_eigenbasis(curvatures: Array, target: Array) -> Shifted:
    """For a diagonal AᵀA. A direction with no curvature must have no ``target``."""

    def shifted(shift: Array) -> tuple[Array, Array]:
        denominators = jnp.where(target == 0, 1, curvatures + shift)
        step = target / denominators
        return step, total(_unit(step) ** 2 / denominators)

    return shifted


def solve_damped(
    columns: Array, target: Array, radius: Array, is_thorough: Array | bool = False
) -> DampedStep:
    """``columns`` is Aᵀ, with row norms up to 1. Where A lacks rank, p has the least norm.

    A thorough solve also takes the directions that may be no more than rounding errors of A.
    """
    if columns.shape == (1, 1):
        return _solve_scalar(columns[0, 0], target[0], radius)
    size = inf_norm(target)
    size = jnp.where(size > 0, size, 1)
    solve = _solve_inline if len(columns) <= LARGEST_INLINE else _solve_by_lapack
    solved = solve(columns, target / size, radius / size, is_thorough)
    return solved._replace(step=solved.step * size, reducible=solved.reducible * size)


def _rank_tolerance(like: Array, is_thorough: Array | bool) -> Array:
    roundings = jnp.where(is_thorough, _FEWEST_ROUNDINGS, ROUNDINGS).astype(like.dtype)
    return roundings * float(jnp.finfo(like.dtype).eps)


def _unit(vector: Array) -> Array:
    size = norm(vector)
    return vector / jnp.where(size > 0, size, 1)


def _solve_scalar(slope: Array, target: Array, radius: Array) -> DampedStep:
    """Nothing is squared, so the target needs no scaling against overflow."""
    has_rank = slope != 0
    reducible = jnp.where(has_rank, target, 0 * target)
    return _clipped(reducible / jnp.where(has_rank, slope, 1), radius, abs(reducible))


def _clipped(step: Array, radius: Array, reducible: Array) -> DampedStep:
    """For one unknown, damping only shortens the step."""
    on_boundary = abs(step) > radius
    step = jnp.clip(step, -radius, radius)[None]
    return DampedStep(step, on_boundary, reducible, jnp.zeros_like(on_boundary))


def _solve_inline(
    columns: Array, target: Array, radius: Array, is_thorough: Array | bool
) -> DampedStep:
    n, eps = len(columns), float(jnp.finfo(target.dtype).eps)
    if n == 1:
        slope, squared = dot(columns[0], target), dot(columns[0], columns[0])
        step = slope / jnp.where(squared > 0, squared, 1)
        return _clipped(step, radius, abs(step) * jnp.sqrt(squared))
    factor = _Factor.of(columns, target[None], is_thorough)

    def shifted(shift: Array) -> tuple[Array, Array]:
        table = factor.damped(shift, is_thorough)
        step = _substitute(table[:, :n].T, table[:, n], upward=True)

        def derivative() -> Array:
            return total(_substitute(table[:, :n], _unit(step), upward=False) ** 2)

        return step, only_if(norm(step) > radius, derivative, jnp.ones_like(radius))

    is_weak = dense.diagonal_of(factor.table[:, :n]) < eps**0.5 * factor.lengths
    reducible = norm(factor.table[:, n])
    return DampedStep(*step_within_radius(shifted, radius), reducible, jnp.any(is_weak))


def pseudo_inverse(columns: Array) -> Array:
    """Of the square matrix with these columns, which should be of one length.

    A small one gets Tikhonov damping, which drops singular values below about ε^¾.
    """
    n = len(columns)
    if n > LARGEST_INLINE:
        return call_lapack(jnp.linalg.pinv, columns.T)
    table = _Factor.of(columns, jnp.eye(n, dtype=columns.dtype)).damped(0 * columns[0, 0])
    return dense.solve_unpivoted(table[:, :n], table[:, n:])


class _Factor(NamedTuple):
    table: Array  # [R, QᵀB], where A = Q·R
    lengths: Array  # of A's columns

    @classmethod
    def of(cls, columns: Array, targets: Array, is_thorough: Array | bool = False) -> "_Factor":
        lengths = row_norms(columns)
        negligible = _rank_tolerance(columns, is_thorough) * lengths
        return cls(_gram_schmidt(jnp.concatenate([columns, targets]), negligible), lengths)

    def damped(self, shift: Array, is_thorough: Array | bool = False) -> Array:
        """The table for A with the rows of √λ·I below it. Its R is never singular."""
        (table, lengths), eps = self, float(jnp.finfo(shift.dtype).eps)
        has_rank = jnp.all(dense.diagonal_of(table[:, : len(table)]) > eps**0.25 * lengths)

        def factorise_again() -> Array:
            # This is too small to damp a determined variable, but outweighs rounding in the others.
            least = jnp.where(is_thorough, eps**2, eps**1.5).astype(lengths.dtype)
            least *= jnp.where(lengths > 0, lengths**2, 1)
            identity = jnp.eye(table.shape[1], len(table), dtype=table.dtype)
            damping = identity * jnp.sqrt(shift + least)[None]
            return _gram_schmidt(jnp.concatenate([table.T, damping], axis=1), 0 * lengths)

        return cond((shift > 0) | ~has_rank, factorise_again, lambda: table)


def _gram_schmidt(table: Array, negligible: Array) -> Array:
    """[R, QᵀB] from the rows of [A, B]ᵀ, by modified Gram-Schmidt, which is stable with B in it."""
    n, width = len(negligible), len(table)

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, factor = carry
        column = row(table, index)
        overlaps = matmul(table, column)
        length = jnp.sqrt(row(overlaps, index))
        is_independent = length > row(negligible, index)
        scale = jnp.where(is_independent, 1 / jnp.where(is_independent, length, 1), 0)
        coefficients = jnp.where(jnp.arange(width, dtype=jnp.int32) >= index, scale * overlaps, 0)
        # XLA would otherwise copy the whole table, to read the column while it writes the rest.
        remainder = table - (scale * coefficients)[:, None] * materialise(column, scale)[None]
        return remainder, set_row(factor, index, coefficients)

    factor = jnp.zeros_like(table, shape=(n, width)) + 0 * table[0, 0]
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, (table, factor))[1]


def _substitute(columns: Array, target: Array, upward: bool) -> Array:
    """The solution for the triangular matrix with these columns; ``upward`` for an upper one."""
    n = len(target)

    def solve_entry(count: Array, rest: Array) -> Array:
        index = n - 1 - count if upward else count
        column = row(columns, index)
        entry = row(rest, index) / row(column, index)
        return jnp.where(jnp.arange(n, dtype=jnp.int32) == index, entry, rest - entry * column)

    return lax.fori_loop(jnp.int32(0), jnp.int32(n), solve_entry, target + 0 * columns[0])


def _solve_by_lapack(
    columns: Array, target: Array, radius: Array, is_thorough: Array | bool
) -> DampedStep:
    n, eps = len(columns), float(jnp.finfo(target.dtype).eps)
    table = call_lapack(_QR, jnp.concatenate([columns, target[None]]).T)[:n]
    factor, reduced = table[:, :n], table[:, n]

    def by_singular_values() -> DampedStep:
        left, values, right = call_lapack(_SVD, factor)
        is_kept = values > _rank_tolerance(values, is_thorough) * values[0]
        coefficients = jnp.where(is_kept, matmul(left.T, reduced), 0)
        model = in_eigenbasis(values**2, values * coefficients)
        step, on_boundary = step_within_radius(model, radius)
        is_weak = values[-1] < eps**0.5 * values[0]
        return DampedStep(matmul(right.T, step), on_boundary, norm(coefficients), is_weak)

    if len(factor) < n:
        return by_singular_values()
    # The undamped step costs a fraction of the SVD, so it is tried first.
    pivots = abs(jnp.diagonal(factor))
    has_rank = jnp.all(pivots > eps**0.5 * jnp.linalg.norm(factor, axis=0))
    safe = jnp.where(has_rank, factor, jnp.eye(n, dtype=factor.dtype))
    step = call_lapack(solve_triangular, safe, reduced)
    is_inside = has_rank & (norm(step) <= _SLACK * radius)
    undamped = DampedStep(step, ~is_inside, norm(reduced), ~has_rank)
    return cond(~is_inside, by_singular_values, lambda: undamped)
