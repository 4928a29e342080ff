"""What is drawn is what the solves recorded."""

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from tests.objectives import rosenbrock

STARTS = np.array([[-1.2, 1.0], [0.0, -1.0]])


@pytest.fixture
def ax():
    return Figure().subplots()


def solve(x0):
    return jqn.lbfgs.run(rosenbrock, x0, trace="x", maxiter=60)


def test_convergence_has_a_curve_for_each_member_and_a_label_for_each_solve(ax):
    one, batch = solve(STARTS[0]), jax.vmap(solve)(STARTS)
    jqn.plot.convergence({"one": one.trace, "batch": batch}, "fun", ax=ax)
    assert_array_equal([line.get_ydata() for line in ax.lines], [one.trace.fun, *batch.trace.fun])
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["one", "batch"]


def test_negative_values_get_a_linear_axis(ax):
    result = jqn.lbfgs.run(lambda x: x**2 - 1, 3.0, trace=True, maxiter=9)
    assert jqn.plot.convergence(result, "fun", ax=ax).get_yscale() == "linear"


def test_a_path_of_a_pytree_lies_on_its_contours(ax):
    def fun(p, stretch):
        return p["a"] ** 2 + stretch * p["b"] ** 2

    result = jqn.lbfgs.run(fun, {"a": 2.0, "b": 1.0}, (5.0,), trace="x", maxiter=20)
    jqn.plot.path(fun, result, (5.0,), ax=ax)
    assert_array_equal(ax.lines[0].get_xydata().T, [result.trace.x["a"], result.trace.x["b"]])
    contours, stars = ax.collections
    a, b = contours.get_paths()[8].vertices.T
    assert_allclose(a**2 + 5 * b**2, contours.levels[8], rtol=1e-3)
    assert_allclose(stars.get_offsets(), [[0, 0]], atol=1e-7)


def test_a_profile_counts_the_problems_within_each_factor(ax):
    costs = {"a": [1, 6, np.nan, np.inf], "b": [2, 2, 5, np.inf]}
    a, b = jqn.plot.performance_profile(costs, ax=ax).lines
    assert_allclose(a.get_xydata()[:3], [[1, 0.25], [2, 0.25], [3, 0.5]])
    assert_allclose(b.get_xydata()[:3], [[1, 0.5], [2, 0.75], [3, 0.75]])


def test_mistakes_name_their_cause(ax):
    with pytest.raises(ValueError, match="trace=True"):
        jqn.plot.convergence(jqn.lbfgs.run(rosenbrock, STARTS[0]), ax=ax)
    with pytest.raises(ValueError, match="two real unknowns"):
        jqn.plot.path(rosenbrock, solve(np.zeros(3)), ax=ax)
    with pytest.raises(ValueError, match="the same problems"):
        jqn.plot.performance_profile({"a": [1], "b": [1, 2]}, ax=ax)
