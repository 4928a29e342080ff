"""Time jqn's OWL-QN beside liblbfgs and liblinear on L1 logistic regression, in float64.

    python -m bench.speed.l1

Their stopping tests differ, so each gets the loosest tolerance, in steps of √10, that brings the
objective within 1e-8 of the lowest that any of them finds.
"""

import functools
import warnings
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import lbfgs
import numpy as np
from scipy.special import expit
from sklearn import datasets, linear_model

import jqn
from bench.tools.timing import best_seconds

ACCURACY = 1e-8
TOLERANCES = 10 ** -np.arange(0, 10.5, 0.5)
MAXITER = 20_000
L1 = 1.0

Solve = Callable[[float], np.ndarray]


def problems() -> Iterator[tuple[str, np.ndarray]]:
    """Each as its features times their labels of ±1."""
    features, labels = datasets.load_breast_cancer(return_X_y=True)
    yield (
        "breast cancer",
        (features - features.mean(0)) / features.std(0) * (2 * labels - 1)[:, None],
    )
    features, labels = datasets.load_digits(return_X_y=True)
    yield "digits, odd or even", features / 16 * (2 * (labels % 2) - 1)[:, None]
    random = np.random.default_rng(0)
    features = random.normal(size=(300, 1000))
    labels = np.sign(features[:, :20].sum(1) + random.logistic(size=300))
    yield "generated", features * labels[:, None]


def objective(weights: np.ndarray, signed: np.ndarray) -> float:
    return float(np.logaddexp(0, -signed @ weights).sum() + L1 * np.abs(weights).sum())


def with_jqn(signed: np.ndarray) -> Solve:
    def loss(weights: jax.Array, signed: jax.Array) -> jax.Array:
        return jnp.sum(jnp.logaddexp(0, -(signed @ weights)))

    @jax.jit
    def solve(signed: jax.Array, gtol: float) -> jax.Array:
        x0 = jnp.zeros(signed.shape[1])
        return jqn.owlqn.run(loss, x0, (signed,), l1=L1, gtol=gtol, maxiter=MAXITER).x

    return functools.partial(solve, jnp.asarray(signed))


def with_liblbfgs(signed: np.ndarray) -> Solve:
    def loss(weights: np.ndarray, gradient: np.ndarray) -> float:
        margins = signed @ weights
        gradient[:] = -expit(-margins) @ signed
        last[:] = weights
        return float(np.logaddexp(0, -margins).sum())

    def solve(tolerance: float) -> np.ndarray:
        options = {"m": 10, "epsilon": tolerance, "max_iterations": MAXITER, "line_search": "wolfe"}
        try:
            return lbfgs.fmin_lbfgs(loss, np.zeros_like(last), orthantwise_c=L1, **options)
        except lbfgs.LBFGSError:  # It raises when a search fails, though it may be close enough.
            return last.copy()

    last = np.zeros(signed.shape[1])
    return solve


def with_liblinear(signed: np.ndarray) -> Solve:
    labels = np.resize([1.0, -1.0], len(signed))
    features = signed * labels[:, None]

    def solve(tolerance: float) -> np.ndarray:
        model = linear_model.LogisticRegression(
            C=1 / L1, l1_ratio=1, solver="liblinear", fit_intercept=False, tol=tolerance,
            max_iter=200, random_state=0,
        )  # fmt: skip
        return model.fit(features, labels).coef_[0]

    return solve


def report(title: str, signed: np.ndarray) -> None:
    makers = {"jqn": with_jqn, "liblbfgs": with_liblbfgs, "liblinear": with_liblinear}
    solvers = {name: make(signed) for name, make in makers.items()}
    lowest = min(objective(np.asarray(solve(1e-7)), signed) for solve in solvers.values())

    def error(solve: Solve, tolerance: float) -> float:
        return objective(np.asarray(solve(tolerance)), signed) / lowest - 1

    calls, errors = {}, {}
    for name, solve in solvers.items():
        enough = (tolerance for tolerance in TOLERANCES if error(solve, tolerance) <= ACCURACY)
        tolerance = next(enough, TOLERANCES[-1])
        calls[name], errors[name] = functools.partial(solve, tolerance), error(solve, tolerance)
    seconds = best_seconds(calls)
    for name, time in seconds.items():
        print(
            f"| {title}, {signed.shape[0]:,} × {signed.shape[1]:,} | {name} | {time * 1e3:,.1f} "
            f"| {time / seconds['jqn']:.1f} | {errors[name]:.0e} |",
            flush=True,
        )


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")  # The peers warn of the tolerances that they cannot meet.
    print("| data | solver | time, ms | × jqn | relative error |\n" + "| --- " * 5 + "|")
    for title, signed in problems():
        report(title, signed)


if __name__ == "__main__":
    main()
