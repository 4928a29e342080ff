"""The wait for a first answer: the time to trace and compile, in float64.

    python -m bench.speed.compiling [work ...]

Rivals take turns, with every cache emptied before each, and each reports its best time.
"""

import functools
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optimistix
import qpax

import jqn
from bench.problems import works
from bench.speed import families
from bench.tools import peers
from bench.tools.contest import chosen_works
from jqn._problem import objective, program

_ROUNDS = 3
Rivals = tuple[dict[str, Callable[..., Any]], np.ndarray]  # functions, and their argument


def _rosenbrock(by_default: Callable[..., Any], bounds: Any) -> Rivals:
    def from_start(solve: peers.Solve, x0: Any) -> Any:
        return solve(works.rosenbrock, x0, (), 300)

    rivals = {name: functools.partial(from_start, s) for name, s in peers.entrants(bounds).items()}
    return {
        "jqn at its defaults": lambda x0: by_default(works.rosenbrock, x0).x,
        **rivals,
    }, np.zeros(10)


def lbfgs() -> Rivals:
    return _rosenbrock(jqn.lbfgs.run, None)


def lbfgsb() -> Rivals:
    bounds = np.full(10, -2.0), np.full(10, 0.8)
    return _rosenbrock(functools.partial(jqn.lbfgsb.run, bounds=bounds), bounds)


def fits() -> Rivals:
    def ours(gtol: float | None, y: Any) -> Any:
        return jqn.levenberg_marquardt.run(
            works.peak_residuals, works.PEAK_START, (y,), gtol=gtol
        ).x

    def by_jaxopt(y: Any) -> Any:
        solver = jaxopt.LevenbergMarquardt(works.peak_residuals, **families.JAXOPT_CHOLESKY)
        return solver.run(jnp.asarray(works.PEAK_START), y).params

    def by_optimistix(y: Any) -> Any:
        solver: Any = optimistix.LevenbergMarquardt(1e-6, 1e-6)
        x0 = jnp.asarray(works.PEAK_START)
        return optimistix.least_squares(works.peak_residuals, solver, x0, y, throw=False).value

    solvers: dict[str, Any] = {
        "jqn at its defaults": functools.partial(ours, None),
        "jqn": functools.partial(ours, 1e-6),
        "jaxopt": by_jaxopt,
        "optimistix": by_optimistix,
    }
    data = np.zeros((10_000, works.PEAK_TIMES.size))
    return {name: jax.vmap(solve) for name, solve in solvers.items()}, data


def _constrained(solver: Any) -> Rivals:
    def solve(gtol: float | None, x0: Any) -> Any:
        problem: Any = {"eq": lambda x: x @ x - 1, "ineq": lambda x: x[:2] + 0.5, "bounds": (-1, 1)}
        return solver.run(works.rosenbrock, x0, gtol=gtol, **problem).x

    tolerances = {"jqn at its defaults": None, "jqn": 1e-6}
    return {name: functools.partial(solve, gtol) for name, gtol in tolerances.items()}, np.zeros(5)


def augmented_lagrangian() -> Rivals:
    return _constrained(jqn.augmented_lagrangian)


def sqp() -> Rivals:
    return _constrained(jqn.sqp)


def qp() -> Rivals:
    random = np.random.default_rng(0)
    P, G, A, h = np.eye(10), random.normal(size=(20, 10)), np.ones((1, 10)), np.ones(20)
    rivals = {
        "jqn at its defaults": lambda q: jqn.qp.run(P, q, G=G, h=h, A=A, b=h[:1]).x,
        "qpax": lambda q: qpax.solve_qp(*map(jnp.asarray, (P, q, A, h[:1], G, h)))[0],
    }
    return rivals, np.zeros(10)


def _seconds(function: Callable[..., Any], argument: np.ndarray) -> float:
    jax.clear_caches()
    program._compiled.cache_clear()
    objective._differentiate_cached.cache_clear()
    began = time.perf_counter()
    jax.jit(function).lower(argument).compile()
    return time.perf_counter() - began


def main() -> None:
    groups = {work.__name__: work for work in (lbfgs, lbfgsb, fits, augmented_lagrangian, sqp, qp)}
    chosen = chosen_works(__doc__, groups)
    jax.config.update("jax_enable_x64", True)
    print("| work | solver | trace and compile, s |\n" + "| --- " * 3 + "|")
    for work in chosen:
        rivals, argument = groups[work]()
        rounds = [[_seconds(f, argument) for f in rivals.values()] for _ in range(_ROUNDS)]
        for name, seconds in zip(rivals, np.min(rounds, axis=0), strict=True):
            print(f"| {work} | {name} | {seconds:.2f} |", flush=True)


if __name__ == "__main__":
    main()
