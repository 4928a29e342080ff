"""OWL-QN against closed forms and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer, load_diabetes
from sklearn.linear_model import Lasso, LogisticRegression, lasso_path
from sklearn.preprocessing import StandardScaler

from jqn import Status, owlqn

FEATURES, TARGETS = load_diabetes(return_X_y=True)
MEAN, PENALTIES = TARGETS.mean(), np.geomspace(2, 0.01, 40)


def squared_error(w, intercept=MEAN):
    return jnp.mean((FEATURES @ w + intercept - TARGETS) ** 2) / 2


@pytest.mark.parametrize("standardised", [True, False])
@pytest.mark.filterwarnings("ignore:The solver 'liblinear'")  # Older releases lack its successor.
def test_l1_logistic_regression_matches_scikit_learn(standardised):
    features, labels = load_breast_cancer(return_X_y=True)
    features = StandardScaler().fit_transform(features) if standardised else features
    fit = LogisticRegression(
        l1_ratio=1, solver="liblinear", fit_intercept=False, tol=1e-9, max_iter=1000, random_state=0
    )
    expected = fit.fit(features, labels).coef_[0]

    def loss(w):
        return jnp.sum(jnp.logaddexp(0, (1 - 2 * labels) * (features @ w)))

    result = owlqn.run(loss, np.zeros(30), l1=1.0)
    assert result.success
    assert_allclose(result.fun, loss(result.x) + np.abs(result.x).sum(), rtol=1e-13)
    assert_allclose(result.fun, loss(expected) + np.abs(expected).sum(), rtol=1e-8)
    assert_array_equal(result.x == 0, expected == 0)


def test_a_lasso_with_a_free_intercept_matches_scikit_learn():
    fit = Lasso(alpha=0.3, tol=1e-14, max_iter=100_000).fit(FEATURES, TARGETS)
    result = owlqn.run(
        lambda p: squared_error(**p),
        {"w": np.ones(10), "intercept": 0.0},
        l1={"w": 0.3, "intercept": 0},
    )
    theirs = squared_error(fit.coef_, fit.intercept_) + 0.3 * np.abs(fit.coef_).sum()
    assert result.success
    assert_allclose(result.fun, theirs, rtol=1e-8)
    assert_array_equal(result.x["w"] == 0, fit.coef_ == 0)
    assert_allclose(result.jac["w"], jax.grad(squared_error)(result.x["w"], MEAN), atol=1e-9)


def mapped_path():
    return jax.vmap(lambda l1: owlqn.run(squared_error, np.zeros(10), l1=l1))(PENALTIES)


def scanned_path():
    def solve(state, l1):
        result = owlqn.run(squared_error, state.x, l1=l1, warm_start=state)
        return result.state, result

    first = owlqn.init(squared_error, np.zeros(10), l1=PENALTIES[0])
    return jax.lax.scan(solve, first, PENALTIES)[1]


def test_a_regularisation_path_in_a_batch_and_in_a_scan():
    centred = TARGETS - MEAN
    expected = lasso_path(FEATURES, centred, alphas=PENALTIES, tol=1e-14, max_iter=100_000)[1].T
    cold, warm = mapped_path(), scanned_path()
    for path in (cold, warm):
        assert path.success.all()
        assert_array_equal(path.x == 0, expected == 0)
        assert_allclose(path.x, expected, atol=1e-3)
    assert warm.nfev.sum() < cold.nfev.sum()


def test_each_coordinate_has_its_own_weight():
    target, l1 = np.array([3.0, -3, 0.5, -0.5]), np.array([1, 4, 0, 0.25])
    result = owlqn.run(lambda x: jnp.sum((x - target) ** 2) / 2, -target, l1=l1)
    assert_allclose(result.x, [2, 0, 0.5, -0.25], rtol=1e-8)


@pytest.mark.parametrize(
    ("x0", "l1", "message"),
    [
        (np.ones(2), -1.0, "at least 0"),
        (np.ones(2), np.ones(3), "l1 has shape"),
        (np.ones(2, complex), 1.0, "complex"),
    ],
)
@pytest.mark.quick
def test_a_bad_weight_names_the_cause(x0, l1, message):
    with pytest.raises(ValueError, match=message):
        owlqn.run(lambda x: jnp.sum(abs(x) ** 2), x0, l1=l1)


def test_a_traced_negative_weight_is_invalid_input():
    assert (
        jax.jit(lambda l1: owlqn.run(jnp.square, 1.0, l1=l1).status)(-1.0) == Status.INVALID_INPUT
    )
