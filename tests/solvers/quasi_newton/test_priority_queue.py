import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_array_equal

from jqn.solvers.quasi_newton.priority_queue import fold_in_order


@pytest.mark.parametrize("n", [1, 32, 33, 1100, 5000])
def test_keys_come_in_order_until_one_is_unwanted(n):
    keys = np.random.default_rng(n).integers(0, 50, n).astype(float)  # with many ties
    keys[0] = 0

    def visit(key, index, carry, fixed):
        count, order = carry
        return count + 1, order.at[count].set(index)

    start = jnp.int32(0), jnp.zeros(n, jnp.int32)
    count, order = jax.jit(lambda keys: fold_in_order(keys, lambda k, _: k < 30, visit, start, ()))(
        keys
    )
    assert count == np.sum(keys < 30)
    assert_array_equal(order[:count], np.argsort(keys, kind="stable")[:count])
