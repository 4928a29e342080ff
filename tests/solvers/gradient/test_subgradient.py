"""The subgradient method on least absolute deviations, against a linear programme."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jqn import Status, subgradient

RANDOM = np.random.default_rng(0)
DESIGN, TARGETS = RANDOM.normal(size=(40, 4)), RANDOM.normal(size=40)
# By duality, the minimum is that of maximising targets·u with |u| ≤ 1 and designᵀu = 0.
LOWEST = -scipy.optimize.linprog(-TARGETS, A_eq=DESIGN.T, b_eq=np.zeros(4), bounds=(-1, 1)).fun


def deviation(x):
    return jnp.sum(abs(DESIGN @ x - TARGETS))


def test_diminishing_steps_return_the_best_iterate():
    result = subgradient.run(deviation, np.zeros(4), learning_rate=0.02, maxiter=2000, trace="x")
    trace = result.trace
    gradients = jax.vmap(jax.grad(deviation))(trace.x[:9])
    rates = 0.02 / np.sqrt(np.arange(1, 10))[:, None]
    assert_allclose(np.diff(trace.x[:10], axis=0), -rates * gradients, atol=1e-12)
    assert (np.diff(trace.fun) > 0).any()
    assert (result.status, result.fun) == (Status.MAX_ITERATIONS, trace.fun.min())
    assert_allclose(result.fun, deviation(result.x))
    assert_allclose(result.fun, LOWEST, rtol=1e-3)


def test_polyak_steps_stop_at_the_known_minimum():
    result = subgradient.run(deviation, np.zeros(4), f_min=LOWEST, ftol=1e-6)
    assert result.status == Status.CONVERGED_FTOL
    assert deviation(result.x) <= LOWEST * (1 + 1e-6)
    assert "f_min" in result.message


def test_the_adaptive_level_needs_no_step_at_any_scale():
    for scale in (1e-8, 1.0, 1e8):
        result = subgradient.run(lambda x, c: c * deviation(x), np.zeros(4), (scale,))
        assert not result.success
        assert_allclose(deviation(result.x), LOWEST, rtol=1e-5)


def test_an_f_min_that_is_out_of_reach_is_no_success():
    assert not subgradient.run(deviation, np.zeros(4), f_min=LOWEST - 1, maxiter=300).success


def test_an_f_min_above_the_minimum_is_named():
    result = subgradient.run(deviation, np.zeros(4), f_min=deviation(np.zeros(4)) + 1)
    assert not result.success
    assert "below f_min" in result.message


def test_a_solution_at_a_kink_gets_no_derivative():
    def solve(t):
        return subgradient.run(lambda x: 2 * abs(x - t) + x**2 / 2, 3.0, f_min=0.5).x

    assert_allclose(solve(1.0), 1, atol=1e-7)
    assert np.isnan(jax.grad(solve)(1.0))


@pytest.mark.quick
def test_ftol_needs_f_min():
    with pytest.raises(ValueError, match="needs f_min"):
        subgradient.run(deviation, np.zeros(4), ftol=1e-3)
