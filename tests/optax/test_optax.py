"""The optax transformations, with the real optax, Flax and Equinox."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from tests.objectives import bowl, rosenbrock

START, CENTRE = jnp.array([-1.2, 1.0, 0.5]), np.array([0.3, -2.0, 1.5])
INPUTS = jnp.linspace(-1, 1, 20)[:, None]


def centred(x):
    return bowl(x, CENTRE)


def train(optimizer, fun, x0, steps, reuse=True):
    """The loop of optax's own documentation. It returns every iterate, and the last state."""

    def step(carry, _):
        x, state = carry
        value, grad = (
            optax.value_and_grad_from_state(fun)(x, state=state)
            if reuse
            else jax.value_and_grad(fun)(x)
        )
        ascent = jax.tree.map(jnp.conj, grad)
        change, state = optimizer.update(ascent, state, x, value=value, grad=grad, value_fn=fun)
        x = optax.apply_updates(x, change)
        return (x, state), x

    (_, state), path = jax.lax.scan(step, (x0, optimizer.init(x0)), length=steps)
    return path, state


@pytest.mark.parametrize("n", [3, 40])
@pytest.mark.parametrize("scaled", [True, False])
def test_scale_by_lbfgs_equals_optaxs(n, scaled):
    def path(scale):
        optimizer = optax.chain(scale(4, scaled), optax.scale(-0.02))
        return train(optimizer, lambda x: bowl(x, 0.1), jnp.linspace(0, 0.4, n), 12, reuse=False)[0]

    assert_allclose(path(jqn.optax.scale_by_lbfgs), path(optax.scale_by_lbfgs), atol=1e-10)


@pytest.mark.parametrize(
    ("name", "options"),
    [("lbfgs", {}), ("lbfgsb", {"bounds": (-1.5, 0.7)}), ("owlqn", {"l1": 3.0})],
)
def test_the_iterates_are_the_solvers(name, options):
    x0 = START.clip(max=0.7)
    path, state = train(getattr(jqn.optax, name)(**options), centred, x0, 6)
    result = getattr(jqn, name).run(centred, x0, maxiter=6, trace="x", gtol=0, **options)
    assert_allclose(path, result.trace.x[1:], atol=1e-10)
    assert optax.tree.get(state, "count") == 6
    assert_allclose(optax.tree.get(state, "value"), centred(path[-1]))
    assert_allclose(optax.tree.get(state, "grad"), jax.grad(centred)(path[-1]), atol=1e-12)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"learning_rate": optax.constant_schedule(0.5), "memory_size": 3},
        {"linesearch": "backtracking"},
        {"linesearch": optax.scale_by_backtracking_linesearch(30, store_grad=True)},
    ],
)
def test_it_stands_in_for_optax_lbfgs_and_stays_put_once_converged(options, capfd):
    path, _ = train(jqn.optax.lbfgs(**options), rosenbrock, START, 300)
    assert_allclose(path[-50:], 1, atol=1e-7)
    assert capfd.readouterr() == ("", "")


def test_mixed_and_complex_leaves():
    def fun(p):
        return jnp.sum(abs(p["z"] - 1j) ** 4 + abs(p["z"] - 1j) ** 2) + (p["a"] - 2) ** 2

    path, _ = train(jqn.optax.lbfgs(), fun, {"z": jnp.ones(2, complex), "a": jnp.float32(0)}, 20)
    assert_allclose([*path["z"][-1], path["a"][-1]], [1j, 1j, 2], atol=1e-5)


def test_keywords_reach_value_fn_and_others_are_ignored():
    optimizer = jqn.optax.lbfgs()
    value, grad = jax.value_and_grad(bowl)(START, CENTRE)
    change, state = optimizer.update(
        grad, optimizer.init(START), START,
        value=value, grad=grad, value_fn=bowl, centre=CENTRE, unrelated=1,
    )  # fmt: skip
    assert_allclose(optax.tree.get(state, "value"), centred(START + change))


def test_a_failed_search_shows_in_the_state_and_moves_nothing():
    uphill = optax.chain(optax.scale(-1.0), jqn.optax.lbfgs())
    path, state = train(uphill, centred, START, 2)
    assert optax.tree.get(state, "failed")
    assert_array_equal(path[-1], START)
    assert not optax.tree.get(train(jqn.optax.lbfgs(), centred, START, 2)[1], "failed")


@pytest.mark.quick
def test_an_earlier_link_of_a_chain_can_freeze_a_leaf():
    optimizer = optax.chain(optax.masked(optax.set_to_zero(), (False, True)), jqn.optax.lbfgs())
    path, _ = train(optimizer, lambda p: centred(p[0]) + p[1] ** 2, (START, jnp.ones(())), 30)
    assert_allclose(path[0][-1], CENTRE, atol=1e-7)
    assert_array_equal(path[1], 1)


@pytest.mark.parametrize(
    ("make", "name", "first", "second"),
    [
        (jqn.optax.lbfgs, "learning_rate", 1.0, 0.5),
        (jqn.optax.owlqn, "l1", 0.0, 2.0),
        (jqn.optax.lbfgsb, "bounds", (-3.0, 3.0), None),  # optax cannot inject a tuple.
        (jqn.optax.olbfgs, "damping", 1e-5, 0.5),
    ],
)
def test_inject_hyperparams(make, name, first, second):
    more = {"learning_rate": 0.9} if make is jqn.optax.olbfgs else {}
    injected = optax.inject_hyperparams(make)(**{name: first}, **more)
    path, _ = train(injected, centred, START, 60, reuse=False)
    assert_allclose(path[-1], CENTRE, atol=1e-6)
    if second is None:
        return

    def changed(params):
        state = injected.init(params)
        return state._replace(hyperparams=state.hyperparams | {name: jnp.asarray(second)})

    revised = optax.GradientTransformationExtraArgs(changed, injected.update)
    new, expected = (
        train(optimizer, centred, START, 4, reuse=False)[0]
        for optimizer in (revised, make(**{name: second}, **more))
    )
    assert_allclose(new, expected, atol=1e-9)
    assert abs(new - path[:4]).max() > 1e-3


def test_apply_if_finite_skips_a_bad_gradient():
    optimizer = optax.apply_if_finite(jqn.optax.lbfgs(), 3)
    known = {"value": centred(START), "grad": jnp.nan * START, "value_fn": centred}
    change, state = optimizer.update(jnp.nan * START, optimizer.init(START), START, **known)
    assert (state.notfinite_count, abs(change).max()) == (1, 0)
    assert_allclose(train(optimizer, centred, START, 30)[0][-1], CENTRE, atol=1e-7)


def test_a_batch_of_loops_and_a_forward_derivative():
    def last(centre):
        return train(jqn.optax.lbfgs(), lambda x: bowl(x, centre), START, 15)[0][-1]

    centres = np.random.default_rng(0).normal(size=(40, 3))
    assert_allclose(jax.vmap(last)(centres), list(map(jax.jit(last), centres)), atol=1e-9)

    def first(centre):
        return train(jqn.optax.lbfgs(), lambda x: bowl(x, centre), START, 2)[0][-1, 0]

    slope = jax.jvp(first, (0.5,), (1.0,))[1]
    assert_allclose(slope, (first(0.5 + 1e-6) - first(0.5 - 1e-6)) / 2e-6, rtol=1e-5)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_updates_never_round_past_a_bound(dtype):
    x0, lower = dtype(np.linspace(1, 900, 50)), dtype(np.geomspace(1e-9, 0.3, 50))
    for optimizer in (
        jqn.optax.lbfgsb((lower, None)),
        jqn.optax.proximal(1e3, projection=jqn.prox.box(lower)),
    ):
        path, _ = train(optimizer, lambda x: jnp.sum(x**2), jnp.asarray(x0), 8, reuse=False)
        assert (path >= lower).all()
        assert_array_equal(path[-1], lower)


def test_proximal_steps_reach_exact_zeros_and_a_projections_set():
    def fun(x):
        return jnp.sum((x - CENTRE) ** 2) / 2

    sparse = train(jqn.optax.proximal(0.5, jqn.prox.l1(0.5)), fun, START, 60, reuse=False)[0][-1]
    assert_allclose(sparse, [0, -1.5, 1], atol=0, rtol=1e-9)
    on_simplex = optax.chain(
        optax.clip(1.0), jqn.optax.proximal(0.5, projection=optax.projections.projection_simplex)
    )
    assert_allclose(train(on_simplex, fun, START, 60, reuse=False)[0][-1], [0, 0, 1], atol=1e-9)


def test_olbfgs_takes_the_steps_of_the_solver():
    def loss(x, batch):
        return jnp.mean(jax.vmap(bowl, (None, 0))(x, batch))

    batches = np.random.default_rng(0).normal(size=(5, 4, 3))
    optimizer, x = jqn.optax.olbfgs(), START
    ours, theirs = optimizer.init(x), jqn.olbfgs.init(loss, x, batch=batches[0])
    for batch in batches:
        change, ours = optimizer.update(
            jax.grad(loss)(x, batch), ours, x, value_fn=loss, batch=batch
        )
        x, theirs = x + change, jqn.olbfgs.update(loss, theirs, batch=batch)
    assert_allclose(x, theirs.x, atol=1e-12)


@pytest.mark.parametrize(
    "transformation",
    [jqn.optax.lbfgs(), jqn.optax.lbfgsb((-5, 5)), jqn.optax.owlqn(1e-6), jqn.optax.olbfgs(0.9)],
    ids=["lbfgs", "lbfgsb", "owlqn", "olbfgs"],
)
@pytest.mark.quick
def test_a_flax_optimizer(transformation):
    # Flax may lag behind the newest JAX: 0.12.12 fails to import on 0.12.2. CI has JAX 0.10 too.
    nnx = pytest.importorskip("flax.nnx", exc_type=ImportError)
    model = nnx.Linear(1, 1, rngs=nnx.Rngs(0))
    optimizer = nnx.Optimizer(model, transformation, wrt=nnx.Param)

    def loss(model):
        return jnp.mean((model(INPUTS) - (2 * INPUTS + 1)) ** 2)

    @nnx.jit
    def step(model, optimizer):
        graph, _ = nnx.split(model)
        value, grad = nnx.value_and_grad(loss)(model)
        optimizer.update(
            model, grad, value=value, grad=grad, value_fn=lambda p: loss(nnx.merge(graph, p))
        )

    for _ in range(15):
        step(model, optimizer)
    assert_allclose([model.kernel[0, 0], model.bias[0]], [2, 1], atol=1e-3)


def test_an_equinox_model():
    model = eqx.nn.MLP(1, 1, 8, 1, jnp.tanh, key=jax.random.key(0))
    params, rest = eqx.partition(model, eqx.is_inexact_array)

    def loss(params):
        return jnp.mean((jax.vmap(eqx.combine(params, rest))(INPUTS) - INPUTS**2) ** 2)

    assert optax.tree.get(train(jqn.optax.lbfgs(), loss, params, 150)[1], "value") < 1e-4
