"""Kinds of input that have broken other optimisers with bounds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

from jqn import Status
from tests.objectives import Spy, bowl, rosenbrock

pytestmark = pytest.mark.needs("bounds")


def distance(x, target):
    return jnp.sum((x - target) ** 2)


def test_flat_or_linear_in_a_box(solver):
    for x0 in ([1.0, 0.0], [-0.3, 0.0]):
        result = solver.run(lambda x: -x[0], x0, bounds=(-1, 1))
        assert result.success
        assert_array_equal(result.x, [1, 0])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_every_evaluated_point_is_exactly_inside(solver, dtype):
    weights = np.linspace(-5, 40, 12, dtype=dtype)
    spy = Spy(lambda x: jnp.sum(x * jnp.log(x)) + x @ weights)
    result = solver.run(spy, np.full(12, 0.5, dtype), bounds=(np.float64(1e-12), 1), maxiter=300)
    points = np.float64(spy.drain())
    assert points.min() >= 1e-12
    assert points.max() <= 1
    if "search" in solver.traits:  # The condition number is 1e12.
        assert result.success
        assert_allclose(result.x, np.clip(np.exp(-1 - weights), 1e-12, 1), atol=1e-4)


def test_start_outside_the_box(solver):
    result = solver.run(lambda x: (x - 1) ** 2, 10.0, bounds=(None, 0))
    assert (result.success, result.x) == (True, 0)


def test_equal_bounds(solver):
    lower, upper = np.array([-np.inf, -np.inf, 2]), np.array([np.inf, np.inf, 2])
    result = solver.run(rosenbrock, np.ones(3), bounds=(lower, upper))
    assert (result.success, result.x[2]) == (True, 2)
    assert_allclose(jax.grad(rosenbrock)(result.x)[:2], 0, atol=1e-6)
    fixed = np.array([0.1, 0.2, 0.3])
    result = solver.run(rosenbrock, np.ones(3), bounds=(fixed, fixed))
    assert (result.success, result.nit) == (True, 0)
    assert_array_equal(result.x, fixed)


@pytest.mark.parametrize(
    "bounds", [[(0, 1), (2, 3)], ((0, 1), (2, 3)), [[0, 1], [2, 3]], [(0, None), (None, 3)]]
)
@pytest.mark.needs("parses")
@pytest.mark.quick
def test_scipys_pairs_are_never_misread(solver, bounds):
    with pytest.raises(ValueError, match=r"ambiguous.*bounds=\(lower, upper\)"):
        solver.run(rosenbrock, np.zeros(2), bounds=bounds)


@pytest.mark.parametrize(
    ("bounds", "message"),
    [
        ([(0, 1)] * 3, "not a pair"),
        ((np.zeros(4), 1), r"shape \(4,\) where x0 has \(3,\)"),
        ((1, 0), "no room"),
        ((np.nan, 0), "no room"),
    ],
)
@pytest.mark.needs("parses")
@pytest.mark.quick
def test_bad_bounds_name_the_cause(solver, bounds, message):
    with pytest.raises(ValueError, match=message):
        solver.run(rosenbrock, np.zeros(3), bounds=bounds)


def test_traced_bounds_that_cross_are_invalid_input(solver):
    def solve(lower):
        return solver.run(distance, np.zeros(3), (-1.0,), bounds=(lower, 1))

    result = jax.vmap(solve)(np.array([0.5, 2, np.nan]))
    assert result.status.tolist() == [Status.CONVERGED_GTOL, *[Status.INVALID_INPUT] * 2]
    assert_array_equal(result.x[0], 0.5)


@pytest.mark.needs("parses")
def test_every_spelling_of_bounds(solver):
    target, lower, upper = np.array([-3.0, 0.5, 3]), [-1, -np.inf, 0], [np.inf, 1, 2]
    for bounds in [
        (lower, upper),
        ([-1, None, 0], [None, 1, 2]),
        (np.array([-1, -9, 0]), jnp.array([9, 1, 2])),
        (-1, 2),
        scipy.optimize.Bounds(lower, upper),
        scipy.optimize.Bounds(-1, 2),
    ]:
        x = solver.run(distance, np.zeros(3), (target,), bounds=bounds).x
        assert (x[0], x[2]) == (-1, 2)
        assert_allclose(x[1], 0.5)


def test_bounds_on_a_pytree(solver):
    def fun(x):
        return distance(x["a"][0], 5) + distance(x["a"][1], -5) + distance(x["b"], 5)

    bounds = {"a": -1, "b": None}, {"a": (np.array([1, 2]), None), "b": None}
    x = solver.run(fun, {"a": (np.zeros(2), 0.0), "b": 0.0}, bounds=bounds).x
    assert_array_equal([*x["a"][0], x["a"][1]], [1, 2, -1])
    assert_allclose(x["b"], 5)


def test_tiny_values_at_a_bound(solver):
    result = solver.run(lambda x: (x - 1e-12) ** 2 / 2, 1.1e-12, bounds=(0, None))
    assert result.success
    assert_allclose(result.x, 1e-12, rtol=1e-6)


def test_derivative_at_a_bound(solver):
    def p(t, lower):
        return solver.run(lambda p: (p - 1 - t) ** 2 / 2, 5.0, bounds=(lower, 10)).x

    slopes = jax.jit(jax.grad(p, (0, 1)))
    assert_allclose(slopes(0.5, 0.0), [1, 0])
    assert_allclose(slopes(-2.0, 0.0), [0, 1])


@pytest.mark.parametrize(("members", "n"), [(40, 4), (4, 50)])
def test_batched_bounds_equal_a_loop(solver, members, n):
    centres, lowers = np.random.default_rng(0).normal(size=(2, members, n))

    def solve(centre, lower):
        return solver.run(bowl, np.zeros(n), (centre,), bounds=(lower, lower + 2), gtol=1e-7)

    batch = jax.vmap(solve)(centres, lowers)
    for index, (centre, lower) in enumerate(zip(centres, lowers, strict=True)):
        x = batch.x[index]
        assert_allclose(x, solve(centre, lower).x, atol=1e-9)
        assert_allclose(np.clip(x - jax.grad(bowl)(x, centre), lower, lower + 2), x, atol=1e-7)


def test_only_the_bounds_differ_between_devices(solver):
    mesh, split = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Auto,)), PartitionSpec("a")

    @jax.shard_map(mesh=mesh, in_specs=split, out_specs=split)
    def solve(upper):
        return solver.run(distance, np.zeros(2), (9.0,), bounds=(None, upper)).x

    assert_array_equal(jax.jit(solve)(np.arange(8.0)), np.arange(8.0))
