"""A default success is a minimum, whatever the units and however narrow the valley."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from tests.objectives import bowl, one_program, rosenbrock, step_until_stopped

MINIMISERS = [jqn.lbfgs, jqn.bfgs, jqn.newton_cg]
each_minimiser = pytest.mark.parametrize("solver", MINIMISERS, ids=lambda s: s.__name__)


def line_misfit(p, origin):
    k = jnp.arange(20, dtype=p.dtype)
    return jnp.sum((p[0] * (origin + k) + p[1] - 2 * k - 1) ** 2)


def tiny_and_flat(p):
    return (p[0] - 1e-6) ** 2 + 1e-12 * (p[1] - 1) ** 2


def in_units(x, units):
    return bowl(x / units, jnp.ones_like(x))


@each_minimiser
def test_float32_cases_of_two_variables(solver):
    units, timestamps, low_weight = one_program(
        tiny_and_flat,
        lambda p: line_misfit(p, 2e4),
        lambda p: (p[0] - 1) ** 2 + 1e-12 * (p[1] - 1) ** 2,
    )
    for fun, answer in [(units, [1e-6, 1]), (timestamps, [2, -39999]), (low_weight, [1, 1])]:
        result = solver.run(fun, np.zeros(2, np.float32))
        assert result.success
        assert_allclose(result.x, answer, rtol=1e-3)


@each_minimiser
def test_float64_cases_of_two_variables(solver):
    t = np.linspace(0, 5e-9, 30)
    timestamps, decay = one_program(
        lambda p: line_misfit(p, 1.7e9),
        lambda p: jnp.sum((p[0] * jnp.exp(-t / p[1]) - 2 * np.exp(-t / 1e-9)) ** 2),
    )
    for fun, x0, answer in [(timestamps, [0, 0], [2, 1 - 3.4e9]), (decay, [1, 2e-9], [2, 1e-9])]:
        result = solver.run(fun, np.array(x0, float))
        assert result.success
        assert_allclose(result.x, answer, rtol=1e-5)


@each_minimiser
def test_no_success_far_up_rosenbrocks_valley(solver):
    starts = np.random.default_rng(0).uniform(-1e4, 1e4, (200, 6)).astype(np.float32)
    results = jax.vmap(lambda x0: solver.run(rosenbrock, x0))(starts)
    assert np.all(results.fun[results.success] < 4)  # The higher of its two minima is 3.97.
    assert results.success.mean() > 0.98


def test_units_change_neither_the_answer_nor_the_success():
    units = (10 ** np.random.default_rng(0).uniform(-7, 7, (100, 6))).astype(np.float32)
    results = jax.vmap(lambda u: jqn.lbfgs.run(in_units, 0 * u, (u,)))(units)
    assert np.all(results.success)
    assert_allclose(results.x, units, rtol=1e-3)


def test_a_problem_too_large_for_a_diagonal_is_still_solved_in_mixed_units():
    units = np.repeat([1e-5, 1e5], 3000).astype(np.float32)

    def fun(x):
        u = x / units - 1
        return jnp.sum(u**2 + u**4) + jnp.sum(jnp.diff(u) ** 2)

    result = jqn.lbfgs.run(fun, np.zeros_like(units))
    assert result.success
    assert_allclose(result.x, units, rtol=1e-3)


def test_minima_with_no_curvature_or_no_size_are_successes():
    rng = np.random.default_rng(0)
    wide, data = rng.normal(size=(3, 6)), rng.normal(size=(40, 6))
    margins = data * np.sign(data @ rng.normal(size=6))[:, None]
    wide, margins = wide.astype(np.float32), margins.astype(np.float32)
    objectives = one_program(
        lambda x: jnp.sum(x**4),
        lambda x: jnp.sum((margins @ x) ** 2),
        lambda x: jnp.sum((wide @ x - 1) ** 2),
        lambda x: jnp.mean(jnp.logaddexp(0, -margins @ x)),
    )
    for fun in objectives:
        for x0 in rng.normal(size=(10, 6)).astype(np.float32):
            result = jqn.lbfgs.run(fun, x0)
            assert result.success
            assert result.fun < 1e-9
            assert result.nfev < 500


def test_update_makes_the_same_checks_as_run():
    seen = []
    result = jqn.lbfgs.run(
        line_misfit, np.zeros(2), (1.7e9,), trace="x", maxiter=99, callback=seen.append
    )
    states = step_until_stopped(
        jqn.lbfgs, lambda p: line_misfit(p, 1.7e9), jqn.lbfgs.init(line_misfit, [0.0, 0], (1.7e9,))
    )
    assert [iterate.nit for iterate in seen] == list(range(1, result.nit + 1))
    assert_array_equal([iterate.x for iterate in seen], result.trace.x[1 : result.nit + 1])
    assert np.diff([state.nit for state in states]).max() == 1
    assert states[-1].status == result.status
    assert_allclose(states[-1].x, result.x, rtol=1e-6)


def test_a_budget_that_ends_within_the_check_is_no_success():
    budgets = np.arange(1, 40)
    results = jax.vmap(lambda most: jqn.lbfgs.run(tiny_and_flat, np.zeros(2), maxfev=most))(budgets)
    assert np.all(results.nfev <= budgets)
    assert results.success[-1]
    assert_allclose(results.x[results.success, 1], 1, rtol=1e-5)
    assert np.all(results.status[~results.success] == jqn.Status.MAX_EVALUATIONS)


def test_a_warm_start_at_the_answer_is_checked_by_update_too():
    x0, args = np.zeros(3), (np.ones(3),)
    first = jqn.lbfgs.run(bowl, x0, args)
    again = jqn.lbfgs.run(bowl, first.x, args, warm_start=first.state)
    state = jqn.lbfgs.update(
        bowl, jqn.lbfgs.init(bowl, first.x, args, warm_start=first.state), args
    )
    assert again.success
    assert (again.nit, state.nit, state.status, state.nfev) == (0, 0, again.status, again.nfev)


@pytest.mark.parametrize(
    ("solver", "options"),
    [
        (jqn.lbfgs, {}),
        (jqn.lbfgsb, {}),
        (jqn.bfgs, {}),
        (jqn.newton_cg, {}),
        (jqn.gradient_descent, {}),
        (jqn.adam, {"learning_rate": 0.1}),
        (jqn.proximal_gradient, {"prox": jqn.prox.l1(0.0)}),
    ],
    ids=lambda value: getattr(value, "__name__", ""),
)
def test_x_scale_gives_the_iterates_of_the_scaled_problem(solver, options):
    units = np.array([[1.0, 1, 1], [2.0**-20, 1, 2.0**25]])
    results = jax.vmap(
        lambda u: solver.run(in_units, 3 * u, (u,), x_scale=u, maxiter=4, **options)
    )(units)
    assert results.fun[0] < in_units(3 * units[0], units[0])
    assert_allclose(results.x[1], results.x[0] * units[1], rtol=1e-9)


@pytest.mark.quick
def test_a_bad_x_scale_is_explained():
    with pytest.raises(ValueError, match="x_scale must be positive"):
        jqn.lbfgs.run(rosenbrock, np.ones(2), x_scale=[1, 0])
    with pytest.raises(ValueError, match="x_scale has shape"):
        jqn.lbfgs.run(rosenbrock, np.ones(2), x_scale=np.ones(3))
    with pytest.raises(ValueError, match="precond or x_scale"):
        jqn.lbfgs.run(rosenbrock, np.ones(2), x_scale=2.0, precond=2.0)
    with pytest.raises(ValueError, match="cannot use x_scale"):
        jqn.projected_gradient.run(rosenbrock, np.ones(2), x_scale=2.0, projection=jnp.abs)


def test_a_variable_with_no_effect_stays_where_it_is():
    result = jqn.lbfgs.run(lambda p: line_misfit(p[:2], 1.7e9), np.array([0.0, 0, 5]))
    assert_allclose(result.x[0], 2, rtol=1e-5)
    assert result.x[2] == 5


@pytest.mark.parametrize(("mean", "spread"), [(1e8, 1e7), (1.7e9, 86400)])
def test_a_very_high_start_excuses_no_gain(mean, spread):
    """The likelihood falls by 1e18 on the way out, and by a few hundred at the end."""

    def nll(p, data):
        return jnp.sum(jnp.log(p[1]) + ((data - p[0]) / p[1]) ** 2 / 2)

    data = mean + spread * np.linspace(-2, 2, 500)
    result = jqn.lbfgs.run(nll, np.float32([0, 1]), (np.float32(data),))
    assert result.success
    assert_allclose(result.x, [mean, data.std()], atol=data.std() / 100)
