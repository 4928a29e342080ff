"""Linear least squares within a radius, by orthogonal factorisations and never by AᵀA.

The step minimises ‖A·p - b‖² + λ‖p‖², with the least λ that keeps it within the radius. See Moré
(1978), "The Levenberg-Marquardt algorithm: implementation and theory".
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from jqn._core.arithmetic import dot, largest, norm, row, total, with_row
from jqn._core.linalg import (
    LARGEST_BY_HAND,
    apply,
    by_lapack,
    diagonal_of,
    row_norms,
    solve_unpivoted,
)
from jqn._core.pytree import cond, while_loop

_SLACK = 1.1  # Moré's: a step may exceed the radius by a tenth.
_MOST_SHIFTS = 30  # It takes two or three, and one more for each scale that it crosses.
_ROUNDINGS = 16  # A column or singular value within so many roundings of zero is zero.

_QR = functools.partial(jnp.linalg.qr, mode="r")
_SVD = functools.partial(jnp.linalg.svd, full_matrices=False)

# From λ to the step p, and pᵀ(AᵀA + λ)⁻¹p / pᵀp.
Shifted = Callable[[Array], tuple[Array, Array]]


class Bounded(NamedTuple):
    step: Array
    is_cut: Array  # The radius held it back.
    reducible: Array  # the norm of the part of b that a step of any length could remove


def within(shifted: Shifted, radius: Array) -> tuple[Array, Array]:
    """The step, and whether it is cut. Newton's method on 1/‖p‖ rises to λ without overshooting."""

    def is_too_long(at: tuple[Array, Array, Array]) -> Array:
        return (at[2] == 0) | ((norm(at[1]) > _SLACK * radius) & (at[2] < _MOST_SHIFTS))

    def advance(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        step, softness = shifted(at[0])
        excess = jnp.maximum(norm(step) / radius - 1, 0)
        return at[0] + excess / jnp.where(excess > 0, softness, 1), step, at[2] + 1

    zero = jnp.zeros_like(radius)
    blank = jnp.zeros_like(shifted(zero)[0])  # for its type alone
    _, step, count = while_loop(is_too_long, advance, (zero, blank, jnp.zeros((), jnp.int32)))
    return step, count > 1


def diagonal(curvatures: Array, target: Array) -> Shifted:
    """For a model in its eigenbasis. A direction with no curvature must have no ``target``."""

    def shifted(shift: Array) -> tuple[Array, Array]:
        stiffness = jnp.where(target == 0, 1, curvatures + shift)
        step = target / stiffness
        return step, total(_unit(step) ** 2 / stiffness)

    return shifted


def least_squares(columns: Array, target: Array, radius: Array) -> Bounded:
    """``columns`` is Aᵀ, with rows of length 1 or less. Where it lacks rank, p is the shortest."""
    size = largest(target)
    size = jnp.where(size > 0, size, 1)
    solve = _by_hand if len(columns) <= LARGEST_BY_HAND else _by_library
    step, is_cut, reducible = solve(columns, target / size, radius / size)
    return Bounded(step * size, is_cut, reducible * size)


def _unit(vector: Array) -> Array:
    size = norm(vector)
    return vector / jnp.where(size > 0, size, 1)


def _by_hand(columns: Array, target: Array, radius: Array) -> Bounded:
    n = len(columns)
    if n == 1:
        slope, squared = dot(columns[0], target), dot(columns[0], columns[0])
        step = slope / jnp.where(squared > 0, squared, 1)
        is_cut, reducible = abs(step) > radius, abs(step) * jnp.sqrt(squared)
        return Bounded(jnp.clip(step, -radius, radius)[None], is_cut, reducible)
    factor = _Factor.of(columns, target[None])

    def shifted(shift: Array) -> tuple[Array, Array]:
        table = factor.damped(shift)
        step = _substituted(table[:, :n].T, table[:, n], upward=True)
        return step, total(_substituted(table[:, :n], _unit(step), upward=False) ** 2)

    return Bounded(*within(shifted, radius), norm(factor.table[:, n]))


def pseudo_inverse(columns: Array) -> Array:
    """Of the square matrix with these columns, which should be of one length.

    A small one is damped, each column by its length, so its rank ends near ε^¾ rather than ε.
    """
    n = len(columns)
    if n > LARGEST_BY_HAND:
        inverse: Array = by_lapack(jnp.linalg.pinv, columns.T)
        return inverse
    table = _Factor.of(columns, jnp.eye(n, dtype=columns.dtype)).damped(0 * columns[0, 0])
    return solve_unpivoted(table[:, :n], table[:, n:])


class _Factor(NamedTuple):
    table: Array  # [R, QᵀB], where A = Q·R
    lengths: Array  # of A's columns

    @classmethod
    def of(cls, columns: Array, targets: Array) -> "_Factor":
        lengths, eps = row_norms(columns), float(jnp.finfo(columns.dtype).eps)
        negligible = _ROUNDINGS * eps * lengths
        return cls(_triangular(jnp.concatenate([columns, targets]), negligible), lengths)

    def damped(self, shift: Array) -> Array:
        """The table for A with the rows of √λ·I below it. Its R is never singular."""
        (table, lengths), eps = self, float(jnp.finfo(shift.dtype).eps)
        has_rank = jnp.all(diagonal_of(table[:, : len(table)]) > eps**0.25 * lengths)

        def again() -> Array:
            # Too little to damp what is determined, and enough to outweigh rounding in what is not.
            least = eps**1.5 * jnp.where(lengths > 0, lengths**2, 1)
            identity = jnp.eye(table.shape[1], len(table), dtype=table.dtype)
            damping = identity * jnp.sqrt(shift + least)[None]
            return _triangular(jnp.concatenate([table.T, damping], axis=1), 0 * lengths)

        return cond((shift > 0) | ~has_rank, again, lambda: table)


def _triangular(table: Array, negligible: Array) -> Array:
    """[R, QᵀB] from the rows of [A, B]ᵀ, by modified Gram-Schmidt, which is stable with B in it."""
    n, width = len(negligible), len(table)

    def eliminate(index: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        table, factor = carry
        column = row(table, index)
        overlaps = apply(table, column)
        length = jnp.sqrt(row(overlaps, index))
        counts = length > row(negligible, index)
        scale = jnp.where(counts, 1 / jnp.where(counts, length, 1), 0)
        shares = jnp.where(jnp.arange(width, dtype=jnp.int32) >= index, scale * overlaps, 0)
        return table - (scale * shares)[:, None] * column[None], with_row(factor, index, shares)

    factor = jnp.zeros_like(table, shape=(n, width)) + 0 * table[0, 0]
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), eliminate, (table, factor))[1]


def _substituted(columns: Array, target: Array, upward: bool) -> Array:
    """The solution for the triangular matrix with these columns; ``upward`` for an upper one."""
    n = len(target)

    def settle(turn: Array, rest: Array) -> Array:
        index = n - 1 - turn if upward else turn
        column = row(columns, index)
        entry = row(rest, index) / row(column, index)
        return jnp.where(jnp.arange(n, dtype=jnp.int32) == index, entry, rest - entry * column)

    solution: Array = lax.fori_loop(jnp.int32(0), jnp.int32(n), settle, target + 0 * columns[0])
    return solution


def _by_library(columns: Array, target: Array, radius: Array) -> Bounded:
    n, eps = len(columns), float(jnp.finfo(target.dtype).eps)
    table = by_lapack(_QR, jnp.concatenate([columns, target[None]]).T)[:n]
    factor, reduced = table[:, :n], table[:, n]

    def by_singular_values() -> Bounded:
        left, values, right = by_lapack(_SVD, factor)
        shares = jnp.where(values > _ROUNDINGS * eps * values[0], apply(left.T, reduced), 0)
        step, is_cut = within(diagonal(values**2, values * shares), radius)
        return Bounded(apply(right.T, step), is_cut, norm(shares))

    if len(factor) < n:
        return by_singular_values()
    # The whole step costs a fraction of the SVD.
    pivots = abs(jnp.diagonal(factor))
    has_rank = jnp.all(pivots > eps**0.5 * jnp.linalg.norm(factor, axis=0))
    safe = jnp.where(has_rank, factor, jnp.eye(n, dtype=factor.dtype))
    step = by_lapack(solve_triangular, safe, reduced)
    will_do = has_rank & (norm(step) <= _SLACK * radius)
    return cond(~will_do, by_singular_values, lambda: Bounded(step, ~will_do, norm(reduced)))
