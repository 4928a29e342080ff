"""The promises and the hard inputs of the other files, for solvers that use no gradient."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

from jqn import Status
from tests.objectives import Spy, bowl, member, rosenbrock, step_until_stopped

pytestmark = pytest.mark.needs("blind")

START = np.array([-1.2, 1.0, 0.5])
CENTRE = np.array([0.3, -2.0, 1.5])


def test_a_batch_ends_as_its_members_do_and_a_bad_one_is_silent(solver, capfd):
    starts, centres = np.random.default_rng(0).normal(size=(2, 40, 3))
    starts[7, 1], starts[8, 0] = np.nan, np.inf
    batch = jax.vmap(lambda x0, c: solver.run(bowl, x0, (c,)))(starts, centres)
    assert (batch.status[7:9].tolist(), batch.nfev[7:9].tolist()) == (
        [Status.NON_FINITE] * 2,
        [1, 1],
    )
    assert batch.success.sum() == 38
    assert_allclose(batch.x[9:], centres[9:], atol=1e-4)
    early = jax.vmap(lambda x0, c: solver.run(bowl, x0, (c,), maxiter=30))(starts, centres)
    for index in range(5):
        alone = solver.run(bowl, starts[index], (centres[index],), maxiter=30)
        assert_allclose(member(early, index).x, alone.x, atol=1e-9)
    assert capfd.readouterr() == ("", "")


def test_update_gives_the_iterates_of_run_and_keeps_its_types(solver):
    result = solver.run(bowl, START, (CENTRE,), trace="x", maxiter=40)
    first = solver.init(bowl, START, (CENTRE,), maxiter=40)
    states = step_until_stopped(solver, bowl, first, (CENTRE,))
    assert_allclose([state.x for state in states], result.trace.x, atol=1e-12)
    assert_allclose([state.fun for state in states], result.trace.fun, atol=1e-12)
    assert (states[-1].status, states[-1].nfev) == (result.status, result.nfev)
    chex.assert_trees_all_equal(solver.update(bowl, states[-1], (CENTRE,)), states[-1])
    assert jax.tree.map(jax.typeof, jax.tree.flatten(first)[0]) == jax.tree.map(
        jax.typeof, jax.tree.flatten(states[-1])[0]
    )


def test_a_budget_ends_on_the_best_point_and_bounds_are_never_left(solver):
    spy = Spy(rosenbrock)
    fun = jax.jit(lambda x: (spy(x), 2 * x))
    for maxfev in (*range(1, 31), 300):
        result = solver.run(fun, [-9.0, 1.0], has_aux=True, maxfev=maxfev, bounds=(-1.5, 1.01))
        points = np.array(spy.drain())
        assert result.success or (result.status, result.nfev) == (Status.MAX_EVALUATIONS, maxfev)
        assert len(points) == result.nfev
        assert -1.5 <= points.min() <= points.max() <= 1.01
        assert_allclose([result.fun, rosenbrock(result.x)], jax.vmap(rosenbrock)(points).min())
        assert_array_equal(result.aux, 2 * result.x)


def test_equal_and_crossed_bounds(solver):
    def solve(lower, upper):
        return solver.run(lambda x: jnp.sum((x - 1) ** 2), np.zeros(2), bounds=(lower, upper))

    lowers, uppers = (
        np.array([[-9.0, 2], [3, 2], [-9, -9], [1, 1]]),
        np.array([[9.0, 2], [3, 2], [0, 0], [0, 2]]),
    )
    result = jax.vmap(solve)(lowers, uppers)
    assert (result.success.tolist(), result.status[3]) == (
        [True] * 3 + [False],
        Status.INVALID_INPUT,
    )
    assert_allclose(result.x[:3], [[1, 2], [3, 2], [0, 0]], atol=1e-5)


def test_no_minimum_is_no_success(solver):
    def fun(x, power, offset):
        return offset - jnp.sum(abs(x) ** power)

    for power in (1.0, 2.0):
        result = solver.run(fun, np.ones(2), (power, 0.0))
        assert result.status == Status.UNBOUNDED
        assert np.isfinite([*result.x, result.fun]).all()
    for offset in (np.nan, np.inf):
        result = solver.run(fun, np.ones(2), (1.0, offset))
        assert (result.status, result.nit) == (Status.NON_FINITE, 0)
    assert not solver.run(lambda x: -jnp.log(x), 1.0).success


def test_float32_at_any_scale_under_strict_promotion(solver):
    def solve(scale):
        return solver.run(lambda x: scale * jnp.sum((x - 1) ** 2), np.zeros(3, np.float32))

    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(),
        jax.checking_leaks(),
    ):
        result = jax.vmap(solve)(np.logspace(-12, 12, 40, dtype=np.float32))
    assert result.success.all()
    assert (result.x.dtype, result.fun.dtype, result.jac) == (np.float32, np.float32, None)
    assert_allclose(result.x, 1, atol=1e-3)


@pytest.mark.parametrize(
    ("fun", "x0", "answer", "tolerance"),
    [
        (lambda x: x - 10 * jnp.log(x), 1.6, 10, 1e-5),
        (jnp.abs, 1.1, 0, 1e-6),
        (lambda x: jnp.sum(x**2) - 2, [1, 1], 0, 1e-6),
        (lambda x: x**2, 0.0, 0, 0),
    ],
)
def test_small_traps(solver, fun, x0, answer, tolerance):
    result = solver.run(fun, x0)
    assert result.success
    assert_allclose(result.x, answer, atol=tolerance)


def test_a_pytree_of_mixed_dtypes(solver):
    def fun(x):
        return abs(x["z"] - 1j) ** 2 + jnp.sum((x["value"].astype(float) - 0.5) ** 2)

    x0 = {
        "z": np.complex128(0),
        "value": np.zeros(1, np.float32),
        "empty": np.zeros(0),
        "name": "n",
    }
    x = solver.run(fun, x0).x
    assert (x["z"].dtype, x["value"].dtype, x["name"]) == (np.complex128, np.float32, "n")
    assert_allclose([x["z"], *x["value"]], [1j, 0.5], atol=1e-3)


def test_shard_map_with_a_constant_start(solver):
    mesh, split = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Auto,)), PartitionSpec("a")
    centres = np.random.default_rng(0).normal(size=(8, 2))

    @jax.shard_map(mesh=mesh, in_specs=split, out_specs=split)
    @jax.vmap
    def solve(centre):
        return solver.run(lambda x: jnp.sum((x - centre) ** 2), np.zeros(2)).x

    assert_allclose(jax.jit(solve)(centres), centres, atol=1e-5)


def test_derivatives_of_a_converged_solution(solver):
    options = {"polish": True, "maxiter": 100} if "key" in solver.options else {}

    def z(t, lower):
        return solver.run(lambda z: (6 - t * z) ** 2 / 2, 0.0, bounds=(lower, 10), **options).x

    slopes = jax.jit(jax.grad(z, (0, 1)))
    assert_allclose([slopes(2.0, 0.0), slopes(2.0, 4.0)], [[-1.5, 0], [0, 1]], atol=1e-6)
