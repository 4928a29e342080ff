"""Newton's method for a large system, whose steps come from a sparse or an iterative solve.

A step is too costly to solve again for each radius, so a rejected one backtracks, and only then
gives way to a damped step. See Kelley (2003), "Solving Nonlinear Equations with Newton's Method".

A large system is often ill-conditioned. Its residuals then sink into their own rounding errors
while x is still far off: on a grid of 500 × 500 in float32, by a hundredth. Newton's steps go on
gaining there, so they are taken for as long as they shrink, as in Deuflhard (2004), "Newton Methods
for Nonlinear Problems", section 2.1.
"""

import abc
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jqn._linalg.damped import grid_condition
from jqn._linalg.vectors import inf_norm, norm, pseudorandom
from jqn._loop import Context
from jqn._loop.roundoff import is_finite, relative_error
from jqn._loop.trial import MOST_REJECTIONS
from jqn._problem import Point
from jqn._problem.residuals import System
from jqn._pytree import cond, select, stored
from jqn.solvers.roots.open_method import Advance, Attempt, BoundedOpenMethod, RootState
from jqn.solvers.roots.scaling import Equilibration, beyond, reciprocal, safe_norm

_SUFFICIENT = 1e-4  # of the predicted fall of ‖F‖, as in Armijo's rule
_MOST_BACKTRACKS = 3  # A step that has been shortened this often comes from a nearly singular J.
_SHRINKS = 0.75  # Toward a triple root, a step is two thirds of the last.
_MOST_FAILURES = 2  # to shrink by that. One may come from a change of the scaling.
_FAILED_SOLVE = 0.1  # A step that leaves this much of ‖F‖ in the linear model estimates no error.
_GAMMA, _MOST_FORCING = 0.9, 0.01  # Eisenstat and Walker's γ, and a bound on their η
_FORCING_IN_NOISE = 1e-3  # The error of x hides in a small, smooth part of such residuals.
EXCUSED = 2  # roundings of x, within which a residual has nothing left to gain
_LEAST_FALL = 1 / 256  # of the first ‖F‖. Rounding errors above this prove nothing of x.


@stored
class ErrorEstimate(NamedTuple):
    """What the length of Newton's step says of x."""

    error: Array  # relative to ‖x‖; infinite if unknown
    contraction: Array  # the ratio of that step's length to the one before
    forcing: Array  # the fraction of ‖F‖ that its linear solve has left
    failures: Array  # steps in a row that have not shrunk, with ‖F‖ at the level of rounding

    @classmethod
    def unknown(cls, like: Array) -> "ErrorEstimate":
        return cls(
            jnp.full_like(like, jnp.inf), jnp.ones_like(like), jnp.ones_like(like), jnp.int32(0)
        )

    def after_step(self) -> "ErrorEstimate":
        """Near a regular root the steps shrink quadratically, or by the forcing term."""
        return self._replace(error=jnp.clip(self.contraction**2, self.forcing, 1) * self.error)

    def is_exact(self, eps: float) -> Array:
        return self.error <= eps ** (2 / 3)

    def may_improve(self, eps: float) -> Array:
        return (self.failures < _MOST_FAILURES) & ~self.is_exact(eps)


@stored
class LargeNewtonState(NamedTuple):
    """Lengths and norms are those of the equilibrated system."""

    x: Array  # the next trial
    step: Array  # to it, before any bounds
    predicted: Array  # fall of ‖F‖, relative to ‖F‖
    rejections: Array
    radius: Array  # for a damped step; 0 while Newton's steps succeed
    rounding: Array  # eps·|J|·|x|, which is what rounding x does to each residual
    estimate: ErrorEstimate
    is_pending: Array  # No step has been solved for at this point.
    kept: Any = None  # what the linear solver keeps from one step to the next


class Request(NamedTuple):
    """For a step from a point."""

    point: Point
    state: RootState
    context: Context
    radius: Array  # infinite for Newton's step
    fall: Array  # of ‖F‖ over the last step, as a ratio
    is_noise: Array  # ‖F‖ is at the level of rounding.
    is_refined: Array  # So is x as a whole, and only residuals above their own rounding matter.

    def forcing(self, eps: float) -> Array:
        """The fraction of ‖F‖ that an iterative solve may leave.

        See Eisenstat and Walker (1996), "Choosing the forcing terms in an inexact Newton method".
        """
        residuals, scaling = self.point.detail.residuals, self.state.scaling
        forcing = jnp.where(self.context.is_first, 1, _GAMMA * self.fall**2)
        # There is no use in solving far beyond ftol, or beyond rounding.
        by_ftol = cast(Any, self.context.rules).gtol / inf_norm(residuals)
        by_rounding = eps * scaling.length(self.point.x) / scaling.misfit(residuals)
        least = jnp.fmax(jnp.fmax(by_ftol / 4, by_rounding / 32), eps**0.5)
        forcing = jnp.fmin(jnp.fmax(forcing, least), _MOST_FORCING)
        return jnp.where(self.is_noise, _FORCING_IN_NOISE, forcing)


class Solved(NamedTuple):
    step: Array
    left: Array  # ‖F + J·step‖ / ‖F‖
    nfev: Array
    kept: Any = None


class LargeNewton(BoundedOpenMethod):
    is_monotone = False

    @property
    def patience(self) -> int:
        return MOST_REJECTIONS

    @abc.abstractmethod
    def measure(
        self, system: System, point: Point, state: RootState, context: Context
    ) -> tuple[Equilibration, Array, Array]:
        """The scaling at a new point, its ``rounding``, and the evaluations that these took."""

    @abc.abstractmethod
    def solve(self, system: System, request: Request) -> Solved: ...

    def is_regular(self, origin: Point, trial: Point, scaling: Equilibration) -> Array:
        """For each residual: its slope is known to have held over the step."""
        return jnp.zeros((), bool)

    def initial_state(self, start: Point, previous: Any) -> RootState:
        x, one, none = start.x, jnp.ones_like(start.value), jnp.zeros((), jnp.int32)
        own = LargeNewtonState(
            x, 0 * x, one, none, 0 * one, 0 * x, ErrorEstimate.unknown(one), none > 0
        )
        return RootState.around(own, x)

    def state_in_format(self, state: RootState, version: int) -> RootState:
        return state  # Format 1 had no such method.

    def next_trial(self, own: LargeNewtonState) -> Array:
        return own.x

    def least_sizes(self, x: Array, state: RootState, context: Context) -> Array | float:
        limits = jnp.finfo(x.dtype)  # The solution of a PDE may decay until it underflows.
        return float(limits.tiny) / float(limits.eps) ** 4

    def advance(
        self, system: System, origin: Point, trial: Point, old: RootState, context: Context
    ) -> Advance:
        eps, is_first, last = system.eps, context.is_first, old.own
        moved, fall = _test_step(origin, trial, old, context.best, eps)
        moved &= ~is_first & ~last.is_pending
        point, step = select(moved | is_first, trial, origin), trial.x - origin.x
        context = context._replace(distance=context.distance + jnp.where(moved, abs(step), 0))
        is_new, is_whole = moved | is_first | last.is_pending, moved & (last.rejections == 0)
        scaling, rounding, nfev = cond(
            is_new & (context.budget > 0) & is_finite(point),
            lambda: self.measure(system, point, old, context),
            lambda: (old.scaling, last.rounding, jnp.int32(0)),
        )
        estimate = select(moved | is_first, ErrorEstimate.unknown(fall), last.estimate)
        own = last._replace(
            rounding=rounding,
            rejections=jnp.where(is_new, 0, last.rejections + 1),
            estimate=select(is_whole, last.estimate.after_step(), estimate),
        )

        is_noise = _is_noise(point, scaling, eps)
        may_end = (_is_about_to_end(point, own, context, eps) & ~last.is_pending) | (
            context.is_last & moved
        )
        shorter, length = _shorter(last, fall), scaling.length(last.step)
        own = own._replace(radius=_next_radius(last, length, shorter, moved, is_first))
        is_damped = (own.rejections > _MOST_BACKTRACKS) & ~is_noise
        solves = ((is_new & ~may_end) | is_damped) & (context.budget > nfev) & is_finite(point)
        state = old._replace(own=own, scaling=scaling)
        radius = jnp.where(is_new, jnp.inf, own.radius)
        is_refined = is_noise & ~own.estimate.may_improve(eps)
        request = Request(point, state, context, radius, fall, is_noise, is_refined)
        own, spent = cond(
            solves,
            lambda: self._with_new_step(system, request, is_whole),
            lambda: (_backtrack(own, shorter, is_new), jnp.int32(0)),
        )
        state = state._replace(own=own._replace(x=self.project(point.x + own.step)))
        is_regular = moved & self.is_regular(origin, trial, scaling)
        found = _assess(point, state, step, moved, is_regular, context, eps)
        return found._replace(is_short=moved & self.is_short(step, point.x), nfev=nfev + spent)

    def _with_new_step(
        self, system: System, request: Request, follows_whole_step: Array
    ) -> tuple[LargeNewtonState, Array]:
        own, scaling = request.state.own, request.state.scaling
        step, left, nfev, kept = self.solve(system, request)
        length, is_newtons = scaling.length(step), request.radius == jnp.inf
        error = length * reciprocal(scaling.length(request.point.x), jnp.inf)
        contraction = length * reciprocal(scaling.length(own.step), jnp.inf)
        contraction = jnp.where(follows_whole_step, contraction, 1)
        fails = request.is_noise & ~(contraction <= _SHRINKS)
        estimate = ErrorEstimate(
            jnp.where(left < _FAILED_SOLVE, jnp.where(length > 0, error, 0), jnp.inf),
            contraction,
            left,
            jnp.where(fails, own.estimate.failures + 1, 0),
        )
        same = own.estimate._replace(contraction=jnp.ones_like(left))
        estimate = select(is_newtons & ~request.is_refined, estimate, same)
        # Where the Jacobian shows no way down, as often at 0, try any way and then its opposite.
        is_flat = ~(length > 0) & ~request.is_noise
        guess = pseudorandom(step) / norm(pseudorandom(step)) * scaling.scales
        guess *= jnp.where(
            is_newtons, 1, jnp.where(own.rejections % 2 == 1, -1, 1) * request.radius
        )
        limit = jnp.finfo(step.dtype).max / 4
        step = jnp.clip(jnp.where(is_flat, guess, step), -limit, limit)
        own = own._replace(step=step, predicted=1 - left, estimate=estimate)
        return own._replace(is_pending=jnp.zeros_like(is_flat), kept=kept), nfev


def _is_about_to_end(point: Point, own: LargeNewtonState, context: Context, eps: float) -> Array:
    """Such a solve needs no further step."""
    misfits = abs(point.detail.residuals)
    is_rounding = jnp.all(misfits * eps <= relative_error(eps) * own.rounding)
    by_default = is_rounding & own.estimate.is_exact(eps) & context.uses_defaults
    return by_default | (inf_norm(misfits) <= cast(Any, context.rules).gtol)


def _assess(
    point: Point,
    state: RootState,
    step: Array,
    moved: Array,
    is_regular: Array,
    context: Context,
    eps: float,
) -> Advance:
    """Whether the solve is stuck, and whether x may be a root."""
    own, scaling, misfits = state.own, state.scaling, abs(point.detail.residuals)
    is_noise, size = _is_noise(point, scaling, eps), scaling.length(point.x)
    is_stuck = (own.rejections >= MOST_REJECTIONS) | (is_noise & (own.rejections > 0))
    is_stuck |= jnp.all(point.x + own.step == point.x) & ~own.is_pending
    is_refining = is_noise & own.estimate.may_improve(eps)
    is_rounding = misfits * eps <= relative_error(eps) * own.rounding
    # What is left is rounding. A pole has not fallen, and its slope does not hold.
    is_solved = is_rounding & is_regular & (4 * misfits <= state.history.highest)
    first = scaling.misfit(jnp.where(context.is_first, misfits, state.history.first))
    proves_nothing = (eps * size > _LEAST_FALL * first) & jnp.any(misfits > 0)
    span = scaling.length(abs(point.x) + context.distance)
    is_tiny = moved & (scaling.length(step) <= eps * span)
    return Advance(
        point,
        state,
        moved,
        is_stuck,
        may_be_root=~is_refining & (jnp.all(is_rounding) | is_tiny),
        is_short=False,
        is_close=scaling.misfit(misfits) <= eps ** (2 / 3) * span,
        is_root=~is_refining & jnp.all(is_solved | (misfits == 0)),
        is_regular=is_regular,
        is_doubtful=proves_nothing & ~(own.estimate.error <= eps ** (1 / 3)),
        is_exact=is_noise & own.estimate.is_exact(eps) & ~proves_nothing & jnp.any(misfits > 0),
    )


def _is_noise(point: Point, scaling: Equilibration, eps: float) -> Array:
    """The equilibrated J has entries up to 1, so rounding x changes F by about eps·‖x‖."""
    return scaling.misfit(point.detail.residuals) <= relative_error(eps) * scaling.length(point.x)


def _test_step(
    origin: Point, trial: Point, old: RootState, best: Point | None, eps: float
) -> tuple[Array, Array]:
    """Whether to move to the trial, and the ratio of its ‖F‖ to the origin's."""
    own, scaling = old.own, old.scaling
    # Rounding in one residual must not hide the progress of another.
    excused = EXCUSED * own.rounding
    before, after = (scaling.misfit(beyond(p.detail.residuals, excused)) for p in (origin, trial))
    fall = jnp.where(is_finite(trial), after * reciprocal(before, jnp.inf), jnp.inf)
    was_noise, is_noise = (_is_noise(p, scaling, eps) for p in (origin, trial))
    gains = fall < jnp.where(was_noise, _SHRINKS, 1 - _SUFFICIENT * own.predicted)
    # At the level of rounding, large rows drown the norm, so each row counts in its own roundings.
    before, after = (
        safe_norm(beyond(p.detail.residuals, excused) * reciprocal(excused, 0))
        for p in (origin, trial)
    )
    gains |= was_noise & is_noise & (after < _SHRINKS * before)
    is_plain = old.attempts.is_at(Attempt.PLAIN)
    refines = ~was_noise | own.estimate.may_improve(eps)
    refines &= is_noise & (own.rejections == 0) & ~is_plain
    is_undamped = old.attempts.is_at(Attempt.UNDAMPED) & ~was_noise
    step = own.step / scaling.scales
    condition = grid_condition(safe_norm(step) * reciprocal(inf_norm(step), 0))
    is_too_far = scaling.is_too_far(origin, trial, best, eps, condition)
    return is_finite(trial) & ~is_too_far & (gains | refines | is_undamped), fall


def _shorter(own: LargeNewtonState, fall: Array) -> Array:
    """To the minimum of the parabola for ‖F‖², and faster after several rejections."""
    parabola = own.predicted / (fall**2 - 1 + 2 * own.predicted)
    factor = jnp.where(parabola > 0.1, jnp.minimum(parabola, 0.5), 0.1)
    return factor * jnp.exp2(
        -2 * jnp.maximum(own.rejections - 2 * _MOST_BACKTRACKS, 0).astype(factor.dtype)
    )


def _next_radius(
    last: LargeNewtonState, length: Array, shorter: Array, moved: Array, is_first: Array
) -> Array:
    """It starts at half of Newton's step, and lasts from one damped step to the next."""
    after_newton = jnp.where(last.radius > 0, jnp.minimum(last.radius, length / 2), length / 2)
    radius = jnp.where(last.rejections == 0, after_newton, last.radius)
    was_damped = last.rejections > _MOST_BACKTRACKS
    radius = jnp.where(was_damped, jnp.where(moved, 4, shorter) * length, radius)
    return jnp.where(is_first | (moved & ~was_damped), 0, radius)


def _backtrack(own: LargeNewtonState, factor: Array, is_new: Array) -> LargeNewtonState:
    step = jnp.where(is_new, 0, factor * own.step)
    return own._replace(step=step, predicted=factor * own.predicted, is_pending=is_new)
