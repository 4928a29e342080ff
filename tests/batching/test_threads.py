"""A batch on several threads gives the results of one, and never hangs."""

import concurrent.futures
import os
import pathlib
import signal
import subprocess
import sys
import threading
import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn._batching import cores, host, threads
from tests.objectives import bowl, operations, rosenbrock

ROOT = pathlib.Path(__file__).parents[2]
PATIENCE = 120  # seconds, after which a test has hung


@pytest.fixture(autouse=True)
def _threads_on_any_jax(monkeypatch):
    monkeypatch.setattr(host, "_would_defeat_cache", lambda: False)
    monkeypatch.setenv("JQN_THREADS", "3")


@pytest.fixture
def parts(monkeypatch):
    """The thread that has solved each part."""
    names = []

    def share_out(work, do_part, *rest):
        def noted(*part):
            names.append(threading.get_ident())
            do_part(*part)

        threads.share_out(work, noted, *rest)

    monkeypatch.setattr(host, "share_out", share_out)
    return names


def normal(*shape):
    return np.random.default_rng(0).normal(size=shape)


def centre_of(centre):
    return jqn.lbfgs.run(bowl, jnp.zeros_like(centre), (centre,), gtol=1e-9).x


def calls_back(function, *args):
    return "callback" in jax.jit(function).lower(*args).as_text()


def from_start(x0):
    return jqn.lbfgs.run(rosenbrock, x0, gtol=1e-6)


@pytest.mark.parametrize(
    ("solve", "shape"),
    [
        pytest.param(jax.vmap(from_start), (2001, 3), marks=pytest.mark.quick, id="lanes"),
        pytest.param(jax.jit(jax.vmap(from_start)), (101, 60), id="one at a time, in jit"),
        pytest.param(jax.vmap(jax.vmap(from_start)), (7, 150, 3), id="nested"),
        pytest.param(
            lambda x0s: jqn.multistart(jqn.lbfgs, rosenbrock, x0s, gtol=1e-6),
            (2001, 3),
            id="multistart",
        ),
    ],
)
def test_any_number_of_threads_gives_the_same_bits(solve, shape, parts, monkeypatch):
    noting, has_two = host.share_out, threading.Event()

    def share_out(work, do_part, *rest):
        """On a busy machine, one thread could do every part before another has woken."""

        def awaited(*part):
            do_part(*part)
            if len(set(parts)) > 1 or not has_two.wait(PATIENCE):
                has_two.set()

        noting(work, awaited, *rest)

    monkeypatch.setattr(host, "share_out", share_out)
    starts = normal(*shape)
    several = jax.block_until_ready(solve(starts))
    assert len(set(parts)) > 1
    monkeypatch.setenv("JQN_THREADS", "1")
    parts.clear()
    one = jax.block_until_ready(solve(starts))
    assert len(set(parts)) == 1
    jax.tree.map(assert_array_equal, several, one)
    x = getattr(one, "all", one).x.reshape(-1, shape[-1])
    assert abs(jax.vmap(jax.grad(rosenbrock))(x)).max() < 1.01e-6


@pytest.mark.parametrize("shape", [(1000, 4), (5, 333, 4), (3, 4, 128, 4), (90, 70)])
def test_each_member_gets_its_own_result(shape, parts):
    solve = centre_of
    for _ in shape[1:]:
        solve = jax.vmap(solve)
    assert_allclose(jax.jit(solve)(normal(*shape)), normal(*shape), atol=1e-8)
    assert parts


def test_an_objective_that_calls_lapack_and_has_empty_or_complex_results(parts):
    def solve(centre):
        def fun(x):
            factor = jnp.linalg.cholesky(jnp.eye(3) + jnp.outer(x - centre, x - centre))
            return jnp.sum(factor**2), (x[:0], 1j * x)

        return jqn.lbfgs.run(fun, np.zeros(3), has_aux=True, gtol=1e-9).aux

    empty, turned = jax.jit(jax.vmap(solve))(normal(1000, 3))
    assert empty.shape == (1000, 0)
    assert_allclose(turned, 1j * normal(1000, 3), atol=1e-8)
    assert bool(parts) == (jax.__version_info__ >= (0, 12))


def test_within_scan_and_grad(parts):
    def total(centres):
        def step(centres, _):
            return 2 * jax.vmap(centre_of)(centres), None

        return jnp.sum(lax.scan(step, centres, length=3)[0])

    value, grad = jax.jit(jax.value_and_grad(total))(normal(1000, 4))
    assert_allclose(value, 8 * normal(1000, 4).sum(), atol=1e-5)
    assert_allclose(grad, 8, atol=1e-6)
    assert parts


@pytest.mark.parametrize("members", [1, 40])
def test_a_batch_within_an_objective(members, parts):
    def solve(shift):
        def fun(x):
            return jnp.mean((jax.vmap(centre_of)(x + normal(1000, 2)) - shift) ** 2)

        return jqn.lbfgs.run(fun, np.zeros(2), gtol=1e-7).x

    shifts = normal(members, 1)
    assert_allclose(jax.vmap(solve)(shifts), shifts - normal(1000, 2).mean(0), atol=1e-6)
    assert parts


def test_more_callers_than_there_are_threads():
    solve = jax.jit(lambda c: [jax.vmap(centre_of)(k * c) for k in (1, 2)])
    batches = list(normal(12, 1000, 4))
    with concurrent.futures.ThreadPoolExecutor(12) as callers:
        results = list(callers.map(lambda c: np.array(solve(c)), batches, timeout=PATIENCE))
    assert_allclose(results, [[c, 2 * c] for c in batches], atol=1e-8)


def test_the_callers_settings_do_not_reach_the_threads(parts):
    centres = jnp.asarray(normal(1000, 4), "float32")

    def solve(centre):
        return jqn.lbfgs.run(bowl, 0 * centre, (centre,), gtol=1e-4).x

    with jax.enable_x64(False), jax.debug_nans(True), jax.debug_infs(True):
        program = jax.jit(jax.vmap(solve)).lower(centres).compile()
        with jax.transfer_guard("disallow"):
            x = program(centres).block_until_ready()
    assert_allclose(x, centres, atol=1e-3)
    assert parts


def test_a_progress_bar_counts_the_members(capfd, parts):
    jax.vmap(lambda x0: jqn.lbfgs.run(rosenbrock, x0, gtol=1e-6, progress=True).x)(
        normal(1001, 3)
    ).block_until_ready()
    assert "1001/1001" in capfd.readouterr().err
    assert parts


@pytest.mark.quick
def test_a_small_batch_an_export_and_a_setting_of_0_make_no_callback(monkeypatch):
    assert not calls_back(jax.vmap(centre_of), normal(100, 4))
    exported = jax.export.export(jax.jit(jax.vmap(centre_of)))(normal(1000, 4))
    assert "callback" not in operations(exported)
    monkeypatch.setenv("JQN_THREADS", "0")
    assert not calls_back(jax.vmap(centre_of), normal(1000, 4))


@pytest.mark.quick
@pytest.mark.parametrize("name", ["kernel", "my-kernel", "library::kernel"])
def test_a_foreign_function_gets_no_threads(name):
    def solve(x0):
        foreign = jax.ffi.ffi_call(name, x0, vmap_method="expand_dims")
        return jqn.lbfgs.run(jnp.sum, x0, jac=foreign, gtol=1e-6).x

    assert not calls_back(jax.vmap(solve), normal(5000, 4))


def test_a_callback_sees_the_members_in_order(parts):
    seen = []

    def solve(x0):
        return jqn.lbfgs.run(jnp.square, x0, maxiter=1, callback=lambda it: seen.append(it.x)).x

    assert_array_equal(jax.vmap(solve)(np.arange(2.0, 2000)), seen)
    assert not parts


def test_a_dropped_output_takes_no_memory(monkeypatch):
    monkeypatch.setenv("JQN_THREADS", "0")
    centres = jax.ShapeDtypeStruct((100_000, 4), "float64")
    program = jax.jit(jax.vmap(centre_of)).lower(centres).compile()
    assert program.memory_analysis().temp_size_in_bytes < 100_000 * 4 * 8


SCRIPT = """
import atexit, os, signal, threading
{first}
import jax, jax.numpy as jnp, numpy as np, jqn
def one(x0):
    return jqn.lbfgs.run(lambda x: jnp.sum(100 * (x[1:] - x[:-1]**2)**2 + (1 - x[:-1])**2), x0,
                         gtol=1e-3).success
solve = jax.jit(lambda x0s: jax.vmap(one)(2 * x0s).mean() > 0.9)
starts = np.random.default_rng(0).uniform(-1, 1, (2000, 2)).astype("float32")
"""


def start(script, first="", **environment):
    """With no persistent cache, so that every version of JAX uses threads."""
    env = {k: v for k, v in os.environ.items() if not k.startswith(("JQN_", "JAX_COMPILATION"))}
    command = [sys.executable, "-c", SCRIPT.format(first=first) + script]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    return subprocess.Popen(command, cwd=ROOT, env=env | environment, text=True, **pipes)


def output_of(process):
    with process:
        try:
            output, errors = process.communicate(timeout=PATIENCE)
        finally:
            process.kill()
    assert process.returncode == 0, errors
    return output.split()


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="it sets the CPU affinity")
def test_one_core_starts_no_thread():
    script = "print(solve(starts), any('jqn' in t.name for t in threading.enumerate()))"
    first = "os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])"
    assert output_of(start(script, first)) == ["True", "False"]


def test_exit_with_a_batch_under_way_and_with_one_in_an_exit_handler():
    script = """
atexit.register(lambda: print(solve(starts)))
print(solve(starts))
for _ in range(5):
    solve(starts)
"""
    assert output_of(start(script, JQN_THREADS="3")) == ["True", "True"]


@pytest.mark.skipif(sys.platform == "win32", reason="it sends SIGINT")
@pytest.mark.parametrize(("starts", "members"), [("x0s", 20_000_000), ("2 * x0s", 200_000)])
def test_ctrl_c_reaches_the_caller_and_the_next_batch_works(starts, members):
    """The first would take hours. After the product, XLA calls back from a thread of its own."""
    script = f"""
signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job begins by ignoring it.
def slow(x0):
    return jqn.sgd.run(jnp.square, x0, learning_rate=1e-7, gtol=0, maxiter={members // 1000}).x
many = jnp.ones({members})
batch = jax.jit(lambda x0s: jax.vmap(slow)({starts})).lower(many).compile()
print("begun", flush=True)
try:
    while True:
        batch(many).block_until_ready()
except KeyboardInterrupt:
    print("interrupted", solve(starts))
"""
    process = start(script, JQN_THREADS="2")
    assert process.stdout.readline() == "begun\n"
    time.sleep(2)
    process.send_signal(signal.SIGINT)
    assert output_of(process) == ["interrupted", "True"]


def test_the_persistent_cache_still_serves_the_whole_program(tmp_path):
    script = """
events = []
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
print(solve(starts), events.count("compile_requests_use_cache") - events.count("cache_hits"))
"""
    cache = {"JAX_COMPILATION_CACHE_DIR": str(tmp_path)}
    first, second = (output_of(start(script, **cache)) for _ in range(2))
    assert first[0] == "True"
    assert int(first[1]) > 0
    assert second == ["True", "0"]


def share(pieces, do_part, count):
    threads.share_out(threads.Work(pieces, pieces, 1e-6, 1e-3, is_timed=True), do_part, count)


@pytest.mark.quick
def test_the_other_threads_take_all_that_a_held_thread_cannot():
    done, rest_is_done = [], threading.Event()

    def do_part(first, length):
        if first == 0:
            assert length <= 1000 / 16
            assert rest_is_done.wait(PATIENCE)
        done.extend(range(first, first + length))
        if first + length == 1000:
            rest_is_done.set()

    share(1000, do_part, 2)
    assert sorted(done) == list(range(1000))


@pytest.mark.quick
def test_an_error_in_any_thread_reaches_the_caller():
    def do_part(first, length):
        if first <= 500 < first + length:
            raise MemoryError("in a part")

    with pytest.raises(MemoryError, match="in a part"):
        share(1000, do_part, 4)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("membership", "files", "expected"),
    [
        ("0::/job/step", {"job/step/cpu.max": "max 100000", "job/cpu.max": "250000 100000"}, 3),
        ("0::/", {"cpu.max": "max 100000"}, 8),
        (
            "2:memory:/a\n1:cpu,cpuacct:/hidden",
            {"cpu,cpuacct/cpu.cfs_quota_us": "50000", "cpu,cpuacct/cpu.cfs_period_us": "100000"},
            1,
        ),
        ("1:cpu:/", {"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, 8),
    ],
)
def test_the_count_follows_affinity_and_quota(membership, files, expected, tmp_path, monkeypatch):
    for name, text in {"membership": membership, **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    monkeypatch.setattr(cores, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_quota", cores._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(8)), raising=False)
    monkeypatch.delenv("JQN_THREADS")
    assert cores.thread_count() == expected


@pytest.mark.quick
@pytest.mark.parametrize("setting", ["many", "-1", "1.5"])
def test_a_bad_setting_is_named(setting, monkeypatch):
    monkeypatch.setenv("JQN_THREADS", setting)
    with pytest.raises(ValueError, match="JQN_THREADS must be a whole number"):
        jax.vmap(centre_of)(normal(999, 4))
