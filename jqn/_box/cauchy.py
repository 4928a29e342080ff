"""The generalised Cauchy point: algorithm CP of Byrd, Lu, Nocedal and Zhu.

It is the model's first local minimum along the projected path z(t) = clip(-t·H₀·gradient).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._box.tournament import drain
from jqn._core.arithmetic import dot, row
from jqn._core.problem import Point
from jqn._curvature.compact import Compact, Middle
from jqn._linesearch.path import arrivals


class Cauchy(NamedTuple):
    """The point is x + z(time): the free variables take ``time`` times ``plain``, the rest all."""

    time: Array
    free: Array
    plain: Array  # -H₀·gradient for a free variable; the way to its bound for a held one
    coordinates: Array  # Wᵀ·plain


class _Segment(NamedTuple):
    """The model along one straight piece of the path, from its beginning."""

    time: Array
    slope: Array
    curvature: Array
    position: Array  # Wᵀz
    velocity: Array  # Wᵀz′

    @property
    def lowest(self) -> Array:
        """The t of the minimum on this line."""
        return self.time + jnp.where(self.slope < 0, -self.slope / self.curvature, 0)


def cauchy_point(model: Compact, box: Box, point: Point) -> Cauchy:
    x, gradient, history = point.x, point.grad, model.history
    direction = -history.gamma * history.metric * box.unblocked(point)
    room = box.wall(direction) - x
    resting = (direction == 0) & ((x == box.lower) | (x == box.upper))
    breakpoints = arrivals(room, direction)

    middle, velocity, slope = model.middle(), model.coordinates(direction), dot(gradient, direction)
    # The curvature is a difference, and so are its updates: what is left may be all rounding.
    least_curvature = -jnp.finfo(x.dtype).eps * slope
    curvature = jnp.maximum(-slope - dot(velocity, middle.times(velocity)), least_curvature)
    first = _Segment(jnp.zeros_like(slope), slope, curvature, jnp.zeros_like(velocity), velocity)
    # With no pairs the model is separable, and its minimum is at t = 1 whatever lies between.
    ahead = jnp.where(jnp.any(model.used), breakpoints, jnp.inf)
    last = drain(ahead, _is_reached, _beyond, first, (model, middle, gradient, least_curvature))

    free = ~resting & (breakpoints > last.lowest)
    plain = jnp.where(free | resting, direction, room)
    return Cauchy(last.lowest, free, plain, last.position + (1 - last.time) * last.velocity)


def _is_reached(breakpoint: Array, segment: _Segment) -> Array:
    return (breakpoint <= segment.lowest) & (breakpoint < jnp.inf)


def _beyond(
    time: Array, index: Array, segment: _Segment, fixed: tuple[Compact, Middle, Array, Array]
) -> _Segment:
    """The segment after the breakpoint at which this variable stops, in O(m²)."""
    model, middle, gradient, least_curvature = fixed
    span = time - segment.time
    position = segment.position + span * segment.velocity
    y, s, weight = model.variable(index)
    speed = -model.history.gamma * weight * row(gradient, index)
    # What the variable gave to the first slope, and to Wᵀz′.
    fall, lost = -speed * row(gradient, index), speed * model.joined(y, s / weight)
    weighted = middle.times(lost)
    slope = segment.slope + span * segment.curvature + (1 - time) * fall + dot(weighted, position)
    curvature = segment.curvature - fall + dot(weighted, 2 * segment.velocity - lost)
    curvature = jnp.maximum(curvature, least_curvature)
    return _Segment(time, slope, curvature, position, segment.velocity - lost)
