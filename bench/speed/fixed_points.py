"""Fixed points beside jaxopt's Anderson acceleration and optimistix's iteration.

    python -m bench.speed.fixed_points [evaluations] [batches]

Every solver gets the loosest tolerance at which no entry of g(x) - x exceeds 1e-8. jaxopt gets the
best of several memories and ridges for each map, since its default ridge is far slower.
"""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optimistix

import jqn
from bench.problems.maps import MAPS, Maps
from bench.tools import contest

_GOAL, _MAXITER, _MEMBERS = 1e-8, 2000, 1024
_TOLERANCES = [_GOAL * factor for factor in (4, 2, 1, 0.5, 0.1)]
# EM has members on which a peer never converges, whatever its tolerance.
_LEAST_SOLVED = 0.9

Solve = Callable[[Any, Any], tuple[Any, Any]]  # from a tolerance and a member to x and its nfev


def _solvers(maps: Maps) -> dict[str, Solve]:
    g, x0 = maps.g, jnp.asarray(maps.x0)

    def with_jqn(tolerance: Any, data: Any) -> tuple[Any, Any]:
        result = jqn.anderson.run(g, x0, (data,), ftol=tolerance, maxiter=_MAXITER)
        return result.x, result.nfev

    def with_jaxopt(memory: int, ridge: float, tolerance: Any, data: Any) -> tuple[Any, Any]:
        options = {"history_size": memory, "ridge": ridge, "maxiter": _MAXITER}
        x, state = jaxopt.AndersonAcceleration(g, tol=tolerance, **options).run(x0, data)
        return x, state.iter_num

    def with_optimistix(tolerance: Any, data: Any) -> tuple[Any, Any]:
        solver: Any = optimistix.FixedPointIteration(0.0, tolerance)
        found: Any = optimistix.fixed_point(g, solver, x0, data, max_steps=_MAXITER, throw=False)
        return found.value, found.stats["num_steps"]

    tuned = {
        f"jaxopt, memory {memory}, ridge {ridge}": functools.partial(with_jaxopt, memory, ridge)
        for memory, ridge in [(5, 1e-5), *itertools.product((3, 5, 10), (0, 1e-20))]
    }
    return {"jqn": with_jqn, **tuned, "optimistix": with_optimistix}


def _solved(maps: Maps, found: tuple[Any, Any]) -> float:
    residuals = jax.vmap(maps.g)(found[0], maps.data) - found[0]
    return float(np.mean(np.max(abs(residuals), axis=1) <= _GOAL))


def _counts(maps: Maps, solve: Solve) -> tuple[float, float, float]:
    """The mean and the median of the evaluations, where NaN counts as maxiter; the share solved."""
    mapped = jax.jit(lambda tolerance: jax.lax.map(functools.partial(solve, tolerance), maps.data))
    tries = [mapped(tolerance) for tolerance in _TOLERANCES]
    found = max(tries, key=functools.partial(_solved, maps))
    counts = np.where(np.isfinite(found[0]).all(axis=1), found[1], _MAXITER)
    return float(np.mean(counts)), float(np.median(counts)), _solved(maps, found)


@functools.cache
def _all_counts(title: str) -> dict[str, tuple[float, float, float]]:
    maps = MAPS[title](100)
    return {name: _counts(maps, solve) for name, solve in _solvers(maps).items()}


def evaluations() -> Iterator[contest.Contest]:
    print("| map | solver | mean | median | solved |\n" + "| --- " * 5 + "|")
    for title in MAPS:
        for name, (mean, median, solved) in _all_counts(title).items():
            print(f"| {title} | {name} | {mean:.1f} | {median:.1f} | {solved:.0%} |", flush=True)
    yield from ()


def batches() -> Iterator[contest.Contest]:
    for title, make in MAPS.items():
        maps, counts = make(_MEMBERS), _all_counts(title)
        solvers, solved = _solvers(maps), functools.partial(_solved, maps)
        best = min((name for name in counts if "jaxopt" in name), key=counts.__getitem__)
        entrants = contest.at_equal_accuracy(
            {"jqn": solvers["jqn"]},
            {name: solvers[name] for name in (best, "optimistix")},
            maps.data,
            _TOLERANCES,
            lambda found, solved=solved: solved(found) >= _LEAST_SOLVED,
        )
        yield contest.Contest(f"{title}, {_MEMBERS:,} members", entrants, "solved", solved, True)


if __name__ == "__main__":
    contest.main(__doc__, {"evaluations": evaluations, "batches": batches})
