"""The one loop that drives every method: take its step, and check for termination."""

import dataclasses
from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.lockstep import in_lockstep
from jqn._external.counting import Counter
from jqn._linalg.vectors import inf_norm
from jqn._loop.method import Context, Method, Step
from jqn._loop.roundoff import is_finite
from jqn._loop.state import LoopState, State
from jqn._loop.status import Status, first_that_holds, is_converged, is_running
from jqn._loop.stopping import Change, Measures, StoppingRules, check_termination
from jqn._loop.trace import Trace, write_row
from jqn._loop.verification import verify
from jqn._problem import Point, Problem
from jqn._pytree import PyTree, select, while_loop


def iterate(
    problem: Problem,
    method: Method,
    rules: StoppingRules,
    observer: State | None,
    start: LoopState,
    until: Array | None = None,
    is_warm: bool = False,
    may_use_defaults: bool = True,
    is_outermost: bool = False,
) -> LoopState:
    """Step up to this many iterations, or to the end. An ``observer`` holds a callback."""
    start = start_counting(problem, method, rules, start) if is_outermost else start

    def goes_on(loop: LoopState) -> Array:
        is_checking = loop.verification is not None and loop.verification.check.is_running
        return is_running(loop.status) & (until is None or (loop.nit < until) | is_checking)

    def advance(loop: LoopState) -> LoopState:
        return one_pass(
            problem, method, rules, loop, is_warm, observer, may_use_defaults, is_outermost
        )

    return while_loop(goes_on, advance, start)


def start_counting(
    problem: Problem, method: Method, rules: StoppingRules, loop: LoopState
) -> LoopState:
    if (counter := Counter.of(problem, method)) is None:
        return loop
    nfev, x = counter.start_at(loop.nfev, loop.point.x, (problem, method, rules, loop))
    return loop._replace(nfev=nfev, point=loop.point._replace(x=x))


def one_pass(
    problem: Problem,
    method: Method,
    rules: StoppingRules,
    old: LoopState,
    is_warm: bool,
    observer: State | None = None,
    may_use_defaults: bool = True,
    is_outermost: bool = False,
) -> LoopState:
    context = _context(rules, old, is_warm, problem.eps)._replace(may_use_defaults=may_use_defaults)
    counter = Counter.of(problem, method) if is_outermost else None
    if counter is not None:  # The limit leaves room for one more evaluation with its differences.
        context = context._replace(budget=jnp.maximum(1, context.budget // counter.cost))
        rules = dataclasses.replace(rules, maxfev=jnp.maximum(1, rules.maxfev + 1 - counter.cost))
    step = method.step(problem, old.point, old.method_state, context)
    if counter is not None:
        step = step._replace(nfev=counter.read_after(step) - old.nfev)
    loop, ends_iteration = _apply_step(problem, method, rules, old, step), step.moved
    if old.verification is not None:
        loop, ends_iteration = verify(method, context, old, loop, step, problem.eps)
    loop = _call_back(observer, loop, ends_iteration & is_running(old.status))
    loop = _keep_best(method, loop, step, context.is_first)
    return _record(method, loop, old.point, context.is_first | step.moved)


def _context(rules: StoppingRules, loop: LoopState, is_warm: bool, eps: float) -> Context:
    is_first, probe = ~loop.started, None
    if loop.verification is not None:
        # In a batch, the members that have converged wait, and then all make the check together.
        check = loop.verification.check
        phase = in_lockstep(loop.started.astype(np.int32) + check.is_running.astype(np.int32))
        is_first, probe = phase == 0, check.probe(loop.point, eps)._replace(is_due=phase == 2)
    return Context(
        is_first=is_first,
        is_last=loop.nit + 1 >= rules.maxiter,
        budget=rules.maxfev - loop.nfev,
        is_stalled=loop.measures.is_stalled(rules, loop.nit),
        measures=loop.measures,
        is_warm=is_warm,
        rules=rules,
        best=loop.best,
        x_scale=1.0 if loop.x_scale is None else loop.x_scale,
        distance=0.0 if loop.distance is None else loop.distance,
        probe=probe,
    )


def initial_loop(method: Method, start: Point, method_state: PyTree) -> LoopState:
    zero = jnp.zeros((), jnp.int32)
    return LoopState(
        point=start,
        method_state=method_state,
        measures=Measures.initial(start.x.dtype),
        trace=None,
        status=jnp.asarray(Status.RUNNING.value, jnp.int32),
        nit=zero,
        nfev=zero,
        started=jnp.zeros((), bool),
        best=None if method.is_monotone else start,
    )


def _apply_step(
    problem: Problem, method: Method, rules: StoppingRules, old: LoopState, step: Step
) -> LoopState:
    """Count the step, measure convergence, and find the status."""
    has_check = old.verification is not None
    counts = step.moved & ~old.verification.is_counted if has_check else step.moved
    point, nit, nfev = step.point, old.nit + counts.astype(np.int32), old.nfev + step.nfev
    optimality, previous = inf_norm(method.optimality(point)), old.point
    measures = old.measures.update(point.value, optimality, inf_norm(point.x), ~old.started)
    if step.check is not None:
        measures, previous = select(step.check.is_due, measures, old.measures), step.check.previous
    length = inf_norm(point.x - previous.x)
    change = Change(step.is_full, previous.value, point.value, length, (old, step, measures))
    tested = measures
    if step.is_unsolved is not None:
        tested = tested._replace(optimality=jnp.where(step.is_unsolved, np.inf, tested.optimality))
    threshold = rules.threshold(method.default_tolerance(problem.eps), tested)
    if has_check:
        threshold = jnp.minimum(threshold, cast(Array, old.next_check))
    tolerance = threshold, method.converged
    status = first_that_holds(
        (~(rules.is_valid() & method.is_valid()), Status.INVALID_INPUT),
        otherwise=check_termination(rules, *tolerance, tested, change, step.status, nit, nfev),
    )
    loop = old._replace(point=point, method_state=step.state, measures=measures, status=status)
    # A minimiser reads these only in the curvature check.
    if old.distance is not None and (has_check or not method.checks_curvature):
        reduction = jnp.where(old.started, old.point.value - point.value, 0)
        reduction += cast(Array, old.reduction)
        loop = loop._replace(
            distance=old.distance + abs(point.x - old.point.x), reduction=reduction
        )
    return loop._replace(nit=nit, nfev=nfev, started=jnp.ones((), bool))


def _call_back(observer: State | None, loop: LoopState, is_new: Array) -> LoopState:
    if observer is None or observer._callback is None:
        return loop
    stops = observer._callback.wants_to_stop(dataclasses.replace(observer, _loop=loop), is_new)
    stopped = stops & is_running(loop.status), Status.STOPPED
    return loop._replace(status=first_that_holds(stopped, otherwise=loop.status))


def _keep_best(method: Method, loop: LoopState, step: Step, is_first: Array) -> LoopState:
    """Keep the best point of a method that is not monotone, and go back to it after a failure."""
    if loop.best is None:
        return loop
    is_tested = True if step.check is None else step.check.is_due
    is_best = is_tested & is_finite(loop.point) & method.is_better(loop.point, loop.best)
    best = select(is_first | is_best, loop.point, loop.best)
    stays = is_running(loop.status) | is_converged(loop.status)
    return loop._replace(point=select(stays, loop.point, best), best=best)


def _record(method: Method, loop: LoopState, previous: Point, is_new: Array) -> LoopState:
    if loop.trace is None:
        return loop
    point, optimality = loop.point, inf_norm(method.optimality(loop.point))
    entries = Trace(point.value, optimality, inf_norm(point.x - previous.x), point.x)
    return loop._replace(trace=write_row(loop.trace, loop.nit, entries, is_new))
