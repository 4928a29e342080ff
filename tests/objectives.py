"""Objectives and helpers that several test files share."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn

WITH_CHECK = pytest.mark.xfail(reason="the curvature check holds ten more vectors", strict=True)


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def bowl(x, centre):
    """Smooth, convex and not quadratic, with its minimum at ``centre``."""
    offset = x - centre
    weights = jnp.arange(1, x.size + 1, dtype=x.dtype)
    return jnp.sum(weights * offset**2 + offset**4) + jnp.sum(offset) ** 2


def one_program(*objectives):
    """The same objectives, as branches of one that is compiled once. Their index is its data."""

    def branch(index):
        return lambda *inputs: jax.lax.switch(jnp.squeeze(index), objectives, *inputs)

    return [branch(np.array([index])) for index in range(len(objectives))]


def quadratic(x, matrix, vector):
    return x @ matrix @ x / 2 - vector @ x


def positive_definite(random, n, condition):
    basis, _ = np.linalg.qr(random.normal(size=(n, n)))
    return basis * np.geomspace(1, condition, n) @ basis.T


def largest_gradient(fun, x, *args):
    return max(float(jnp.max(jnp.abs(leaf))) for leaf in jax.tree.leaves(jax.grad(fun)(x, *args)))


def member(batch, index):
    return jax.tree.map(lambda leaf: leaf[index], batch)


def step_until_stopped(solver, fun, state, *args, **callables):
    """Every state on the way, the first and the last included."""
    states = [state]
    while states[-1].status == jqn.Status.RUNNING:
        states.append(solver.update(fun, states[-1], *args, **callables))
    return states


class Spy:
    """Wraps an objective, and notes each point at which it really is evaluated."""

    def __init__(self, fun):
        self.fun, self.points = fun, []
        # Under jit the callback stays the same object, so a second solve is not compiled again.
        self.note = jax.jit(lambda x: jax.debug.callback(self._append, x))

    def _append(self, x):
        self.points.append(np.array(x))

    def __call__(self, x, *args):
        self.note(x)
        return self.fun(x, *args)

    def drain(self):
        jax.effects_barrier()
        points, self.points = self.points, []
        return points


def operations(exported):
    """An exported program's text without its source locations, which hold the names of tests."""
    return "\n".join(
        line for line in exported.mlir_module().splitlines() if not line.startswith("#loc")
    )
