"""A finite value with a NaN or infinite derivative does not end a solve."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqn
from tests.objectives import one_program

DOSES, TRUTH = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100]), np.array([10, 2, 0.8])


def response(p):
    u = (DOSES.astype(p.dtype) / p[1]) ** p[2]
    return p[0] * u / (1 + u)


def misfit(p):
    return jnp.sum((response(p) - response(TRUTH.astype(p.dtype))) ** 2)


def near_one(x):
    return jnp.sum((x - 1) ** 2) + 0.1 * jnp.linalg.norm(x)


@pytest.mark.parametrize(("dtype", "rtol"), [("float64", 1e-6), ("float32", 1e-3)])
def test_a_derivative_that_is_nan_everywhere(dtype, rtol):
    x0 = np.array([8, 1, 0.9], dtype)
    assert np.isnan(jax.grad(misfit)(x0)).any()
    result = jqn.lbfgs.run(misfit, x0)
    assert result.success
    assert_allclose(result.x, TRUTH, rtol=rtol)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (jqn.lbfgs, {}),
        (jqn.newton_cg, {}),
        (jqn.adam, {"learning_rate": 0.1}),
        (jqn.owlqn, {"l1": 0.0}),
        (jqn.proximal_gradient, {"prox": jqn.prox.l1(0.0)}),
        (jqn.admm, {"prox": jqn.prox.l1(0.0)}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_a_start_at_the_kink_of_a_norm(solver, options):
    result = solver.run(near_one, np.zeros(2), **options)
    assert result.success
    assert_allclose(result.x, 1 - 0.05 / np.sqrt(2), rtol=1e-5)


def test_the_kink_is_left_in_the_one_direction_that_descends():
    result = jqn.lbfgs.run(lambda x: jnp.linalg.norm(x) - 1.2 * x[1] + x @ x, np.zeros(2))
    assert result.success
    assert_allclose(result.x, [0, 0.1], atol=1e-6)


def test_an_infinite_slope_on_a_bound():
    weights = np.array([1.0, 2, 3])

    def utility(x):
        return -jnp.sum(weights * jnp.sqrt(x))

    result = jqn.augmented_lagrangian.run(
        utility, [1.0, 0, 0], eq=lambda x: x.sum() - 1, bounds=(0, 1)
    )
    assert result.success
    assert_allclose(result.x, weights**2 / 14, rtol=1e-6)


def test_differences_are_counted_and_keep_to_the_budget_and_the_bounds():
    seen = []

    def fun(p):
        jax.debug.callback(seen.append, p)
        return misfit(p)

    lower = np.array([0, 1.0, 0])
    for budget in (1, 2, 3, 4, 7, 12, 20):
        seen.clear()
        result = jqn.lbfgsb.run(fun, [8.0, 1, 1], bounds=(lower, np.inf), maxfev=budget)
        jax.effects_barrier()
        assert len(seen) == result.nfev <= budget
        assert np.all(np.array(seen) >= lower)
        assert not result.success


def test_the_message_names_what_is_not_finite():
    def at_one_point(x):
        return jnp.sqrt(-((x["b"][1] - 2) ** 2)) + x["a"] ** 2

    no_slope, no_value = one_program(at_one_point, lambda x: jnp.log(-x["a"]))
    x0 = {"a": 1.0, "b": np.array([0.0, 2.0])}
    message = jqn.lbfgs.run(no_slope, x0).message
    assert "the derivative of fun(x) by x['b'][1] is not finite" in message
    assert "jnp.where" in message
    assert "fun(x) is not finite" in jqn.lbfgs.run(no_value, x0).message
    assert "x['a'] is not finite" in jqn.lbfgs.run(no_slope, x0 | {"a": np.inf}).message
    fit = jqn.levenberg_marquardt.run(lambda x: [x["a"], at_one_point(x)], x0)
    assert "the derivative of fun(x)[1] by x['b'][1]" in fit.message
