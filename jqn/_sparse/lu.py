"""SuperLU's factorisation of many square matrices of one pattern."""

import functools
from typing import Any

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import splu

from jqn._linalg.damped import ROUNDINGS, grid_condition
from jqn._sparse.subspace import norm

# A diagonal entry is the pivot if it is this fraction of its column's largest, as in UMFPACK.
_THRESHOLD = 0.001
_MOST_SMALL_PIVOTS = 0.001  # as a fraction of all. Each spoils the symmetric ordering a little.
_LEAST_SYMMETRY = 0.5  # of the pattern, which is UMFPACK's rule too
_MOST_CONDITION = 1e14  # It leaves two digits in float64.
_PANEL = {"panel_size": 4, "relax": 1}  # SuperLU's own are meant for denser factors.


class LU:
    def __init__(self, pattern: Any) -> None:
        self.pattern = pattern
        self.factors: Any = None
        self.order: Any = slice(None)

    @functools.cached_property
    def _symmetric_order(self) -> np.ndarray | None:
        """That of approximate minimum degree, which scipy lacks and QDLDL has."""
        pattern, identity = self.pattern, sparse.eye_array(self.pattern.shape[0], dtype=bool)
        off_diagonal = pattern > identity
        if off_diagonal.multiply(off_diagonal.T).nnz < _LEAST_SYMMETRY * off_diagonal.nnz:
            return None
        upper = sparse.csc_matrix(sparse.triu(pattern + pattern.T + identity), dtype=float)
        upper.data[:] = 0
        upper.setdiag(1)
        return np.asarray(qdldl.Solver(upper, upper=True).factors()[2])

    def factorise(self, matrix: Any) -> bool:
        """Whether it is regular. An ordering for pivots on the diagonal halves the fill."""
        sizes = abs(matrix).T @ np.ones(matrix.shape[0])
        is_small = abs(matrix.diagonal()) <= 10 * _THRESHOLD * sizes
        order = self._symmetric_order if is_small.mean() <= _MOST_SMALL_PIVOTS else None
        self.factors, self.order = None, slice(None) if order is None else order
        try:
            if order is None:
                self.factors = splu(matrix.tocsc(), "COLAMD")
            else:
                permuted, options = matrix[order].tocsc()[:, order], {"SymmetricMode": True}
                self.factors = splu(permuted, "NATURAL", _THRESHOLD, options=options, **_PANEL)
        except RuntimeError:  # It is exactly singular.
            return False
        return True

    def is_regular(self, eps: float) -> bool:
        """For a matrix with entries up to 1, by a step of inverse iteration on AᵀA.

        A singular value at the level of rounding counts as zero, unless a fine grid explains it.
        """
        left = self.solve(np.random.default_rng(0).normal(size=self.pattern.shape[0]), True)
        right = self.solve(left / norm(left))
        condition = norm(right)
        of_a_grid = grid_condition(condition / np.max(abs(right)))
        return bool(condition <= min(max(1 / (ROUNDINGS * eps), of_a_grid), _MOST_CONDITION))

    def solve(self, target: np.ndarray, transposed: bool = False) -> np.ndarray:
        solution = np.full(target.shape, np.nan)
        if self.factors is not None:
            solution[self.order] = self.factors.solve(target[self.order], "NT"[bool(transposed)])
        return solution
