"""The record of a solve, one row an iteration."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.vectors import row, set_row
from jqn._pytree import PyTree, stored

# This catches a maxiter meant as "no limit" before it asks for gigabytes.
_MOST_ROWS = 10_000_000


@stored
class Trace(NamedTuple):
    """Row 0 is the start, row k follows iteration k, and rows after ``nit`` are NaN.

    Where it is read inside ``jit`` or ``vmap`` under ``jax.debug_nans``, those rows are 0.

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


def trace_rows(trace: bool | str, maxiter: Array) -> int:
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


def empty_trace(rows: int, x: Array, with_iterates: bool) -> Trace:
    """A state holds no NaN, at which ``jax.debug_nans`` would raise. `padded` adds them."""
    column = jnp.zeros(rows, x.dtype)
    iterates = jnp.zeros((rows, x.size), x.dtype) if with_iterates else None
    return Trace(column, column, column, iterates)


def padded(trace: Trace, nit: Array) -> Trace:
    """With NaN in the rows after ``nit``, unless ``jit`` would then raise for returning them."""
    if isinstance(trace.fun, jax.core.Tracer) and jax.debug_nans.value:
        return trace
    with jax.debug_nans(False):
        return _padded(trace, nit)


@jax.jit
def _padded(trace: Trace, nit: Array) -> Trace:
    is_used = lax.broadcasted_iota(nit.dtype, trace.fun.shape, nit.ndim) <= nit[..., None]

    def pad(array: Array) -> Array:
        mask = is_used if array.ndim == is_used.ndim else is_used[..., None]
        return jnp.where(mask, array, jnp.nan)

    return jax.tree.map(pad, trace)


def write_row(trace: Trace, index: Array, entries: Trace, wanted: Array) -> Trace:
    def put(column: Array, entry: Array) -> Array:
        return set_row(column, index, jnp.where(wanted, entry, row(column, index)))

    return jax.tree.map(put, trace, entries._replace(x=None) if trace.x is None else entries)
