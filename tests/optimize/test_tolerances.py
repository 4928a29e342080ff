"""scipy's tolerances and ``args`` mean in `jqn.optimize` what they do in scipy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jqn import optimize
from tests.objectives import rosenbrock

SCALES = 10.0 ** np.arange(-9, 10, 3)
TIMES = np.linspace(0, 3, 20)


def decay(p, scale, unit, noise):
    data = 3 * np.exp(-1.5 * TIMES) + noise * np.sin(40 * TIMES)
    return scale * (p[0] * jnp.exp(-p[1] / unit * TIMES) - data)


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_a_fits_tolerance_is_relative(name):
    def fit(tolerance, scale, unit, noise):
        x0 = jnp.array([1.0, 0.1 * unit])
        result = optimize.least_squares(decay, x0, args=(scale, unit, noise), **{name: tolerance})
        return result.x / jnp.array([1, unit]), result.success, result.nfev

    fits = jax.jit(jax.vmap(fit))
    scales, units = (a.ravel() for a in np.meshgrid(SCALES, [1e-9, 1, 1e9]))
    for noise in (0.0, 0.3):
        expected = scipy.optimize.least_squares(decay, [1, 0.1], args=(1, 1, noise), ftol=1e-15).x
        counts = []
        for tolerance, error in ((1e-15, 1e-6), (1e-8, 1e-4), (1e-2, 5e-2)):
            x, success, nit = fits(tolerance + 0 * scales, scales, units, noise + 0 * scales)
            assert success.all()
            assert_allclose(x, np.broadcast_to(expected, x.shape), rtol=error)
            counts.append(nit.sum())
    assert counts[-1] < counts[0]


@pytest.mark.parametrize("method", ["hybr", "broyden1"])
def test_a_roots_tol_bounds_the_step(method):
    def solve(tol, scale, constant):
        result = optimize.root(lambda x: scale * (x**2 - constant), [1.0], method=method, tol=tol)
        return result.x[0], result.success, result.nit

    solves, ones = jax.jit(jax.vmap(solve)), np.ones_like(SCALES)
    counts = []
    for tol in (1e-20, 1e-8, 1e-2):
        x, success, nit = solves(tol * ones, SCALES, 2 * ones)
        assert success.all()
        assert_allclose(x, 2**0.5, rtol=max(tol, 1e-14))
        assert not solves(tol * ones, SCALES, -ones)[1].any()
        counts.append(nit.sum())
    assert counts[-1] < counts[0]


@pytest.mark.parametrize("method", ["hybr", "broyden1"])
def test_a_short_step_in_equations_that_disagree_is_no_root(method):
    def solve(scale):
        return optimize.root(
            lambda x: scale * (x.sum() - np.array([1, 1.001])), [9, 3], (), method, tol=1e-6
        )

    assert not jax.vmap(solve)(SCALES).success.any()


def test_broydens_ftol_is_relative_to_the_first_residual():
    def solve(scale):
        options = {"ftol": 1e-8}
        return optimize.root(lambda x: scale * (x**3 - 8), 5.0, method="broyden1", options=options)

    result = jax.vmap(solve)(SCALES)
    assert result.success.all()
    assert np.all(abs(result.fun[:, 0]) <= 1e-8 * 117 * SCALES)


@pytest.mark.parametrize(
    "call",
    [
        {"method": "L-BFGS-B"},
        {"method": "Newton-CG"},
        {"constraints": {"type": "ineq", "fun": lambda x: 9 - x[0]}},
    ],
)
def test_the_answer_at_rounding_level_is_a_success(call):
    def solve(scale):
        def fun(x):
            return scale * jnp.sum((x**2 - np.array([2, 3])) ** 2)

        return optimize.minimize(fun, jnp.ones(2), tol=1e-10, **call)

    # Only Newton-CG's tol is on the step, and so suits a tiny objective.
    result = jax.vmap(solve)(SCALES if call.get("method") == "Newton-CG" else SCALES[3:])
    assert result.success.all()
    assert_allclose(result.x**2, np.broadcast_to([2, 3], result.x.shape), rtol=1e-7)
    last = jax.tree.map(lambda leaf: leaf[-1], result)
    assert call.get("method") != "L-BFGS-B" or "within gtol" not in last.message


def test_a_simplex_tolerance_that_is_left_out_keeps_its_default():
    def solve(scale):
        options = {"xatol": 0.1}
        return optimize.minimize(fun, [-1.2, 1], scale, "Nelder-Mead", options=options)

    def fun(x, scale):
        return scale * rosenbrock(x / 3**0.5)

    for scale in (1.0, 1e30):
        result = solve(scale)
        assert result.success
        assert result.fun < 1e-3 * scale


def test_an_array_of_args_is_taken_apart():
    def line(x, a, b):
        return a * x - b

    pair = np.array([1.0, 2.0])
    assert_allclose(optimize.least_squares(line, jnp.zeros(1), args=pair).x, 2)
    constraint = {"type": "eq", "fun": line, "args": pair}
    assert_allclose(optimize.minimize(jnp.sum, [0.0], constraints=constraint).x, 2)
