"""L-BFGS's own options, and real data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer, load_digits
from sklearn.linear_model import LogisticRegression
from sklearn.preprocessing import StandardScaler

from jqn import Status, lbfgs
from tests.objectives import positive_definite, quadratic, rosenbrock, step_until_stopped

RANDOM = np.random.default_rng(0)
MATRIX, VECTOR = positive_definite(RANDOM, 6, 1e4), RANDOM.normal(size=6)
SOLUTION = np.linalg.solve(MATRIX, VECTOR)


def maximum_entropy(model, features, labels):
    """scikit-learn's objective at C = 1, divided by the number of rows."""
    log_p = jax.nn.log_softmax(features @ model["weights"] + model["bias"])
    penalty = jnp.sum(model["weights"] ** 2) / 2
    return (penalty - jnp.sum(log_p[jnp.arange(len(labels)), labels])) / len(labels)


@pytest.mark.parametrize("standardised", [False, True])
def test_maximum_entropy_on_digits_matches_scikit_learn(standardised):
    features, labels = load_digits(return_X_y=True)
    features = StandardScaler().fit_transform(features) if standardised else features
    fit = LogisticRegression(solver="newton-cholesky", tol=1e-12).fit(features, labels)
    theirs = maximum_entropy({"weights": fit.coef_.T, "bias": fit.intercept_}, features, labels)

    x0 = {"weights": np.zeros((64, 10)), "bias": np.zeros(10)}
    result = lbfgs.run(maximum_entropy, x0, (features, labels))
    assert result.success
    assert_allclose(maximum_entropy(result.x, features, labels), theirs, rtol=1e-8)


def test_the_learnt_diagonal_speeds_up_unscaled_data():
    data = load_breast_cancer(return_X_y=True)
    x0 = {"weights": np.zeros((30, 2)), "bias": np.zeros(2)}
    learnt = lbfgs.run(maximum_entropy, x0, data, gtol=1e-6)
    textbook = lbfgs.run(maximum_entropy, x0, data, gtol=1e-6, precond=1.0)
    assert learnt.success
    assert learnt.fun <= textbook.fun + 1e-8
    assert learnt.nfev < textbook.nfev / 2


@pytest.mark.parametrize("n", [2, 100, 6000])
def test_first_iterates_are_scipys(n):
    x0 = np.random.default_rng(n).uniform(0.8, 1.2, n)
    value_and_grad = jax.value_and_grad(lambda x: jnp.sum(jnp.cosh(x * np.linspace(1, 2, n))))
    theirs = scipy.optimize.minimize(
        value_and_grad, x0 / n**0.5, jac=True, method="L-BFGS-B", options={"maxiter": 4}
    )
    ours = lbfgs.run(value_and_grad, x0 / n**0.5, jac=True, maxiter=4)
    assert ours.nfev == theirs.nfev
    assert_allclose(ours.x, theirs.x, atol=1e-10)


@pytest.mark.parametrize("memory", [1, 3, 50])
def test_any_memory_converges(memory):
    result = lbfgs.run(rosenbrock, np.zeros(5), memory=memory)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_an_exact_precond_solves_a_quadratic_in_one_step():
    diagonal = np.geomspace(1e-4, 1e4, 6)
    for matrix, precond in [
        (np.diag(diagonal), 1 / diagonal),
        (np.diag(diagonal), list(1 / diagonal)),
        (MATRIX, lambda v: jnp.linalg.solve(MATRIX, v)),
    ]:
        result = lbfgs.run(quadratic, np.zeros(6), (matrix, VECTOR), precond=precond, gtol=1e-8)
        assert (result.nit, result.nfev) == (1, 2)
        assert_allclose(result.x, np.linalg.solve(matrix, VECTOR))
        assert_allclose(result.hess_inv.todense(), np.linalg.inv(matrix), atol=1e-9)


def test_precond_on_a_pytree_with_complex_leaves():
    def fun(x):
        return 50 * jnp.sum(abs(x["z"] - 1j) ** 2) + (x["a"] - 2) ** 2 / 200

    x0 = {"z": np.zeros(2, complex), "a": 0.0}
    for precond in ({"z": 0.01, "a": 100}, lambda v: {"z": v["z"] / 100, "a": v["a"] * 100}):
        result = lbfgs.run(fun, x0, precond=precond)
        assert result.nit == 1
        assert_allclose([*result.x["z"], result.x["a"]], [1j, 1j, 2], atol=1e-12)


def test_update_remembers_a_callable_precond_or_takes_it_again():
    def precond(v):
        return v / np.diag(MATRIX)

    args = (MATRIX, VECTOR)
    expected = lbfgs.run(quadratic, np.zeros(6), args, precond=precond, maxiter=5)
    first = lbfgs.init(quadratic, np.zeros(6), args, precond=precond, maxiter=5)
    for again in ({}, {"precond": precond}):
        assert_allclose(
            step_until_stopped(lbfgs, quadratic, first, args, **again)[-1].x, expected.x
        )


def test_a_traced_precond_that_is_not_positive_is_invalid_input():
    def status(precond):
        return lbfgs.run(rosenbrock, np.zeros(2), precond=precond).status

    statuses = jax.vmap(status)(np.array([[1.0, 2], [1, -1], [0, 1]]))
    assert statuses.tolist() == [Status.CONVERGED_GTOL, *[Status.INVALID_INPUT] * 2]


def test_an_indefinite_precond_is_no_success():
    assert not lbfgs.run(rosenbrock, np.zeros(2), precond=lambda v: -v).success


@pytest.mark.parametrize("n", [5, 40, 5001])
def test_a_warm_start_continues_the_interrupted_solve(n):
    x0 = np.linspace(-1, 0.5, n)
    whole = lbfgs.run(rosenbrock, x0, maxiter=20)
    half = lbfgs.run(rosenbrock, x0, maxiter=13)
    rest = lbfgs.run(rosenbrock, half.x, maxiter=7, warm_start=half.state)
    assert_allclose(rest.x, whole.x, atol=1e-8)


@pytest.mark.parametrize("memory", [2, 15])
def test_a_warm_start_may_change_memory_and_dtype(memory):
    earlier = lbfgs.run(quadratic, np.zeros(6), (MATRIX, VECTOR), maxiter=12, trace="x")
    args = np.float32(MATRIX), np.float32(VECTOR)
    result = lbfgs.run(
        quadratic, np.zeros(6, "f4"), args, memory=memory, warm_start=earlier.state, maxiter=0
    )
    last_step = earlier.trace.x[12] - earlier.trace.x[11]
    assert_allclose(
        result.hess_inv @ (MATRIX @ last_step), last_step, atol=1e-3 * abs(last_step).max()
    )


def test_warm_starts_along_a_scan_and_in_a_batch():
    def solve(state, vector):
        result = lbfgs.run(quadratic, state.x, (MATRIX, vector), warm_start=state)
        return result.state, result.x

    def path(scale):
        first = lbfgs.init(quadratic, np.zeros(6), (MATRIX, VECTOR))
        return jax.lax.scan(solve, first, scale * np.arange(1.0, 4)[:, None] * VECTOR)[1]

    scales = np.linspace(1, 2, 40)
    expected = np.einsum("b,k,n->bkn", scales, np.arange(1.0, 4), SOLUTION)
    assert_allclose(jax.vmap(path)(scales), expected, atol=1e-6)


def test_a_warm_start_at_the_answer_stops_at_once():
    earlier = lbfgs.run(rosenbrock, np.zeros(3))
    again = lbfgs.run(rosenbrock, earlier.x, warm_start=earlier.state)
    assert (again.success, again.nit) == (True, 0)
