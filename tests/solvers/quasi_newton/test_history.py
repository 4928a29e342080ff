"""The limited-memory operator against the dense BFGS recursion."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jqn import lbfgs
from jqn._loop import Context
from jqn._problem.preconditioner import Precond
from jqn._steps.step_length import Pair
from jqn.solvers.quasi_newton.history import History
from tests.objectives import bowl, member

MEMORY = 4


def bfgs_times(pairs, gamma, diagonal, vector):
    """H·vector by the definition of the update, which needs no n-by-n matrix."""
    if not pairs:
        return gamma * diagonal * vector
    *older, (s, y) = pairs
    inner = bfgs_times(older, gamma, diagonal, vector - y * (s @ vector) / (s @ y))
    return inner + s * (s @ vector - y @ inner) / (s @ y)


def dense_bfgs(pairs):
    s, y = pairs[-1]
    matrix = np.eye(len(s)) * (s @ y) / (y @ y)
    for s, y in pairs:
        reflection = np.eye(len(s)) - np.outer(s, y) / (s @ y)
        matrix = reflection @ matrix @ reflection.T + np.outer(s, s) / (s @ y)
    return matrix


@functools.partial(jax.jit, static_argnames="first")
def push(history, s, y, gradient, precond, first=False):
    context = Context(jnp.asarray(first), None, None, None, None, is_warm=False)
    return history.update(Pair(s, y, s @ y), context, precond, gradient)


@jax.jit
def both_products(history, gradient, precond):
    return history.matvec(gradient, precond, is_gradient=True), history.matvec(gradient, precond)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-10), (np.float32, 2e-3)])
@pytest.mark.parametrize(
    ("n", "scaled"), [(3, False), (3, True), (50, False), (50, True), (6000, False)]
)
@given(
    seed=st.integers(0, 2**32), kept=st.lists(st.booleans(), max_size=12), digits=st.integers(0, 4)
)
def test_every_form_equals_the_bfgs_recursion(n, scaled, dtype, tolerance, seed, kept, digits):
    random = np.random.default_rng(seed)
    hessian, diagonal = np.logspace(0, digits, n), random.uniform(0.5, 2, n) if scaled else 1.0
    precond = Precond(diagonal=dtype(diagonal)) if scaled else Precond()
    gradient = dtype(random.normal(size=n))
    history = History.empty(MEMORY, gradient, precond)
    history = push(history, 0 * gradient, gradient, gradient, precond, first=True)

    slots = []
    for keep in [*kept, True]:
        s = dtype(random.normal(size=n) / hessian)
        new_gradient = dtype(gradient + (1 if keep else -1) * hessian * s)
        y, gradient = new_gradient - gradient, new_gradient
        history = push(history, s, y, gradient, precond)
        slots.append((np.float64(s), np.float64(y)) if keep else None)

    pairs = [pair for pair in slots[-MEMORY:] if pair]
    s, y = pairs[-1]
    expected = bfgs_times(pairs, s @ y / (y @ (diagonal * y)), diagonal, np.float64(gradient))
    for product in both_products(history, gradient, precond):
        assert_allclose(product, expected, atol=tolerance * np.abs(expected).max())


@pytest.mark.parametrize("n", [7, 40])
@given(seed=st.integers(0, 2**32))
def test_a_solve_steps_along_the_dense_bfgs_direction(n, seed):
    x0, centre = np.random.default_rng(seed).normal(size=(2, n))
    result = lbfgs.run(bowl, x0, (centre,), memory=MEMORY, maxiter=9, trace="x")
    iterates = np.array(result.trace.x)
    gradients = np.array(jax.vmap(jax.grad(bowl), (0, None))(iterates, centre))
    pairs = list(zip(np.diff(iterates, axis=0), np.diff(gradients, axis=0), strict=True))
    for k in range(1, 9):
        direction, step = -dense_bfgs(pairs[:k][-MEMORY:]) @ gradients[k], pairs[k][0]
        assert_allclose(
            step / np.linalg.norm(step), direction / np.linalg.norm(direction), atol=1e-9
        )
    assert_allclose(result.hess_inv.todense(), dense_bfgs(pairs[-MEMORY:]), atol=1e-10)


def test_hess_inv_multiplies_pytrees_vectors_and_matrices():
    def fun(x):
        return bowl(jnp.append(x["a"], x["b"]), np.arange(5.0))

    operator = lbfgs.run(fun, {"a": np.zeros((2, 2)), "b": 0.0}, maxiter=4).hess_inv
    matrix, columns = operator.todense(), np.arange(10.0).reshape(5, 2)
    assert operator.shape == (5, 5)
    assert_allclose(operator @ columns, matrix @ columns)
    assert_allclose(operator @ columns[:, 0], matrix @ columns[:, 0])
    product = operator @ {"a": columns[:4, 0].reshape(2, 2), "b": columns[4, 0]}
    assert_allclose(np.append(product["a"], product["b"]), matrix @ columns[:, 0])
    with pytest.raises(ValueError, match="cannot multiply"):
        operator @ np.ones(4)


def test_each_member_of_a_batch_keeps_its_own_hess_inv():
    def solve(x0, maxiter):
        return lbfgs.run(bowl, x0, (np.zeros(4),), memory=3, maxiter=maxiter)

    starts, limits = np.random.default_rng(0).normal(size=(40, 4)), np.arange(40) % 8
    batch = jax.vmap(solve)(starts, limits)
    alone = [solve(*problem).hess_inv.todense() for problem in zip(starts, limits, strict=True)]
    assert_allclose(batch.hess_inv.todense(), alone, atol=1e-10)
    assert_allclose(member(batch, 5).hess_inv @ starts[0], alone[5] @ starts[0], atol=1e-10)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_long_vectors_converge_on_an_ill_conditioned_problem(dtype):
    curvatures = np.geomspace(1, 1e4, 6000, dtype=dtype)

    def fun(x):
        return jnp.sum(curvatures * (x - 1) ** 2)

    # A precond of 1 takes the recursion that never squares the pairs.
    fast, careful = (lbfgs.run(fun, 0 * curvatures, precond=p, gtol=1e-2) for p in (None, 1.0))
    assert fast.success
    assert_allclose(fast.x, 1, atol=1e-2)
    assert fast.nfev < 1.2 * careful.nfev
