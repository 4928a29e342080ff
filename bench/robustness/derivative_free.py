"""The derivative-free solvers beside scipy's, in float64.

    python -m bench.robustness.derivative_free simplex
    python -m bench.robustness.derivative_free annealing

simplex: the unconstrained CUTEst problems with n ≤ 10, with 2,000·n evaluations each and
tolerances that do not stop a solver early. Solved is within 1e-6·max(1, |f|) of the reference.

annealing: how often each finds the global minimum in 10 dimensions, to 1e-6, in equal time. Both
end with a local search. scipy runs at its defaults on a NumPy objective.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from bench.problems import cutest_problems

_EVALUATIONS_PER_UNKNOWN = 2000
_SEEDS = 20


def _simplex_values(problem: Any) -> list[float]:
    x0, fun = jnp.asarray(problem.y0, float), jax.jit(lambda x: problem.objective(x, problem.args))
    budget = _EVALUATIONS_PER_UNKNOWN * x0.size
    options = {"maxfev": budget, "maxiter": budget, "xatol": 1e-12, "fatol": 1e-14}
    values = [jqn.nelder_mead.run(fun, x0, maxfev=budget, maxiter=budget).fun]
    for adaptive in (False, True):
        with np.errstate(all="ignore"):
            given = options | {"adaptive": adaptive}
            values.append(scipy.optimize.minimize(fun, x0, method="Nelder-Mead", options=given).fun)
    return list(map(float, values))


def simplex() -> None:
    print("| problem | n | reference | jqn | scipy | scipy, adaptive |\n" + "| --- " * 6 + "|")
    rows = []
    for name, reference, problem in cutest_problems.load("unconstrained"):
        if problem.y0.size <= 10 and reference is not None:
            values = _simplex_values(problem)
            rows.append([value <= reference + 1e-6 * max(1, abs(reference)) for value in values])
            cells = ["yes" if ok else f"{v:.7g}" for ok, v in zip(rows[-1], values, strict=True)]
            print(
                f"| {name} | {problem.y0.size} | {reference:.7g} | {' | '.join(cells)} |",
                flush=True,
            )
    print(f"| solved of {len(rows)} | | | {' | '.join(map(str, np.sum(rows, 0)))} |")


def rastrigin(x: Any, xp: Any = jnp) -> Any:
    return xp.sum(x**2 + 10 * (1 - xp.cos(2 * np.pi * x)))


def ackley(x: Any, xp: Any = jnp) -> Any:
    ripples = xp.exp(xp.mean(xp.cos(2 * np.pi * x)))
    return 20 + np.e - 20 * xp.exp(-0.2 * xp.sqrt(xp.mean(x**2))) - ripples


def _timed(solve: Callable[[int], Any], seeds: int = _SEEDS) -> tuple[float, float]:
    """The share of successes, and the seconds for each run."""
    began = time.perf_counter()
    values = [float(solve(seed)) for seed in range(seeds)]
    return float(np.mean(np.less(values, 1e-6))), (time.perf_counter() - began) / seeds


def _annealing_rows(fun: Callable[..., Any], edge: float) -> None:
    # Off the centre, so that no solver gains from the symmetry of the box.
    shifts, starts = np.random.default_rng(0).uniform(-edge, edge, (2, _SEEDS, 10))
    shifts /= 2

    def theirs(seed: int) -> Any:
        return scipy.optimize.dual_annealing(
            lambda x: fun(x - shifts[seed], np), [(-edge, edge)] * 10, x0=starts[seed], rng=seed
        ).fun

    @jax.jit
    def ours(seed: int, steps: int) -> Any:
        shift, x0 = jnp.asarray(shifts)[seed], jnp.asarray(starts)[seed]
        options: Any = {"bounds": (-edge, edge), "polish": True, "maxiter": steps}
        return jqn.annealing.run(
            lambda x: fun(x - shift), x0, key=jax.random.key(seed), **options
        ).fun

    share, seconds = _timed(theirs)
    print(f"| {fun.__name__} | dual_annealing | {share:.0%} | {seconds * 1e3:.0f} |")
    ours(0, 10).block_until_ready()
    steps = int(20_000 * seconds / _timed(lambda seed: ours(seed, 20_000), 5)[1])
    for length in (steps, 10_000):
        share, seconds = _timed(lambda seed, length=length: ours(seed, length))  # type: ignore[misc]
        print(f"| {fun.__name__} | jqn, {length:,} steps | {share:.0%} | {seconds * 1e3:.0f} |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("group", choices=["simplex", "annealing"])
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    if options.group == "annealing":
        print("| function | solver | found | ms a run |\n" + "| --- " * 4 + "|")
        _annealing_rows(rastrigin, 5.12)
        _annealing_rows(ackley, 32.768)
    else:
        simplex()


if __name__ == "__main__":
    main()
