"""The entries of a sparse Jacobian, from one product for each colour of its pattern."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching.barriers import materialise
from jqn._linalg.inverse import Linear
from jqn._linalg.vectors import inf_norm, pseudorandom
from jqn._problem.residuals import System
from jqn._pytree import PyTree, stored, vary, varying_axes
from jqn._sparse.matrix import SparseMatrix, take
from jqn._sparse.pattern import Pattern

INCOMPLETE = (
    "jac_sparsity misses an entry of the Jacobian, or bounds or an option are out of range. "
    'Use jac_sparsity="auto", and call init again whenever the indices in args change.'
)
_MOST_HELD = 4  # entries of products at a time, for each entry of the pattern
# A row whose entries are all rounding errors may differ by so many roundings of a column.
_ROUNDINGS = 64


@stored
class SparseResiduals(NamedTuple):
    """The ``detail`` of a point with a sparse Jacobian."""

    residuals: Array
    values: Array  # in the order of the pattern
    is_complete: Array  # The pattern has not been seen to miss an entry.

    @property
    def columns(self) -> None:
        """There is no dense Jacobian."""

    @classmethod
    def placeholder(cls, pattern: Pattern, dtype: np.dtype) -> "SparseResiduals":
        zeros = jnp.zeros(pattern.shape[0], dtype), jnp.zeros(pattern.rows.shape, dtype)
        return cls(*zeros, jnp.ones((), bool))


def evaluate(pattern: Pattern, system: System, x: Array) -> tuple[SparseResiduals, PyTree]:
    """The residuals with their Jacobian, and aux."""
    residuals, matvec, rmatvec, aux = system.linearise(x)

    def seeded(product: Linear, colours: Any) -> Linear:
        return lambda colour: product(vary((colours == colour).astype(x.dtype), varying_axes(x)))

    values = by_columns(pattern, seeded(matvec, pattern.colours))
    if pattern.row_colours is not None:
        colours = take(pattern.row_colours, pattern.rows)
        product = seeded(rmatvec, pattern.row_colours)
        long = _gathered(product, pattern.products[1], x.size, colours, pattern.columns)
        values = jnp.where(colours >= 0, long, values)
    values, is_complete = materialise(values, x[0]), jnp.ones((), bool)
    if pattern.is_checked:
        is_complete = _is_complete(SparseMatrix(pattern, values), matvec, x, system.eps)
    return SparseResiduals(materialise(residuals, x[0]), values, is_complete), aux


def by_columns(pattern: Pattern, product: Linear) -> Array:
    """The entries, if ``product(colour)`` is the sum of the columns of that colour."""
    colours = take(pattern.colours, pattern.columns)
    return _gathered(product, pattern.products[0], pattern.shape[0], colours, pattern.rows)


def _gathered(product: Linear, count: int, length: int, colours: Array, places: Array) -> Array:
    """Each entry is at its place in the product for its colour. Few products are held at once."""
    width = min(count, max(1, _MOST_HELD * places.size // length))

    def read(first: Any) -> Array:
        products = lax.map(product, first + jnp.arange(width, dtype=jnp.int32))
        return take(products, (jnp.clip(colours - first, 0, width - 1), places))

    if width == count:
        return read(0)

    def read_next(index: Array, values: Array) -> Array:
        return jnp.where(colours >= index * width, read(index * width), values)

    like = jax.eval_shape(read, 0)
    chunks = jnp.int32(-(-count // width))
    return lax.fori_loop(jnp.int32(0), chunks, read_next, jnp.zeros_like(like))


def _is_complete(matrix: SparseMatrix, matvec: Linear, x: Array, eps: float) -> Array:
    """Compare one more product with the matrix's own. Every column gets the same weight in it."""
    matrix = SparseMatrix(matrix.pattern, jnp.where(jnp.isfinite(matrix.values), matrix.values, 0))
    sums = matrix.absolute().column_sums()
    sizes = jnp.where(sums > 0, 1 / jnp.where(sums > 0, sums, 1), 1 + abs(x))
    random = pseudorandom(x)
    vector = sizes * (random + jnp.where(random < 0, -0.5, 0.5))
    scale = matrix.absolute().matvec(sizes)
    allowance = eps**0.5 * scale + _ROUNDINGS * eps * jnp.minimum(1, inf_norm(scale))
    product = matvec(vector)
    return ~jnp.any(jnp.isfinite(product) & (abs(product - matrix.matvec(vector)) > allowance))


def differences(
    pattern: Pattern, residuals: Callable[[Array], Array], x: Array, at_x: Array, sides: list[Array]
) -> Array:
    """The entries by central differences between two ``sides`` of x, or one-sided ones.

    It takes two evaluations for each colour. The entries of long rows are NaN.
    """

    def changes(side: Array) -> Array:
        return by_columns(
            pattern, lambda colour: residuals(jnp.where(pattern.colours == colour, side, x)) - at_x
        )

    by_side = lax.map(changes, jnp.stack(sides))
    steps = jnp.stack([take(side - x, pattern.columns) for side in sides])
    rises, runs = (jnp.where(jnp.isfinite(by_side), pair, 0) for pair in (by_side, steps))
    # Equal bounds leave no room for a slope.
    slopes = jnp.where(steps[0] == steps[1], 0, (rises[0] - rises[1]) / (runs[0] - runs[1]))
    if pattern.row_colours is None:
        return slopes
    return jnp.where(take(pattern.row_colours, pattern.rows) >= 0, np.nan, slopes)
