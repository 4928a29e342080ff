"""Derivatives of a solution, against the closed form of ridge regression."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jqn import lbfgs

RANDOM = np.random.default_rng(0)
DESIGN, TARGETS = RANDOM.normal(size=(12, 4)), RANDOM.normal(size=12)


def ridge(x, penalty):
    return jnp.sum((DESIGN @ x - TARGETS) ** 2) + penalty * x @ x, jnp.sum(x**3) * penalty


def solved(penalty, **options):
    result = lbfgs.run(ridge, np.zeros(4), (penalty,), has_aux=True, gtol=1e-11, **options)
    return jnp.append(result.x, jnp.stack([result.fun, result.aux]))


def closed_form(penalty):
    x = jnp.linalg.solve(DESIGN.T @ DESIGN + penalty * jnp.eye(4), DESIGN.T @ TARGETS)
    return jnp.append(x, jnp.stack(ridge(x, penalty)))


@pytest.mark.parametrize(
    "transform",
    [
        jax.jacfwd,
        lambda f: jax.jit(jax.jacrev(f)),
        lambda f: jax.jacrev(jax.jit(f)),
        jax.hessian,
        lambda f: lambda p: jax.vmap(jax.jacrev(f))(p * jnp.arange(1.0, 41)),
        lambda f: jax.jacrev(lambda p: jax.vmap(f)(p * jnp.arange(1.0, 4))),
    ],
    ids=["jacfwd", "jit of jacrev", "jacrev of jit", "hessian", "vmap of jacrev", "jacrev of vmap"],
)
def test_derivatives_of_x_fun_and_aux(transform):
    assert_allclose(transform(solved)(0.7), transform(closed_form)(0.7), atol=1e-9)


def test_a_large_problem_is_differentiated_without_its_hessian():
    weights = np.linspace(1, 5, 2000)

    def total(t):
        return jnp.sum(lbfgs.run(lambda x: jnp.sum(weights * x**2 / 2 - t * x), 0 * weights).x)

    assert_allclose(jax.grad(total)(2.0), np.sum(1 / weights), rtol=1e-8)


def test_the_solution_does_not_depend_on_the_start():
    assert jax.grad(lambda x0: lbfgs.run(lambda x: (x - 1) ** 4 + x**2, x0).x)(3.0) == 0


def test_an_unconverged_member_gets_nan_and_spoils_no_other():
    slopes = jax.vmap(jax.jacrev(lambda p, limit: solved(p, maxiter=limit)))(
        np.array([0.7, 0.7]), np.array([1, 100])
    )
    assert np.isnan(slopes[0]).all()
    assert_allclose(slopes[1], jax.jacfwd(closed_form)(0.7), atol=1e-9)


def test_a_singular_hessian_gives_nan_for_x_and_the_true_slope_for_fun():
    def solve(t):
        return lbfgs.run(lambda x: (x[0] + x[1] - t) ** 2 + t**2, np.zeros(2))

    assert np.isnan(jax.grad(lambda t: solve(t).x[0])(3.0))
    assert_allclose(jax.grad(lambda t: solve(t).fun)(3.0), 6)
