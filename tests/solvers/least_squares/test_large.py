"""Fits with a sparse Jacobian, and preconditioned ones with none."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.flatten_util import ravel_pytree
from numpy.testing import assert_allclose

from bench.problems.large import Bundle, PoseGraph
from jqn import gauss_newton, levenberg_marquardt

N = 300
SIGNAL = 1 + np.sin(np.linspace(0, 9, N)) ** 2 + 0.1 * np.random.default_rng(0).normal(size=N)
SPOILT = SIGNAL + 5 * (np.arange(N) % 17 == 0)


def smoothing(x, data=SIGNAL, weight=10.0):
    return jnp.concatenate([jnp.exp(x) - data, weight * jnp.diff(x, 2)])


def with_scipy(fun, x0, **options):
    jacobian = jax.jit(jax.jacfwd(fun))
    tight = {"ftol": 1e-15, "xtol": 1e-15, "gtol": 1e-15, "x_scale": "jac"}
    return scipy.optimize.least_squares(jax.jit(fun), x0, jacobian, **tight, **options)


@pytest.mark.parametrize(
    "options", [{"bounds": (0.1, 0.6)}, {"loss": "soft_l1", "f_scale": 0.2, "bounds": (-1, 0.6)}]
)
def test_bounds_and_losses_agree_with_scipy(options):
    def fun(x):
        return smoothing(x, SPOILT)

    result = levenberg_marquardt.run(fun, np.full(N, 0.3), jac_sparsity="auto", **options)
    reference = with_scipy(fun, np.full(N, 0.3), **options)
    assert result.success
    assert_allclose(result.cost, reference.cost, rtol=1e-10)
    assert_allclose(result.x, reference.x, atol=1e-5)
    assert result.covariance is None


@pytest.mark.parametrize("kind", [PoseGraph, Bundle])
@pytest.mark.parametrize(("solver", "dtype"), [(levenberg_marquardt, "f4"), (gauss_newton, "f8")])
def test_a_pose_graph_and_a_bundle_with_a_free_frame_end_promptly(kind, solver, dtype):
    problem = kind.generate(400)
    x0, unravel = ravel_pytree(problem.x0)
    reference = with_scipy(lambda x: problem.fun(unravel(x)).ravel(), x0, max_nfev=60)
    start = jax.tree.map(lambda a: a.astype(dtype), problem.x0)
    result = solver.run(problem.fun, start, jac_sparsity="auto")
    assert result.success
    assert result.nfev < 25
    residuals = problem.fun(jax.tree.map(np.float64, result.x))
    assert_allclose(np.sum(residuals**2) / 2, reference.cost, rtol=1e-5 if dtype == "f4" else 1e-10)


def test_the_squared_condition_number_costs_no_digits():
    """That of J is 1e8, so JᵀJ alone would give none."""
    matrix = np.vstack([np.eye(N), 2e7 * np.diff(np.eye(N), 2, axis=0)])
    target = np.pad(SIGNAL, (0, N - 2))
    result = gauss_newton.run(lambda x: matrix @ x - target, np.zeros(N), jac_sparsity="auto")
    assert result.success
    assert_allclose(result.x, np.linalg.lstsq(matrix, target)[0], atol=1e-6)


def test_a_missing_slope_is_filled_by_differences():
    times = np.arange(4.0)

    def fun(rates):
        return jnp.sqrt(rates[:, None] * times) - np.outer(np.arange(1, 31), times**0.5)

    result = levenberg_marquardt.run(fun, np.ones(30), jac_sparsity="auto")
    assert result.success
    assert_allclose(result.x, np.arange(1, 31) ** 2)


@pytest.mark.parametrize(
    "form", [{"jac_sparsity": "auto"}, {"matrix_free": True, "precond": np.full(N, 0.1)}]
)
def test_the_derivative_with_bounds_and_a_loss(form):
    def score(weight):
        options = {"bounds": (-1, 0.6), "loss": "soft_l1", "f_scale": 0.2} | form
        x = levenberg_marquardt.run(smoothing, np.zeros(N), (SPOILT, weight), **options).x
        return x @ np.cos(np.arange(N) / 7)

    assert_allclose(jax.grad(score)(3.0), (score(3.001) - score(2.999)) / 0.002, rtol=1e-3)


def test_a_preconditioner_makes_a_stiff_fit_easy():
    second = np.diff(np.eye(N), 2, axis=0)
    inverse = np.linalg.inv(2 * np.eye(N) + 1e8 * second.T @ second)

    def solve(**options):
        arguments = smoothing, np.zeros(N), (SIGNAL, 1e4)
        return levenberg_marquardt.run(*arguments, matrix_free=True, maxiter=15, **options)

    lowest = with_scipy(lambda x: smoothing(x, SIGNAL, 1e4), np.zeros(N)).cost
    assert_allclose(solve(precond=lambda v: inverse @ v).cost, lowest, rtol=1e-12)
    assert solve().cost > lowest * (1 + 1e-9)


def test_a_matrix_free_fit_scales_its_variables():
    units = np.geomspace(0.01, 10, N)

    def solve(units):
        def fun(x):
            return smoothing(x / units, SIGNAL, 1.0)

        return levenberg_marquardt.run(fun, 0.5 * units, matrix_free=True)

    scaled, plain = solve(units), solve(np.ones(N))
    assert scaled.success
    assert_allclose(scaled.x / units, plain.x, atol=1e-7)
    assert scaled.nit <= plain.nit + 2
