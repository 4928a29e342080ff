"""Rotated and shifted test functions of the BBOB kinds, for NumPy and for JAX.

They follow Hansen, Finck, Ros and Auger (2009), "Real-parameter black-box optimization
benchmarking: noiseless functions definitions", without its irregular transformations. Each is
searched in [-5, 5]ⁿ, takes points along the last axis, and is 0 at z = 0.
"""

from typing import Any, NamedTuple

import numpy as np

_PEAKS = 21


def _ramp(z: Any, last: float) -> np.ndarray:
    return last ** np.linspace(0, 1, z.shape[-1])


def _valleys(z: Any) -> Any:
    z = max(1, z.shape[-1] ** 0.5 / 8) * z + 1
    return 100 * (z[..., :-1] ** 2 - z[..., 1:]) ** 2 + (z[..., :-1] - 1) ** 2


def sphere(z: Any, xp: Any, _: Any) -> Any:
    return xp.sum(z**2, -1)


def ellipsoid(z: Any, xp: Any, _: Any) -> Any:
    return xp.sum(_ramp(z, 1e6) * z**2, -1)


def bent_cigar(z: Any, xp: Any, _: Any) -> Any:
    return z[..., 0] ** 2 + 1e6 * xp.sum(z[..., 1:] ** 2, -1)


def sharp_ridge(z: Any, xp: Any, _: Any) -> Any:
    return z[..., 0] ** 2 + 100 * xp.sqrt(xp.sum(z[..., 1:] ** 2, -1))


def different_powers(z: Any, xp: Any, _: Any) -> Any:
    return xp.sqrt(xp.sum(abs(z) ** np.linspace(2, 6, z.shape[-1]), -1))


def attractive_sector(z: Any, xp: Any, _: Any) -> Any:
    return xp.sum((xp.where(z > 0, 100, 1) * _ramp(z, 10**0.5) * z) ** 2, -1) ** 0.9


def step_ellipsoid(z: Any, xp: Any, _: Any) -> Any:
    steps = xp.where(abs(z) > 0.5, xp.round(z), xp.round(10 * z) / 10)
    return xp.maximum(abs(z[..., 0]) / 1e4, xp.sum(_ramp(z, 100) * steps**2, -1)) / 10


def rosenbrock(z: Any, xp: Any, _: Any) -> Any:
    return xp.sum(_valleys(z), -1)


def rastrigin(z: Any, xp: Any, _: Any) -> Any:
    z = _ramp(z, 10**0.5) * z
    return xp.sum(z**2 + 10 * (1 - xp.cos(2 * np.pi * z)), -1)


def schaffer(z: Any, xp: Any, _: Any) -> Any:
    z = _ramp(z, 10**0.5) * z
    s = xp.sqrt(z[..., :-1] ** 2 + z[..., 1:] ** 2)
    return xp.mean(xp.sqrt(s) * (1 + xp.sin(50 * s**0.2) ** 2), -1) ** 2


def griewank_rosenbrock(z: Any, xp: Any, _: Any) -> Any:
    s = _valleys(z)
    return 10 * xp.mean(s / 4000 - xp.cos(s), -1) + 10


def gallagher(z: Any, xp: Any, peaks: Any) -> Any:
    distances = xp.mean(_ramp(z, 1e3) / 30 * (z[..., None, :] - peaks) ** 2, -1)
    heights = np.append(10, np.linspace(1.1, 9.1, _PEAKS - 1))
    return (10 - xp.max(heights * xp.exp(-distances / 2), -1)) ** 2


UNIMODAL = [sphere, ellipsoid, bent_cigar, sharp_ridge, different_powers, attractive_sector]
FUNCTIONS = [
    *UNIMODAL,
    step_ellipsoid,
    rosenbrock,
    rastrigin,
    schaffer,
    griewank_rosenbrock,
    gallagher,
]


class Instance(NamedTuple):
    x0: Any
    optimum: Any
    rotation: Any
    peaks: Any
    lowest: Any

    @classmethod
    def draw(cls, n: int, seed: int) -> "Instance":
        random = np.random.default_rng([n, seed])
        x0, optimum = random.uniform(-4, 4, (2, n))
        rotation = np.linalg.qr(random.normal(size=(n, n)))[0]
        peaks = np.vstack([optimum, random.uniform(-4.9, 4.9, (_PEAKS - 1, n))])
        return cls(x0, optimum, rotation, (peaks - optimum) @ rotation, random.uniform(-100, 100))

    def value(self, function: Any, x: Any, xp: Any = np) -> Any:
        return function((x - self.optimum) @ self.rotation, xp, self.peaks) + self.lowest
