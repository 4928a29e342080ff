"""The objective and the constraints at a point, with their first derivatives."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import matvec
from jqn._linalg.vectors import total
from jqn._loop import Context, Step, differences
from jqn._loop.method import BoundedMethod, Fill
from jqn._problem import Box, Point, Problem
from jqn._problem.residuals import Residuals, System
from jqn._pytree import record


@record
class _FirstDerivatives(BoundedMethod):
    """Tells `differences.py` how to evaluate both, so that it can fill in what is missing."""

    system: System
    box: Box

    def evaluate(self, problem: Problem, x: Array) -> Point:
        point, (detail, _) = problem.evaluate(x), self.system.with_jacobian(x)
        # A gap is found by the gradient, so one in the Jacobian is copied to that.
        gaps = matvec(detail.columns - detail.columns, jnp.ones_like(detail.residuals))
        gaps = jnp.where(jnp.isfinite(total(detail.residuals)), gaps, 0)
        return point._replace(grad=point.grad + gaps, detail=detail)

    def placeholder(self, problem: Problem, x: Array) -> Point:
        return problem.placeholder(x)._replace(detail=self.system.placeholder(x, True).detail)

    def may_lack_derivatives(self, problem: Problem) -> bool:
        return problem.may_lack_derivatives or self.system.may_lack_derivatives

    def with_derivatives(self, problem: Problem, point: Point, fill: Fill) -> Point:
        detail = point.detail._replace(columns=fill(lambda point: point.detail))
        return problem.with_derivatives(point, fill)._replace(detail=detail)

    def initial_state(self, start: Point, previous: Any) -> None:
        return None

    def step(self, problem: Any, point: Point, state: Any, context: Context) -> Step:
        raise NotImplementedError("It only evaluates.")


def evaluate(
    problem: Problem, system: System, box: Box, x: Array, context: Context
) -> tuple[Point, Array]:
    """A point whose detail is the constraints' `Residuals`, and the evaluations that it took."""
    return differences.evaluate(_FirstDerivatives(system, box), problem, x, context, context.budget)


def lagrangian_gradient(point: Point, multipliers: Array) -> Array:
    detail: Residuals = point.detail
    assert detail.columns is not None
    return point.grad - matvec(detail.columns, multipliers)
