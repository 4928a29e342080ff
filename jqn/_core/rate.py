"""A learning rate: a number, or a schedule."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core.options import checked_positive
from jqn._core.problem import Problem
from jqn._core.program import Traced, trace

Rate = Array | Traced


def checked_rate(learning_rate: Any, problem: Problem) -> Rate:
    if not callable(learning_rate):
        number: Array = checked_positive("learning_rate", learning_rate).astype(problem.dtype)
        return number
    return trace(
        lambda count: jnp.asarray(learning_rate(count), problem.dtype), problem.typed((), np.int32)
    )


def is_valid_rate(rate: Rate | None) -> Array:
    return jnp.ones((), bool) if rate is None or callable(rate) else rate > 0
