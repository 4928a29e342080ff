"""Conjugate gradients, which stop where the matrix is not positive definite, or at a radius."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import dot, norm
from jqn._pytree import while_loop


class CGState(NamedTuple):
    step: Array
    residual: Array  # target - matvec(step)
    direction: Array
    squared: Array  # the residual's squared norm, in the preconditioner's metric
    largest_curvature: Array
    products: Array
    is_blocked: Array  # The last direction had no positive curvature, or reached the radius.


def conjugate_gradients(
    matvec: Callable[[Array], Array],
    target: Array,
    tolerance: Array | float,
    maxiter: int,
    radius: Array | None = None,
    precond: Callable[[Array], Array] = lambda v: v,
) -> CGState:
    """Solve ``matvec(step) = target`` until the residual has shrunk by ``tolerance``.

    With a ``radius`` it is Steihaug's method: a blocked step goes on to the boundary.
    """
    direction = precond(target)
    first, eps = dot(target, direction), float(jnp.finfo(target.dtype).eps)

    def is_running(state: CGState) -> Array:
        is_unsolved = state.squared > tolerance**2 * first
        return ~state.is_blocked & is_unsolved & (state.products < maxiter)

    def advance(state: CGState) -> CGState:
        image = matvec(state.direction)
        dhd = dot(state.direction, image)
        curvature = dhd / dot(state.direction, state.direction)
        if radius is None:
            is_blocked = ~(curvature > eps * state.largest_curvature)
            length = jnp.where(is_blocked, 0, state.squared / dhd)
        else:
            to_boundary = _distance_to_sphere(state.step / radius, state.direction) * radius
            is_blocked = ~(dhd * to_boundary > state.squared)
            length = jnp.where(is_blocked, to_boundary, state.squared / dhd)
        residual = state.residual - length * image
        preconditioned = precond(residual)
        squared = dot(residual, preconditioned)
        return CGState(
            state.step + length * state.direction,
            residual,
            preconditioned + squared / state.squared * state.direction,
            squared,
            jnp.maximum(state.largest_curvature, curvature),
            state.products + 1,
            is_blocked,
        )

    zero, count, no = jnp.zeros_like(first), jnp.zeros((), jnp.int32), jnp.zeros((), bool)
    start = CGState(jnp.zeros_like(target), target, direction, first, zero, count, no)
    return while_loop(is_running, advance, start)


def _distance_to_sphere(start: Array, direction: Array) -> Array:
    """The multiple of ``direction`` that leads from ``start`` to the unit sphere."""
    size = norm(direction)
    along, left = dot(start, direction) / size, jnp.maximum(0, 1 - dot(start, start))
    root = jnp.sqrt(along**2 + left)
    # Only a preconditioned direction can point inward.
    return jnp.where(along < 0, root - along, left / (along + root)) / size
