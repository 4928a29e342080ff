"""Data is taken as people hold it, and a request that cannot fit is refused."""

import functools
import pickle
import types

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn._batching import memory
from jqn._problem.data import trace_on_data

T, Y = np.arange(4.0), np.array([1.0, 3, 5, 8])
TABLE = pd.DataFrame({"t": T, "y": Y, "name": list("abcd")}, index=[7, 5, 3, 1])
FORMS = {
    "column": lambda a: pd.Series(a, index=np.arange(len(a))[::-1] + 5),
    "index": pd.Index,
    "nullable": lambda a: pd.Series(a, dtype="Float64"),
    "big-endian": lambda a: np.asarray(a, ">f8"),
}


def line(p, t, y):
    return p[0] + p[1] * t - y


def loss(p, t, y):
    return jnp.sum(line(p, t, y) ** 2)


def traced(solve):
    """The program and the data of a call, which are equal only if its result is."""
    program = jax.make_jaxpr(lambda: solve().x)()
    return str(program.jaxpr), [np.asarray(a).tolist() for a in program.consts]


CALLS = {
    "owlqn": lambda f: jqn.owlqn.init(loss, f([0.0, 1]), (f(T), f(Y)), l1=f([0.0, 1])),
    "simplex": lambda f: jqn.nelder_mead.init(
        loss, f([0.0, 1]), (f(T), f(Y)), bounds=(f([-1.0, -2]), f([1.0, 2]))
    ),
    "data": lambda f: jqn.sgd.init(
        lambda p, batch: loss(p, *batch),
        f([0.0, 1]),
        data=(f(T), f(Y)),
        batch_size=2,
        key=jax.random.key(0),
    ),
    "prox": lambda f: jqn.proximal_gradient.init(
        loss, f([0.0, 1]), (f(T), f(Y)), prox=jqn.prox.l1(f([1.0, 2]))
    ),
    "bracket": lambda f: jqn.brent.init(lambda x: x - 1, f([0.0, 3])),
}


@pytest.mark.parametrize("name", CALLS)
def test_every_form_gives_the_program_of_plain_arrays(name):
    expected = traced(lambda: CALLS[name](np.asarray))
    for form in FORMS.values():
        assert traced(lambda form=form: CALLS[name](form)) == expected


def test_scipys_functions_take_every_form(compilations):
    def solve(f):
        bounds = f([-9.0, -9]), f([9.0, 2])
        fit = jqn.optimize.least_squares(
            lambda *a, y: jnp.positive(line(*a, y)),
            f([0.0, 1]),
            bounds=bounds,
            args=(f(T),),
            kwargs={"y": f(Y)},
        )
        box = scipy.optimize.Bounds(*bounds)
        least = jqn.optimize.minimize(loss, f([0.0, 1]), (f(T), f(Y)), bounds=box)
        return fit.x, least.x

    expected = solve(np.asarray)
    assert_allclose(expected, [[1.25, 2]] * 2, atol=1e-6)
    before = compilations()
    for form in FORMS.values():
        assert_array_equal(solve(form), expected)
    assert compilations() == before


@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_constraint_takes_every_form(form):
    given = [
        {"type": "ineq", "fun": lambda p, most: most - p, "args": (form([9.0, 2]),)},
        scipy.optimize.NonlinearConstraint(lambda p: p, form([1.0, -9]), np.inf),
    ]
    result = jqn.optimize.minimize(lambda p: p[0] - p[1], jnp.ones(2), constraints=given)
    assert_allclose(result.x, [1, 2])


def test_multistart_takes_a_table_of_starts():
    starts = pd.DataFrame({"a": [0, 1], "b": [0.5, 2.0]})
    found = jqn.multistart(jqn.lbfgs, loss, starts, (TABLE.t, TABLE.y))
    assert_allclose(found.best.x, np.polyfit(T, Y, 1)[::-1], atol=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fun", "data"),
    [
        (lambda p, table: line(p, table["t"].to_numpy(), table.loc[:, "y"].values), TABLE),
        (lambda p, table: line(p, table["t"], table.y), TABLE),
        (lambda p, table: table @ p - Y, pd.DataFrame({"one": True, "t": T})),
        (lambda p, named: line(p, T, Y) * named["one"], pd.Series({"one": 1.0})),
        (lambda p, data: line(p, **data), {"t": TABLE.t, "y": TABLE.y}),
        (
            lambda p, records: line(p, records["t"], records["y"]),
            np.array(list(zip(T, Y, strict=True)), [("t", ">f8"), ("y", ">i4")]),
        ),
    ],
)
def test_a_table_is_read_as_the_function_reads_it(fun, data):
    p = np.array([2.0, 3.0])
    function = trace_on_data(lambda args, p: jnp.asarray(fun(p, *args)), (data,), p)
    assert_allclose(function(p), line(p, T, Y))


def trace_solve(fun, *args, x0=(0.0, 1.0), **options):
    return jax.eval_shape(lambda: jqn.lbfgsb.init(fun, np.array(x0), args, **options).x)


NUMBERS = TABLE[["t", "y"]]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fun", "args"),
    [
        (lambda p, X: jnp.sum(((X - X.mean()) / X.std() @ p) ** 2), (NUMBERS,)),
        (lambda p, X: jnp.sum(X[:, 0] * p[0] ** 2), (NUMBERS,)),
        (loss, (TABLE.t, TABLE.y.sort_index())),
        (lambda p, t, y: (line(p, t, y) ** 2).sum(), (TABLE.t, TABLE.y.where(Y < 8))),
        (lambda p, t, y: line(p, t, y).std() + p @ p, (TABLE.t, TABLE.y)),
        (lambda p, t, y: loss(p, t / t.var(), y), (TABLE.t, TABLE.y)),
        (lambda p, t, y: loss(p, t - t[1], y), (TABLE.t, TABLE.y)),
        (lambda p, X: jnp.sum((X @ p)[1:] - (X @ p)[:-1]), (NUMBERS,)),
        (jax.jit(lambda p, t, y: loss(p, t / t.std(), y)), (TABLE.t, TABLE.y)),
        (lambda p, X, y: (X @ y) @ p, (pd.DataFrame(np.eye(2), columns=[1, 0]), pd.Series([1, 2]))),
        (lambda p, t, y: loss(p, t.rank(), y), (TABLE.t, TABLE.y)),
    ],
)
def test_what_pandas_would_compute_otherwise_is_refused(fun, args):
    with pytest.raises(ValueError, match=r"\.to_numpy\(\)"):
        trace_solve(fun, *args)
    with pytest.raises(ValueError, match=r"\.to_numpy\(\)"):
        jqn.basinhopping.init(fun, np.ones(2), args, key=jax.random.key(0))


@pytest.mark.quick
def test_other_functions_of_the_callers_get_no_table_as_an_array():
    options = {"batch_size": 2, "key": jax.random.key(0)}
    for data in (NUMBERS, (TABLE.t, TABLE.y.sort_index())):
        with pytest.raises(ValueError, match="to_numpy"):
            jqn.sgd.init(lambda p, batch: p @ p, np.ones(2), data=data, **options)
    prox = jqn.prox.projection(lambda v, X: v * X.mean(), NUMBERS)
    with pytest.raises(ValueError, match="to_numpy"):
        jqn.projected_gradient.init(lambda p: p @ p, np.ones(2), projection=prox)


@pytest.mark.quick
def test_a_dict_in_args_keeps_its_order():
    function = trace_on_data(
        lambda args, p: p * jnp.array(list(args[0].values())), ({"b": 1.0, "a": 2.0, 3: 4},), 1.0
    )
    assert_array_equal(function(1.0), [1, 2, 4])


HIDDEN = np.ma.masked_equal([2.0, -999], -999)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "name"),
    [
        (lambda: trace_solve(jnp.sum, bounds=(None, HIDDEN)), "bounds"),
        (lambda: trace_solve(jnp.sum, bounds=(None, list(HIDDEN))), "bounds"),
        (lambda: trace_solve(jnp.sum, x_scale=HIDDEN), "x_scale"),
        (lambda: trace_solve(lambda p, y: jnp.sum(p - jnp.array(y)), HIDDEN), "args"),
        (
            lambda: trace_solve(lambda p, y: jnp.sum(p - jnp.array(2 * y[1:], float)), HIDDEN),
            "args",
        ),
        (lambda: jqn.gauss_newton.run(jqn.external(lambda p, y: p - y), 0.0, (HIDDEN,)), "returns"),
        (lambda: jqn.lbfgs.run(jnp.sum, HIDDEN), "x0"),
        (lambda: jqn.qp.run(np.eye(2), np.ones(2), G=np.eye(2), h=HIDDEN), "h"),
        (lambda: jqn.qp.run(np.eye(2), HIDDEN), "q"),
        (lambda: jqn.prox.box(None, HIDDEN), "prox"),
    ],
)
def test_a_mask_is_not_dropped(call, name):
    with pytest.raises(ValueError, match=rf"{name} .*masked"):
        call()


@pytest.mark.quick
def test_a_mask_may_be_empty_or_be_used():
    trace_solve(jnp.sum, bounds=(None, np.ma.masked_equal([1.0, 2], -999)))
    trace_solve(lambda p, y: jnp.sum(jnp.where(y.mask, 0, p - y.data)), HIDDEN)
    trace_solve(lambda p, y: jnp.sum(p - y.compressed() + jnp.array(y[:1]) + y.filled(0)), HIDDEN)


@pytest.mark.quick
@pytest.mark.parametrize(
    "fun",
    [
        lambda x: x[2],
        lambda x: x[-3],
        jax.jit(lambda x: x[2]),
        lambda x: x[np.array([1, 2])].sum(),
        lambda x: x[jnp.array([-3, 1])].sum(),
        jax.jit(lambda x: x[np.array([1, 2])].sum()),
        lambda x: jnp.outer(x, x)[np.arange(2), np.arange(1, 3)].sum(),
    ],
)
def test_an_index_beyond_x_raises(fun):
    with pytest.raises(IndexError, match=r"index (2|-3) "):
        trace_solve(fun)
    trace_solve(fun, x0=np.ones(3))


@pytest.mark.quick
def test_an_index_may_be_clipped_on_purpose():
    trace_solve(lambda x: x.at[2].get(mode="clip") + x.at[np.arange(3)].get(mode="clip").sum())


def test_bounds_broadcast():
    upper = np.arange(4.0)
    result = jqn.lbfgsb.run(lambda x: jnp.sum((x - 9) ** 2), np.zeros((60, 4)), bounds=(0, upper))
    assert_array_equal(result.x, np.tile(upper, (60, 1)))
    with pytest.raises(ValueError, match=r"shape \(60,\) where x0 has \(60, 4\)"):
        trace_solve(jnp.sum, x0=np.zeros((60, 4)), bounds=(0, np.ones(60)))
    with pytest.raises(ValueError, match="ambiguous"):
        trace_solve(jnp.sum, x0=np.zeros((2, 2)), bounds=[(0, 1), (2, 3)])


@pytest.mark.quick
def test_the_dtype_of_dates_is_named():
    days = np.arange("2020-01-01", "2020-01-05", dtype="datetime64[D]")
    for dates in (days, pd.Series(days)):
        with pytest.raises(ValueError, match="datetime64"):
            trace_solve(loss, dates, Y)
    trace_solve(lambda p, t, y: loss(p, (t - t[0]) / np.timedelta64(1, "D"), y), days, Y)


def test_a_result_keeps_its_dtype_after_x64_is_turned_off():
    def misfit(p):
        return line(p, T, Y)

    least = jqn.lbfgs.run(lambda p: loss(p, T, Y), np.zeros(2), trace="x")
    fit = jqn.levenberg_marquardt.run(misfit, np.zeros(2))
    bounded = jqn.sqp.run(lambda p: loss(p, T, Y), np.zeros(2), ineq=lambda p: 2 - p)
    errors = jqn.errors(lambda p: loss(p, T, Y), least)

    def read():
        fields = [(r.x, r.fun, r.jac, r.state.x) for r in (least, fit, bounded)]
        fields += [least.trace, least.hess_inv.todense(), least.hess_inv @ np.ones(2)]
        fields += [fit.cost, fit.covariance, bounded.multipliers, bounded.violation]
        return jax.tree.leaves([fields, errors.std, errors.intervals()])

    expected = read()
    with jax.enable_x64(False):
        fit, least = pickle.loads(pickle.dumps((fit, least)))
        found, text = read(), repr(fit)
    assert text == repr(fit)
    for a, b in zip(found, expected, strict=True):
        assert_array_equal(a, b, strict=True)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("solver", "size", "options", "message"),
    [
        (jqn.nelder_mead, 300_000, {}, r"GB.*simplex"),
        (jqn.lbfgs, 300_000, {"memory": 10**6}, r"GB.*Lower the option memory"),
        (jqn.lbfgsb, 300_000, {"memory": 10**6}, r"GB.*Lower the option memory"),
        (jqn.lbfgs, 3_000_000, {"trace": "x"}, r"24\d\.\d GB.*lower maxiter"),
        (jqn.bfgs, 300_000, {"size_limit": None}, r"720\.\d GB.*jqn\.lbfgs"),
    ],
)
def test_a_state_that_cannot_fit_is_refused(solver, size, options, message, monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda: 16e9)
    with pytest.raises(ValueError, match=message):
        solver.run(lambda x: x @ x, np.ones(size), **options)


def test_a_batch_that_cannot_fit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "_capacity", lambda: 16e9)
    with pytest.raises(ValueError, match=r"batch of 1000000 solves needs .* GB.*lax\.map"):
        jax.vmap(lambda x0: jqn.lbfgs.run(jnp.cosh, x0, trace=True).x)(np.ones(10**6))


DAYS, RANDOM = np.linspace(0, 30, 47), np.random.default_rng(0)
SPOILT = {
    "dates": 2_460_000 + DAYS,
    "one night": 2_460_000.4 + DAYS / 1000,
    "a long watch": 2_460_000 + np.linspace(0, 1000, 20_000),
    "two nights": 2_460_000.4 + DAYS / 1000 + 365 * (DAYS > 15),
    "milliseconds": 1_700_000_000_000 + 86_400_000 * np.arange(47),
    "seconds": 1_700_000_000 + np.arange(47),
    "a scan of wavelengths": 6.5628e-7 + 1e-15 * DAYS,
    "underflow": 1e-50 * (1 + DAYS),
    "three": 1e8 + np.array([1.0, 0, 2]),
    "a column": np.stack([DAYS, 2_460_000 + DAYS], 1),
    "a row": np.stack([DAYS, 2_460_000 + DAYS]),
    "a list": (2_460_000.4 + DAYS / 30).tolist(),
    "pandas": pd.Series(1_700_000_000_000 + np.arange(47)),
}
ORDINARY = {
    "years": 2000 + DAYS,
    "whole days": 2_460_000.0 + np.arange(47),
    "nearly equal": 1 + 1e-7 * DAYS,
    "steps": np.diff(np.linspace(0, 1, 1000)),
    "a wide range": 1e6 * DAYS,
    "infinite": np.full(9, np.inf),
    "a fine grid": np.linspace(0, 1, 10**6),
    "pressures": 101_325 + 100 * RANDOM.normal(size=10**6),
    "two long rows": RANDOM.normal(size=(2, 10**5)),
    "saturating": 1e5 * (2 - np.exp(-10 * DAYS)),
    "a decay to a high level": 101_325 + 3000 * np.exp(-0.4 * np.linspace(0, 100, 500)),
    "a basis function far away": np.exp(-0.5 * (DAYS[:, None] - [5, 50]) ** 2),
    "populations": RANDOM.integers(10**6, 2 * 10**9, 47),
    "two parameters": np.array([1.0, 1.00001]),
}


def trace_in_float32(times, given):
    times = times.copy()  # JAX remembers the precision in which it first met an array.

    def misfit(x, times):
        return jnp.sum(jnp.sin(x * jnp.asarray(times)) ** 2)

    with jax.enable_x64(False):
        if given == "args":
            return trace_solve(misfit, times, x0=1.0)
        return trace_solve(lambda x: misfit(x, times), x0=1.0)


@pytest.mark.quick
@pytest.mark.parametrize(("given", "name"), [("args", r"args\[0\]"), ("closure", "times")])
@pytest.mark.parametrize("times", SPOILT.values(), ids=SPOILT)
def test_data_that_32_bits_spoil_are_refused(times, given, name):
    with pytest.raises(ValueError, match=rf"{name}.*offset.*jax_enable_x64"):
        trace_in_float32(times, given)
    trace_solve(lambda x: jnp.sum(x * jnp.asarray(times)), x0=1.0)


@pytest.mark.quick
@pytest.mark.parametrize("times", ORDINARY.values(), ids=ORDINARY)
def test_ordinary_data_pass(times):
    trace_in_float32(times, "args")


@pytest.mark.quick
def test_data_are_judged_as_they_reach_jax():
    dates, stamps = SPOILT["dates"].copy(), SPOILT["milliseconds"].copy()
    with pytest.raises(ValueError, match="offset"):
        trace_in_float32(jnp.asarray(dates, np.float32), "args")
    with jax.enable_x64(False):
        for times in (dates, stamps):
            trace_solve(lambda x, t: jnp.sum(x * ((t - t[0]) / 1e3)), times, x0=1.0)
        trace_solve(lambda x, t, first: jnp.sum(x * (t - first)), dates, 2460000.4, x0=1.0)
        gap = trace_on_data(lambda args, x: x * (args[0] - args[1]), (2460000.45, 2460000.4), 1.0)
        assert_allclose(gap(1.0), 0.05, 1e-6)
        for fun in (
            lambda x: jnp.sum(x * (dates / 7)),
            jax.jit(lambda x: jnp.sum(x * stamps)),
            lambda x, t=stamps: jnp.sum(x * t),
            functools.partial(lambda x, t: jnp.sum(x * t), t=stamps),
            types.MethodType(lambda self, x: jnp.sum(x * self.t), types.SimpleNamespace(t=stamps)),
        ):
            with pytest.raises(ValueError, match="offset"):
                trace_solve(fun, x0=1.0)
        with pytest.raises(ValueError, match="offset"):  # The differences are too large as well.
            trace_solve(lambda x, t: jnp.sum(x * (t - t[0])), stamps, x0=1.0)
        with pytest.raises(OverflowError, match="jax_enable_x64"):
            trace_solve(lambda x, n: x * n, stamps[0], x0=1.0)
        records = np.rec.fromarrays([stamps.astype(">i8")], names="t")
        with pytest.raises(ValueError, match=r"args\[0\].*offset"):
            trace_solve(lambda x, records: jnp.sum(x * records.t), records, x0=1.0)
        with pytest.raises(ValueError, match=r"in q,.*offset"):
            jqn.qp.run(np.eye(3), SPOILT["three"].copy(), A=np.ones(3), b=1.0, bounds=(0, None))
        with pytest.raises(ValueError, match=r"in data,.*offset"):
            jqn.sgd.init(lambda x, t: x, 1.0, data=stamps, batch_size=2, key=jax.random.key(0))
