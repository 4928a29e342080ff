"""The points along which a search looks: a ray, which may bend at walls."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, least, total
from jqn._core.problem import Point


class Ray(NamedTuple):
    """x + t·direction."""

    x: Array
    direction: Array

    def at(self, step: Array) -> Array:
        return self.x + step * self.direction

    def first_slope(self, origin: Point) -> Array:
        return dot(origin.grad, self.direction)

    def slopes(self, step: Array, trial: Point) -> tuple[Array, Array | None]:
        """The slope on arriving at a trial, and on leaving it if the path has bent by then."""
        # x - x is NaN if the step overflowed x, which is too long even where fun stays finite.
        return total(trial.grad * self.direction + (trial.x - trial.x)), None

    def secant(self, step: Array, change: Array, bend: Array) -> tuple[Array, Array]:
        """The step s that ends here, and s·y, given the change of the gradient and the slope."""
        return step * self.direction, step * bend


class BentRay(NamedTuple):
    """A ray on which each variable stops exactly at its wall, while the others go on."""

    x: Array
    direction: Array
    wall: Array
    arrival: Array  # the step at which each variable gets there
    tilt: Array | None  # the gradient of a penalty that is linear between the walls

    @classmethod
    def toward(
        cls, x: Array, direction: Array, wall: Array, tilt: Array | None = None
    ) -> "BentRay":
        return cls(x, direction, wall, arrivals(wall - x, direction), tilt)

    def at(self, step: Array) -> Array:
        free = self.x + step * self.direction
        # Rounding may carry a variable past its wall a little before it arrives.
        past = jnp.where(self.direction > 0, free > self.wall, free < self.wall)
        return jnp.where((step >= self.arrival) | (past & (self.direction != 0)), self.wall, free)

    def first_slope(self, origin: Point) -> Array:
        return total(self._rates(origin))

    def slopes(self, step: Array, trial: Point) -> tuple[Array, Array | None]:
        rates = self._rates(trial)
        # A gradient that is not finite spoils a trial, even that of a variable that has stopped.
        spoilt = (trial.x - trial.x) + (rates - rates)
        arriving = total(jnp.where(step <= self.arrival, rates, 0) + spoilt)
        leaving = total(jnp.where(step < self.arrival, rates, 0))
        return arriving, jnp.where(step >= least(self.arrival), leaving, -jnp.inf)

    def secant(self, step: Array, change: Array, bend: Array) -> tuple[Array, Array]:
        s = jnp.minimum(step, self.arrival) * self.direction
        return s, dot(s, change)

    def _rates(self, point: Point) -> Array:
        return (point.grad if self.tilt is None else point.grad + self.tilt) * self.direction


Path = Ray | BentRay


def arrivals(room: Array, direction: Array) -> Array:
    """The step at which each variable has used up its room; infinite if it does not move."""
    moves = direction != 0
    return jnp.where(moves, room / jnp.where(moves, direction, 1), jnp.inf)
