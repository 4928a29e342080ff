"""A plain call is compiled once for each program, and never answers with stale data."""

import jax
import jax.numpy as jnp
import numpy as np
from numpy.testing import assert_allclose

from jqn import lbfgs
from jqn._problem import program


def test_new_data_starts_and_tolerances_do_not_recompile(compilations):
    def solve(seed, **options):
        random = np.random.default_rng(seed)
        closed_over, shift = random.normal(size=3), random.normal()

        def fun(x, data, shift):
            soft = jnp.logaddexp(x - closed_over, closed_over - x) + 0 * jax.nn.relu(x)
            return jnp.sum(soft) + (data - shift) ** 2

        result = lbfgs.run(fun, random.normal(size=3), (jnp.float64(seed), shift), **options)
        assert_allclose(result.x, closed_over, atol=1e-5)
        assert_allclose(result.fun, 3 * np.log(2) + (seed - shift) ** 2)

    solve(0)
    solve(0, gtol=1e-8)  # A tolerance leaves the curvature check out, so it is another program.
    before = compilations()
    solve(3, maxiter=88)
    solve(1, gtol=1e-7)
    solve(2, gtol=1e-9, maxiter=77, maxfev=np.int64(99))
    assert compilations() == before
    lbfgs.run(lambda x: (x - 0.123456) ** 2, 0.0)
    assert compilations() > before


def test_a_repeated_eager_vmap_does_not_recompile(compilations):
    solve = jax.vmap(lambda c: lbfgs.run(lambda x: jnp.logaddexp(x - c, c - x), 0.0).x)
    solve(np.arange(5.0))
    before = compilations()
    assert_allclose(solve(np.arange(5.0) + 1), np.arange(5.0) + 1, atol=1e-6)
    assert compilations() == before


def test_changed_data_is_never_stale():
    data = {"number": 1.0, "array": np.zeros(2)}

    def direct(x):
        return jnp.sum((x - data["number"] - data["array"]) ** 2)

    def in_a_fresh_jit(x):
        return jax.jit(lambda x: direct(x))(x)

    def in_a_scan(x):
        return jax.lax.scan(lambda total, _: (total + direct(x), None), 0.0, length=2)[0]

    for fun in (direct, in_a_fresh_jit, in_a_scan):
        for change in ("number", "array", "number"):
            data[change] += 1
            assert_allclose(lbfgs.run(fun, np.zeros(2)).x, data["number"] + data["array"])


def test_a_custom_derivative_that_closes_over_data_is_never_stale():
    def with_jvp(centre):
        fun = jax.custom_jvp(lambda x: x * 0.0)
        fun.defjvps(lambda dx, _, x: (x - centre) * dx)
        return fun

    def with_vjp(centre):
        fun = jax.custom_vjp(lambda x: x * 0.0)
        fun.defvjp(lambda x: (x * 0.0, x), lambda x, dy: ((x - centre) * dy,))
        return fun

    for make in (with_jvp, with_vjp):
        for centre in (1.0, 2.0, np.array(3.0), jnp.array(4.0), jnp.array(5.0)):
            assert lbfgs.init(make(centre), 0.0).jac == -centre


def test_another_callback_is_never_stale():
    def fun_with(centre):
        def on_host(x):
            return (x - centre) ** 2, 2 * (x - centre)

        return lambda x: jax.pure_callback(on_host, (x, x), x)

    for centre in (1.0, 2.0):
        assert_allclose(lbfgs.run(fun_with(centre), 0.0, jac=True).x, centre)


def test_the_cache_is_bounded():
    for power in range(program.CACHE_SIZE + 5):
        traced = program.trace(lambda x, power=power: x**power, 1.0)
        assert program.call_compiled(program.Traced.__call__, traced, 2.0) == 2.0**power
    assert program._compiled.cache_info().currsize == program.CACHE_SIZE
