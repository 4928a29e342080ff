"""A solver on the CUTEst problems that suit it, beside scipy's nearest method.

    python -m bench.robustness.cutest [solver ...] [--charts folder]

A problem is solved if x is within its bounds, and its recomputed projected gradient is within
1e-6 or its value is within 1e-8 of the listing's reference. Evaluations are compared where both
solvers pass the gradient test. The solver may also be a peer: optax, or jaxopt-bounded.
"""

import argparse
import contextlib
import statistics
import time
import types
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from bench.problems import cutest_problems
from bench.tools import peers
from bench.tools.peers import GTOL, projected_gradient, with_scipy

MAXITER = 5000
_TRUST_EXACT_SECONDS = 240  # At n = 1,000, that many iterations would take most of an hour.


class Contest(NamedTuple):
    kind: str
    scipy_method: str
    largest_n: float = np.inf


CONTESTS = {
    "lbfgs": Contest("unconstrained", "L-BFGS-B"),
    "lbfgsb": Contest("bounded", "L-BFGS-B"),
    "nonlinear_cg": Contest("unconstrained", "CG"),
    "newton": Contest("unconstrained", "trust-exact"),
    "newton_cg": Contest("unconstrained", "trust-ncg"),
    "saddle_free_newton": Contest("unconstrained", "trust-exact", 200),
} | dict.fromkeys(["bfgs", "dfp", "sr1", "ssbroyden"], Contest("unconstrained", "BFGS", 200))
_PEERS: dict[str, Callable[..., Any]] = {
    "optax": peers.with_optax,
    "jaxopt-bounded": peers.with_jaxopt_bounded,
}
CONTESTS |= {"optax": CONTESTS["lbfgs"], "jaxopt-bounded": CONTESTS["lbfgsb"]}


class Outcome(NamedTuple):
    value: float
    gradient: float
    nfev: int
    claims_success: bool
    solved: bool

    @property
    def stationary(self) -> bool:
        return self.gradient <= GTOL


def _second_derivatives(method: str, gradient: Callable[[Any], Any]) -> dict[str, Any]:
    hess = jax.jit(jax.jacfwd(gradient))
    hessp = jax.jit(lambda x, vector: jax.jvp(gradient, (x,), (vector,))[1])
    deadline = time.monotonic() + _TRUST_EXACT_SECONDS

    def watch(x: np.ndarray) -> None:
        if time.monotonic() > deadline:
            print("| scipy is out of time on the next problem |")
            raise StopIteration

    if method == "trust-exact":
        return {"hess": lambda x: np.asarray(hess(x)), "callback": watch}
    return {"hessp": lambda x, v: np.asarray(hessp(x, v))} if method == "trust-ncg" else {}


def compare(solver: str, listed: cutest_problems.Listed) -> tuple[Outcome, Outcome, str]:
    problem, reference, contest = listed.problem, listed.reference_f, CONTESTS[solver]
    x0, args = jnp.asarray(problem.y0, float), (problem.args,)
    options = {"bounds": problem.bounds} if contest.kind == "bounded" else {}
    lower, upper = map(np.asarray, options.get("bounds", (-np.inf, np.inf)))
    value_and_grad = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, *args)))

    def checked(result: Any) -> Outcome:
        x, (value, grad) = np.asarray(result.x), value_and_grad(result.x)
        inside = np.all((lower <= x) & (x <= upper))
        gradient = projected_gradient(x, np.asarray(grad), lower, upper) if inside else np.inf
        lowest = reference is not None and value <= reference + 1e-8 * max(1, abs(reference))
        solved = gradient <= GTOL or bool(inside and lowest)
        return Outcome(float(value), gradient, int(result.nfev), bool(result.success), solved)

    if solver in _PEERS:  # They have no status, and no count of evaluations.
        bounds = [options["bounds"]] if options else []
        x = jax.jit(lambda x0: _PEERS[solver](*bounds, problem.objective, x0, args, MAXITER))(x0)
        ours, status = types.SimpleNamespace(x=x, nfev=0, success=False), ""
    else:
        ours = getattr(jqn, solver).run(
            problem.objective, x0, args, gtol=GTOL, maxiter=MAXITER, **options
        )
        status = jqn.Status(int(ours.status)).name
    options |= _second_derivatives(contest.scipy_method, lambda x: value_and_grad(x)[1])
    theirs = types.SimpleNamespace(x=x0, nfev=0, success=False)
    # Its trust regions raise on a NaN.
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        theirs = with_scipy(value_and_grad, x0, (), MAXITER, contest.scipy_method, **options)
    return checked(ours), checked(theirs), status


def report(solver: str, charts: Path | None) -> None:
    contest = CONTESTS[solver]
    print(f"\n### {solver}, beside scipy's {contest.scipy_method}\n")
    print("| problem | n | status | f | gradient | solved | nfev | scipy solved | scipy nfev |")
    print("| --- " * 9 + "|")
    pairs = []
    for listed in cutest_problems.load(contest.kind):
        if listed.problem.y0.size > contest.largest_n:
            continue
        ours, theirs, status = compare(solver, listed)
        pairs.append((ours, theirs))
        print(
            f"| {listed.name} | {listed.problem.y0.size} | {status} | {ours.value:.9g} "
            f"| {ours.gradient:.1e} | {'yes' if ours.solved else 'NO'} | {ours.nfev} "
            f"| {'yes' if theirs.solved else 'NO'} | {theirs.nfev} |",
            flush=True,
        )

    for name, outcomes in zip((solver, "scipy"), zip(*pairs, strict=True), strict=True):
        solved = sum(outcome.solved for outcome in outcomes)
        false = sum(outcome.claims_success and not outcome.stationary for outcome in outcomes)
        print(f"\n{name}: {solved} of {len(pairs)} solved, {false} successes with gradient > gtol")
    if solver in _PEERS:
        return
    ratios = [a.nfev / b.nfev for a, b in pairs if a.stationary and b.stationary]
    mean = statistics.geometric_mean(ratios)
    print(f"\nnfev / scipy's nfev: {mean:.3f} (geometric mean over {len(ratios)} problems)")
    if charts:
        names = f"jqn.{solver}", f"scipy's {contest.scipy_method}"
        costs = [[max(1, o.nfev) if o.solved else np.inf for o in pair] for pair in pairs]
        ax = jqn.plot.performance_profile(dict(zip(names, zip(*costs, strict=True), strict=True)))
        ax.set_title(f"{len(pairs)} {contest.kind} CUTEst problems")
        ax.set_xlabel("evaluations, in multiples of the fewest")
        ax.figure.savefig(charts / f"cutest-{solver}.png")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", nargs="*", help=f"any of {', '.join(CONTESTS)}; all by default")
    parser.add_argument("--charts", type=Path, help="a folder for performance profiles")
    options = parser.parse_args()
    if options.charts and not options.charts.is_dir():
        parser.error(f"there is no folder {options.charts}")
    if unknown := set(options.solver) - set(CONTESTS):
        parser.error(f"unknown solver {', '.join(unknown)}: choose from {', '.join(CONTESTS)}")
    jax.config.update("jax_enable_x64", True)
    for solver in options.solver or CONTESTS:
        report(solver, options.charts)
        jax.clear_caches()


if __name__ == "__main__":
    main()
