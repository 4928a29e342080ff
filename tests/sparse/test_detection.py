"""A detected pattern holds every entry of the Jacobian, and on most programs no other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.experimental import sparse as jax_sparse
from jax.scipy.signal import convolve2d
from numpy.testing import assert_array_equal

from jqn._batching.jaxprs import trace_hoisted
from jqn._sparse.detection import UNKNOWN, Value, detect

N = 24
RANDOM = np.random.default_rng(0)
PICKS, SEGMENTS = RANDOM.integers(N, size=(2, 30)), RANDOM.integers(7, size=N)
BANDED = np.eye(N) + 2 * np.eye(N, k=1) - np.eye(N, k=-3)
COORDINATES, COMPRESSED = jax_sparse.BCOO.fromdense(BANDED), jax_sparse.BCSR.fromdense(BANDED)
STENCIL = np.array([[0.0, 1, 0], [1, -4, 1], [0, 2, 0]])


@jax.custom_jvp
def straight_through(x):
    return jnp.round(x)


straight_through.defjvp(lambda x, dot: (jnp.round(*x), dot[0][::-1]))


def in_a_loop(x):
    return lax.fori_loop(0, N - 1, lambda i, y: y.at[i].set(x[i] * x[i + 1]), jnp.zeros(N))


def small_solves(x):
    blocks = x.reshape(4, 2, 3)
    return jnp.linalg.solve(blocks[..., :2] + 5 * jnp.eye(2), blocks[..., 2:])


EXACT = {
    "elementwise": lambda x: jnp.tanh(x) * jnp.exp(x) / (2 + x**2),
    "constant": lambda x: jnp.ones(3),
    "differences": lambda x: jnp.diff(x, 2)[::2] * x[0],
    "roll and pad": lambda x: jnp.roll(x, 5) + jnp.pad(x, 2, mode="reflect")[4:],
    "reshape": lambda x: x.reshape(2, 3, 4).transpose(2, 0, 1)[::-1, :, 1:] * x[:2],
    "stack and split": lambda x: jnp.stack(jnp.split(jnp.tile(x, 2), 4)[1:], 1),
    "gather": lambda x: x[PICKS[0]] * x[(PICKS[1] + 1) % N],
    "out of range": lambda x: x.at[jnp.arange(20, 30)].get(mode="fill", fill_value=3.0),
    "segment sum": lambda x: jax.ops.segment_sum(x**2, SEGMENTS, 6),
    "set": lambda x: x.at[3:9].set(x[-6:]).at[np.array([0, 20])].set(x[1]).at[5].add(x[7]),
    "multiply at": lambda x: x.at[2:5].multiply(x[9]),
    "known mask": lambda x: jnp.where(np.arange(N) % 3 == 0, x, x[::-1]),
    "sums": lambda x: jnp.concatenate([x.reshape(4, 6).prod(0), x.sum(keepdims=True)]),
    "banded matrix": lambda x: jnp.concatenate([BANDED @ x, x @ BANDED]),
    "einsum": lambda x: jnp.einsum("bij,bkj->kbi", x.reshape(2, 4, 3), x.reshape(2, 4, 3)[:, :2]),
    "BCOO": lambda x: COORDINATES @ x**2,
    "BCSR": lambda x: COMPRESSED @ x**2,
    "convolution": lambda x: convolve2d(x.reshape(4, 6), STENCIL, "same"),
    "unknown kernel": lambda x: jnp.convolve(x[3:], x[:3], "valid"),
    "window": lambda x: lax.reduce_window(x, 0.0, lax.add, (3,), (2,), "SAME"),
    "fft": lambda x: abs(jnp.fft.fft(x.reshape(8, 3))),
    "rfft": lambda x: jnp.fft.irfft(jnp.fft.rfft(x.reshape(4, 6)) ** 2),
    "complex": lambda x: jnp.real(jnp.exp(1j * x) * x[::-1]),
    "stop_gradient": lambda x: x * lax.stop_gradient(x.sum()),
    "custom rule": straight_through,
    "gradient": jax.grad(lambda x: jnp.sum(jnp.diff(x) ** 4) + x[PICKS[0]] @ x[PICKS[1]]),
    "checkpoint": jax.checkpoint(jax.jit(lambda x: jnp.diff(x) ** 2)),
    "map": lambda x: lax.map(lambda row: row[0] * row[1:], x.reshape(6, 4)),
    "fori_loop": in_a_loop,
    "scan": lambda x: lax.scan(lambda c, a: (a, c * a), x[0], x, reverse=True)[1],
    "small solves": small_solves,
    "interpolation": lambda x: jnp.interp(x, np.linspace(-9, 9, 7), np.arange(7.0) ** 2),
}
# Which entries of these are nonzero depends on x, and the pattern has at most this many in a row.
AT_ANY_X = {
    "upwind": (lambda x: jnp.where(x > 0, jnp.roll(x, 1), jnp.roll(x, -1)), 2),
    "maximum": (lambda x: x.reshape(6, 4).max(1), 4),
    "sort": (lambda x: jnp.sort(x.reshape(6, 4)), 4),
    "cumsum": (lambda x: jnp.cumsum(x.reshape(6, 4), 1), 4),
    "cond": (lambda x: lax.cond(x[0] > 0, jnp.flip, jnp.sin, x), 2),
    "while": (lambda x: lax.while_loop(lambda y: y[0] < 9, lambda y: 1 + y[::-1] ** 2, x), 2),
    "index": (lambda x: x.reshape(6, 4)[:, jnp.argmax(x[:4])], 4),
    "scatter": (lambda x: jnp.zeros(5).at[jnp.argmax(x[:5])].add(x[9]), 1),
}


def detected(fun):
    def product(x, vector):
        return jax.jvp(fun, (x,), (vector,))[1].ravel()

    jaxpr, constants, _ = trace_hoisted(product, np.ones(N), np.ones(N))
    return detect(jaxpr, [*map(Value.of, constants), UNKNOWN])[0].toarray()


def seen(fun):
    points = np.random.default_rng(1).normal(size=(16, N))
    return np.any(abs(jax.jit(jax.vmap(jax.jacfwd(fun)))(points)) > 1e-13, axis=0).reshape(-1, N)


@pytest.mark.parametrize("name", EXACT)
def test_the_pattern_is_exact(name):
    assert_array_equal(detected(EXACT[name]), seen(EXACT[name]))


@pytest.mark.parametrize("name", AT_ANY_X)
def test_the_pattern_holds_at_any_x(name):
    fun, most = AT_ANY_X[name]
    pattern = detected(fun)
    assert np.all(pattern >= seen(fun))
    assert pattern.sum(1).max() <= most
