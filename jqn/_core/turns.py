"""The one loop that drives every method. Each turn takes the method's step, and judges it."""

import dataclasses

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core import trace as traces
from jqn._core.arithmetic import largest
from jqn._core.floor import is_finite
from jqn._core.method import Method, Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, choose, while_loop
from jqn._core.state import Loop, State
from jqn._core.status import Status, first_that_holds, is_converged, is_running
from jqn._core.stopping import Change, Gauges, Rules, judge


def advance(
    problem: Problem,
    method: Method,
    rules: Rules,
    viewer: State | None,
    start: Loop,
    until: Array | None = None,
    is_warm: bool = False,
) -> Loop:
    """Take turns up to this many iterations, or to the end. A ``viewer`` has a callback."""
    return while_loop(
        lambda loop: is_running(loop.status) & (True if until is None else loop.nit < until),
        lambda loop: take_turn(problem, method, rules, loop, is_warm, viewer),
        start,
    )


def take_turn(
    problem: Problem,
    method: Method,
    rules: Rules,
    old: Loop,
    is_warm: bool,
    viewer: State | None = None,
) -> Loop:
    stalled = old.gauges.stalled(rules, old.nit)
    last, budget = old.nit + 1 >= rules.maxiter, rules.maxfev - old.nfev
    turn = Turn(~old.started, last, budget, stalled, old.gauges, is_warm, rules, old.best)
    step = method.step(problem, old.point, old.memory, turn)
    loop = _judged(problem, method, rules, old, step)
    loop = _shown(viewer, loop, step.moved & is_running(old.status))
    loop = _with_best(method, loop, step, turn.first)
    return _recorded(method, loop, old.point, turn.first | step.moved)


def subsolve(problem: Problem, method: Method, rules: Rules, x: Array, memory: PyTree) -> Loop:
    """A whole solve within another method's turn, from ``x`` and with this memory."""
    loop = before_first_turn(method, method.unevaluated(problem, x), memory)
    return advance(problem, method, rules, None, loop, is_warm=True)


def before_first_turn(method: Method, blank: Point, memory: PyTree) -> Loop:
    zero = jnp.zeros((), jnp.int32)
    return Loop(
        point=blank,
        memory=memory,
        gauges=Gauges.blank(blank.x.dtype),
        trace=None,
        status=jnp.asarray(Status.RUNNING.value, jnp.int32),
        nit=zero,
        nfev=zero,
        started=jnp.zeros((), bool),
        best=None if method.is_monotone else blank,
    )


def _judged(problem: Problem, method: Method, rules: Rules, old: Loop, step: Step) -> Loop:
    """The loop after this step, with its counts and its status."""
    point, nit, nfev = step.point, old.nit + step.moved.astype(np.int32), old.nfev + step.nfev
    optimality, previous = largest(method.residual(point)), old.point
    gauges = old.gauges.read(point.value, optimality, largest(point.x), ~old.started)
    if step.check is not None:
        gauges, previous = choose(step.check.happened, gauges, old.gauges), step.check.previous
    change = Change(step.complete, previous.value, point.value, largest(point.x - previous.x))
    tested = gauges
    if step.is_unsolved is not None:
        tested = gauges._replace(optimality=jnp.where(step.is_unsolved, np.inf, gauges.optimality))
    tolerance = method.default_tolerance(problem.eps), method.converged
    status = first_that_holds(
        (~(rules.is_valid() & method.is_valid()), Status.INVALID_INPUT),
        otherwise=judge(rules, *tolerance, tested, change, step.verdict, nit, nfev),
    )
    started = jnp.ones((), bool)
    return Loop(point, step.memory, gauges, old.trace, status, nit, nfev, started, old.best)


def _shown(viewer: State | None, loop: Loop, is_new: Array) -> Loop:
    """To the caller's callback, which may stop the solve."""
    if viewer is None or viewer._callback is None:
        return loop
    stops = viewer._callback.wants_to_stop(dataclasses.replace(viewer, _loop=loop), is_new)
    stopped = stops & is_running(loop.status), Status.STOPPED
    return loop._replace(status=first_that_holds(stopped, otherwise=loop.status))


def _with_best(method: Method, loop: Loop, step: Step, first: Array) -> Loop:
    """Keep the best point of a method that is not monotone, and go back to it after a failure."""
    if loop.best is None:
        return loop
    is_true = True if step.check is None else step.check.happened
    is_best = is_true & is_finite(loop.point) & method.improves(loop.point, loop.best)
    best = choose(first | is_best, loop.point, loop.best)
    is_well = is_running(loop.status) | is_converged(loop.status)
    return loop._replace(point=choose(is_well, loop.point, best), best=best)


def _recorded(method: Method, loop: Loop, previous: Point, is_new: Array) -> Loop:
    if loop.trace is None:
        return loop
    point, optimality = loop.point, largest(method.residual(loop.point))
    row = traces.Trace(point.value, optimality, largest(point.x - previous.x), point.x)
    return loop._replace(trace=traces.write(loop.trace, loop.nit, row, is_new))
