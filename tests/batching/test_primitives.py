"""Every primitive on the kernel's allow-list compiles in a kernel, and runs right in lanes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from numpy.testing import assert_allclose

from jqn._batching import jaxprs, kernel, lanes
from jqn._batching.barriers import barrier
from jqn._batching.lane_rules import Target, Value
from jqn._batching.lockstep import in_lockstep

UNARY = """abs acos asin asinh atan atanh cbrt ceil cos cosh digamma erf erf_inv erfc exp exp2 expm1
floor lgamma log log1p logistic neg round rsqrt sign sin sinh sqrt square stop_gradient tan tanh"""
BINARY = "add atan2 div eq ge gt le lt max min mul ne pow rem sub"


@jax.custom_vjp
def doubled(x):
    return 2 * x


doubled.defvjp(lambda x: (2 * x, None), lambda _, g: (2 * g,))


def everything(x, shared):
    """Both arguments are 2 by 3, between 0 and 1."""
    high, index = x > 0.5, (x[0, 0] > 0.5).astype("int32")
    parts = [getattr(lax, name)(x) for name in UNARY.split()]
    parts += [getattr(lax, name)(x, shared) for name in BINARY.split()]
    parts += [reduce(x, 1) for reduce in (jnp.sum, jnp.max, jnp.min, jnp.prod)]
    parts += [
        *(lax.acosh(1 + x), x**3, lax.clamp(shared / 2, x, shared), jnp.copy(x), jnp.isfinite(x)),
        *((high & ~high[::-1]) | (high ^ True), jnp.where(high, x, 0), high.all(0), high.any(1)),
        *(jax.grad(lambda x: jnp.sum(jnp.arcsin(x) * jnp.tanh(x) + x))(x), doubled(x)),
        *(jax.nn.relu(x), x.T, x.reshape(3, 2), jnp.pad(x, 1), x[:, 1:], x + shared[:1]),
        *(
            jnp.stack([x, shared], -1),
            *jnp.unstack(x),
            *jnp.split(x, 3, 1),
            x * jnp.arange(3)[None],
        ),
        *(x @ shared[0], shared @ x[0], x[:, 0] @ x, x[0] @ x[1], x @ x.T),
        lax.dynamic_slice(x, (1, 0), (1, 2)),
        lax.dynamic_update_slice(shared, x[:1], (1, 0)),
        *(
            lax.dynamic_slice(x, (index, np.int32(1)), (1, 2)),
            lax.dynamic_slice(high, (np.int32(0), 5 * index), (2, 1)),
        ),
        *(
            in_lockstep(index),
            barrier(high),
            lax.platform_dependent(x, cpu=jnp.sin, default=jnp.cos),
        ),
        lax.cond(index, jnp.sin, jnp.cos, x),
        jax.grad(lambda x: jnp.sum(lax.cond(index, jnp.sin, jnp.square, x)))(x),
        lax.cond(shared[0, 0] > 0.5, jnp.sin, jnp.cos, x),
        *lax.scan(lambda total, row: (total + row, total * row), x[0], shared, reverse=True),
        *lax.while_loop(lambda c: c[0][0, 0] < 3, lambda c: (2 * c[0], c[1] + 1), (x, 0)),
    ]
    return jnp.concatenate([jnp.ravel(part).astype(x.dtype) for part in parts])


def operands(dtype, *batch):
    random = np.random.default_rng(0)
    return dtype(random.uniform(0.1, 0.9, (*batch, 2, 3))), dtype(random.uniform(0.1, 0.9, (2, 3)))


def test_the_test_program_covers_the_allow_list():
    program = jax.make_jaxpr(everything)(*operands(np.float64))
    used = {equation.primitive.name for equation in jaxprs.equations(program)}
    assert kernel.ALLOWED - used <= {"empty2", "one_minus_square"}  # not in every JAX version


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_as_a_kernel(dtype):
    args = operands(dtype)
    program, constants, _ = jaxprs.trace_hoisted(everything, *args)
    assert kernel.fits(program)
    [output] = jax.jit(lambda *a: kernel.evaluate(program, [*constants, *a]))(*args)
    assert_allclose(output, everything(*args), rtol=1e4 * np.finfo(dtype).eps)


@pytest.mark.parametrize("target", [Target(9), Target(9, "cpu", is_kernel=True)])
def test_in_lanes(target):
    xs, shared = operands(np.float64, 9)
    program = jax.make_jaxpr(everything)(xs[0], shared)

    @jax.jit
    def in_lanes(xs, shared):
        return lanes.evaluate(program, [Value(xs, True), Value(shared, False)], target)[0]

    expected = jax.vmap(everything, (0, None))(xs, shared)
    assert_allclose(in_lanes(np.moveaxis(xs, 0, -1), shared).T, expected, rtol=1e-12)


@pytest.mark.parametrize(
    ("subscripts", "left", "right", "fits"),
    [
        ("i,i", (4095,), (4095,), True),
        ("i,i", (4096,), (4096,), False),
        ("ij,j", (2000, 131), (131,), True),
        ("i,ij", (2000,), (2000, 131), True),
        ("ij,j", (1, 5000), (5000,), False),
        ("ij,jk", (7, 7), (7, 7), True),
        ("ij,jk", (8, 2), (2, 2), False),
    ],
)
def test_products_at_the_size_limits(subscripts, left, right, fits):
    def twice(a, b):
        first = jnp.einsum(subscripts, a, b)
        return lax.fori_loop(0, 2, lambda i, sum: sum + jnp.einsum(subscripts, a, b * i), first)

    a, b = np.ones(left), np.ones(right)
    program, _, _ = jaxprs.trace_hoisted(twice, a, b)
    assert kernel.fits(program) == fits
    [output] = jax.jit(lambda *args: kernel.evaluate(program, args))(a, b)
    assert_allclose(output, 2 * np.einsum(subscripts, a, b))


def test_lanes_in_lockstep_wait_for_the_lowest_key_and_keep_their_results():
    def count(first, last):
        def body(carry):
            key, trips, total = carry
            key = in_lockstep(key)
            return key + 1, trips + 1, total + key**2

        return lax.while_loop(lambda carry: carry[0] < last, body, (first, 0, 0))

    first, last = np.array([3, 0, 7, 5]), np.array([9, 2, 7, 20])
    jaxpr = jax.make_jaxpr(count)(first[0], last[0]).jaxpr

    def in_lanes(*operands):
        return lanes.evaluate(jaxpr, [Value(a, True) for a in operands], Target(4))

    keys, trips, totals = in_lanes(first, last)
    assert keys.tolist() == last.tolist()
    assert trips.tolist() == (last - first).tolist()
    assert totals.tolist() == [sum(k**2 for k in range(*e)) for e in zip(first, last, strict=True)]
    (square,) = (
        e
        for e in jaxprs.equations(jax.make_jaxpr(in_lanes)(first, last))
        if "pow" in e.primitive.name
    )
    assert square.outvars[0].aval.shape == ()


@pytest.mark.parametrize(
    "function",
    [
        lambda a, v: (a @ v, v @ a, a.T @ a[:, :2], jnp.einsum("ij,ij->j", a, a)),
        lambda a, v: (a.sum(0), a.max(1), (a > 2).any(), a.reshape(-1).min()),
    ],
)
def test_lanes_of_small_matrices_fit_a_kernel(function):
    matrices, vector = np.random.default_rng(0).normal(size=(64, 12, 12)), np.arange(12.0)
    program = jax.make_jaxpr(function)(matrices[0], vector)

    def in_lanes(a, v):
        return lanes.evaluate(program, [Value(a, True), Value(v, False)], Target(64, "cpu", True))

    laned = np.moveaxis(matrices, 0, -1), vector
    traced, _, _ = jaxprs.trace_hoisted(in_lanes, *laned)
    assert kernel.fits(traced)
    results = jax.jit(lambda *arrays: kernel.evaluate(traced, arrays))(*laned)
    for ours, theirs in zip(results, jax.vmap(function, (0, None))(matrices, vector), strict=True):
        assert_allclose(np.moveaxis(ours, -1, 0), theirs, atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("function", "expected"),
    [
        (lambda a, x: jnp.mean((jnp.exp(a) @ x - 1) ** 2) / a[0, 0] + x[1] * x[0], True),
        (lambda a, x: jnp.where(a[0] > 0, jnp.square(jnp.diff(x, prepend=0)), 0).sum(), True),
        (lambda a, x: (x @ a @ x) * x[0], False),
        (lambda a, x: jnp.sum(a[0] / x), False),
        (lambda a, x: jnp.sum(x**-2), False),
        (lambda a, x: jnp.where(x > 0, x**2, 0).sum(), False),
    ],
)
def test_a_quadratic_is_recognised(function, expected):
    program = jax.make_jaxpr(function)(np.eye(3), np.ones(3)).jaxpr
    assert jaxprs.is_quadratic(program, 1) == expected
