"""The points that a line search tries: a ray, or its projection on bounds."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import dot, smallest, total
from jqn._problem import Point


class Ray(NamedTuple):
    """x + t·direction."""

    x: Array
    direction: Array

    def at(self, step: Array) -> Array:
        return self.x + step * self.direction

    def first_slope(self, origin: Point) -> Array:
        return dot(origin.grad, self.direction)

    def slopes(self, step: Array, trial: Point) -> tuple[Array, Array | None]:
        """The slope on arriving at a trial, and on leaving it if it is past a breakpoint."""
        # x - x is NaN if the step overflowed x, which is too long even where fun stays finite.
        return total(trial.grad * self.direction + (trial.x - trial.x)), None

    def secant(self, step: Array, change: Array, slope_change: Array) -> tuple[Array, Array]:
        """The step s that ends here, and s·y, given the change of the gradient and the slope."""
        return step * self.direction, step * slope_change


class ProjectedRay(NamedTuple):
    """A ray on which each variable stops exactly at its bound, while the others go on."""

    x: Array
    direction: Array
    bound: Array
    breakpoints: Array  # the step at which each variable reaches its bound
    penalty_gradient: Array | None  # the gradient of a penalty that is linear between the bounds

    @classmethod
    def toward(
        cls, x: Array, direction: Array, bound: Array, penalty_gradient: Array | None = None
    ) -> "ProjectedRay":
        return cls(x, direction, bound, breakpoints_of(bound - x, direction), penalty_gradient)

    def at(self, step: Array) -> Array:
        free = self.x + step * self.direction
        # Rounding may carry a variable past its bound a little before it arrives.
        past = jnp.where(self.direction > 0, free > self.bound, free < self.bound)
        is_stopped = (step >= self.breakpoints) | (past & (self.direction != 0))
        return jnp.where(is_stopped, self.bound, free)

    def first_slope(self, origin: Point) -> Array:
        return total(self._rates(origin))

    def slopes(self, step: Array, trial: Point) -> tuple[Array, Array | None]:
        rates = self._rates(trial)
        # A gradient that is not finite spoils a trial, even that of a variable that has stopped.
        nan_if_overflowed = (trial.x - trial.x) + (rates - rates)
        arriving = total(jnp.where(step <= self.breakpoints, rates, 0) + nan_if_overflowed)
        leaving = total(jnp.where(step < self.breakpoints, rates, 0))
        return arriving, jnp.where(step >= smallest(self.breakpoints), leaving, -jnp.inf)

    def secant(self, step: Array, change: Array, slope_change: Array) -> tuple[Array, Array]:
        s = jnp.minimum(step, self.breakpoints) * self.direction
        return s, dot(s, change)

    def _rates(self, point: Point) -> Array:
        penalty = self.penalty_gradient
        return (point.grad if penalty is None else point.grad + penalty) * self.direction


Path = Ray | ProjectedRay


def breakpoints_of(room: Array, direction: Array) -> Array:
    """The step at which each variable has used up its room; infinite if it does not move."""
    moves = direction != 0
    return jnp.where(moves, room / jnp.where(moves, direction, 1), jnp.inf)
