"""`cma_es` and `differential_evolution` beside pycma, scipy and evosax, in float64.

    python -m bench.robustness.bbob targets [--plot curves.png]
    python -m bench.robustness.bbob time

targets: twelve functions with n = 2, 10 and 40, over 15 seeds, with 2,000·n evaluations a run. Each
run has 51 targets, from 100 to 1e-8 above the minimum. pycma restarts with a doubling population,
and scipy starts again whenever it has converged. Neither is polished.

time: microseconds for an evaluation of the rotated Rastrigin function, with equal populations.
pycma and scipy get a whole generation in one NumPy call, and evosax runs in one compiled loop.
"""

import argparse
import contextlib
import functools
import itertools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from bench.problems.bbob_functions import FUNCTIONS, Instance, rastrigin
from bench.tools.timing import best_seconds

SIZES, _SEEDS = (2, 10, 40), 15
BUDGETS = np.array([20, 50, 100, 200, 500, 1000, 2000])  # evaluations for each unknown
TARGETS = np.logspace(2, -8, 51)


class _Finished(Exception):
    pass


def _pycma(fun: Any, x0: np.ndarray, seed: int, budget: int, restarts: int = 9) -> None:
    import cma

    random = np.random.default_rng(seed)
    starts = itertools.chain([x0], (random.uniform(-5, 5, x0.size) for _ in itertools.count()))
    options = {"bounds": [-5, 5], "seed": seed + 1, "verbose": -9, "maxfevals": budget}
    batch = {"parallel_objective": lambda rows: list(fun(np.array(rows))), "restarts": restarts}
    cma.fmin2(None, lambda: next(starts), 2.5, options | {"eval_final_mean": False}, **batch)


def _scipy(fun: Any, x0: np.ndarray, **options: Any) -> Any:
    batch = {"vectorized": True, "updating": "deferred", "polish": False, "tol": 0}
    return scipy.optimize.differential_evolution(
        lambda columns: fun(columns.T), [(-5, 5)] * x0.size, x0=x0, **batch | options
    )


def _scipy_restarted(fun: Any, x0: np.ndarray, seed: int, budget: int, **options: Any) -> None:
    random = np.random.default_rng(seed)
    while True:
        _scipy(fun, x0, rng=random, maxiter=budget, atol=1e-11, **options)
        x0 = random.uniform(-5, 5, x0.size)


def _peer_errors(solve: Callable[..., None], function: Any, n: int) -> np.ndarray:
    """For each seed and each budget, how far the best value is above the minimum."""

    def errors(seed: int) -> np.ndarray:
        instance, seen = Instance.draw(n, seed), []

        def fun(rows: np.ndarray) -> np.ndarray:
            values = instance.value(function, rows)
            seen.extend(values - instance.lowest)
            if len(seen) >= n * BUDGETS[-1] or values.min() - instance.lowest < TARGETS[-1]:
                raise _Finished
            return values

        with contextlib.suppress(_Finished):
            solve(fun, instance.x0, seed, n * BUDGETS[-1])
        return np.minimum.accumulate(seen)[np.minimum(n * BUDGETS, len(seen)) - 1]

    return np.array(list(map(errors, range(_SEEDS))))


def _solve(solver: Any, function: Any, instance: Instance, seed: Any, **options: Any) -> Any:
    fun = functools.partial(instance.value, function, xp=jnp)
    return solver.run(fun, instance.x0, key=jax.random.key(seed), bounds=(-5, 5), **options)


def _our_errors(solver: Any, function: Any, n: int) -> np.ndarray:
    @jax.jit
    def error(instance: Instance, seed: int, budget: int) -> Any:
        return _solve(solver, function, instance, seed, maxfev=budget).fun - instance.lowest

    seeds = range(_SEEDS)
    return np.array([[error(Instance.draw(n, s), s, b) for b in n * BUDGETS] for s in seeds])


ENTRANTS: dict[str, Callable[[Any, int], np.ndarray]] = {
    "jqn.cma_es": functools.partial(_our_errors, jqn.cma_es),
    "pycma": functools.partial(_peer_errors, _pycma),
    "jqn.differential_evolution": functools.partial(_our_errors, jqn.differential_evolution),
    "scipy": functools.partial(_peer_errors, _scipy_restarted),
    "scipy, popsize=5": functools.partial(
        _peer_errors, functools.partial(_scipy_restarted, popsize=5)
    ),
}


def shares(errors: np.ndarray) -> np.ndarray:
    """Of the targets that are reached, for each function and each budget."""
    return np.mean(errors[..., None] <= TARGETS, (-3, -1))


def report(errors: dict[tuple[str, int], np.ndarray], plot: str | None) -> None:
    print(
        "| targets reached | " + " | ".join(f"n = {n}" for n in SIZES) + " |\n" + "| --- " * 4 + "|"
    )
    for name in ENTRANTS:
        cells = [f"{shares(errors[name, n])[:, -1].mean():.1%}" for n in SIZES]
        print(f"| {name} | {' | '.join(cells)} |")
    if plot:
        import matplotlib.pyplot as plt

        figure, panels = plt.subplots(1, 3, figsize=(10, 3.4), sharey=True, layout="constrained")
        for panel, n in zip(panels, SIZES, strict=True):
            for name in ENTRANTS:
                style = "-" if name.startswith("jqn") else "--"
                panel.semilogx(BUDGETS, shares(errors[name, n]).mean(0), style, label=name)
            panel.set(title=f"n = {n}", xlabel="evaluations / n", ylim=(0, 1))
        panels[0].set_ylabel("share of targets reached")
        panels[-1].legend(frameon=False, fontsize="small")
        figure.savefig(plot, dpi=90)


def _evosax(name: str, instance: Instance, population: int, generations: int) -> Callable[[], Any]:
    from evosax import algorithms

    method = getattr(algorithms, name)(
        population_size=population, solution=jnp.asarray(instance.x0)
    )
    params, fun = method.default_params, functools.partial(instance.value, rastrigin, xp=jnp)

    def generation(state: Any, keys: Any) -> Any:
        rows, state = method.ask(keys[0], state, params)
        return method.tell(keys[1], rows, fun(rows), state, params)[0], None

    @jax.jit
    def solve(key: Any) -> Any:
        rows = jax.random.uniform(key, (population, instance.x0.size), minval=-5, maxval=5)
        start = (instance.x0,) if name == "CMA_ES" else (rows, fun(rows))
        state = method.init(key, *start, params)
        return jax.lax.scan(generation, state, jax.random.split(key, (generations, 2)))[
            0
        ].best_fitness

    return functools.partial(solve, jax.random.key(0))


def _time_rows(n: int) -> None:
    instance, counts = Instance.draw(n, 0), {}
    fun = functools.partial(instance.value, rastrigin)

    def ours(solver: Any, population: int, generations: int) -> Callable[[], Any]:
        options = {"population": population, "maxfev": population * generations}
        solve = jax.jit(lambda seed: _solve(solver, rastrigin, instance, seed, **options).fun)
        return functools.partial(solve, 0)

    def counted(name: str) -> Any:
        counts[name] = 0

        def counting(rows: np.ndarray) -> Any:
            counts[name] += len(rows)
            return fun(rows)

        return counting

    small, large, x0 = 4 + int(3 * np.log(n)), 15 * n, instance.x0
    contests = {
        "cma_es": (small * 500, {
            "jqn": ours(jqn.cma_es, small, 500),
            "peer": lambda: _pycma(counted("peer"), x0, 0, small * 500),
            "evosax": _evosax("CMA_ES", instance, small, 500),
        }),
        "differential_evolution": (large * 200, {
            "jqn": ours(jqn.differential_evolution, large, 200),
            "peer": lambda: _scipy(counted("peer"), x0, rng=0, maxiter=199),
            "evosax": _evosax("DifferentialEvolution", instance, large, 200),
        }),
    }  # fmt: skip
    for name, (budget, calls) in contests.items():
        jax.block_until_ready([call() for call in calls.values()])
        each = {k: 1e6 * s / counts.get(k, budget) for k, s in best_seconds(calls).items()}
        ratios = [f"{each[peer] / each['jqn']:.1f}" for peer in ("peer", "evosax")]
        print(f"| {name} | {n} | {each['jqn']:.2f} | {' | '.join(ratios)} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=["targets", "time"])
    parser.add_argument("--plot", help="where to save the success curves")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.group == "time":
        print("| solver | n | µs | pycma or scipy / jqn | evosax / jqn |\n" + "| --- " * 5 + "|")
        for n in SIZES:
            _time_rows(n)
        return
    pairs = itertools.product(ENTRANTS, SIZES)
    report(
        {(k, n): np.array([ENTRANTS[k](f, n) for f in FUNCTIONS]) for k, n in pairs}, options.plot
    )


if __name__ == "__main__":
    main()
