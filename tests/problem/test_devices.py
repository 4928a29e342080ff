"""Beyond one device: simulated ones, two processes, and lowering for accelerators."""

import math
import re
import socket
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jqn
from tests.objectives import bowl

kinds = pytest.mark.parametrize(
    "kind", [AxisType.Auto, AxisType.Explicit], ids=["auto", "explicit"]
)


def placer(kind):
    mesh = jax.make_mesh((4,), ("d",), (kind,))
    return lambda array, *spec: jax.device_put(array, NamedSharding(mesh, PartitionSpec(*spec)))


def largest_message(program):
    """The most entries that any collective of a compiled program carries."""
    names = "all-gather|all-reduce|all-to-all|collective-permute|reduce-scatter"
    types = re.findall(rf"= (\(.*?\)|\S+) (?:{names})(?:-start)?\(", program.as_text())
    shapes = re.findall(r"\[([\d,]*)\]", " ".join(types))
    return max((math.prod(int(n) for n in shape.split(",") if n) for shape in shapes), default=0)


def separable(x, centre):
    return sum(
        jnp.sum(c * jnp.cosh(a - c))
        for a, c in zip(*map(jax.tree.leaves, (x, centre)), strict=True)
    )


def centres(put, form):
    vector, matrix = np.linspace(1, 2, 40_000), np.linspace(1, 3, 40_000).reshape(200, 200)
    if form == "vector":
        return put(vector, "d")
    spec = (None, "d") if form == "columns" else ("d",)
    return {
        "a": put(vector, "d"),
        "b": put(matrix, *spec),
        "c": put(np.array(2.0)),
        "d": put(np.ones(5)),
    }


@pytest.mark.parametrize(
    ("kind", "form"),
    [(kind, form) for kind in (AxisType.Auto, AxisType.Explicit) for form in ("vector", "tree")]
    + [(AxisType.Explicit, "columns")],
)
def test_the_history_of_a_sharded_x_is_never_gathered(kind, form):
    centre = centres(placer(kind), form)
    x0 = jax.tree.map(lambda leaf: 0 * leaf, centre)
    solve = jax.jit(lambda x0, centre: jqn.lbfgs.run(separable, x0, (centre,)))
    program = solve.lower(x0, centre).compile()
    # The curvature check's own vectors are counted in tests/batching, so this leaves it out.
    plain = jax.jit(lambda x0, centre: jqn.lbfgs.run(separable, x0, (centre,), gtol=1e-8))
    memory, n = (
        plain.lower(x0, centre).compile().memory_analysis(),
        sum(leaf.size for leaf in jax.tree.leaves(x0)),
    )
    assert 0 < largest_message(program) <= 100
    vectors = 32 + 2  # The state also returns each variable's scale and distance.
    vectors += jax.__version_info__ >= (0, 12, 2)  # Its XLA packs the same buffers less tightly.
    assert memory.temp_size_in_bytes + memory.output_size_in_bytes < vectors * 8 * n / 4
    result = program(x0, centre)
    assert result.success
    for found, wanted in zip(*map(jax.tree.leaves, (result.x, centre)), strict=True):
        assert_allclose(found, wanted, atol=1e-7)
        assert found.size < 99 or found.sharding.is_equivalent_to(wanted.sharding, wanted.ndim)


@kinds
def test_a_sharded_x_with_bounds_steps_and_derivatives(kind):
    centre = centres(placer(kind), "tree")
    x0 = jax.tree.map(lambda leaf: 0 * leaf, centre)
    upper = jax.tree.map(lambda leaf: leaf / 2, centre) | {"a": None}
    bounded = jqn.lbfgsb.run(separable, x0, (centre,), bounds=(None, upper))
    assert_allclose(bounded.x["b"], upper["b"])
    assert_allclose(bounded.x["a"], centre["a"], atol=1e-7)
    state = jqn.lbfgs.update(separable, jqn.lbfgs.init(separable, x0, (centre,)), (centre,))
    assert_allclose(
        state.fun, jqn.lbfgs.run(separable, *jax.device_get((x0, (centre,))), maxiter=1).fun
    )
    slopes = jax.jit(jax.grad(lambda c: jnp.sum(jqn.lbfgs.run(separable, x0, (c,)).x["b"])))(centre)
    assert_allclose(slopes["b"], 1, atol=1e-6)


@kinds
def test_sharded_data_sends_only_gradients(kind):
    put, random = placer(kind), np.random.default_rng(0)
    design, targets = random.normal(size=(4000, 8)), random.normal(size=4000)

    @jax.jit
    def solve(design, targets):
        return jqn.lbfgs.run(lambda w: jnp.mean((design @ w - targets) ** 2), np.zeros(8)).x

    data = put(design, "d"), put(targets, "d")
    assert 0 < largest_message(solve.lower(*data).compile()) <= 9
    assert_allclose(solve(*data), np.linalg.lstsq(design, targets)[0], atol=1e-8)


@kinds
def test_a_split_batch_shares_only_its_stopping_test(kind):
    starts, targets = (
        placer(kind)(a, "d") for a in np.random.default_rng(0).normal(size=(2, 64, 3))
    )
    solve = jax.jit(jax.vmap(lambda x0, c: jqn.lbfgs.run(bowl, x0, (c,)).x))
    assert largest_message(solve.lower(starts, targets).compile()) == 1
    assert_allclose(solve(starts, targets), targets, atol=1e-7)


PROCESS = """
import sys
import jax, jax.numpy as jnp, numpy as np
jax.config.update("jax_enable_x64", True)
jax.distributed.initialize(sys.argv[1], 2, int(sys.argv[2]), initialization_timeout=120,
                           coordinator_bind_address=sys.argv[1],
                           cluster_detection_method="deactivate")
import jqn

mesh = jax.make_mesh((2,), ("d",))
whole = np.linspace(1, 2, 64)
sharding = jax.NamedSharding(mesh, jax.P("d"))
centre = jax.make_array_from_callback(whole.shape, sharding, lambda index: whole[index])

@jax.jit
def errors(centre):
    one = jqn.lbfgs.run(lambda x: jnp.sum(centre * jnp.cosh(x - centre)), 0 * centre)
    each = jax.vmap(lambda c: jqn.lbfgs.run(lambda x: jnp.cosh(x - c), 0 * c))(centre)
    return abs(one.x - centre).max(), abs(each.x - centre).max()

best = jqn.multistart(jqn.lbfgs, lambda x: (x**2 - 1) ** 2 + x / 10, 4 * whole - 6, mesh=mesh).best
are_close = [float(error) < 1e-7 for error in errors(centre)]
print("found", jax.process_count(), are_close, round(float(best.x), 2))
"""


def test_two_processes_on_loopback():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    commands = [[sys.executable, "-c", PROCESS, address, rank] for rank in "01"]
    processes = [
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands
    ]
    try:
        outputs = [process.communicate(timeout=240)[0] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert all("found 2 [True, True] -1.01" in output for output in outputs), outputs
