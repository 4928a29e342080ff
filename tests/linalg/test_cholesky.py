"""The small Cholesky factorisation, against NumPy's."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jqn._linalg.cholesky import Cholesky, factor_and_forward, is_definite
from tests.objectives import positive_definite


@pytest.mark.parametrize("n", [1, 2, 7, 32])
def test_the_factor_and_its_inverse(n):
    matrix, vector = positive_definite(np.random.default_rng(0), n, 100), np.arange(n) + 1.0
    lower = np.linalg.cholesky(matrix)
    assert_allclose(Cholesky.of(jnp.array(matrix)).factor, np.linalg.inv(lower), atol=1e-13)
    found, forward = factor_and_forward(jnp.array(matrix), jnp.array(vector))
    assert_allclose(found, lower, atol=1e-13)
    assert_allclose(forward, np.linalg.solve(lower, vector), atol=1e-12)


def test_rows_past_the_count_are_left_out():
    matrix, vector = np.eye(6), np.array([1.0, 2, 3, 4, 0, 0])
    matrix[:4, :4] = positive_definite(np.random.default_rng(0), 4, 10)
    found = jax.jit(lambda count: Cholesky.of(jnp.array(matrix), count).solve(vector))(4)
    assert_allclose(found, np.linalg.solve(matrix, vector), atol=1e-14)


def test_an_indefinite_matrix_gives_nan():
    matrix = jnp.array(positive_definite(np.random.default_rng(0), 5, 100) - 2 * np.eye(5))
    assert not is_definite(matrix)
    assert np.isnan(Cholesky.of(matrix).solve(jnp.ones(5))).all()
