"""Accepted steps, checked against the conditions as the textbook states them."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from jqn import lbfgs
from jqn._steps.line_search import (
    MOST_TRIALS,
    Bracket,
    Line,
    LineSearch,
    Sample,
    next_step,
    update_bracket,
)
from tests.objectives import rosenbrock

C1, C2 = 1e-4, 0.9


def wavy(t, ripple, power, wall):
    """Downhill at 0, with many local minima, steep far out, and NaN beyond a wall."""
    value = -t + ripple * jnp.sin(9 * t) ** 2 + (t / 3) ** power
    return jnp.where(t < wall, value, jnp.nan)


@functools.partial(jax.jit, static_argnums=0)
def search(name, first_step, shape, most_trials=MOST_TRIALS):
    linesearch, zero = LineSearch.named(name), jnp.zeros(())
    line = Line(Sample(zero, zero, zero - 1), linesearch.flatness, zero, zero, most_trials)

    def advance(state):
        return update_bracket(line, state, *jax.value_and_grad(wavy)(state.step, *shape))

    start = Bracket.initial(line.origin, zero + first_step, zero, zero)
    return jax.lax.while_loop(lambda state: ~state.is_done, advance, start)


shapes = st.tuples(st.floats(0, 1), st.floats(2, 12), st.floats(20, 1e6))
first_steps = st.floats(-12, 12).map(lambda exponent: 10**exponent)


@given(first_steps, shapes)
@pytest.mark.quick
def test_zoom_ends_on_a_strong_wolfe_step(first_step, shape):
    found = search("zoom", first_step, shape)
    value, slope = jax.value_and_grad(wavy)(found.step, *shape)
    assert found.is_satisfied
    assert value <= -C1 * found.step
    assert abs(slope) <= C2


@given(first_steps, shapes)
@pytest.mark.quick
def test_backtracking_ends_on_an_armijo_step_no_longer_than_the_first(first_step, shape):
    found = search("backtracking", first_step, shape)
    assert found.is_satisfied
    assert wavy(found.step, *shape) <= -C1 * found.step
    assert 0 < found.step <= first_step


@given(first_steps, shapes, st.integers(1, 5))
@pytest.mark.quick
def test_a_search_cut_short_keeps_its_budget_and_never_ends_uphill(first_step, shape, budget):
    found = search("zoom", first_step, shape, budget)
    assert found.trials <= budget
    assert found.found_step == (found.best_value < 0)
    if found.found_step:
        assert_allclose(wavy(found.step, *shape), found.best_value, rtol=1e-12)


@pytest.mark.quick
def test_interpolation_is_exact_on_a_cubic():
    def sample(t):
        return Sample(*jnp.array([t, t**3 - 3 * t, 3 * t**2 - 3]))

    assert_allclose(next_step(sample(0.0), sample(0.2), sample(1.4), 4.0, 0.0), 1)


@pytest.mark.parametrize("linesearch", ["zoom", "backtracking"])
@given(seed=st.integers(0, 2**32))
def test_every_step_of_a_solve_meets_its_conditions(linesearch, seed):
    x0 = np.random.default_rng(seed).uniform(-2, 2, 4)
    result = lbfgs.run(rosenbrock, x0, linesearch=linesearch, gtol=1e-4, trace="x", maxiter=300)
    values, gradients = map(np.array, jax.vmap(jax.value_and_grad(rosenbrock))(result.trace.x))
    steps, taken = np.diff(result.trace.x, axis=0), slice(int(result.nit))
    before, after = (np.sum(g * steps, 1)[taken] for g in (gradients[:-1], gradients[1:]))
    assert result.success
    assert (np.diff(values)[taken] <= C1 * before + 1e-14).all()
    assert linesearch == "backtracking" or (abs(after) <= -C2 * before * (1 + 1e-9)).all()
