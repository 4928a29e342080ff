"""The search along an SQP step, on the ℓ₁ merit function f + Σ wᵢ·violationᵢ.

Near a solution, the constraints' curvature can make that function rise over a good step. This is
the Maratos effect. The cure is a second-order correction, which bends the search into the arc
x + α·d + α²·correction (Mayne and Polak 1982).
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import matvec
from jqn._linalg.vectors import dot, inf_norm
from jqn._loop.roundoff import is_finite, relative_error
from jqn._problem import Box, Point
from jqn._pytree import select, stored
from jqn.solvers.constrained.constraints import Constraints

_ARMIJO = 1e-4  # Nocedal and Wright (2006), section 3.1
_MARGIN = 1.1  # of a weight over its multiplier, so that feasibility alone counts as a gain
# A violation of this many times its constraint's scale has followed the objective too far.
_RUNAWAY = 10.0


@stored
class Arc(NamedTuple):
    step: Array
    correction: Array
    length: Array  # the α of the next trial
    slope: Array  # of the merit function, as the subproblem predicts
    weights: Array
    trials: Array  # that have been rejected

    @classmethod
    def initial(cls, x: Array, multipliers: Array) -> "Arc":
        zeros, zero = jnp.zeros_like(x), jnp.zeros((), x.dtype)
        return cls(zeros, zeros, zero, zero, abs(multipliers), jnp.zeros((), jnp.int32))

    def along(
        self, constraints: Constraints, point: Point, step: Array, multipliers: Array, limits: Array
    ) -> "Arc":
        """A new search. The weights follow Powell (1978), and so need no common unit."""
        (values, columns), least = point.detail, _MARGIN * abs(multipliers)
        weights = jnp.minimum(jnp.maximum(least, (self.weights + least) / 2), limits)
        before, after = map(constraints.violations, (values, values + matvec(step, columns)))
        slope = dot(point.grad, step) + dot(weights, after - before)
        return Arc(
            step, jnp.zeros_like(step), jnp.ones_like(slope), slope, weights, 0 * self.trials
        )

    def trial(self, x: Array, box: Box) -> Array:
        """A step that the subproblem has ended on a bound lands exactly on it."""
        move = self.length * (self.step + self.length * self.correction)
        bound = box.bound_toward(move)
        return jnp.where(abs(move) >= abs(bound - x), bound, x + move)

    def rise(self, constraints: Constraints, old: Point, new: Point) -> Array:
        before, after = (constraints.violations(p.detail.residuals) for p in (old, new))
        return new.value - old.value + dot(self.weights, after - before)

    def accepts(
        self, constraints: Constraints, old: Point, new: Point, lengths: Array, eps: float
    ) -> Array:
        """Only a whole step gets the benefit of the doubt where rounding hides its gain."""
        allowed = jnp.where(self.trials == 0, _noise(old, self.weights, eps), 0)
        allowed += _ARMIJO * self.length * jnp.minimum(self.slope, 0)
        most = _RUNAWAY * constraint_scales(old, lengths + eps**0.5 * abs(new.x))
        stays_near = jnp.all((constraints.violations(new.detail.residuals) <= most) | (most == 0))
        return is_sound(new) & stays_near & (self.rise(constraints, old, new) < allowed)

    def may_be_corrected(
        self, constraints: Constraints, old: Point, new: Point, multipliers: Array
    ) -> Array:
        """Only if the merit function would have fallen, but for the constraints' curvature."""
        values = old.detail.residuals
        rise = new.value - old.value - dot(multipliers, self.curved_values(old, new) - values)
        gain = dot(self.weights, constraints.violations(values))
        return (self.trials == 0) & is_sound(new) & (rise < gain)

    def curved_values(self, old: Point, new: Point) -> Array:
        """The values whose linearisation at the old point is exact at the end of the step."""
        return new.detail.residuals - matvec(self.step, old.detail.columns)

    def corrected(self, step: Array, rise: Array, lengths: Array) -> "Arc":
        """Toward this step, if it is near enough to be a correction; otherwise shortened."""
        correction = step - self.step
        is_slight = inf_norm(correction / lengths) < inf_norm(self.step / lengths)
        arc = self._replace(correction=correction, trials=self.trials + 1)
        return select(is_slight, arc, self.shortened(rise))

    def shortened(self, rise: Array) -> "Arc":
        """To the minimum of the parabola. The limits widen, so that any scale is soon found."""
        fraction = -self.slope * self.length / (2 * (rise - self.slope * self.length))
        least = jnp.where(self.trials < 2, 0.1, 0.01).astype(rise.dtype)
        fraction = jnp.where(
            rise < jnp.inf, jnp.clip(jnp.nan_to_num(fraction), least, 0.5), 2 * least
        )
        return self._replace(length=fraction * self.length, trials=self.trials + 1)


def is_sound(point: Point) -> Array:
    values = point.detail.residuals
    return is_finite(point) & jnp.isfinite(dot(values, 0 * values))


def constraint_scales(point: Point, lengths: Array) -> Array:
    """How large each constraint may be within these lengths of x."""
    return abs(point.detail.residuals) + matvec(lengths, abs(point.detail.columns))


def _noise(point: Point, weights: Array, eps: float) -> Array:
    """How much the merit function changes when it or x is rounded."""
    slopes = abs(point.grad) + matvec(abs(point.detail.columns), weights)
    return relative_error(eps) * (abs(point.value) + dot(slopes, abs(point.x)))
