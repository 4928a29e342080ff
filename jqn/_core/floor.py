"""Why a solve is stuck: one evaluation a short way downhill tells rounding from a real failure."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import total
from jqn._core.problem import Point, Problem

# A sum of many terms is off by a few roundings, not by one.
_ROUNDINGS = 8.0


class Probe(NamedTuple):
    """A step, and the slopes at its two ends."""

    length: Array
    first_slope: Array
    last_slope: Array

    def finds_floor(self, point: Point, noise: Array | float, eps: float) -> Array:
        """Whether all that this direction could gain is less than rounding f or x changes f by."""
        distance = self.length * self.first_slope / (self.first_slope - self.last_slope)
        gain = -self.first_slope * distance / 2
        return (self.last_slope > self.first_slope) & (gain <= rounding(point, eps) + noise)


def relative_error(eps: float) -> float:
    # In half precision, sums are kept in float32, and several roundings would leave no digit.
    return eps * (_ROUNDINGS if eps <= jnp.finfo(jnp.float32).eps else 1.0)


def rounding(point: Point, eps: float) -> Array:
    return relative_error(eps) * (abs(point.value) + total(abs(point.grad * point.x)))


def probe_length(point: Point, steepness: Array, x_size: Array, eps: float) -> Array:
    """Short enough to stay local, and long enough for the slope to change beyond rounding."""
    resolvable = _ROUNDINGS * eps * abs(point.value) / steepness
    return jnp.maximum(eps**0.5 * x_size, jnp.minimum(resolvable, eps**0.5))


def is_bottomless(problem: Problem, value: Array) -> Array:
    """The square of a value beyond this overflows, which no meaningful minimum's does."""
    return value < -math.sqrt(jnp.finfo(problem.value_dtype).max)


def is_finite(point: Point) -> Array:
    return jnp.isfinite(point.value + total((point.grad - point.grad) + (point.x - point.x)))
