"""Constrained solvers on the Hock-Schittkowski problems, beside scipy's SLSQP, at default options.

    python -m bench.robustness.hock_schittkowski [solver ...]

A solver is sqp, augmented_lagrangian, penalty, or the peer slsqp-jax. Evaluations are compared as a
geometric mean, over the problems that SLSQP solves too. slsqp-jax does not count them.

A problem is solved if the violation is within 1e-6 and the value within 1e-5 of the listing's
reference, or below it. A success is false if the violation exceeds 1e-6, or if no multipliers of
the right signs, found here by scipy's bounded least squares, bring the gradient within 1e-5.
"""

import argparse
import warnings
from types import SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.flatten_util import ravel_pytree

import jqn
from bench.problems import cutest_problems

_VIOLATION, _GAP, _STATIONARITY = 1e-6, 1e-5, 1e-5


class Outcome(NamedTuple):
    value: float
    violation: float
    nfev: int
    solved: bool
    is_false: bool


class Task:
    """A problem with flat, jitted functions."""

    def __init__(self, listed: cutest_problems.Listed) -> None:
        problem, self.reference = listed.problem, listed.reference_f
        self.x0 = jnp.asarray(problem.y0, float)
        self.fun = lambda x: problem.objective(x, problem.args)
        sides = problem.bounds or (-np.inf, np.inf)
        self.bounds = tuple(np.broadcast_to(np.float64(side), self.x0.shape) for side in sides)
        self.constraints = {
            kind: lambda x, index=index: ravel_pytree(problem.constraint(x)[index])[0]
            for index, kind in enumerate(("eq", "ineq"))
            if jax.eval_shape(problem.constraint, self.x0)[index] is not None
        }
        self.value_and_grad = jax.jit(jax.value_and_grad(self.fun))
        self.for_scipy = [
            {"type": kind, "fun": jax.jit(function), "jac": jax.jit(jax.jacfwd(function))}
            for kind, function in self.constraints.items()
        ]

    def by_slsqp(self) -> Any:
        with warnings.catch_warnings(action="ignore"):
            return scipy.optimize.minimize(
                lambda x: tuple(map(np.array, self.value_and_grad(x))),
                self.x0,
                method="SLSQP",
                jac=True,
                bounds=scipy.optimize.Bounds(*self.bounds),
                constraints=self.for_scipy,
            )

    def solve(self, solver: str) -> Any:
        if solver != "slsqp-jax":
            return getattr(jqn, solver).run(
                self.fun, self.x0, bounds=self.bounds, **self.constraints
            )
        import slsqp_jax  # The other solvers can be measured without it.

        constraints = [
            {"type": kind, "fun": function} for kind, function in self.constraints.items()
        ]
        bounds = scipy.optimize.Bounds(*self.bounds)
        found = slsqp_jax.minimize_like_scipy(
            self.fun, self.x0, bounds=bounds, constraints=constraints
        )
        success = bool(slsqp_jax.is_successful(found.stats["slsqp_result"]))
        return SimpleNamespace(x=found.value, success=success, nit=found.stats["num_steps"], nfev=0)

    def checked(self, result: Any) -> Outcome:
        x, identity = np.asarray(result.x), np.eye(self.x0.size)
        value, gradient = map(np.asarray, self.value_and_grad(x))
        blocks = [(c["type"], c["fun"](x), c["jac"](x)) for c in self.for_scipy]  # type: ignore[operator]
        blocks += [("ineq", x - self.bounds[0], identity), ("ineq", self.bounds[1] - x, -identity)]
        signs = {"eq": (1, -1), "ineq": (1,)}
        pairs = [
            (s * np.asarray(c), s * np.asarray(j)) for k, c, j in blocks for s in signs[str(k)]
        ]
        values, rows = map(np.concatenate, zip(*pairs, strict=True))
        violation, active = max(0.0, -values.min()), rows[values <= _VIOLATION]
        residual = np.linalg.norm(gradient)
        if len(active) and np.isfinite(active).all() and np.isfinite(residual):
            residual = scipy.optimize.nnls(active.T, gradient)[1]
        is_feasible = violation <= _VIOLATION
        is_kkt = is_feasible and residual <= _STATIONARITY * max(1, float(np.linalg.norm(gradient)))
        assert self.reference is not None
        solved = is_feasible and value <= self.reference + _GAP * max(1, abs(self.reference))
        is_false = bool(result.success) and not is_kkt
        return Outcome(float(value), violation, int(result.nfev), bool(solved), is_false)


def report(solver: str) -> None:
    print(f"\n### {solver}\n")
    print("| problem | status | f | reference | violation | solved | nit | nfev | SLSQP solved |")
    print("| --- " * 9 + "|")
    pairs = []
    for listed in cutest_problems.load("constrained"):
        task = Task(listed)
        result = task.solve(solver)
        ours, theirs = task.checked(result), task.checked(task.by_slsqp())
        pairs.append((ours, theirs))
        status = "success" if result.success else "failure"
        print(
            f"| {listed.name} | {status}{' (FALSE)' * ours.is_false} "
            f"| {ours.value:.9g} | {task.reference:.9g} | {ours.violation:.1e} "
            f"| {'yes' if ours.solved else 'NO'} | {result.nit} | {ours.nfev} "
            f"| {'yes' if theirs.solved else 'NO'} |",
            flush=True,
        )
    for name, outcomes in zip((solver, "SLSQP"), zip(*pairs, strict=True), strict=True):
        solved, false = sum(o.solved for o in outcomes), sum(o.is_false for o in outcomes)
        print(f"\n{name}: {solved} of {len(pairs)} solved, {false} successes at no KKT point")
    if ratios := [a.nfev / b.nfev for a, b in pairs if a.solved and b.solved and a.nfev]:
        print(f"\n{solver}'s evaluations over SLSQP's: {np.exp(np.mean(np.log(ratios))):.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", nargs="*", help="all by default")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    for solver in options.solver or ("sqp", "augmented_lagrangian", "penalty", "slsqp-jax"):
        report(solver)
        jax.clear_caches()


if __name__ == "__main__":
    main()
