"""Conjugate gradients, which stop where the matrix is not positive definite, or at a radius."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, norm
from jqn._core.pytree import while_loop


class Iterate(NamedTuple):
    step: Array
    residual: Array  # target - times(step)
    direction: Array
    squared: Array  # the residual's squared norm
    stiffest: Array  # the largest curvature seen
    products: Array
    blocked: Array  # The last direction had no curvature, or led to the radius.


def conjugate_gradients(
    times: Callable[[Array], Array],
    target: Array,
    tolerance: Array | float,
    most: int,
    radius: Array | None = None,
) -> Iterate:
    """Solve ``times(step) = target`` until the residual has shrunk by ``tolerance``.

    With a ``radius``, a blocked step goes on to that length: Steihaug's method.
    """
    first, eps = dot(target, target), float(jnp.finfo(target.dtype).eps)

    def is_running(at: Iterate) -> Array:
        return ~at.blocked & (at.squared > tolerance**2 * first) & (at.products < most)

    def advance(at: Iterate) -> Iterate:
        image = times(at.direction)
        bend = dot(at.direction, image)
        curvature = bend / dot(at.direction, at.direction)
        if radius is None:
            blocked = ~(curvature > eps * at.stiffest)
            length = jnp.where(blocked, 0, at.squared / bend)
        else:
            room = _room(at.step / radius, at.direction) * radius
            blocked = ~(bend * room > at.squared)
            length = jnp.where(blocked, room, at.squared / bend)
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


def _room(start: Array, direction: Array) -> Array:
    """The multiple of ``direction`` that leads from ``start`` to the unit sphere."""
    size = norm(direction)
    along, left = dot(start, direction) / size, jnp.maximum(0, 1 - dot(start, start))
    return left / (along + jnp.sqrt(along**2 + left)) / size
