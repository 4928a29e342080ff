"""How the multipliers, the penalty and the tolerance change between subproblems, and when to stop.

The safeguards follow Birgin and Martínez (2014), "Practical augmented Lagrangian methods for
constrained optimization", algorithm 4.1.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import inf_norm
from jqn._loop import Context, Status, first_that_holds
from jqn._loop.state import LoopState
from jqn._loop.status import is_converged
from jqn._loop.subproblems import PENALTY_GROWTH, SUFFICIENT_FALL, has_failed, negligible_change
from jqn._problem import Point
from jqn._pytree import select, stored
from jqn.solvers.constrained.constraints import ConstrainedMethod
from jqn.solvers.constrained.scales import Scales, relative_lengths
from jqn.solvers.constrained.travel import Travel
from jqn.solvers.quasi_newton.history import Scaling
from jqn.solvers.quasi_newton.lbfgsb import LBFGSBState

# Among first penalties from 0.1 to 30, this one takes the fewest evaluations on the
# Hock-Schittkowski problems from random starts.
_FIRST_PENALTY = 3.0
_FIRST_TOLERANCE, _TIGHTENING = 0.01, 0.1
# An iterate with this many times the violation has followed the objective away from feasibility.
RUNAWAY = 10.0
# Cancellation within a constraint may leave this many times the residual that is usually reached.
_NOISE = 4.0
# A residual that keeps more than this part of its size has all but stopped falling.
_SLIGHT_FALL = 0.9
# Subproblems are checked from the third on, or once the error is as low as its tolerance.
_NEAR_END = 3e-4
# Beyond this the subproblem is a valley so narrow that any point in it may pass for a minimum.
_MILD_PENALTY = 100.0
# Iterations without progress before each status is given.
_FOR_ROUND_OFF, _FOR_DOUBTFUL_ROUND_OFF, _FOR_INFEASIBLE, _FOR_FAILURE = 1, 3, 2, 6


@stored
class LagrangianState(NamedTuple):
    inner: LBFGSBState
    multipliers: Array
    scales: Scales
    first_scale: Array  # of the objective
    unpolished: Array  # evaluations since Newton's method was last tried
    penalty: Array
    tolerance: Array  # of the next subproblem
    lowest_error: Array  # infinite until a subproblem is solved
    idle: Array  # iterations without progress
    is_stuck: Array  # at a point that is not feasible
    travel: Travel | None = None  # Format 1 has none.

    @classmethod
    def initial(cls, inner: LBFGSBState, start: Point, previous: Any) -> "LagrangianState":
        zero, none, multipliers = start.value, jnp.zeros((), jnp.int32), start.detail.multipliers
        if previous and previous.multipliers.shape != multipliers.shape:
            raise ValueError("warm_start comes from a problem with another number of constraints.")

        def inherit(array: Array) -> Array:
            return jnp.nan_to_num(array, posinf=0, neginf=0).astype(zero.dtype)

        travel = Travel.unknown(start.x, multipliers, zero)
        if previous:
            travel = travel._replace(distance=inherit(previous.travel.distance))
        return cls(
            inner=inner,
            multipliers=inherit(previous.multipliers) if previous else multipliers,
            scales=Scales.initial(start.detail),
            first_scale=inherit(previous.first_scale) if previous else zero,
            unpolished=none,
            penalty=zero + _FIRST_PENALTY,
            tolerance=zero + _FIRST_TOLERANCE,
            lowest_error=zero + jnp.inf,
            idle=none,
            is_stuck=jnp.zeros((), bool),
            travel=travel,
        )

    @property
    def relative_lengths(self) -> Array:
        """They are kept as L-BFGS-B's initial matrix, which a long subproblem refines."""
        history = self.inner.model.history
        return relative_lengths(history.diagonal * jnp.ones_like(history.ring.s[0]))

    @property
    def is_near_end(self) -> Array:
        """Whether the next subproblem may be the last, and so is worth the curvature check."""
        return jnp.minimum(self.lowest_error, self.tolerance) < _NEAR_END

    @property
    def is_mild(self) -> Array:
        return self.penalty <= _MILD_PENALTY

    def with_scales(self, scales: Scales, shrinkage: Array) -> "LagrangianState":
        """A penalty that has grown to make up for lengths far too long falls with them."""
        penalty = jnp.maximum(_FIRST_PENALTY, shrinkage * self.penalty)
        return self._replace(
            scales=scales, penalty=penalty, first_scale=shrinkage * self.first_scale
        )

    def with_length(self, length: Array) -> "LagrangianState":
        return self._replace(scales=self.scales._replace(length=length))


def with_diagonal(inner: LBFGSBState, diagonal: Array) -> LBFGSBState:
    """With this initial matrix, for an L-BFGS-B that has no pairs yet."""
    scaling = Scaling(diagonal, jnp.zeros_like(diagonal), jnp.zeros_like(diagonal))
    history = inner.model.history._replace(scaling=scaling)
    return inner._replace(model=inner.model._replace(history=history))


def accept_or_reject(
    method: ConstrainedMethod, state: LagrangianState, old: Point, new: Point, context: Context
) -> tuple[Point, Array]:
    """The point to go on from, and whether the subproblem's solution is rejected."""
    constraints, eps, scales = method.constraints, method.eps, state.scales
    best, error = cast(Point, context.best), scales.error(constraints, method.box, new)
    # A penalty that was too mild may have led from a feasible point into a dead end.
    is_end = context.uses_defaults & (error < eps**0.25)
    goes_back = state.is_stuck | (is_end & _is_above(state, new, best.value, eps))
    goes_back &= scales.violation(constraints, best.detail) <= eps**0.5
    most = jnp.maximum(1, RUNAWAY * scales.violation(constraints, old.detail))
    is_sound = jnp.isfinite(error) & ~(is_end & _is_above_feasible_start(state, new, eps))
    is_sound &= scales.violation_beyond_round_off(constraints, new) <= most
    is_rejected = ~context.is_first & (goes_back | ~is_sound)
    return select(is_rejected, select(goes_back, best, old), new), is_rejected


def _is_above(state: LagrangianState, point: Point, value: Array, eps: float) -> Array:
    # A subproblem that has run away leaves the objective's scale too large.
    slope = jnp.maximum(state.first_scale, inf_norm(point.grad * state.scales.length))
    return point.value > value + eps**0.25 * jnp.minimum(state.scales.objective, slope)


def _is_above_feasible_start(state: LagrangianState, point: Point, eps: float) -> Array:
    travel = cast(Travel, state.travel)
    was_feasible = inf_norm(travel.first_violations / state.scales.constraints) <= eps**0.5
    return was_feasible & _is_above(state, point, travel.first_value, eps)


class Progress(NamedTuple):
    """What one iteration achieved, in numbers that have no unit."""

    is_first: Array
    is_rejected: Array  # The subproblem's solution was thrown away.
    inner_status: Array
    stood_still: Array
    objective_fell: Array
    old_infeasibility: Array
    infeasibility: Array
    relative_violation: Array
    is_feasible: Array  # and complementary, as nearly as round-off allows
    is_negligible: Array  # A negligible change of x would make it so.
    passed_check: Array  # of curvature, at the subproblem's solution
    is_stuck: Array  # The violation is large, and has fallen by less than a tenth.
    stationarity: Array
    error: Array  # relative to the largest scale that the objective has had

    def meets(self, tolerance: float) -> tuple[Array, Array]:
        """Whether x is near enough to a KKT point for ftol and xtol; and for a default success."""
        is_near = ~self.is_first & ~self.is_rejected & (self.infeasibility <= tolerance)
        is_near &= jnp.maximum(self.error, self.relative_violation) <= tolerance**0.5
        return is_near, self.passed_check & self.is_negligible & (self.error <= tolerance)


def measure_progress(
    method: ConstrainedMethod,
    state: LagrangianState,
    old: Point,
    new: Point,
    inner: LoopState,
    is_rejected: Array,
    was_checked: Array,
    uses_defaults: Array | bool,
    is_first: Array,
) -> Progress:
    constraints, box, eps, scales = method.constraints, method.box, method.eps, state.scales
    infeasibility = scales.infeasibility(constraints, new.detail)
    # Each variable counts with its own size, so that a huge one does not hide the others' errors.
    sizes = jnp.maximum(scales.length / jnp.max(scales.length), abs(new.x))
    travel = cast(Travel, state.travel)
    change = negligible_change(new.x, abs(new.x - travel.start), eps ** (2 / 3) / 4, eps)
    # A variable that ends where it began still takes on the rounding of a Newton step.
    rounding = jnp.where(travel.distance > 0, eps * scales.length, 0)
    blur = _NOISE * (change + eps ** (2 / 3) * travel.distance + rounding)
    slopes, allowed, noise = constraints.gradient_norms(new.x, sizes, change, blur)
    relative = inf_norm(constraints.violations(new.detail.values) / jnp.maximum(1, slopes))
    residuals = jnp.maximum(*map(constraints.residuals, (inner.point.aux.detail, new.detail)))
    is_negligible = jnp.all(residuals <= allowed)
    is_feasible = (infeasibility <= eps ** (2 / 3)) & (relative <= eps**0.5)
    is_within_noise = jnp.all(constraints.residuals(new.detail) <= noise)
    is_feasible = jnp.where(uses_defaults, is_within_noise, is_feasible)
    before, after = (scales.violation(constraints, point.detail) for point in (old, new))
    largest = scales._replace(objective=jnp.maximum(scales.objective, state.first_scale))
    passed_check = was_checked & ~is_rejected & is_converged(inner.status)
    return Progress(
        is_first=is_first,
        is_rejected=is_rejected,
        inner_status=inner.status,
        stood_still=inner.nit == 0,
        objective_fell=new.value < old.value - eps**0.75 * abs(old.value),
        old_infeasibility=scales.infeasibility(constraints, old.detail),
        infeasibility=infeasibility,
        relative_violation=relative,
        is_feasible=is_feasible,
        is_negligible=is_negligible | jnp.logical_not(uses_defaults),
        passed_check=passed_check & ~_is_above_feasible_start(state, new, eps),
        is_stuck=~(is_first | is_rejected | is_feasible)
        & (after > jnp.maximum(eps**0.5, _SLIGHT_FALL * before)),
        stationarity=scales.stationarity(box, new),
        error=largest.error(constraints, box, new),
    )


def update_multipliers(state: LagrangianState, point: Point, eps: float) -> LagrangianState:
    """λ ← λ - w·c, which the point holds already, within bounds that keep it finite."""
    bound = eps**-0.75 * state.scales.objective / state.scales.constraints
    return state._replace(multipliers=jnp.clip(point.detail.multipliers, -bound, bound))


def update_penalty(
    state: LagrangianState, progress: Progress, uses_multipliers: bool, eps: float
) -> LagrangianState:
    """Also tighten the tolerance. With no multipliers, each subproblem needs a larger penalty."""
    is_first, is_rejected, error = progress.is_first, progress.is_rejected, progress.error
    enough = SUFFICIENT_FALL * progress.old_infeasibility if uses_multipliers else 0
    # A large penalty magnifies the constraints' round-off, which then shows in the gradient.
    is_too_large = ~state.is_mild & (error > PENALTY_GROWTH * progress.infeasibility)
    is_met = progress.is_feasible & (progress.is_negligible | ~progress.passed_check | is_too_large)
    lags = (progress.infeasibility > enough) & ~is_met
    grows = ~is_first & (is_rejected | lags) & (state.penalty < eps**-0.75)
    is_unfinished = ~is_converged(progress.inner_status)
    descends = progress.objective_fell & (progress.is_feasible | is_unfinished)
    # An objective whose minimum is 0 may go on falling by large fractions long after it is solved.
    descends &= ~(progress.passed_check & progress.is_negligible)
    descends |= ~progress.is_feasible & (progress.infeasibility < progress.old_infeasibility / 2)
    # After a far start, a residual may pass for round-off. So an iteration in which it falls does
    # not count as idle. Nor does it restart the count, since round-off may fall and rise for ever.
    is_falling = progress.infeasibility < _SLIGHT_FALL * progress.old_infeasibility
    is_falling &= progress.is_feasible & ~progress.is_negligible
    is_busy = (
        is_first
        | (grows & (is_rejected | ~progress.is_feasible))
        | descends
        | (error < state.lowest_error / 2)
    )
    return state._replace(
        penalty=jnp.where(grows, PENALTY_GROWTH * state.penalty, state.penalty),
        tolerance=jnp.where(is_first | is_rejected, 1, _TIGHTENING) * state.tolerance,
        lowest_error=jnp.where(is_first, jnp.inf, jnp.minimum(error, state.lowest_error)),
        idle=jnp.where(is_busy, 0, state.idle + (~is_falling).astype(state.idle.dtype)),
        is_stuck=progress.is_stuck & progress.stood_still,
    )


def check_progress(
    state: LagrangianState, progress: Progress, uses_defaults: Array | bool, eps: float
) -> Array:
    """The status of a solve that has stopped improving; otherwise ``RUNNING``."""
    inner, idle = progress.inner_status, state.idle
    is_credible = (progress.error <= eps ** (1 / 3)) | state.is_mild
    is_stationary = is_credible & (inner == Status.CONVERGED_PRECISION.value)
    is_stationary |= progress.stationarity <= eps ** (2 / 3)
    is_stationary = jnp.where(uses_defaults, is_credible & progress.passed_check, is_stationary)
    wait = jnp.where(
        uses_defaults & progress.is_negligible, _FOR_ROUND_OFF, _FOR_DOUBTFUL_ROUND_OFF
    )
    is_minimised = is_converged(inner) | (inner == Status.NO_PROGRESS.value)
    return first_that_holds(
        (progress.is_first & ~jnp.isfinite(progress.error), Status.NON_FINITE),
        (progress.is_feasible & is_stationary & (idle >= wait), Status.CONVERGED_PRECISION),
        (progress.is_stuck & is_minimised & (idle >= _FOR_INFEASIBLE), Status.INFEASIBLE),
        (has_failed(inner) & (idle >= _FOR_FAILURE), inner),
        (idle >= _FOR_FAILURE, Status.NO_PROGRESS),
        otherwise=Status.RUNNING,
    )
