"""The units in which an objective and its constraints are compared."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._constrained.constraints import Constraints, Duals
from jqn._core.arithmetic import largest
from jqn._core.problem import Point

# A gradient may vanish by chance, so a scale falls by no more than this in one iteration.
_MOST_FALL = 0.1


class Scales(NamedTuple):
    """How much the objective and each constraint change when x changes by its own size."""

    length: Array
    objective: Array
    constraints: Array

    @classmethod
    def blank(cls, duals: Duals) -> "Scales":
        one = jnp.ones((), duals.values.dtype)
        return cls(one, one, jnp.ones_like(duals.values))

    def revised(self, constraints: Constraints, point: Point, first: Array) -> "Scales":
        length = jnp.maximum(1, largest(point.x))
        slopes = constraints.slopes(point.x)
        sizes = jnp.maximum(length * slopes, abs(point.detail.values))

        def kept(old: Array, new: Array) -> Array:
            is_known = (new > 0) & jnp.isfinite(new)
            return jnp.where(is_known, jnp.maximum(new, jnp.where(first, 0, _MOST_FALL * old)), old)

        objective = kept(self.objective, length * largest(point.grad))
        return Scales(length, objective, kept(self.constraints, sizes))

    @property
    def slope(self) -> Array:
        return self.objective / self.length

    def weights(self, penalty: Array | float) -> Array:
        """The w of the term w·c² / 2 that is this many times the objective."""
        return penalty * (self.objective / self.constraints) / self.constraints

    def violation(self, constraints: Constraints, duals: Duals) -> Array:
        return largest(constraints.violations(duals.values) / self.constraints)

    def true_violation(self, constraints: Constraints, point: Point) -> Array:
        """Less what rounding explains at a point far beyond this length."""
        rounding = float(jnp.finfo(point.x.dtype).eps) ** 0.5 * largest(point.x) / self.length
        return self.violation(constraints, point.detail) / jnp.maximum(1, rounding)

    @staticmethod
    def own_violation(constraints: Constraints, point: Point) -> Array:
        """Beside each variable's own size, so that a huge one does not excuse the others."""
        slopes = constraints.slopes(point.x, jnp.maximum(1, abs(point.x)))
        violations = constraints.violations(point.detail.values)
        return largest(violations / jnp.maximum(1, slopes))

    def gap(self, constraints: Constraints, duals: Duals) -> Array:
        """From feasibility and complementarity."""
        values = duals.values / self.constraints
        multipliers = duals.multipliers * self.constraints / self.objective
        return largest(jnp.where(constraints.is_equality, values, jnp.minimum(values, multipliers)))

    def stationarity(self, box: Box, point: Point) -> Array:
        step = point.detail.gradient * (self.length / self.slope)
        return largest(box.projected_gradient(point._replace(grad=step))) / self.length

    def error(self, constraints: Constraints, box: Box, point: Point) -> Array:
        """In the KKT conditions, with no unit; infinite at a point that is not finite."""
        duals = point.detail
        error = jnp.maximum(self.gap(constraints, duals), self.stationarity(box, point))
        finite = jnp.isfinite(point.value + jnp.sum(duals.gradient) + jnp.sum(duals.values))
        return jnp.where(finite, error, jnp.inf)
