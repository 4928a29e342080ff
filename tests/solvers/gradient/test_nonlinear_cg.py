import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jqn import gradient_descent, nonlinear_cg


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def test_it_needs_about_as_many_iterations_as_linear_conjugate_gradients():
    """Their bound is √κ·log(2 / tolerance) / 2, which is 1,000 here."""
    curvatures = np.geomspace(1, 1e4, 2000)

    def fun(x):
        return jnp.sum(curvatures * x**2 / 2 - x)

    result = nonlinear_cg.run(fun, np.zeros(2000), gtol=1e-8)
    assert_allclose(result.x * curvatures, 1, atol=1e-8)
    assert result.nit < 1500
    assert not gradient_descent.run(fun, np.zeros(2000), gtol=1e-8, maxiter=result.nit).success


@pytest.mark.parametrize("linesearch", ["zoom", "backtracking"])
def test_a_curved_valley(linesearch):
    result = nonlinear_cg.run(rosenbrock, np.zeros(10), linesearch=linesearch, gtol=1e-7)
    assert abs(scipy.optimize.rosen_der(np.asarray(result.x))).max() <= 1e-7
    assert_allclose(result.x, 1, atol=1e-6)


def test_a_preconditioner_or_scales_take_the_units_out():
    units = np.geomspace(1e-4, 1e4, 6)

    def solve(**options):
        return nonlinear_cg.run(lambda x: jnp.sum(jnp.cosh(x / units - 1)), 0 * units, **options)

    for result in (
        solve(precond=units**2),
        solve(precond=lambda v: units**2 * v),
        solve(x_scale=units),
    ):
        assert_allclose(result.x, units, rtol=1e-6)
        assert result.nit < 8
    with pytest.raises(ValueError, match="not both"):
        solve(precond=units, x_scale=units)
