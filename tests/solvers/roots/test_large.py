"""Newton's method with a sparse Jacobian or with none, and with bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose

from jqn import Status, newton_raphson

LARGE = {"sparse": {"jac_sparsity": "auto"}, "krylov": {"matrix_free": True}}
EACH_LARGE = pytest.mark.parametrize("form", LARGE.values(), ids=LARGE)
EACH_FORM = pytest.mark.parametrize("form", [{}, *LARGE.values()], ids=["dense", *LARGE])


def laplacian(u):
    padded = jnp.pad(u, 1)
    neighbours = padded[2:, 1:-1] + padded[:-2, 1:-1] + padded[1:-1, 2:] + padded[1:-1, :-2]
    return (neighbours - 4 * u) * (len(u) + 1) ** 2


def reaction(u, rate=6.0):
    return laplacian(u) + rate * jnp.exp(u)


def bump(side):
    wave = np.sin(np.pi * np.arange(1, side + 1) / (side + 1))
    return np.outer(wave, wave**2)


def inverse_laplacian(v):
    places = np.arange(1, len(v) + 1)
    angles = np.pi * places / (len(v) + 1)
    sines, values = np.sin(np.outer(angles, places)), 2 * np.cos(angles) - 2
    return 4 * sines @ (sines @ v @ sines / (values[:, None] + values)) @ sines / (len(v) + 1) ** 4


@EACH_LARGE
@pytest.mark.parametrize(("dtype", "error"), [(np.float32, 1e-4), (np.float64, 1e-10)])
def test_a_pde_is_solved_beyond_the_rounding_of_its_residuals(form, dtype, error):
    """In float32 those are small already where u is off by a thousandth."""
    exact = 0.8 * bump(200)
    source = dtype(reaction(exact))
    result = newton_raphson.run(lambda u: reaction(u) - source, 0 * source, **form)
    assert result.status == Status.CONVERGED_PRECISION
    assert_allclose(result.x, exact, atol=error)
    assert result.nit <= 8


def test_the_small_residuals_in_the_corners_are_refined_too():
    def solve(source):
        u0 = jnp.zeros_like(source)
        return newton_raphson.run(lambda u: reaction(u) - source, u0, matrix_free=True, maxiter=12)

    exact = np.linspace(0.3, 0.9, 12)[:, None, None] * bump(130)
    results = lax.map(solve, jax.vmap(reaction)(exact))
    assert results.success.all()
    assert_allclose(results.x, exact, atol=1e-10)


@EACH_LARGE
def test_a_grid_too_fine_for_float32_gives_no_false_success(form):
    def fun(u):
        return jnp.diff(jnp.pad(u, 1), 2) * 1501.0**2 + 3 * jnp.exp(u)

    theta = scipy.optimize.brentq(lambda t: t - 6**0.5 * np.cosh(t / 4), 0, 4.7)
    exact = -2 * np.log(np.cosh((np.arange(1, 1501) / 1501 - 0.5) * theta / 2) / np.cosh(theta / 4))
    result = newton_raphson.run(fun, np.zeros(1500, np.float32), maxiter=200, **form)
    assert result.success or "matrix_free" in form
    assert not result.success or np.allclose(result.x, exact, atol=1e-3)


@EACH_LARGE
def test_no_solution_beyond_the_fold(form):
    result = newton_raphson.run(reaction, np.zeros((12, 12)), (7.5,), **form)
    assert result.status == Status.NO_PROGRESS
    assert np.linalg.norm(result.fun) < np.linalg.norm(reaction(np.zeros((12, 12)), 7.5))


@EACH_LARGE
def test_a_solution_that_decays_until_it_underflows(form):
    def fun(u):
        return jnp.diff(jnp.pad(u, 1).at[0].set(1), 2) - 2.25 * u

    result = newton_raphson.run(fun, np.zeros(300, np.float32), **form)
    assert result.success
    assert_allclose(result.x, 0.25 ** np.arange(1, 301), rtol=1e-4, atol=1e-18)
    assert result.nit < 12


@EACH_LARGE
def test_a_singular_system_with_a_family_of_solutions(form):
    source = np.cos(np.pi * (np.arange(100) + 0.5) / 100) / 100

    def fun(u):
        return jnp.diff(jnp.pad(jnp.sinh(jnp.diff(u)), 1)) + source

    result = newton_raphson.run(fun, np.zeros(100), **form)
    assert result.success
    assert_allclose(np.diff(result.x), np.arcsinh(-np.cumsum(source)[:-1]), atol=1e-11)


@EACH_LARGE
def test_the_derivative_in_both_modes_and_to_second_order(form):
    side, weights = 20, np.random.default_rng(0).normal(size=(20, 20))

    def fun(u, wind):
        return reaction(u, 2.0) + wind * (side + 1) * jnp.diff(u, append=0.0)

    def score(wind):
        return jnp.sum(weights * newton_raphson.run(fun, np.zeros((side, side)), (wind,), **form).x)

    low, middle, high = map(score, (2.99, 3.0, 3.01))
    slope, curvature = jax.jvp(jax.grad(score), (3.0,), (1.0,))
    assert_allclose([slope, jax.jacfwd(score)(3.0)], (high - low) / 0.02, rtol=1e-4)
    assert_allclose(curvature, (high - 2 * middle + low) / 1e-4, rtol=1e-3)


def test_the_derivative_of_a_fine_grid_in_float32():
    """A linear solve leaves large residuals there, and is right nonetheless."""

    def height(load):
        u0 = np.zeros((200, 200), np.float32)
        return newton_raphson.run(lambda u: laplacian(u) + load, u0, jac_sparsity="auto").x.mean()

    value, slope = jax.value_and_grad(height)(np.float32(2))
    assert_allclose([value / 2, slope], -inverse_laplacian(np.ones((200, 200))).mean(), rtol=1e-3)


def test_a_preconditioner_saves_products():
    products = []

    @jax.custom_jvp
    def counted(u):
        return u

    @counted.defjvp
    def count(primals, tangents):
        jax.debug.callback(lambda _: products.append(1), tangents[0])
        return *primals, *tangents

    def solve(**options):
        products.clear()
        fun, u0 = lambda u: reaction(counted(u)), np.zeros((60, 60))
        result = newton_raphson.run(fun, u0, matrix_free=True, ftol=1e-8, **options)
        assert abs(reaction(result.x)).max() <= 1e-8
        return len(products)

    assert solve(precond=inverse_laplacian) < solve() / 4


def test_a_diagonal_preconditioner_may_be_negative_and_fun_may_loop():
    slopes = np.geomspace(1, 1e8, 300) * np.resize([1, -1], 300)

    def fun(x):
        return slopes * lax.while_loop(lambda y: y[0] < 4, lambda y: y + 1, x) - 4.5 * slopes

    result = newton_raphson.run(fun, np.full(300, 0.25), matrix_free=True, precond=1 / slopes)
    assert result.success
    assert_allclose(result.x, 0.5)


@EACH_FORM
def test_bounds_choose_the_root_and_are_never_crossed(form):
    points = []

    def fun(x):
        jax.debug.callback(points.append, x)
        return jnp.array([x[0] ** 2 - 4, jnp.log(x[1]) + x[0] - 2, x[2] * x[1]])

    lower, upper = np.array([0.1, 1e-3, 0]), np.array([3, np.inf, 1])
    result = newton_raphson.run(fun, np.array([-5.0, 30, 0.5]), bounds=(lower, upper), **form)
    assert result.success
    assert_allclose(result.x, [2, 1, 0], atol=1e-14)
    assert np.all((lower <= np.array(points)) & (np.array(points) <= upper))


@EACH_FORM
def test_a_root_outside_the_bounds_is_no_success_and_one_on_them_has_its_derivative(form):
    def solve(a):
        result = newton_raphson.run(lambda x: x**3 - a, np.ones(2), bounds=(0, 2), **form)
        return result.x[0], result.status

    slopes, (x, statuses) = jax.vmap(jax.grad(lambda a: (solve(a)[0], solve(a)), has_aux=True))(
        np.array([8.0, 8.001, 27.0])
    )
    assert statuses.tolist() == [Status.CONVERGED_PRECISION, Status.NO_PROGRESS, Status.NO_PROGRESS]
    assert_allclose(x, 2)
    assert_allclose(slopes, [1 / 12, np.nan, np.nan])


def test_a_missing_slope_does_not_end_a_sparse_solve():
    def fun(x):
        return jnp.sqrt(x) + jnp.roll(x, 1) - 6

    result = newton_raphson.run(fun, np.zeros(51), jac_sparsity="auto", bounds=(0, None))
    assert result.success
    assert_allclose(result.x, 4)
