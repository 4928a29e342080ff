"""Derivatives of a solution, against the closed form of ridge regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads
from numpy.testing import assert_allclose
from sklearn.datasets import load_diabetes
from sklearn.linear_model import Ridge

from jqn import lbfgs
from tests.objectives import bowl

RANDOM = np.random.default_rng(0)
DESIGN, TARGETS = RANDOM.normal(size=(12, 4)), RANDOM.normal(size=12)


def ridge(x, penalty):
    return jnp.sum((DESIGN @ x - TARGETS) ** 2) + penalty * x @ x, jnp.sum(x**3) * penalty


def solved(penalty, **options):
    result = lbfgs.run(ridge, np.zeros(4), (penalty,), has_aux=True, gtol=1e-11, **options)
    return jnp.append(result.x, jnp.stack([result.fun, result.aux]))


def closed_form(penalty):
    x = jnp.linalg.solve(DESIGN.T @ DESIGN + penalty * jnp.eye(4), DESIGN.T @ TARGETS)
    return jnp.append(x, jnp.stack(ridge(x, penalty)))


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        lambda f: jax.jit(jax.jacrev(f)),
        lambda f: jax.jacrev(jax.jit(f)),
        jax.hessian,
        lambda f: lambda p: jax.vmap(jax.jacrev(f))(p * jnp.arange(1.0, 41)),
        lambda f: jax.jacrev(lambda p: jax.vmap(f)(p * jnp.arange(1.0, 4))),
    ],
    ids=["jacfwd", "jit of jacrev", "jacrev of jit", "hessian", "vmap of jacrev", "jacrev of vmap"],
)
def test_derivatives_of_x_fun_and_aux(transform):
    assert_allclose(transform(solved)(0.7), transform(closed_form)(0.7), atol=1e-9)


def test_a_large_problem_is_differentiated_without_its_hessian():
    weights = np.linspace(1, 5, 2000)

    def total(t):
        return jnp.sum(lbfgs.run(lambda x: jnp.sum(weights * x**2 / 2 - t * x), 0 * weights).x)

    assert_allclose(jax.grad(total)(2.0), np.sum(1 / weights), rtol=1e-8)


@pytest.mark.quick
def test_the_solution_does_not_depend_on_the_start():
    assert jax.grad(lambda x0: lbfgs.run(lambda x: (x - 1) ** 4 + x**2, x0).x)(3.0) == 0


def test_an_unconverged_member_gets_nan_and_spoils_no_other():
    slopes = jax.vmap(jax.jacrev(lambda p, limit: solved(p, maxiter=limit)))(
        np.array([0.7, 0.7]), np.array([1, 100])
    )
    assert np.isnan(slopes[0]).all()
    assert_allclose(slopes[1], jax.jacfwd(closed_form)(0.7), atol=1e-9)


def test_a_singular_hessian_gives_nan_for_x_and_the_true_slope_for_fun():
    def solve(t):
        return lbfgs.run(lambda x: (x[0] + x[1] - t) ** 2 + t**2, np.zeros(2))

    assert np.isnan(jax.grad(lambda t: solve(t).x[0])(3.0))
    assert_allclose(jax.grad(lambda t: solve(t).fun)(3.0), 6)


def test_check_grads_to_second_order():
    def fun(x, data):
        return jnp.sum(jnp.logaddexp(0, data @ x)) + x @ x

    def solve(data):
        return lbfgs.run(fun, np.zeros(4), (data,), gtol=1e-12).x

    check_grads(jax.jit(solve), (jnp.asarray(DESIGN),), order=2)


def test_complex_parameters_and_data():
    def solve(w):
        return lbfgs.run(lambda z: jnp.sum(abs(w * z - 1) ** 2), np.zeros(2, complex)).x

    w = jnp.array([1 + 2j, -0.5j])
    for transform in (jax.jacfwd, jax.jacrev):
        assert_allclose(transform(solve, holomorphic=True)(w), np.diag(-1 / w**2), atol=1e-7)


@pytest.mark.parametrize("n", [5, 300], ids=["direct", "matrix-free"])
@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
@pytest.mark.parametrize(
    "misfit",
    [lambda x, t: 0.3 * x[0] + 0.7 * x[1] - t, lambda x, t: x[0] * x[1] - t],
    ids=["a line of minima", "a curve of minima"],
)
def test_a_minimum_that_is_not_isolated_has_no_derivative(misfit, transform, n):
    def solve(t):
        x0 = np.linspace(1, 2, n)
        result = lbfgs.run(lambda x: misfit(x, t) ** 2 + jnp.sum(x[2:] ** 2), x0, gtol=1e-7)
        return result.x[0], result.success

    slope, success = transform(solve, has_aux=True)(3.0)
    assert success
    assert np.isnan(slope)


def test_a_flat_minimum_that_is_hit_exactly_has_no_derivative():
    assert np.isnan(jax.jacfwd(lambda t: lbfgs.run(lambda x: (x - t) ** 4, 0.0).x)(0.0))


def test_badly_scaled_variables_are_not_taken_for_a_singular_hessian():
    scales = np.array([1e-10, 1, 1e10])

    def solve(t):
        return lbfgs.run(lambda x: bowl(x * scales, t), np.zeros(3), precond=scales**-2).x

    assert_allclose(jax.jacrev(solve)(2.0) * scales, 1, rtol=1e-6)


def test_a_failed_member_that_is_masked_out_leaves_a_shared_derivative_whole():
    def total(penalty):
        def member(limit):
            result = lbfgs.run(ridge, np.zeros(4), (penalty,), has_aux=True, maxiter=limit)
            return jnp.where(result.success, result.x[0] + result.fun, 0)

        return jnp.sum(jax.vmap(member)(np.array([1, 100])))

    expected = jax.jacfwd(closed_form)(0.7)
    assert_allclose(jax.grad(total)(0.7), expected[0] + expected[4], rtol=1e-7)


def test_the_linear_solver_can_be_replaced_and_its_failure_shows():
    def by_conjugate_gradients(times, target):
        return jax.scipy.sparse.linalg.cg(times, target, tol=1e-13)[0]

    def slopes(solver):
        return jax.jacrev(lambda p: solved(p, linear_solver=solver))(0.7)

    expected = jax.jacfwd(closed_form)(0.7)
    assert_allclose(slopes(by_conjugate_gradients), expected, atol=1e-9)
    wrong = slopes(lambda times, target: target)
    assert np.isnan(wrong[:4]).all()
    assert_allclose(wrong[4], expected[4])


def test_the_derivative_of_fun_solves_no_linear_system():
    def text(index):
        def output(p):
            result = lbfgs.run(ridge, np.zeros(4), (p,), has_aux=True)
            return (result.x[0], result.fun)[index]

        return jax.jit(jax.grad(output)).lower(0.7).compile().as_text()

    assert "getrf" in text(0)
    assert "getrf" not in text(1)


def test_memory_does_not_grow_with_the_iterations():
    def memory(maxiter):
        def total(t):
            return lbfgs.run(bowl, np.zeros(1000), (t,), maxiter=maxiter).x.sum()

        return jax.jit(jax.grad(total)).lower(1.0).compile().memory_analysis().temp_size_in_bytes

    assert memory(10) == memory(100_000) < 100 * 8 * 1000


def test_a_ridge_penalty_is_tuned_by_its_validation_loss():
    features, targets = load_diabetes(return_X_y=True)
    targets = (targets - targets.mean()) / targets.std()

    def error(w, rows):
        return jnp.sum((features[rows] @ w - targets[rows]) ** 2)

    def validation(log_penalty):
        def training(w):
            return error(w, slice(60)) + jnp.exp(log_penalty) * w @ w

        return error(lbfgs.run(training, np.zeros(10), gtol=1e-11).x, slice(60, None))

    def reference(log_penalty):
        fit = Ridge(np.exp(log_penalty), fit_intercept=False).fit(features[:60], targets[:60])
        return float(error(fit.coef_, slice(60, None)))

    tuned = lbfgs.run(validation, 0.0, gtol=1e-5)
    assert tuned.success
    assert_allclose(tuned.x, scipy.optimize.minimize_scalar(reference, (-5, 0)).x, atol=1e-4)
