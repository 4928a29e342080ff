"""Newton's step for the equilibrated system, within a radius and any bounds."""

import jax.numpy as jnp
from jax import Array

from jqn._problem import Box, Point
from jqn._steps.jacobians import Matrix
from jqn._steps.linear_model import LinearModel, MatrixModel, solve_within_radius
from jqn.solvers.roots.scaling import Equilibration


def step_within(
    jacobian: Matrix,
    scaling: Equilibration,
    point: Point,
    residuals: Array,
    radius: Array,
    box: Box | None,
) -> tuple[Array, Array]:
    """The step, and the norm of the part of the weighted residuals that any step could remove."""
    weighted, slopes = jacobian.scale_rows(scaling.weights), scaling.weights * residuals
    radius = jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)
    if box is None:
        step, _, reducible, _ = weighted.solve_damped(scaling.scales, -slopes, radius)
        return scaling.scales * step, reducible
    model = MatrixModel(slopes, jnp.ones_like(slopes), weighted)
    return step_for(model, scaling.scales, point, radius, box)


def step_for(
    model: LinearModel,
    scales: Array,
    point: Point,
    radius: Array,
    box: Box | None,
    is_thorough: bool = False,
) -> tuple[Array, Array]:
    """The same, for any model of the weighted residuals."""
    if box is not None:
        # The gradient may press a variable against its bound where Newton's step leads it inside.
        point = point._replace(grad=jnp.where(point.x == box.lower, -1, 1))
    solution = solve_within_radius(model, point, 1 / scales, radius, box, is_thorough)
    return solution.x - point.x, solution.reducible
