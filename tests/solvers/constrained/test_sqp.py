"""What is particular to SQP. `test_constrained.py` and `test_units.py` run it with the others."""

import itertools
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqn
from bench import honesty
from jqn import Status, sqp
from jqn._problem import Box
from jqn.solvers.constrained.sequential import subproblem
from tests.objectives import Spy, positive_definite, rosenbrock, step_until_stopped
from tests.solvers.constrained.test_constrained import HS71, START, product_cost

SOLUTION = [1, 4.74299963, 3.82114998, 1.37940829]


def test_the_subproblem_is_a_quadratic_program_with_penalties():
    """With small limits the constraints cannot all be met, and slack variables say the same."""
    random, n, m = np.random.default_rng(0), 4, 7
    is_equality, seen = np.arange(m) < 2, set()
    for limit in np.geomspace(0.1, 1e4, 40):
        B, g = positive_definite(random, n, 100), 10 * random.normal(size=n)
        J, c, limits = random.normal(size=(m, n)), random.normal(size=m) + 1, np.full(m, limit)
        J[-1], c[-1] = 2 * J[-2], 2 * c[-2]
        box = Box(np.array([-1, -np.inf, 0, -2]), np.array([1, 0.5, 0, np.inf]))
        found = jax.jit(subproblem.solve)(
            subproblem.Subproblem(B, g, J, c, 0 * c, is_equality, limits, box)
        )
        expected = jqn.qp.run(
            np.pad(B, (0, m)),
            np.concatenate([g, limits]),
            G=np.block([[-J, -np.eye(m)], [J[:2], -np.eye(m)[:2]]]),
            h=np.concatenate([c, -c[:2]]),
            bounds=(np.pad(box.lower, (0, m)), np.pad(box.upper, (0, m), constant_values=np.inf)),
        )
        assert_allclose(found.step, expected.x[:n], atol=1e-9)
        assert found.is_consistent == (expected.x[n:].max() < 1e-9)
        seen.add(bool(found.is_consistent))
    assert seen == {False, True}


@pytest.mark.parametrize(
    "hess", [None, "exact", jax.hessian(product_cost)], ids=["bfgs", "exact", "given"]
)
def test_each_hessian_gives_a_published_solution_and_counts_its_evaluations(hess):
    spy = Spy(product_cost)
    result = sqp.run(spy, START, hess=hess, **HS71)
    points = np.array(spy.drain())
    assert result.success
    assert_allclose(result.x, SOLUTION, atol=1e-7)
    assert len(points) == result.nfev
    assert 1 <= points.min() <= points.max() <= 5


def test_the_exact_hessian_converges_quadratically_and_update_follows_it():
    callables = {"eq": HS71["eq"], "ineq": HS71["ineq"]}
    first = sqp.init(product_cost, START, hess="exact", **HS71)
    states = step_until_stopped(sqp, product_cost, first, **callables)
    errors = [abs(state.x - states[-1].x).max() for state in states]
    pairs = [(a, b) for a, b in itertools.pairwise(errors) if a < 0.1 and b > 1e-12]
    assert pairs
    assert all(b < 10 * a**2 for a, b in pairs)
    with pytest.raises(ValueError, match="the eq and ineq that init was given"):
        sqp.update(product_cost, first, eq=HS71["eq"])


def test_no_maratos_effect():
    """Nocedal and Wright's example 15.4, in which a whole step raises both f and the violation."""

    def fun(x):
        return 2 * (x @ x - 1) - x[0]

    for angle in (0.3, 0.1, 0.03):
        x0 = np.array([np.cos(angle), np.sin(angle)])
        result = sqp.run(fun, x0, eq=lambda x: x @ x - 1, hess="exact", trace="x", maxiter=20)
        errors = abs(result.trace.x[1 : result.nit + 1] - np.array([1, 0])).max(1)
        assert result.success
        assert np.all(errors[1:] <= errors[:-1] / 10)  # A shortened step would leave half or more.


def test_linearised_constraints_that_are_inconsistent():
    """From 0.5 the circle asks for a step of 3.75, and the bound allows 2.5."""
    result = sqp.run(lambda x: x, 0.5, eq=lambda x: x**2 - 4, bounds=(0, 3))
    assert result.success
    assert_allclose([result.x, result.multipliers.eq], [2, 0.25])


def test_it_leaves_a_saddle_point_that_symmetry_leads_to():
    result = sqp.run(lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2, [1.0, 0.0])
    assert result.success
    assert_allclose(abs(result.x), [0, 1], atol=1e-8)


def test_variables_whose_derivatives_fade_give_no_false_success():
    """Chemical equilibrium in logarithms, as in Hock and Schittkowski's problem 111."""
    energies = -np.array(
        [6.089, 17.164, 34.054, 5.914, 24.721, 14.986, 24.1, 10.708, 26.662, 22.179]
    )
    atoms = np.array(
        [
            [1, 2, 2, 0, 0, 1, 0, 0, 0, 1],
            [0, 0, 0, 1, 2, 1, 1, 0, 0, 0],
            [0, 0, 1, 0, 0, 0, 1, 1, 2, 1],
        ]
    )

    def solve(x0):
        return sqp.run(
            lambda x: jnp.exp(x) @ (energies + jax.nn.log_softmax(x)),
            x0,
            eq=lambda x: atoms @ jnp.exp(x) - np.array([2, 1, 1]),
            bounds=(-100, 100),
        )

    results = jax.vmap(solve)(np.random.default_rng(0).normal(-2.3, 0.7, (20, 10)))
    assert results.success.mean() > 0.8
    assert_allclose(results.fun[results.success], -47.76109086, atol=1e-3)


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_hessians_by_differences_give_no_false_success(dtype):
    def solve(case):
        @jax.custom_jvp
        def gradient(x):
            return jax.grad(case.constrained)(x)

        @gradient.defjvp
        def _(primals, tangents):
            raise NotImplementedError

        return sqp.run(case.constrained, case.x0, jac=gradient, eq=case.eq, ineq=case.ineq)

    solve = jax.jit(jax.vmap(solve))
    for family in honesty.FAMILIES:
        cases = honesty.draw("constrained", family, dtype, 30)
        results = solve(cases)
        outcomes = honesty.judge("constrained", cases, results.x, results.success)
        assert not outcomes.is_false.any(), family
        assert (outcomes.is_solved | ~outcomes.is_resolvable).mean() > 0.9, family


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 3e-5), (np.float64, 1e-9)])
def test_an_entropy_whose_variables_pass_by_their_bounds(dtype, tolerance):
    """There the curvature is huge, so Newton's steps are tiny although x is far from right."""
    bins = np.arange(20, dtype=dtype)
    for ratio in (0.05, 0.23, 3.0):
        expected = ratio ** np.arange(20.0) / np.sum(ratio ** np.arange(20.0))
        result = sqp.run(
            lambda p, mean: p @ jnp.log(p),
            np.full(20, 0.05, dtype),
            (dtype(expected @ bins),),
            eq=lambda p, mean: jnp.array([p.sum() - 1, p @ bins - mean]),
            bounds=(1e-12, None),
        )
        assert result.success
        assert_allclose(result.x, expected, atol=tolerance)


def test_a_minimum_that_lies_on_its_bound_with_no_slope():
    """Counts that equal the background. The slope in the signal is then noise, of either sign."""
    signal = np.array([12.0, 11.0])

    def solve(background):
        def likelihood(x):
            rates = jnp.concatenate([x[0] * signal + x[1:] * background, 100 * x[1:]])
            return jnp.sum(rates - jnp.append(background, jnp.full(2, 100)) * jnp.log(rates))

        return sqp.run(likelihood, np.ones(3), bounds=([0, 1e-10, 1e-10], 10))

    results = jax.lax.map(solve, np.random.default_rng(0).uniform(20, 80, (100, 2)))
    assert results.success.all()
    assert_allclose(results.x, np.tile([0, 1, 1], (100, 1)), atol=1e-8)


def test_a_trajectory_whose_hessian_is_definite_only_along_the_dynamics():
    """A pendulum swings up in 15 steps. The unknowns are its angles, speeds and torques."""

    def dynamics(x):
        angles, speeds = jnp.pad(x[:2], ((0, 0), (1, 0)))
        kicks = jnp.diff(speeds) - 8 / 15 * (x[2] - jnp.sin(angles[:-1]))
        return jnp.diff(angles) - 8 / 15 * x[1], kicks, angles[-1] - np.pi, speeds[-1]

    def effort(x):
        return 8 / 15 * x[2] @ x[2]

    most = np.array([[np.inf], [np.inf], [1.5]]) * np.ones(15)
    problem = {"eq": dynamics, "bounds": (-most, most)}
    result = sqp.run(effort, np.zeros((3, 15)), hess="exact", **problem)
    assert (result.success, result.nit < 40) == (True, True)
    assert jqn.kkt(effort, result.x, multipliers=result.multipliers, **problem).error < 1e-9


def test_budgets_hold():
    for maxfev in range(1, 9):
        result = sqp.run(product_cost, START, maxfev=maxfev, **HS71)
        assert (result.status, result.nfev <= maxfev) == (Status.MAX_EVALUATIONS, True)
        assert_allclose(result.fun, product_cost(result.x))


def test_a_warm_start_keeps_the_multipliers_and_the_hessian():
    earlier = pickle.loads(pickle.dumps(sqp.run(product_cost, START, **HS71)))
    warm = sqp.run(product_cost, earlier.x, warm_start=earlier.state, gtol=1e-6, **HS71)
    assert (warm.success, warm.nit, warm.nfev) == (True, 0, 1)


@pytest.mark.quick
def test_mistakes_name_their_cause():
    with pytest.raises(ValueError, match='hess must be None, "exact" or a function'):
        sqp.run(rosenbrock, np.zeros(2), hess=np.eye(2))
    with pytest.raises(ValueError, match=r"size_limit.*jqn\.augmented_lagrangian"):
        sqp.run(rosenbrock, np.zeros(6000))
