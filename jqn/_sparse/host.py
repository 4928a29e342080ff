"""The sparse solves, in NumPy and float64. The program calls these back.

The host remembers its analysis of a pattern and its last factorisation. That saves time after a
rejected step, and changes no result.
"""

import collections
import functools
import itertools
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from jqn._linalg.damped import ROUNDINGS
from jqn._sparse.lu import LU
from jqn._sparse.normal_equations import NormalEquations
from jqn._sparse.subspace import Subspace, SubspaceStep, dot, norm

_MOST_REMEMBERED = 2  # patterns, since each holds a factorisation
# What a step may leave of the model's reduction: on the boundary, inside it, and when thorough.
_GAP_ON_BOUNDARY, _GAP_INSIDE, _GAP_THOROUGH = 0.1, 1e-8, 1e-20
# As in `_linalg/damped.py`, this power of eps outweighs rounding in the directions that A lacks.
_DAMPING = 1.5
_MOST_REUSES = 10  # solves with an old LU factorisation, which cost about half as much as a new one
_MOST_VECTORS = 24
_VECTORS_PER_FACTORISATION = 4  # These cost about half as much as factorising again.

_remembered: collections.OrderedDict[bytes, "Solver"] = collections.OrderedDict()
_lock = threading.Lock()


def call(
    name: str, shape: tuple[int, int], digest: Any, rows: Any, columns: Any, *arrays: Any
) -> Sequence[Any]:
    """The method of this name, of the `Solver` for this pattern."""
    key, eps = digest.tobytes(), float(np.finfo(arrays[0].dtype).eps)
    with _lock:  # A solver that is in use is taken out, so that another thread makes its own.
        solver = _remembered.pop(key, None)
    solver = solver or Solver(shape, rows, columns)
    values, *others = (a.astype(float) if a.dtype.kind == "f" else a for a in arrays)
    with np.errstate(all="ignore"):
        results = getattr(solver, name)(values, eps, *others)
        results = [np.asarray(a, arrays[0].dtype) if np.ndim(a) else a for a in results]
    with _lock:
        _remembered[key] = solver
        while len(_remembered) > _MOST_REMEMBERED:
            _remembered.popitem(last=False)
    return results


class Solver:
    def __init__(self, shape: tuple[int, int], rows: np.ndarray, columns: np.ndarray) -> None:
        starts = np.searchsorted(rows, np.arange(shape[0] + 1)).astype(np.int32)
        self.pattern = sparse.csr_array((np.ones(rows.size, bool), columns.copy(), starts), shape)
        self.loaded: tuple[Any, Any] = None, None

    @functools.cached_property
    def normal(self) -> NormalEquations:
        return NormalEquations(self.pattern)

    @functools.cached_property
    def lu(self) -> LU:
        return LU(self.pattern)

    def _with(self, values: np.ndarray) -> Any:
        return sparse.csr_array(
            (values, self.pattern.indices, self.pattern.indptr), self.pattern.shape
        )

    def _load(self, values: np.ndarray, is_free: np.ndarray) -> None:
        """Take up A, with the free columns of |A| scaled to sum to 1, and the others zero."""
        if all(map(np.array_equal, self.loaded, (values, is_free))):
            return
        self.loaded = values, is_free.copy()
        self.sums = (self._with(abs(values)).T @ np.ones(self.pattern.shape[0])) * is_free
        self.is_finite = bool(np.all(np.isfinite(self.sums)))
        self.inverse_sums = np.where(self.sums > np.finfo(float).tiny, 1 / self.sums, 0)
        self.matrix = self._with(values * self.inverse_sums[self.pattern.indices])
        self.squares = self._with(self.matrix.data**2).T @ np.ones(self.pattern.shape[0])
        self.has_lu: bool | None = None
        self.shift: Any = None

    def _factorise_lu(self, eps: float) -> bool:
        """Whether the matrix is regular."""
        if self.has_lu is None:
            self.has_lu = (
                self.is_finite and self.lu.factorise(self.matrix) and self.lu.is_regular(eps)
            )
        return self.has_lu

    def _factorise_normal(self, eps: float, shift: Any = 0.0) -> None:
        least = max(eps**_DAMPING, self.normal.least_shift)
        shift = shift + least * self.squares + (self.squares == 0)
        if self.shift is None:
            self.normal.form(self.matrix.data)
        if not np.array_equal(shift, self.shift):
            self.normal.factorise(shift)
        self.shift = shift

    def solve(self, values: Any, eps: float, target: Any, transposed: Any) -> Sequence[Any]:
        self._load(values, np.ones(target.size, bool))
        if not self._factorise_lu(eps):
            return [target * np.nan]
        if transposed:
            return [self.lu.solve(target * self.inverse_sums, True)]
        return [self.lu.solve(target) * self.inverse_sums]

    def solve_nearby(
        self, values: Any, eps: float, nearby: Any, target: Any, tolerance: Any
    ) -> Sequence[Any]:
        """With the matrix of the entries ``nearby``, by GMRES, preconditioned by this one.

        It gives the step and the fraction of the target that is left, and gives up if it is slow.
        """
        self._load(values, np.ones(target.size, bool))
        size = np.max(abs(target))
        if not (self._factorise_lu(eps) and 0 < size < np.inf):
            return 0 * target, 1.0
        residual = target = target / size
        space = Subspace(self._with(nearby * self.inverse_sums[self.pattern.indices]).dot, target)
        step, left = 0 * target, 1.0
        for count in range(1, _MOST_REUSES + 1):
            if not space.extend(self.lu.solve(residual)):
                break
            step, image, _, _ = space.solve(np.inf)
            residual = target - image
            left = norm(residual) / norm(target)
            if left <= tolerance or (
                count > 2 and left > tolerance ** ((count - 2) / _MOST_REUSES)
            ):
                break
        return size * step * self.inverse_sums, left

    def solve_normal(self, values: Any, eps: float, target: Any, is_free: Any) -> Sequence[Any]:
        self._load(values, is_free)
        if not self.is_finite:
            return [target * np.nan]
        self._factorise_normal(eps)
        scales = np.where(self.inverse_sums > 0, self.inverse_sums, 1)
        return [scales * self.normal.solve(scales * target)]

    def solve_damped(
        self, values: Any, eps: float, scales: Any, target: Any, radius: Any, is_thorough: Any
    ) -> Sequence[Any]:
        """The step, whether it is on the boundary, and the part of b that any step could remove."""
        self._load(values, scales != 0)
        size = np.max(abs(target))
        if not (self.is_finite and np.isfinite(size) and radius >= 0):
            return scales * np.nan, False, np.nan
        lengths, target, radius = self.sums * scales, target / (size or 1), radius / (size or 1)
        newton = self._newton_step(lengths, target, eps)
        if newton is not None and norm(newton) <= radius:
            return newton * size, False, norm(target) * size
        gap = _GAP_THOROUGH if is_thorough else _GAP_INSIDE
        found = self._in_subspace(lengths, target, radius, newton, eps, gap)
        return found.step * size, found.shift > 0, found.reducible * size

    def _newton_step(
        self, lengths: np.ndarray, target: np.ndarray, eps: float
    ) -> np.ndarray | None:
        """If A is square and regular."""
        if lengths.size != target.size or not np.all(lengths > 0) or not self._factorise_lu(eps):
            return None
        step = self.lu.solve(target)
        step += self.lu.solve(target - self.matrix @ step)  # Threshold pivoting loses digits.
        return step / lengths

    def _in_subspace(
        self, lengths: Any, target: Any, radius: float, newton: Any, eps: float, gap: float
    ) -> SubspaceStep:
        """The step is in the caller's variables, in which the columns have these ``lengths``."""
        inverse = np.where(self.inverse_sums * lengths > 0, 1 / lengths, 0)

        def rmatvec(image: np.ndarray) -> np.ndarray:
            return np.asarray(lengths * (self.matrix.T @ image))

        @functools.cache
        def noise() -> np.ndarray:
            """Of each entry of Aᵀb, from rounding the entries of A."""
            return eps * lengths * np.sqrt(self._with(self.matrix.data**2).T @ target**2)

        def is_noise(direction: np.ndarray, curvature: float, slope: float) -> bool:
            if newton is not None:
                return False
            least = max(eps**_DAMPING, self.normal.least_shift)
            is_flat = curvature <= least * norm(lengths * direction) ** 2
            return is_flat and abs(slope) <= ROUNDINGS * norm(noise() * direction)

        def precondition(vector: np.ndarray) -> np.ndarray:
            if newton is None or factorised_at > 0:
                return inverse * self.normal.solve(inverse * vector)
            return inverse * self.lu.solve(self.lu.solve(inverse * vector, True))

        space = Subspace(lambda step: self.matrix @ (lengths * step), target, is_noise)
        residual, factorised_at = rmatvec(target), 0.0
        if newton is None and residual.any():
            self._factorise_normal(eps)
            space.extend(first := precondition(residual))
            # Where A lacks rank, noise fills much of that vector. This one sets the noise apart.
            space.extend(precondition(lengths**2 * first))
        elif newton is not None:
            space.extend(newton)
        if not (space.basis or space.extend(residual)):
            return SubspaceStep(0 * lengths, 0 * target, 0.0, 0.0)
        for count in itertools.count(1):
            step, image, shift, _ = found = space.solve(radius)
            is_off = not factorised_at / 4 <= shift <= 4 * factorised_at
            if count % _VECTORS_PER_FACTORISATION == 0 and is_off:
                self._factorise_normal(eps, shift * inverse**2)
                factorised_at = max(shift, np.finfo(float).tiny)
            residual = rmatvec(target - image) - shift * step
            vector = precondition(residual)
            # rᵀ(AᵀA + λ)⁻¹r is what a better step could gain, and each of these bounds it.
            slope = abs(dot(residual, vector))
            left = slope * max(1, factorised_at / max(shift, np.finfo(float).tiny))
            left = np.fmin(left, dot(residual, residual) / shift) if shift > 0 else left
            reduction = 2 * dot(target, image) - dot(image, image)
            is_solved = left <= (_GAP_ON_BOUNDARY if shift > 0 else gap) * reduction
            if (
                is_solved
                or len(space.basis) >= _MOST_VECTORS
                or slope <= ROUNDINGS * norm(noise() * vector)
            ):
                break
            is_extended = space.extend(vector)
            if not ((shift > 0 and space.extend(residual)) or is_extended):
                break
        return found
