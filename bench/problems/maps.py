"""Seeded maps whose fixed points are wanted: Sinkhorn's iteration, EM, and an equilibrium layer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Maps(NamedTuple):
    g: Callable[[Array, Any], Array]  # of x, and of one member's data
    x0: np.ndarray
    data: Any  # with a leading axis for the members


def sinkhorn(count: int, size: int = 32) -> Maps:
    """A potential of entropic optimal transport between two clouds of points in a square."""
    a, b = np.random.default_rng(0).random((2, count, size, 2))
    kernels = np.exp(-np.sum((a[:, :, None] - b[:, None]) ** 2, -1) / 0.01)

    def g(potential: Array, kernel: Array) -> Array:
        return -jnp.log(kernel @ (1 / (jnp.exp(potential) @ kernel)))

    return Maps(g, np.zeros(size), kernels)


def mixture(count: int, samples: int = 200) -> Maps:
    """EM for two overlapping Gaussians: a weight's logit, the means and the log deviations."""
    random = np.random.default_rng(0)
    data = random.normal(size=(count, samples)) + 2.5 * (random.random((count, samples)) < 0.4)

    def g(p: Array, y: Array) -> Array:
        first, second = (((y - p[1 + i]) / jnp.exp(p[3 + i])) ** 2 / 2 + p[3 + i] for i in (0, 1))
        share = jax.nn.sigmoid(p[0] + first - second)
        weights = jnp.stack([1 - share, share])
        totals = weights.sum(1)
        means = weights @ y / totals
        variances = jnp.sum(weights * (y - means[:, None]) ** 2, 1) / totals
        return jnp.concatenate([jnp.log(totals[1:] / totals[:1]), means, jnp.log(variances) / 2])

    return Maps(g, np.array([0.0, -1.0, 3.0, 0.0, 0.0]), data)


def layer(count: int, size: int = 32) -> Maps:
    """z = tanh(W·z + u), for one W and many inputs u."""
    random = np.random.default_rng(0)
    weights = np.linalg.qr(random.normal(size=(size, size)))[0] * 0.98

    def g(z: Array, inputs: Array) -> Array:
        return jnp.tanh(weights.astype(z.dtype) @ z + inputs)

    return Maps(g, np.zeros(size), 0.3 * random.normal(size=(count, size)))


def radiation(count: int, size: int = 32) -> Maps:
    """Chandrasekhar's H-equation, for albedos from 0.9 to 0.9999."""
    nodes = (np.arange(size) + 0.5) / size
    kernel = nodes[:, None] / (nodes[:, None] + nodes) / (2 * size)

    def g(h: Array, albedo: Array) -> Array:
        return 1 / (1 - albedo * (kernel.astype(h.dtype) @ h))

    return Maps(g, np.ones(size), 1 - np.geomspace(1e-1, 1e-4, count))


MAPS = {"Sinkhorn": sinkhorn, "EM": mixture, "equilibrium layer": layer, "H-equation": radiation}
