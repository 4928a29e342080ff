"""What every solver for residuals promises."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jqn import Status
from tests.objectives import Spy, bowl, step_until_stopped

pytestmark = pytest.mark.needs("system")


def cubic(x, coefficients):
    """One program serves several cases."""
    return jnp.polyval(coefficients, x)


def solve_cubic(solver, coefficients, x0, dtype=np.float64, **options):
    return solver.solve(cubic, dtype(x0), (np.array(coefficients, dtype),), **options)


def test_start_at_the_answer(solver):
    result = solve_cubic(solver, [1, -1, 0, 0], 0)
    assert (result.success, result.nit, result.x) == (True, 0, 0)


def test_start_beside_the_answer(solver):
    for scale in (1, 1e12):
        result = solve_cubic(solver, [0, scale, 0, -2 * scale], np.nextafter(2**0.5, 0))
        assert result.success
        assert_allclose(result.x, 2**0.5, rtol=1e-14)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_scale_of_the_residuals(solver, dtype):
    for scale in np.logspace(-12, 12, 7):
        result = solve_cubic(solver, scale * np.array([1, 0, -2, -5]), 1.5, dtype)
        assert (result.success, result.x.dtype, result.fun.dtype) == (True, dtype, dtype)
        assert_allclose(
            result.x,
            2.0945514815423265,
            rtol=1e4 ** (dtype is np.float64) * 50 * np.finfo(dtype).eps,
        )


def test_a_double_root_blurred_by_cancellation(solver):
    if "scalar" in solver.traits and solver.started(0) != 0:
        pytest.skip("no bracket holds a double root")
    result = solve_cubic(solver, [0, 1, -2.2, 1.21], 3)
    assert result.success
    assert_allclose(result.x, 1.1, rtol=1e-5)


def test_non_finite_values(solver):
    for x0, constant in [(1, np.nan), (np.nan, 1), (np.inf, 1)]:
        result = solve_cubic(solver, [1, 0, 0, constant], x0)
        assert (result.status, result.nit, result.nfev) == (Status.NON_FINITE, 0, 1)
        assert_array_equal(result.x, x0)


def test_non_finite_trial_points(solver):
    result = solver.solve(lambda x: jnp.log(1 - x), -7.5)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-10)


def test_an_exponential_from_far_up(solver):
    result = solver.solve(lambda x: jnp.exp(-10 * x) - 2, -5.0)
    assert result.success
    assert_allclose(result.x, -np.log(2) / 10, rtol=1e-9)


def test_limits_are_kept_and_the_result_belongs_to_x(solver):
    spy = Spy(lambda x: x**3 - 2 * x - 5)
    fun = jax.jit(lambda x: (spy(x), 2 * x))
    for maxfev in range(1, 6):
        result = solver.solve(fun, 1.0, has_aux=True, maxfev=maxfev)
        assert (result.status, result.nfev) == (Status.MAX_EVALUATIONS, len(spy.drain()))
        assert result.nfev <= maxfev
        assert_allclose([result.fun, result.aux], [spy.fun(result.x), 2 * result.x])
        assert abs(result.fun) <= 6
    result = solver.solve(fun, 1.0, has_aux=True, maxiter=2)
    assert (result.status, result.nit) == (Status.MAX_ITERATIONS, 2)


def test_a_batch_and_its_derivative_despite_a_bad_member(solver):
    def root(c):
        result = solver.solve(lambda x: x**3 + x - c, 0.0)
        return result.x, result.success

    roots = np.append(np.linspace(0.1, 3, 39), np.nan)
    (x, success), slopes = jax.vmap(jax.value_and_grad(root, has_aux=True))(roots**3 + roots)
    assert_array_equal(success, np.isfinite(roots))
    assert_allclose(x[:-1], roots[:-1], rtol=1e-9)
    assert_allclose(slopes, 1 / (3 * roots**2 + 1), rtol=1e-8)


@pytest.mark.needs("own")
def test_update_and_trace_agree_in_one_dimension(solver):
    result = solver.run(bowl, -1.2, (0.3,), trace="x", maxiter=40)
    states = step_until_stopped(solver, bowl, solver.init(bowl, -1.2, (0.3,)), (0.3,))
    assert (states[-1].status, states[-1].nfev) == (result.status, result.nfev)
    states = states[: result.nit + 1]
    assert_allclose([state.x for state in states], result.trace.x[: len(states)])
    costs = [state.fun**2 / 2 for state in states]
    assert_allclose(costs, result.trace.fun[: len(states)], atol=1e-25)


@pytest.mark.needs("own")
def test_a_warm_start_evaluates_afresh(solver):
    earlier = solve_cubic(solver, [1, 0, 0, -8], 1)
    result = solve_cubic(solver, [1, 0, 0, -(2.1**3)], earlier.x, warm_start=earlier.state)
    assert result.success
    assert_allclose(result.x, 2.1)


@pytest.mark.needs("roots")
def test_a_false_root_is_no_success(solver):
    for dtype in (np.float32, np.float64):
        for coefficients in ([1, 0, -1, 0, 1], [0, 0, 0, 0, 5], [1e-12, 0, 0, 0, 1e-12]):
            for xtol in (0, 1e-3):
                result = solve_cubic(solver, coefficients, 0.001, dtype, xtol=xtol)
                assert result.status in (Status.NO_PROGRESS, Status.INVALID_INPUT)
                assert abs(result.fun) <= coefficients[-1] * 1.000001


@pytest.mark.needs("roots")
def test_a_jump_or_a_pole_is_no_root(solver):
    def fun(x, is_pole):
        return jnp.where(is_pole, 1 / (x - 0.3), x - 0.3 + jnp.where(x > 0.3, 0.01, -0.01))

    for is_pole in np.array([False, True]):
        assert not solver.solve(fun, -1.0, (jnp.asarray(is_pole),), maxiter=2000).success


@pytest.mark.needs("roots")
def test_success_means_that_ftol_holds(solver):
    for ftol in (1e-2, 1e-12, 1e-30):
        result = solve_cubic(solver, [0, 1, 0, -2], 1, gtol=ftol)
        assert result.status == (Status.CONVERGED_FTOL if ftol > 1e-15 else Status.NO_PROGRESS)
        assert abs(result.x**2 - 2) <= max(ftol, 1e-14)
