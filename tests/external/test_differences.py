"""Differences are accurate in any units, and stay within the bounds."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jqn._external.differences import jacobian

pytestmark = pytest.mark.quick


def slopes(fun, x, lower=-np.inf, upper=np.inf, eps=2.2e-16):
    x = np.array(x, float)
    with np.errstate(all="ignore"):
        return jacobian(fun, x, fun(x), (lower + 0 * x, upper + 0 * x), eps)


@pytest.mark.parametrize("units", [1e-12, 1e-4, 1, 1e9])
@pytest.mark.parametrize("at", [0, 1e-9, 0.7, 1e5])
def test_a_variable_of_any_size(units, at):
    found = slopes(lambda x: 3 + np.sin(x / units - at + 1), [at * units])
    assert_allclose(found * units, np.cos(1), rtol=1e-5)


@pytest.mark.parametrize("x", [0, 1e-300, 1e-8, 1e-7])
def test_a_narrow_box_is_never_left(x):
    def fun(x):
        assert 0 <= x[0] <= 1e-7
        return np.exp(1e6 * x)

    assert_allclose(slopes(fun, [x], 0, 1e-7), 1e6 * np.exp(1e6 * x), rtol=1e-6)


def test_a_side_with_no_value_is_left_out():
    assert_allclose(slopes(lambda x: np.where(x < 1, np.nan, x**2), [1.0]), 2, rtol=1e-8)
