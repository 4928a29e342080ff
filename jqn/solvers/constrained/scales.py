"""The units in which an objective and its constraints are compared."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import columns_of, diagonal_of
from jqn._linalg.vectors import inf_norm, pseudorandom
from jqn._problem import Box, Point, Problem
from jqn._pytree import cond, stored
from jqn.solvers.constrained.constraints import Constraints, Duals

# A gradient may vanish by chance, so a scale falls by no more than this in one iteration.
_MOST_FALL = 0.1
_NEARLY_FEASIBLE = 0.01  # as a scaled violation
# Variables share one length unless theirs differ by more than this. L-BFGS-B copes with less, even
# in float32, and an estimate from one point is not exact enough to improve on it.
_LEAST_SPREAD = 1e3


@stored
class Scales(NamedTuple):
    """How much the objective and each constraint change when x changes by its own size."""

    length: Array  # A state keeps the longest guess. During a step, it is each variable's length.
    objective: Array
    constraints: Array

    @classmethod
    def initial(cls, duals: Duals) -> "Scales":
        one = jnp.ones((), duals.values.dtype)
        return cls(one, one, jnp.ones_like(duals.values))

    def guess_length(
        self, constraints: Constraints, point: Point, relative: Array, least: Array, is_first: Array
    ) -> Array:
        """The longest variable's size, if its magnitude is any guide to that."""
        # Where units differ, 1 is no guide to a size, so an infeasible x near 0 keeps the last one.
        is_far = self.violation(constraints, point.detail) > _NEARLY_FEASIBLE
        keeps = ~is_first & is_far & jnp.any(relative < 1)
        least = jnp.where(keeps, jnp.max(self.length), least)
        return jnp.maximum(least, inf_norm(point.x / relative))

    def update(
        self, constraints: Constraints, point: Point, new: Array, old: Array, is_first: Array
    ) -> tuple["Scales", Array]:
        """For ``new`` lengths. Also give the factor by which they alone shrink the objective's."""
        slopes, old_slopes = constraints.gradient_norms(point.x, new, old)
        slope, old_slope = inf_norm(point.grad * new), inf_norm(point.grad * old)

        def shrinkage(new: Array, old: Array) -> Array:
            return jnp.where((new < _MOST_FALL * old) & (new > 0), new / old, 1)

        def follow(old: Array, new: Array) -> Array:
            is_known = (new > 0) & jnp.isfinite(new)
            least = jnp.where(is_first, 0, _MOST_FALL * old)
            return jnp.where(is_known, jnp.maximum(new, least), old)

        factor, sizes = shrinkage(slope, old_slope), jnp.maximum(slopes, abs(point.detail.values))
        objective = follow(factor * self.objective, slope)
        sizes = follow(shrinkage(slopes, old_slopes) * self.constraints, sizes)
        return Scales(self.length, objective, sizes), factor

    def are_set_by_lengths(self, duals: Duals, factor: float) -> Array:
        """Whether each constraint's scale exceeds its value by this factor."""
        return jnp.all(factor * abs(duals.values) <= self.constraints)

    @property
    def slope(self) -> Array:
        return self.objective / self.length

    def weights(self, penalty: Array | float) -> Array:
        """The w of the term w·c² / 2 that is this many times the objective."""
        return penalty * (self.objective / self.constraints) / self.constraints

    def violation(self, constraints: Constraints, duals: Duals) -> Array:
        return inf_norm(constraints.violations(duals.values) / self.constraints)

    def violation_beyond_round_off(self, constraints: Constraints, point: Point) -> Array:
        """Round-off explains part of the violation at a point far beyond this length."""
        rounding = float(jnp.finfo(point.x.dtype).eps) ** 0.5 * inf_norm(point.x)
        excess = jnp.maximum(1, rounding / jnp.max(self.length))
        return self.violation(constraints, point.detail) / excess

    def infeasibility(self, constraints: Constraints, duals: Duals) -> Array:
        """The error in feasibility and complementarity."""
        values = duals.values / self.constraints
        multipliers = duals.multipliers * self.constraints / self.objective
        errors = jnp.where(constraints.is_equality, values, jnp.minimum(values, multipliers))
        return inf_norm(errors)

    def stationarity(self, box: Box, point: Point) -> Array:
        step = point.detail.gradient * (self.length / self.slope)
        return inf_norm(box.projected_gradient(point._replace(grad=step)) / self.length)

    def error(self, constraints: Constraints, box: Box, point: Point) -> Array:
        """The error in the KKT conditions, with no unit; infinite at a point that is not finite."""
        duals = point.detail
        error = jnp.maximum(self.infeasibility(constraints, duals), self.stationarity(box, point))
        finite = jnp.isfinite(point.value + jnp.sum(duals.gradient) + jnp.sum(duals.values))
        return jnp.where(finite, error, jnp.inf)


def relative_lengths(diagonal: Array) -> Array:
    """Each variable's length over the longest, from the diagonal of an inverse Hessian."""
    lengths = jnp.sqrt(diagonal / jnp.max(diagonal))
    return jnp.where(jnp.min(lengths) * _LEAST_SPREAD < 1, lengths, 1)


def initial_diagonal(lengths: Array) -> Array:
    """For L-BFGS-B, whose first step is as long as the root of this, and might overshoot."""
    return (
        relative_lengths((lengths / jnp.max(lengths)) ** 2) * jnp.minimum(1, jnp.max(lengths))
    ) ** 2


def estimate_diagonal(
    problem: Problem, constraints: Constraints, point: Point
) -> tuple[Array, Array]:
    """Such a diagonal, and whether the slopes differ enough to need one, which costs an evaluation.

    A variable is long if nothing is sensitive to it.
    """
    x, (_, jvp, _, _) = point.x, constraints.system.linearise(point.x)
    by_slopes = _sensitivities(jnp.concatenate([point.grad[None], columns_of(jvp, x).T]))

    def gradients(x: Array) -> Array:
        weights = 1.5 + pseudorandom(point.detail.values)  # Equal ones could cancel.
        return jnp.stack([problem.evaluate(x).grad, constraints.vjp(x)[1](weights)])

    def with_curvatures() -> Array:
        """A slope may be tiny only because x is near a stationary point."""
        hessians = jnp.moveaxis(columns_of(jax.linearize(gradients, x)[1], x), 1, 0)
        diagonals = abs(jax.vmap(diagonal_of)(hessians)) ** 0.5
        return jnp.maximum(by_slopes, _sensitivities(jnp.concatenate([diagonals, *hessians])))

    is_due = jnp.any((by_slopes > 0) & (by_slopes * _LEAST_SPREAD < 1))
    sensitivities = cond(is_due, with_curvatures, lambda: jnp.ones_like(x))
    is_known = sensitivities > float(jnp.finfo(x.dtype).tiny) ** 0.4  # Its square is to be normal.
    return relative_lengths(jnp.where(is_known, sensitivities, 1) ** -2) ** 2, is_due


def _sensitivities(rows: Array) -> Array:
    """The largest in each column, relative to its row. A row with one entry compares nothing."""
    rows = jnp.nan_to_num(abs(rows), posinf=0)
    compares = jnp.sum(rows > 0, axis=1, keepdims=True) > 1
    largest = jnp.where(compares, jnp.max(rows, axis=1, keepdims=True), jnp.inf)
    return jnp.max(rows / largest, axis=0)
