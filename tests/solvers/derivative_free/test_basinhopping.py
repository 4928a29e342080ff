import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqn
from bench.speed.clusters import energy
from jqn import Status, basinhopping

KEY = jax.random.key(0)


def ripples(x):
    return jnp.sum((x - 1) ** 2 - 3 * jnp.cos(6 * (x - 1)))


def test_chains_find_the_icosahedron_of_13_atoms():
    """Its energy is in the Cambridge Cluster Database."""
    x0 = np.random.default_rng(0).uniform(-1.2, 1.2, (13, 3))
    result = basinhopping.run(energy, x0, key=KEY, step=0.4, chains=4, maxiter=30, gtol=1e-5)
    assert (result.status, result.nit) == (Status.SCHEDULE_FINISHED, 30)
    assert_allclose(result.fun, -44.326801, atol=1e-6)


def test_a_solver_with_no_derivative_and_a_step_of_ones_own():
    def step(key, x):
        return x + jax.random.randint(key, x.shape, -1, 2) * np.pi / 3

    options = {"solver": jqn.nelder_mead, "step": step}
    state = basinhopping.init(ripples, np.array([3.0, -1]), key=KEY, temperature=0.0, **options)
    update = jax.jit(lambda state: basinhopping.update(ripples, state, **options))
    for _ in range(40):
        state = update(state)
    assert_allclose(state.x, 1, atol=1e-6)


def test_a_fit_finds_a_frequency():
    t = np.linspace(0, 10, 200)
    options = {"solver": jqn.levenberg_marquardt, "bounds": (0, 10), "key": KEY, "maxiter": 300}
    result = basinhopping.run(lambda w: jnp.sin(w * t) - np.sin(7 * t), 1.0, **options)
    assert result.success
    assert_allclose([result.x, result.cost], [7, 0], atol=1e-9)
    assert result.fun.shape == t.shape


def test_the_local_solvers_constraints_hold():
    def solve(limit):
        local = {"ineq": lambda x: jnp.array([x - 2.5, limit - x])}
        return basinhopping.run(
            ripples, 6.0, key=KEY, solver=jqn.sqp, solver_options=local, maxiter=30
        )

    truth = np.linspace(2.5, 7, 1_000_001)
    assert_allclose(solve(7.0).x, truth[jax.vmap(ripples)(truth).argmin()], atol=1e-5)
    assert solve(2.0).status == Status.INFEASIBLE


def test_local_solves_that_never_converge_are_no_success():
    result = basinhopping.run(
        ripples, np.full(5, 3.0), key=KEY, solver_options={"maxiter": 1}, maxiter=5
    )
    assert result.status == Status.MAX_ITERATIONS


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"solver": "lbfgs"}, TypeError, "solver's module"),
        ({"solver": jqn.bfgs, "bounds": (0, 1)}, ValueError, "takes no bounds"),
        ({"solver_options": {"memry": 3}}, TypeError, "Did you mean 'memory'"),
        ({"chains": 0}, ValueError, "chains must be at least 1"),
        ({"chains": 4, "maxfev": 3}, ValueError, "maxfev must allow"),
        ({"step": -1.0}, ValueError, "step must be positive"),
    ],
)
@pytest.mark.quick
def test_a_mistake_names_its_cause(options, error, words):
    with pytest.raises(error, match=words):
        basinhopping.run(ripples, np.zeros(2), key=KEY, **options)
