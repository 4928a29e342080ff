"""A solve behaves as the same loop written in plain JAX would."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import checkify, io_callback
from numpy.testing import assert_allclose

import jqn
from jqn._loop.callback import Callback
from jqn._problem.program import trace
from tests.objectives import bowl


@dataclasses.dataclass(unsafe_hash=True)
class Recorder:
    seen: list = dataclasses.field(default_factory=list, compare=False)

    def __call__(self, iterate):
        self.seen.append(iterate)


@dataclasses.dataclass
class Watcher:
    target: np.ndarray

    def __call__(self, iterate):
        return False


def test_equal_callbacks_each_get_their_own_calls(compilations):
    first, second = Recorder(), Recorder()
    for recorder in (first, second):
        result = jqn.lbfgs.run(lambda x: jnp.cosh(x - 1), 0.0, callback=recorder)
        assert len(recorder.seen) == result.nit > 0
    before = compilations()
    jqn.lbfgs.run(lambda x: jnp.cosh(x - 1), 0.0, callback=first)
    assert compilations() == before


@pytest.mark.quick
def test_a_callback_is_known_by_its_identity():
    wrap = Callback.parse
    recorder, seen = Recorder(), []
    for make in (Recorder, lambda: Watcher(np.zeros(2)), lambda: Recorder().__call__):
        assert wrap(make()) != wrap(make())
    assert wrap(seen.append) != wrap([].append)
    for same in (lambda: recorder, lambda: recorder.__call__, lambda: seen.append):
        assert len({wrap(same()), wrap(same())}) == 1


def cube_root(factor):
    def root(a):
        def solve_tangent(linear, y):
            return factor * y / linear(1.0)

        return lax.custom_root(lambda y: y**3 - a, a, lambda f, y: jnp.cbrt(a), solve_tangent)

    return root


def test_each_custom_root_has_its_own_derivative(compilations):
    for factor in (1.0, 2.0):
        assert_allclose(jqn.lbfgs.init(cube_root(factor), 8.0).jac, factor / 12)
        assert_allclose(jqn.newton_raphson.init(cube_root(factor), 8.0).jac, factor / 12)
    before = compilations()
    jqn.lbfgs.init(cube_root(1.0), 8.0)
    jqn.newton_raphson.init(cube_root(1.0), 8.0)
    assert compilations() == before


@pytest.mark.quick
def test_programs_are_equal_only_if_they_do_the_same():
    def program(function):
        return trace(function, np.ones(2)).program

    def reduction(join):
        return program(lambda x: lax.reduce(x, 0.0, lambda a, b: join(a, b), (0,)))

    def calling(function):
        return program(lambda x: io_callback(function, None, x))

    recorder = Recorder()
    assert reduction(jnp.hypot) == reduction(jnp.hypot) != reduction(jnp.logaddexp)
    assert calling(Recorder()) != calling(Recorder())
    assert calling(recorder) == calling(recorder)


def test_random_numbers_follow_the_setting_in_force():
    def noise():
        return jax.random.normal(jax.random.key(0), (3,))

    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            assert_allclose(jqn.lbfgs.init(lambda x: x @ noise(), np.zeros(3)).jac, noise())


def test_checkify_reports_the_objectives_errors_and_no_others():
    def fun(x, index, floor, shift):
        checkify.check(x[0] > floor, "below the floor")
        return jnp.sum((x - 1) ** 2) + jnp.sqrt(shift) * x[index] ** 2

    def solve(*args):
        return jqn.lbfgs.run(fun, jnp.array([3.0, 3.0]), args).x

    checked = jax.jit(checkify.checkify(solve, checkify.all_checks))
    error, x = checked(1, -9.0, 1.0)
    assert error.get() is None
    assert_allclose(x, [1, 0.5], atol=1e-7)
    assert "out-of-bounds" in checked(5, -9.0, 1.0)[0].get()
    assert "below the floor" in checked(1, 2.0, 1.0)[0].get()
    assert "nan" in checked(1, -9.0, -1.0)[0].get()
    batch = checkify.checkify(jax.vmap(lambda floor: solve(1, floor, 1.0)))
    assert "below the floor" in batch(np.array([-9.0, 2.0]))[0].get()


def test_an_objective_may_read_a_ref():
    centre = jax.new_ref(jnp.ones(2))

    def solve(factor):
        return jqn.lbfgs.run(lambda x: bowl(x, factor * centre[...]), jnp.zeros(2)).x

    compiled = jax.jit(jax.vmap(jax.jacfwd(solve)))
    for value in (1.0, 3.0):
        centre[...] = jnp.full(2, value)
        assert_allclose(compiled(np.array([1.0, 2.0])), value, atol=1e-6)


def test_an_objective_may_write_a_ref():
    count = jax.new_ref(0)

    def fun(x, centre):
        count[...] += 1
        return (x - centre) ** 2

    def solve(centre):
        return jqn.lbfgs.run(fun, 0.0, (centre,))

    result = jax.jit(solve)(2.0)
    assert_allclose([result.x, count[...]], [2, result.nfev])
    with pytest.raises(TypeError, match="write to a ref"):
        jax.jvp(solve, (2.0,), (1.0,))


def test_a_batch_of_symbolic_size_is_exported():
    def solve(data):
        return jqn.lbfgs.run(lambda x: jnp.sum((x - data) ** 2), 0.0).x

    shape = jax.ShapeDtypeStruct(jax.export.symbolic_shape("members, rows"), float)
    exported = jax.export.export(jax.jit(jax.vmap(solve)))(shape)
    data = np.arange(15.0).reshape(5, 3)
    assert_allclose(exported.call(data), data.mean(1), atol=1e-7)


def test_a_trace_raises_nothing_under_debug_nans():
    def solve(x0):
        return jqn.lbfgs.run(lambda x: jnp.cosh(x - 1), x0, trace="x", maxiter=30)

    with jax.debug_nans():
        result = solve(0.0)
        rows, inside = result.trace, jax.jit(lambda result: result.trace)(result)
    used = int(result.nit) + 1
    assert np.isnan(rows.x[used:]).all()
    assert_allclose(rows.fun[:used], np.cosh(rows.x[:used] - 1))
    assert_allclose(inside.fun[:used], rows.fun[:used])
