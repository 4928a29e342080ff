"""CUTEst as most users would run it: in float32, at default options.

    python -m bench.robustness.cutest_float32

From each success, scipy's L-BFGS-B goes on in float64. It has gained much if it lowers the value by
more than a thousandth, plus a millionth of the reduction so far or of 1, whichever is less.
"""

import argparse
import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn
from bench.problems import cutest_problems

_MAXITER = 5000


def _solve(listed: cutest_problems.Listed, kind: str) -> tuple[np.ndarray, jqn.Status, bool]:
    problem = listed.problem
    x0, args = jnp.asarray(problem.y0, jnp.float32), (problem.args,)
    if kind == "bounded":
        result = jqn.lbfgsb.run(problem.objective, x0, args, bounds=problem.bounds)
    else:
        result = jqn.lbfgs.run(problem.objective, x0, args)
    return np.asarray(result.x, float), jqn.Status(int(result.status)), bool(result.success)


def _values(listed: cutest_problems.Listed, kind: str, x: np.ndarray) -> tuple[float, float, float]:
    """In float64: at the start, at x, and where a further solve ends."""
    problem = listed.problem
    function = jax.jit(jax.value_and_grad(lambda x: problem.objective(x, problem.args)))
    bounds = scipy.optimize.Bounds(*problem.bounds) if kind == "bounded" else None

    def value_and_grad(x: Any) -> tuple[float, np.ndarray]:
        value, grad = function(jnp.asarray(x, float))
        return float(value), np.asarray(grad, float)

    options = {"maxiter": _MAXITER, "ftol": 0, "gtol": 1e-10}
    end = scipy.optimize.minimize(
        value_and_grad, x, jac=True, method="L-BFGS-B", bounds=bounds, options=options
    )
    return value_and_grad(problem.y0)[0], value_and_grad(x)[0], end.fun


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.parse_args()
    kinds = "unconstrained", "bounded"
    ends = {k: [_solve(each, k) for each in cutest_problems.load(k)] for k in kinds}
    jax.clear_caches()
    jax.config.update("jax_enable_x64", True)

    print("| problem | status | f | f after a float64 solve |\n| --- | --- | --- | --- |")
    counts: collections.Counter[str] = collections.Counter()
    for kind in kinds:
        for listed, end in zip(cutest_problems.load(kind), ends[kind], strict=True):
            x, status, success = end
            first, value, lowest = _values(listed, kind, x)
            gains_much = value - lowest > 1e-3 * abs(value) + 1e-6 * min(1, first - value)
            counts.update(all=1, successes=success, doubtful=success and gains_much)
            if gains_much or not success:
                print(f"| {listed.name} | {status.name} | {value:.6g} | {lowest:.6g} |", flush=True)
    print(
        f"\n{counts['successes']} of {counts['all']} succeed, "
        f"and float64 gains much from {counts['doubtful']} of those."
    )


if __name__ == "__main__":
    main()
