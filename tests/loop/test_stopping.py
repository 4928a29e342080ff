import jax
import numpy as np
import pytest

from jqn import Status, lbfgs
from tests.objectives import largest_gradient, rosenbrock

X0 = np.array([-1.2, 1.0])


def test_ftol_stops_at_the_first_small_change_of_the_value():
    result = lbfgs.run(rosenbrock, X0, ftol=1e-5, trace=True, maxiter=100)
    values = np.array(result.trace.fun[: result.nit + 1])
    changes = -np.diff(values) / np.maximum(1, values[:-1])
    assert result.status == Status.CONVERGED_FTOL
    assert changes[-1] < 1e-5 <= changes[:-1].min()


def test_xtol_stops_at_the_first_small_step():
    result = lbfgs.run(rosenbrock, X0, xtol=1e-4, trace="x", maxiter=100)
    iterates = np.array(result.trace.x[: result.nit + 1])
    steps = abs(np.diff(iterates, axis=0)).max(1) / (1e-4 + abs(iterates[1:]).max(1))
    assert result.status == Status.CONVERGED_XTOL
    assert steps[-1] < 1e-4 <= steps[:-1].min()


def test_no_default_test_fires_before_a_tolerance_of_the_callers():
    def quartic(x):
        return x**4

    assert abs(lbfgs.run(quartic, 0.7).x) > 1e-11
    assert abs(lbfgs.run(quartic, 0.7, ftol=1e-60).x) < 1e-13


def test_a_zero_ftol_is_off_as_in_scipy():
    result = lbfgs.run(rosenbrock, X0, ftol=0, xtol=0)
    assert result.status == Status.CONVERGED_GTOL
    assert result.nit == lbfgs.run(rosenbrock, X0).nit


def test_a_huge_first_gradient_does_not_loosen_the_default():
    result = lbfgs.run(rosenbrock, 1e3 * X0)
    assert result.success
    assert largest_gradient(rosenbrock, result.x) < 2e-8


def test_limits_may_be_floats_or_infinite():
    assert lbfgs.run(rosenbrock, X0, maxiter=1e1, maxfev=np.inf).nit == 10


@pytest.mark.parametrize("option", ["gtol", "ftol", "xtol", "maxiter", "maxfev"])
def test_a_traced_option_out_of_range_is_invalid_input(option):
    values = np.array([-1.0, np.nan, 5.0])
    result = jax.vmap(lambda value: lbfgs.run(rosenbrock, X0, **{option: value}))(values)
    assert (result.status == Status.INVALID_INPUT).tolist() == [True, True, False]
    assert (result.x[:2] == X0).all()
