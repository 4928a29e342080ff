"""Large systems: PDEs, pose graphs and bundle adjustments, beside scipy and Ceres.

    python -m bench.speed.large_systems [pdes] [fits] [growth]

A PDE is solved until no residual exceeds 1e-6. A fit gets the fewest iterations with which its
cost comes within a millionth of the lowest; jqn's own default ending is shown too. "First call" is
what the first solve takes beyond a later one: finding the pattern, compiling and ordering. Ceres
orders in each solve, and its time leaves out building the problem.
"""

import contextlib
import functools
import itertools
import multiprocessing
import resource
import time
from collections.abc import Callable, Iterable
from typing import Any
from unittest import mock

import jax
import numpy as np
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree

import jqn
from bench.problems.large import PDES, Bundle, PoseGraph, bratu
from bench.tools.contest import chosen_works
from bench.tools.timing import best_seconds
from jqn._sparse import host
from jqn._sparse.lu import LU
from jqn._sparse.normal_equations import NormalEquations

_FTOL, _EXCESS = 1e-6, 1e-6
_MOST_SECONDS = 60  # A peer is stopped after this, and its time is a lower bound.
_FORMS: dict[str, Any] = {"sparse": {"jac_sparsity": "auto"}, "krylov": {"matrix_free": True}}
_FITS: dict[str, Any] = {"pose graph": PoseGraph, "bundle adjustment": Bundle}


class _OutOfTimeError(Exception):
    pass


def _timed(call: Callable[[], Any]) -> tuple[float, Any]:
    began = time.perf_counter()
    result = jax.block_until_ready(call())
    return time.perf_counter() - began, result


def _afresh(solver: Any, *args: Any, **options: Any) -> Any:
    """A repeated solve would otherwise find the factors of its first Jacobian on the host."""
    for remembered in host._remembered.values():
        remembered.loaded = None, None
    return solver.run(*args, **options)


def _until_out_of_time(solve: Callable[[Callable[..., None]], Any]) -> float:
    """The time of ``solve(callback)``."""
    began = time.perf_counter()

    def watch(*_: Any) -> None:
        if time.perf_counter() - began > _MOST_SECONDS:
            raise _OutOfTimeError

    with contextlib.suppress(_OutOfTimeError):
        solve(watch)
    return time.perf_counter() - began


def _shown(seconds: float, ours: float) -> str:
    return "over " * (seconds > _MOST_SECONDS) + f"{seconds:.2f} ({seconds / ours:.2f})"


def _pde(title: str, unknowns: int) -> None:
    fun, x0 = PDES[title](unknowns)
    jitted, calls, firsts = jax.jit(fun), {}, {}
    for name, form in _FORMS.items():
        calls[name] = functools.partial(_afresh, jqn.newton_raphson, fun, x0, ftol=_FTOL, **form)
        firsts[name], result = _timed(calls[name])
        assert abs(jitted(result.x)).max() <= _FTOL
    ours = best_seconds(calls)

    def with_scipy(method: str, watch: Callable[..., None]) -> None:
        options = {"method": method, "f_tol": _FTOL, "callback": watch}
        scipy.optimize.newton_krylov(lambda u: np.asarray(jitted(u)), x0, **options)

    theirs = _until_out_of_time(functools.partial(with_scipy, "lgmres"))
    cells = [f"{ours[name]:.2f} + {firsts[name] - ours[name]:.1f}" for name in calls]
    ratios = [f"{theirs / seconds:.1f}" for seconds in ours.values()]
    print(
        f"| {title} | {x0.size:,} |",
        " | ".join([*cells, f"{theirs:.1f}", *ratios]),
        "|",
        flush=True,
    )


def pdes() -> None:
    print(f"\nSeconds, + first call. A time of scipy's over {_MOST_SECONDS} is a lower bound.\n")
    print("| PDE | unknowns | sparse | matrix-free | scipy | × sparse | × matrix-free |")
    print("| --- " * 7 + "|")
    for unknowns, title in itertools.product((20_000, 250_000), PDES):
        _pde(title, unknowns)


def _fewest(solve: Callable[[int], float], goal: float) -> Callable[[], float] | None:
    """``solve(iterations)`` gives the cost."""
    count = next((count for count in range(1, 13) if solve(count) <= goal), None)
    return None if count is None else functools.partial(solve, count)


def _with_ceres(problem: Any, goal: float) -> dict[str, Any]:
    from bench.tools.ceres import Fit  # Only this benchmark needs pyceres and pycolmap.

    fit, calls = Fit(problem), {}
    is_bundle = isinstance(problem, Bundle)
    # Its default first radius, 1e4, takes several times as many iterations on these.
    settings = {"num_threads": 2, "initial_trust_region_radius": 1e8 if is_bundle else 1e16}

    def solve(name: str, count: int) -> float:
        return float(fit.solve(name, max_num_iterations=count, **settings).final_cost)

    for name in ("DENSE_SCHUR", "SPARSE_SCHUR") if is_bundle else ("SPARSE_NORMAL_CHOLESKY",):
        calls[f"Ceres {name}"] = _fewest(functools.partial(solve, name), goal)
    return calls


def _with_scipy(problem: Any, jacobian: Any, goal: float) -> float:
    x0, unravel = ravel_pytree(problem.x0)
    fun = jax.jit(lambda x: problem.fun(unravel(x)).ravel())
    pattern = scipy.sparse.coo_array((np.ones(jacobian.nse), np.asarray(jacobian.indices).T))
    fun(np.asarray(x0))

    def solve(watch: Callable[..., None]) -> None:
        def callback(intermediate_result: Any) -> None:
            watch()
            if intermediate_result.cost <= goal:
                raise StopIteration

        options = {"x_scale": "jac", "ftol": None, "xtol": 1e-15, "gtol": None}
        scipy.optimize.least_squares(
            lambda x: np.asarray(fun(x)), x0, jac_sparsity=pattern, callback=callback, **options
        )

    return _until_out_of_time(solve)


def _fit(title: str, unknowns: int) -> None:
    problem = _FITS[title].generate(unknowns)
    run = functools.partial(
        _afresh, jqn.levenberg_marquardt, problem.fun, problem.x0, jac_sparsity="auto"
    )
    first, result = _timed(run)
    goal = float(result.cost) * (1 + _EXCESS)
    calls = {"jqn": _fewest(lambda count: float(run(gtol=0.0, maxiter=count).cost), goal)}
    seconds = best_seconds(calls | {"default": run} | _with_ceres(problem, goal))  # type: ignore[arg-type]
    ours, default = seconds.pop("jqn"), seconds.pop("default")
    peers = min(seconds.values()), _with_scipy(problem, result.jac, goal)
    cells = [
        f"{ours:.2f}",
        f"{default:.2f} + {first - default:.1f}",
        *(_shown(s, ours) for s in peers),
    ]
    print(f"| {title} | {unknowns:,} |", " | ".join(cells), "|", flush=True)


def fits() -> None:
    print("\nSeconds, + first call; in brackets, over jqn's.\n")
    print("| fit | unknowns | jqn | jqn's default ending | Ceres | scipy |\n" + "| --- " * 6 + "|")
    for unknowns, title in itertools.product((10_000, 100_000), _FITS):
        _fit(title, unknowns)


def _costs(title: str, unknowns: int) -> Iterable[float]:
    """In a process of its own, so that the peak of memory is this problem's."""
    jax.config.update("jax_enable_x64", True)
    problem = _FITS[title].generate(unknowns) if title in _FITS else bratu(unknowns)
    solver, kind = (
        (jqn.levenberg_marquardt, NormalEquations) if title in _FITS else (jqn.newton_raphson, LU)
    )
    factorise, spent = kind.factorise, []

    def timed(*args: Any) -> Any:
        seconds, result = _timed(lambda: factorise(*args))
        spent.append(seconds)
        return result

    mock.patch.object(kind, "factorise", timed).start()
    run = functools.partial(_afresh, solver, problem.fun, problem.x0, jac_sparsity="auto")
    jax.block_until_ready(jax.numpy.ones(1))
    before = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    traced = _timed(lambda: jax.eval_shape(run))[0]
    pattern = traced - _timed(lambda: jax.eval_shape(lambda: run()))[0]
    jax.block_until_ready(run())
    spent.clear()
    seconds, result = _timed(run)
    assert result.success
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1e3
    return pattern, seconds, sum(spent), memory


def growth() -> None:
    print("\nAt default options. Tracing the solve counts as finding the pattern.\n")
    print("| problem | unknowns | pattern, s | solve, s | of it factorising | peak memory, MB |")
    print("| --- " * 6 + "|")
    for title, least in {"Bratu": 25_000, **dict.fromkeys(_FITS, 10_000)}.items():
        for unknowns in (least, 10 * least):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                cells = [f"{cost:.3g}" for cost in pool.apply(_costs, (title, unknowns))]
            print(f"| {title} | {unknowns:,} |", " | ".join(cells), "|", flush=True)


def main() -> None:
    works = {"pdes": pdes, "fits": fits, "growth": growth}
    chosen = chosen_works(__doc__, works)
    jax.config.update("jax_enable_x64", True)
    for name in chosen:
        works[name]()


if __name__ == "__main__":
    main()
