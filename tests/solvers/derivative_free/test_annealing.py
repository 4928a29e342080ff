"""Annealing over many seeds, against exact distributions and exact optima."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

from jqn import Status, annealing
from tests.objectives import Spy, rosenbrock

KEY = jax.random.key(0)


def rastrigin(x):
    return jnp.sum(x**2 + 10 * (1 - jnp.cos(2 * np.pi * x)))


def last_places(fun, x0, count, steps=400, **options):
    """One independent draw from each chain. The last row is the best point, so it is left out."""

    def chain(key):
        return annealing.run(fun, x0, key=key, maxiter=steps, trace="x", **options).trace.x[-2]

    return np.asarray(jax.vmap(chain)(jax.random.split(KEY, count)))


def test_discrete_states_follow_boltzmanns_law():
    energies = jnp.array([0.0, 1.0, 0.3, 2.0, 0.7])

    def propose(key, state):
        return (state + jax.random.choice(key, jnp.array([-1, 1]))) % 5

    states = last_places(lambda s: energies[s], 3, 3000, propose=propose, schedule=0.8)
    weights = np.exp(-np.array(energies) / 0.8)
    assert scipy.stats.chisquare(np.bincount(states), 3000 * weights / weights.sum()).pvalue > 0.01


def test_adaptive_proposals_follow_boltzmanns_law_within_bounds():
    places = last_places(lambda x: x**2, 1.5, 3000, bounds=(-0.5, 2), schedule=2.0)
    assert scipy.stats.kstest(places, scipy.stats.truncnorm(-0.5, 2).cdf).pvalue > 0.01


def test_a_tour_of_twelve_cities_reaches_the_optimum():
    cities = np.random.default_rng(0).uniform(size=(12, 2))
    distances = np.linalg.norm(cities[:, None] - cities, axis=-1)

    @functools.cache
    def shortest(city, left):
        onward = (distances[city, other] + shortest(other, left - {other}) for other in left)
        return min(onward, default=distances[city, 0])

    def length(tour):
        return jnp.sum(jnp.asarray(distances)[tour, jnp.roll(tour, 1)])

    def reverse_a_stretch(key, tour):
        (low, high), places = jnp.sort(jax.random.randint(key, (2,), 0, 12)), jnp.arange(12)
        return tour[jnp.where((places >= low) & (places <= high), low + high - places, places)]

    def solve(key):
        return annealing.run(length, np.arange(12), key=key, propose=reverse_a_stretch)

    result = jax.vmap(solve)(jax.random.split(KEY, 20))
    assert result.x.dtype == np.int64
    assert_array_equal(np.sort(result.x), np.tile(np.arange(12), (20, 1)))
    assert_allclose(result.fun, shortest(0, frozenset(range(1, 12))))


def test_integers_and_booleans_stay_exact_beside_float32():
    large = np.int64(-(2**61) - 3)

    def fun(x):
        return jnp.float32(abs(x["count"] - large) + jnp.sum(x["flags"]))

    def propose(key, x):
        draws = jax.random.bernoulli(key, 0.5, (4,))
        return {"count": x["count"] + jnp.where(draws[0], 1, -1), "flags": x["flags"] ^ draws[1:]}

    x = annealing.run(
        fun, {"count": large + 9, "flags": np.ones(3, bool)}, key=KEY, propose=propose
    ).x
    assert (x["count"], x["flags"].dtype, x["flags"].any()) == (large, bool, False)


def test_it_returns_the_best_point_seen_and_repeats_itself():
    spy, options = Spy(rastrigin), {"bounds": (-5, 5), "maxiter": 300}
    hot = optax.linear_schedule(50.0, 20.0, 300)
    result = annealing.run(spy, np.full(3, 4.0), key=KEY, schedule=hot, **options)
    points = np.array(spy.drain())
    assert (result.status, result.success, result.nfev) == (Status.SCHEDULE_FINISHED, True, 301)
    assert_array_equal(result.x, points[np.argmin(jax.vmap(rastrigin)(points))])
    again, other = (
        annealing.run(spy, np.full(3, 4.0), key=key, schedule=hot, **options).x
        for key in (KEY, jax.random.key(1))
    )
    assert_array_equal(again, result.x)
    assert (other != result.x).any()


def test_the_default_schedule_suits_any_scale():
    def solve(key, scale):
        return annealing.run(
            lambda x: scale * rastrigin(x), np.full(3, 4.0), key=key, bounds=(-5.12, 5.12)
        )

    result = jax.vmap(solve)(jax.random.split(KEY, 30), np.logspace(-12, 12, 30))
    assert np.mean(abs(result.x).max(1) < 1e-3) >= 0.9


def test_a_polish_meets_gtol_or_says_that_it_did_not():
    options = {"key": KEY, "polish": True, "maxiter": 500, "gtol": 1e-9}
    result = annealing.run(rosenbrock, np.zeros(3), **options)
    assert result.status == Status.CONVERGED_GTOL
    assert abs(jax.grad(rosenbrock)(result.x)).max() <= 1e-9
    short = annealing.run(rosenbrock, np.zeros(3), maxfev=505, **options)
    assert (short.status, short.nfev) == (Status.MAX_EVALUATIONS, 505)


def test_a_negative_temperature_is_invalid():
    result = annealing.run(abs, 1.0, key=KEY, schedule=lambda step: 1.0 - step)
    assert (result.status, result.nit) == (Status.INVALID_INPUT, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"key": 0}, "key must be like"),
        ({"gtol": 1e-3}, "needs polish=True"),
        ({"propose": lambda key, x: x, "bounds": (0, 1)}, "do not go with propose"),
        ({"propose": lambda key, x: x / 2}, "returns float64 where x0 has int64"),
        ({"propose": lambda key, x: x[1:]}, "What propose returns has shape"),
    ],
)
@pytest.mark.quick
def test_mistakes_name_their_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        annealing.run(jnp.sum, [1, 2], **{"key": KEY} | options)


def test_moves_along_a_valley_follow_boltzmanns_law_within_bounds():
    def fun(x):
        return 200 * (x[0] - x[1]) ** 2 + x[0]

    places = last_places(fun, np.full(2, 0.5), 600, 1000, bounds=(0, 1), schedule=1.0)
    grid = np.linspace(0, 1, 2001)
    weights = np.exp(-fun(np.meshgrid(grid, grid, indexing="ij"))).sum(1)
    cdf = functools.partial(np.interp, xp=grid, fp=np.cumsum(weights) / weights.sum())
    assert scipy.stats.kstest(places[:, 0], cdf).pvalue > 0.01


@pytest.mark.parametrize("n", [2, 5])
def test_coupled_variables_move_together(n):
    """The valley has three wells. For n = 2 and a stiffness of 10, its walls are 5 (x - y)²."""

    def fun(u, stiffness):
        along = 2 * jnp.mean(u)
        return stiffness * jnp.sum((u - jnp.mean(u)) ** 2) + jnp.cos(along) - along / 10

    def solve(key, stiffness, units, edges):
        def scaled(x):
            return fun(x / units, stiffness)

        bounds = -edges * units, edges * units
        return annealing.run(scaled, -1.5 * units, key=key, bounds=bounds).fun

    ones, keys = np.ones(n), jax.random.split(KEY, 20)
    least = -(0.99**0.5) - (3 * np.pi + np.arcsin(0.1)) / 10
    batch = jax.jit(jax.vmap(solve, (0, None, None, None)))
    for stiffness, units, edges in [
        (10.0, ones, 6 * ones),
        (1e3, np.logspace(-6, 6, n), 6 * ones),
        (100.0, ones, np.append(6e3, 6 * ones[1:])),
    ]:
        found = abs(batch(keys, stiffness, units, edges) - least) < 1e-3
        assert found.mean() >= (1 if n == 2 else 0.8)


def test_x_scale_sets_the_reach_and_the_polish_checks_curvature():
    units = np.array([1e-7, 1e7], "f4")

    def solve(key, x_scale, steps):
        options = {"key": key, "x_scale": x_scale, "maxiter": steps, "polish": True}
        return annealing.run(lambda x: rastrigin(x / units - 3.0), 0 * units, **options)

    batch = functools.partial(jax.jit(jax.vmap(solve, (0, None, None))), jax.random.split(KEY, 8))
    assert_allclose(batch(units, 3000).x / units, 3, atol=1e-3)
    hasty = batch(np.ones(2, "f4"), 20)
    slopes = jax.vmap(jax.grad(rastrigin))(hasty.x / units - 3)
    is_converged = hasty.status != Status.SCHEDULE_FINISHED
    assert is_converged.any()
    assert abs(slopes[is_converged]).max() < 0.5
