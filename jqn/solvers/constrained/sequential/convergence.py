"""When SQP is near a solution, when it has reached one, and what it does if it is stuck.

With a measured Hessian the subproblem's step is Newton's, so it estimates the error of x. With an
updated one it proves nothing, since BFGS may have far too much curvature along a narrow valley.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.dense import diagonal_of, matvec
from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Status, first_that_holds
from jqn._loop.roundoff import relative_error
from jqn._problem import Box, Point
from jqn.solvers.constrained.constraints import Constraints, Duals
from jqn.solvers.constrained.sequential.evaluation import lagrangian_gradient
from jqn.solvers.constrained.sequential.state import (
    FIRST_PENALTY,
    MEASURE,
    PERTURB,
    SEARCH,
    SQPState,
)

# As in the curvature check: a variable near 0 needs no more accuracy than one of this fraction of
# the typical size, and a solution at 0 has this fraction of the distance as its size.
_SMALL_VARIABLE, _LEAST_SIZE = 0.1, 1e-3
# Once a step is this short, the Hessian is measured, since two or three steps then end the solve.
NEAR_END = 0.01
# Steps near a solution that may fail to shrink by this factor before rounding is blamed.
_PATIENCE, _SHRINKAGE = 2, 0.9
_FAST_GROWTH = 3.0  # of a step over the last. Each damped update lengthens it fivefold.
_MOST_TRIALS = 25
_ROUNDINGS = 16.0  # of x, by which a step may be noise
# A step this short, which leaves the constraints unmet, has the penalty grow by this factor.
_SHORT, _PENALTY_GROWTH = 0.1, 100.0
# Fresh tries from a point where the violation cannot be reduced, and from a saddle point.
_TRIES_IF_STUCK, _TRIES_AT_SADDLE = 3, 1


class Sizes(NamedTuple):
    """Each is a variable's own size |x|, or how far it has come if that is less.

    So neither a far start nor a shift of the origin loosens a tolerance. A variable that ends near
    0 gets a share of the others' size instead, or at least of its own distance.
    """

    sizes: Array
    rounding: Array  # of x, with what the larger variables' rounding may add
    eps: float

    @classmethod
    def of(cls, x: Array, distance: Array, lengths: Array, eps: float) -> "Sizes":
        own = jnp.minimum(abs(x), distance)
        typical = lengths * inf_norm(own / lengths)
        least = jnp.clip(_SMALL_VARIABLE * typical, _LEAST_SIZE * distance, distance)
        rounding = 2 * eps * jnp.maximum(abs(x), _SMALL_VARIABLE * typical)
        return cls(jnp.maximum(own, least), rounding + jnp.finfo(x.dtype).tiny, eps)

    @property
    def negligible(self) -> float:
        """As a fraction of the sizes: 1e-10 in float64, and 2e-5 in float32."""
        return float(self.eps**0.6 / 4)

    @property
    def small(self) -> float:
        """The gain of a step of this fraction may be lost in the cancellation within f."""
        return float(self.eps**0.25)

    def relative(self, step: Array) -> Array:
        return inf_norm(step / (self.sizes + self.rounding / self.negligible))

    def explains(self, point: Point, residuals: Array, fraction: Array | float) -> Array:
        """Whether a change of x by this fraction could cause these residuals of the constraints."""
        change = fraction * self.sizes + 2 * self.rounding
        return jnp.all(residuals <= matvec(change, abs(point.detail.columns)))


def decide(
    constraints: Constraints,
    box: Box,
    point: Point,
    state: SQPState,
    sizes: Sizes,
    uses_defaults: Array | bool,
) -> tuple[SQPState, Array]:
    """Choose the next task, or end the solve."""
    arc, size = state.arc, sizes.relative(state.arc.step)
    is_new = (arc.trials == 0) & jnp.isfinite(arc.slope)  # The step has not been tried yet.
    size = jnp.where(_is_escaping(box, point, state, sizes), jnp.maximum(size, 1), size)
    is_small = is_new & ((size <= sizes.small) | _is_at_round_off(point, state, sizes))
    violations = constraints.violations(point.detail.residuals)
    # After a far excursion, the sizes are so large that a real step looks small. So rounding is
    # not blamed while a step can still remove more violation than a solution may have.
    loosest = sizes.negligible**0.75
    may_be_noise = ~state.is_consistent | sizes.explains(point, violations, loosest)
    state = _count_idle(state, size, is_new, is_small & may_be_noise)
    is_lost = jnp.all(arc.trial(point.x, box) == point.x) | (arc.trials >= _MOST_TRIALS)
    has_failed = is_lost | ~jnp.isfinite(arc.slope)

    is_negligible = is_new & (size <= sizes.negligible) & uses_defaults
    is_stalled = is_new & ((state.idle > _PATIENCE) | is_lost)
    has_ended = state.is_newton_step & (is_negligible | is_stalled)
    fraction = jnp.where(is_stalled, loosest, 2 * sizes.negligible)
    is_solved = has_ended & state.is_consistent
    # Steps from a model that had to be shifted may shrink slowly for that reason alone.
    is_solved &= ~state.model.is_indefinite | (size <= sizes.negligible**0.9)
    is_solved &= _meets_conditions(constraints, box, point, state, sizes, fraction)

    has_given_up = (has_failed | is_stalled) & (state.age == 0)
    is_stuck = ~state.is_consistent & (
        (state.is_newton_step & is_small & (size <= _SHORT)) | has_given_up
    )
    # Beside a point of least violation, the linearised constraints may hold very far away.
    is_stuck |= has_given_up & (state.penalty > FIRST_PENALTY)
    is_stuck &= ~sizes.explains(point, violations, sizes.small)
    perturbs = is_stuck & (state.perturbations < _TRIES_IF_STUCK)
    perturbs |= is_solved & state.model.is_indefinite & (state.perturbations < _TRIES_AT_SADDLE)
    wants_proof = ((is_small | (is_new & (size <= NEAR_END))) & uses_defaults) | is_stalled
    measures = (wants_proof & ~state.is_newton_step) | (has_failed & (state.age != 0))
    measures |= has_ended & is_stalled & (state.age != 0)
    status = first_that_holds(
        (perturbs, Status.RUNNING),
        (is_solved, Status.CONVERGED_PRECISION),
        (is_stuck, Status.INFEASIBLE),
        (measures, Status.RUNNING),
        (is_stalled, Status.NO_PROGRESS),
        (has_failed, Status.LINE_SEARCH_FAILED),
        otherwise=Status.RUNNING,
    )
    grows = is_stuck | (is_new & ~state.is_consistent & (size < _SHORT))
    grows &= state.penalty < sizes.eps**-0.5
    return state._replace(
        task=jnp.where(perturbs, PERTURB, jnp.where(measures, MEASURE, SEARCH)),
        is_trusted=is_new & state.is_consistent & state.is_newton_step & (size <= sizes.small),
        penalty=jnp.where(grows, _PENALTY_GROWTH * state.penalty, state.penalty),
        perturbations=state.perturbations + perturbs.astype(np.int32),
    ), status


def _is_escaping(box: Box, point: Point, state: SQPState, sizes: Sizes) -> Array:
    """Whether the step multiplies some variable's distance from 0 or from a bound.

    Beside a singularity, such as that of x·log(x), Newton's steps are tiny at first and then grow.
    The slope there is steep, unlike that of a variable whose minimum happens to lie on its bound.
    """
    x, step = point.x, state.arc.step
    behind = jnp.minimum(
        abs(x - box.bound_toward(-step)), jnp.where(x * jnp.sign(step) >= 0, abs(x), jnp.inf)
    )
    # No singularity inflates the curvature's effect over lengths that stop short of it.
    effect = inf_norm(diagonal_of(state.model.hessian) * jnp.minimum(behind, sizes.sizes) ** 2)
    slopes = abs(lagrangian_gradient(point, state.multipliers))
    is_steep = slopes * sizes.sizes > sizes.small**2 * effect
    return jnp.any(is_steep & (abs(step) > behind / 2 + _ROUNDINGS * sizes.rounding))


def _count_idle(state: SQPState, size: Array, is_new: Array, is_small: Array) -> SQPState:
    """A step is not counted if the model was just measured, or is fast losing excess curvature."""
    counts = (state.task != MEASURE) & (size < _FAST_GROWTH * state.last_size)
    is_idle = is_small & (size >= _SHRINKAGE * state.shortest)
    idle = jnp.where(is_idle, state.idle + counts.astype(np.int32), 0)
    shortest = jnp.where(is_small, jnp.minimum(size, state.shortest), jnp.inf)
    shortest = jnp.where((state.task == MEASURE) & (state.idle == 0) & is_small, size, shortest)
    return state._replace(
        idle=jnp.where(is_new, idle, state.idle),
        last_size=jnp.where(is_new, size, state.last_size),
        shortest=jnp.where(is_new, shortest, state.shortest),
    )


def _is_at_round_off(point: Point, state: SQPState, sizes: Sizes) -> Array:
    """Whether the gain of the step is below what rounding the value, or x itself, would lose."""
    hessian, step = state.model.hessian, state.arc.step
    by_x = dot(diagonal_of(hessian) * sizes.rounding, sizes.rounding)
    return dot(step, matvec(hessian, step)) <= by_x + relative_error(sizes.eps) * abs(point.value)


def _meets_conditions(
    constraints: Constraints, box: Box, point: Point, state: SQPState, sizes: Sizes, fraction: Array
) -> Array:
    """A step may also be short because of the curvature that was added to make the model definite.

    So each entry of the Lagrangian's gradient must be small beside its own terms, too.
    """
    model, gradient = state.model, lagrangian_gradient(point, state.multipliers)
    slopes = abs(box.reduced_gradient(point._replace(grad=gradient)))
    allowed = 10 * sizes.negligible**0.75 * model.terms
    allowed += 4 * matvec(abs(model.hessian), sizes.rounding)
    is_level = slopes * sizes.sizes <= sizes.eps**0.75 * model.effect
    residuals = constraints.residuals(Duals(point.detail.residuals, state.multipliers, gradient))
    return jnp.all(is_level | (slopes <= allowed)) & sizes.explains(point, residuals, fraction)
