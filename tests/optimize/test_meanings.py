"""Where jqn's solver runs, arguments and fields mean what they do in scipy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint, NonlinearConstraint

import jqn
from jqn import optimize

T = np.linspace(0, 3, 12)
Y = 2 * np.exp(-T) + 0.05 * np.sin(40 * T)
CENTRE = np.array([2.0, -3.0, 4.0, 5.0])
CONSTRAINTS = [
    NonlinearConstraint(lambda x: jnp.stack([x[0] ** 3, x[1] + x[0] / 9]), [1, -1], [1, 9]),
    {"type": "ineq", "fun": lambda x: 1 - x[2]},
    LinearConstraint([[1, 1, 1, 1]], ub=50),
]


def bowl(x):
    return jnp.sum((x - CENTRE) ** 2)


def ripples(x):
    return jnp.sum((x - 1) ** 2 - 3 * jnp.cos(6 * (x - 1)))


def decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def columns(t, height, rate):
    return [jnp.exp(-rate * t), -t * decay(t, height, rate)]


@pytest.mark.parametrize("name", ["brentq", "bisect"])
@pytest.mark.parametrize("pair", [[2.0, 3.0], np.array([2.0, 3.0])])
def test_a_bracket_does_not_unpack_args(name, pair):
    def fun(x, *args):
        return jnp.asarray(args[0])[0] * x - args[0][1]

    assert_allclose(getattr(optimize, name)(fun, 0, 9, pair), 1.5)


@pytest.mark.filterwarnings("ignore:Equality and inequality constraints")
def test_slsqps_multipliers_come_in_scipys_order():
    ours, theirs = (
        m.minimize(bowl, np.ones(4), constraints=CONSTRAINTS, tol=1e-12)
        for m in (optimize, scipy.optimize)
    )
    assert np.count_nonzero(ours.multipliers) == 3
    assert_allclose(ours.multipliers, theirs.multipliers, atol=1e-5)


@pytest.mark.filterwarnings("ignore:delta_grad == 0")
@pytest.mark.parametrize("constraints", [CONSTRAINTS, ()])
def test_trust_constr_reports_on_each_constraint(constraints):
    def solve(module):
        call = {"constraints": constraints, "bounds": [(-9, 4.5)] * 4, "jac": jax.grad(bowl)}
        call["options"] = {"gtol": 1e-12}
        return module.minimize(bowl, np.ones(4), method="trust-constr", **call)

    def dense(matrix):
        return matrix.toarray() if scipy.sparse.issparse(matrix) else matrix

    theirs = solve(scipy.optimize)
    for ours in (solve(optimize), jax.jit(lambda: solve(optimize))()):
        for name in ("v", "constr", "jac"):
            for a, b in zip(ours[name], theirs[name], strict=True):
                assert_allclose(dense(a), dense(b), atol=1e-3, strict=False, err_msg=name)
        assert_allclose([ours.grad, ours.lagrangian_grad], [theirs.grad, 0 * CENTRE], atol=1e-3)


@pytest.mark.parametrize("polish", [False, True])
def test_the_first_of_the_population_is_the_best(polish):
    call = {"rng": 0, "polish": polish, "maxiter": None}
    result = optimize.differential_evolution(ripples, [(-5, 5)] * 2, tol=0.5, **call)
    assert_array_equal(
        [*result.population[0], result.population_energies[0]], [*result.x, result.fun]
    )
    assert (result.population.shape, result.population_energies.min()) == ((30, 2), result.fun)
    assert_allclose(result.population_energies, jax.vmap(ripples)(result.population))


def test_dual_annealing_fails_at_maxfun():
    def solve(module, maxfun):
        return module.dual_annealing(ripples, [(-5, 5)] * 2, maxiter=50, maxfun=maxfun, rng=0)

    cut = solve(optimize, 100)
    assert (cut.success, solve(scipy.optimize, 100).success, cut.nfev <= 100) == (
        False,
        False,
        True,
    )
    assert "maxfun" in cut.message[0]
    assert solve(optimize, 1e4).success


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("x0", [[0.0, 2.0], [1.0, 1.0]])
def test_trf_evaluates_no_point_on_a_bound(x0, dtype):
    seen = []

    def fun(x):
        seen.append(x)
        return x - [-1, 3]

    result = optimize.least_squares(jqn.external(fun), jnp.array(x0, dtype), bounds=(0, 2))
    assert 0 < np.min(seen) <= np.max(seen) < 2
    assert (result.success, result.active_mask.tolist()) == (True, [-1, 1])
    assert_allclose(result.x, [0, 2], atol=1e-6)
    logarithm = optimize.least_squares(jnp.log, jnp.array(x0, dtype), bounds=(0, 2))
    assert_allclose(logarithm.x, 1, rtol=1e-5)


def test_a_jacobian_is_read_by_rows_or_with_col_deriv_by_columns():
    expected = optimize.curve_fit(decay, T, Y)
    for call in (
        {"jac": columns, "col_deriv": True},
        {"jac": lambda *a: list(jnp.array(columns(*a)).T)},
    ):
        assert_allclose(
            np.vstack(optimize.curve_fit(decay, T, Y, **call)), np.vstack(expected), 1e-6
        )
    with pytest.raises(ValueError, match=r"shape \(2, 12\)"):
        optimize.curve_fit(decay, T, Y, jnp.ones(2), jac=columns)
    matrix = np.array([[1.0, 5], [0, 1]])
    found = optimize.fsolve(
        lambda x: jnp.dot(matrix, x) - 1,
        [0, 0],
        fprime=lambda x: matrix.T,
        col_deriv=True,
        full_output=True,
    )
    assert_allclose(found[0], [-4, 1])
    assert_allclose(
        found[1]["fjac"].T @ np.triu(found[1]["r"][[[0, 1], [0, 2]]]), matrix, atol=1e-12
    )


@pytest.mark.parametrize("wrap", [lambda f: f, jqn.external])
def test_a_constraints_jacobian_is_read_by_rows(wrap):
    matrix = np.array([[1.0, 2, 0, 0], [0, 1, 3, 1]])

    def solve(jac):
        given = {"type": "eq", "fun": lambda x: matrix @ x - 1, "jac": lambda x: jac}
        return optimize.minimize(wrap(bowl), jnp.ones(4), constraints=given)

    shift = np.linalg.lstsq(matrix, 1 - matrix @ CENTRE)[0]
    assert_allclose(solve(list(matrix)).x, CENTRE + shift, atol=1e-6)
    for wrong in (matrix.T, matrix.ravel()):
        with pytest.raises(ValueError, match="needs 4 columns"):
            solve(wrong)


def test_maxiter_may_be_none():
    options = {"options": {"maxiter": None}}
    results = [
        optimize.minimize(ripples, [1.1], **options),
        optimize.minimize(ripples, [1.1], method="lbfgs", **options),
        optimize.minimize_scalar(ripples, (0.9, 1.2), **options),
        optimize.root(jnp.log, [1.1], method="broyden1", **options),
        optimize.dual_annealing(ripples, [(-5, 5)], maxiter=None, rng=0),
    ]
    assert_allclose([np.ravel(result.x) for result in results], 1, atol=1e-5)


def test_each_function_has_its_own_derivative_rule():
    def slope(factor):
        @jax.custom_jvp
        def same(c):
            return c

        same.defjvp(lambda primals, dots: (primals[0], factor * dots[0]))
        return jax.grad(lambda c: optimize.newton(lambda x: x - same(c), jnp.ones(2)).sum())(3.0)

    assert_allclose([slope(1.0), slope(5.0)], [2, 10])
