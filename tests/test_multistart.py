"""Many starts, against a plain ``vmap``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from tests.objectives import bowl, rosenbrock

STARTS = np.random.default_rng(0).uniform(-3, 3, (203, 2))


def tilted(x, tilt=0.1):
    return jnp.sum((x**2 - 1) ** 2 + tilt * x)


@pytest.mark.parametrize("how", ["whole", "chunks", "auto", "explicit"])
def test_it_gives_the_members_of_a_vmap_and_their_best(how):
    options = {"chunk_size": 70} if how == "chunks" else {}
    if how in ("auto", "explicit"):
        kind = AxisType.Auto if how == "auto" else AxisType.Explicit
        options = {"mesh": jax.make_mesh((2, 2), ("a", "b"), (kind, kind))}
    found = jqn.multistart(jqn.lbfgs, tilted, STARTS, (np.full(2, 0.1),), gtol=1e-7, **options)
    plain = jax.vmap(lambda x0: jqn.lbfgs.run(tilted, x0, gtol=1e-7))(STARTS)
    assert_allclose(found.all.x, plain.x, atol=1e-7)
    assert np.mean(np.asarray(found.all.nfev) == plain.nfev) > 0.95
    assert (found.best.success, found.best.fun) == (True, np.min(found.all.fun))
    assert_allclose(found.best.x, -1.012273, atol=1e-6)
    assert found.best.hess_inv.todense().shape == (2, 2)


@pytest.mark.quick
def test_best_prefers_a_converged_member_and_is_never_nan():
    def fun(x):
        return jnp.where(x < -5, jnp.nan, x**2 - x**3 / 9)

    starts = np.array([-9.0, 9.0, 1.0, np.nan])
    for size in (1, 4):
        found = jqn.multistart(jqn.lbfgs, fun, starts, chunk_size=size)
        assert found.all.fun[1] < -1e9
        assert (found.best.success, round(float(found.best.x), 6)) == (True, 0)
        assert jqn.multistart(jqn.lbfgs, fun, starts, chunk_size=size, maxiter=0).best.x == 9


def test_of_constrained_failures_the_most_feasible_is_best():
    found = jqn.multistart(
        jqn.penalty, jnp.square, [0.0, 3.0, 2.0], ineq=lambda x: x - 1, maxiter=0
    )
    assert (found.best.x, found.all.violation.tolist()) == (2, [1, 0, 0])


def test_a_straggler_finishes_alone_with_its_own_iterates():
    starts = np.ones((128, 4)) + 1e-9
    starts[[5, 70, 71]] = [-30, 40, 5, 2], [3, 3, 3, 3], [-1, 1, -1, 1]
    found = jqn.multistart(jqn.lbfgs, rosenbrock, starts, gtol=1e-5, trace=True, maxiter=400)
    assert (found.all.success.all(), np.median(found.all.nit)) == (True, 0)
    for index in (5, 70, 71):
        alone = jqn.lbfgs.run(rosenbrock, starts[index], gtol=1e-5, trace=True, maxiter=400)
        assert_allclose(found.all.trace.fun[index, :10], alone.trace.fun[:10], rtol=1e-6)
        assert_allclose(found.all.x[index], alone.x, atol=1e-4)


def test_memory_does_not_grow_with_the_histories():
    def solve(starts):
        return jqn.multistart(jqn.lbfgs, rosenbrock, starts)

    starts = jax.ShapeDtypeStruct((1_000_000, 4), float)
    memory = jax.jit(solve).lower(starts).compile().memory_analysis()
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < 250e6  # They take 640e6.


def test_other_kinds_of_solver():
    chains = jqn.multistart(
        jqn.annealing, tilted, np.zeros((8, 2)), key=jax.random.key(0), maxiter=20
    )
    assert len(set(chains.all.fun.tolist())) == 8
    fits = jqn.multistart(
        jqn.levenberg_marquardt,
        lambda p: jnp.array([p["a"] ** 2 - 1, p["a"] / 9 - 1]),
        {"a": STARTS[:9, 0]},
    )
    assert (fits.best.x["a"] > 0, fits.best.cost) == (True, fits.all.cost.min())
    roots = jqn.multistart(jqn.brent, jnp.sin, (np.array([1.0, 3]), np.array([2.0, 4])))
    assert_allclose(roots.best.x, np.pi)


def test_it_is_differentiable():
    def lowest(tilt):
        return jqn.multistart(jqn.lbfgs, tilted, STARTS[:20], (tilt,)).best

    assert_allclose(jax.grad(lambda tilt: lowest(tilt).fun)(0.1), lowest(0.1).x.sum())


def test_a_second_call_does_not_compile(compilations):
    jqn.multistart(jqn.lbfgs, lambda x: bowl(x, np.zeros(2)), STARTS)
    before = compilations()
    found = jqn.multistart(jqn.lbfgs, lambda x: bowl(x, np.ones(2)), 2 * STARTS)
    assert compilations() == before
    assert_allclose(found.all.x, 1, atol=1e-7)


def test_devices_do_not_talk_until_the_end():
    mesh = jax.make_mesh((4,), ("a",))
    solve = jax.jit(lambda starts: jqn.multistart(jqn.lbfgs, tilted, starts, mesh=mesh).all.x)
    program = solve.lower(STARTS[:200]).compile().as_text()
    assert not any(name in program for name in ("all-gather", "all-reduce", "all-to-all"))
    assert_array_equal(
        [shard.data.shape for shard in solve(STARTS[:200]).addressable_shards], [(50, 2)] * 4
    )


@pytest.mark.quick
def test_mistakes_name_their_cause():
    with pytest.raises(TypeError, match="solver's module"):
        jqn.multistart("lbfgs", tilted, STARTS)
    with pytest.raises(ValueError, match="share a first axis"):
        jqn.multistart(jqn.lbfgs, tilted, {"a": np.zeros(3), "b": np.zeros(4)})
    with pytest.raises(TypeError, match="Did you mean 'gtol'"):
        jqn.multistart(jqn.lbfgs, tilted, STARTS, gtoll=1)


def test_a_list_of_vectors_is_a_list_of_starts():
    starts = list(np.random.default_rng(0).normal(size=(5, 2)))
    found = jqn.multistart(jqn.lbfgs, lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, starts)
    assert_allclose(found.all.x, [[1, 2]] * 5, atol=1e-7)
    assert "\n\nall:\n5 of 5" in repr(found)
