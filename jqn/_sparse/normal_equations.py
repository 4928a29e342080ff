"""Form and factorise AᵀA plus a diagonal, for many matrices A of one pattern.

The ordering and the factorisation are QDLDL's. Rows with the same columns form a dense block, and
the place of each product of a block's columns is found once. A long row would fill the matrix, so
such rows L stay apart, in the quasi-definite form

    [ SᵀS + D   Lᵀ ]
    [ L         -I ]

where S holds the other rows. See Vanderbei (1995), "Symmetric quasidefinite matrices".
"""

from typing import Any

import numpy as np
import qdldl
from scipy import sparse

_MOST_PRODUCTS = 32  # for each entry of A. The longest rows stay apart until the rest are so few,
_ALWAYS_AFFORDABLE = 2**18  # or this few in all, which a full row of 700 entries has.
_CHUNK = 2**16  # products at a time, which then stay in the cache
# The least shift, relative to the diagonal. Rounding leaves a singular matrix with pivots up to a
# tenth of the first, and the quasi-definite form loses more digits, since it has no pivoting.
_LEAST_SHIFT, _LEAST_SHIFT_WITH_LONG_ROWS = 2e-14, 1e-10


class NormalEquations:
    def __init__(self, pattern: Any) -> None:
        self.unknowns = pattern.shape[1]
        blocks, long_rows = _blocks(pattern)
        size = self.unknowns + long_rows.size
        self.least_shift = _LEAST_SHIFT_WITH_LONG_ROWS if long_rows.size else _LEAST_SHIFT

        # An entry of the upper triangle has the key column·size + row, which sorts it for CSC.
        places = sparse.csr_array((np.arange(pattern.nnz), pattern.indices, pattern.indptr))
        border = places[long_rows].tocoo()
        keys = [
            np.arange(size) * (size + 1),
            (self.unknowns + np.int64(border.row)) * size + border.col,
        ]
        for entries in blocks:
            columns = pattern.indices[entries[:, 0]].astype(np.int64)
            first, second = np.triu_indices(entries.shape[2])
            keys.append((columns[:, second] * size + columns[:, first]).ravel())
        unique, targets = np.unique(np.concatenate(keys), return_inverse=True)
        ends = np.cumsum([part.size for part in keys[:-1]])
        self.diagonal, on_border, *in_blocks = np.split(targets.astype(np.int32), ends)
        self.border, self.blocks = (
            (border.data, on_border),
            list(zip(blocks, in_blocks, strict=True)),
        )

        starts = np.searchsorted(unique, np.arange(size + 1) * size)
        self.upper = sparse.csc_matrix((np.zeros(unique.size), unique % size, starts), (size, size))
        self.solver: Any = None

    def form(self, values: np.ndarray) -> None:
        """From the entries of A."""
        data = self.upper.data
        data[:] = 0
        data[self.border[1]] = values[self.border[0]]
        for entries, targets in self.blocks:
            block, width = values[entries], entries.shape[2]
            first, second = np.triu_indices(width)
            products = (block.swapaxes(1, 2).copy() @ block).reshape(len(block), -1)
            np.add.at(data, targets, products.take(first * width + second, axis=1).ravel())
        self.unshifted = data[self.diagonal[: self.unknowns]]
        data[self.diagonal[self.unknowns :]] = -1

    def factorise(self, shift: np.ndarray) -> None:
        self.upper.data[self.diagonal[: self.unknowns]] = self.unshifted + shift
        if self.solver is None:
            # QDLDL's first call raises on a zero pivot, where an update only solves wrongly.
            identity = self.upper.copy()
            identity.data[:] = 0
            identity.data[self.diagonal] = 1
            self.solver = qdldl.Solver(identity, upper=True)
        self.solver.update(self.upper, upper=True)

    def solve(self, target: np.ndarray) -> np.ndarray:
        padded = np.pad(target, (0, self.diagonal.size - self.unknowns))
        return np.asarray(self.solver.solve(padded))[: self.unknowns]


def _blocks(pattern: Any) -> tuple[list[np.ndarray], np.ndarray]:
    """The places of the entries, in arrays with axes (block, row, column); and the long rows."""
    counts = np.diff(pattern.indptr).astype(np.int64)
    # Two rows get the same sum of random words only if they have the same columns.
    words = np.random.default_rng(0).integers(2**64, size=pattern.shape[1], dtype=np.uint64)
    sums = np.concatenate([np.zeros(1, np.uint64), np.cumsum(words[pattern.indices])])
    marks = np.diff(sums[pattern.indptr])
    _, leaders, block, heights = np.unique(marks, True, True, True)
    widths = counts[leaders]

    ascending = np.sort(widths)
    budget = max(_ALWAYS_AFFORDABLE, _MOST_PRODUCTS * pattern.nnz)
    too_wide = ascending[np.cumsum(ascending * (ascending + 1) // 2) > budget]
    is_long = counts >= too_wide.min(initial=counts.max() + 1)

    rows = np.flatnonzero(~is_long & (counts > 0))
    kinds = heights[block[rows]] * (counts.max() + 1) + counts[rows]
    order = np.lexsort([leaders[block[rows]], kinds])
    blocks = []
    for alike in np.split(rows[order], np.flatnonzero(np.diff(kinds[order])) + 1):
        if alike.size:
            height, width = heights[block[alike[0]]], counts[alike[0]]
            starts = pattern.indptr[alike].reshape(-1, height, 1)
            step = max(1, _CHUNK // (width * max(width, height)))
            entries = starts + np.arange(width, dtype=starts.dtype)
            blocks += [entries[first : first + step] for first in range(0, len(entries), step)]
    return blocks, np.flatnonzero(is_long)
