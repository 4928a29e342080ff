"""Data is taken as people hold it, and a request that cannot fit is refused."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn._batching import memory
from jqn._problem.objective import trace_on_data
from jqn._scipy.constraints import from_objects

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


def test_the_front_doors_take_every_form(compilations):
    def solve(f):
        bounds = f([-9.0, -9]), f([9.0, 2])
        fit = jqn.least_squares(line, f([0.0, 1]), bounds=bounds, args=(f(T),), kwargs={"y": f(Y)})
        box = scipy.optimize.Bounds(*bounds)
        least = jqn.minimize(loss, f([0.0, 1]), (f(T), f(Y)), bounds=box)
        return fit.x, least.x

    expected = solve(np.asarray)
    assert_allclose(expected, [[1.25, 2]] * 2, atol=1e-6)
    before = compilations()
    for form in FORMS.values():
        assert_array_equal(solve(form), expected)
    assert compilations() == before


@pytest.mark.quick
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_a_constraint_takes_every_form(form):
    given = [
        {"type": "ineq", "fun": lambda p, most: most - p, "args": (form([9.0, 2]),)},
        scipy.optimize.NonlinearConstraint(lambda p: p, form([1.0, 2]), np.inf),
    ]
    assert_allclose(from_objects(given)["ineq"](jnp.ones(2)), [8, 1, 0, -1])


def test_multistart_takes_a_table_of_starts():
    starts = pd.DataFrame({"a": [0, 1], "b": [0.5, 2.0]})
    found = jqn.multistart(jqn.lbfgs, loss, starts, (TABLE.t, TABLE.y))
    assert_allclose(found.best.x, np.polyfit(T, Y, 1)[::-1], atol=1e-7)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("fun", "data"),
    [
        (lambda p, table: line(p, table["t"].to_numpy(), table.loc[:, "y"].values), TABLE),
        (lambda p, table: line(p, table["t"], table.y.values), TABLE),
        (lambda p, table: line(p, table[:, 0], table[:, 1]), TABLE[["t", "y"]]),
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


DAYS = np.linspace(0, 30, 47)


def _trace_a_fit(times, given):
    def misfit(x, times):
        return jnp.sum(jnp.sin(x * times) ** 2)

    with jax.enable_x64(False):
        if given == "args":
            return jax.eval_shape(lambda x: jqn.lbfgs.run(misfit, x, (times,)).x, 1.0)
        return jax.eval_shape(lambda x: jqn.gauss_newton.run(lambda x: x * times, x).x, 1.0)


@pytest.mark.parametrize("given", ["args", "closure"])
def test_dates_that_float32_rounds_get_a_warning(given):
    dates = 2_460_000 + DAYS
    tables = [np.stack([DAYS, dates], axis) for axis in (0, 1)]
    for times in (dates, jnp.asarray(dates, np.float32), *tables):
        with pytest.warns(RuntimeWarning, match="near 2.46e.06 .* steps of 0.25") as record:
            _trace_a_fit(times, given)
        assert record[0].filename == __file__


@pytest.mark.parametrize(
    "times",
    [2000 + DAYS, 2_460_000.0 + np.arange(47), 1 + 1e-7 * DAYS, 1e6 * DAYS, np.full(9, np.inf)],
    ids=["years", "whole days", "nearly equal", "a wide range", "infinite"],
)
def test_data_that_float32_holds_get_none(times):
    with warnings.catch_warnings(record=True, action="always") as record:
        _trace_a_fit(times, "args")
    assert not record
