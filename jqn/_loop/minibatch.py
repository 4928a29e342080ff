"""Methods on minibatches: where batches come from, and when the whole data is evaluated.

A batch's value and gradient are estimates, so no stopping test applies to them. The whole data is
evaluated at the start, after each epoch and at the end; the solve returns the best of those points.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import driver
from jqn._loop.method import Check, Context, Method, Step
from jqn._loop.result import Result
from jqn._loop.roundoff import is_finite, is_unbounded
from jqn._loop.state import State
from jqn._loop.status import Status, first_that_holds
from jqn._problem import Fun, Point, Problem
from jqn._problem.objective import as_tuple
from jqn._problem.sampling import Sampler, Shuffle
from jqn._pytree import PyTree, cond, select, stored

# From a batch, a point evaluated on it, and a state, to the next point and state and their nfev.
BatchStep = Callable[[Problem, Point, Any], tuple[Point, Any, Array | int]]


@stored
class Epochs(NamedTuple):
    shuffle: Shuffle
    checked: Point  # the last point evaluated on the whole data


@stored
class MinibatchState(NamedTuple):
    learner: PyTree  # the method's own state
    epochs: Epochs | None  # None if the caller gives each batch

    @classmethod
    def initial(cls, learner: PyTree, sampler: Sampler | None, start: Point) -> "MinibatchState":
        return cls(learner, Epochs(sampler.start(), start) if sampler else None)


def step(
    step_on_batch: BatchStep,
    evaluations: int,
    sampler: Sampler | None,
    problem: Problem,
    point: Point,
    state: MinibatchState,
    context: Context,
) -> Step:
    """A step costs at least ``evaluations``. With no ``sampler``, the problem is one batch."""

    def on_next_batch() -> tuple[Point, MinibatchState, Array]:
        batch, epochs, old = problem, state.epochs, point
        if sampler and epochs:
            rows, shuffle = sampler.draw(epochs.shuffle)
            batch, epochs = problem.for_batch(rows), epochs._replace(shuffle=shuffle)
            old = point._replace(aux=None)  # A batch has no aux.
        new, learner, nfev = step_on_batch(batch, batch.evaluate(old.x), state.learner)
        new = select(is_finite(new), new, old)
        new = new if old is point else new._replace(aux=point.aux)
        return new, MinibatchState(learner, epochs), jnp.asarray(1 + nfev, jnp.int32)

    moved = ~(context.is_first | context.is_checking)
    point, state, nfev = cond(moved, on_next_batch, lambda: (point, state, jnp.int32(0)))
    is_due = ~moved
    if sampler and state.epochs:
        evaluations += 1  # A further step must leave an evaluation for the last check.
        is_due |= context.is_last | (context.budget - nfev < evaluations)
        is_due |= sampler.between_epochs(state.epochs.shuffle)
    probe = context.probe
    x = point.x if probe is None else jnp.where(probe.is_due, point.x + probe.step, point.x)
    trial = cond(is_due, lambda: problem.evaluate(x), lambda: point)
    nfev += is_due.astype(nfev.dtype)
    if probe is None:
        point = trial
    else:
        moved |= probe.is_accepted(point, trial, dot(trial.grad - point.grad, x - point.x))
        point = select(probe.is_due & ~moved, point, trial)

    status = first_that_holds(
        (is_due & ~is_finite(point), Status.NON_FINITE),
        (is_due & moved & is_unbounded(problem, point.value), Status.UNBOUNDED),
        (context.budget - nfev < evaluations, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )
    if not (sampler and state.epochs):
        no = jnp.zeros((), bool)
        return Step(point, state, nfev, moved, no, status, Check(no, point), trial=trial)
    shuffle, previous = state.epochs
    state = state._replace(epochs=Epochs(shuffle, select(is_due, point, previous)))
    is_full = moved & is_due & (inf_norm(point.x - previous.x) > 0)
    return Step(point, state, nfev, moved, is_full, status, Check(is_due, previous), trial=trial)


def run(
    make_method: Callable[[Sampler | None, Problem], Method],
    fun: Fun,
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
) -> Result:
    """Solve ``fun(x, batch, *args)``; or with no ``data`` in the options, ``fun(x, *args)``."""
    data, batch_size, key = (options.get(name) for name in ("data", "batch_size", "key"))
    if data is None:
        if batch_size is not None or key is not None:
            raise ValueError("batch_size and key serve to sample from data: give that too.")
        return driver.run(functools.partial(make_method, None), fun, x0, args, options)
    sampler = Sampler.parse(data, batch_size, key)
    make, args = functools.partial(make_method, sampler), (sampler.data, *as_tuple(args))
    return driver.run(make, fun, x0, args, options, sampler.example)


def update(
    kind: Any,
    fun: Fun,
    state: State,
    args: Any,
    jac: Any,
    revise: Callable[[Any, Problem], Method] | None = None,
) -> State:
    sampler = getattr(driver.method_of(state, kind), "sampler", None)
    if sampler is None:
        return driver.update(kind, fun, state, args, jac, revise)
    args = (sampler.data, *as_tuple(args))
    return driver.update(kind, fun, state, args, jac, revise, sampler.example)
