"""Time many small problems under ``vmap`` beside their peers, in float64.

python -m bench.speed.small_problems [peaks] [kepler] [systems] [lasso] [constrained] [simplex]
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optimistix
from jax import Array, lax
from scipy.optimize import elementwise, minimize

import jqn
from bench.problems import works
from bench.speed import families
from bench.tools.contest import Contest, Entrant, at_equal_accuracy, main

_SAME_FIT = 1e-9  # of the cost, relative
_SAME_ROOT, _SAME_LASSO = 1e-10, 1e-5
_L1 = 0.02
_TOLERANCES = np.geomspace(1, 1e-13, 27)


def peaks() -> Iterator[Contest]:
    """Each solver gets the loosest tolerance that brings every cost within 1e-9 of the lowest."""
    count, random, residuals = 10_000, np.random.default_rng(0), works.peak_residuals
    truths = random.uniform([1, -1, 0.7, 0], [3, 1, 1.5, 0.5], (count, 4))
    data = jax.vmap(residuals)(truths, 0.05 * random.normal(size=(count, works.PEAK_TIMES.size)))
    x0 = jnp.asarray(works.PEAK_START)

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

    def by_jaxopt(tolerance: float, y: Array) -> Any:
        options = {"tol": tolerance, "maxiter": 100, **families.JAXOPT_CHOLESKY}
        return jaxopt.LevenbergMarquardt(residuals, **options).run(x0, y).params

    peers: dict[str, Any] = {
        "optimistix": functools.partial(theirs, lineax.QR()),
        "optimistix, normal equations": functools.partial(theirs, lineax.Normal(lineax.Cholesky())),
        "jaxopt": by_jaxopt,
    }
    entrants = at_equal_accuracy({"jqn": ours}, peers, data, _TOLERANCES, lambda x: share(x) == 1)
    entrants["jqn at its defaults"] = Entrant.jitted(jax.vmap(functools.partial(ours, None)), data)
    title = f"{count:,} Gaussian peaks of 40 points"
    yield Contest(title, entrants, "share at the minimum", share, is_batch=True)


def kepler() -> Iterator[Contest]:
    """Each solver gets the loosest tolerance that brings every residual within 1e-10."""
    count, random = 1_000_000, np.random.default_rng(0)
    orbits = random.uniform(0, 2 * np.pi, count), random.uniform(0, 0.9, count)
    data = jax.device_put(orbits)

    def equation(anomaly: Any, mean: Any, eccentricity: Any, xp: Any = jnp) -> Any:
        return anomaly - eccentricity * xp.sin(anomaly) - mean

    def largest(anomaly: Any) -> float:
        return float(np.max(abs(equation(np.asarray(anomaly), *orbits, np))))

    def ours(solver: Any, tolerance: Array | None, orbit: Any) -> Array:
        start = (orbit[0] - 1, orbit[0] + 1) if solver is jqn.brent else orbit[0]
        return solver.run(equation, start, orbit, ftol=tolerance).x

    def by_optimistix(tolerance: Any, orbit: Any) -> Array:
        solver: Any = optimistix.Newton(tolerance, tolerance)
        options = {"lower": orbit[0] - 1, "upper": orbit[0] + 1}
        return optimistix.root_find(
            lambda x, _: equation(x, *orbit), solver, orbit[0], options=options, throw=False
        ).value

    def by_scipy() -> Any:
        fun = functools.partial(equation, xp=np)
        return elementwise.find_root(fun, (orbits[0] - 1, orbits[0] + 1), args=orbits).x

    names = "newton_raphson", "brent", "secant"
    entrants = at_equal_accuracy(
        {f"jqn {name}": functools.partial(ours, getattr(jqn, name)) for name in names},
        {"optimistix": by_optimistix},
        data,
        _TOLERANCES[8:],
        lambda anomaly: largest(anomaly) <= _SAME_ROOT,
    )
    by_default = jax.vmap(functools.partial(ours, jqn.newton_raphson, None))
    entrants["jqn newton_raphson at its defaults"] = Entrant.jitted(by_default, data)
    entrants["scipy find_root"] = Entrant(by_scipy)
    title = f"Kepler's equation, {count:,} pairs"
    yield Contest(title, entrants, "largest residual", largest, is_batch=True)


def systems() -> Iterator[Contest]:
    """Each solver gets the loosest tolerance that brings every x within 1e-10 of its root."""
    shape, random = (10_000, 5), np.random.default_rng(0)
    parts: Any = random.normal(size=shape), random.uniform(1, 10, shape), np.zeros(shape)
    bowls, x0 = jax.device_put(families.Bowl(*parts)), jnp.ones(shape[1])

    def largest(x: Array) -> float:
        return float(abs(x - bowls.answer).max())

    def ours(tolerance: Array | None, bowl: families.Bowl) -> Array:
        return jqn.newton_raphson.run(families.residuals, x0, (bowl,), ftol=tolerance).x

    theirs = families.by_optimistix(optimistix.root_find, optimistix.Newton, families.residuals)
    peers = {"optimistix": lambda tolerance, bowl: theirs(tolerance, x0, bowl)}
    entrants = at_equal_accuracy(
        {"jqn": ours}, peers, bowls, _TOLERANCES, lambda x: largest(x) <= _SAME_ROOT
    )
    entrants["jqn at its defaults"] = Entrant.jitted(jax.vmap(functools.partial(ours, None)), bowls)
    yield Contest("10,000 systems, n = 5", entrants, "largest error", largest, is_batch=True)


def lasso() -> Iterator[Contest]:
    work = works.logistic_fits((1024,), 100, 8)

    def by_owlqn(tolerance: Array, data: Any) -> Array:
        return jqn.owlqn.run(work.fun, jnp.zeros(8), data, l1=_L1, gtol=tolerance).x

    yield _with_l1(f"L1 {work.title}", work.fun, work.args, 8, by_owlqn)

    random = np.random.default_rng(0)
    design = random.normal(size=(300, 100)) + 1  # The common part correlates its columns.

    def squares(x: Array, y: Array) -> Array:
        return jnp.mean((design @ x - y) ** 2) / 2

    def by_admm(tolerance: Array, data: Any) -> Array:
        return jqn.admm.run(squares, jnp.zeros(100), data, prox=jqn.prox.l1(_L1), gtol=tolerance).x

    title = "ADMM on a lasso, 300 × 100 data, 32 responses"
    yield _with_l1(title, squares, (random.normal(size=(32, 300)),), 100, by_admm)


def _with_l1(title: str, fun: Any, args: tuple, n: int, ours: Any) -> Contest:
    """Each solver gets the loosest tolerance that brings every pseudo-gradient within 1e-5."""
    gradient = jax.jit(jax.vmap(jax.grad(fun)))

    def largest(x: Array) -> float:
        grad = gradient(x, *args)
        return float(jnp.where(x == 0, abs(grad) - _L1, abs(grad + _L1 * jnp.sign(x))).max())

    def by_jaxopt(acceleration: bool, tolerance: Array, data: Any) -> Array:
        options = {"tol": tolerance, "maxiter": 2000, "acceleration": acceleration}
        solver = jaxopt.ProximalGradient(fun, jaxopt.prox.prox_lasso, **options)
        return solver.run(jnp.zeros(n), _L1, *data).params

    peers = {
        "jaxopt FISTA": functools.partial(by_jaxopt, True),
        "jaxopt ISTA": functools.partial(by_jaxopt, False),
    }
    entrants = at_equal_accuracy(
        {"jqn": ours}, peers, args, _TOLERANCES[8:17], lambda x: largest(x) <= _SAME_LASSO
    )
    return Contest(title, entrants, "largest pseudo-gradient", largest, is_batch=True)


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

    def ours(solver: Any) -> Entrant:
        return Entrant.jitted(jax.vmap(lambda *args: solver.run(fun, x0, args, **problem).x), *data)

    members = [jax.device_put(args) for args in zip(*data, strict=True)]
    entrants = {
        "jqn sqp": ours(jqn.sqp),
        "jqn augmented_lagrangian": ours(jqn.augmented_lagrangian),
        "SLSQP in a loop": Entrant(lambda: np.stack([by_slsqp(*args) for args in members])),
    }
    title = f"{count:,} constrained problems, n = {n}"
    yield Contest(
        title,
        entrants,
        "KKT error, 99th centile",
        lambda x: np.quantile(error(x, *data), 0.99),
        True,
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
    yield Contest("Nelder-Mead, 4,096 starts, n = 4", entrants, "share at a minimum", share, True)


if __name__ == "__main__":
    main(__doc__, {f.__name__: f for f in (peaks, kepler, systems, lasso, constrained, simplex)})
