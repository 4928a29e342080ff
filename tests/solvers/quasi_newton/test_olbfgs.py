"""Online L-BFGS on true minibatches."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_diabetes

from jqn import Result, Status, olbfgs

RANDOM, KEY = np.random.default_rng(0), jax.random.key(0)
DESIGN = RANDOM.normal(size=(200, 5)) * np.logspace(0, 2, 5)
TRUTH = RANDOM.normal(size=5)
DATA = DESIGN, DESIGN @ TRUTH + RANDOM.normal(size=200)


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2) / 2


def batch_of(rows):
    return DATA[0][rows], DATA[1][rows]


solve = functools.partial(olbfgs.run, loss, np.zeros(5), data=DATA, batch_size=20, key=KEY)


@pytest.mark.parametrize("memory", [10, None])
def test_it_nears_the_least_squares_fit_and_reports_the_whole_data(memory):
    result = solve(memory=memory, maxiter=1003)
    lowest = loss(np.linalg.lstsq(*DATA)[0], DATA)
    assert result.status == Status.MAX_ITERATIONS
    assert result.fun < 1.01 * lowest
    assert_allclose(result.fun, loss(result.x, DATA))
    assert_allclose(result.jac, jax.grad(loss)(result.x, DATA), atol=1e-9)


def test_success_is_judged_on_the_whole_data():
    """Most batches have no gradient at all."""
    data = np.r_[np.zeros(39), 1.0]
    result = olbfgs.run(
        lambda x, rows: jnp.mean(rows * (x - 1) ** 2),
        0.0, data=data, batch_size=2, key=KEY, gtol=1e-4, learning_rate=0.5,
    )  # fmt: skip
    assert result.success
    assert abs(result.x - 1) / 20 <= 1e-4


def test_an_epoch_draws_each_row_once_and_evaluates_each_batch_twice():
    seen = []

    def noting(x, rows):
        jax.debug.callback(lambda rows: seen.append(rows.tolist()), rows, ordered=True)
        return jnp.mean((x - rows) ** 2)

    result = olbfgs.run(noting, 0.0, data=np.arange(12.0), batch_size=4, key=KEY, maxiter=6)
    jax.effects_barrier()
    batches = [rows for rows in seen if len(rows) == 4]
    assert result.nfev == len(seen) == 2 * 6 + 3
    assert batches[::2] == batches[1::2]
    epochs = np.reshape(batches[::2], (2, 12))
    assert_array_equal(np.sort(epochs), [np.arange(12)] * 2)
    assert (epochs[0] != epochs[1]).any()


def test_the_key_alone_decides_the_iterates():
    keys = jax.random.split(KEY, 3)
    batch = jax.vmap(lambda key: solve(key=key, maxiter=25).x)(keys)
    assert_allclose(batch[1], solve(key=keys[1], maxiter=25).x, rtol=1e-7)
    assert (batch[0] != batch[1]).all()


@pytest.mark.parametrize("memory", [10, None])
def test_a_stream_of_batches_gives_the_secant_equation_of_each(memory):
    options = {"memory": memory, "damping": 0.0}
    state = olbfgs.init(loss, np.zeros(5), batch=batch_of(slice(20)), **options)
    step = jax.jit(lambda state, batch: olbfgs.update(loss, state, batch=batch))
    for start in range(0, 200, 20):
        batch = batch_of(slice(start, start + 20))
        old, state = state, step(state, batch)
        y = jax.grad(loss)(state.x, batch) - jax.grad(loss)(old.x, batch)
        assert_allclose(Result(state).hess_inv @ y, state.x - old.x, atol=1e-9)
    assert state.status == Status.RUNNING
    assert loss(state.x, DATA) < loss(np.zeros(5), DATA) / 4


def test_res_keeps_the_hessian_above_its_floor():
    """Along the second variable there is no curvature, so only the floor bounds H."""

    def flat(x, rows):
        return jnp.mean((x[0] - rows) ** 2) / 2 + 1e-3 * x[1]

    data = RANDOM.normal(size=40)
    result = olbfgs.run(
        flat, np.ones(2), data=data, batch_size=4, key=KEY, memory=None, damping=0.1, maxiter=200
    )
    assert np.linalg.eigvalsh(result.hess_inv.todense()).max() < 1 / 0.1 * 1.5


def test_a_schedule_gives_every_step():
    decaying = solve(learning_rate=0.2, decay_steps=5, maxiter=30).x
    assert_allclose(solve(learning_rate=lambda t: 1 / (5 + t), maxiter=30).x, decaying, rtol=1e-5)
    assert_array_equal(solve(learning_rate=optax.constant_schedule(0.0), maxiter=30).x, 0)


def test_it_needs_fewer_passes_than_tuned_sgd_on_raw_diabetes():
    features, targets = load_diabetes(return_X_y=True, scaled=False)
    data = jnp.asarray(np.c_[features, np.ones(442)]), jnp.asarray(targets)
    passes, steps, keys = 24, 442 // 32, jax.random.split(KEY, 5)

    def online(key):  # An epoch costs it three passes.
        limit = passes // 3 * steps
        return olbfgs.run(loss, np.zeros(11), data=data, batch_size=32, key=key, maxiter=limit).fun

    def sgd(rate, key):
        def step(w, rows):
            return w - rate * jax.grad(loss)(w, (data[0][rows], data[1][rows])), None

        orders = jax.vmap(lambda k: jax.random.permutation(k, 442))(jax.random.split(key, passes))
        return loss(
            jax.lax.scan(step, jnp.zeros(11), orders[:, : 32 * steps].reshape(-1, 32))[0], data
        )

    tuned = jax.vmap(jax.vmap(sgd, (None, 0)), (0, None))(np.logspace(-7, -3, 17), keys)
    assert np.median(jax.lax.map(online, keys)) < np.nanmin(np.median(tuned, axis=1))


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"data": None}, ValueError, "Give data"),
        (
            {"data": None, "batch_size": None, "key": None, "batch": DATA},
            ValueError,
            "run needs data",
        ),
        ({"data": (DESIGN, DATA[1][1:])}, ValueError, "first axis"),
        ({"batch_size": 201}, ValueError, "batch_size"),
        ({"key": 0}, TypeError, "jax.random.key"),
        ({"learning_rate": 0}, ValueError, "learning_rate"),
        ({"memory": None, "size_limit": 4}, ValueError, "size_limit"),
    ],
)
@pytest.mark.quick
def test_bad_input_names_the_cause(options, error, message):
    with pytest.raises(error, match=message):
        solve(**options)
