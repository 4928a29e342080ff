"""States that a release has stored open in every later one."""

import json
import pathlib

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqn
from tests.objectives import bowl


def problem_for(solver):
    n = 1 if "scalar" in solver.traits else 3
    return np.array([-1.2, 1.0, 0.5])[:n], (np.array([0.3, -2.0, 1.5])[:n],)


@pytest.mark.needs("any")
def test_a_state_stored_in_format_1_goes_on(solver, request):
    """A new solver adds its line to the file. No line changes: that takes a new format."""
    text = pathlib.Path(__file__).with_name("states_format_1.json").read_text()
    stored = json.loads(text)[request.node.callspec.id]
    x0, args = problem_for(solver)
    blank = jax.eval_shape(lambda: solver.init(bowl, x0, args))
    leaves, _ = jax.tree.flatten_with_path(blank._in_format(1))
    assert [[jax.tree_util.keystr(path), str(a.dtype), list(a.shape)] for path, a in leaves] == [
        entry[:3] for entry in stored
    ]
    state = jqn.restore([np.array(a, dtype).reshape(shape) for _, dtype, shape, a in stored], blank)
    assert state.nit == (0 if "leaps" in solver.traits else 2)
    fun = bowl if "values" in solver.traits else jax.grad(bowl)
    fun = (lambda *a: -solver.RATE * jax.grad(bowl)(*a)) if "map" in solver.traits else fun
    assert_allclose(state.fun, fun(state.x, *args))
    later = solver.update(bowl, state, args)
    assert later.nit == state.nit + 1
    assert_allclose(later.fun, fun(later.x, *args))
    assert bowl(later.x, *args) < bowl(x0, *args) or "blind" in solver.traits
