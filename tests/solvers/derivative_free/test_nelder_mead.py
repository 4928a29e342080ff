"""Nelder-Mead against scipy's steps and its known traps."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from bench import honesty
from bench.problems.known_answers import FAMILIES
from jqn import Status, nelder_mead
from tests.objectives import Spy, bowl, rosenbrock
from tests.solvers.conformance.convex import Convex, Form


@pytest.mark.parametrize("n", [2, 5])
def test_it_tries_the_points_of_scipys_adaptive_method(n):
    simplex, theirs, spy = np.random.default_rng(0).normal(size=(n + 1, n)), [], Spy(bowl)

    def noted(x):
        theirs.append(x.copy())
        return float(bowl(x, 0.5))

    options = {"initial_simplex": simplex, "maxfev": 60}
    scipy.optimize.minimize(
        noted, simplex[0], method="Nelder-Mead", options=options | {"adaptive": True}
    )
    nelder_mead.run(spy, simplex[0], (0.5,), **options)
    assert_allclose(spy.drain(), theirs, atol=1e-10)


def test_mckinnons_example_is_restarted():
    def fun(p):
        return jnp.where(p[0] <= 0, 360, 6) * p[0] ** 2 + p[1] + p[1] ** 2

    simplex = [[0, 0], [1, 1], [(1 + 33**0.5) / 8, (1 - 33**0.5) / 8]]
    options = {"initial_simplex": simplex}
    trapped = scipy.optimize.minimize(fun, [0, 0], method="Nelder-Mead", options=options)
    assert_allclose(trapped.x, 0, atol=1e-3)
    for tolerance in ({}, {"xtol": 1e-3}, {"ftol": 1e-8}, {"xatol": 1e-4, "fatol": 1e-4}):
        result = nelder_mead.run(fun, [0, 0], **options, **tolerance)
        assert result.success
        assert_allclose(result.x, [0, -0.5], atol=2e-3)


@pytest.mark.parametrize(
    ("fun", "x0", "bounds", "answer"),
    [
        (lambda x: x**2 - 3, 4.0, (0, 4), 0),
        (lambda x: (x**2 - 1) ** 2, 0.5, None, 1),
        (lambda x: jnp.where(abs(x).max() <= 1, jnp.linalg.norm(x), jnp.inf), [0.1, 0.1], None, 0),
        (lambda x: x - 10 * jnp.log(x), 500.0, None, 10),
        (lambda x: jnp.where(x > 1.05, (x - 3) ** 2, jnp.nan), 1.0, None, 3),
        (lambda x: (x - 11) ** 2, 10.0, (10, 12), 11),
        (jnp.abs, 1.1, None, 0),
        (lambda x: bowl(x, 0.9), np.ones(4), (-1, 1), 0.9),
        (rosenbrock, np.zeros(8), None, 1),
        (lambda x: rosenbrock(x / 1e-12), np.zeros(2), None, 1e-12),
    ],
)
def test_walls_kinks_and_collapse(fun, x0, bounds, answer):
    result = nelder_mead.run(fun, x0, bounds=bounds)
    assert result.success
    assert_allclose(abs(result.x), answer, rtol=1e-5, atol=0 if answer else 1e-6)


def test_no_finite_vertex_stops_it():
    for value in (np.nan, np.inf):
        result = nelder_mead.run(lambda x, c: x.sum() + c, [1.0, 2.0], (value,))
        assert (result.status, result.nit, result.nfev) == (Status.NON_FINITE, 0, 3)


def test_a_black_box_under_vmap_pays_only_for_its_own_steps():
    calls = []

    def black_box(x):
        calls.append(x)
        return np.float64(scipy.optimize.rosen(np.array(x)))

    def fun(x):
        return jax.pure_callback(black_box, jax.ShapeDtypeStruct((), x.dtype), x)

    starts = np.random.default_rng(0).uniform(0, 2, (3, 3))
    result = jax.vmap(lambda x0: nelder_mead.run(fun, x0, xtol=1e-5))(starts)
    assert_allclose(result.x, 1, atol=1e-3)
    assert (result.nfev.sum(), result.jac) == (len(calls), None)
    assert (result.nfev < 2 * result.nit).all()


def test_looser_tolerances_cost_less_and_are_named():
    results = [nelder_mead.run(rosenbrock, [-1.2, 1.0], xtol=xtol) for xtol in (1e-2, 1e-12, 1e-30)]
    assert [r.status for r in results[:2]] == [Status.CONVERGED_XTOL] * 2
    assert results[0].nfev < results[1].nfev <= results[2].nfev < 2000
    assert_allclose(results[1].x, 1, atol=1e-11)
    assert nelder_mead.run(rosenbrock, [-1.2, 1.0], ftol=1e-6).status == Status.CONVERGED_FTOL


def test_a_simplex_of_pytrees_and_of_the_wrong_size():
    def fun(p):
        return (p["a"] - 1) ** 2 + (p["b"] + 2) ** 2

    simplex = {"a": np.array([0.0, 5, 0]), "b": np.array([0.0, 0, 5])}
    assert_allclose(nelder_mead.run(fun, {"a": 0, "b": 0}, initial_simplex=simplex).x["b"], -2)
    with pytest.raises(ValueError, match="first axis of 4 vertices"):
        nelder_mead.run(rosenbrock, np.zeros(3), initial_simplex=np.eye(3))


def test_a_first_simplex_whose_values_round_alike_grows():
    def fun(x, target, offset):
        return jnp.sum((x - target) ** 2) + offset

    for target, offset in np.float32([[3e5, 0], [1e9, 0], [20, 1e7]]):
        for tolerance in ({}, {"xatol": target / 1e4}):
            result = nelder_mead.run(fun, np.zeros(2, "f4"), (target, offset), **tolerance)
            assert result.success
            assert_allclose(result.x, target, rtol=0.1 if offset else 1e-3)
    assert nelder_mead.run(lambda x: 0 * x.sum() + 1, np.zeros(2)).success


@pytest.mark.parametrize("tolerance", [{}, {"xtol": 1e-4}])
def test_a_simplex_clipped_flat_against_a_bound_is_no_success(tolerance):
    random, form = np.random.default_rng(0), Form(jax.ShapeDtypeStruct((2,), "f4"), np.float32)
    problems = [Convex.random(random, form, True, False) for _ in range(1000)]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *problems)

    def solve(one):
        return nelder_mead.run(one.value, one.x0, bounds=(one.lower, one.upper), **tolerance)

    result = jax.vmap(solve)(batch)
    started = result.status != Status.NON_FINITE
    assert started.mean() > 0.9
    assert result.success[started].all()
    assert (abs(result.x - batch.answer).max(1) / batch.unit)[started].max() < 0.05


@pytest.mark.parametrize("dtype", ["float32", "float64"])
@pytest.mark.parametrize("name", ["nelder_mead", "nelder_mead, bounded"])
def test_known_answers_are_found_in_any_units(name, dtype):
    for family in FAMILIES:
        found = honesty.measure(name, family, dtype, count=24, seed=7)
        assert not found.is_false.any()
        assert found.is_solved[found.is_resolvable].all()


def test_units_that_are_powers_of_two_change_no_step():
    def solve(units, factor):
        x0 = units * np.array([-1.2, 1.0, 0.5])
        result = nelder_mead.run(lambda x: factor * (rosenbrock(x / units) + 1), x0)
        return result.x / units, result.nfev, result.success

    units = 2.0 ** np.array([[0, 0, 0], [-30, 30, 0], [30, -30, -30]])
    x, nfev, success = jax.vmap(solve)(units, 2.0 ** np.array([0, -30, 30]))
    assert success.all()
    assert (x == x[:1]).all()
    assert (nfev == nfev[0]).all()
    assert_allclose(x, 1, atol=1e-7)


def test_a_line_through_timestamps():
    def fun(p, k=np.arange(20)):  # noqa: B008
        return jnp.sum((p[0] * (1.7e9 + k) + p[1] - 2 * k - 1) ** 2)

    result = nelder_mead.run(fun, np.zeros(2))
    assert result.success
    assert_allclose(result.x[0], 2, rtol=1e-5)


def test_a_success_at_the_edge_of_the_domain_is_a_minimum():
    def fun(x, target, is_disc):
        is_inside = jnp.where(is_disc, jnp.sum(x**2) <= 1, abs(x).max() <= 1)
        return jnp.where(is_inside, jnp.sum((x - target) ** 2), jnp.nan)

    random = np.random.default_rng(0)
    angles, starts = random.uniform(0, 2 * np.pi, 200), random.uniform(-0.3, 0.3, (200, 2))
    rim = np.stack([np.cos(angles), np.sin(angles)], 1)
    solve = jax.jit(jax.vmap(lambda x0, *args: nelder_mead.run(fun, x0, args), (0, 0, None)))

    def results(radius, is_disc):
        return solve(starts.astype("f4"), (radius * rim).astype("f4"), is_disc)

    curved, inside, square = results(2, True), results(0.98, True), results(2, False)
    assert (curved.fun[curved.success] < 1 + 1e-4).all()
    assert (curved.fun < 1.5).all()
    assert inside.success.all()
    assert_allclose(inside.x, 0.98 * rim, atol=1e-4)
    assert square.success.all()
    assert_allclose(square.x, np.clip(2 * rim, -1, 1), atol=3e-3)


def test_x_scale_sets_the_first_edges():
    spy, x0 = Spy(bowl), np.array([1e6, 0.0])
    nelder_mead.run(spy, x0, (x0 + 1,), x_scale=np.array([4.0, 8.0]), maxfev=3)
    assert_allclose(np.array(spy.drain()) - x0, [[0, 0], [1, 0], [0, 2]])


@pytest.mark.parametrize("is_given", [False, True])
def test_a_variable_that_cancels_is_not_carried_to_where_exp_underflows(is_given):
    def fun(x):
        return jnp.log(jnp.exp(x[0]) * (1 + jnp.exp(x[1])) * (2 + jnp.exp(x[2]))) - x @ np.array(
            [1, 0.3, 0.5]
        )

    simplex = np.eye(4, 3, -1) / 10 if is_given else None
    result = nelder_mead.run(fun, np.zeros(3), initial_simplex=simplex)
    assert_allclose(result.x[1:], np.log([3 / 7, 2]), atol=1e-6)
    assert abs(result.x[0]) < 300
