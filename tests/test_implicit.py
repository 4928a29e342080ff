import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax import lax
from numpy.testing import assert_allclose

import jqn


def cubic(x, a):
    return x**3 + x - a


def bisect(x0, a, tolerance=1e-14):
    def halve(ends):
        middle = (ends[0] + ends[1]) / 2
        return jnp.where(cubic(middle, a) > 0, ends.at[1].set(middle), ends.at[0].set(middle))

    return lax.while_loop(lambda e: e[1] - e[0] > tolerance, halve, x0 + jnp.array([-9.0, 9]))[0]


@pytest.mark.quick
def test_derivatives_of_any_order_under_jit_and_vmap():
    root, x = jqn.implicit(bisect, cubic), np.array([1.0, 2.0])
    first, second = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(lambda a: root(0.0, a)))))(
        x**3 + x
    )
    assert_allclose(first, 1 / (3 * x**2 + 1))
    assert_allclose(second, -6 * x / (3 * x**2 + 1) ** 3)
    assert jax.grad(root)(0.0, 2.0, tolerance=1e-9) == 0


def test_a_solver_in_scipy_and_a_value_that_is_closed_over():
    def with_scipy(x0, a):
        return scipy.optimize.brentq(cubic, -9, 9, (float(a),), xtol=1e-15)

    assert_allclose(jax.grad(jqn.implicit(with_scipy, cubic), 1)(0.0, 2.0), 0.25)

    def closed(a):
        return jqn.implicit(lambda x0: bisect(x0, a), lambda x: cubic(x, a))(0.0)

    assert_allclose([jax.grad(closed)(2.0), jax.jacfwd(closed)(2.0)], 0.25)


@pytest.mark.parametrize("n", [3, 400])
def test_ridge_regression_as_a_pytree_with_aux(n):
    data = np.random.default_rng(0).normal(size=(2 * n, n))

    def loss(p, penalty, label):
        return jnp.sum((data @ p["w"] - 1) ** 2) + penalty * p["w"] @ p["w"]

    def exact(penalty):
        return jnp.linalg.solve(data.T @ data + penalty * np.eye(n), data.sum(0))

    ridge = jqn.implicit(lambda _, a, s: ({"w": exact(a)}, len(s)), jax.grad(loss), has_aux=True)
    assert ridge(None, 0.5, "name")[1] == 4
    slope = jax.grad(lambda penalty: ridge(None, penalty, "name")[0]["w"].sum())(0.5)
    assert_allclose(slope, jax.grad(lambda penalty: exact(penalty).sum())(0.5))


def test_no_derivative_at_a_singular_or_failed_solution():
    root = jqn.implicit(lambda _, a: jnp.sqrt(a), lambda x, a: x**2 - a)
    assert_allclose(
        jax.vmap(jax.grad(root, 1), (None, 0))(0.0, np.array([4.0, 0, -1])), [0.25, np.nan, np.nan]
    )


@pytest.mark.quick
def test_a_mistake_names_its_cause():
    with pytest.raises(TypeError, match="conditions must be a function"):
        jqn.implicit(bisect, None)
    with pytest.raises(TypeError, match=r"\(x, aux\)"):
        jqn.implicit(bisect, cubic, has_aux=True)(0.0, 2.0)
    with pytest.raises(ValueError, match=r"conditions.*2 residuals for 1 unknown"):
        jqn.implicit(bisect, lambda x, a: [x, a])(0.0, 2.0)
