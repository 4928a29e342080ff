"""Callbacks, progress bars, checkpoints and summaries."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn import Status, lbfgs
from tests.objectives import bowl, rosenbrock, step_until_stopped

START = np.array([-1.2, 1.0])
STARTS = np.random.default_rng(0).uniform(-2, 2, (300, 2))


def test_a_callback_sees_each_iterate_once():
    def fun(x):
        return rosenbrock(x["w"]), x["w"] + 1

    seen, options = [], {"has_aux": True, "trace": "x", "maxiter": 99}
    result = lbfgs.run(fun, {"w": START, "name": "n"}, callback=seen.append, **options)
    assert [each.nit for each in seen] == list(range(1, result.nit + 1))
    assert_array_equal([each.x["w"] for each in seen], result.trace.x["w"][1 : result.nit + 1])
    assert (seen[-1].fun, seen[-1].nfev, seen[0].x["name"]) == (result.fun, result.nfev, "n")
    assert_array_equal(seen[0].aux, seen[0].x["w"] + 1)


def test_a_callback_stops_its_own_member_in_run_and_in_update():
    def stop(iterate):
        return iterate.fun < 0.5

    result = jax.jit(jax.vmap(lambda x0: lbfgs.run(rosenbrock, x0, callback=stop)))(
        np.stack([START, np.ones(2)])
    )
    assert result.status.tolist() == [Status.STOPPED, Status.CONVERGED_GTOL]
    assert (0.1 < result.fun[0] < 0.5, result.success[0]) == (True, False)
    last = step_until_stopped(lbfgs, rosenbrock, lbfgs.init(rosenbrock, START, callback=stop))[-1]
    assert (last.status, last.nit) == (Status.STOPPED, result.nit[0])


def test_a_stopped_solve_returns_its_best_point():
    values = []

    def stop(iterate):
        values.append(iterate.fun)
        if iterate.nit == 50:
            raise StopIteration

    result = jqn.annealing.run(jnp.square, 5.0, key=jax.random.key(0), schedule=9.0, callback=stop)
    assert (result.status, result.fun) == (Status.STOPPED, min(values))
    assert values[-1] > result.fun


def bars(capfd):
    """The last line of each bar."""
    jax.effects_barrier()
    return [line.split("\r")[-1] for line in capfd.readouterr().err.split("\n") if line]


def test_a_bar_follows_one_solve_and_changes_nothing(capfd):
    solve = jax.jit(lambda x0: lbfgs.run(rosenbrock, x0, progress=True))
    for x0 in (START, np.ones(2)):
        result, plain = solve(x0), lbfgs.run(rosenbrock, x0)
        assert_allclose(result.x, plain.x, atol=1e-12)
        (bar,) = bars(capfd)
        assert result.nit == plain.nit
        assert f"{result.nit}/{result.nit}" in bar or result.nit == 0


@pytest.mark.parametrize("shape", [(300,), (5,), (3, 100)])
def test_one_bar_serves_a_whole_batch(shape, capfd):
    solve = jnp.vectorize(
        lambda x0: lbfgs.run(bowl, x0, (0.5,), progress=True).x, signature="(n)->(n)"
    )
    count = np.prod(shape)
    assert_allclose(jax.jit(solve)(STARTS[:count].reshape(*shape, 2)), 0.5, atol=1e-7)
    (bar,) = bars(capfd)
    assert f"{count}/{count}" in bar


def test_one_bar_serves_a_sharded_batch_a_derivative_and_a_multistart(capfd):
    mesh = jax.make_mesh((4,), ("a",), (AxisType.Auto,))
    starts = jax.device_put(STARTS, NamedSharding(mesh, PartitionSpec("a")))
    result = jax.jit(jax.vmap(lambda x0: lbfgs.run(bowl, x0, (0.5,), progress=True)))(starts)
    assert result.success.all()
    (bar,) = bars(capfd)
    assert "running=0/300" in bar
    slope = jax.grad(lambda c: lbfgs.run(bowl, START, (c,), progress=True).x[0])(0.5)
    assert (round(float(slope), 6), len(bars(capfd))) == (1, 1)
    for options in ({}, {"mesh": mesh}):
        found = jqn.multistart(lbfgs, bowl, STARTS, (0.5,), chunk_size=25, progress=True, **options)
        assert found.all.success.all()
        (bar,) = bars(capfd)
        assert "300/300" in bar


def test_with_no_bar_the_program_never_calls_the_host():
    def text(progress):
        return (
            jax.jit(lambda x0: lbfgs.run(rosenbrock, x0, progress=progress).x)
            .lower(START)
            .as_text()
        )

    assert "callback" in text(True)
    assert "callback" not in text(False)


CHECKPOINT = """
import sys
import jax, jax.numpy as jnp, orbax.checkpoint as ocp, jqn

def fun(p):
    return jnp.sum(100 * (p["b"] - p["a"] ** 2) ** 2 + (1 - p["a"]) ** 2)

key, x0 = jax.random.key(0), {"a": jnp.array([-1.2, 3]), "b": jnp.ones(2)}
with ocp.StandardCheckpointer() as store:
    for solver, options in [(jqn.lbfgs, {}), (jqn.adam, {}), (jqn.annealing, {"key": key})]:
        folder, state = f"{sys.argv[1]}/{solver.__name__}", solver.init(fun, x0, **options)
        if sys.argv[2] == "save":
            for _ in range(7):
                state = solver.update(fun, state)
            store.save(folder, state)
        else:
            state = store.restore(folder, state)
        for _ in range(5):
            state = solver.update(fun, state)
            print(state.nit, state.x["a"].tolist(), state.x["b"].tolist())
"""


def test_an_orbax_checkpoint_goes_on_in_a_new_process(tmp_path):
    saved, restored = (
        subprocess.check_output([sys.executable, "-c", CHECKPOINT, tmp_path, role], text=True)
        for role in ("save", "restore")
    )
    assert re.findall(r"^\d+", saved, re.MULTILINE) == ["8", "9", "10", "11", "12"] * 3
    assert restored == saved


def test_a_summary_is_short_for_any_result():
    batch = jax.vmap(lambda x0: lbfgs.run(rosenbrock, x0, maxiter=30))(STARTS)
    assert f"nit: {batch.nit.min()} to 30, median" in repr(batch)
    assert "x: float64[300, 2]" in repr(batch)
    for x0 in (np.zeros(5000), np.zeros((70, 70)), {f"p{i}": 0.0 for i in range(9)}):
        result = lbfgs.run(lambda x: sum(jnp.cosh(a - 1).sum() for a in jax.tree.leaves(x)), x0)
        assert len(repr(result).splitlines()) == 5
        assert len(repr(result)) < 300
