"""The record of a solve, one row an iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import row, with_row
from jqn._core.pytree import PyTree


class Trace(NamedTuple):
    """Row 0 is the start, row k follows iteration k, and rows after ``nit`` are NaN.

    Attributes:
        fun: The objective.
        optimality: The measure that ``gtol`` bounds.
        step: The largest entry of the change in ``x``; 0 in row 0.
        x: With ``trace="x"``, the iterates, stacked in a pytree like ``x0``.
    """

    fun: Array
    optimality: Array
    step: Array
    x: PyTree


def rows_needed(trace: bool | str, maxiter: Array) -> int:
    if trace not in (False, True, "x"):
        raise ValueError(f'trace must be False, True or "x", not {trace!r}.')
    if not trace:
        return 0
    if isinstance(maxiter, jax.core.Tracer):
        raise ValueError("With trace, maxiter sets a shape: give it as a Python integer.")
    if maxiter > _MOST_ROWS:
        raise ValueError(
            f"trace keeps a row for each of maxiter iterations: lower it to {_MOST_ROWS}."
        )
    return int(maxiter) + 1


# Catches a maxiter meant as "no limit" before it asks for gigabytes.
_MOST_ROWS = 10_000_000


def blank(rows: int, x: Array, with_iterates: bool) -> Trace:
    column = jnp.full(rows, jnp.nan, x.dtype)
    iterates = jnp.full((rows, x.size), jnp.nan, x.dtype) if with_iterates else None
    return Trace(column, column, column, iterates)


def write(trace: Trace, index: Array, entries: Trace, wanted: Array) -> Trace:
    def put(column: Array, entry: Array) -> Array:
        return with_row(column, index, jnp.where(wanted, entry, row(column, index)))

    return jax.tree.map(put, trace, entries._replace(x=None) if trace.x is None else entries)
