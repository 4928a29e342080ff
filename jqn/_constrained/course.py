"""What one subproblem hands to the next, and the safeguards on it.

They follow Birgin and Martínez (2014), "Practical augmented Lagrangian methods for constrained
optimization", algorithm 4.1.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._constrained.scales import Scales
from jqn._core.problem import Point
from jqn._core.pytree import PyTree
from jqn._core.status import Status, first_that_holds, is_converged

# Of first penalties from 0.1 to 30, this took the fewest evaluations on the Hock-Schittkowski
# problems from random starts. The growth is Birgin and Martínez's.
_FIRST_PENALTY, _GROWTH = 3.0, 10.0
# The penalty grows unless the gap falls to this share (Bertsekas 1982).
_ENOUGH = 0.25
_FIRST_TOLERANCE, _TIGHTENING = 0.01, 0.1
# Beyond this the subproblem is a valley so narrow that its floor may pass for a minimum.
_MILD_PENALTY = 100.0
# Idle iterations before each verdict.
_FOR_FLOOR, _FOR_FLOOR_WITH_TOLERANCE, _FOR_INFEASIBLE, _FOR_FAILURE = 1, 3, 2, 6


class Outcome(NamedTuple):
    """An iteration in numbers that have no unit. A pair is (before, after)."""

    first: Array
    is_lost: Array  # The subproblem's answer was thrown away.
    status: Array  # of the subproblem
    stood_still: Array
    falls: Array  # the objective
    gap: tuple[Array, Array]
    violation: tuple[Array, Array]
    own_violation: Array
    stationarity: Array
    error: Array  # beside the largest scale that the objective has had
    closeness: Array | float  # the least gap that rounding may allow
    eps: float

    @property
    def is_close(self) -> Array:
        """Feasible and complementary."""
        return (self.gap[1] <= self.closeness) & (self.own_violation <= self.eps**0.5)

    @property
    def is_stuck(self) -> Array:
        before, after = self.violation
        return ~(self.first | self.is_lost) & (after > jnp.maximum(self.eps**0.5, 0.9 * before))


class Course(NamedTuple):
    inner: PyTree  # L-BFGS-B's memory
    multipliers: Array
    scales: Scales
    first_scale: Array  # of the objective
    unpolished: Array  # evaluations since Newton's method was last tried
    penalty: Array
    tolerance: Array  # of the next subproblem
    lowest_error: Array  # infinite until a subproblem is solved
    idle: Array  # iterations without progress
    is_stuck: Array  # at a point that is not feasible

    @classmethod
    def begin(cls, inner: PyTree, blank: Point, earlier: "Course | None") -> "Course":
        zero, none, multipliers = blank.value, jnp.zeros((), jnp.int32), blank.detail.multipliers
        if earlier and earlier.multipliers.shape != multipliers.shape:
            raise ValueError("warm_start comes from a problem with another number of constraints.")

        def inherited(array: Array) -> Array:
            return jnp.nan_to_num(array, posinf=0, neginf=0).astype(zero.dtype)

        return cls(
            inner=inner,
            multipliers=inherited(earlier.multipliers) if earlier else multipliers,
            scales=Scales.blank(blank.detail),
            first_scale=inherited(earlier.first_scale) if earlier else zero,
            unpolished=none,
            penalty=zero + _FIRST_PENALTY,
            tolerance=zero + _FIRST_TOLERANCE,
            lowest_error=zero + jnp.inf,
            idle=none,
            is_stuck=jnp.zeros((), bool),
        )

    def after(self, outcome: Outcome, multipliers: Array, is_shifted: bool) -> "Course":
        """Unless multipliers shift the subproblems, each needs a larger penalty."""
        first, most = outcome.first, outcome.eps**-0.75
        lags = outcome.gap[1] > _ENOUGH * is_shifted * outcome.gap[0]
        grows = ~first & (outcome.is_lost | (lags & ~outcome.is_close)) & (self.penalty < most)
        descends = outcome.falls & (outcome.is_close | ~is_converged(outcome.status))
        gains = first | grows | descends | (outcome.error < self.lowest_error / 2)
        bound = most * self.scales.objective / self.scales.constraints
        return self._replace(
            multipliers=jnp.clip(multipliers, -bound, bound),
            penalty=jnp.where(grows, _GROWTH * self.penalty, self.penalty),
            tolerance=jnp.where(first | outcome.is_lost, 1, _TIGHTENING) * self.tolerance,
            lowest_error=jnp.where(first, jnp.inf, jnp.minimum(outcome.error, self.lowest_error)),
            idle=jnp.where(gains, 0, self.idle + 1),
            is_stuck=outcome.is_stuck & outcome.stood_still,
        )

    def verdict(self, outcome: Outcome, uses_defaults: Array | bool) -> Array:
        eps, status = outcome.eps, outcome.status
        is_credible = (outcome.error <= eps ** (1 / 3)) | (self.penalty <= _MILD_PENALTY)
        is_blurred = is_credible & (status == Status.CONVERGED_PRECISION.value)
        at_floor = outcome.is_close & (is_blurred | (outcome.stationarity <= eps ** (2 / 3)))
        wait = jnp.where(uses_defaults, _FOR_FLOOR, _FOR_FLOOR_WITH_TOLERANCE)
        is_settled = is_converged(status) | (status == Status.NO_PROGRESS.value)
        has_failed = ~is_converged(status) & (status != Status.MAX_ITERATIONS.value)
        return first_that_holds(
            (outcome.first & ~jnp.isfinite(outcome.error), Status.NON_FINITE),
            (at_floor & (self.idle >= wait), Status.CONVERGED_PRECISION),
            (outcome.is_stuck & is_settled & (self.idle >= _FOR_INFEASIBLE), Status.INFEASIBLE),
            (has_failed & (self.idle >= _FOR_FAILURE), status),
            (self.idle >= _FOR_FAILURE, Status.NO_PROGRESS),
            otherwise=Status.RUNNING,
        )
