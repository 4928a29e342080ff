"""What the methods that never differentiate ``fun`` share."""

import jax
import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._core.method import Method, Pinned, Step
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree


class DerivativeFree(Method):
    """It gives its own verdicts. Only a derivative of the solution needs that of ``fun``."""

    box: Box
    has_gradient = False

    def is_valid(self) -> Array:
        return self.box.is_valid()

    def feasible(self, x: Array) -> Array:
        return self.box.entered(x)

    def unevaluated(self, problem: Problem, x: Array) -> Point:
        blank = problem.unevaluated(x)
        return blank._replace(detail=blank.value)

    def residual(self, point: Point) -> Array:
        """A point's detail is the measure of progress that a trace shows."""
        return jnp.reshape(point.detail, 1)

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        value, gradient = jax.value_and_grad(lambda x: problem.evaluate(x).value)(z)
        return gradient, value

    def pinned(self, point: Point) -> Pinned:
        is_low = point.x == self.box.lower
        position = jnp.where(is_low, self.box.lower, self.box.upper)
        return Pinned(is_low | (point.x == self.box.upper), position)


def unjudged(point: Point, memory: PyTree, nfev: Array | int, moved: Array, verdict: Array) -> Step:
    """A step to which the driver applies no tolerance."""
    no = jnp.zeros((), bool)
    return Step(point, memory, jnp.asarray(nfev, jnp.int32), moved, no, verdict, is_unsolved=~no)
