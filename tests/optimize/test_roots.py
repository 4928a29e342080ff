import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jqn import optimize
from jqn.optimize._root import _METHODS


def system(x, c=0.5):
    x = jnp.asarray(x)
    return [x[0] + c * (x[0] - x[1]) ** 3 - 1, c * (x[1] - x[0]) ** 3 + x[1]]


@pytest.mark.parametrize("method", _METHODS)
def test_every_method_finds_the_root(method):
    result = optimize.root(system, [0, 0], method=method)
    assert (result.success, result.status, result.method) == (True, 1, method)
    assert_allclose(result.x, scipy.optimize.fsolve(system, [0, 0], xtol=1e-13))
    assert_allclose(optimize.root(system, [0, 0], method=method, tol=1e-4).x, result.x, 1e-4)


def test_fsolve_warns_of_a_failure_or_gives_nan():
    def solve(c):
        return optimize.fsolve(lambda x: jnp.square(x) - c, 1.0)

    with pytest.warns(RuntimeWarning, match="stopped falling"):
        solve(-1.0)
    assert_allclose(jax.vmap(solve)(np.array([4.0, -1])), [[2], [np.nan]])


@pytest.mark.quick
def test_a_loop_over_brentq_compiles_once(compilations):
    assert optimize.brentq(lambda x: jnp.square(x) - 2.0, 0, 9) == pytest.approx(2**0.5, 1e-15)
    before = compilations()
    for c in (3.0, 5.0):
        root, details = optimize.brentq(lambda x, c=c: jnp.square(x) - c, 0, 9, full_output=True)
        assert (type(root), type(details), details.converged) == (float, optimize.RootResults, True)
        assert_allclose(root, c**0.5)
    assert compilations() == before


def test_a_bracket_without_a_root_raises_or_gives_nan():
    with pytest.raises(ValueError, match="different signs"):
        optimize.bisect(jnp.tan, 0.1, 1)
    with pytest.raises(RuntimeError, match="pole"):
        optimize.bisect(jnp.tan, 1, 2)
    roots = jax.vmap(lambda a: optimize.brentq(jnp.tan, a, a + 1))(np.array([0.1, 1, 3]))
    assert_allclose(roots, [np.nan, np.nan, np.pi])


@pytest.mark.parametrize(
    "call", [{"bracket": (0, 5)}, {"x0": 1.0}, {"x0": 1.0, "x1": 2.0, "xtol": 1e-9}]
)
def test_root_scalar_has_a_derivative(call):
    def solve(c):
        return optimize.root_scalar(lambda x: jnp.power(x, 3) - c, **call)

    assert (solve(8.0).flag, jax.jit(solve)(8.0).keys() == solve(8.0).keys()) == ("converged", True)
    assert_allclose(jax.value_and_grad(lambda c: solve(c).root)(8.0), [2, 1 / 12])


@pytest.mark.parametrize("fprime", [None, lambda x, *_: 3 * x**2])
def test_newton_solves_an_array_of_equations_and_complex_ones(fprime):
    targets = np.geomspace(1e-6, 1e6, 1000)

    def solve(targets):
        return optimize.newton(lambda x, c: x**3 - c, jnp.ones(1000), fprime, (targets,))

    assert_allclose(solve(targets), np.cbrt(targets), rtol=1e-13)
    assert_allclose(jax.grad(lambda c: solve(c).sum())(targets), targets ** (-2 / 3) / 3)
    assert_allclose(
        optimize.newton(lambda z: z**3 - 1, jnp.array(-1 + 1j), fprime), np.exp(2j * np.pi / 3)
    )


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("tol", [{}, {"tol": 1e-3}])
def test_in_an_array_no_pole_jump_or_tail_is_a_root(tol, dtype):
    x0 = jnp.array([3, 1e-9, 0.7, 1, 2], dtype)

    def fun(x):
        return jnp.stack(
            [
                x[0] - 1,
                1 / x[1],
                jnp.where(x[2] > 0, 1 + x[2], x[2] - 1),
                jnp.exp(-x[3]),
                x[4] ** 2 + 1,
            ]
        )

    for fprime in (None, jax.grad(lambda x: fun(x).sum())):
        with pytest.warns(RuntimeWarning, match="some failed"):
            result = optimize.newton(fun, x0, fprime, full_output=True, **tol)
        assert result.converged.tolist() == [True] + [False] * 4


def test_a_triple_root_at_zero_may_underflow():
    x0 = jnp.array([1, 3], np.float32)
    assert_allclose(optimize.newton(lambda x: x**3, x0, lambda x: 3 * x**2), 0, atol=1e-6)


@pytest.mark.parametrize("call", [{}, {"method": "iteration", "xtol": 1e-12}])
def test_fixed_point(call):
    def g(x, c):
        return (x + c / x) / 2

    assert_allclose(optimize.fixed_point(g, jnp.ones(2), (np.array([2, 9]),), **call), [2**0.5, 3])
    with pytest.raises(RuntimeError, match="Failed to converge"):
        optimize.fixed_point(lambda x: x + 1, jnp.zeros(()), **call)


def test_a_slow_map_is_not_taken_to_have_converged_and_a_start_is_broadcast():
    assert_allclose(
        optimize.fixed_point(lambda x: x - 1e-6 * (x - 3), jnp.ones(()), xtol=1e-5), 3, 1e-4
    )
    assert_allclose(optimize.fixed_point(lambda x: x / 2 + jnp.array([1, 2]), 0), [2, 4])
