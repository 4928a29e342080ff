"""The ways to state an objective, and the mistakes in doing so."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from numpy.testing import assert_allclose

from jqn import lbfgs
from tests.objectives import bowl, rosenbrock, step_until_stopped

X0, CENTRE = np.zeros(3), np.array([0.3, -2.0, 1.5])


def with_aux(x, centre):
    return bowl(x, centre), {"double": 2 * x, "index": jnp.argmax(x)}


def opaque(x, centre):
    return bowl(jax.lax.stop_gradient(x), centre)


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (jax.value_and_grad(bowl), {"jac": True}),
        (opaque, {"jac": jax.grad(bowl)}),
        (bowl, {"mode": "forward"}),
        (with_aux, {"has_aux": True}),
        (with_aux, {"has_aux": True, "mode": "forward"}),
        (with_aux, {"has_aux": True, "jac": jax.grad(bowl)}),
        (jax.value_and_grad(with_aux, has_aux=True), {"has_aux": True, "jac": True}),
    ],
)
def test_every_source_of_gradient_gives_the_same_steps(fun, options):
    result = lbfgs.run(fun, X0, (CENTRE,), maxiter=5, **options)
    assert_allclose(result.x, lbfgs.run(bowl, X0, (CENTRE,), maxiter=5).x, atol=1e-12)
    if options.get("has_aux"):
        assert_allclose(result.aux["double"], 2 * result.x)
        assert result.aux["index"] == np.argmax(result.x)


def test_complex_gradients_follow_jax_grad():
    def fun(x):
        return abs(x["z"] - (1 + 2j)) ** 2 + (x["a"] - 3) ** 2

    for options in ({"jac": jax.grad(fun)}, {"mode": "forward"}):
        x = lbfgs.run(fun, {"z": 0j, "a": np.float32(0)}, **options).x
        assert_allclose([x["z"], x["a"]], [1 + 2j, 3], atol=1e-5)


@pytest.mark.quick
def test_forward_mode_serves_a_while_loop_and_the_error_says_so():
    def fun(x):
        _, root = jax.lax.while_loop(
            lambda c: c[0] < 30, lambda c: (c[0] + 1, (c[1] + x / c[1]) / 2), (0, x)
        )
        return (root - 3) ** 2

    assert_allclose(lbfgs.run(fun, 2.0, mode="forward").x, 9, rtol=1e-6)
    with pytest.raises(ValueError, match='mode="forward"'):
        lbfgs.run(fun, 2.0)


@pytest.mark.quick
def test_args_may_be_anything():
    def fun(x, kind, nothing, size, weight, options):
        assert (kind, nothing) == ("ridge", None)
        penalty = weight * jnp.sum(x**2) if weight > 0 else 0
        return jnp.sum((x - jnp.arange(size)) ** 2) + penalty * options["factor"]

    result = lbfgs.run(fun, X0, ("ridge", None, 3, 0.5, {"factor": 2.0}))
    assert_allclose(result.x, np.arange(3) / 2, atol=1e-8)


@pytest.mark.quick
def test_a_lone_arg_needs_no_tuple_as_in_scipy():
    assert_allclose(lbfgs.run(bowl, X0, CENTRE).x, CENTRE, atol=1e-7)


def test_update_takes_a_callable_jac_and_misses_it():
    state = lbfgs.init(opaque, X0, (CENTRE,), jac=jax.grad(bowl))
    last = step_until_stopped(lbfgs, opaque, state, (CENTRE,), jac=jax.grad(bowl))[-1]
    assert_allclose(last.x, CENTRE, atol=1e-7)
    with pytest.raises(ValueError, match="both init and update"):
        lbfgs.update(opaque, state, (CENTRE,))


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"fun": lambda x: x**2}, ValueError, r"scalar, not an array of shape \(3,\)"),
        ({"fun": lambda x: (x @ x, x)}, TypeError, "has_aux=True"),
        ({"fun": lambda x: None}, TypeError, "not NoneType"),
        ({"fun": lambda x: 1j * x[0]}, TypeError, "real floating-point"),
        ({"fun": lambda x: np.linalg.norm(x)}, TypeError, "jax.numpy in place of numpy"),
        ({"fun": lambda x: math.exp(x[0])}, TypeError, "in place of numpy and math"),
        ({"fun": 3.0}, TypeError, "fun must be a function"),
        ({"x0": []}, ValueError, "x0 holds no number"),
        ({"x0": "1.0"}, ValueError, "x0 holds no number"),
        ({"has_aux": True}, TypeError, r"\(value, aux\)"),
        ({"jac": True}, TypeError, r"\(value, gradient\)"),
        ({"jac": "2-point"}, TypeError, "jac must be True or a callable"),
        ({"jac": lambda x: x[:2]}, ValueError, r"jac has shape \(2,\) where x0 has \(3,\)"),
        ({"jac": lambda x: {"x": x}}, ValueError, "jac must hold an array"),
        ({"mode": "fwd"}, ValueError, "mode must be"),
        ({"memory": 0}, ValueError, "memory must be at least 1"),
        ({"memory": 2.5}, TypeError, "memory sets a shape"),
        ({"linesearch": "wolfe"}, ValueError, "linesearch must be"),
        ({"precond": np.ones(2)}, ValueError, "precond has shape"),
        ({"precond": np.array([1.0, 0, 1])}, ValueError, "precond must be positive"),
        ({"gtol": -1e-6}, ValueError, "gtol must be at least 0"),
        ({"ftol": np.nan}, ValueError, "ftol must be at least 0"),
        ({"xtol": "1e-6"}, TypeError, "xtol must be a number"),
        ({"gtol": np.ones(3)}, ValueError, "gtol must be a scalar"),
        ({"maxfev": 0}, ValueError, "maxfev must be at least 1"),
        ({"trace": "fun"}, ValueError, "trace must be"),
        ({"trace": True, "maxiter": np.inf}, ValueError, "trace keeps a row"),
        ({"warm_start": X0}, TypeError, "result.state"),
        ({"max_iter": 5}, TypeError, "max_iter"),
        ({"tol": 1e-3}, TypeError, "Did you mean 'gtol'"),
        ({"history_size": 5}, TypeError, "Did you mean 'memory'"),
        ({"bounds": (0, 1)}, TypeError, "jqn.lbfgsb takes it"),
        ({"labels": X0}, TypeError, "goes in args"),
        ({"fun": bowl}, TypeError, "with 0 in args"),
        ({"fun": lambda x, a, b: a, "args": [1, 2]}, TypeError, "args must be a tuple"),
        ({"x0": (1.0, 2.0)}, TypeError, r"give jnp.array\(x0\)"),
        ({"x0": np.array([1.0, None])}, TypeError, "dtype object"),
        ({"fun": X0, "x0": rosenbrock}, ValueError, "fun comes first"),
        ({"fun": lambda x, a: x @ (a @ x), "args": (scipy.sparse.eye(3),)}, TypeError, "BCOO"),
    ],
)
@pytest.mark.quick
def test_a_mistake_is_named(changes, error, message):
    with pytest.raises(error, match=message):
        lbfgs.run(**{"fun": rosenbrock, "x0": X0} | changes)


@pytest.mark.quick
def test_mistakes_with_states_are_named():
    state = lbfgs.init(rosenbrock, X0)
    with pytest.raises(ValueError, match="same size"):
        lbfgs.run(rosenbrock, np.zeros(4), warm_start=state)
    with pytest.raises(TypeError, match="state must come from init"):
        lbfgs.update(rosenbrock, X0)
    with pytest.raises(ValueError, match="state is a batch"):
        lbfgs.update(rosenbrock, jax.tree.map(lambda leaf: leaf[None], state))
    with pytest.raises(TypeError, match=r"float32.* now"):
        lbfgs.update(lambda x: rosenbrock(x).astype("float32"), state)
    with pytest.raises(ValueError, match="maxiter sets a shape"):
        jax.jit(lambda limit: lbfgs.run(rosenbrock, X0, trace=True, maxiter=limit))(5)


@pytest.mark.quick
def test_a_call_that_does_not_bind_names_the_function_called():
    with pytest.raises(TypeError, match=r"jqn.lbfgs.init: missing .*'x0'"):
        lbfgs.init(X0)
    with pytest.raises(TypeError, match="by keyword"):
        lbfgs.run(rosenbrock, X0, (), 100)


def test_update_may_close_over_the_args_of_init():
    state = lbfgs.init(bowl, X0, (CENTRE,))
    closed = lbfgs.update(lambda x, centre=CENTRE: bowl(x, centre), state)
    assert_allclose(closed.x, lbfgs.update(bowl, state, (CENTRE,)).x)


@pytest.mark.quick
def test_an_array_of_names_in_x0_is_held():
    names = np.array(["a", "b"], dtype=object)
    result = lbfgs.run(lambda p: bowl(p["x"], CENTRE), {"x": X0, "names": names})
    assert list(result.x["names"]) == ["a", "b"]
    assert_allclose(result.x["x"], CENTRE, atol=1e-6)
