"""Calls written for scipy, run by both libraries."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import jax.scipy.optimize
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import jqn
from jqn import optimize
from tests.objectives import bowl, rosenbrock

START = jnp.array([-1.2, 1.0])
gradient = jax.jit(jax.grad(rosenbrock))


def circle(x, radius=1.0):
    return radius**2 - x @ x


@pytest.mark.parametrize(
    "call",
    [
        {},
        {"method": "bfgs", "jac": gradient, "options": {"gtol": 1e-8, "norm": 2, "c2": 0.5}},
        {"method": "l-BFGS-b", "bounds": [(None, 0.5), (0, None)], "tol": 1e-10},
        {"bounds": Bounds([-2, 0], [0.5, 2]), "options": {"maxcor": 5, "maxfun": 900, "maxls": 20}},
        {"bounds": [(-0.5, 0.5)], "jac": "3-point"},
        {"method": "NELDER-MEAD", "options": {"xatol": 1e-8, "fatol": 1e-8, "adaptive": True}},
        {"method": "SLSQP", "constraints": {"type": "ineq", "fun": circle}, "tol": 1e-12},
        {"method": "Newton-CG", "jac": gradient, "hess": jax.hessian(rosenbrock), "tol": 1e-10},
        {"constraints": {"type": "ineq", "fun": circle, "args": (0.9,)}, "tol": 1e-10},
        {
            "constraints": [
                {"type": "ineq", "fun": circle, "jac": lambda x, r: -2 * x, "args": [0.9]}
            ],
            "tol": 1e-10,
        },
        {
            "constraints": (
                LinearConstraint(scipy.sparse.csr_array([[2.0, 1], [1, 2]]), [1, -np.inf], [1, 1]),
                NonlinearConstraint(lambda x: [x[0] ** 2 + x[1], x[0] ** 2 - x[1]], -5, 1),
            ),
            "bounds": Bounds([0, -0.5], [1, 2]),
            "tol": 1e-10,
        },
    ],
)
@pytest.mark.filterwarnings("ignore:Equality and inequality constraints are specified")
def test_minimize_agrees_with_scipy(call):
    ours, theirs = (
        m(rosenbrock, START, **call) for m in (optimize.minimize, scipy.optimize.minimize)
    )
    assert ours.success
    assert_allclose(ours["x"], theirs["x"], atol=5e-5)


def test_two_pairs_of_bounds_are_pairs_even_when_traced():
    def solve(upper):
        return optimize.minimize(
            lambda x, c: bowl(x, c), (0, 0), 9.0, bounds=((0, 1), (2, upper))
        ).x

    assert_allclose(jax.vmap(solve)(np.array([3.0, 4])), [[1, 3], [1, 4]])


@pytest.mark.quick
def test_a_number_is_a_vector_of_one():
    result = optimize.minimize(lambda x: (jnp.square(x - 2), 2 * (x - 2)), 0, jac=True)
    assert_allclose(result.x, [2], strict=False)
    assert result.x.shape == (1,)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        ("BFGS", {"maxiter": 200, "gtol": 1e-7, "norm": jnp.inf, "line_search_maxiter": 10}),
        ("l-bfgs-experimental-do-not-rely-on-this", {"maxcor": 5, "maxfun": 500, "maxgrad": 400}),
    ],
)
def test_a_call_for_jax_scipy_runs_unchanged(method, options):
    def call(minimize):
        result = jax.jit(lambda x0: minimize(bowl, x0, (0.5,), method=method, options=options))(
            jnp.zeros(3)
        )
        assert result.nit > 0 < result.njev
        return result

    ours, theirs = call(optimize.minimize), call(jax.scipy.optimize.minimize)
    assert_allclose(ours.x, theirs.x, atol=1e-4)
    assert jnp.diag(ours.hess_inv).shape == (3,)
    assert np.asarray(ours.hess_inv).shape == (3, 3)


def test_options_take_effect():
    assert optimize.minimize(rosenbrock, START, method="L-BFGS-B", options={"maxfun": 7}).nfev == 7
    assert (
        optimize.minimize(rosenbrock, START, tol=1.0).nit < optimize.minimize(rosenbrock, START).nit
    )
    short = optimize.minimize(
        lambda x: 1e6 * x @ x, jnp.array([1e-3]), tol=1e-8, options={"line_search_maxiter": 1}
    )
    assert (short.status, "line search" in short.message) == (2, True)
    wrong = {"type": "eq", "fun": circle, "jac": lambda x: x}
    assert not optimize.minimize(
        jnp.sum, [2.0, 1.0], constraints=wrong, options={"maxiter": 20}
    ).success


def test_callbacks_in_both_of_scipys_forms():
    seen = []

    def stop(intermediate_result):
        if intermediate_result.fun < 1:
            raise StopIteration

    result = optimize.minimize(rosenbrock, START, callback=lambda x: seen.append(x) or True)
    assert (result.success, len(seen)) == (True, result.nit)
    assert_allclose(seen[-1], result.x)
    stopped = optimize.minimize(rosenbrock, START, callback=stop)
    assert stopped.status == 99
    assert 0.1 < stopped.fun < 1


def filling(x):
    squares = np.zeros(2)
    squares[0] = x[0] ** 2
    return squares.sum()


@pytest.mark.parametrize("fun", [scipy.optimize.rosen, lambda x: np.exp(x).sum(), filling])
@pytest.mark.quick
def test_a_solver_says_what_to_do_with_numpy_code(fun):
    with pytest.raises(TypeError, match=r"written in NumPy.*jax\.numpy"):
        jqn.lbfgs.run(fun, START)


def test_least_squares_agrees_with_scipy():
    t = np.linspace(0, 3, 20)
    y = 2 * np.exp(-t) + 0.05 * np.sin(40 * t) + (t == 0)

    def residuals(p, t, *, y):
        return p[0] * jnp.exp(-p[1] * t) - y

    for call in (
        {"method": "lm"},
        {"loss": "soft_l1", "f_scale": 0.1, "bounds": ([0, 0], [2.05, 3]), "x_scale": "jac"},
    ):
        call |= {"args": (t,), "kwargs": {"y": y}, "xtol": 1e-12, "ftol": 1e-14, "max_nfev": 500}
        ours, theirs = (
            f(residuals, [1, 2], **call)
            for f in (optimize.least_squares, scipy.optimize.least_squares)
        )
        assert ours.success
        assert_allclose([*ours.x, ours.cost], [*theirs.x, theirs.cost], rtol=1e-5)
        assert_allclose(ours.fun, theirs.fun, atol=1e-5)
        decay = np.exp(-ours.x[1] * t)
        assert_allclose(ours.jac, theirs.jac, atol=1e-4)
        if "loss" not in call:  # With a robust loss, the Jacobian is weighted.
            assert_allclose(ours.jac, np.stack([decay, -ours.x[0] * t * decay], 1))
    with pytest.raises(ValueError, match="dogbox"):
        optimize.least_squares(jnp.sin, [1.0], method="dogleg")
    with pytest.raises(ValueError, match="`x_scale` must be"):
        optimize.least_squares(jnp.sin, [1.0], x_scale=[-2.0])
    assert_allclose(optimize.least_squares(jnp.sin, [3.0], x_scale=[2.0]).x, np.pi)


@pytest.mark.parametrize("method", ["Broyden1", "krylov"])
def test_root_agrees_with_scipy(method):
    def fun(x, c):
        return [x[0] + c * (x[0] - x[1]) ** 3 - 1, c * (x[1] - x[0]) ** 3 + x[1]]

    seen = []
    result = optimize.root(
        fun, jnp.zeros(2), 0.5, method, tol=1e-12, callback=lambda x, f: seen.append(f)
    )
    assert result.success
    theirs = scipy.optimize.root(fun, [0, 0], 0.5, "hybr", tol=1e-12)
    assert theirs.success
    assert_allclose(result.x, theirs.x, rtol=1e-11)
    assert_allclose(result.fun, theirs.fun, atol=1e-11)
    assert abs(seen[-1]).max() <= 1e-12


def test_as_a_method_of_scipy():
    call = {"method": jqn.scipy_method, "bounds": [(None, 0.5)] * 2, "tol": 1e-9}
    result = scipy.optimize.minimize(
        jax.value_and_grad(rosenbrock), np.array(START), jac=True, **call
    )
    assert (result.success, result.status, type(result.x), type(result.fun)) == (
        True,
        0,
        np.ndarray,
        float,
    )
    assert_allclose(result.x, [0.5, 0.25])
    with pytest.raises(ValueError, match="cannot honour bounds"):
        scipy.optimize.minimize(rosenbrock, [0, 0], options={"solver": "BFGS"}, **call)
    assert optimize.minimize(rosenbrock, [0, 0], **call).solver == "jqn"
    options = {"solver": "Nelder-Mead", "maxiter": 3}
    assert scipy.optimize.minimize(rosenbrock, [0, 0], options=options, **call).status == 10


def test_inside_basinhopping_it_compiles_once(compilations):
    def fun(x):
        return jnp.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    def hop(niter):
        local = {"method": jqn.scipy_method}
        return scipy.optimize.basinhopping(fun, [1.0], niter, minimizer_kwargs=local, rng=0)

    hop(1)
    before = compilations()
    assert_allclose(hop(60).x, -0.1950676, atol=1e-6)
    assert compilations() == before


def test_scipy_and_matplotlib_stay_optional():
    script = """
import sys, jax
sys.modules["scipy.optimize"] = sys.modules["matplotlib"] = None
import jqn
print(jqn.lbfgsb.run(lambda x: x @ x, [2.0], bounds=(1, 3)).x)
"""
    assert subprocess.check_output([sys.executable, "-c", script], text=True) == "[1.]\n"


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"constraints": scipy.optimize.LinearConstraint([[1, 2, 3, 4]], 0, 1)}, "needs 2 columns"),
        ({"constraints": scipy.optimize.NonlinearConstraint(jnp.sum, np.nan, 1)}, "NaN"),
        ({"constraints": {"type": "eq", "fun": lambda x: None}}, "not None"),
        ({"constraints": {"type": "ineq", "fun": lambda x: x[0] >= 2}}, "a comparison"),
        ({"constraints": {"type": "eq", "fun": jnp.sum, "jac": jnp.diag}}, "its jac 2 rows"),
        ({"constraints": {"type": "leq", "fun": circle}}, '"eq" or "ineq"'),
        ({"bounds": (0, 1)}, r"a \(min, max\) for each"),
        ({"method": "Powel"}, "nearest is 'powell'"),
        ({"method": "lbfgs", "options": {"maxitr": 3}}, "Did you mean 'maxiter'"),
        ({"method": "lbfgs", "bounds": [(0, 1)] * 2}, "cannot honour bounds.*lbfgsb"),
        ({"method": "lbfgsb", "constraints": {"type": "eq", "fun": circle}}, "constraints"),
        ({"method": "lbfgs", "hess": jax.hessian(rosenbrock)}, "cannot honour hess"),
        ({"method": "nelder_mead", "jac": gradient}, "cannot honour jac"),
        (
            {
                "method": "trust-constr",
                "constraints": LinearConstraint([1, 1], 0, keep_feasible=True),
            },
            "keep_feasible",
        ),
        ({"method": "annealing"}, "needs options={'key'"),
    ],
)
@pytest.mark.quick
def test_a_malformed_call_is_named(given, message):
    with pytest.raises((TypeError, ValueError), match=message):
        optimize.minimize(rosenbrock, START, **given)


def test_a_constraints_limit_may_be_traced():
    def lowest(limit):
        constraint = scipy.optimize.NonlinearConstraint(jnp.sum, -np.inf, limit)
        return optimize.minimize(lambda x: jnp.sum((x - 1) ** 2), START, constraints=constraint).x

    assert_allclose(jax.vmap(lowest)(np.array([1.0, 3.0])), [[0.5, 0.5], [1, 1]], atol=1e-7)


def test_a_fit_unpacks_a_list_of_args_and_an_iterate_is_indexed_by_name():
    seen = []

    def note(intermediate_result):
        seen.append(intermediate_result["x"])

    fit = optimize.least_squares(
        lambda x, a, b: a * x - b, jnp.zeros(1), args=[2.0, 3.0], callback=note
    )
    assert_allclose([fit.x, seen[-1]], 1.5)
