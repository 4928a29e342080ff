"""Every solver lowers for CUDA and TPU. No test runs one there."""

import jax
import numpy as np
import pytest

from tests.objectives import bowl


@pytest.mark.needs("any")
def test_a_batch_lowers_with_no_call_to_the_host(solver):
    n = 1 if "scalar" in solver.traits else 20
    solve = jax.jit(jax.vmap(lambda x0: solver.run(bowl, x0, (np.float32(0.5),)).x))
    exported = jax.export.export(solve, platforms=["cuda", "tpu"])(np.zeros((7, n), np.float32))
    assert exported.platforms == ("cuda", "tpu")
    assert not any(word in exported.mlir_module() for word in ("callback", "lapack", "xla_cpu"))
