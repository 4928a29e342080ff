"""A Python function with a sparse Jacobian, whose entries come from the host."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._external.differences import first_steps
from jqn._sparse.colouring import colour_columns


def with_entries(
    fun: Callable[[Array], Array], entries: Callable[[Array], Array], pattern: Any
) -> Any:
    """``fun``, whose derivative is the matrix with these entries, in the order of a CSR pattern."""
    rows, columns = pattern.tocoo().coords

    @jax.custom_jvp
    def function(x: Array) -> Array:
        return fun(x)

    @function.defjvp
    def product(primals: Any, tangents: Any) -> tuple[Array, Array]:
        value, terms = fun(*primals), entries(*primals) * tangents[0][columns]
        return value, jax.ops.segment_sum(terms, rows, value.size).astype(value.dtype)

    return function


def grouped_differences(fun: Any, pattern: Any, lower: np.ndarray, upper: np.ndarray) -> Any:
    """A function that gives those entries, from two calls of ``fun`` for each colour."""
    colours, (rows, columns) = colour_columns(pattern), pattern.tocoo().coords

    def entries(x: np.ndarray, eps: float) -> np.ndarray:
        # No step is corrected afterwards, so a variable near 0 takes the size of the others.
        steps = first_steps(np.maximum(abs(x), np.mean(abs(x)) / 100), eps)
        above, below = np.minimum(x + steps, upper), np.maximum(x - steps, lower)
        found = np.zeros(len(rows))
        for colour in range(colours.max() + 1):
            high, low = (fun(np.where(colours == colour, side, x)) for side in (above, below))
            is_own = colours[columns] == colour
            found[is_own] = (high - low)[rows[is_own]]
        return found / (above - below)[columns]

    return entries
