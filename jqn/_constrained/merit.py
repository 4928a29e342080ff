"""The subproblem: the augmented Lagrangian of Powell, Hestenes and Rockafellar, within bounds."""

import jax.numpy as jnp
from jax import Array

from jqn._constrained.constraints import Constraints, Duals
from jqn._constrained.scales import Scales
from jqn._core.arithmetic import total
from jqn._core.problem import Point, Problem
from jqn._core.pytree import record
from jqn._core.subproblem import Subproblem
from jqn.lbfgsb import LBFGSB


@record
class Merit(Subproblem):
    """f - λ·c + w·c² / 2, where an inequality's c is cut off at λ / w."""

    constraints: Constraints
    multipliers: Array
    weights: Array

    def added(self, point: Point) -> tuple[Array, Point]:
        """The point's multipliers are those for which its Lagrangian has this gradient."""
        values, pull = self.constraints.pulled(point.x)
        estimates = self.constraints.signed(self.multipliers - self.weights * values)
        counted = self.constraints.is_equality | (estimates > 0)
        cut = jnp.where(
            counted, values, self.multipliers / jnp.where(self.weights > 0, self.weights, 1)
        )
        terms = cut * (self.weights * cut / 2 - self.multipliers) + (values - values)
        return total(terms), point._replace(
            detail=Duals(values, estimates, point.grad - pull(estimates))
        )

    def evaluate(self, x: Array) -> Point:
        terms, point = self.added(self.whole.evaluate(x))
        return self.holding(point, point.value + terms, point.detail.gradient)

    def unevaluated(self, x: Array) -> Point:
        point = blank_point(self.whole, self.constraints, x)
        return self.holding(point, point.value, point.grad)


def blank_point(problem: Problem, constraints: Constraints, x: Array) -> Point:
    zeros = jnp.zeros(constraints.size, x.dtype)
    return problem.unevaluated(x)._replace(detail=Duals(zeros, zeros, jnp.zeros_like(x)))


@record
class Tethered(LBFGSB):
    """L-BFGS-B on a `Merit`. It stops at once where the violation passes a limit."""

    constraints: Constraints
    scales: Scales
    limit: Array

    def residual(self, point: Point) -> Array:
        is_astray = self.scales.true_violation(self.constraints, Merit.held(point)) > self.limit
        # Not the projected gradient, which is small in a small box whatever the objective's scale.
        return jnp.where(is_astray, 0, self.box.unblocked(point))
