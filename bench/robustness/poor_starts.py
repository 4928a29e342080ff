"""How often a fit from a poor start reaches the least cost, beside scipy's ``trf``.

    python -m bench.robustness.poor_starts [--nist path/to/folder] [--count 40] [--seed 0]

NIST's files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.

A start is the true parameters, each times a factor from 1/30 to 30. A quarter of the entries are
instead 1 or 0, which people write when they have no guess. A fit has reached the least cost if it
is within 1% of the cost that scipy finds from the true parameters.
"""

import argparse
import collections
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp

import jqn
from bench.robustness import nist

# A model, its true parameters, and the range of its 60 points.
MODELS: dict[str, tuple[Callable[..., Any], tuple[float, ...], tuple[float, float]]] = {
    "Gaussian": (lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2)), (1, 210, 94), (0, 420)),
    "Gaussian and offset": (
        lambda p, t: p[0] * exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3],
        (40, 5.5, 0.9, 3),
        (0, 10),
    ),
    "Lorentzian": (lambda p, t: p[0] / (1 + ((t - p[1]) / p[2]) ** 2), (5, 32, 4), (0, 50)),
    "logistic": (lambda p, t: p[0] / (1 + exp(-p[1] * (t - p[2]))), (300, 0.3, 25), (0, 60)),
    "decay": (lambda p, t: p[0] * exp(-p[1] * t) + p[2], (20, 0.04, 3), (0, 100)),
    "lifetime": (lambda p, t: p[0] * exp(-t / p[1]) + p[2], (900, 12, 50), (1, 80)),
    "growth": (lambda p, t: p[0] * exp(p[1] * t), (3, 0.15), (0, 30)),
    "two decays": (
        lambda p, t: p[0] * exp(-p[1] * t) + p[2] * exp(-p[3] * t),
        (5, 2, 2, 0.2),
        (0, 10),
    ),
    "Hill": (lambda p, t: p[0] / (1 + (p[1] / t) ** p[2]), (80, 6, 2.5), (0.2, 30)),
    "sinusoid": (lambda p, t: p[0] * jnp.sin(p[1] * t + p[2]) + p[3], (2, 1.3, 0.6, 1), (0, 8)),
}
_NOISE = 0.02  # of the data's range


class Fit(NamedTuple):
    residuals: Callable[[Any], Any]
    truth: np.ndarray


def synthetic(name: str, seed: int = 0) -> Fit:
    model, truth, ends = MODELS[name]
    t = np.linspace(*ends, 60)
    data = np.asarray(model(np.array(truth, float), t), float)
    data = data + _NOISE * np.ptp(data) * np.random.default_rng(seed).normal(size=t.size)
    return Fit(lambda p: model(p, t) - data, np.array(truth, float))


def draw_starts(fit: Fit, count: int, seed: int = 0) -> np.ndarray:
    """Those at which the cost is finite in float32."""
    rng, shape = np.random.default_rng(seed), (4 * count, fit.truth.size)
    starts = fit.truth * 30 ** rng.uniform(-1, 1, shape)
    starts = np.where(rng.random(shape) < 0.25, rng.random(shape) < 0.7, starts)
    largest = np.max(abs(np.asarray(jax.jit(jax.vmap(fit.residuals))(starts))), axis=1)
    return starts[largest < 1e15][:count]


def with_scipy(fit: Fit, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The costs and the successes. scipy gets the exact Jacobian, in the same precision."""
    fun, jac = jax.jit(fit.residuals), jax.jit(jax.jacfwd(fit.residuals))

    def solve(x0: np.ndarray) -> tuple[float, bool]:
        try:
            found = scipy.optimize.least_squares(
                lambda x: np.asarray(fun(x), float), x0, lambda x: np.asarray(jac(x), float)
            )
        except (ValueError, np.linalg.LinAlgError):  # The Jacobian is not finite.
            return np.inf, False
        return found.cost, found.success

    with warnings.catch_warnings(action="ignore"):
        costs, successes = zip(*map(solve, starts), strict=True)
    return np.array(costs), np.array(successes)


def with_jqn(solver: Any, fit: Fit, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    results = jax.jit(jax.vmap(lambda x0: solver.run(fit.residuals, x0)))(starts)
    return np.asarray(results.cost), np.asarray(results.success)


def reaches_least_cost(fit: Fit, costs: np.ndarray) -> np.ndarray:
    least = with_scipy(fit, fit.truth[None])[0][0]
    # An exact fit ends at the rounding of its data, whose size the Jacobian shows.
    terms = abs(jax.jacfwd(fit.residuals)(fit.truth)) @ abs(fit.truth)
    return costs <= 1.01 * least + float(jnp.sum((jnp.finfo(terms.dtype).eps * terms) ** 2))


def _all_fits(folder: Path | None, seed: int) -> dict[str, Fit]:
    """Each precision needs its own, since JAX remembers the one in which it first saw an array."""
    fits = {name: synthetic(name, seed) for name in MODELS}
    if folder is not None:
        for name in nist.MODELS:
            regression = nist.load(folder, name)
            fits[name] = Fit(regression.residuals, regression.parameters)
    return fits


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--nist", type=Path, help="the folder of NIST's files, to add its models")
    parser.add_argument("--count", type=int, default=40, help="starts for each model")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()

    print("Each cell gives the share at the least cost, and the share of successes elsewhere.\n")
    print("| model | precision | levenberg_marquardt | gauss_newton | trf |\n" + "| --- " * 5 + "|")
    for dtype in ("float32", "float64"):
        shares = collections.defaultdict(list)
        for name, fit in _all_fits(options.nist, options.seed).items():
            with jax.enable_x64(dtype == "float64"):
                starts = draw_starts(fit, options.count, options.seed)
                ours = [
                    with_jqn(s, fit, starts) for s in (jqn.levenberg_marquardt, jqn.gauss_newton)
                ]
                for column, (costs, success) in enumerate([*ours, with_scipy(fit, starts)]):
                    reached = reaches_least_cost(fit, costs)
                    shares[column].append((reached.mean(), (success & ~reached).mean()))
            _print_row(name, dtype, [column[-1] for column in shares.values()])
        _print_row("mean", dtype, [np.mean(column, axis=0) for column in shares.values()])


def _print_row(name: str, dtype: str, shares: list[Any]) -> None:
    cells = " | ".join(f"{reached:.0%}, {elsewhere:.0%}" for reached, elsewhere in shares)
    print(f"| {name} | {dtype} | {cells} |", flush=True)


if __name__ == "__main__":
    main()
