import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jqn import Status, differential_evolution
from jqn.solvers.derivative_free import strategies
from tests.objectives import rosenbrock

KEY = jax.random.key(0)


def run(fun, x0, **options):
    return differential_evolution.run(fun, x0, **{"key": KEY, "bounds": (-5, 5)} | options)


@pytest.mark.parametrize(
    "strategy",
    [
        "adaptive",
        "best1bin",
        "best2exp",
        "rand1exp",
        "rand2bin",
        "randtobest1bin",
        "currenttobest1exp",
    ],
)
def test_each_strategy_finds_the_lowest_of_many_minima(strategy):
    result = run(
        lambda x: jnp.sum((x - 1) ** 2 - 3 * jnp.cos(6 * (x - 1))), np.zeros(2), strategy=strategy
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.quick
def test_the_other_members_of_a_mutant_are_distinct_and_equally_likely():
    """The members are unit vectors, so a mutant shows which of them it is made of."""
    draws = np.array(list(itertools.product(*[(np.arange(k) + 0.5) / k for k in (4, 3, 2)])))

    def mutants(draw):
        return strategies.mutate("rand1bin", jnp.eye(5), jnp.zeros(1, int), jnp.full(1, 0.5), draw)

    found = np.asarray(jax.vmap(mutants)(draws[..., None] + np.zeros(5)))
    assert np.all(np.sort(found) == [-0.5, 0, 0, 0.5, 1])
    assert not np.einsum("kii->ki", found).any()
    assert len(np.unique(found[:, 2], axis=0)) == 24


@pytest.mark.parametrize(
    ("strategy", "mean"), [("best1bin", 1 + 9 * 0.7), ("best1exp", (1 - 0.7**10) / 0.3)]
)
@pytest.mark.quick
def test_a_crossover_takes_as_many_entries_as_it_should(strategy, mean):
    draws = np.random.default_rng(0).uniform(size=(20_000, 11))
    counts = strategies.crossover(strategy, jnp.full(1, 0.7), draws[:, 0], draws[:, 1:]).sum(1)
    assert counts.min() >= 1
    assert_allclose(counts.mean(), mean, rtol=0.02)


def test_an_integer_program_agrees_with_scipys_milp():
    random = np.random.default_rng(1)
    prices, weights = random.uniform(1, 5, 6), random.uniform(1, 5, (2, 6))
    kinds = np.arange(6) > 0
    limit = scipy.optimize.LinearConstraint(weights, ub=20)
    truth = scipy.optimize.milp(-prices, constraints=limit, integrality=kinds, bounds=(0, 3.5))
    options = {"bounds": (0, 3.5), "integrality": kinds, "ineq": lambda x: 20 - weights @ x}
    result = run(lambda x: -prices @ x, np.full(6, 0.4), **options)
    assert_allclose(result.x, truth.x, atol=1e-6)
    assert np.all(result.x[1:] == np.round(truth.x[1:]))
    assert (result.success, result.violation) == (True, 0)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_equality_in_any_units(dtype):
    def solve(units):
        return run(jnp.sum, np.zeros(3, dtype), eq=lambda x: units * (x @ x - 3))

    result = jax.vmap(solve)(np.array([1e-9, 1, 1e9], dtype))
    assert result.success.all()
    assert_allclose(result.x, -1, atol=1e-2 if dtype is np.float32 else 1e-6)


@pytest.mark.parametrize(
    ("fun", "lowest"), [(jnp.sum, -6), (lambda x: x[0] ** 2, 0)], ids=["binding", "indifferent"]
)
def test_it_follows_a_curved_equality(fun, lowest):
    result = run(fun, np.zeros(6), eq=lambda x: x @ x - 6)
    assert_allclose([result.fun, result.x @ result.x], [lowest, 6], atol=1e-5)


def test_constraints_that_disagree_are_no_success():
    result = run(jnp.sum, np.zeros(2), ineq=lambda x: jnp.array([x[0] - 2, 1 - x[0]]), maxfev=2000)
    assert result.status == Status.INFEASIBLE
    assert result.violation >= 0.5


def test_a_polish_keeps_to_the_budget_and_to_the_integers():
    options = {"integrality": [True, False, False], "polish": True, "maxfev": 600}
    result = run(lambda x: rosenbrock(x[1:]) + (x[0] - 2.3) ** 2, np.zeros(3), **options)
    assert (result.status, result.nfev <= 600, result.x[0]) == (Status.CONVERGED_GTOL, True, 2)
    assert_allclose(result.x, [2, 1, 1], atol=1e-6)
    result = run(jnp.sum, np.zeros(2), eq=lambda x: x @ x - 2, polish=True, maxfev=1000)
    assert result.success
    assert_allclose(result.x, -1, atol=1e-7)


def test_a_given_population_is_the_first():
    members = np.arange(12.0).reshape(6, 2) / 3
    result = run(lambda x: jnp.sum((x - 2) ** 2), members[0], initial_population=members, maxiter=0)
    assert (result.nfev, result.x.tolist()) == (6, members[3].tolist())


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"strategy": "best3bin"}, "strategy must be one of"),
        ({"mutation": 0.5}, "default strategy learns"),
        ({"strategy": "best1bin", "mutation": (0.5, 3)}, "mutation must be"),
        ({"strategy": "best1bin", "recombination": 2}, "recombination must be"),
        ({"strategy": "rand2bin", "population": 5}, "population must be at least 6"),
        ({"integrality": True, "bounds": (0.2, 0.8)}, "hold no integer"),
        ({"initial_population": np.zeros((6, 3))}, "initial_population"),
    ],
)
@pytest.mark.quick
def test_a_mistake_names_its_cause(options, words):
    with pytest.raises(ValueError, match=words):
        run(jnp.sum, np.zeros(2), **options)
