"""Group the columns of a pattern, so that one product with the Jacobian gives a whole group.

Columns that share no row get one colour. See Curtis, Powell and Reid (1974), "On the estimation of
sparse Jacobian matrices". A row of k entries would need k colours, so long rows are left to reverse
mode, in which they are coloured the same way.
"""

import itertools
from typing import Any

import numpy as np

# A row is long if it has this many times the entries of the median row, and more than a few.
_LONG, _FEW = 4, 32


def colour_columns(pattern: Any) -> np.ndarray:
    """In order, each column takes the first colour that none of its rows has yet."""
    by_columns = pattern.tocsc()
    taken = [0] * pattern.shape[0]  # For each row, a set of colours as the bits of an integer.
    colours = []
    for start, end in itertools.pairwise(by_columns.indptr.tolist()):
        rows, forbidden = by_columns.indices[start:end].tolist(), 0
        for row in rows:
            forbidden |= taken[row]
        first_free = ~forbidden & (forbidden + 1)
        for row in rows:
            taken[row] |= first_free
        colours.append(first_free.bit_length() - 1)
    return np.array(colours, np.int32)


def colour_long_rows(pattern: Any) -> np.ndarray | None:
    """-1 for each of the other rows; ``None`` if reverse mode would save no products."""
    counts = np.diff(pattern.indptr)
    is_long = counts > max(_FEW, _LONG * np.median(counts))
    if not is_long.any():
        return None
    colours = np.full(counts.size, -1, np.int32)
    colours[is_long] = colour_columns(pattern[is_long].T)
    # A product in reverse mode costs about two in forward mode.
    saves = 2 * (colours.max() + 1) + counts[~is_long].max() < counts.max()
    return colours if saves else None
