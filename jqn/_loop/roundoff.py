"""Tests that tell a solve that has reached round-off level from one that has failed."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import inf_norm, total
from jqn._problem import Point, Problem

# A sum of many terms is off by a few roundings, not by one.
_ROUNDINGS = 8.0


class Slopes(NamedTuple):
    """A short step downhill, and the slopes at its two ends."""

    length: Array
    first_slope: Array
    last_slope: Array

    def is_at_round_off(self, point: Point, noise: Array | float, eps: float) -> Array:
        """Whether the most that f can fall in this direction is below its round-off level."""
        distance = self.length * self.first_slope / (self.first_slope - self.last_slope)
        reduction = -self.first_slope * distance / 2
        return (self.last_slope > self.first_slope) & (reduction <= round_off(point, eps) + noise)


def relative_error(eps: float) -> float:
    # In half precision, sums are kept in float32, and several roundings would leave no digit.
    return eps * (_ROUNDINGS if eps <= jnp.finfo(jnp.float32).eps else 1.0)


def round_off(point: Point, eps: float) -> Array:
    """How much f changes when it or x is rounded."""
    return relative_error(eps) * (abs(point.value) + total(abs(point.grad * point.x)))


def probe_length(point: Point, steepness: Array, x_size: Array, eps: float) -> Array:
    """Short enough to stay local, and long enough for the slope to change beyond rounding."""
    resolvable = _ROUNDINGS * eps * abs(point.value) / steepness
    return jnp.maximum(eps**0.5 * x_size, jnp.minimum(resolvable, eps**0.5))


def is_unbounded(problem: Problem, value: Array) -> Array:
    """The square of a value beyond this overflows, which no meaningful minimum's does."""
    return value < -math.sqrt(jnp.finfo(problem.value_dtype).max)


def is_near_overflow(problem: Problem, x: Array) -> Array:
    """Whether the square of x overflows, so that no test can measure curvature there."""
    return is_unbounded(problem, -inf_norm(x))


def is_finite(point: Point) -> Array:
    return jnp.isfinite(point.value + total((point.grad - point.grad) + (point.x - point.x)))
