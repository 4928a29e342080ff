"""Every solver lowers for CUDA and TPU. No test runs one there."""

import jax
import numpy as np
import pytest

import jqn
from tests.objectives import bowl, operations


@pytest.mark.needs("any")
@pytest.mark.quick
def test_a_batch_lowers_with_no_call_to_the_host(solver):
    n = 1 if "scalar" in solver.traits else 20
    solve = jax.jit(jax.vmap(lambda x0: solver.run(bowl, x0, (np.float32(0.5),)).x))
    if "host" in solver.traits:
        pytest.skip("a sparse factorisation is a call to the host")
    exported = jax.export.export(solve, platforms=["cuda", "tpu"])(np.zeros((7, n), np.float32))
    assert exported.platforms == ("cuda", "tpu")
    assert not any(word in operations(exported) for word in ("callback", "lapack", "xla_cpu"))


@pytest.mark.needs("any")
@pytest.mark.parametrize("n", [3, 40, pytest.param(300, marks=pytest.mark.slow)])
@pytest.mark.quick
def test_every_matrix_product_asks_for_the_highest_precision(solver, n):
    """A GPU or TPU would otherwise round its factors to 10 or 7 bits. The sizes reach each form."""
    if "host" in solver.traits:
        pytest.skip("a program that calls the host cannot be exported")
    x0 = np.zeros(1 if "scalar" in solver.traits else n, np.float32)

    def solution(centre):
        result = solver.run(bowl, x0, (centre,))
        dense = None if result.hess_inv is None else result.hess_inv.todense()
        return result.x.sum(), (dense, result.covariance)

    # The objective has no product, and the gradient adds those of the implicit derivative.
    solve = jax.jit(jax.value_and_grad(solution, has_aux=True))
    text = jax.export.export(solve, platforms=["cuda"])(np.float32(0.5)).mlir_module()
    products = [line for line in text.splitlines() if "stablehlo.dot" in line]
    assert [line for line in products if "[HIGHEST, HIGHEST]" not in line] == []
    assert products or solver.module is not jqn.bfgs
