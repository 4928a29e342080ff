"""The two halves of a step that needs no line search: evaluate a trial, and accept or reject it.

Three kinds of pass try no step of the method's. The first evaluates the start, a solve that is
stuck probes a short way downhill to find out why, and the curvature check has probes of its own.
They use the same call of the objective, so that it is compiled once.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._batching.barriers import barrier
from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import differences
from jqn._loop.method import Context, Method, Step
from jqn._loop.roundoff import Slopes, is_finite, is_unbounded, probe_length
from jqn._loop.status import Status, first_that_holds, is_running
from jqn._problem import Point, Problem
from jqn._pytree import PyTree, cond, select, stored

# Rejections in a row after which a method gives up. Steps shrink ever faster, and span any scale.
MOST_REJECTIONS = 30
# A stalled method that may yet recover is probed no more often than this.
_PASSES_BETWEEN_PROBES = 20


@stored
class TrialCounts(NamedTuple):
    rejections: Array  # in a row
    since_probe: Array

    @classmethod
    def zero(cls) -> "TrialCounts":
        return cls(jnp.zeros((), jnp.int32), jnp.zeros((), jnp.int32))


class Proposal(NamedTuple):
    """The point that a method wants to try."""

    x: Array
    notes: PyTree  # whatever else the method has computed on the way
    nfev: Any = 0  # what that cost


class Trial(NamedTuple):
    method: Method
    problem: Problem
    context: Context
    origin: Point
    point: Point
    is_step: Array  # The point is the method's proposal, and neither the start nor a probe.
    is_probe: Array
    nfev: Array
    counts: TrialCounts  # before this trial


def evaluate_trial(
    method: Method,
    problem: Problem,
    point: Point,
    counts: TrialCounts,
    context: Context,
    propose: Callable[[], Proposal],
    notes: PyTree = None,
) -> tuple[Trial, PyTree]:
    """Return the trial and the proposal's notes, or these ``notes`` if no step is proposed."""
    is_due = (counts.rejections == 0) & (counts.since_probe >= _PASSES_BETWEEN_PROBES)
    is_probe = (counts.rejections >= MOST_REJECTIONS) | (context.is_stalled & is_due)
    is_probe &= ~context.is_checking
    is_step, zero = (
        barrier(~(context.is_first | is_probe | context.is_checking)),
        jnp.zeros((), jnp.int32),
    )

    def step() -> Proposal:
        proposal = propose()
        return proposal._replace(nfev=zero + proposal.nfev)

    def start_or_probe() -> Proposal:
        probe = method.gradient_step(point, _probe_step(method, point, context, problem.eps))
        if context.probe is not None:
            probe = jnp.where(
                context.is_checking, method.project(point.x + context.probe.step), probe
            )
        return Proposal(jnp.where(context.is_first, point.x, probe), notes, zero)

    x, notes, nfev = cond(~is_step, start_or_probe, step)
    reached, spent = differences.evaluate(method, problem, x, context, context.budget - nfev)
    reached = reached._replace(detail=point.detail) if reached.detail is None else reached
    trial = Trial(method, problem, context, point, reached, is_step, is_probe, nfev + spent, counts)
    return trial, notes


def accept_or_reject(
    trial: Trial, is_accepted: Array, cost: int = 1, noise: Any = 0.0, may_recover: bool = True
) -> tuple[Step, TrialCounts]:
    """Move to the trial or stay, and find the status. The caller fills in the step's ``state``.

    Args:
        cost: The evaluations that the method's next step is sure to make.
        noise: Any rounding error of the value that the method knows of, beyond the usual.
        may_recover: Go on after a stall, as a method with momentum should.
    """
    problem, context, origin, point = trial.problem, trial.context, trial.origin, trial.point
    rejections, since_probe = trial.counts
    moved = barrier(trial.is_step & is_accepted)
    if context.probe is not None:
        curvature = dot(point.grad - origin.grad, point.x - origin.x)
        moved = barrier(moved | context.probe.is_accepted(origin, point, curvature))

    def after_step() -> Array:
        rises = point.value > origin.value
        return first_that_holds(
            (moved & is_unbounded(problem, point.value), Status.UNBOUNDED),
            (moved & rises & is_unbounded(problem, -point.value), Status.DIVERGED),
            otherwise=Status.RUNNING,
        )

    def after_start_or_probe() -> Array:
        has_given_up = rejections >= MOST_REJECTIONS
        length = _probe_step(trial.method, origin, context, problem.eps)
        return first_that_holds(
            (~is_finite(point) & (context.is_first | has_given_up), Status.NON_FINITE),
            (~trial.is_probe, Status.RUNNING),
            (_finds_round_off(trial, length, noise, problem.eps), Status.CONVERGED_PRECISION),
            (has_given_up | (not may_recover), Status.NO_PROGRESS),
            otherwise=Status.RUNNING,
        )

    status = cond(~trial.is_step, after_start_or_probe, after_step)
    if cost > 1:
        is_spent = is_running(status) & (context.budget - trial.nfev < cost)
        status = first_that_holds((is_spent, Status.MAX_EVALUATIONS), otherwise=status)
    reached = select(barrier(moved | context.is_first), point, origin)
    # A shortened step, or one of no length as in a warm-up, says nothing about convergence.
    is_full = moved & (rejections == 0) & (inf_norm(point.x - origin.x) > 0)
    counts = TrialCounts(
        jnp.where(trial.is_step & ~moved, rejections + 1, 0),
        jnp.where(trial.is_probe, 0, since_probe + 1),
    )
    return Step(reached, None, trial.nfev, moved, is_full, status, trial=point), counts


def _probe_step(method: Method, point: Point, context: Context, eps: float) -> Array:
    """The multiple of the gradient by which a probe goes downhill."""
    steepness = inf_norm(method.optimality(point))
    return probe_length(point, steepness, context.measures.x_size, eps) / steepness


def _finds_round_off(trial: Trial, length: Array, noise: Array | float, eps: float) -> Array:
    origin, shift = trial.origin, trial.point.x - trial.origin.x
    slope = -dot(shift, shift / length)
    probe = Slopes(jnp.ones_like(slope), slope, slope + dot(trial.point.grad - origin.grad, shift))
    return probe.is_at_round_off(origin, noise, eps) | ((slope == 0) & (length > 0))
