"""Every fast path gives the answers of the plain one: `update` in a Python loop."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType, NamedSharding, PartitionSpec
from numpy.testing import assert_allclose

import jqn
from jqn import lbfgs
from jqn._batching import kernel
from tests.objectives import WITH_CHECK, bowl, member, rosenbrock, step_until_stopped

N, STEPS = 4, 6
ORDER = np.array([2, 0, 0, 3])


def inner_while(x, c):
    """Its trip count differs between members."""
    total = lax.while_loop(lambda t: t < 5 + c[0] ** 2, lambda t: t + 1 + x[0] ** 2 / 9, 0.0)
    return total / 100


@jax.custom_jvp
def on_host(x):
    return jax.pure_callback(lambda x: np.sum(np.sin(x)), x[0], x)


on_host.defjvps(lambda dx, _, x: jax.pure_callback(np.cos, x, x) @ dx)

TERMS = {
    "arithmetic": lambda x, c: jnp.sum(jnp.tanh(x * c)) + jax.nn.logsumexp(x),
    "products": lambda x, c: jnp.sin(x @ jnp.outer(c, c) @ x / 50) + x @ x,
    "matrix product": lambda x, c: jnp.sum(jnp.sin(jnp.outer(jnp.tile(x, 3), c) @ np.ones((N, 9)))),
    "long sum": lambda x, c: jnp.mean(jnp.sin(np.linspace(0, 1, 5000) * x[0])),
    "cholesky": lambda x, c: jnp.sum(jnp.linalg.cholesky(jnp.outer(x, x) + jnp.eye(N))),
    "sort": lambda x, c: jnp.sort(x)[0] ** 2,
    "fft": lambda x, c: jnp.sum(abs(jnp.fft.fft(x - c)) ** 2),
    "gather": lambda x, c: jnp.sum(x[ORDER] ** 2) + x[jnp.argmax(c)] ** 2,
    "scatter": lambda x, c: jnp.sum(jnp.asarray(c).at[ORDER].add(x) ** 2),
    "scan": lambda x, c: lax.scan(lambda t, xi: (jnp.sin(t + xi), None), 0.0, x)[0],
    "cond": lambda x, c: lax.cond(c[0] > 0, lambda: jnp.sum(x**2), lambda: jnp.sin(x[1])),
    "switch": lambda x, c: lax.switch(jnp.argmax(c[:3]), [jnp.sin, jnp.cos, jnp.square], x[0]),
    "while": inner_while,
    "random": lambda x, c: x @ jax.random.normal(jax.random.key(0), (N,)),
    "checkpoint": jax.checkpoint(lambda x, c: jnp.sum(jnp.sin(x))),
    "unused data": lambda x, c: jnp.where(True, x[0], jnp.sum(jnp.sin(c + ORDER))),
    "callback": lambda x, c: on_host(x),
    "solve": lambda x, c: lbfgs.run(bowl, x, (c * x,), gtol=1e-13).x[0] / 10,
}


def assert_same(fast, plain):
    assert (fast.nit, fast.nfev, fast.status) == (plain.nit, plain.nfev, plain.status)
    assert_allclose(fast.x, plain.x, atol=1e-9)


def problems(*batch):
    return np.random.default_rng(0).normal(size=(2, *batch, N))


@pytest.mark.parametrize("name", TERMS)
def test_any_objective_alone_and_in_a_batch(name):
    def fun(x, c):
        return bowl(x, c) + TERMS[name](x, c)

    options = {"maxiter": STEPS, "mode": "forward" if name == "while" else "reverse"}
    # The curvature check calls the objective in the same place, and doubles the time to compile.
    options["gtol"] = None if name in ("arithmetic", "cond", "scatter") else 1e-8
    starts, centres = problems(37)
    batch = jax.vmap(lambda x0, c: lbfgs.run(fun, x0, (c,), **options))(starts, centres)
    step = jax.jit(lambda state, c: lbfgs.update(fun, state, (c,)))
    for index in range(0, 37, 6):
        x0, args = starts[index], (centres[index],)
        state = lbfgs.init(fun, x0, args, **options)
        for _ in range(STEPS):
            state = step(state, *args)
        assert_same(member(batch, index), state)
        assert_same(lbfgs.run(fun, x0, args, **options), state)


def solve_bowl(x0, centre):
    return lbfgs.run(bowl, x0, (centre,), gtol=1e-5)


@pytest.mark.parametrize("size", [0, 1, 33, 67, 301])
def test_any_batch_size(size):
    starts, centres = problems(size)
    batch = jax.jit(jax.vmap(solve_bowl))(starts, centres)
    assert batch.x.shape == (size, N)
    for index in range(size):
        assert_same(member(batch, index), solve_bowl(starts[index], centres[index]))


@pytest.mark.parametrize("sizes", [(3, 35), (35, 3)])
def test_nested_vmap_over_starts_and_data(sizes):
    starts, centres = problems(sizes[0])[0], problems(sizes[1])[1]
    grid = jax.vmap(jax.vmap(solve_bowl, (None, 1)), (0, None))(starts, centres.T)
    for index in np.ndindex(sizes):
        assert_same(member(grid, index), solve_bowl(starts[index[0]], centres[index[1]]))


def test_a_batch_with_traces():
    def solve(x0, centre):
        return lbfgs.run(bowl, x0, (centre,), trace="x", maxiter=30, gtol=1e-4).trace

    starts, centres = problems(40)
    for ours, theirs in zip(
        jax.vmap(solve)(starts, centres), solve(starts[9], centres[9]), strict=True
    ):
        assert_allclose(ours[9], theirs, atol=1e-9)


def test_lanes_learn_their_own_diagonals():
    def solve(power):
        def fun(x):
            return rosenbrock(x * 10 ** (power * jnp.linspace(-1, 1, 8)))

        result = lbfgs.run(fun, np.zeros(8), memory=3)
        return result.success, result.nit, result.x * 10 ** (power * jnp.linspace(-1, 1, 8))

    success, nit, x = jax.vmap(solve)(np.linspace(0, 3, 40))
    assert success.all()
    assert nit.min() < 100 < nit.max() < 1000
    assert_allclose(x, 1, atol=1e-4)


def test_an_objective_that_names_the_mapped_axis():
    def solve(x0):
        return lbfgs.run(lambda x: (x - lax.axis_index("members")) ** 2, x0).x

    assert_allclose(jax.vmap(solve, axis_name="members")(np.ones(3)), [0, 1, 2], atol=1e-8)


@pytest.mark.parametrize("size", [1, 40])
def test_constants_that_the_compiler_can_fold_or_drop(size):
    design = np.random.default_rng(0).normal(size=(300, N))

    def solve(unused):
        def fun(x):
            return jnp.sum((design @ (x - 1)) ** 2) + jnp.where(False, jnp.sum(unused), 0)

        return lbfgs.run(fun, np.zeros(N)).x

    assert_allclose(jax.jit(lambda: jax.vmap(solve)(np.ones((size, 500))))(), 1, atol=1e-8)


def test_a_solve_inside_a_loop_whose_scalars_are_constants():
    def again(_, x):
        return lbfgs.run(lambda x, c: bowl(x, c), x, (1.5,), gtol=1e-9, maxiter=30).x

    assert_allclose(jax.jit(lambda: lax.fori_loop(0, 3, again, jnp.zeros(N)))(), 1.5, atol=1e-8)


def test_with_jit_disabled():
    starts, centres = problems()
    with jax.disable_jit():
        slow = solve_bowl(starts, centres)
    assert_same(slow, solve_bowl(starts, centres))


def compiled_text(function, *args):
    return jax.jit(function).lower(*args).compile().as_text()


def test_a_batch_runs_in_lanes_and_never_selects_over_its_history():
    text = compiled_text(jax.vmap(lambda *a: solve_bowl(*a).x), *problems(256))
    history = [line for line in text.splitlines() if f"= f64[10,{N},64]" in line]
    assert any("dynamic-update-slice(" in line for line in history)
    in_loop = [line for line in history if "copy(%wrapped_broadcast" not in line]  # of the zeros
    assert not any(" select(" in line or " copy(" in line for line in in_loop)


@pytest.mark.parametrize(("n", "has_lanes"), [(6, True), (16, False)])
def test_only_small_quadratic_programs_run_in_lanes(n, has_lanes):
    """An exported program holds its blocks itself, where another leaves them to threads."""
    solve = jax.jit(jax.vmap(lambda q: jqn.qp.run(np.eye(n), q, bounds=(0, 1)).x))
    text = jax.export.export(solve)(np.ones((512, n))).mlir_module()
    assert (f"<{n}x{n}x64xf64>" in text) == has_lanes


@pytest.mark.parametrize("gtol", [1e-6, pytest.param(None, marks=WITH_CHECK)])
def test_a_large_problem_needs_few_vectors_beyond_its_history(gtol):
    x0 = jax.ShapeDtypeStruct((1_000_000,), "float64")
    compiled = jax.jit(lambda x0: lbfgs.run(rosenbrock, x0, gtol=gtol).x).lower(x0).compile()
    vectors = compiled.memory_analysis().temp_size_in_bytes // 8_000_000
    assert vectors <= (26 if jax.__version_info__ < (0, 12) else 27)


@pytest.mark.skipif(not kernel.is_enabled(), reason="this JAX fuses small loops by itself")
def test_the_kernel_hint_is_given_and_can_be_switched_off(monkeypatch):
    def fun(x):
        return rosenbrock(x) * 1.234

    x0 = np.zeros(N)
    assert "xla_cpu_small_call" in jax.jit(lambda: lbfgs.run(fun, x0)).lower().as_text()
    fast = lbfgs.run(fun, x0, maxiter=STEPS)
    monkeypatch.setenv("JQN_NO_KERNEL", "1")
    jax.clear_caches()
    lowered = jax.jit(lambda: lbfgs.run(fun, x0, maxiter=STEPS)).lower()
    assert "xla_cpu_small_call" not in lowered.as_text()
    assert_same(fast, lowered.compile()())
    assert_same(fast, step_until_stopped(lbfgs, fun, lbfgs.init(fun, x0, maxiter=STEPS))[-1])


@pytest.mark.skipif(not kernel.is_enabled(), reason="this JAX fuses small loops by itself")
@pytest.mark.parametrize(
    ("solver", "fun"),
    [
        (jqn.lbfgs, lambda x: TERMS["cond"](x, x)),
        (jqn.newton, rosenbrock),
        (jqn.lbfgsb, rosenbrock),
        (jqn.levenberg_marquardt, jnp.sin),
        (jqn.broyden, jnp.sin),
    ],
)
def test_branches_and_small_matrices_stay_in_the_kernel(solver, fun):
    assert "xla_cpu_small_call" in jax.jit(lambda: solver.run(fun, np.ones(N))).lower().as_text()


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
def test_an_accelerator_gets_the_whole_batch_and_no_hint(platform):
    solve = jax.jit(jax.vmap(lambda *a: solve_bowl(*a).x))
    module = jax.export.export(solve, platforms=[platform])(*problems(300)).mlir_module()
    assert f"10x{N}x300xf64" in module
    assert "xla_cpu_small_call" not in module


@pytest.mark.parametrize("how", ["auto", "explicit", "out_shardings"])
def test_a_sharded_batch_stays_sharded(how):
    kind = AxisType.Explicit if how == "explicit" else AxisType.Auto
    sharding = NamedSharding(jax.make_mesh((4,), ("batch",), (kind,)), PartitionSpec("batch"))
    starts, centres = problems(256)
    solve = jax.jit(jax.vmap(lambda *a: solve_bowl(*a).x), out_shardings=sharding)
    operands = (
        (starts, centres) if how == "out_shardings" else jax.device_put((starts, centres), sharding)
    )
    assert_allclose(solve(*operands), centres, atol=1e-4)
    assert "all-gather" not in solve.lower(*operands).compile().as_text()


def test_one_problem_with_its_data_split_by_shard_map():
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Auto,))

    @jax.shard_map(mesh=mesh, in_specs=PartitionSpec("rows"), out_specs=PartitionSpec())
    def mean(rows):
        return lbfgs.run(lambda x: lax.psum(jnp.sum((rows - x[None]) ** 2), "rows"), np.zeros(N)).x

    rows = problems(8)[0]
    assert_allclose(jax.jit(mean)(rows), rows.mean(0), atol=1e-8)


@pytest.mark.parametrize("solver", [jqn.lbfgs, jqn.lbfgsb])
def test_members_that_go_on_after_their_curvature_checks_end_as_they_would_alone(solver):
    """The first check finds the variable in tiny units, after a different number of steps each."""
    units = np.array([1, 1, 1e12])

    def solve(centre):
        result = solver.run(lambda x: bowl(x / units, centre), np.zeros(3), memory=2)
        return result.x / units, result.nit, result.state._loop.x_scale

    centres = np.random.default_rng(0).normal(size=(40, 3))
    x, nit, x_scale = jax.vmap(solve)(centres)
    assert_allclose(x, centres, atol=1e-5)
    assert np.all(x_scale[:, 2] > 1e4 * x_scale[:, 0])
    assert np.median(abs(nit - lax.map(solve, centres)[1])) == 0


@pytest.mark.parametrize("name", ["bfgs", "lbfgsb", "levenberg_marquardt", "broyden"])
def test_lanes_of_matrices_end_as_their_members_would_alone(name):
    def residuals(x, centre):
        return x - centre + (x - centre) ** 3 + jnp.roll(x - centre, 1) / 2

    fun = bowl if name in ("bfgs", "lbfgsb") else residuals
    options = {"ftol" if name == "broyden" else "gtol": 1e-6, "maxiter": STEPS}
    options |= {"bounds": (-0.5, 1)} if name == "lbfgsb" else {}

    def solve(centre):
        return getattr(jqn, name).run(fun, np.zeros(8), (centre,), **options)

    centres = np.random.default_rng(0).normal(size=(450, 8))
    batch = jax.vmap(solve)(centres)
    for index in range(0, 450, 13):
        alone = solve(centres[index])
        assert (batch.nfev[index], batch.status[index]) == (alone.nfev, alone.status)
        assert_allclose(batch.x[index], alone.x, atol=1e-6)


@pytest.mark.parametrize("shape", [(100,), (64, 10)])
def test_on_an_accelerator_only_the_iterations_and_the_search_are_loops(shape):
    def solve(x0):
        return lbfgs.run(rosenbrock, x0, gtol=1e-6).x

    function = jax.jit(jax.vmap(solve) if len(shape) == 2 else solve)
    module = jax.export.export(function, platforms=["cuda"])(np.ones(shape)).mlir_module()
    assert module.count("stablehlo.while") == 2


@pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="this JAX makes no kernels by itself")
@pytest.mark.parametrize("withholds_hint", ["0", "1"])
def test_the_set_up_of_a_lone_solve_is_within_its_kernel(withholds_hint, monkeypatch):
    monkeypatch.setenv("JQN_NO_KERNEL", withholds_hint)
    jax.clear_caches()
    text = compiled_text(lambda *a: solve_bowl(*a).x, *problems())
    outside = text[text.index("ENTRY") :]
    assert outside.count(" fusion(") + outside.count(" copy(") <= 3


@pytest.mark.parametrize("shape", [(100,), (3, 100)])
def test_on_a_cpu_no_product_asks_for_the_highest_precision(shape):
    def solve(x0):
        return lbfgs.run(rosenbrock, x0).x

    function = jax.jit(jax.vmap(solve) if len(shape) == 2 else solve)
    module = jax.export.export(function, platforms=["cpu"])(np.ones(shape)).mlir_module()
    assert "dot_general" in module
    assert "HIGHEST" not in module
