import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jqn._linalg import krylov

N = 200
RANDOM = np.random.default_rng(0)
LAPLACIAN = 2 * np.eye(N) - np.eye(N, k=1) - np.eye(N, k=-1)
MATRICES = {
    "identity": np.eye(N),
    "Laplacian": LAPLACIAN,
    "convection": LAPLACIAN + 0.7 * (np.eye(N, k=1) - np.eye(N, k=-1)),
    "indefinite": LAPLACIAN - 0.01 * np.eye(N),
    "rotations": np.kron(np.diag(np.linspace(1, 2, N // 2)), [[0, 1], [-1, 0]]),
    "singular": np.diag(np.arange(N) / N),
}


@jax.jit
def solve(matrix, target, inverse):
    return krylov.solve(lambda v: matrix @ v, target, 1e-10, lambda v: inverse @ v)


@pytest.mark.parametrize("name", MATRICES)
def test_it_solves(name):
    matrix = MATRICES[name]
    target = 1e-200 * matrix @ RANDOM.normal(size=N)
    step, residual = solve(matrix, target, np.eye(N))
    assert_allclose(matrix @ step, target, atol=1e-208)
    assert_allclose(residual, target - matrix @ step, atol=1e-213)


def test_it_uses_a_preconditioner():
    matrix, target = RANDOM.normal(size=(N, N)), RANDOM.normal(size=N)
    step, _ = solve(matrix, target, np.linalg.inv(matrix + 1e-3 * np.eye(N)))
    assert_allclose(step, np.linalg.solve(matrix, target), atol=1e-7)


@pytest.mark.parametrize(
    "matrix", [np.zeros((N, N)), np.full((N, N), np.nan), MATRICES["singular"]]
)
def test_with_no_solution_the_step_is_finite_and_no_worse(matrix):
    step, residual = solve(matrix, np.ones(N), np.eye(N))
    assert np.all(np.isfinite(step))
    assert 1 <= np.linalg.norm(residual) <= N**0.5
