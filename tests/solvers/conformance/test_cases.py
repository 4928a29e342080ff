"""Kinds of input that have broken other optimisers."""

import chex
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn import Status
from tests.objectives import Spy, bowl, one_program, rosenbrock

logarithm, fading, double_well, parabola, kink, walled, flat_quartic = one_program(
    lambda x: x - 10 * jnp.log(x),
    lambda x: -jnp.log(x),
    lambda x: x**4 / 4 - x**2 / 2,
    lambda x: x**2,
    jnp.abs,
    lambda x: jnp.where(x < 1, (x - 3) ** 2, jnp.nan),
    lambda x: (x - 0.1) ** 4,
)
steep_root, falling, stretched_valley, lowered_bowl, himmelblau = one_program(
    lambda x, offset: jnp.sqrt(jnp.tanh(x[0])) + offset,
    lambda x, power: -jnp.sum(abs(x) ** power),
    lambda x, unit: rosenbrock(x / unit),
    lambda x, depth: jnp.sum(x**2) - depth,
    lambda p, offset: (p[0] ** 2 + p[1] - 11) ** 2 + (p[0] + p[1] ** 2 - 7) ** 2 + offset,
)
scaled_bowl, scaled_valley = one_program(
    lambda x, scale: scale * jnp.sum((x - 1) ** 2), lambda x, scale: scale * rosenbrock(x)
)


@pytest.mark.needs("adapts")
def test_non_finite_trial_points(solver):
    for x0 in (1.6, 500.0):
        result = solver.run(logarithm, x0)
        assert result.success
        assert_allclose(result.x, 10, rtol=1e-6)


@pytest.mark.needs("trees", "values")
def test_non_finite_start(solver):
    spoilt_value = [(np.nan, [1.0, 2.0]), (np.inf, [1.0, 2.0])]
    spoilt_x0 = [(0.0, [np.inf, np.inf]), (0.0, [1.0, np.nan])]
    for offset, x0 in [*spoilt_value, *spoilt_x0]:
        result = solver.run(steep_root, x0, (np.float64(offset),))
        assert (result.status, result.nit, result.nfev) == (Status.NON_FINITE, 0, 1)
        assert not result.success
        assert_array_equal(result.x, x0)


@pytest.mark.needs("search")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_unbounded_below_is_named(solver, dtype):
    for power in dtype([1, 2]):
        result = solver.run(falling, np.ones(2, dtype), (power,))
        assert result.status == Status.UNBOUNDED
        assert result.nfev < 1000
        assert np.isfinite([*result.x, result.fun]).all()


@pytest.mark.needs("own", "values")
def test_unbounded_below_is_no_success(solver):
    for power in np.float64([1, 2]):
        result = solver.run(falling, np.ones(2), (power,))
        assert not result.success
        assert np.isfinite([*result.x, result.fun]).all()


@pytest.mark.needs("own", "values")
def test_a_gradient_that_fades_on_the_way_to_infinity_is_no_success(solver):
    result = solver.run(fading, 1.0)
    assert not result.success
    assert np.isfinite(result.x)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.needs("adapts")
def test_scale(solver, dtype):
    for scale in np.logspace(-12, 12, 13, dtype=dtype):
        result = solver.run(scaled_bowl, np.zeros(3, dtype), (scale,))
        assert result.success
        assert_allclose(result.x, 1, rtol=1e-5)


@pytest.mark.needs("valley")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_curved_valley_at_any_scale(solver, dtype):
    for scale in np.logspace(-12, 12, 13, dtype=dtype):
        result = solver.run(scaled_valley, np.zeros(3, dtype), (scale,))
        assert result.success
        assert_allclose(result.x, 1, rtol=1e-3)


@pytest.mark.needs("valley")
def test_scale_of_x(solver):
    for unit in np.logspace(-15, 15, 11):
        result = solver.run(stretched_valley, np.zeros(2), (unit,))
        assert result.success
        assert_allclose(result.x, unit, rtol=1e-5)


@pytest.mark.needs("values")
def test_bad_curvature(solver):
    # Decay holds x off the minimum of fun, so a success would be luck.
    own = {"weight_decay": 0.0} if solver.module is jqn.adamw else {}
    result = solver.run(double_well, 0.1, **own)
    assert result.success
    assert_allclose(abs(result.x), 1, rtol=1e-7)


def test_start_at_the_answer(solver):
    result = solver.run(parabola, 0.0)
    assert result.success
    assert (result.nit, result.nfev, result.x) == (0, 1 + ("looks" in solver.traits), 0)


@pytest.mark.needs("adapts")
def test_kink(solver):
    assert abs(solver.run(kink, 1.1).x) < 1e-6


@pytest.mark.needs("adapts")
def test_a_wall_of_nan_is_no_minimum(solver):
    result = solver.run(walled, 0.0)
    assert not result.success
    assert 0.999 < result.x < 1


@pytest.mark.needs("roundoff")
def test_float32_round_off(solver):
    result = solver.run(himmelblau, np.ones(2, np.float32), (np.float32(100),))
    assert result.success
    assert_allclose(result.x, [3, 2], atol=1e-3)


@pytest.mark.needs("roundoff", "adapts")
def test_float32_round_off_of_a_fit_with_a_noisy_gradient(solver):
    random = np.random.default_rng(0)
    design, targets = np.float32(random.normal(size=(300, 6))), np.float32(random.normal(size=300))
    result = solver.run(lambda x: jnp.sum((design @ x - 100 * targets) ** 2), np.zeros(6, "f4"))
    assert result.status == Status.CONVERGED_PRECISION
    assert_allclose(result.x, np.linalg.lstsq(design, 100 * np.float64(targets))[0], atol=1e-4)


@pytest.mark.needs("valley")
def test_a_value_lost_to_cancellation(solver):
    centre = np.linspace(-1, 1, 20)
    result = solver.run(
        lambda x: (bowl(x, centre) + 1e8 * jnp.cosh(x[0] - x[1])) - 1e8 * jnp.cosh(x[1] - x[0]),
        np.zeros(20),
        jac=lambda x: jax.grad(bowl)(x, centre),
        gtol=1e-9,
    )
    assert result.success
    assert_allclose(result.x, centre, atol=1e-8)


@pytest.mark.needs("own")
def test_placeholder_values(solver):
    result = solver.run(lowered_bowl, [1.0, 1.0], (np.float64(2),))
    assert result.success
    assert_allclose(result.x, 0, atol=1e-8)


@pytest.mark.needs("adapts")
def test_tolerance_is_not_ignored(solver):
    result = solver.run(flat_quartic, 1.0, gtol=1e-12)
    assert result.success
    assert abs(result.x - 0.1) <= 6.3e-5


@pytest.mark.needs("search")
def test_budget_ends_mid_search(solver):
    spy, x0 = Spy(rosenbrock), np.array([-1.2, 1.0])
    fun = jax.jit(lambda x: (spy(x), 2 * x))
    for maxfev in range(1, 31):
        result = solver.run(fun, x0, has_aux=True, maxfev=maxfev)
        points = np.array(spy.drain())
        assert (result.status, result.nfev, len(points)) == (Status.MAX_EVALUATIONS, maxfev, maxfev)
        assert_allclose(result.fun, rosenbrock(result.x), rtol=1e-13)
        assert_allclose(result.jac, jax.grad(rosenbrock)(result.x), rtol=1e-11)
        assert_array_equal(result.aux, 2 * result.x)
        assert_allclose(result.fun, min(map(rosenbrock, points)), rtol=1e-13)


@pytest.mark.parametrize(
    ("dtypes", "loss_dtype", "tolerance"),
    [
        (("float32", "float32"), "float32", 1e-4),
        (("float32", "float32"), "float64", 1e-4),
        (("float32", "float64"), "float64", 1e-4),
        (("float64", "float64"), "float32", 1e-4),
        (("bfloat16", "bfloat16"), "bfloat16", 2e-2),
        (("bfloat16", "float16"), "float32", 2e-2),
    ],
)
@pytest.mark.needs("trees", "roundoff")
def test_mixed_precision(solver, dtypes, loss_dtype, tolerance):
    def fun(x):
        a, b = (leaf.astype(loss_dtype) for leaf in x)
        return jnp.sum((a - 1.3) ** 2) + 3 * jnp.sum((b + 0.7) ** 2)

    x0 = tuple(jnp.zeros(2, dtype) for dtype in dtypes)
    result = solver.run(fun, x0)
    assert result.success
    chex.assert_trees_all_equal_dtypes(x0, result.x, result.jac)
    assert result.fun.dtype == loss_dtype
    assert_allclose(np.float64(result.x), [[1.3] * 2, [-0.7] * 2], atol=tolerance)


@pytest.mark.needs("trees", "values")
def test_many_leaves_do_not_multiply_the_program(solver):
    if "optimizer" in solver.options:
        pytest.skip("the caller's own optimizer works leaf by leaf")

    def solver_size(x0):
        def fun(x):
            return jnp.sum((jnp.hstack(jax.tree.leaves(x)) - 1) ** 2)

        assert_allclose(np.hstack(jax.tree.leaves(solver.run(fun, x0).x)), 1)
        solve = jax.jit(lambda x0: solver.run(fun, x0).fun)
        return len(solve.lower(x0).as_text().splitlines())

    leaves = 500
    extra = solver_size({f"p{i}": 0.0 for i in range(leaves)}) - solver_size(np.zeros(leaves))
    assert extra < (75 if "leaps" in solver.traits else 25) * leaves  # fun appears more than once


@pytest.mark.needs("trees", "values")
def test_complex_takes_the_steps_of_its_real_twin(solver):
    w = np.array([1 + 2j, -3j, 0.5])

    def fun(z):
        return jnp.sum(jnp.arange(1, 4) * jnp.abs(z - w) ** 2) + jnp.abs(z[0] - w[0]) ** 4

    options = {"trace": "x", "maxiter": 2000}
    if solver.module is jqn.adamw:
        options["weight_decay"] = 0.0  # Decay would hold x off the minimum of fun.
    result = solver.run(fun, np.zeros(3, complex), **options)
    twin = solver.run(lambda x: fun(x[:3] + 1j * x[3:]), np.zeros(6), **options)
    assert result.success
    assert_allclose(result.x, w, atol=1e-7)
    # These scale both parts by the gradient's modulus, and are compared with optax's own iterates.
    if solver.module not in (jqn.adagrad, jqn.adam, jqn.adamw, jqn.rmsprop):
        assert_allclose(result.trace.x, twin.trace.x[:, :3] + 1j * twin.trace.x[:, 3:], atol=1e-10)
    early = solver.run(fun, np.zeros(3, complex), maxiter=1)
    assert_allclose(early.jac, jax.grad(fun)(early.x))


@pytest.mark.needs("trees")
def test_loose_inputs(solver):
    assert solver.run(lambda x: (x - 2) ** 2, 0.0).x.shape == ()
    from_list = solver.run(lambda x: jnp.sum((x - 1.5) ** 2), [5, 5]).x
    assert from_list.dtype == np.float64
    assert_allclose(from_list, [1.5, 1.5])
    x0 = {"value": np.arange(2), "grad": 1, "empty": np.zeros((0, 3))}
    x = solver.run(lambda x: jnp.sum((x["value"] - 0.5) ** 2) + x["grad"] ** 2, x0).x
    expected = {"value": np.full(2, 0.5), "grad": 0.0, "empty": np.zeros((0, 3))}
    chex.assert_trees_all_close(x, expected, atol=1e-8)


@pytest.mark.needs("trees", "values")
def test_leaves_that_are_not_numbers_are_held(solver):
    def fun(x):
        assert (x["name"], x["flag"]) == ("n", True)
        return jnp.sum(jnp.where(x["mask"], x["w"] - 1, x["w"] + 1) ** 2)

    x0 = {"w": np.zeros(2), "mask": np.array([True, False]), "name": "n", "flag": True}
    result = solver.run(fun, x0 | {"key": jax.random.key(3)})
    assert_allclose(result.x["w"], [1, -1])
    assert (result.x["name"], result.x["key"], result.jac["mask"]) == ("n", jax.random.key(3), None)


@pytest.mark.needs("trees", "values")
def test_an_equinox_model(solver):
    inputs = jnp.linspace(-1, 1, 20)[:, None]
    model = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))

    def loss(model):
        return jnp.mean((jax.vmap(model)(inputs) - inputs**2) ** 2)

    result = jax.jit(lambda: solver.run(loss, model, maxiter=2000))()
    assert result.x.activation is jnp.tanh
    assert loss(result.x) < (1e-4 if "search" in solver.traits else loss(model) / 10)


@pytest.mark.needs("own")
def test_a_bad_member_is_silent_and_leaves_the_others_alone(solver, capfd):
    starts = np.random.default_rng(0).uniform(-2, 2, (40, 2))
    solve = jax.jit(jax.vmap(lambda x0: solver.run(bowl, x0, (0.5,))))
    healthy = solve(starts)
    spoiled = solve(np.where(np.arange(40)[:, None] == 7, np.nan, starts))
    assert healthy.success.all()
    assert spoiled.status[7] == Status.NON_FINITE
    assert_array_equal(np.delete(spoiled.x, 7, 0), np.delete(healthy.x, 7, 0))
    assert capfd.readouterr() == ("", "")


@pytest.mark.needs("own")
def test_shard_map_with_a_constant_start(solver):
    n = 40
    mesh = jax.make_mesh((4,), ("problems",), (jax.sharding.AxisType.Auto,))
    centres = np.random.default_rng(0).normal(size=(8, n))

    @jax.shard_map(
        mesh=mesh, in_specs=PartitionSpec("problems"), out_specs=PartitionSpec("problems")
    )
    @jax.vmap
    def solve(centre):
        if "system" in solver.traits:  # A gradient by the shared start would sum over devices.
            return solver.solve(lambda x: x - centre, np.zeros(n)).x
        if "map" in solver.traits:
            return solver.module.run(lambda x: (x + centre) / 2, np.zeros(n)).x
        return solver.run(lambda x: jnp.sum((x - centre) ** 2), np.zeros(n)).x

    assert_allclose(jax.jit(solve)(centres), centres, atol=1e-8)


@pytest.mark.needs("trees")
def test_closed_over_tracer(solver):
    def z(t):
        return solver.run(lambda z: (6 - t * z) ** 2 / 2, 0.0).x

    (value, slope), (_, bend) = jax.jit(lambda t: jax.jvp(jax.value_and_grad(z), (t,), (1.0,)))(2.0)
    assert_allclose([value, slope, bend], [3, -1.5, 1.5], rtol=1e-8)
