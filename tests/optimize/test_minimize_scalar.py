import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jqn
from jqn.optimize import minimize_scalar


@pytest.mark.parametrize("call", [{}, {"bracket": (0, 1, 9)}, {"bounds": (-3, 9)}])
def test_it_takes_no_derivative(call):
    def solve(a):
        return minimize_scalar(lambda x: jnp.abs(jax.lax.stop_gradient(x) - a), **call).x

    assert_allclose([solve(2.5), jax.jit(solve)(2.5)], 2.5, atol=1e-7)


@pytest.mark.parametrize(
    "call", [{}, {"tol": 1e-3}, {"bounds": (0, 9)}, {"bounds": (0, 9), "options": {"xatol": 1e-2}}]
)
def test_it_needs_about_as_many_evaluations_as_scipy(call):
    ours = minimize_scalar(lambda x: jnp.exp(x) - 20 * x, **call)
    theirs = scipy.optimize.minimize_scalar(lambda x: math.exp(x) - 20 * x, **call)
    assert ours.success
    assert abs(ours.x - math.log(20)) <= max(1e-7, 10 * abs(theirs.x - math.log(20)))
    assert ours.nfev <= theirs.nfev + 4


def shapes(kind, z):
    walled = jnp.expm1(jnp.minimum(z, 40)) - jnp.minimum(z, 40) + jnp.maximum(z - 40, 0) * 1e18
    return jnp.stack([z**2, z**4, abs(z), jnp.hypot(1, z) - 1, jnp.log1p(z**2), walled])[kind]


@pytest.mark.parametrize("is_bounded", [False, True])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_it_reaches_rounding_level_in_any_units(dtype, is_bounded):
    random, count, eps = np.random.default_rng(0), 6000, np.finfo(dtype).eps

    def sizes(low, high):
        return random.choice([-1, 1], count) * 10 ** random.uniform(low, high, count)

    unit, kind = abs(sizes(-6, 6)), np.arange(count) % 6
    centre = (unit * sizes(-2, 4) * (random.random(count) < 0.8)).astype(dtype)
    floor = sizes(-3, 3) * (random.random(count) < 0.7)
    one, other = centre + unit * sizes(-1, 1.5), centre + unit * sizes(-1, 1.5)
    ends = np.sort([one, np.where(abs(one - other) < unit / 10, one + unit, other)], 0).astype(
        dtype
    )

    def solve(kind, unit, centre, floor, low, high):
        call = {"bounds" if is_bounded else "bracket": (low, high)}
        return minimize_scalar(lambda x: floor + shapes(kind, (x - centre) / unit), **call)

    result = jax.vmap(solve)(kind, unit.astype(dtype), centre, floor.astype(dtype), *ends)

    def exact(x):
        return jax.vmap(shapes)(kind, (np.asarray(x, float) - centre) / unit)

    answer = np.clip(centre, *ends) if is_bounded else centre
    rounding = 8 * (eps * abs(answer) + eps**1.5 * (ends[1] - ends[0]))
    beside = np.maximum(exact(answer + rounding), exact(answer - rounding))
    assert result.success.all()
    assert (exact(result.x) <= beside + 40 * eps * (1 + abs(floor) + beside)).all()


def test_a_bound_is_reached_but_never_evaluated():
    fun = jqn.external(lambda x: math.log(x) - 2 * math.log(x / (1 + x)))
    result = minimize_scalar(fun, bounds=(0, 1e3))
    assert_allclose(result.x, 1, atol=1e-7)
    result = minimize_scalar(jqn.external(lambda x: math.exp(math.log(x - 1))), bounds=(1, 4))
    assert result.success
    assert 0 < result.x - 1 < 1e-15
    assert minimize_scalar(jnp.cos, bounds=(2, 2)).x == 2


@pytest.mark.parametrize(
    ("fun", "call", "answer"),
    [
        (lambda x: (x - 1e9) ** 2, {"bracket": (0, 1)}, 1e9),
        (lambda x: (x + 1e9) ** 2, {"bracket": (0, 1)}, -1e9),
        (lambda x: 1 - jnp.exp(-((x + 7) ** 2)), {"bracket": (0, 1)}, -7),
        (lambda x: abs(x - 1), {"bounds": (0, 1e30)}, 1),
        (lambda x: -jnp.exp(x), {"bounds": (0, 50)}, 50),
    ],
)
def test_a_level_start_or_wide_bounds_do_not_end_it_in_float32(fun, call, answer):
    result = minimize_scalar(fun, **{name: jnp.float32(ends) for name, ends in call.items()})
    assert result.success
    assert_allclose(result.x, answer, rtol=1e-4)


def test_a_bad_bracket_is_an_error_or_if_traced_a_failure():
    def solve(bracket):
        return minimize_scalar(lambda x: -jnp.exp(-((x - 5) ** 2)), bracket)

    for bracket in [(3.0, 4.0, 4.5), (4.0, np.inf), (4.0, 4.0)]:
        with pytest.raises(ValueError, match="bracket"):
            solve(bracket)
        assert not jax.jit(solve)(bracket).success


def test_the_derivative_of_a_minimum_inside_the_bounds_and_on_one():
    def solve(a, upper):
        return minimize_scalar(lambda x: jnp.exp(x) - a * x, bounds=(0, upper)).x

    slopes = jax.vmap(jax.grad(solve, (0, 1)), (None, 0))(20.0, jnp.array([9.0, 2.0]))
    assert_allclose(slopes, [[1 / 20, 0], [0, 1]], atol=1e-7)


@pytest.mark.parametrize(
    ("fun", "call"),
    [
        (lambda x: -x, {}),
        (lambda x: 1 + 0 * x, {}),
        (lambda x: 1 / (x - 0.3), {"bounds": (-1, 1)}),
        (lambda x: -1 / x, {"bounds": (0, 1)}),
        (lambda x: x + 0 * jnp.sqrt(x + 1), {}),
    ],
)
def test_no_minimum_is_no_success(fun, call):
    assert not minimize_scalar(lambda x: fun(jnp.asarray(x)), **call).success
