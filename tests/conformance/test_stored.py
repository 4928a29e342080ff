"""States that a release has stored open in every later one."""

import json
import pathlib

import jax
import numpy as np
from numpy.testing import assert_allclose

from tests.objectives import bowl

START = np.array([-1.2, 1.0, 0.5])
CENTRE = np.array([0.3, -2.0, 1.5])


def test_a_state_stored_in_format_1_goes_on(solver, request):
    """A new solver adds its line to the file. No line changes: that takes a new format."""
    text = pathlib.Path(__file__).with_name("states_format_1.json").read_text()
    stored = json.loads(text)[request.node.callspec.id]
    blank = jax.eval_shape(lambda: solver.init(bowl, START, (CENTRE,)))
    leaves, treedef = jax.tree.flatten_with_path(blank)
    assert [[jax.tree_util.keystr(path), str(a.dtype), list(a.shape)] for path, a in leaves] == [
        entry[:3] for entry in stored
    ]
    state = treedef.unflatten([np.array(a, dtype).reshape(shape) for _, dtype, shape, a in stored])
    assert state.nit == 2
    assert_allclose(state.fun, bowl(state.x, CENTRE))
    later = solver.update(bowl, state, (CENTRE,))
    assert later.nit == 3
    assert later.fun < bowl(START, CENTRE)
    assert np.any(later.x != state.x)
