"""L-BFGS on the unconstrained CUTEst problems, beside scipy's L-BFGS-B.

    python -m bench.cutest path/to/cutest.csv

A problem is solved if its recomputed gradient is within 1e-6, or its value is within 1e-8 of the
listing's reference. Evaluations are compared where both solvers pass the gradient test.
"""

import argparse
import statistics
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

import jqn
from bench import cutest_problems
from bench.peers import GTOL, with_scipy

MAXITER = 5000


class Outcome(NamedTuple):
    value: float
    gradient: float
    nfev: int
    claims_success: bool
    solved: bool

    @property
    def stationary(self) -> bool:
        return self.gradient <= GTOL


def compare(listed: cutest_problems.Listed) -> tuple[Outcome, Outcome, jqn.Status]:
    problem, reference = listed.problem, listed.reference_f
    x0, args = jnp.asarray(problem.y0, float), (problem.args,)
    value_and_grad = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, *args)))

    def checked(result: Any) -> Outcome:
        value, grad = value_and_grad(result.x)
        gradient = float(jnp.max(jnp.abs(grad)))
        lowest = reference is not None and value <= reference + 1e-8 * max(1, abs(reference))
        solved = gradient <= GTOL or bool(lowest)
        return Outcome(float(value), gradient, int(result.nfev), bool(result.success), solved)

    ours = jqn.lbfgs.run(problem.objective, x0, args, gtol=GTOL, maxiter=MAXITER)
    theirs = with_scipy(value_and_grad, x0, (), MAXITER)
    return checked(ours), checked(theirs), jqn.Status(int(ours.status))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("listing", type=Path, help="CSV with columns kind, name, reference_f")
    listing = parser.parse_args().listing
    if not listing.is_file():
        parser.error(f"there is no file {listing}")
    jax.config.update("jax_enable_x64", True)

    print("| problem | n | status | f | gradient | solved | nfev | scipy solved | scipy nfev |")
    print("| --- " * 9 + "|")
    pairs = []
    for listed in cutest_problems.load(listing, "unconstrained"):
        ours, theirs, status = compare(listed)
        pairs.append((ours, theirs))
        print(
            f"| {listed.name} | {listed.problem.y0.size} | {status.name} | {ours.value:.9g} "
            f"| {ours.gradient:.1e} | {'yes' if ours.solved else 'NO'} | {ours.nfev} "
            f"| {'yes' if theirs.solved else 'NO'} | {theirs.nfev} |",
            flush=True,
        )

    for name, outcomes in zip(("jqn", "scipy"), zip(*pairs, strict=True), strict=True):
        solved = sum(outcome.solved for outcome in outcomes)
        false = sum(outcome.claims_success and not outcome.stationary for outcome in outcomes)
        print(f"\n{name}: {solved} of {len(pairs)} solved, {false} successes with gradient > gtol")
    ratios = [a.nfev / b.nfev for a, b in pairs if a.stationary and b.stationary]
    mean = statistics.geometric_mean(ratios)
    print(f"\nnfev / scipy's nfev: {mean:.3f} (geometric mean over {len(ratios)} problems)")


if __name__ == "__main__":
    main()
