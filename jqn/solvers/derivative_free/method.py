"""What the methods that never differentiate ``fun`` share."""

import jax
import jax.numpy as jnp
from jax import Array

from jqn._loop import Step
from jqn._loop.method import BoundedMethod
from jqn._problem import Point, Problem
from jqn._problem.bounds import ActiveSet
from jqn._pytree import PyTree


class DerivativeFree(BoundedMethod):
    """It tests convergence itself. Only a derivative of the solution needs that of ``fun``."""

    has_gradient = False
    checks_curvature = False

    def placeholder(self, problem: Problem, x: Array) -> Point:
        point = problem.placeholder(x)
        return point._replace(detail=point.value)

    def optimality(self, point: Point) -> Array:
        """A point's detail is the measure of progress that a trace shows."""
        return jnp.reshape(point.detail, 1)

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(lambda x: problem.evaluate(x).value)(z)
        return gradient, value

    def active_set(self, point: Point) -> ActiveSet:
        is_low = point.x == self.box.lower
        position = jnp.where(is_low, self.box.lower, self.box.upper)
        return ActiveSet(is_low | (point.x == self.box.upper), position)


def untested_step(
    point: Point, state: PyTree, nfev: Array | int, moved: Array, status: Array
) -> Step:
    """A step to which the driver applies no tolerance."""
    no = jnp.zeros((), bool)
    return Step(point, state, jnp.asarray(nfev, jnp.int32), moved, no, status, is_unsolved=~no)
