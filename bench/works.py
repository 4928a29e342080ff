"""The problems that the speed benchmark times."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

PENALTY = 1e-2


class Work(NamedTuple):
    """One problem or, if ``x0`` is a matrix, a batch with one row of it and of each arg."""

    title: str
    fun: Callable[..., Array]
    numpy_value_and_grad: Callable[..., tuple[float, np.ndarray]]
    x0: np.ndarray
    args: tuple[np.ndarray, ...]
    maxiter: int  # about twice what the slowest member needs, so a stuck peer is cut short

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


WORKS: dict[str, Callable[[], Work]] = {
    "batch-2": lambda: rosenbrock_starts((4096, 2), maxiter=150),
    "batch-10": lambda: rosenbrock_starts((4096, 10), maxiter=300),
    "batch-100": lambda: rosenbrock_starts((512, 100), maxiter=1500),
    "batch-logistic": lambda: logistic_fits((1024,), 100, 8),
    "one-10": lambda: rosenbrock_starts((10,), maxiter=300),
    "one-100": lambda: rosenbrock_starts((100,), maxiter=1500),
    # These two are not solved: every library takes the same 50 iterations.
    "one-100000": lambda: rosenbrock_starts((100_000,), maxiter=50),
    "one-1000000": lambda: rosenbrock_starts((1_000_000,), maxiter=50),
}
