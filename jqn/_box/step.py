"""The step of L-BFGS-B: the generalised Cauchy point, then a minimisation over what it leaves free.

Both work on displacements from x, so that a step far smaller than x keeps its digits.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._box.tournament import Tournament
from jqn._core.arithmetic import dot, least, row
from jqn._core.problem import Point
from jqn._core.pytree import vary, varying_axes, while_loop
from jqn._curvature.compact import Compact
from jqn._curvature.twoloop import project
from jqn._linesearch.path import arrivals
from jqn._speed.dispatch import accelerated
from jqn._speed.kernel import LIBRARY_REDUCTION


def box_step(model: Compact, box: Box, point: Point) -> Array:
    """A step that stays in the box, and takes each variable that it stops exactly to its bound."""
    room = Box(box.lower - point.x, box.upper - point.x)
    cauchy, free = cauchy_point(model, room, point.grad)
    ideal = model.minimiser(point.grad, free, cauchy)
    # Morales and Nocedal: project the minimiser, and cut it short only if that points uphill.
    projected, onward = room.clip(ideal), ideal - cauchy
    share = jnp.minimum(1, least(arrivals(room.wall(onward) - cauchy, onward)))
    return jnp.where(dot(point.grad, projected) < 0, projected, room.clip(cauchy + share * onward))


class _Segment(NamedTuple):
    """The model along one straight piece of the projected path z(t), from its beginning."""

    time: Array
    slope: Array
    curvature: Array
    position: Array  # Wᵀz
    velocity: Array  # Wᵀz′
    breakpoints: Tournament  # those still ahead

    @property
    def distance(self) -> Array:
        """To the minimum on this line."""
        return jnp.where(self.slope < 0, -self.slope / self.curvature, 0)


def cauchy_point(model: Compact, room: Box, gradient: Array) -> tuple[Array, Array]:
    """The model's first local minimum along z(t) = clip(-t·H₀·gradient), and what is free there.

    This is algorithm CP of Byrd, Lu, Nocedal and Zhu.
    """
    direction = -model.initial * gradient
    wall = room.wall(direction)
    resting = (direction == 0) & ((room.lower == 0) | (room.upper == 0))
    breakpoints = jnp.where(resting, 0, arrivals(wall, direction))
    direction = jnp.where(breakpoints > 0, direction, 0)

    middle, velocity, slope = model.middle(), model.coordinates(direction), dot(gradient, direction)
    curvature = -slope - dot(velocity, project(middle, velocity))
    curvature = jnp.maximum(curvature, -jnp.finfo(slope.dtype).eps * slope)
    # With no pairs the model is separable, and its minimum is at t = 1 whatever lies between.
    ahead = Tournament.of(jnp.where((breakpoints > 0) & model.has_pairs, breakpoints, jnp.inf))
    first = _Segment(jnp.zeros_like(slope), slope, curvature, 0 * velocity, velocity, ahead)

    # A long vector keeps the solve from being one kernel, but this loop can still be one.
    is_long = gradient.size >= LIBRARY_REDUCTION
    operands = (model, middle, gradient, vary(first, varying_axes((model, first))))
    time = accelerated(_follow_path, *operands) if is_long else _follow_path(*operands)
    free = breakpoints > time
    return jnp.where(free, time * direction, jnp.where(resting, 0, wall)), free


def _follow_path(model: Compact, middle: Array, gradient: Array, first: _Segment) -> Array:
    """Pass breakpoints, at O(m²) each, until a segment holds its own minimum. Return its t."""
    # The updates below cancel, so what is left of the curvature may be all rounding.
    least_curvature = jnp.finfo(gradient.dtype).eps * first.curvature

    def reaches_breakpoint(segment: _Segment) -> Array:
        return segment.breakpoints.smallest < segment.time + segment.distance

    def pass_breakpoint(segment: _Segment) -> _Segment:
        time = segment.breakpoints.smallest
        index, breakpoints = segment.breakpoints.pop()
        span = time - segment.time
        position = segment.position + span * segment.velocity
        # What the variable that stops here gave to the slope of B₀'s model, and to Wᵀz′.
        speed = -row(model.initial, index) * row(gradient, index)
        fall, lost = -speed * row(gradient, index), speed * model.variable(index)
        weighted = project(middle, lost)
        slope = (
            segment.slope + span * segment.curvature + (1 - time) * fall + dot(weighted, position)
        )
        curvature = segment.curvature - fall + dot(weighted, 2 * segment.velocity - lost)
        curvature = jnp.maximum(curvature, least_curvature)
        return _Segment(time, slope, curvature, position, segment.velocity - lost, breakpoints)

    last = while_loop(reaches_breakpoint, pass_breakpoint, first)
    return last.time + last.distance
