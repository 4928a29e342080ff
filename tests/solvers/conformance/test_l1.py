"""Kinds of input that have broken other optimisers with an L1 penalty."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

pytestmark = pytest.mark.needs("l1")


@pytest.mark.parametrize("c", [0.5, 1.0, 2.0])
def test_zero_orthant_step(solver, c):
    for x0 in (0.0, 3.0, -3.0):
        result = solver.run(lambda x: (x - 1) ** 2 / 2, x0, l1=c)
        assert result.success
        # At c = 1 the threshold is met exactly, and ADMM's multiplier reaches it only in the limit.
        slack = 2e-8 if c == 1 and "leaps" in solver.traits else 0
        assert_allclose(result.x, max(1 - c, 0), rtol=1e-7, atol=slack)
        assert_allclose(result.fun, (result.x - 1) ** 2 / 2 + c * abs(result.x))


def test_poisson_regression_does_not_run_away(solver):
    random = np.random.default_rng(0)
    design = random.normal(size=(200, 8))
    counts = random.poisson(np.exp(2 + design[:, 0] - design[:, 1] / 2))

    def loss(w):
        return jnp.sum(jnp.exp(design @ w + 2) - counts * (design @ w))

    result = solver.run(loss, np.zeros(8), l1=60.0)
    gradient, zero = jax.grad(loss)(result.x), result.x == 0
    assert result.success
    assert 0 < zero.sum() < 8
    assert (abs(gradient[zero]) <= 60).all()
    assert_allclose(gradient[~zero], -60 * np.sign(result.x[~zero]), atol=1e-5)


def test_a_zero_stays_zero_in_the_derivative(solver):
    def solve(target, l1):
        result = solver.run(lambda x: jnp.sum((x - target) ** 2) / 2, np.ones(3), l1=l1)
        return jnp.append(result.x, result.fun)

    by_target, by_l1 = jax.jacrev(solve, (0, 1))(np.array([2.0, 0.2, -3]), 0.5)
    assert_allclose(by_target, [*np.diag([1, 0, 1]), [0.5, 0.2, -0.5]], atol=1e-7)
    assert_allclose(by_l1, [-1, 0, 1, 4], atol=1e-7)
