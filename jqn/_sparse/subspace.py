"""Linear least squares within a radius, over a subspace that grows by one vector at a time.

Each new vector is what a factorisation makes of the residual of the optimality conditions
(AᵀA + λ)·p = Aᵀb. So the first is the Gauss-Newton step, later ones refine it, and a step on the
boundary seldom needs a second factorisation. The small problem is solved from an orthogonal basis
of A·V, so the squared condition number only slows the iteration, and costs no accuracy. See Erway,
Gill and Griffin (2009), "Iterative methods for finding a trust-region step".
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Linear = Callable[[np.ndarray], np.ndarray]

_SLACK = 1.1  # as in `_linalg/damped.py`
_MOST_SHIFTS = 60
_LEAST_NEW = 1e-10  # of a vector's length. Less than this, after orthogonalising, is rounding.


class SubspaceStep(NamedTuple):
    step: np.ndarray
    image: np.ndarray  # A·p
    shift: float  # λ, which is 0 inside the region
    reducible: float  # the norm of the part of b that a step of any length could remove


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """BLAS would wake its threads for this, and they would then spin on XLA's cores."""
    return float(np.einsum("i,i", a, b))


def norm(vector: np.ndarray) -> float:
    return dot(vector, vector) ** 0.5


class Subspace:
    """``is_noise(direction, curvature, slope)`` tells a direction that only rounding has made."""

    def __init__(
        self, matvec: Linear, target: np.ndarray, is_noise: Callable[..., bool] | None = None
    ) -> None:
        self.matvec, self.target, self.is_noise = matvec, target, is_noise
        self.basis: list[np.ndarray] = []  # V
        self.images: list[np.ndarray] = []  # Q, where A·V = Q·R
        self.factor, self.reduced = np.zeros((0, 0)), np.zeros(0)  # R and Qᵀb

    def extend(self, vector: np.ndarray) -> bool:
        """Whether the vector has added a direction."""
        size = np.max(abs(vector))
        if not 0 < size < np.inf:
            return False
        vector, weights = _orthogonalise(vector / size, self.basis)
        if not weights[-1] > _LEAST_NEW * np.linalg.norm(weights):
            return False
        image, column = _orthogonalise(self.matvec(vector), self.images)
        self.basis.append(vector)
        self.images.append(image)
        self.factor = np.pad(self.factor, (0, 1))
        self.factor[:, -1] = column
        self.reduced = np.append(self.reduced, dot(image, self.target))
        return True

    def solve(self, radius: float) -> SubspaceStep:
        """Newton's method finds λ, as in Moré (1978)."""
        left, values, right = np.linalg.svd(self.factor)
        parts = np.where(values > 0, left.T @ self.reduced, 0)
        for i in reversed(range(values.size)):
            if self.is_noise is None or not self.is_noise(
                _combine(right[i], self.basis), values[i] ** 2, values[i] * parts[i]
            ):
                break
            parts[i] = 0
        slopes, shift = values * parts, 0.0
        for _ in range(_MOST_SHIFTS):
            denominators = np.where(slopes == 0, 1, values**2 + shift)
            step = slopes / denominators
            length = np.linalg.norm(step)
            if length <= _SLACK * radius:
                break
            shift += (length / radius - 1) / np.sum((step / length) ** 2 / denominators)
        weights = right.T @ step
        image = _combine(self.factor @ weights, self.images)
        return SubspaceStep(_combine(weights, self.basis), image, shift, norm(parts))


def _combine(weights: np.ndarray, vectors: list[np.ndarray]) -> np.ndarray:
    total = weights[0] * vectors[0]
    for weight, vector in zip(weights[1:], vectors[1:], strict=True):
        total += weight * vector
    return total


def _orthogonalise(vector: np.ndarray, basis: list[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """The unit vector that is left, and the weights of the basis and of it. Twice is enough."""
    weights = np.zeros(len(basis) + 1)
    for index, other in [*enumerate(basis)] * 2:
        overlap = dot(other, vector)
        vector -= overlap * other
        weights[index] += overlap
    weights[-1] = norm(vector)
    return vector / (weights[-1] or 1), weights
