"""What the methods with no bracket share: each pass is a trial of theirs, or a probe of the check.

A method says when x may be a root and when it is stuck, and `root_check.py` then decides. No one
norm of the residuals leads to the root of every system, so a system that is stuck elsewhere is
attempted again from its start, with another rule for the steps.
"""

import abc
import enum
import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.barriers import barrier
from jqn._loop import Context, Status, Step, differences, first_that_holds
from jqn._loop.roundoff import is_finite
from jqn._problem import Point
from jqn._problem.residuals import System
from jqn._pytree import cond, select, stored
from jqn.solvers.roots.root_check import MANY_ROUNDINGS, RootCheck, Sizes, Stage
from jqn.solvers.roots.root_finder import RootFinder
from jqn.solvers.roots.scaling import Equilibration

_TRIALS_BETWEEN_CHECKS = 8  # A check that fails costs about as many evaluations.
_LEAST_FALL = 1 / 64  # Rounding alone seldom leaves so little of a residual, unless it leaves 0.
_NEW_LOW = 0.9  # of a residual's lowest size. Rounding alone soon stops giving such a fall.


class Attempt(enum.IntEnum):
    EQUILIBRATED = 0  # Steps lower a norm that does not depend on units.
    UNDAMPED = 1  # Every step is Newton's, which cuts across a curved valley.
    PLAIN = 2  # Steps lower the norm in the caller's units, which never changes.


@stored
class Attempts(NamedTuple):
    number: Array
    start: Array
    is_due: Array  # Unless the check finds a root, the next trial begins another attempt.

    def is_at(self, attempt: Attempt) -> Array:
        return self.number == attempt.value


@stored
class ResidualHistory(NamedTuple):
    first: Array  # size of each residual
    highest: Array
    lowest: Array
    idle: Array  # trials since any residual reached a new low
    wait: Array  # trials until the next check


@stored
class RootState(NamedTuple):
    own: Any  # the method's, which was the whole state in format 1
    scaling: Equilibration
    history: ResidualHistory
    check: RootCheck
    attempts: Attempts

    @classmethod
    def around(cls, own: Any, x: Array) -> "RootState":
        xp = jnp if isinstance(x, Array) else np
        check, zeros, ones = RootCheck.idle(x), xp.zeros_like(x), xp.ones_like(x)
        history = ResidualHistory(zeros, zeros, xp.full_like(x, np.inf), check.count, check.count)
        return cls(
            own, Equilibration(ones, ones), history, check, Attempts(check.count, x, check.is_final)
        )


class Advance(NamedTuple):
    """What a method has made of a trial."""

    point: Point
    state: RootState
    moved: Array
    is_stuck: Array
    may_be_root: Array
    is_short: Any  # The step was within xtol.
    is_close: Array  # Two thirds of the digits are found, so another attempt has little to gain.
    is_root: Array | bool = False  # The method has its own proof.
    is_regular: Array | bool = False  # for each residual: its slope held over the whole step
    nfev: Array | int = 0  # beyond the trial's
    is_spent: Array | bool = False  # Too few evaluations are left for it to go on.
    is_doubtful: Array | bool = False  # x may be far off, however small the residuals are.
    is_explained: Array | bool = False  # for each residual: it is known to be rounding
    is_exact: Array | bool = False  # Newton's step is negligible, so no other attempt can gain.


class OpenMethod(RootFinder):
    finds_fixed_point = False  # F is g(x) - x, so it has the units of x.

    @property
    @abc.abstractmethod
    def patience(self) -> int:
        """The trials without a new low of any residual after which the method counts as stuck."""

    def makes_attempts(self, size: int) -> bool:
        """Whether it is worth making every `Attempt`. A single equation has only one norm."""
        return size > 1

    @abc.abstractmethod
    def next_trial(self, own: Any) -> Array: ...

    @abc.abstractmethod
    def advance(
        self, system: System, point: Point, trial: Point, old: RootState, context: Context
    ) -> Advance:
        """Accept or reject the trial, and choose the next. The first trial is the start."""

    def least_sizes(self, x: Array, state: RootState, context: Context) -> Array | float:
        """Below eps² times this, a variable is not resolved to its own last digits."""
        return 0.0

    def conclude(self, step: Step, trial: Point) -> Step:
        return step

    def state_in_format(self, state: RootState, version: int) -> Any:
        return state if version >= 2 else state.own

    def upgraded_state(self, state: Any, x: Any) -> RootState:
        return state if isinstance(state, RootState) else RootState.around(state, x)

    def step(self, problem: System, point: Point, old: RootState, context: Context) -> Step:
        # An iteration that has run off and come back has seen no scale that a probe should use.
        farthest = (abs(point.x) + abs(old.attempts.start) + context.x_scale) / problem.eps
        least = jnp.minimum(self.least_sizes(point.x, old, context), farthest)
        distance = jnp.minimum(context.distance, farthest)
        weights = old.scaling.weights if self.finds_fixed_point else None
        sizes = Sizes(distance, context.x_scale, problem.eps, least, weights)
        is_probe = old.check.is_running & context.may_use_defaults
        x = jnp.where(old.attempts.is_due, old.attempts.start, self.next_trial(old.own))
        if context.may_use_defaults:
            x = cond(
                is_probe, lambda: self._inside(old.check.probe(point.x, sizes), point.x), lambda: x
            )
        ceiling = jnp.where(is_probe, -np.inf, np.inf)  # A probe needs no derivative.
        trial, nfev = differences.evaluate(self, problem, x, context, context.budget, ceiling)
        context = context._replace(budget=context.budget - nfev)
        after_trial = functools.partial(self._after_trial, problem, point, trial, old, context)
        if context.may_use_defaults:
            step = cond(is_probe, lambda: _after_probe(point, trial, old, sizes), after_trial)
        else:
            step = after_trial()
        # At default options, even a residual of exactly 0 has to pass the check.
        step = step._replace(nfev=nfev + step.nfev, is_unsolved=jnp.asarray(context.uses_defaults))
        return self.conclude(step, trial)

    def _inside(self, probe: Array, x: Array) -> Array:
        """A variable that would cross its bound moves the other way."""
        clipped = self.project(probe)
        return (
            probe
            if clipped is probe
            else jnp.where(clipped == probe, probe, self.project(2 * x - probe))
        )

    def _after_trial(
        self, system: System, origin: Point, trial: Point, old: RootState, context: Context
    ) -> Step:
        is_again = old.attempts.is_due
        is_first = context.is_first | is_again
        number = old.attempts.number + is_again.astype(jnp.int32)
        old = old._replace(attempts=old.attempts._replace(number=number))
        found = self.advance(system, origin, trial, old, context._replace(is_first=is_first))
        point, check = found.point, old.check
        misfits = abs(point.detail.residuals)
        history = old.history._replace(lowest=jnp.where(is_first, np.inf, old.history.lowest))
        is_new = (origin.detail.residuals != 0) & ~is_first & ~jnp.asarray(found.is_regular)
        check = check._replace(
            has_vanished=(misfits == 0) & ((check.has_vanished & ~is_first) | is_new)
        )
        is_lower = misfits < _NEW_LOW * history.lowest
        history = ResidualHistory(
            jnp.where(is_first, misfits, history.first),
            jnp.maximum(history.highest, misfits),
            jnp.where(is_lower, misfits, history.lowest),
            jnp.where(jnp.any(is_lower), 0, history.idle + 1),
            jnp.maximum(history.wait - 1, 0),
        )
        is_trusted = ~jnp.asarray(found.is_doubtful)
        is_zero = jnp.all(misfits == 0) & jnp.all(jnp.isfinite(point.x)) & is_trusted
        has_run_off = _has_run_off(point, old.attempts.start, history.first, system.eps)
        is_root = is_zero | (found.is_root & ~has_run_off & is_trusted)
        is_root &= ~jnp.any(check.has_vanished) & context.uses_defaults
        may_retry = (number < Attempt.PLAIN.value) & self.makes_attempts(point.x.size)
        is_slow = (history.idle > self.patience) & (context.is_stalled | may_retry)
        # A solve that is close may as well finish.
        gives_up = found.is_short & ~(found.is_close & context.uses_defaults)
        is_stuck = found.is_stuck | is_slow | gives_up
        retries = (is_stuck | is_zero) & may_retry & ~gives_up & ~jnp.asarray(found.is_exact)
        retries &= context.uses_defaults | ~found.is_close
        is_due = is_zero | (is_trusted & (is_stuck | (found.may_be_root & (history.wait == 0))))
        begun = check.begin(point, is_stuck | is_zero, is_due)
        begun = begun._replace(is_open=begun.is_open & ~jnp.asarray(found.is_explained))
        check = select(barrier(is_due & ~is_root & context.uses_defaults), begun, check)
        status = first_that_holds(
            (is_root, Status.CONVERGED_PRECISION),
            (is_first & ~is_finite(point) & ~is_zero, Status.NON_FINITE),
            (check.is_running | retries, Status.RUNNING),
            (is_stuck, Status.NO_PROGRESS),
            (jnp.asarray(found.is_spent), Status.MAX_EVALUATIONS),
            otherwise=Status.RUNNING,
        )
        attempts, moved = old.attempts._replace(is_due=retries), found.moved | is_again
        state = found.state._replace(history=history, check=check, attempts=attempts)
        return Step(point, state, jnp.int32(0) + found.nfev, moved, moved & ~moved, status)


def _is_far_out(x: Array, start: Array, eps: float) -> Array:
    return jnp.any((start != 0) & (eps**0.5 * abs(x) > abs(start))) & (start.size > 1)


def _has_run_off(point: Point, start: Array, first: Array, eps: float) -> Array:
    """Whether a system has gone so far out that rounding excuses all that is left of F.

    If a root lies that far out, the residual that leads there falls by most of its digits.
    """
    has_fallen = abs(point.detail.residuals) < eps ** (2 / 3) * first
    return _is_far_out(point.x, start, eps) & ~jnp.any(has_fallen)


def _is_excused_far_out(point: Point, start: Array, first: Array, eps: float) -> Array:
    """The check sees no Jacobian, so far out it trusts no residual that has hardly fallen."""
    is_left = (first > 0) & (abs(point.detail.residuals) > _LEAST_FALL * first)
    is_any_left = _is_far_out(point.x, start, eps) & jnp.any(is_left)
    return is_any_left | _has_run_off(point, start, first, eps)


def _is_unresolved(point: Point, probe: Point, old: RootState, eps: float) -> Array:
    """Far out, a residual may even round to 0, if one rounding of x outweighs its first value."""
    change, first = abs(probe.detail.residuals - point.detail.residuals), old.history.first
    is_coarse = (first > 0) & (change / MANY_ROUNDINGS > _LEAST_FALL * first) & (change < jnp.inf)
    is_first_probe = old.check.is_at(Stage.NEAR) & (old.check.count == 0)
    return is_first_probe & _is_far_out(point.x, old.attempts.start, eps) & jnp.any(is_coarse)


def _after_probe(point: Point, probe: Point, old: RootState, sizes: Sizes) -> Step:
    check, moved = old.check.advance(point, probe, sizes)
    is_false = _is_excused_far_out(point, old.attempts.start, old.history.first, sizes.eps)
    is_false = (check.is_at(Stage.PASSED) & is_false) | _is_unresolved(point, probe, old, sizes.eps)
    check = select(is_false, check.at(Stage.FAILED), check)
    status = first_that_holds(
        (check.is_at(Stage.PASSED), Status.CONVERGED_PRECISION),
        (check.is_at(Stage.FAILED) & check.is_final & ~old.attempts.is_due, Status.NO_PROGRESS),
        otherwise=Status.RUNNING,
    )
    history = old.history._replace(wait=0 * old.history.wait + _TRIALS_BETWEEN_CHECKS)
    state = old._replace(history=history, check=check)
    return Step(select(moved, probe, point), state, jnp.int32(0), moved, moved & ~moved, status)


class BoundedOpenMethod(OpenMethod):
    """It evaluates only within any bounds. A root on one still has the derivative of a root."""

    box: Any  # a `Box`, or None

    def is_valid(self) -> Array:
        return super().is_valid() & (self.box is None or self.box.is_valid())

    def project(self, x: Array) -> Array:
        return x if self.box is None else self.box.project(x)
