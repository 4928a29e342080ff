"""The promises of the other files, for searches that spend a budget."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn import Status
from tests.objectives import Spy, bowl, member, rosenbrock, step_until_stopped

pytestmark = pytest.mark.needs("global")

START = np.array([-1.2, 1.0, 0.5])
CENTRE = np.array([0.3, -2.0, 1.5])


def test_it_is_a_pure_function_of_its_key_and_a_bad_member_is_silent(solver, capfd):
    starts, centres = np.random.default_rng(0).normal(size=(2, 6, 3))
    starts[4, 1], starts[5, 0] = np.nan, np.inf
    keys = jax.random.split(jax.random.key(1), 6)

    @jax.jit
    def solve(x0, centre, key):
        return solver.run(bowl, x0, (centre,), key=key, maxiter=4)

    batch = jax.vmap(solve)(starts, centres, keys)
    assert batch.status[4:].tolist() == [Status.NON_FINITE] * 2
    for index in range(4):
        alone = solve(starts[index], centres[index], keys[index])
        assert_allclose(member(batch, index).x, alone.x, atol=1e-7)
    assert np.any(solve(starts[3], centres[3], keys[0]).x != alone.x)
    assert capfd.readouterr() == ("", "")


def test_update_gives_the_iterates_of_run_and_keeps_its_types(solver):
    result = solver.run(bowl, START, (CENTRE,), trace="x", maxiter=8)
    first = solver.init(bowl, START, (CENTRE,), maxiter=8)
    states = step_until_stopped(solver, bowl, first, (CENTRE,))
    assert_allclose([state.x for state in states], result.trace.x, atol=1e-7)
    assert np.all(np.diff(result.trace.fun) <= 0)
    assert (states[-1].status, states[-1].nfev) == (result.status, result.nfev)
    chex.assert_trees_all_equal(solver.update(bowl, states[-1], (CENTRE,)), states[-1])
    types = [list(map(jax.typeof, jax.tree.leaves(state))) for state in (first, states[-1])]
    assert types[0] == types[1]


def test_a_budget_ends_on_the_best_point_and_bounds_are_never_left(solver):
    spy = Spy(rosenbrock)
    fun = jax.jit(lambda x: (spy(x), 2 * x))
    for maxfev in (1, 2, 7, 30, 61, 200):
        result = solver.run(fun, [-9.0, 1.0], has_aux=True, maxfev=maxfev, bounds=(-1.5, 1.01))
        points = np.array(spy.drain())
        assert (result.status, result.success) == (Status.MAX_EVALUATIONS, False)
        assert len(points) == result.nfev == maxfev
        assert -1.5 <= points.min() <= points.max() <= 1.01
        assert_allclose(result.fun, rosenbrock(result.x))
        assert_allclose(result.fun, jax.vmap(rosenbrock)(points).min(), atol=1e-12)
        assert_array_equal(result.aux, 2 * result.x)


def test_equal_and_crossed_bounds(solver):
    def solve(lower, upper):
        return solver.run(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), bounds=(lower, upper))

    lowers = np.array([[-9.0, 2], [3, 2], [-9, -np.inf], [1, 1]])
    result = jax.vmap(solve)(lowers, np.array([[9.0, 2], [3, 2], [0, 0], [0, 2]]))
    assert result.success.tolist() == [True] * 3 + [False]
    assert result.status[3] == Status.INVALID_INPUT
    assert_allclose(result.x[:3], [[1, 2], [3, 2], [0, 0]], atol=1e-6)


def test_values_that_are_not_finite_are_bad_points(solver):
    def fun(x, bad, edge):
        return jnp.where(x[0] < edge, bad, jnp.sum((x - 2) ** 2))

    for bad in (np.nan, np.inf, -np.inf):
        result = solver.run(fun, np.zeros(2), (bad, 1.0), bounds=(-5, 5))
        assert_allclose(result.x, 2, atol=1e-6)
        result = solver.run(fun, np.zeros(2), (bad, 9.0), bounds=(-5, 5))
        assert (result.status, result.x.tolist()) == (Status.NON_FINITE, [0, 0])


def test_no_minimum_is_no_success(solver):
    result = solver.run(lambda x: -jnp.sum(x**2), np.ones(2))
    assert not result.success
    assert np.isfinite([*result.x, result.fun]).all()


def test_float32_in_any_units_under_strict_promotion(solver):
    def solve(scale, units):
        return solver.run(lambda x: scale * jnp.sum((x / units - 1) ** 2), 3 * units)

    scales = np.logspace(-12, 12, 5, dtype=np.float32)
    units = np.float32([[1e-9, 1], [1e9, 1e-9], [1, 1], [1e-4, 1e4], [1e9, 1e9]])
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(),
        jax.checking_leaks(),
    ):
        result = jax.vmap(solve)(scales, units)
    assert result.success.all()
    assert (result.x.dtype, result.fun.dtype, result.jac) == (np.float32, np.float32, None)
    assert_allclose(result.x, units, rtol=1e-3)


def test_a_pytree_of_mixed_dtypes_and_a_warm_start(solver):
    def fun(x):
        return abs(x["z"] - 1j) ** 2 + jnp.sum((x["value"].astype(float) - 0.5) ** 2)

    x0 = {"z": np.complex128(0), "value": np.zeros(1, np.float32), "name": "n"}
    early = solver.run(fun, x0, maxfev=300)
    x = solver.run(fun, early.x, warm_start=early.state).x
    assert (x["z"].dtype, x["value"].dtype, x["name"]) == (np.complex128, np.float32, "n")
    assert_allclose([x["z"], *x["value"]], [1j, 0.5], atol=1e-3)


def test_shard_map_with_a_constant_start(solver):
    mesh, split = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Auto,)), PartitionSpec("a")
    centres = np.random.default_rng(0).normal(size=(8, 2))

    @jax.shard_map(mesh=mesh, in_specs=split, out_specs=split)
    @jax.vmap
    def solve(centre):
        return solver.run(lambda x: jnp.sum((x - centre) ** 2), np.zeros(2), maxfev=5000).x

    assert_allclose(jax.jit(solve)(centres), centres, atol=1e-5)


def test_the_derivative_of_the_solution(solver):
    def z(t):
        return solver.run(lambda z: (6 - t * z) ** 2 / 2, 0.0, bounds=(0, 10)).x

    assert_allclose(jax.grad(z)(2.0), np.nan if solver.module is jqn.basinhopping else -1.5, 1e-6)


def test_a_new_key_or_budget_compiles_nothing(solver, compilations):
    keys = list(jax.random.split(jax.random.key(0)))
    solver.run(bowl, START, (CENTRE,), key=keys[0], maxfev=50)
    before = compilations()
    solver.run(bowl, START + 1, (CENTRE,), key=keys[1], maxfev=60)
    assert compilations() == before


def test_a_start_that_is_all_but_zero_does_not_confine_the_search(solver):
    result = solver.run(lambda x: jnp.sum((x - 3) ** 2), np.float32([1e-12, 1]))
    assert_allclose(result.x, 3, atol=1e-3)
