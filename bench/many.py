"""Time many small problems under ``vmap`` beside their peers, in float64.

python -m bench.many [peaks] [kepler] [constrained] [simplex]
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
from scipy.optimize import elementwise, minimize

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


def constrained() -> Iterator[Contest]:
    """The nearest point on a sphere, within a box and two half-spaces; SLSQP at its defaults."""
    count, n, random = 1000, 5, np.random.default_rng(0)
    data = (
        random.uniform(1, 5, (count, n)),
        2 * random.normal(size=(count, n)),
        random.normal(size=(count, 2, n)),
    )

    def fun(x: Any, weights: Any, target: Any, rows: Any) -> Any:
        return jnp.sum(weights * (x - target) ** 2)

    def eq(x: Any, weights: Any, target: Any, rows: Any) -> Any:
        return x @ x - 1

    def ineq(x: Any, weights: Any, target: Any, rows: Any) -> Any:
        return rows @ x + 0.5

    x0, problem = np.full(n, 0.1), {"eq": eq, "ineq": ineq, "bounds": (-0.8, 0.8)}
    value_and_grad = jax.jit(jax.value_and_grad(fun))
    parts = [(f.__name__, jax.jit(f), jax.jit(jax.jacfwd(f))) for f in (eq, ineq)]

    def by_slsqp(*args: Any) -> Any:
        constraints = [{"type": k, "fun": f, "jac": j, "args": args} for k, f, j in parts]
        options = {"jac": True, "bounds": [(-0.8, 0.8)] * n, "constraints": constraints}
        return minimize(value_and_grad, x0, args, "SLSQP", **options).x

    @jax.jit
    @jax.vmap
    def error(x: Array, *args: Array) -> Array:
        return jqn.kkt(fun, x, args, **problem).error  # type: ignore[arg-type]

    def ours(*args: Array) -> Any:
        return jqn.augmented_lagrangian.run(fun, x0, args, **problem).x  # type: ignore[arg-type]

    members = [jax.device_put(args) for args in zip(*data, strict=True)]
    entrants = {
        "jqn": Entrant.jitted(jax.vmap(ours), *data),
        "SLSQP in a loop": Entrant(lambda: np.stack([by_slsqp(*args) for args in members])),
    }
    title = f"{count:,} constrained problems, n = {n}"
    yield Contest(
        title, entrants, "KKT error, 99th centile", lambda x: np.quantile(error(x, *data), 0.99)
    )


def simplex() -> Iterator[Contest]:
    """Both have a tolerance of 1e-7. A minimum is a gradient within 1e-4."""
    starts = np.random.default_rng(0).uniform(-2, 2, (4096, 4))

    def rosenbrock(x: Any, _: None = None) -> Any:
        return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    def share(x: Array) -> float:
        return float(np.mean(abs(jax.vmap(jax.grad(rosenbrock))(x)).max(1) <= 1e-4))

    def ours(x0: Array) -> Any:
        return jqn.nelder_mead.run(rosenbrock, x0, xtol=1e-7).x

    def theirs(x0: Array) -> Any:
        solver: Any = optimistix.NelderMead(1e-7, 1e-7)
        return optimistix.minimise(rosenbrock, solver, x0, max_steps=10_000, throw=False).value

    entrants = {
        "jqn": Entrant.jitted(jax.vmap(ours), starts),
        "optimistix": Entrant.jitted(jax.vmap(theirs), starts),
        "optimistix lax.map": Entrant.jitted(functools.partial(lax.map, theirs), starts),
    }
    yield Contest("Nelder-Mead, 4,096 starts, n = 4", entrants, "share at a minimum", share)


if __name__ == "__main__":
    main(__doc__, {f.__name__: f for f in (peaks, kepler, constrained, simplex)})
