"""JAX code gets jqn's solvers, and NumPy code gets scipy's, untouched."""

import concurrent.futures
import pickle
import random
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import orbax.checkpoint as ocp
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
from jax.experimental.ode import odeint
from numpy.testing import assert_allclose, assert_array_equal, assert_equal

import jqn
from jqn import optimize
from jqn.optimize import TracingWarning, minimize
from tests.objectives import rosenbrock

START = [-1.2, 1.0]
T = np.linspace(0, 3, 12)
Y = 2 * np.exp(-T) + 0.05 * np.sin(40 * T)
A = np.vander(T, 3)
may_warn = pytest.mark.filterwarnings("ignore::jqn.optimize.TracingWarning")


def bowl(x, xp):
    return xp.sum(xp.cosh(x - 1))


def slope(x, xp):
    return xp.tanh(x - 1)


# For each function: a function of the caller's, in NumPy or JAX, and the other arguments.
CALLS = {
    "minimize": (bowl, (START,), {"method": "SLSQP", "bounds": [(-2, 2)] * 2}),
    "minimize_scalar": (bowl, (), {}),
    "basinhopping": (bowl, (START, 2), {"rng": 0}),
    "differential_evolution": (bowl, ([(-2, 2)],), {"rng": 0}),
    "dual_annealing": (bowl, ([(-2, 2)],), {"rng": 0, "maxiter": 5}),
    "least_squares": (slope, ([0.5, 1.5],), {}),
    "curve_fit": (lambda t, a, b, xp: a * xp.exp(-b * t), (T, Y, [1, 1]), {"full_output": True}),
    "root": (slope, ([0.5, 1.5],), {}),
    "fsolve": (slope, ([0.5, 1.5],), {"full_output": True}),
    "root_scalar": (slope, (), {"x0": 0.5}),
    "brentq": (slope, (0, 3), {"full_output": True}),
    "bisect": (slope, (0, 3), {}),
    "newton": (slope, (0.5,), {"full_output": True}),
    "fixed_point": (lambda x, xp: xp.cos(x), (1.0,), {}),
}
LINEAR = {
    "linprog": lambda xp: (xp.array([-1.0, -2]), [[1, 1]], [4]),
    "nnls": lambda xp: (xp.array(A), Y),
    "lsq_linear": lambda xp: (xp.array(A), Y, (0, 1)),
}


def solver_of(found):
    return getattr(found[-1] if isinstance(found, tuple) else found, "solver", None)


@pytest.mark.quick
def test_these_are_all_the_functions():
    assert {*CALLS, *LINEAR} == set(filter(str.islower, optimize.__all__))


@pytest.mark.quick
@pytest.mark.parametrize("name", CALLS)
def test_numpy_code_gets_scipys_very_evaluations_and_result(name, compilations):
    function, args, options = CALLS[name]

    def solve(module):
        seen = []

        def fun(*inputs):
            seen.append(pickle.dumps(inputs))
            return function(*inputs, np)

        return getattr(module, name)(fun, *args, **options), seen

    before = compilations()
    with pytest.warns(TracingWarning, match=r"scipy has solved this.*jax\.numpy") as caught:
        ours, seen = solve(optimize)
    theirs, expected = solve(scipy.optimize)
    assert (seen, type(ours), compilations()) == (expected, type(theirs), before)
    assert repr(ours) == repr(theirs)
    assert solver_of(ours) == (
        None if name in ("curve_fit", "fsolve", "bisect", "fixed_point") else "scipy"
    )
    assert [warning.filename for warning in caught] == [__file__]
    solve(optimize)  # There is no second warning.


@pytest.mark.parametrize("name", CALLS)
def test_a_jax_value_gets_jqns_solver(name):
    function, args, options = CALLS[name]
    seen = []

    def fun(*inputs):
        seen.append(isinstance(inputs[-1], jax.core.Tracer))
        return function(*inputs, jnp)

    assert solver_of(getattr(optimize, name)(fun, *args, **options)) in (None, "jqn")
    assert seen == [False, False, True, False]


@pytest.mark.parametrize("name", LINEAR)
def test_a_linear_problem_goes_by_its_arrays(name, compilations):
    ours, before = getattr(optimize, name)(*LINEAR[name](jnp)), compilations()
    with pytest.warns(TracingWarning, match="as a JAX array"):
        plain = getattr(optimize, name)(*LINEAR[name](np))
    assert compilations() == before
    assert_equal(plain, getattr(scipy.optimize, name)(*LINEAR[name](np)))
    if name == "nnls":
        assert_allclose(ours[0], plain[0], atol=1e-9)
    else:
        assert (ours.solver, plain.solver) == ("jqn", "scipy")
        assert_allclose(ours.x, plain.x, atol=1e-6)


@pytest.mark.quick
@pytest.mark.parametrize(
    "call",
    [
        lambda m, f: m.minimize(f, START, method="Powel"),
        lambda m, f: m.minimize(f, START, method="Newton-CG"),
        lambda m, f: m.minimize(f, START, bounds=[(1, 0)] * 2),
        lambda m, f: m.minimize(lambda x: f(x) + x[2], START),
        lambda m, f: m.minimize(f),
        lambda m, f: m.brentq(lambda x: x * x + 1, 0, 1),
        lambda m, f: m.fsolve(f, START),
        lambda m, f: m.curve_fit(lambda *p: 0, T, Y),
    ],
)
def test_numpy_code_gets_scipys_exceptions(call):
    with pytest.raises((IndexError, TypeError, ValueError)) as theirs:
        call(scipy.optimize, scipy.optimize.rosen)
    with pytest.raises(theirs.type) as ours:
        call(optimize, scipy.optimize.rosen)
    assert str(ours.value) == str(theirs.value)


def test_what_else_gets_jqns_solver():
    def polynomial(x):
        return (x[0] - 1) ** 2 + (x[1] - x[0]) ** 2

    results = [
        minimize(polynomial, jnp.array(START)),
        minimize(polynomial, list(jnp.array(START))),
        minimize(jqn.external(polynomial), START),
        minimize(lambda x: polynomial(x.at[0].add(0)), START),
        minimize(rosenbrock, START, method="Newton-CG"),  # scipy would need a jac.
        minimize(rosenbrock, START, method=jqn.ssbroyden),
        optimize.root(lambda x: jnp.tanh(x - 1), [0.5], method="broyden"),
        optimize.least_squares(lambda x: jnp.tanh(x - 1), [0.5], method="gauss_newton"),
        optimize.least_squares(lambda x: x**3 - 1, [0.5], jac_sparsity="auto"),
        jax.jit(lambda: minimize(polynomial, START))(),
    ]
    for result in results:
        assert (result.solver, pickle.loads(pickle.dumps(result)).solver) == ("jqn", "jqn")
        assert_allclose(result.x, 1, atol=1e-6)


def test_a_solver_of_jqns_calls_numpy_code_and_does_not_trace_it(compilations):
    def solve(shift):
        seen = []

        def fun(x):
            seen.append(type(x))
            return ((x - shift) ** 2).sum()

        with pytest.warns(TracingWarning, match="calls it in Python") as caught:
            result = minimize(fun, START, method="lbfgs")
        assert [warning.filename for warning in caught] == [__file__]
        assert (result.solver, seen) == ("jqn", [np.ndarray] * result.nfev)
        assert_allclose(result.x, shift, atol=1e-6)

    solve(1.0)
    before = compilations()
    solve(2.0)
    assert compilations() == before


def test_an_external_function_keeps_to_the_bounds_and_its_jac_is_used():
    seen = []

    def fun(x):
        seen.append(x.max())
        return scipy.optimize.rosen(x)

    counts = []
    for jac in (None, scipy.optimize.rosen_der):
        seen.clear()
        result = minimize(jqn.external(fun, jac), [0.0, 0.0], bounds=[(0, 0.5)] * 2)
        assert (max(seen), len(seen)) == (0.5, result.nfev)
        assert_allclose(result.x, [0.5, 0.25], atol=1e-6)
        counts.append(result.nfev)
    assert 3 * counts[1] < counts[0]


@may_warn
@pytest.mark.parametrize("xp", [pytest.param(np, marks=pytest.mark.quick), jnp])
def test_threads_lose_nothing(xp):
    class Model:
        def __init__(self):
            self.results, self.draws = [], []

        def loss(self, x):
            return bowl(x, xp)

        def fit(self, _):
            self.draws.append(np.random.random())
            self.results.append(minimize(self.loss, START).x)

    model, stdout, state = Model(), sys.stdout, random.getstate()
    np.random.seed(0)
    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        list(pool.map(model.fit, range(200)))
    assert_allclose(model.results, np.ones((200, 2)), atol=1e-4)
    assert sorted(model.draws) == sorted(np.random.RandomState(0).random(200))
    assert (sys.stdout, random.getstate()) == (stdout, state)


def divided_by_its_first_value(xp):
    first = []

    def fun(x):
        if not first:
            first.append(bowl(x, xp))
        return bowl(x, xp) / first[0]

    return fun, {}


def guarded(xp):
    def fun(x):
        try:
            return bowl(x, xp) + 0 * float(x[0])
        except Exception:
            return xp.asarray(1e10)

    return fun, {}


def sorting(xp):
    def fun(x):
        y = x.copy()
        y.sort()
        return xp.sum((y - np.array([0, 3])) ** 2)

    return fun, {"x0": [2.0, 1.0]}


def with_a_constraint_that_reads_it(xp):
    stored = {"slack": 1.0}

    def fun(x):
        stored["slack"] = 0.5 - xp.sum(x)
        return bowl(x, xp)

    def slack(x):
        return 0.5 - x.sum() + 0 * stored["slack"]

    return fun, {"constraints": {"type": "ineq", "fun": slack}}


def with_a_numpy_constraint(xp):
    limit = {"type": "ineq", "fun": lambda x: 1 - np.linalg.norm(x)}
    return lambda x: bowl(x, xp), {"constraints": limit}


def with_a_penalty_that_the_trace_loses(xp):
    def fun(x):
        try:
            penalty = 1e3 * max(0, float(x[0]) - 0.5) ** 2
        except Exception:
            penalty = 0
        return bowl(x, xp) + penalty

    return fun


@may_warn
@pytest.mark.parametrize(("method", "solver"), [(None, "scipy"), ("lbfgs", "jqn")])
def test_a_trace_must_agree_at_the_answer_too(method, solver):
    fun = with_a_penalty_that_the_trace_loses(jnp)
    result = minimize(fun, START, method=method)
    assert (result.solver, result.fun) == (solver, fun(result.x))
    assert_allclose(result.x, [0.5, 1], atol=1e-3)


def branching(xp):
    return lambda x: bowl(x, xp) if x[0] > -9 else xp.asarray(9.0), {}


@may_warn
@pytest.mark.parametrize("xp", [pytest.param(np, marks=pytest.mark.quick), jnp])
@pytest.mark.parametrize(
    "make",
    [guarded, sorting, with_a_constraint_that_reads_it, with_a_numpy_constraint, branching],
)
def test_python_is_not_frozen(make, xp):
    def solve(module):
        fun, options = make(xp)
        seen = []
        return module.minimize(fun, **{"x0": START} | options, callback=seen.append), seen

    (ours, seen), (theirs, expected) = solve(optimize), solve(scipy.optimize)
    assert (ours.solver, ours.nfev) == ("scipy", theirs.nfev)
    assert_array_equal([ours.x, *seen], [theirs.x, *expected])


@may_warn
@pytest.mark.parametrize("xp", [pytest.param(np, marks=pytest.mark.quick), jnp])
def test_a_first_value_is_a_number(xp):
    result = minimize(divided_by_its_first_value(xp)[0], START)
    assert_allclose([*result.x, result.fun], [1, 1, 2 / bowl(np.array(START), np)], atol=1e-4)


@may_warn
@pytest.mark.quick
def test_a_log_file_holds_each_point(tmp_path):
    with (tmp_path / "log").open("w") as log:
        result = minimize(lambda x: print(*x, file=log) or ((x - 1) ** 2).sum(), START)
    assert np.loadtxt(tmp_path / "log").shape == (result.nfev, 2)


@may_warn
def test_a_table_keeps_pandas_meaning():
    table = pd.DataFrame({"a": T, "b": 50 * Y})

    def loss(w, table):
        return (((table - table.mean()) / table.std() @ w - Y) ** 2).sum()

    theirs = scipy.optimize.minimize(loss, START, (table,))
    for x0 in (START, jnp.array(START)):
        assert_array_equal(minimize(loss, x0, (table,)).x, theirs.x)
    with pytest.raises(ValueError, match="to_numpy"):
        minimize(lambda w, table: jnp.sum(table.std() * w**2), START, (table,))


@pytest.mark.parametrize("is_called_first", [True, False])
def test_the_precision_is_never_switched(is_called_first):
    centre = np.array([1.0, 2.0])
    with jax.enable_x64(False):
        fun, seen = jax.jit(lambda x: jnp.sum(jnp.cosh(x - centre))), set()
        if is_called_first:
            fun(jnp.zeros(2))
        result = minimize(fun, START, callback=lambda x: seen.add(jnp.ones(1).dtype))
        assert (fun(result.x).dtype, result.x.dtype, seen) == (
            np.float32,
            np.float32,
            {result.x.dtype},
        )
    assert_allclose(result.x, centre, atol=1e-3)


def test_random_numbers_are_those_of_the_callers_precision():
    def fun(x):
        return jnp.sum((x - jax.random.normal(jax.random.key(0), (2,))) ** 2)

    with jax.enable_x64(False):
        result = minimize(fun, START)
        assert_allclose([result.fun, fun(result.x)], 0, atol=1e-10)


@may_warn
@pytest.mark.parametrize("method", [None, "SLSQP", "Newton-CG"])
def test_a_loop_within_a_custom_vjp(method):
    def fun(rate):
        return jnp.sum((odeint(lambda y, t: -rate[0] * y, 2.0, T) - 2 * np.exp(-T)) ** 2)

    result = minimize(
        fun, [0.5], method=method, jac=jax.jit(jax.grad(fun)) if method == "Newton-CG" else None
    )
    assert result.solver == ("scipy" if method == "Newton-CG" else "jqn")
    assert_allclose(result.x, 1, atol=1e-5)


def test_a_bare_loop_gets_forward_mode():
    def fun(x):
        return jax.lax.while_loop(
            lambda s: s[0] < 2, lambda s: (s[0] + 1, s[1] + bowl(x, jnp)), (0, 0.0)
        )[1]

    assert_allclose(minimize(fun, START).x, 1, atol=1e-6)


@pytest.mark.parametrize("has_x64", [False, True])
@pytest.mark.parametrize("method", [None, "L-BFGS-B", "SLSQP"])
def test_where_jax_has_no_derivative_scipy_takes_differences(method, has_x64):
    def fun(a):
        return (
            100
            * (jax.scipy.special.betainc(a[0], 2.0, 0.5) - scipy.special.betainc(3, 2, 0.5)) ** 2
        )

    with jax.enable_x64(has_x64), pytest.warns(TracingWarning, match="cannot differentiate fun"):
        result = minimize(fun, [2.0], method=method)
    assert_allclose(result.x, 3, atol=2e-3)


@may_warn
@pytest.mark.parametrize("call", [{}, {"bounds": (0, 9)}, {"sigma": np.eye(12)}])
def test_an_untraceable_fit_in_float32_is_right(call):
    def model(t, height, rate):
        return height * jnp.exp(-float(rate) * t)

    expected = scipy.optimize.curve_fit(lambda t, a, b: a * np.exp(-b * t), T, Y)[0]
    t, y = T.copy(), Y.copy()  # JAX remembers the precision in which it first met an array.
    with jax.enable_x64(False):
        assert_allclose(optimize.curve_fit(model, t, y, [1.0, 0.5], **call)[0], expected, 1e-3)


@may_warn
@pytest.mark.parametrize(
    "solve",
    [
        lambda misfit: optimize.root(misfit, [1, 1], method="lm"),
        lambda misfit: optimize.root(lambda p: misfit(p)[::6], [1.8, 0.8], method="krylov"),
        lambda misfit: optimize.least_squares(misfit, [1, 1]),
        lambda misfit: minimize(lambda p: [jnp.sum(misfit(p) ** 2)], [1, 1]),
        lambda misfit: minimize(
            lambda p: jnp.sum(misfit(p) ** 2),
            [1, 1],
            method="Newton-CG",
            jac=lambda p: 2 * misfit(p) @ (jnp.exp(-p[1] * T) * np.array([1 + 0 * T, -p[0] * T])).T,
        ),
        lambda misfit: optimize.basinhopping(lambda p: jnp.sum(misfit(p) ** 2), [1, 1], 1, rng=0),
        lambda misfit: optimize.dual_annealing(
            lambda p: jnp.sum(misfit(p) ** 2), [(0, 5)] * 2, maxiter=20, rng=0
        ),
    ],
)
def test_scipy_gets_differences_that_suit_float32(solve):
    with jax.enable_x64(False):
        result = solve(lambda p: p[0] * jnp.exp(-float(p[1]) * T) - 2 * np.exp(-0.7 * T))
    assert result.solver == "scipy"
    assert_allclose(result.x, [2, 0.7], 2e-3)


@may_warn
def test_a_start_in_float32_does_not_blind_scipy():
    with jax.enable_x64(False):
        result = minimize(lambda x: np.linalg.norm(x - 3) ** 2, jnp.zeros(2))
    assert_allclose(result.x, 3, atol=1e-5)


@may_warn
def test_a_callback_may_read_what_the_objective_stores():
    stored, seen = {}, []

    def fun(x):
        stored["value"] = bowl(x, jnp)
        return stored["value"]

    result = minimize(fun, START, callback=lambda x: seen.append(float(stored["value"])))
    assert (result.solver, len(seen)) == ("scipy", result.nit)
    assert_allclose(seen[-1], 2)


def test_a_start_at_the_answer_is_no_disagreement():
    """With NumPy's x the misfits are 0, and in float32 they are roundings."""
    target = np.array([0.1, 0.7]) ** 3
    with jax.enable_x64(False):
        assert optimize.root(lambda x: jnp.asarray(x**3 - target), [0.1, 0.7]).solver == "jqn"


def test_an_index_beyond_x_raises():
    for x0 in (START, jnp.array(START)):
        with pytest.raises(IndexError):
            minimize(lambda x: jnp.asarray(x)[2] ** 2, x0)


@may_warn
@pytest.mark.quick
def test_scipy_is_given_no_hidden_value():
    hidden = np.ma.masked_equal([0.0, -999], -999)
    for call in (
        lambda: optimize.linprog([1, 1], -np.eye(2), hidden),
        lambda: optimize.least_squares(np.tanh, [1, 1], bounds=(hidden, 5)),
        lambda: minimize(scipy.optimize.rosen, START, bounds=np.ma.stack([hidden, [5, 5]], 1)),
        lambda: minimize(
            scipy.optimize.rosen, [0, 0, 0], bounds=[(end, 5) for end in [0, *hidden]]
        ),
    ):
        with pytest.raises(ValueError, match="masked entries"):
            call()
    y = np.ma.masked_equal([1, 3, -999, 7], -999)
    assert_allclose(optimize.curve_fit(lambda t, a, b: a * t + b, range(4), y)[0], [2, 1])


def test_data_that_float32_spoils_are_refused_and_not_handed_to_scipy():
    dates = 2460000.4 + np.linspace(-0.5, 0.5, 12)

    def peak(t, height, centre, xp=jnp):
        return height * xp.exp(-(((t - centre) / 0.2) ** 2) / 2)

    y, p0 = peak(dates, 1, 2460000.4, np), [0.5, 2460000.3]
    with jax.enable_x64(False):
        for fit in (optimize.curve_fit, lambda *a: jax.jit(lambda: optimize.curve_fit(*a))()):
            with pytest.raises(ValueError, match=r"xdata.*offset.*jax_enable_x64"):
                fit(peak, dates, y, p0)
        shifted = optimize.curve_fit(lambda t, *p: peak(t - 2460000, *p), dates, y, [0.5, 0.3])
    assert_allclose(shifted[0], [1, 0.4], 1e-5)


def test_a_traced_result_can_be_saved(tmp_path):
    result = jax.vmap(lambda x0: minimize(rosenbrock, x0))(jnp.array([START, [0, 0]]))
    with ocp.StandardCheckpointer() as store, warnings.catch_warnings(action="ignore"):
        store.save(tmp_path / "result", result)
        store.wait_until_finished()
        restored = store.restore(tmp_path / "result", result)
    assert (list(restored), restored.message) == (list(result), result.message)
    assert_array_equal(restored.x, result.x)


def test_the_old_doors_are_gone():
    assert not any(hasattr(jqn, name) for name in ("minimize", "least_squares", "root"))
