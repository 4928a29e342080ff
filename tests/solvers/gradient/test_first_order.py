"""optax's optimisers, driven to convergence: against plain optax loops and closed forms."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn import Status
from tests.objectives import Spy, bowl, rosenbrock

START, CENTRE, KEY = np.array([-1.2, 1.0, 0.5]), np.array([0.3, -0.5, 1.5]), jax.random.key(0)
RANDOM = np.random.default_rng(0)
DESIGN, TRUTH = RANDOM.normal(size=(120, 3)), RANDOM.normal(size=3)


def plain_loop(optimizer, steps):
    def step(carry, _):
        value, grad = jax.value_and_grad(bowl)(carry[0], CENTRE)
        change, state = optimizer.update(grad, carry[1], carry[0], value=value)
        return (carry[0] + change, state), carry[0]

    return jax.lax.scan(step, (START, optimizer.init(START)), length=steps)[1]


def iterates(solver, steps, **options):
    return solver.run(bowl, START, (CENTRE,), maxiter=steps, trace="x", **options).trace.x[:steps]


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("sgd", {"learning_rate": 0.02, "momentum": 0.8}),
        ("sgd", {"learning_rate": 0.02, "momentum": 0.8, "nesterov": True}),
        ("adagrad", {"learning_rate": 0.3, "initial_accumulator_value": 1.0}),
        ("rmsprop", {"learning_rate": 0.02, "decay": 0.8, "centered": True, "momentum": 0.5}),
        ("adadelta", {"learning_rate": 1.0, "rho": 0.8}),
        ("adam", {"learning_rate": optax.warmup_cosine_decay_schedule(0, 0.1, 5, 30), "b2": 0.9}),
        ("adamw", {"learning_rate": 0.1, "weight_decay": 0.3}),
    ],
)
def test_the_iterates_are_optaxs(name, options):
    expected = plain_loop(getattr(optax, name)(**options), 25)
    assert_allclose(iterates(getattr(jqn, name), 25, **options), expected, atol=1e-7)


def test_a_fixed_step_is_taken_as_given():
    expected = plain_loop(optax.sgd(0.02), 10)
    assert_allclose(iterates(jqn.gradient_descent, 10, learning_rate=0.02), expected, atol=1e-12)


def test_the_line_search_follows_the_gradient():
    path = iterates(jqn.gradient_descent, 8)
    for step, x in zip(np.diff(path, axis=0), path, strict=False):
        assert_allclose(np.cross(step, jax.grad(bowl)(x, CENTRE)), 0, atol=1e-10)


@pytest.mark.parametrize(("option", "order"), [("clip_norm", 2), ("clip_value", np.inf)])
def test_clipping_bounds_the_step(option, order):
    path = iterates(jqn.sgd, 4, learning_rate=0.1, **{option: 0.5})
    assert_allclose(np.linalg.norm(np.diff(path, axis=0), order, axis=1), 0.05)


def test_decay_on_a_plateau_rescues_a_step_that_is_too_long():
    def fun(x):
        return jnp.sqrt(0.01 + (x - 1) ** 2) - 5

    assert not jqn.sgd.run(fun, 0.0, learning_rate=1.0, maxiter=500).success
    result = jqn.sgd.run(fun, 0.0, learning_rate=1.0, maxiter=500, plateau_factor=0.5, gtol=1e-5)
    assert result.success


def test_value_reaches_optaxs_plateau_rule():
    optimizer = optax.chain(optax.adam(2.0), optax.contrib.reduce_on_plateau(0.5, patience=2))
    expected = plain_loop(optimizer, 30)
    assert np.abs(expected - plain_loop(optax.adam(2.0), 30)).max() > 0.1
    assert_allclose(iterates(jqn.first_order, 30, optimizer=optimizer), expected, atol=1e-7)


@pytest.mark.parametrize(
    "optimizer",
    [
        optax.lbfgs(),
        jqn.optax.lbfgs(),
        optax.chain(optax.sgd(1.0), optax.scale_by_backtracking_linesearch(30)),
    ],
    ids=["optax.lbfgs", "jqn.optax.lbfgs", "backtracking"],
)
def test_line_searches_get_the_function_and_are_counted(optimizer):
    spy = Spy(bowl)
    result = jqn.first_order.run(spy, START, (CENTRE,), optimizer=optimizer, gtol=1e-6)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=1e-6)
    assert result.nfev == len(spy.drain())


def test_the_optimizer_sees_the_pytree():
    optimizer = optax.multi_transform(
        {"free": optax.sgd(0.25), "frozen": optax.set_to_zero()}, {"a": "free", "b": "frozen"}
    )
    result = jqn.first_order.run(
        lambda p: p["a"] ** 2 + p["b"] ** 2, {"a": 1.0, "b": 1.0}, optimizer=optimizer, maxiter=99
    )
    assert not result.success
    assert_allclose([result.x["a"], result.x["b"]], [0, 1], atol=1e-7)


def test_learning_rates_are_batched_and_a_diverging_member_keeps_its_best_point():
    def solve(rate):
        return jqn.first_order.run(bowl, START, (CENTRE,), optimizer=optax.sgd(rate))

    result = jax.vmap(solve)(np.array([0.02, 5.0]))
    assert result.status.tolist() == [Status.CONVERGED_GTOL, Status.DIVERGED]
    assert_array_equal(result.x[1], START)


def test_a_new_learning_rate_does_not_recompile(compilations):
    jqn.adam.run(rosenbrock, START, learning_rate=0.1, maxiter=3)
    before = compilations()
    jqn.adam.run(rosenbrock, START, learning_rate=0.2, b1=0.5, maxiter=3)
    assert compilations() == before


def test_weight_decay_may_exempt_a_leaf():
    decays = {"w": 0.5, "bias": 0}
    state = jqn.adamw.init(
        lambda p: p["w"] + p["bias"],
        {"w": 2.0, "bias": 2.0},
        learning_rate=0.1,
        weight_decay=decays,
    )
    x = jqn.adamw.update(lambda p: p["w"] + p["bias"], state).x
    assert_allclose([x["w"], x["bias"]], [1.8, 1.9])


def loss(w, batch):
    return jnp.mean((batch[0] @ w - batch[1]) ** 2)


@pytest.mark.parametrize(
    "run",
    [
        functools.partial(jqn.sgd.run, learning_rate=0.05, momentum=0.5),
        functools.partial(jqn.adam.run, learning_rate=0.05, plateau_factor=0.5),
        functools.partial(jqn.first_order.run, optimizer=optax.lbfgs()),
    ],
    ids=["sgd", "adam", "a line search"],
)
def test_minibatches_converge_by_the_gradient_of_all_the_data(run):
    data = DESIGN, DESIGN @ TRUTH
    result = run(loss, np.zeros(3), data=data, batch_size=20, key=KEY, gtol=1e-5)
    assert result.success
    assert result.nit % 6 == 0
    assert np.abs(jax.grad(loss)(result.x, data)).max() <= 1e-5


def test_a_batch_with_no_gradient_is_no_success():
    data = np.r_[np.zeros(39), 1.0]
    result = jqn.sgd.run(
        lambda x, rows: jnp.mean(rows * (x - 1) ** 2),
        0.0, data=data, batch_size=2, key=KEY, gtol=1e-6, maxiter=50,
    )  # fmt: skip
    assert result.status == Status.MAX_ITERATIONS
    assert_allclose(result.fun, (result.x - 1) ** 2 / 40)


def test_update_draws_the_batches_of_run():
    data = DESIGN, DESIGN @ TRUTH + 1
    options = {"optimizer": optax.adam(0.1), "data": data, "batch_size": 40, "key": KEY}
    state = jqn.first_order.init(loss, np.zeros(3), **options)
    for _ in range(6):
        state = jqn.first_order.update(loss, state, optimizer=optax.adam(0.1))
    assert_allclose(state.x, jqn.first_order.run(loss, np.zeros(3), maxiter=6, **options).x)
    with pytest.raises(ValueError, match="another optimizer"):
        jqn.first_order.update(loss, state, optimizer=optax.sgd(0.1))


@pytest.mark.parametrize(
    ("solver", "options", "error", "message"),
    [
        (jqn.first_order, {"optimizer": optax.adam}, TypeError, "optax transformation"),
        (jqn.adam, {"learning_rate": -1}, ValueError, "learning_rate"),
        (jqn.adam, {"b1": 1}, ValueError, "b1 must be below 1"),
        (jqn.adam, {"learningrate": 1}, TypeError, "Did you mean 'learning_rate'"),
        (jqn.sgd, {"plateau_factor": 2.0}, ValueError, "plateau_factor"),
        (jqn.sgd, {"batch_size": 2}, ValueError, "data"),
        (jqn.gradient_descent, {"clip_norm": 1}, ValueError, "needs a learning_rate"),
    ],
)
@pytest.mark.quick
def test_bad_input_names_the_cause(solver, options, error, message):
    with pytest.raises(error, match=message):
        solver.run(rosenbrock, START, **options)
