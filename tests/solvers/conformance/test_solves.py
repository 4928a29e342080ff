"""Every solver, run once."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.objectives import bowl


@pytest.mark.quick
@pytest.mark.needs("each")
def test_it_finds_the_minimum_of_a_bowl(solver):
    n = 1 if "scalar" in solver.traits else 3
    centre = np.array([0.3, -2.0, 1.5])[:n]
    result = solver.run(bowl, np.array([-1.2, 1.0, 0.5])[:n], (centre,))
    assert_allclose(result.x, centre, atol=1e-3)
    # AdamW's weight decay holds it just short of the minimum.
    assert result.success != solver.module.__name__.endswith("adamw")
