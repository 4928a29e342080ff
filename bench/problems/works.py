"""The problems that the speed benchmark times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

PENALTY = 1e-2
PEAK_TIMES, PEAK_START = np.linspace(-5, 5, 40), np.array([2.0, 0.0, 1.0, 0.2])
_TORSION_LOAD = 7.5  # About half of the membrane then touches the obstacle.
_TORSION_SCALE = 100.0  # so that gtol is well below the first gradient on the finest grid


class Work(NamedTuple):
    """One problem or, if ``x0`` is a matrix, a batch with one row of it and of each arg."""

    title: str
    fun: Callable[..., Array]
    numpy_value_and_grad: Callable[..., tuple[float, np.ndarray]]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    maxiter: int  # about twice what the slowest member needs, so a stuck peer is cut short
    bounds: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def is_batch(self) -> bool:
        return self.x0.ndim == 2


def rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _numpy_rosenbrock(x: np.ndarray) -> tuple[float, np.ndarray]:
    bend, offset = x[1:] - x[:-1] ** 2, 1 - x[:-1]
    grad = np.zeros_like(x)
    grad[:-1] = -400 * x[:-1] * bend - 2 * offset
    grad[1:] += 200 * bend
    return 100 * bend @ bend + offset @ offset, grad


def logistic_loss(w: Array, features: Array, labels: Array) -> Array:
    return jnp.mean(jnp.logaddexp(0.0, -labels * (features @ w))) + PENALTY / 2 * (w @ w)


def _numpy_logistic_loss(w: Any, features: Any, labels: Any) -> tuple[float, np.ndarray]:
    margins = labels * (features @ w)
    losses = np.logaddexp(0.0, -margins)
    grad = -(labels * np.exp(-margins - losses)) @ features / len(labels)
    return losses.mean() + PENALTY / 2 * (w @ w), grad + PENALTY * w


def peak_residuals(p: Any, y: Any) -> Any:
    return p[0] * jnp.exp(-(((PEAK_TIMES - p[1]) / p[2]) ** 2) / 2) + p[3] - y


def rosenbrock_starts(shape: tuple[int, ...], maxiter: int, seed: int = 0) -> Work:
    starts = np.random.default_rng(seed).uniform(-2, 2, shape)
    count = f"{shape[0]:,} starts" if len(shape) == 2 else "one start"
    title = f"Rosenbrock, n = {shape[-1]:,}, {count}"
    return Work(title, rosenbrock, _numpy_rosenbrock, starts, (), maxiter)


def logistic_fits(batch: tuple[int, ...], rows: int, n: int, seed: int = 0) -> Work:
    random = np.random.default_rng(seed)
    features, truth = random.normal(size=(*batch, rows, n)), random.normal(size=(*batch, n, 1))
    labels = np.sign((features @ truth)[..., 0] + random.logistic(size=(*batch, rows)))
    title = f"logistic, {rows} × {n} data, " + (f"{batch[0]:,} fits" if batch else "one fit")
    x0 = np.zeros((*batch, n))
    return Work(title, logistic_loss, _numpy_logistic_loss, x0, (features, labels), 100)


def bounded_rosenbrock_starts(shape: tuple[int, int], maxiter: int) -> Work:
    """The upper bounds of the even variables cut the minimum off."""
    work = rosenbrock_starts(shape, maxiter)
    bounds = np.full(shape[1], -2.0), np.resize([0.8, 2.0], shape[1])
    return work._replace(title=f"bounded {work.title}", x0=work.x0.clip(*bounds), bounds=bounds)


def torsion(side: int, maxiter: int) -> Work:
    """Elastic-plastic torsion: a loaded membrane on a square grid, under a pyramidal obstacle."""
    spacing = 1 / (side + 1)
    load = _TORSION_LOAD * spacing**2

    def energy(x: Array) -> Array:
        height = jnp.pad(x.reshape(side, side), 1)
        stretch = jnp.sum(jnp.diff(height, axis=0) ** 2) + jnp.sum(jnp.diff(height, axis=1) ** 2)
        return _TORSION_SCALE * (stretch / 2 - load * jnp.sum(x))

    def numpy_energy(x: np.ndarray) -> tuple[float, np.ndarray]:
        height = x.reshape(side, side)
        pull = 4 * height
        pull[1:] -= height[:-1]
        pull[:-1] -= height[1:]
        pull[:, 1:] -= height[:, :-1]
        pull[:, :-1] -= height[:, 1:]
        grad = _TORSION_SCALE * (pull.ravel() - load)
        return float(np.sum(x * (grad - _TORSION_SCALE * load)) / 2), grad

    to_edge = spacing * np.minimum(np.arange(1, side + 1), np.arange(side, 0, -1))
    obstacle = np.minimum.outer(to_edge, to_edge).ravel()
    title, x0 = f"obstacle, n = {side**2:,}", np.zeros(side**2)
    return Work(title, energy, numpy_energy, x0, (), maxiter, (-obstacle, obstacle))


WORKS: dict[str, Callable[[], Work]] = {
    "batch-2": lambda: rosenbrock_starts((4096, 2), maxiter=150),
    "batch-10": lambda: rosenbrock_starts((4096, 10), maxiter=300),
    "batch-100": lambda: rosenbrock_starts((512, 100), maxiter=1500),
    "batch-logistic": lambda: logistic_fits((1024,), 100, 8),
    "one-10": lambda: rosenbrock_starts((10,), maxiter=300),
    "one-100": lambda: rosenbrock_starts((100,), maxiter=1500),
    "bounded-batch-10": lambda: bounded_rosenbrock_starts((500, 10), maxiter=200),
    "bounded-100": lambda: torsion(10, maxiter=100),
    "bounded-100000": lambda: torsion(316, maxiter=1200),
    # These two are not solved: every library takes the same 50 iterations.
    "one-100000": lambda: rosenbrock_starts((100_000,), maxiter=50),
    "one-1000000": lambda: rosenbrock_starts((1_000_000,), maxiter=50),
}
