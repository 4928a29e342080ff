"""Time jqn's L-BFGS and L-BFGS-B beside optax, jaxopt, optimistix and scipy, in float64.

python -m bench.speed.lbfgs [work ...]
"""

import functools
import importlib.metadata
import sys
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

import jqn
from bench.problems import works
from bench.problems.works import WORKS, Work
from bench.tools import peers
from bench.tools.contest import chosen_works
from bench.tools.timing import ONE_THREAD, CompileCounter, best_seconds, summarise

_SCIPY_MEMBERS = 64  # scipy solves this many members of a batch, and its time is scaled up


class Row(NamedTuple):
    seconds: float
    solved: float  # the share of members whose recomputed gradient is within gtol
    compile_seconds: float | None = None
    vectors: float | None = None  # temporary memory, in copies of x0


def _mapped(solve: peers.Solve, work: Work, mapping: str) -> Callable[..., Any]:
    def one(x0: jax.Array, args: tuple[jax.Array, ...]) -> jax.Array:
        return solve(work.fun, x0, args, work.maxiter)

    if mapping == "lax.map":
        return lambda x0, args: lax.map(lambda member: one(*member), (x0, args))
    return jax.vmap(one) if mapping == "vmap" else one


def _members(work: Work) -> list[tuple[np.ndarray, tuple[np.ndarray, ...]]]:
    if not work.is_batch:
        return [(work.x0, work.args)]
    return [(x0, tuple(arg[index] for arg in work.args)) for index, x0 in enumerate(work.x0)]


def _share_solved(work: Work, solutions: Any) -> float:
    """By the NumPy gradient, which no solver under test has a hand in but scipy."""
    pairs = zip(np.atleast_2d(solutions), _members(work), strict=False)
    lower, upper = work.bounds or (-np.inf, np.inf)
    errors = [
        peers.projected_gradient(x, work.numpy_value_and_grad(x, *args)[1], lower, upper)
        for x, (_, args) in pairs
    ]
    return float(np.mean(np.array(errors) <= peers.GTOL * (1 + 1e-6)))


def measure(work: Work) -> dict[str, Row]:
    mappings = ["vmap", "lax.map"] if work.is_batch else [""]
    entrants = {
        name if name == "jqn" else f"{name} {mapping}".strip(): (solve, mapping)
        for name, solve in peers.entrants(work.bounds).items()
        for mapping in (mappings[:1] if name == "jqn" else mappings)
    }
    operands = jax.tree.map(jnp.asarray, (work.x0, work.args))
    programs: dict[str, Any] = {}
    compile_seconds = {}
    for name, (solve, mapping) in entrants.items():
        began = time.perf_counter()
        programs[name] = jax.jit(_mapped(solve, work, mapping)).lower(*operands).compile()
        compile_seconds[name] = time.perf_counter() - began
    if work.is_batch:
        programs["jqn" + ONE_THREAD] = programs["jqn"]

    members = _members(work)
    sample = members[:_SCIPY_MEMBERS]

    def with_scipy() -> np.ndarray:
        solve = functools.partial(peers.with_scipy, work.numpy_value_and_grad, bounds=work.bounds)
        return np.array([solve(x0, args, work.maxiter).x for x0, args in sample])

    calls: dict[str, Callable[[], Any]] = {
        name: functools.partial(program, *operands) for name, program in programs.items()
    }
    calls["scipy"] = with_scipy
    solved = {name: _share_solved(work, call()) for name, call in calls.items()}
    seconds = best_seconds(calls)
    rows = {
        name: Row(
            seconds[name],
            solved[name],
            compile_seconds.get(name),
            program.memory_analysis().temp_size_in_bytes / work.x0.nbytes,
        )
        for name, program in programs.items()
    }
    return rows | {"scipy": Row(seconds["scipy"] * len(members) / len(sample), solved["scipy"])}


def report(work: Work) -> None:
    rows = measure(work)
    print(f"\n### {work.title}\n")
    print("| solver | time, ms | × jqn | solved | compile, s | memory, vectors |")
    print("| --- " * 6 + "|")
    for name, row in rows.items():
        compiled = "" if row.compile_seconds is None else f"{row.compile_seconds:.2f}"
        memory = "" if row.vectors is None or work.is_batch else f"{row.vectors:.1f}"
        print(
            f"| {name} | {row.seconds * 1e3:,.2f} | {row.seconds / rows['jqn'].seconds:.1f} "
            f"| {row.solved:.1%} | {compiled} | {memory} |"
        )
    print(summarise({name: row.seconds for name, row in rows.items()}))


def report_plain_calls() -> None:
    """Outside jit, with new data on every call: tracing and dispatch are part of the time."""
    print("\n### Plain calls with new data\n")
    columns = (
        "work",
        "jqn, ms",
        "scipy in NumPy, ms",
        "scipy, jitted gradient, ms",
        "recompilations",
    )
    print(f"| {' | '.join(columns)} |\n" + "| --- " * 5 + "|")
    compiles = CompileCounter()
    for variants in (
        [works.rosenbrock_starts((2,), 150, seed) for seed in range(8)],
        [works.rosenbrock_starts((100,), 1500, seed) for seed in range(8)],
        [works.logistic_fits((), 100, 8, seed) for seed in range(8)],
        [works.logistic_fits((), 500, 100, seed) for seed in range(8)],
    ):
        jitted = jax.jit(jax.value_and_grad(variants[0].fun))

        def with_jqn(work: Work) -> jax.Array:
            return jqn.lbfgs.run(
                work.fun, work.x0, work.args, gtol=peers.GTOL
            ).x.block_until_ready()

        def with_scipy(work: Work) -> np.ndarray:
            return peers.with_scipy(work.numpy_value_and_grad, work.x0, work.args, work.maxiter).x

        def with_jitted_scipy(work: Work, jitted: Any = jitted) -> np.ndarray:
            return peers.with_scipy(jitted, work.x0, jax.device_put(work.args), work.maxiter).x

        def over_all(solve: Callable[[Work], Any], variants: list[Work] = variants) -> Any:
            solve(variants[0])
            return lambda: [solve(work) for work in variants]

        calls = {f.__name__: over_all(f) for f in (with_jqn, with_scipy, with_jitted_scipy)}
        before = compiles.count
        times = (f"{time / len(variants) * 1e3:.2f}" for time in best_seconds(calls).values())
        print(f"| {variants[0].title} | {' | '.join(times)} | {compiles.count - before} |")


def report_overhead() -> None:
    """At n = 1,000,000: an iteration less its evaluations, beside two passes over the history."""
    work, short = WORKS["one-1000000"](), 20
    x0 = jnp.asarray(work.x0)
    solve = jax.jit(lambda x0, k: jqn.lbfgs.run(work.fun, x0, maxiter=k).nfev)
    history = jnp.asarray(np.random.default_rng(0).normal(size=(2 * peers.MEMORY, x0.size)))

    def repeated(step: Callable[..., Any], *data: Any) -> Callable[[], Any]:
        loop = jax.jit(lambda x, *data: lax.fori_loop(0, 10, lambda _, x: step(x, *data), x))
        return functools.partial(loop, x0, *data)

    def evaluate(x: jax.Array) -> jax.Array:
        value, grad = jax.value_and_grad(work.fun)(x)
        return grad.at[0].add(1 / value) / 1e3

    calls: dict[str, Callable[[], Any]] = {
        "short": functools.partial(solve, x0, short),
        "long": functools.partial(solve, x0, short + work.maxiter),
        "fun": repeated(evaluate),
        "passes": repeated(lambda x, rows: (rows @ x / x.size) @ rows, history),
    }
    warm = {name: call() for name, call in calls.items()}
    seconds, nfev = best_seconds(calls), int(warm["long"] - warm["short"])
    own = (seconds["long"] - seconds["short"] - nfev * seconds["fun"] / 10) / work.maxiter
    passes = seconds["passes"] / 10
    print(f"\nOverhead: {own * 1e3:.1f} ms an iteration, {own / passes:.2f} times two plain passes")


def main() -> None:
    others = {"plain": report_plain_calls, "overhead": report_overhead}
    chosen = chosen_works(__doc__, [*WORKS, *others])
    jax.config.update("jax_enable_x64", True)

    libraries = ["jax", "optax", "jaxopt", "optimistix", "scipy"]
    print(", ".join(f"{name} {importlib.metadata.version(name)}" for name in libraries))
    for name in chosen:
        others[name]() if name in others else report(WORKS[name]())
        sys.stdout.flush()


if __name__ == "__main__":
    main()
