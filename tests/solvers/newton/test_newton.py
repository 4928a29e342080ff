"""The minimisers that use the true Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqn
from tests.objectives import (
    bowl,
    largest_gradient,
    positive_definite,
    quadratic,
    rosenbrock,
    step_until_stopped,
)

SOLVERS = pytest.mark.parametrize("solver", [jqn.newton, jqn.newton_cg, jqn.saddle_free_newton])


def test_newton_converges_quadratically():
    def fun(x):
        return jnp.sum(jnp.exp(x) - 2 * x) + (x[0] - x[1]) ** 2

    result = jqn.newton.run(fun, [1.5, 0.2], trace="x", maxiter=20, gtol=1e-14)
    errors = np.abs(result.trace.x[: result.nit + 1] - np.log(2)).max(1)
    errors = errors[errors > 1e-14]
    assert errors[-1] < 1e-6
    assert np.all(errors[1:] <= errors[:-1] ** 2)


@pytest.mark.parametrize("n", [4, 30])
def test_a_quadratic_takes_one_step_or_a_fixed_share_of_it(n):
    random = np.random.default_rng(0)
    args = (positive_definite(random, n, 1e6), random.normal(size=n))
    answer = np.linalg.solve(*args)
    result = jqn.newton.run(quadratic, np.zeros(n), args)
    assert (result.success, result.nit) == (True, 1)
    assert_allclose(result.x, answer, atol=1e-9)
    damped = jqn.newton.run(quadratic, np.zeros(n), args, learning_rate=0.25, maxiter=2)
    assert_allclose(damped.x, (1 - 0.75**2) * answer, atol=1e-9)


@SOLVERS
def test_an_indefinite_or_singular_hessian(solver):
    def fun(x, weights):
        return weights @ jnp.array(
            [(x[0] * x[1] - 1) ** 2, (x[0] + x[1] - 2) ** 2, x[0] ** 4 - x[0]]
        )

    for weights, lowest in zip(np.eye(3), [0, 0, -0.75 * 0.25 ** (1 / 3)], strict=True):
        result = solver.run(fun, [0.0, 0.1], (weights,))
        assert result.success
        assert_allclose(result.fun, lowest, atol=1e-14)


@SOLVERS
def test_a_given_hessian_takes_the_same_steps_and_costs_no_evaluation(solver):
    def fun(p, centre):
        return bowl(jnp.append(p["a"], p["b"]), centre)

    def hessp(p, v, centre):
        return jax.jvp(lambda p: jax.grad(fun)(p, centre), (p,), (v,))[1]

    x0, args = {"a": np.array([1.0, 2.0]), "b": -1.0}, (np.array([0.3, 0.1, 0.2]),)
    plain = solver.run(fun, x0, args, maxiter=3)
    with_product = solver.run(fun, x0, args, hessp=hessp, maxiter=3)
    first = solver.init(fun, x0, args, hess=jax.hessian(fun), maxiter=3)
    with_blocks = step_until_stopped(solver, fun, first, args, hess=jax.hessian(fun))[-1]
    for result in (with_product, with_blocks):
        assert_allclose(result.x["a"], plain.x["a"], rtol=1e-10)
        assert result.nfev <= plain.nfev - 3


def test_a_custom_second_derivative_is_never_served_stale():
    def first_step(curvature):
        slope = jax.custom_jvp(lambda x: x)
        slope.defjvps(lambda dx, _, x: curvature * dx)
        return jqn.newton.run(lambda x: x**2 / 2, 1.0, jac=slope, learning_rate=1, maxiter=1).x

    assert_allclose([first_step(2.0), first_step(4.0)], [0.5, 0.75])


@pytest.mark.parametrize("gtol", [1e-8, None])
def test_newton_cg_holds_a_few_vectors(gtol):
    x0 = jax.ShapeDtypeStruct((1_000_000,), float)
    solve = jax.jit(lambda x0: jqn.newton_cg.run(lambda x: jnp.sum(jnp.cosh(x - 1)), x0, gtol=gtol))
    program = solve.lower(x0).compile()
    assert program.memory_analysis().temp_size_in_bytes < 20 * 8 * x0.size
    result = program(np.linspace(0, 2, x0.size))
    assert result.success
    assert_allclose(result.x, 1, atol=1e-7)


@pytest.mark.parametrize(("n", "subspace_size"), [(2, None), (40, 8), (400, None)])
def test_saddle_free_newton_leaves_the_saddle_on_which_newton_settles(n, subspace_size):
    def fun(x):
        weights = np.linspace(1, 2, n - 1)
        return jnp.sum(weights * x[1:] ** 2) + x[0] ** 4 / 4 + x[0] ** 2 * (x[1] ** 2 - 1) / 2

    on_stable_line = pure = np.append(0, np.full(n - 1, 1.5))
    for _ in range(3):
        pure = pure - np.linalg.solve(jax.hessian(fun)(pure), jax.grad(fun)(pure))
    assert_allclose(pure, 0, atol=1e-12)
    for x0 in (on_stable_line, np.zeros(n)):
        result = jqn.saddle_free_newton.run(fun, x0, subspace_size=subspace_size)
        assert result.success
        assert_allclose(result.fun, -0.25)


def test_saddle_free_newton_sees_a_gentle_slope_beside_a_steep_one_in_float32():
    result = jqn.saddle_free_newton.run(
        lambda p: 1e4 * p[0] ** 2 + (p[1] ** 2 - 1) ** 2, np.float32([1, 0])
    )
    assert_allclose(abs(result.x), [0, 1], atol=1e-4)


def test_saddle_free_newton_steps_by_absolute_eigenvalues():
    matrix, x0 = np.array([[1.0, 3.0], [3.0, 1.0]]), np.array([0.2, -0.1])
    values, vectors = np.linalg.eigh(matrix)
    step = vectors @ (vectors.T @ matrix @ x0 / abs(values))
    result = jqn.saddle_free_newton.run(quadratic, x0, (matrix, np.zeros(2)), maxiter=1)
    assert_allclose(result.x, x0 - step)


def test_saddle_free_newton_in_a_subspace_solves_a_valley():
    result = jqn.saddle_free_newton.run(rosenbrock, np.zeros(30), subspace_size=12)
    assert result.success
    assert largest_gradient(rosenbrock, result.x) < 1e-7


@pytest.mark.parametrize(
    ("solver", "options", "message"),
    [
        (jqn.newton, {"size_limit": 2}, "newton_cg"),
        (jqn.newton, {"learning_rate": 0}, "learning_rate"),
        (jqn.newton, {"hess": lambda x: jnp.eye(2)}, r"hess must return .*\(3, 3\)"),
        (jqn.newton_cg, {"hess": jnp.diag, "hessp": jnp.multiply}, "not both"),
        (jqn.newton_cg, {"hessp": lambda x, v: v[1:]}, "hessp"),
        (jqn.saddle_free_newton, {"subspace_size": 1}, "subspace_size"),
    ],
)
@pytest.mark.quick
def test_mistakes_are_named(solver, options, message):
    with pytest.raises(ValueError, match=message):
        solver.run(rosenbrock, np.zeros(3), **options)
