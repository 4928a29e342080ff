"""Where optax has the same thing, jqn gives its values."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from numpy.testing import assert_allclose

import jqn


def test_the_derivative_of_a_batch_of_updates_keeps_a_custom_jvp():
    rounded = jax.custom_jvp(lambda a: jnp.round(a))
    rounded.defjvps(lambda dot, *_: dot)

    def step(centre):
        def fun(x):
            return jnp.sum(jnp.cosh(x - rounded(centre)))

        optimizer, x = jqn.optax.lbfgs(), jnp.array([0.5, 0.25])
        value, grad = jax.value_and_grad(fun)(x)
        _, state = optimizer.update(
            grad, optimizer.init(x), x, value=value, grad=grad, value_fn=fun
        )
        return optax.tree.get(state, "grad")

    centres = jnp.array([1.2, 2.1])
    one = jax.jit(lambda centre: jax.jvp(step, (centre,), (1.0,))[1])
    expected = np.array([one(centre) for centre in centres])
    assert np.all(expected != 0)
    assert_allclose(jax.jvp(jax.vmap(step), (centres,), (jnp.ones(2),))[1], expected)


def test_the_jacobian_of_the_scaling_is_that_of_optax():
    def direction(scaling, gradient):
        x = jnp.array([1.0, 2.0, 3.0])
        _, state = scaling.update(x**3, scaling.init(x), x)
        return scaling.update(gradient, state, x / 2)[0]

    def of(scaling):
        return jax.jit(jax.jacfwd(lambda g: direction(scaling, g)))(jnp.array([0.1, 1.0, 3.0]))

    assert_allclose(of(jqn.optax.scale_by_lbfgs()), of(optax.scale_by_lbfgs()), atol=1e-12)


@pytest.mark.quick
@pytest.mark.parametrize(
    "unused",
    [
        jqn.optax.scale_by_lbfgs(),
        jqn.optax.lbfgs(),
        jqn.optax.lbfgsb((0, 1)),
        jqn.optax.owlqn(1.0),
        jqn.optax.olbfgs(),
        jqn.optax.proximal(0.1, jqn.prox.l1(1.0)),
    ],
)
def test_a_label_may_have_no_leaf(unused):
    optimizer = optax.partition({"used": optax.sgd(0.5), "unused": unused}, {"w": "used"})
    params = {"w": jnp.ones(2)}
    assert_allclose(optimizer.update(params, optimizer.init(params), params)[0]["w"], -0.5)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("adam", {}),
        ("adamw", {"weight_decay": 0.1, "nesterov": True}),
        ("adagrad", {}),
        ("rmsprop", {"centered": True, "momentum": 0.5}),
    ],
)
def test_complex_variables_take_the_steps_of_optax(name, options):
    def fun(x):
        return jnp.sum(abs(x["z"] - jnp.array([1 + 5j, -2j])) ** 2) + (x["r"] - 3) ** 2

    x = {"r": jnp.zeros(()), "z": jnp.array([0.5j, 1.0])}
    result = getattr(jqn, name).run(fun, x, learning_rate=0.1, maxiter=5, trace="x", **options)
    optimizer = getattr(optax, name)(0.1, **options)
    state = optimizer.init(x)
    for _ in range(5):
        step, state = optimizer.update(jax.tree.map(jnp.conj, jax.grad(fun)(x)), state, x)
        x = optax.apply_updates(x, step)
    for key in x:
        assert_allclose(result.trace.x[key][5], x[key], rtol=1e-10)


@pytest.mark.quick
def test_a_value_fn_of_the_whole_model_is_explained():
    params = eqx.filter(eqx.nn.MLP(2, 1, 2, 1, key=jax.random.key(0)), eqx.is_array)
    optimizer = jqn.optax.owlqn(1.0)
    known = {"value": 1.0, "grad": params, "value_fn": lambda model: model(jnp.ones(2))[0]}
    with pytest.raises(TypeError, match=r"value_fn.*eqx\.combine"):
        optimizer.update(params, optimizer.init(params), params, **known)


def test_the_pairs_have_optaxs_names_and_order():
    """BlackJAX's Pathfinder reads them so."""
    states = []
    for scale in (optax.scale_by_lbfgs(3), jqn.optax.scale_by_lbfgs(3)):
        points = np.random.default_rng(0).normal(size=(6, 4))
        state = scale.init(points[0])
        for x in points:
            _, state = scale.update(np.sinh(x), state, x)
        states.append(state)
    for name in ("diff_params_memory", "diff_updates_memory", "weights_memory"):
        assert_allclose(*(getattr(state, name) for state in states))
