"""Fits in awkward units, from poor starts, on plateaus, and with derivatives that are missing."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from bench.robustness import poor_starts
from jqn import Status, gauss_newton
from jqn import levenberg_marquardt as lm

T = np.linspace(0, 4, 40)
DATA = 2 * np.exp(-1.3 * T) + 0.05 * np.random.default_rng(0).normal(size=T.size)


def peak(p, t):
    return p[0] * jnp.exp(-(((t - p[1]) / p[2]) ** 2))


def least_cost(basis):
    return np.linalg.lstsq(np.transpose(basis), DATA)[1][0] / 2


DECAY_COST = min(least_cost([np.exp(-rate * T)]) for rate in np.linspace(1.1, 1.5, 400))


def make_cases():
    """With new arrays, since JAX remembers the precision in which it first saw one."""
    t, data, years, wide = T.copy(), DATA.copy(), np.arange(2000.0, 2021), np.linspace(0, 420, 100)
    doses = np.array([0, 0.1, 0.3, 1, 3, 10, 30, 100])
    beacons = np.random.default_rng(1).normal(size=(6, 3))
    gaps = np.where(np.arange(t.size) % 7 == 3, np.nan, 2 * np.exp(-1.3 * t) + 0.5)

    def hill(p):
        u = (doses / p[1]) ** p[2]
        return p[0] * u / (1 + u)

    # Residuals of three variables, a start, and a cost that a success must not exceed.
    solved = {
        "parabola": (lambda p: jnp.polyval(p, years) - (years - 2010) ** 2 / 9, [1, 1, 1], 0.1),
        "short parabola": (
            lambda p: jnp.polyval(p, years[14:]) - (years[14:] - 2017) ** 2 / 9,
            [1, 1, 1],
            0.05,
        ),
        "distant peak": (
            lambda p: peak(p, wide) - peak([1, 210, 93.66], wide) - 0.05,
            [1, 0, 1],
            0.021,
        ),
        "product": (lambda p: p[0] * p[1] * jnp.exp(-p[2] * t) - data, [1, 1, -3], DECAY_COST),
        "sum": (lambda p: (p[0] + 3 * p[1]) * t + p[2] - data, [0, 0, 0], least_cost([t, t**0])),
        "unused": (lambda p: p[0] * jnp.exp(-p[1] * t) - data, [1, 1, 1], DECAY_COST),
        "no signal": (lambda p: p[0] * jnp.exp(-p[1] * t), [1, 1, 0], 1e-30),
        "hinge": (
            lambda p: jnp.array([jnp.maximum(0, 3 - p[0]), p[1] - 1, p[1] - 2]),
            [0, 0, 0],
            0.25,
        ),
        "singular minimum": (lambda p: p**2 + 1, [3, -2, 1], 1.5),
        "singular root": (lambda p: p**2, [3, -2, 1], 1e-30),
        "cancellation": (
            lambda p: 1e3 + p[0] * jnp.exp(-p[1] * t) - (1e3 + data),
            [1, 2, 0],
            DECAY_COST,
        ),
    }
    plateaus = {
        "tail": (lambda p: jnp.exp(-p[:1]) + 1, [0, 0, 0]),
        "start in a tail": (lambda p: jnp.exp(-p[:1]) + 1, [40, 0, 0]),
        "saturation": (lambda p: jnp.tanh(p) - 2, [0, 0, 0]),
        "lifetime of zero": (lambda p: jnp.exp(-t / p[0]) + 0.1, [1, 0, 0]),
        "peak beyond the data": (lambda p: peak(p, t) - data, [50, 900, 1]),
    }
    # The exact answer follows the start.
    missing = {
        "power": (lambda p: hill(p) - hill([10, 2, 0.8]), [8, 1, 1], [10, 2, 0.8]),
        "root": (lambda p: jnp.sqrt(p[0] * t) + p[1] - np.sqrt(3 * t) - 1, [1, 0, 0], [3, 1, 0]),
        "norm": (
            lambda p: jnp.linalg.norm(p - beacons, axis=1) - np.linalg.norm(0.3 - beacons, axis=1),
            beacons[0],
            [0.3, 0.3, 0.3],
        ),
        "overflow": (
            lambda p: (
                p[0] / (1 + jnp.exp(p[1] * (p[2] - wide))) - 3 * jax.nn.sigmoid(3 * (wide - 299))
            ),
            [2, 2.5, 298.5],
            [3, 3, 299],
        ),
        "gaps": (
            lambda p: jnp.where(np.isnan(gaps), 0, (p[0] * jnp.exp(-p[1] * t) + p[2]) / gaps - 1),
            [1, 1, 0],
            [2, 1.3, 0.5],
        ),
    }
    return solved, plateaus, missing


SOLVED, PLATEAUS, MISSING_DERIVATIVES = make_cases()
CASES = SOLVED | PLATEAUS | MISSING_DERIVATIVES
BOTH_PRECISIONS = pytest.mark.parametrize("dtype", ["float32", "float64"])


@jax.jit
def _solve(index, x0, units, factor):
    """One program serves all the cases."""

    def padded(fun, p):
        residuals = fun(p)
        return jnp.pad(residuals, (0, 100 - residuals.size))

    cases = [case for table in make_cases() for case in table.values()]
    branches = [functools.partial(padded, case[0]) for case in cases]
    return lm.run(lambda x: factor * lax.switch(index, branches, x / units), x0 * units)


def solve(name, dtype, units=(1, 1, 1), factor=1):
    """The status, x and the cost in natural units, and the covariance."""
    with jax.enable_x64(dtype == "float64"):
        x0, units, factor = (np.array(a, dtype) for a in (CASES[name][1], units, factor))
        result = _solve(list(CASES).index(name), x0, units, factor)
        x, cost = np.asarray(result.x) / units, float(result.cost) / float(factor) ** 2
        return Status(int(result.status)), x, cost, np.asarray(result.covariance)


@BOTH_PRECISIONS
@pytest.mark.parametrize("name", SOLVED)
def test_a_hard_fit_is_solved_in_any_units(name, dtype):
    big = 1e7 if dtype == "float32" else 1e9
    for units, factor in [((1, 1, 1), 1), ((big, 1 / big, 1), 1), ((1, 1, 1), 1 / big)]:
        status, _, cost, _ = solve(name, dtype, units, factor)
        assert status.name.startswith("CONVERGED")
        assert cost <= 1.001 * SOLVED[name][2] + (1e-20 if factor < 1 else 0)


@BOTH_PRECISIONS
@pytest.mark.parametrize("name", PLATEAUS)
def test_a_plateau_is_no_success(name, dtype):
    for units, factor in [((1, 1, 1), 1), ((1e-6, 1e6, 1e3), 1e5)]:
        assert solve(name, dtype, units, factor)[0] == Status.PLATEAU
    assert "plateau" in Status.PLATEAU.message


@BOTH_PRECISIONS
@pytest.mark.parametrize("name", MISSING_DERIVATIVES)
def test_a_missing_derivative_does_not_end_a_fit(name, dtype):
    status, x, _, covariance = solve(name, dtype)
    assert status.name.startswith("CONVERGED")
    assert_allclose(x, MISSING_DERIVATIVES[name][2], rtol=1e-3 if dtype == "float32" else 1e-8)
    assert not np.isnan(covariance).any()


def test_a_given_jacobian_with_nan_within_bounds():
    def jac(p):
        return jnp.stack([T ** p[1], p[0] * T ** p[1] * jnp.log(T)], axis=1)

    data = 2 * T**0.7 + DATA - 2 * np.exp(-1.3 * T)
    result = lm.run(lambda p: p[0] * T ** p[1] - data, [1.0, 1.0], jac=jac, bounds=(0.1, 5))
    exact = np.nan_to_num(jac(result.x))
    assert result.success
    assert_allclose(exact.T @ result.fun, 0, atol=1e-7)
    variance = 2 * result.cost / (T.size - 2)
    assert_allclose(result.covariance, variance * np.linalg.inv(exact.T @ exact), rtol=1e-6)


def test_an_amplitude_on_its_bound_of_zero_is_a_success():
    result = lm.run(lambda p: p[0] * jnp.exp(-p[1] * T) + DATA + 1, [1.0, 1.0], bounds=(0, None))
    assert result.success
    assert result.x[0] == 0


@pytest.mark.parametrize(("solver", "matrix_free"), [(gauss_newton, False), (lm, True)])
def test_the_other_forms_solve_a_parabola_through_years_in_any_units(solver, matrix_free):
    fun, units = (
        make_cases()[0]["parabola"][0],
        np.float32([[1, 1, 1], [1e-7, 1, 1e7], [1e7, 1e-3, 1]]),
    )
    with jax.enable_x64(False):
        fits = jax.vmap(lambda u: solver.run(lambda x: fun(x / u), u, matrix_free=matrix_free))(
            units
        )
        assert fits.success.all()
        assert (fits.cost < 0.1).all()


def test_poor_starts_do_as_well_as_with_scipy():
    fit = poor_starts.synthetic("Hill")
    starts = poor_starts.draw_starts(fit, 30)
    ours, theirs = (
        poor_starts.reaches_least_cost(fit, costs)
        for costs, _ in (poor_starts.with_jqn(lm, fit, starts), poor_starts.with_scipy(fit, starts))
    )
    assert ours.sum() >= theirs.sum()


def test_two_parameters_that_have_run_off_together_are_no_success():
    """Far above the concentrations, Michaelis and Menten's curve depends on their ratio alone."""
    substrate, truth = np.geomspace(1e-7, 1e-4, 12), np.array([3e-9, 5e-6])

    def rate(p):
        return p[0] * np.float32(substrate) / (p[1] + np.float32(substrate))

    starts = np.float32(10 ** np.random.default_rng(0).uniform(-4, 3, (100, 2)))
    data = np.float32(rate(truth))
    results = jax.vmap(lambda x0: lm.run(lambda p: rate(p) - data, x0))(starts)
    assert results.success.mean() > 0.9
    assert_allclose(results.x[results.success] / truth, 1, rtol=1e-3)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_redundant_pair_is_no_plateau(dtype):
    def fit(combine):
        return lm.run(lambda p: combine(p) * dtype(np.exp(-T)) - dtype(DATA), dtype([3, 2]))

    for result in map(fit, [jnp.prod, jnp.sum, lambda p: p[0] / p[1]]):
        assert result.success
        assert_allclose(result.cost, least_cost([np.exp(-T)]), rtol=1e-4)
