"""Time many small fits and many scalar equations under ``vmap`` beside their peers, in float64.

python -m bench.many [peaks] [kepler]
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import lineax
import numpy as np
import optimistix
from jax import Array, lax
from scipy.optimize import elementwise

import jqn
from bench.contest import Contest, Entrant, main

_SAME_FIT = 1e-9  # of the cost, relative


def peaks() -> Iterator[Contest]:
    """Each solver gets the loosest tolerance that brings every cost within 1e-9 of the lowest."""
    count, t, random = 10_000, np.linspace(-5, 5, 40), np.random.default_rng(0)

    def residuals(p: Any, y: Any) -> Any:
        return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2) / 2) + p[3] - y

    truths = random.uniform([1, -1, 0.7, 0], [3, 1, 1.5, 0.5], (count, 4))
    data = jax.vmap(residuals)(truths, 0.05 * random.normal(size=(count, t.size)))
    x0 = jnp.array([2.0, 0.0, 1.0, 0.2])

    def cost(fits: Array) -> np.ndarray:
        return np.sum(np.square(jax.vmap(residuals)(fits, data)), axis=1)

    def polished(p: Any, y: Any) -> Any:
        return jqn.bfgs.run(lambda p: jnp.sum(residuals(p, y) ** 2), p).x

    lowest = cost(jax.vmap(polished)(truths, data))

    def share(fits: Array) -> float:
        return float(np.mean(cost(fits) <= lowest * (1 + _SAME_FIT)))

    def ours(tolerance: float | None, y: Array) -> Any:
        return jqn.levenberg_marquardt.run(residuals, x0, (y,), gtol=tolerance).x

    def theirs(linear_solver: Any, tolerance: float, y: Array) -> Any:
        solver: Any = optimistix.LevenbergMarquardt(
            tolerance, tolerance, linear_solver=linear_solver
        )
        return optimistix.least_squares(residuals, solver, x0, y, throw=False).value

    def loosest(solve: Callable[..., Any], mapping: Callable[..., Any] = jax.vmap) -> Entrant:
        for tolerance in 10.0 ** -np.arange(2, 9):
            entrant = Entrant.jitted(mapping(functools.partial(solve, float(tolerance))), data)
            if share(entrant.call()) == 1:
                break
        return entrant

    by_qr = functools.partial(theirs, lineax.QR())
    by_cholesky = functools.partial(theirs, lineax.Normal(lineax.Cholesky()))
    entrants = {
        "jqn": loosest(ours),
        "jqn at its defaults": Entrant.jitted(jax.vmap(functools.partial(ours, None)), data),
        "optimistix": loosest(by_qr),
        "optimistix, normal equations": loosest(by_cholesky),
        "optimistix lax.map": loosest(by_qr, lambda f: functools.partial(lax.map, f)),
    }
    yield Contest(f"{count:,} Gaussian peaks of 40 points", entrants, "share at the minimum", share)


def kepler() -> Iterator[Contest]:
    count, random = 1_000_000, np.random.default_rng(0)
    mean, eccentricity = random.uniform(0, 2 * np.pi, count), random.uniform(0, 0.9, count)

    def equation(anomaly: Any, mean: Any, eccentricity: Any, xp: Any = jnp) -> Any:
        return anomaly - eccentricity * xp.sin(anomaly) - mean

    def with_optimistix(solver: Any) -> Callable[..., Array]:
        def solve(m: Array, e: Array) -> Array:
            options = {"lower": m - 1, "upper": m + 1}
            return optimistix.root_find(
                lambda x, _: equation(x, m, e), solver, m, options=options, throw=False
            ).value

        return solve

    def with_scipy() -> Any:
        fun = functools.partial(equation, xp=np)
        return elementwise.find_root(fun, (mean - 1, mean + 1), args=(mean, eccentricity)).x

    solvers = {
        "jqn newton_raphson": lambda m, e: jqn.newton_raphson.run(equation, m, (m, e)).x,
        "jqn brent": lambda m, e: jqn.brent.run(equation, (m - 1, m + 1), (m, e)).x,
        "jqn secant": lambda m, e: jqn.secant.run(equation, m, (m, e)).x,
        "optimistix Newton": with_optimistix(optimistix.Newton(1e-7, 1e-7)),
    }
    data = jax.device_put((mean, eccentricity))
    entrants = {name: Entrant.jitted(jax.vmap(solve), *data) for name, solve in solvers.items()}
    yield Contest(
        f"Kepler's equation, {count:,} pairs",
        entrants | {"scipy find_root": Entrant(with_scipy)},
        "largest residual",
        lambda anomaly: np.max(abs(equation(np.asarray(anomaly), mean, eccentricity, np))),
    )


if __name__ == "__main__":
    main(__doc__, {"peaks": peaks, "kepler": kepler})
