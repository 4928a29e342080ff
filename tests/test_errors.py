import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from iminuit import Minuit
from numpy.testing import assert_allclose

import jqn

RANDOM = np.random.default_rng(0)
MASSES = np.linspace(0, 10, 30)
COUNTS = RANDOM.poisson(6 * np.exp(-MASSES / 8) + 9 * np.exp(-((MASSES - 5) ** 2) / 2))
START = np.array([5.0, 0.1, 8.0, 5.0])


def peak(p, counts=COUNTS):
    rates = p[0] * jnp.exp(-p[1] * MASSES) + p[2] * jnp.exp(-((MASSES - p[3]) ** 2) / 2)
    return jnp.sum(rates - counts * jnp.log(rates))


def by_minuit(fun, x0, up):
    minuit = Minuit(jax.jit(lambda x: fun(x)), x0)
    minuit.errordef, minuit.tol, minuit.strategy = up, 1e-4, 2
    minuit.migrad().hesse().minos()
    offsets = np.array([(error.lower, error.upper) for error in minuit.merrors.values()]).T
    return np.array(minuit.covariance), offsets


@pytest.mark.parametrize(("dtype", "units"), [(np.float64, 1), (np.float32, [1e6, 1e-6, 1, 1e3])])
def test_it_agrees_with_hesse_and_minos(dtype, units):
    covariance, offsets = by_minuit(peak, START, 0.5)
    units = dtype(units) * np.ones(4, dtype)

    def fun(x):
        return peak(x / units).astype(dtype)

    result = jqn.lbfgs.run(fun, dtype(START * units))
    found = jqn.errors(fun, result)
    assert found.success
    assert_allclose(found.std / units, np.diag(covariance) ** 0.5, rtol=0.01)
    assert_allclose(found.covariance / np.outer(units, units), covariance, rtol=0.01, atol=1e-4)
    assert_allclose((np.array(found.intervals()) - result.x) / units, offsets, rtol=0.01)


def test_a_batch_of_pytrees_has_the_closed_form():
    samples = RANDOM.normal(2, 3, (5, 40))

    def fun(p, y):  # -2·log L
        return jnp.sum(((y - p["mean"]) / p["sd"]) ** 2 + 2 * jnp.log(p["sd"]))

    def fit(y):
        return jqn.errors(fun, jqn.lbfgs.run(fun, {"mean": 0.0, "sd": 1.0}, (y,)), (y,), up=1)

    found, sd = jax.jit(jax.vmap(fit))(samples), samples.std(1)
    assert_allclose([found.std["mean"], found.std["sd"]], [sd / 40**0.5, sd / 80**0.5], rtol=1e-6)
    lower, upper = found.intervals(sigma=2)
    half = sd * np.sqrt(np.expm1(4 / 40))
    assert_allclose(
        [lower["mean"], upper["mean"]], samples.mean(1) + np.outer([-1, 1], half), atol=1e-4
    )
    stored = pickle.loads(pickle.dumps(found))
    assert_allclose(stored.std["sd"], found.std["sd"])
    with pytest.raises(ValueError, match="stored Errors"):
        stored.intervals()


def test_bounds_hold_parameters_and_cut_intervals():
    def fun(x):
        return ((x[0] + 1) ** 2 + (x[1] - x[0] - 0.3) ** 2 + (x[2] - x[1]) ** 2) / 2

    bounds = np.array([0, 0, 0.3]), np.array([9, 9, 0.3])
    found = jqn.errors(fun, jqn.lbfgsb.run(fun, np.ones(3), bounds=bounds))
    assert found.at_bound.tolist() == [True, False, True]
    assert_allclose(found.std, [np.nan, 0.5**0.5, 0])
    lower, upper = found.intervals()
    assert lower.tolist() == [0, 0, 0.3]
    # Above its bound, the profile of x[0] is (t + 1)² / 2 + t² / 4.
    assert_allclose(upper, [(10**0.5 - 2) / 3, 0.3 + 0.5**0.5, 0.3], atol=1e-5)
    theirs = scipy.optimize.minimize(fun, np.ones(3), bounds=scipy.optimize.Bounds(*bounds))
    assert_allclose(jqn.errors(fun, theirs, bounds=bounds).std, found.std)


def test_a_limit_that_does_not_exist_is_infinite():
    def fun(x):
        return 0.4 * jnp.expm1(-x) ** 2

    lower, upper = jqn.errors(fun, jqn.lbfgs.run(fun, 0.5)).intervals()
    assert_allclose([lower, upper], [-np.log(1 + 1.25**0.5), np.inf], rtol=1e-5)


def test_what_is_no_isolated_minimum_has_no_errors():
    def fun(x, sign):
        return (x[0] + x[1]) ** 2 + sign * (x[0] - x[1]) ** 2

    for sign, x, is_definite in [(0.0, 0, False), (-0.1, 0, False), (1.0, 3, True)]:
        result = scipy.optimize.OptimizeResult(x=np.full(2, float(x)))
        found = jqn.errors(fun, result, (sign,))
        assert (found.success, found.is_positive_definite) == (False, is_definite)
        assert np.isnan([found.std, *found.intervals()]).all()
        assert ("not positive definite" in repr(found)) != is_definite


def test_an_external_function():
    fun = jqn.external(lambda rate: rate - 9 * np.log(rate))
    found = jqn.errors(fun, jqn.lbfgsb.run(fun, 1.0, bounds=(1e-3, None)))
    truth = [
        scipy.optimize.brentq(lambda r: r - 9.5 - 9 * np.log(r / 9), *ends)
        for ends in [(1, 9), (9, 20)]
    ]
    assert_allclose([found.std, *found.intervals()], [3, *truth], rtol=1e-4)


@pytest.mark.quick
def test_a_result_of_another_kind_is_named():
    with pytest.raises(ValueError, match=r"result\.covariance"):
        jqn.errors(jnp.sin, jqn.levenberg_marquardt.run(jnp.sin, 1.0))
    with pytest.raises(TypeError, match="with a field x"):
        jqn.errors(jnp.sin, np.ones(2))


def test_the_plots_show_the_band_and_the_profiles():
    from matplotlib import pyplot

    x, covariance = np.arange(4.0), np.array([[0.04, -0.01], [-0.01, 0.09]])
    top, bottom = jqn.plot.fit(lambda x, a, b: a * x + b, x, x + 1, [1.0, 0.0], covariance, 0.5)
    assert_allclose(top.collections[-1].get_paths()[0].vertices[:, 1].max(), 3 + 0.39**0.5)
    assert_allclose(bottom.lines[-1].get_ydata(), 2)

    def fun(rate):
        return rate - 9 * jnp.log(rate)

    (panel,) = jqn.plot.profiles(jqn.errors(fun, jqn.lbfgs.run(fun, 5.0)))
    rates, rises = panel.lines[0].get_data()
    assert_allclose(rises, 2 * (fun(rates) - fun(9.0)), atol=1e-8)
    pyplot.close("all")


@pytest.mark.parametrize(
    ("height", "form"), [(2e4, "plain"), (5e5, "plain"), (5e4, "deviance"), (5, "offset")]
)
def test_limits_are_right_where_float32_rounds_the_likelihood(height, form):
    t = np.linspace(0, 600, 60)
    counts = np.random.default_rng(1).poisson(height * (np.exp(-t / 150) + 0.3)).astype(float)
    start = np.array([height, 140, 0.3 * height])

    def fun(p, form=form):
        rates, k = p[0] * jnp.exp(-t.astype(p.dtype) / p[1]) + p[2], counts.astype(p.dtype)
        if form == "deviance":
            return jnp.sum(rates - k - k * jnp.log(rates / np.maximum(k, 1)))
        return jnp.sum(rates - k * jnp.log(rates)) + (1e5 if form == "offset" else 0)

    minuit = Minuit(jax.jit(lambda p: fun(p, "deviance")), start)
    minuit.errordef, minuit.tol, minuit.strategy = 0.5, 1e-4, 2
    minuit.migrad().minos()
    offsets = np.array([(error.lower, error.upper) for error in minuit.merrors.values()]).T
    found = jqn.errors(fun, jqn.lbfgs.run(fun, np.float32(start)))
    assert found.success
    assert_allclose(np.array(found.intervals()) - np.array(minuit.values), offsets, rtol=0.01)


def test_a_rise_that_neither_values_nor_slopes_resolve_gives_no_limit():
    def fun(x):
        return x**2 / 2 + 3 * jnp.maximum(x - 0.5, 0) + 1e8

    lower, upper = jqn.errors(fun, jqn.lbfgs.run(fun, np.float32(0))).intervals()
    assert_allclose(lower, -1, rtol=1e-3)
    assert np.isnan(upper)
