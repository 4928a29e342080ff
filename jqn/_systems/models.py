"""The linear model of the residuals at a point, and the step that lowers its cost within a radius.

Lengths are measured after scaling each variable by ``units``, so that they are those of residuals.
"""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._core.arithmetic import dot, largest, least, norm, patternless
from jqn._core.linalg import apply, row_norms
from jqn._core.linear.conjugate import conjugate_gradients
from jqn._core.linear.damped import Bounded, least_squares
from jqn._core.problem import Point
from jqn._core.pytree import while_loop
from jqn._linesearch.path import arrivals
from jqn._systems.losses import Terms
from jqn._systems.system import Linear

_FORCING = 1e-3  # the share of the gradient that a matrix-free step leaves
_SWEEPS = 5  # In exact arithmetic, conjugate gradients would need one sweep of n products.
_MOST_ROUNDS = 10  # of fixing variables at their bounds, in one step


class Model(abc.ABC):
    """‖A·p - target‖² / 2, where A is the Jacobian with rows weighted for the loss."""

    def __init__(self, terms: Terms) -> None:
        self.weights = jnp.sqrt(terms.convex)
        self.target = -terms.slope / jnp.where(self.weights > 0, self.weights, 1)

    @abc.abstractmethod
    def times(self, step: Array) -> Array: ...

    @abc.abstractmethod
    def column_norms(self, point: Point) -> Array: ...

    @abc.abstractmethod
    def sensitivity(self, x: Array) -> Array:
        """|J|·|x|: what each residual changes by, for a relative change of x."""

    @abc.abstractmethod
    def solve(self, scales: Array, target: Array, radius: Array) -> Bounded:
        """For A with its columns multiplied by ``scales``."""

    def gain(self, step: Array) -> Array:
        image = self.times(step)
        return dot(self.target - image / 2, image)


class Dense(Model):
    def __init__(self, terms: Terms, columns: Array) -> None:
        super().__init__(terms)
        self.plain, self.columns = columns, columns * self.weights[None]

    def times(self, step: Array) -> Array:
        return apply(step, self.columns)

    def column_norms(self, point: Point) -> Array:
        return row_norms(self.columns)

    def sensitivity(self, x: Array) -> Array:
        return apply(abs(x), abs(self.plain))

    def solve(self, scales: Array, target: Array, radius: Array) -> Bounded:
        return least_squares(self.columns * scales[:, None], target, radius)


class MatrixFree(Model):
    def __init__(self, terms: Terms, times: Linear, transposed: Linear) -> None:
        super().__init__(terms)
        self.plain, self.transposed = times, transposed

    def times(self, step: Array) -> Array:
        return self.weights * self.plain(step)

    def column_norms(self, point: Point) -> Array:
        """One norm for all: estimates for each would upset a problem that is well scaled."""
        probe = patternless(point.x)
        return jnp.zeros_like(probe) + norm(self.times(probe)) / norm(probe)

    def sensitivity(self, x: Array) -> Array:
        return abs(self.plain(x * patternless(x)))

    def solve(self, scales: Array, target: Array, radius: Array) -> Bounded:
        def pulled(image: Array) -> Array:
            return scales * self.transposed(self.weights * image)

        size = jnp.where(largest(target) > 0, largest(target), 1)
        downhill, most = pulled(target / size), _SWEEPS * scales.size
        end = conjugate_gradients(
            lambda v: pulled(self.times(scales * v)), downhill, _FORCING, most, radius / size
        )
        reducible = jnp.sqrt(abs(dot(downhill + end.residual, end.step)))
        return Bounded(
            end.step * size, end.blocked, jnp.where(end.blocked, jnp.inf, reducible * size)
        )


class Proposal(NamedTuple):
    x: Array
    is_cut: Array
    reducible: Array


def proposal(model: Model, point: Point, units: Array, radius: Array, box: Box | None) -> Proposal:
    """In a box: go toward the step, fix the variables that meet a bound, and solve for the rest."""
    if box is None:
        step, is_cut, reducible = model.solve(1 / units, model.target, radius)
        return Proposal(point.x + step / units, is_cut, reducible)

    def advance(at: tuple[Proposal, Array, Array, Array]) -> tuple[Proposal, Array, Array, Array]:
        (x, _, reducible), free, rounds, _ = at
        target = model.target - model.times(jnp.where(free, 0, x - point.x))
        solved = model.solve(jnp.where(free, 1 / units, 0), target, radius)
        goal = jnp.where(free, point.x + solved.step / units, x)
        clipped, wall = box.clip(goal), box.wall(goal - x)
        arrival = arrivals(wall - x, goal - x)
        share = jnp.minimum(1, least(arrival))
        stopped = jnp.where(arrival <= share, wall, box.clip(x + share * (goal - x)))
        # Clipping fixes many at once, but only stopping at the first is sure to gain.
        clips = model.gain(clipped - point.x) >= model.gain(stopped - point.x)
        fixed = jnp.where(clips, clipped != goal, arrival <= share)
        reducible = jnp.where(rounds == 0, solved.reducible, reducible)
        reached = Proposal(jnp.where(clips, clipped, stopped), solved.is_cut, reducible)
        return reached, free & ~fixed, rounds + 1, jnp.any(clipped != goal)

    free = (point.x != box.wall(-point.grad)) & (box.lower < box.upper)
    no, rounds = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
    start = Proposal(point.x, no, jnp.zeros_like(radius)), free, rounds, ~no
    return while_loop(lambda at: at[3] & (at[2] < _MOST_ROUNDS), advance, start)[0]
