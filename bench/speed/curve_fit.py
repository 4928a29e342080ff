"""`curve_fit` mapped over 100,000 curves, beside a loop over scipy's, at default options.

    python -m bench.speed.curve_fit

Both give the parameters and their covariance, in float64. scipy fits the first 1,000 curves, with
and without a Jacobian, and its better time counts. The last column is the largest difference of the
parameters, in standard deviations.
"""

import time
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

from bench.tools.timing import best_seconds
from jqn.optimize import curve_fit

_CURVES, _FOR_SCIPY = 100_000, 1000


def decay(t: Any, height: Any, rate: Any, xp: Any = jnp) -> Any:
    return height * xp.exp(-rate * t)


def decay_jacobian(t: Any, height: Any, rate: Any) -> Any:
    shape = np.exp(-rate * t)
    return np.stack([shape, -height * t * shape], 1)


def peak(t: Any, height: Any, centre: Any, width: Any, xp: Any = jnp) -> Any:
    return height * xp.exp(-(((t - centre) / width) ** 2) / 2)


def peak_jacobian(t: Any, height: Any, centre: Any, width: Any) -> Any:
    z = (t - centre) / width
    shape = np.exp(-(z**2) / 2)
    return np.stack([shape, height * shape * z / width, height * shape * z**2 / width], 1)


def _row(model: Any, jacobian: Any, p0: list[float], points: int) -> None:
    random, t = np.random.default_rng(0), np.linspace(0, 5, points)
    truth = p0 * random.uniform(0.8, 1.25, (_CURVES, len(p0)))
    curves = model(t, *truth.T[..., None], np) + 0.05 * random.normal(size=(_CURVES, points))
    ours, on_device = jax.jit(jax.vmap(lambda y: curve_fit(model, t, y, p0))), jnp.asarray(curves)

    def theirs(jac: Any = None) -> list[Any]:
        def in_numpy(t: Any, *p: Any) -> Any:
            return model(t, *p, np)

        return [
            scipy.optimize.curve_fit(in_numpy, t, y, p0, jac=jac)[0] for y in curves[:_FOR_SCIPY]
        ]

    began = time.perf_counter()
    p, covariance = jax.device_get(ours(on_device))
    first, deviations = time.perf_counter() - began, np.einsum("kii->ki", covariance) ** 0.5
    error = np.max(abs(p[:_FOR_SCIPY] - theirs()) / deviations[:_FOR_SCIPY])
    seconds = best_seconds(
        {"jqn": lambda: ours(on_device), "plain": theirs, "jac": lambda: theirs(jacobian)}
    )
    ratio = min(seconds["plain"], seconds["jac"]) * _CURVES / _FOR_SCIPY / seconds["jqn"]
    cells = (
        f"{seconds['jqn']:.2f}",
        f"{first - seconds['jqn']:.1f}",
        f"{ratio:.0f}",
        np.isnan(p).any(1).sum(),
        f"{error:.0e}",
    )
    print(f"| {model.__name__}, {points} points | {' | '.join(map(str, cells))} |", flush=True)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| model | jqn, s | compile, s | ratio | failures | difference |\n" + "| --- " * 6 + "|")
    _row(decay, decay_jacobian, [2.0, 0.7], 20)
    _row(peak, peak_jacobian, [2.0, 2.5, 0.6], 30)
    _row(peak, peak_jacobian, [2.0, 2.5, 0.6], 100)


if __name__ == "__main__":
    main()
