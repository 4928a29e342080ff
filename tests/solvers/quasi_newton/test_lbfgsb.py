"""L-BFGS-B against its definition with dense matrices, and on real data."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes, load_digits

from jqn import Status, lbfgs, lbfgsb
from jqn.solvers.quasi_newton.lbfgsb import minimise_model
from tests.objectives import bowl, positive_definite, quadratic, rosenbrock


def dense_cauchy_point(hessian, gradient, lower, upper):
    """The model's first local minimum along the projected gradient, from the origin."""
    with np.errstate(divide="ignore", invalid="ignore"):
        breakpoints = np.where(gradient > 0, lower, upper) / -gradient
    time = 0.0
    for end in [*np.sort(breakpoints), np.inf]:
        z = np.clip(-time * gradient, lower, upper)
        direction = np.where(breakpoints > time, -gradient, 0)
        slope = (gradient + hessian @ z) @ direction
        span = -slope / (direction @ hessian @ direction) if slope < 0 else 0
        if time + span < end:
            return z + span * direction, breakpoints > time + span
        time = end
    raise AssertionError("the path has no minimum")


@jax.jit
def inner_steps(state):
    (model, subspace, _), point = state._loop.method_state, state._loop.point
    cauchy, _, ideal = minimise_model(model, subspace, state._method.box, point)
    return jnp.where(cauchy.is_free, cauchy.t, 1) * cauchy.direction, cauchy.is_free, ideal


@jax.jit
def advance(state, matrix, vector):
    state = lbfgsb.update(quadratic, state, (matrix, vector))
    return state, state._method.hess_inv(state._loop.method_state, state._layout).todense()


@pytest.mark.parametrize("n", [6, 20, 70])
@settings(max_examples=15)
@given(seed=st.integers(0, 2**32))
def test_cauchy_point_and_subspace_minimum_are_those_of_the_dense_model(n, seed):
    random = np.random.default_rng(seed)
    matrix, vector = positive_definite(random, n, 100), 20 * random.normal(size=n)
    lower, upper = -random.uniform(size=n), np.resize([0.5, 1, np.inf], n)
    args = matrix, vector
    state = lbfgsb.init(quadratic, np.zeros(n), args, bounds=(lower, upper), memory=3, gtol=1e-3)
    for _ in range(8):
        state, inverse = advance(state, *args)
        if state.status != Status.RUNNING:
            break
        hessian, x, gradient = np.linalg.inv(inverse), np.array(state.x), np.array(state.jac)
        corner, free = dense_cauchy_point(hessian, gradient, lower - x, upper - x)
        ideal = corner.copy()
        ideal[free] -= np.linalg.solve(hessian[free][:, free], (gradient + hessian @ corner)[free])
        for ours, theirs in zip(inner_steps(state), (corner, free, ideal), strict=True):
            assert_allclose(ours, theirs, atol=1e-8)


def test_without_bounds_it_takes_the_steps_of_lbfgs():
    x0 = np.linspace(-1, 0.5, 8)
    ours, plain = (solver.run(rosenbrock, x0, maxiter=15) for solver in (lbfgsb, lbfgs))
    assert ours.nfev == plain.nfev
    assert_allclose(ours.x, plain.x, atol=1e-8)


def diabetes():
    return load_diabetes(return_X_y=True)


def one_digit_from_others():
    pixels = load_digits().data
    return pixels[1:41].T, pixels[0]


@pytest.mark.parametrize("data", [diabetes, one_digit_from_others])
def test_non_negative_least_squares_matches_scipy(data):
    design, targets = data()
    expected = scipy.optimize.nnls(design, targets)[0]
    result = lbfgsb.run(
        lambda x: jnp.sum((design @ x - targets) ** 2), np.ones(design.shape[1]), bounds=(0, None)
    )
    assert result.success
    assert 0 < np.count_nonzero(expected) < len(expected)
    assert_array_equal(result.x == 0, expected == 0)
    assert_allclose(result.x, expected, rtol=1e-6)


def test_a_long_obstacle_problem_meets_its_optimality_conditions():
    side = 70
    load, obstacle = 10 / side**2, np.random.default_rng(0).uniform(0.1, 0.3, side**2)

    def energy(x):
        height = jnp.pad(x.reshape(side, side), 1)
        return sum(jnp.sum(jnp.diff(height, axis=a) ** 2) for a in (0, 1)) / 2 - load * jnp.sum(x)

    result = lbfgsb.run(energy, 0 * obstacle, bounds=(None, obstacle), gtol=1e-9)
    gradient, touching = jax.grad(energy)(result.x), result.x == obstacle
    assert result.success
    assert touching.sum() > 100
    assert (gradient[touching] < 1e-9).all()
    assert_allclose(gradient[~touching], 0, atol=1e-9)


@pytest.mark.parametrize("gtol", [1e-6, None])
def test_memory_is_linear_in_n(gtol):
    solve = jax.jit(lambda x0: lbfgsb.run(rosenbrock, x0, bounds=(-1, 0.5), gtol=gtol).x)
    compiled = solve.lower(jax.ShapeDtypeStruct((200_000,), "float64")).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 45 * 8 * 200_000


def test_badly_scaled_variables_in_a_box():
    """The solve outlasts the window after which the initial matrix changes."""
    scales = np.logspace(-3, 3, 8)
    upper = np.resize([2, 2, 2, 0.8], 8)
    result = lbfgsb.run(
        lambda x: rosenbrock(x * scales), np.zeros(8), bounds=(None, upper / scales), memory=3
    )
    x = result.x * scales
    assert result.success
    assert result.nit > 100
    assert_allclose(np.minimum(x - jax.grad(rosenbrock)(x), upper), x, atol=1e-4)


def test_a_warm_start_continues_the_interrupted_solve():
    centre = np.random.default_rng(0).normal(size=20)
    solve = functools.partial(lbfgsb.run, bowl, args=(centre,), bounds=(-0.5, 1), memory=4)
    half = solve(np.zeros(20), maxiter=6)
    rest = solve(half.x, maxiter=4, warm_start=half.state)
    assert_allclose(rest.x, solve(np.zeros(20), maxiter=10).x, atol=1e-9)
