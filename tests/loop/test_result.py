import json
import pathlib
import pickle

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jqn import Status, gauss_newton, lbfgs, restore
from tests.objectives import rosenbrock, step_until_stopped

X0 = np.array([-1.2, 1.0])


@pytest.mark.quick
def test_every_status_has_its_own_sentence():
    assert len({status.message for status in Status}) == len(Status)


@pytest.mark.quick
def test_message_and_repr_serve_a_batch():
    result = jax.vmap(lambda limit: lbfgs.run(rosenbrock, X0, maxiter=limit))(np.array([1, 2, 99]))
    assert result.message.splitlines() == [
        f"1 of 3: {Status.CONVERGED_GTOL.message}",
        f"2 of 3: {Status.MAX_ITERATIONS.message}",
    ]
    assert repr(result).startswith(result.message)
    assert (result.multipliers, result.violation, result.aux) == (None, None, None)


@pytest.mark.quick
def test_message_under_jit_says_why_not():
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: lbfgs.run(rosenbrock, X0).message)()


@pytest.mark.quick
def test_a_pickled_state_goes_on_with_the_same_iterates():
    states = step_until_stopped(lbfgs, rosenbrock, lbfgs.init(rosenbrock, X0))
    restored = pickle.loads(pickle.dumps(states[5]))
    assert_array_equal(lbfgs.update(rosenbrock, restored).x, states[6].x)


@pytest.mark.parametrize("n", [2, 33])
def test_a_state_stored_in_format_1_goes_on(n):
    """The file is never regenerated: a new format adds a file and a migration."""
    text = pathlib.Path(__file__).with_name("states_format_1.json").read_text()
    stored = json.loads(text)[f"lbfgs, n = {n}"]
    x0 = np.linspace(-1, 0.5, n)
    leaves = [np.array(values, dtype) for _, dtype, values in stored]
    state = restore(leaves, lbfgs.init(rosenbrock, x0, memory=2))
    expected = lbfgs.run(rosenbrock, x0, memory=2, maxiter=int(state.nit) + 1)
    assert_allclose(lbfgs.update(rosenbrock, state).x, expected.x, atol=1e-10)


def test_a_start_with_no_slope_is_pointed_out():
    assert "exactly zero at x0" in lbfgs.run(lambda x: rosenbrock(x.round()), X0).message
    assert lbfgs.run(rosenbrock, X0, gtol=1e9).message == Status.CONVERGED_GTOL.message
    assert "exactly zero" not in gauss_newton.run(lambda x: x - 1, np.ones(2), gtol=1e-9).message
