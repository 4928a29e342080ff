"""Gauss-Newton and Levenberg-Marquardt, against certified values, NumPy and scipy."""

import pathlib

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.test_util import check_grads
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from bench.robustness import nist
from jqn import Status, gauss_newton
from jqn import levenberg_marquardt as lm
from tests.objectives import Spy

NIST = pathlib.Path(__file__).parents[4] / "shared" / "nist"
TIMES = np.linspace(0, 4, 30)
DATA = 2 * np.exp(-1.3 * TIMES) + 0.5 + 0.05 * np.random.default_rng(0).normal(size=30)
TIGHT = dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15)


def decay(p, data):
    return p[0] * jnp.exp(-p[1] * TIMES) + p[2] - data


def linear(x, matrix, target):
    return matrix @ x - target


def with_scipy(data, x0=(1.0, 1.0, 0.0), **options):
    return scipy.optimize.least_squares(
        decay, x0, jax.jacfwd(decay), args=(data,), **TIGHT, **options
    )


@pytest.mark.skipif(not NIST.is_dir(), reason="NIST's files are not in ../shared/nist")
@pytest.mark.parametrize("name", nist.MODELS)
def test_nist_at_default_options(name):
    residuals, starts, parameters, deviations = nist.load(NIST, name)
    for x0 in starts:
        result = lm.run(residuals, x0)
        assert result.success
        assert_allclose(result.x, parameters, rtol=1e-6)
        # Lanczos1's residuals are 1e-13, so rounding the model leaves them three digits.
        rtol = 1e-2 if name == "Lanczos1" else 1e-4
        assert_allclose(np.diag(result.covariance) ** 0.5, deviations, rtol=rtol)


@pytest.mark.parametrize("solver", [gauss_newton, lm])
def test_a_fit_and_its_fields_match_scipy(solver):
    result, expected = solver.run(decay, [1.0, 1.0, 0.0], (DATA,)), with_scipy(DATA)
    assert result.success
    for name in ("x", "fun", "jac", "cost"):
        assert_allclose(getattr(result, name), expected[name], atol=1e-8)
    _, covariance = scipy.optimize.curve_fit(lambda _, *p: decay(p, 0), TIMES, DATA, expected.x)
    assert_allclose(result.covariance, covariance, rtol=1e-5)
    assert "cost" in repr(result)


@pytest.mark.parametrize("n", [6, 20], ids=["by hand", "by LAPACK"])
@pytest.mark.parametrize("solver", [gauss_newton, lm])
def test_ill_conditioned_and_rank_deficient_fits(solver, n):
    random = np.random.default_rng(0)
    left, _, right = np.linalg.svd(random.normal(size=(40, n)), full_matrices=False)
    matrix, truth = left * np.geomspace(1, 1e-9, n) @ right, random.normal(size=n)
    result = solver.run(linear, np.zeros(n), (matrix, matrix @ truth))
    assert result.success
    assert_allclose(result.x, truth, atol=1e-5)  # The normal equations would leave no digit.

    matrix, target = (
        random.normal(size=(40, 3)) @ random.normal(size=(3, n)),
        random.normal(size=40),
    )
    result = solver.run(linear, np.zeros(n), (matrix, target))
    assert result.success
    assert_allclose(matrix @ result.x, matrix @ np.linalg.lstsq(matrix, target)[0], atol=1e-9)
    assert np.linalg.norm(result.x) < 10 * np.linalg.norm(np.linalg.lstsq(matrix, target)[0])
    assert np.isinf(result.covariance).all()


@pytest.mark.parametrize("n", [3, 20])
def test_an_underdetermined_fit(n):
    result = lm.run(lambda x: [x @ x - 4, x[0] - 1], np.ones(n), mode="reverse")
    assert result.success
    assert_allclose([result.x @ result.x, result.x[0]], [4, 1])


def test_a_jacobian_that_is_singular_at_the_answer():
    def powell(x):
        a, b, c, d = x
        return [a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2]

    result = lm.run(powell, [3.0, -1.0, 0.0, 1.0], maxiter=200)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-7)
    result = lm.run(lambda x: x**2 + 1, 3.0)
    assert result.success
    assert_allclose(result.x, 0, atol=1e-7)


def test_the_units_of_the_variables_do_not_count():
    def solve(units):
        return (
            lm.run(lambda x, u: decay(x / u, DATA), units * [1, 3, 1], (units,), maxiter=4).x
            / units
        )

    assert_allclose(solve(np.array([1e-9, 1e7, 1])), solve(np.ones(3)), rtol=1e-9)


def test_x_scale_shapes_the_trust_region():
    result = lm.run(lambda x: x - 1e4, np.ones(2), x_scale=[1.0, 3.0], trace="x", maxiter=30)
    assert result.success
    first = result.trace.x[1] - 1
    assert_allclose(first[1] / first[0], 9, rtol=0.02)  # A short step follows -x_scale²·gradient.


def test_a_large_parameter_or_outlier_excuses_nothing_else_in_float32():
    result = lm.run(lambda p: [p[0] - 1e7, p[1] ** 2 - 2], np.float32([0, 5]))
    assert result.success
    assert_allclose(result.x, [1e7, 2**0.5], rtol=1e-5)

    def fit(outlier, size):
        t = np.float32(TIMES)
        data = size * (2 * jnp.exp(-t / 2)).at[3].set(outlier)
        return lm.run(
            lambda p: p[0] * jnp.exp(-p[1] * t) - data, jnp.array([size, 1]), loss="huber"
        )

    fits = jax.vmap(fit)(np.float32([1e2, 1e10, 1]), np.float32([1, 1, 1e-20]))
    assert_array_equal(fits.success, [True, True, False])  # The last one's cost underflows.
    assert_allclose(fits.x[1], fits.x[0], rtol=1e-3)


def test_pytrees_of_mixed_and_complex_types():
    def fun(p):
        return {
            "wave": p["z"] * jnp.exp(1j * TIMES) - 2j * np.exp(1j * TIMES),
            "prior": (p["s"] - 3,),
        }

    x0 = {"z": 1 + 0j, "s": np.float32(0), "name": "held"}
    result = lm.run(fun, x0)
    assert result.success
    assert (result.x["s"].dtype, result.x["name"], result.jac.shape) == ("float32", "held", (61, 3))
    assert_allclose([result.x["z"], result.x["s"]], [2j, 3], atol=1e-5)
    chex.assert_trees_all_close(result.fun, fun(result.x), atol=1e-12)


def test_a_given_jacobian_serves_a_black_box():
    def fun(p, data):
        shapes = jax.ShapeDtypeStruct((30,), float), jax.ShapeDtypeStruct((30, 3), float)

        def on_host(p, data):
            e = np.exp(-np.asarray(p)[1] * TIMES)
            a, _, c = np.asarray(p)
            return a * e + c - np.asarray(data), np.stack([e, -a * TIMES * e, 1 + 0 * e], axis=1)

        return jax.pure_callback(on_host, shapes, p, data)

    expected = with_scipy(DATA).x
    assert_allclose(lm.run(fun, [1.0, 1.0, 0.0], (DATA,), jac=True).x, expected, atol=1e-8)
    result = lm.run(decay, (1.0, 1.0, 0.0), (DATA,), jac=jax.jacobian(decay))
    assert_allclose(result.x, expected, atol=1e-8)
    wrong = lm.run(decay, [1.0, 1.0, 0.0], (DATA,), jac=lambda *a: -jax.jacobian(decay)(*a))
    assert not wrong.success


def test_a_custom_vjp_needs_no_option():
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))
    assert_allclose(lm.run(lambda x: square(x) - 2, 1.0).x, 2**0.5)


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy", "arctan"])
def test_robust_losses_match_scipy(loss):
    data = DATA + np.where(np.arange(30) % 7 == 3, 2.0, 0)
    result = lm.run(decay, [1.8, 1.2, 0.5], (data,), loss=loss, f_scale=0.1)
    expected = with_scipy(data, (1.8, 1.2, 0.5), loss=loss, f_scale=0.1)
    assert result.success
    assert_allclose(result.x, expected.x, rtol=1e-6)
    assert_allclose(result.cost, expected.cost, rtol=1e-12)


def test_a_batch_of_covariances_matches_the_spread_of_the_fits():
    noise = 0.02 * np.random.default_rng(1).standard_t(3, size=(2000, 30))
    data = decay(np.array([2, 1.3, 0.5]), -noise)
    fits = jax.vmap(lambda y: lm.run(decay, [1.0, 1.0, 0.0], (y,), loss="huber", f_scale=0.03))(
        data
    )
    assert fits.success.all()
    assert_allclose(np.diag(fits.covariance.mean(0)) ** 0.5, fits.x.std(0), rtol=0.15)


@pytest.mark.parametrize("matrix_free", [False, True])
def test_bounds_match_scipy_and_are_never_left(matrix_free):
    spy, bounds = Spy(decay), (np.array([0, 1.6, 0]), np.array([1.7, 5, 1]))
    result = lm.run(spy, [9.0, 9.0, 9.0], (DATA,), bounds=bounds, matrix_free=matrix_free)
    points = np.array(spy.drain())
    assert (result.success, result.nfev) == (True, len(points))
    assert np.all((bounds[0] <= points) & (points <= bounds[1]))
    assert_array_equal(result.x[:2], [1.7, 1.6])
    assert_allclose(result.x, with_scipy(DATA, (1, 2, 0.5), bounds=bounds).x, rtol=1e-7)


@pytest.mark.parametrize("n", [8, 60])
def test_non_negative_least_squares_with_correlated_columns(n):
    for seed in range(20):
        random = np.random.default_rng(seed)
        matrix = random.normal(size=(80, n)) + 5 * random.normal(size=(80, 1))
        target = matrix @ random.normal(0.3, size=n)
        result = lm.run(linear, np.ones(n), (matrix, target), bounds=(0, None), maxiter=40)
        expected = scipy.optimize.nnls(matrix, target)[0]
        assert result.success
        assert_allclose(result.x, expected, atol=1e-7)
        assert_array_equal(result.x == 0, expected == 0)


def test_tiny_values_equal_bounds_and_crossed_bounds():
    def solve(lower, upper):
        return lm.run(lambda x: x - 1e-12, 1.1e-12, bounds=(lower, upper))

    results = jax.vmap(solve)(np.array([0.0, 2, 3]), np.array([np.inf, 2, 1]))
    assert_allclose(results.x[:2], [1e-12, 2], rtol=1e-6)
    assert_array_equal(results.success, [True, True, False])
    assert results.status[2] == Status.INVALID_INPUT


@pytest.mark.parametrize("solver", [gauss_newton, lm])
def test_matrix_free_on_a_large_problem(solver):
    target = np.sin(np.arange(100_000) / 50)

    def fun(x):
        return x + x**3 - target, 2 * jnp.diff(x)

    result = solver.run(fun, np.zeros(target.size), matrix_free=True)
    gradient = jax.grad(lambda x: sum(jnp.sum(part**2) for part in fun(x)))(result.x)
    assert (result.success, result.jac, result.covariance) == (True, None, None)
    assert np.abs(gradient).max() < 1e-7


@pytest.mark.parametrize("name", ["ftol", "xtol", "gtol"])
def test_a_given_tolerance_is_met_even_by_an_exact_first_step(name):
    random = np.random.default_rng(0)
    for _ in range(10):
        args = random.normal(size=(9, 3)), random.normal(size=9)
        result = gauss_newton.run(linear, np.ones(3), args, **{name: 1e-10})
        assert result.success
        assert result.nit <= 2
    # Among three entries, rounding may give a gradient of exactly zero.
    args = random.normal(size=(90, 30)), random.normal(size=90)
    assert gauss_newton.run(linear, np.ones(30), args, gtol=1e-30).status == Status.NO_PROGRESS


def test_derivatives_of_a_fit():
    def fit(shift, upper):
        bounds = (None, jnp.array([upper, 9, 9]))
        result = lm.run(decay, [1.0, 1.0, 0.0], (DATA + shift * TIMES,), bounds=bounds, gtol=1e-12)
        return result.x, result.cost, result.fun

    check_grads(jax.jit(fit), (0.02, 1.7), 1, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize(
    ("fun", "options", "error", "message"),
    [
        (jnp.sin, {"loss": "l2"}, ValueError, "huber"),
        (jnp.sin, {"f_scale": 0}, ValueError, "f_scale"),
        (jnp.sin, {"size_limit": 2}, ValueError, "matrix_free"),
        (jnp.sin, {"matrix_free": True, "jac": jnp.diag}, ValueError, "leave jac out"),
        (lambda x: x[:2], {"jac": lambda x: jnp.ones((3, 2))}, ValueError, r"shape \(2, 3\)"),
        (lambda x: None, {}, TypeError, "must return residuals"),
        (lambda x: (x, "note"), {}, TypeError, "has_aux"),
    ],
)
@pytest.mark.quick
def test_mistakes_are_named(fun, options, error, message):
    with pytest.raises(error, match=message):
        jqn.levenberg_marquardt.run(fun, np.zeros(3), **options)
