"""When the curvature check runs, and what its findings do to the solve.

A minimiser at default tolerances does not end where its gradient is small or where it is stuck.
That begins the check of `curvature.py`, and the iteration goes on until the check has ended.
"""

import functools
import operator
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array

from jqn._loop import curvature
from jqn._loop.curvature import CheckState, Findings, Site
from jqn._loop.method import Context, Method, Step
from jqn._loop.roundoff import is_finite
from jqn._loop.state import LoopState
from jqn._loop.status import Status, first_that_holds, is_converged, is_running
from jqn._loop.stopping import StoppingRules
from jqn._problem import Point
from jqn._pytree import cond, select

# The ends that poor scaling or a narrow valley can bring about.
_CHECKED_ENDS = (
    Status.CONVERGED_GTOL,
    Status.CONVERGED_PRECISION,
    Status.NO_PROGRESS,
    Status.LINE_SEARCH_FAILED,
    Status.NON_FINITE,
)
# After a check has found a gain, the gradient must fall by at least this before the next.
_LEAST_FALL = 0.1
# Most solves that are well scaled end within the first number of iterations. After the second, a
# solve is better served by the check's Newton steps than by keeping to its method alone.
_SLOW, _VERY_SLOW = 128, 1024


class Verification(NamedTuple):
    check: CheckState
    status: Array  # with which the solve would have ended
    is_counted: Array  # The check completes an iteration that has moved already.


def with_verification(loop: LoopState) -> LoopState:
    idle = Verification(CheckState.idle(loop.point.x), loop.status, jnp.zeros((), bool))
    return loop._replace(verification=idle)


def verify(
    method: Method, context: Context, old: LoopState, loop: LoopState, step: Step, eps: float
) -> tuple[LoopState, Array]:
    """Begin, advance or end the check after a pass. Also say whether an iteration has ended."""
    last: Verification = old.verification
    is_checking, rules = context.is_checking, cast(StoppingRules, context.rules)
    begins = _would_end(loop.status)
    if not method.adapts_scaling and _can_rescale(method, loop):
        begins |= _is_slow(loop) & step.moved
    begins &= rules.wants_check()

    def conclude(
        loop: LoopState, following: Verification, status: Array
    ) -> tuple[LoopState, Array]:
        """With this status, unless the check or the solve is to go on and a limit forbids that."""
        check, has_moved = following.check, following.is_counted
        status = first_that_holds(
            (~check.is_running & ~is_running(status), status),
            ((loop.nit >= rules.maxiter) & ~(check.is_running & has_moved), Status.MAX_ITERATIONS),
            (loop.nfev >= rules.maxfev, Status.MAX_EVALUATIONS),
            otherwise=Status.RUNNING,
        )
        goes_on = check.is_running & is_running(status)
        following = Verification(check.end_unless(goes_on), following.status, has_moved & goes_on)
        return loop._replace(status=status, verification=following), has_moved & ~goes_on

    def begin() -> tuple[LoopState, Array]:
        is_small = _has_small_gradient(method, rules, loop, eps) & ~is_running(loop.status)
        is_sound = is_finite(loop.point)
        status = first_that_holds(
            (is_small & is_sound, Status.CONVERGED_GTOL), otherwise=loop.status
        )
        site = _site(method, loop, status, eps)
        # A gradient of exactly zero needs no check, and one that is not finite allows none.
        check = curvature.begin(last.check, site).end_unless(jnp.any(site.gradient != 0) & is_sound)
        return conclude(loop, Verification(check, status, step.moved), status)

    def advance() -> tuple[LoopState, Array]:
        site, has_gained = _site(method, loop, last.status, eps), step.moved
        check, findings = curvature.advance(last.check, site, cast(Point, step.trial))
        is_needless = is_running(last.status) & (loop.nit < _VERY_SLOW) & check.has_lengths
        check = check.end_unless(~has_gained & ~(is_needless & ~findings.is_badly_scaled))
        status = first_that_holds(
            (has_gained | is_running(last.status), Status.RUNNING),
            otherwise=_final_status(method, last.status, findings),
        )
        after = select(has_gained, _go_on(method, old, loop, findings, eps), loop)
        following = Verification(check, last.status, has_gained | last.is_counted)
        return conclude(after, following, status)

    return cond(is_checking, advance, lambda: cond(begins, begin, lambda: (loop, step.moved)))


def resume(method: Method, rules: StoppingRules, loop: LoopState, eps: float) -> LoopState:
    """``init`` evaluates the start alone, so it leaves any check of a warm start to ``update``."""
    is_due = (loop.nit == 0) & _has_small_gradient(method, rules, loop, eps) & rules.uses_defaults()
    status = jnp.full_like(loop.status, Status.CONVERGED_GTOL)
    check = curvature.begin(CheckState.idle(loop.point.x), _site(method, loop, status, eps))
    verification = Verification(check.end_unless(is_due), status, jnp.zeros((), bool))
    return loop._replace(verification=verification)


def _has_small_gradient(method: Method, rules: StoppingRules, loop: LoopState, eps: float) -> Array:
    threshold = rules.threshold(method.default_tolerance(eps), loop.measures)
    return loop.measures.optimality <= threshold


def _is_slow(loop: LoopState) -> Array:
    """Poor scaling or a narrow valley may make a solve crawl for ever."""
    period = jnp.where(loop.nit < _VERY_SLOW // 2, _SLOW, _VERY_SLOW // 2)
    return is_running(loop.status) & (loop.nit % period == 0)


def _would_end(status: Array) -> Array:
    return functools.reduce(operator.or_, [status == end.value for end in _CHECKED_ENDS])


def _can_rescale(method: Method, loop: Any) -> bool:
    def rescaled(state: Any, x_scale: Array) -> Any:
        return method.rescale(state, x_scale, is_initial=False)

    return jax.eval_shape(rescaled, loop.method_state, loop.x_scale) is not None


def _site(method: Method, loop: Any, status: Array, eps: float) -> Site:
    gradient, can_rescale = method.steepest_ascent(loop.point), _can_rescale(method, loop)
    is_stuck = status != Status.CONVERGED_GTOL.value
    known = loop.distance, loop.reduction, loop.x_scale, can_rescale, is_stuck, loop.nit
    return Site(loop.point, gradient, *known, eps)


def _final_status(method: Method, status: Array, findings: Findings) -> Array:
    """For a check that has found no gain."""
    is_steep = findings.is_steep & method.is_locally_smooth
    return first_that_holds(
        (is_steep & is_converged(status), Status.NO_PROGRESS),
        (findings.is_round_off & ~is_converged(status), Status.CONVERGED_PRECISION),
        otherwise=status,
    )


def _go_on(method: Method, old: LoopState, loop: Any, findings: Findings, eps: float) -> Any:
    """After a gain, take up any better scales, and put off the next check."""
    lowest, idle = jnp.full_like(loop.next_check, jnp.inf), jnp.zeros_like(loop.nit)
    loop = loop._replace(measures=loop.measures._replace(lowest_optimality=lowest, idle=idle))
    rescaled = method.rescale(loop.method_state, findings.x_scale, is_initial=False)
    if rescaled is None:  # The checks' Newton steps may be all that brings this method further.
        return loop
    fall = jnp.clip(1 / findings.excess, method.default_tolerance(eps), _LEAST_FALL)
    loop = loop._replace(next_check=fall * old.measures.optimality)
    rescaled = loop._replace(method_state=rescaled, x_scale=findings.x_scale)
    return select(findings.is_badly_scaled, rescaled, loop)
