"""Proximal and projected gradient, against scikit-learn, scipy and the textbook iteration."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal
from optax import projections
from sklearn.datasets import load_diabetes
from sklearn.linear_model import ElasticNet

from jqn import Status, projected_gradient, prox, proximal_gradient
from tests.objectives import Spy

FEATURES, TARGETS = load_diabetes(return_X_y=True)
TARGETS = TARGETS - TARGETS.mean()
TARGET = np.array([0.9, 0.6, -1.0])


def squared_error(w):
    return jnp.mean((FEATURES @ w - TARGETS) ** 2) / 2


def distance(x, target=TARGET):
    return jnp.sum((x - target) ** 2) / 2


@pytest.mark.parametrize("acceleration", [True, False])
@pytest.mark.parametrize("l1_ratio", [1.0, 0.99], ids=["lasso", "elastic net"])
def test_matches_scikit_learn_with_exact_zeros(l1_ratio, acceleration):
    fit = ElasticNet(0.3, l1_ratio=l1_ratio, fit_intercept=False, tol=1e-14, max_iter=100_000)
    expected = fit.fit(FEATURES, TARGETS).coef_
    penalty = prox.elastic_net(0.3 * l1_ratio, 0.3 * (1 - l1_ratio))
    result = proximal_gradient.run(
        squared_error, np.ones(10), prox=penalty, acceleration=acceleration
    )
    assert result.success
    assert (expected == 0).any()
    assert_array_equal(result.x == 0, expected == 0)
    assert_allclose(result.x, expected, atol=1e-4)
    assert_allclose(result.fun, squared_error(expected) + penalty.value(expected), rtol=1e-12)


@pytest.mark.parametrize("acceleration", [True, False])
def test_a_fixed_step_on_a_lasso_gives_the_textbook_iterates(acceleration):
    step, x = 20.0, np.zeros(10)
    y, theta, expected = x, (1 + 5**0.5) / 2, []  # past the second step that has no momentum
    for _ in range(9):
        v = y - step * jax.grad(squared_error)(y)
        old, x = x, np.sign(v) * np.maximum(abs(v) - 0.1 * step, 0)
        last, theta = theta, (1 + np.sqrt(1 + 4 * theta**2)) / 2
        y = x + acceleration * (last - 1) / theta * (x - old)
        expected.append(x)
    result = proximal_gradient.run(
        squared_error, np.zeros(10), prox=prox.l1(0.1), learning_rate=step,
        acceleration=acceleration, maxiter=9, trace="x",
    )  # fmt: skip
    assert_allclose(result.trace.x[1:], expected, atol=1e-9)


def test_acceleration_pays_on_an_ill_conditioned_problem():
    curvatures = np.geomspace(1, 1e4, 50)

    def solve(acceleration):
        return proximal_gradient.run(
            lambda x: jnp.sum(curvatures * (x - 1) ** 2), np.zeros(50), prox=prox.l1(0.1),
            acceleration=acceleration, gtol=1e-6, maxiter=100_000,
        )  # fmt: skip

    fast, plain = solve(True), solve(False)
    assert_allclose([fast.x, plain.x], [1 - 0.05 / curvatures] * 2, atol=1e-6)
    assert fast.nfev < min(plain.nfev / 3, 2500)


def test_matrix_completion_meets_its_optimality_conditions():
    random = np.random.default_rng(0)
    truth = random.normal(size=(12, 2)) @ random.normal(size=(2, 9))
    seen = random.uniform(size=truth.shape) < 0.7
    result = proximal_gradient.run(
        lambda x: jnp.sum(seen * (x - truth) ** 2) / 2, 0 * truth, prox=prox.nuclear_norm(0.5)
    )
    pull = seen * (truth - result.x)
    assert result.success
    assert np.linalg.matrix_rank(result.x, 1e-9) < 5
    assert np.linalg.norm(pull, 2) <= 0.5 + 1e-6
    assert_allclose(np.sum(pull * result.x), 0.5 * np.linalg.norm(result.x, "nuc"), rtol=1e-6)


def test_a_prox_of_ones_own_from_outside_its_domain():
    barrier = prox.custom(
        lambda v, t: (v + jnp.sqrt(v**2 + 4 * t)) / 2, lambda x: -jnp.sum(jnp.log(x))
    )
    result = proximal_gradient.run(distance, -np.ones(3), prox=barrier)
    assert_allclose(result.x, (TARGET + np.sqrt(TARGET**2 + 4)) / 2, atol=1e-7)


def test_least_squares_on_the_simplex_matches_scipy_and_stays_on_it():
    def fun(w):
        return squared_error(1000 * w) / 1000

    spy = Spy(fun)
    result = projected_gradient.run(spy, np.ones(10), projection=projections.projection_simplex)
    theirs = scipy.optimize.minimize(
        fun, np.full(10, 0.1), jac=jax.grad(fun), method="SLSQP", bounds=[(0, 1)] * 10, tol=1e-14,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
    )  # fmt: skip
    points = np.array(spy.drain())
    assert result.success
    assert_allclose(result.x, theirs.x, atol=1e-6)
    assert_allclose(points.sum(1), 1)
    assert points.min() == 0


def test_derivatives_by_a_sets_parameter():
    def solve(radius):
        ball = prox.projection(projections.projection_l2_ball, radius)
        result = projected_gradient.run(distance, np.full(3, 0.1), projection=ball)
        return jnp.append(result.x, result.fun)

    norm = np.linalg.norm(TARGET)
    assert_allclose(jax.jacrev(solve)(0.5), [*TARGET / norm, 0.5 - norm], atol=1e-7)
    assert_allclose(jax.hessian(solve)(0.5), [0, 0, 0, 1], atol=1e-7)


@pytest.mark.parametrize("n", [10, 300], ids=["direct", "matrix-free"])
def test_the_derivative_of_a_lasso_is_that_of_its_support(n):
    random = np.random.default_rng(0)
    design, targets = random.normal(size=(2 * n, n)), random.normal(size=2 * n)

    def solve(strength):
        def fun(w):
            return distance(design @ w, targets)

        return proximal_gradient.run(fun, np.zeros(n), prox=prox.l1(strength)).x

    strength = n**0.5
    x, slopes = jax.jvp(solve, (strength,), (1.0,))
    columns = design[:, x != 0]
    assert_array_equal(slopes[x == 0], 0)
    expected = -np.linalg.solve(columns.T @ columns, np.sign(x[x != 0]))
    assert_allclose(slopes[x != 0], expected, atol=1e-9)
    assert_allclose(jax.grad(lambda s: solve(s).sum())(strength), expected.sum(), atol=1e-9)


def test_traced_parameters_out_of_range_are_invalid_input():
    def statuses(a):
        return (
            proximal_gradient.run(distance, np.zeros(3), prox=prox.l1(a)).status,
            projected_gradient.run(distance, np.zeros(3), projection=prox.box(0, a)).status,
        )

    assert_array_equal(jax.jit(statuses)(-1.0), Status.INVALID_INPUT)


def test_a_new_strength_does_not_recompile(compilations):
    proximal_gradient.run(distance, np.zeros(3), prox=prox.l1(0.1))
    before = compilations()
    result = proximal_gradient.run(distance, np.zeros(3), prox=prox.l1(0.5))
    assert compilations() == before
    assert_allclose(result.x, [0.4, 0.1, -0.5])


@pytest.mark.quick
def test_a_bare_function_as_a_prox_points_to_custom():
    with pytest.raises(TypeError, match=r"jqn\.prox\.custom"):
        proximal_gradient.run(distance, np.zeros(3), prox=lambda v, t: v)
    with pytest.raises(ValueError, match="penalty, not a set"):
        projected_gradient.run(distance, np.zeros(3), projection=prox.l1())
