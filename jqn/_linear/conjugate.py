"""Conjugate gradients, which stop where the matrix is not clearly positive definite."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot
from jqn._core.pytree import while_loop


class Iterate(NamedTuple):
    step: Array
    residual: Array  # target - times(step)
    direction: Array
    squared: Array  # the residual's squared norm
    stiffest: Array  # the largest curvature seen
    products: Array
    blocked: Array  # The last direction had no curvature.


def conjugate_gradients(
    times: Callable[[Array], Array], target: Array, tolerance: Array | float, most: int
) -> Iterate:
    """Solve ``times(step) = target`` until the residual has shrunk by ``tolerance``."""
    first, eps = dot(target, target), float(jnp.finfo(target.dtype).eps)

    def is_running(at: Iterate) -> Array:
        return ~at.blocked & (at.squared > tolerance**2 * first) & (at.products < most)

    def advance(at: Iterate) -> Iterate:
        image = times(at.direction)
        bend = dot(at.direction, image)
        curvature = bend / dot(at.direction, at.direction)
        blocked = ~(curvature > eps * at.stiffest)
        length = jnp.where(blocked, 0, at.squared / bend)
        residual = at.residual - length * image
        squared = dot(residual, residual)
        return Iterate(
            at.step + length * at.direction,
            residual,
            residual + squared / at.squared * at.direction,
            squared,
            jnp.maximum(at.stiffest, curvature),
            at.products + 1,
            blocked,
        )

    zero, count, no = jnp.zeros_like(first), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    start = Iterate(jnp.zeros_like(target), target, target, first, zero, count, no)
    return while_loop(is_running, advance, start)
