"""What methods with no line search share: each turn tries one point, and takes or refuses it."""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, largest, once
from jqn._core.floor import Probe, is_bottomless, is_finite, probe_length
from jqn._core.method import Method, Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, choose, cond
from jqn._core.status import Status, first_that_holds, is_running

# Refusals in a row after which a method gives up. Shrinking ever faster, they span any scale.
MOST_REFUSALS = 30
# A stalled method that may yet recover is probed no more often than this.
_TURNS_BETWEEN_PROBES = 20


class Trial(NamedTuple):
    x: Array
    memory: PyTree  # with whatever `reviewed` needs to know of this trial
    nfev: Array | int = 0  # what finding it cost


class Attempts(NamedTuple):
    refusals: Array  # in a row
    since_probe: Array


class Stepper(Method):
    """Its memory is a pair: the method's own, and the `Attempts`."""

    is_monotone = False
    recovers: ClassVar[bool] = True  # A stall may be a passing one, as momentum's are.

    @property
    def evaluations(self) -> int:
        """What a turn is sure to cost."""
        return 1

    @abc.abstractmethod
    def novice(self, blank: Point, earlier: Any | None) -> Any:
        """The method's own memory before any step; ``earlier`` is that of a warm start."""

    @abc.abstractmethod
    def proposed(self, problem: Problem, point: Point, memory: Any, refusals: Array) -> Trial:
        """The point to try next."""

    def reviewed(
        self, problem: Problem, point: Point, trial: Point, memory: Any, refusals: Array
    ) -> tuple[Array, Point, Any]:
        """Whether to take a trial; and it and the memory, completed. It may not be finite."""
        return is_finite(trial), trial, memory

    def begun(self, point: Point, memory: Any) -> tuple[Point, Any]:
        """The start and the memory, completed once the start is evaluated."""
        return point, memory

    def noise(self, memory: Any) -> Array | float:
        """Any rounding error of the value that the method knows of, beyond the usual."""
        return 0.0

    def downhill(self, point: Point, step: Array) -> Array:
        return point.x - step * point.grad

    def start(self, blank: Point, earlier: Any | None) -> tuple[Any, Attempts]:
        zero = jnp.zeros((), jnp.int32)
        return self.novice(blank, earlier and earlier[0]), Attempts(zero, zero)

    def step(self, problem: Problem, point: Point, memory: Any, turn: Turn) -> Step:
        own, (refusals, since_probe) = memory
        given_up = refusals >= MOST_REFUSALS
        is_due = turn.stalled & (refusals == 0) & (since_probe >= _TURNS_BETWEEN_PROBES)
        probing = given_up | is_due
        stepping, none = once(~(turn.first | probing)), jnp.zeros((), jnp.int32)

        def pace() -> Array:
            steepness = largest(self.residual(point))
            return probe_length(point, steepness, turn.gauges.x_size, problem.eps) / steepness

        def proposal() -> Trial:
            trial = self.proposed(problem, point, own, refusals)
            return trial._replace(nfev=none + trial.nfev)

        def look() -> Trial:
            return Trial(jnp.where(turn.first, point.x, self.downhill(point, pace())), own, none)

        x, own, spent = cond(~stepping, look, proposal)
        trial = self.evaluate(problem, x)
        trial = trial._replace(detail=point.detail) if trial.detail is None else trial

        def after_step() -> tuple[Array, Point, Any, Array]:
            taken, reached, new = self.reviewed(problem, point, trial, own, refusals)
            rises = trial.value > point.value
            verdict = first_that_holds(
                (taken & is_bottomless(problem, trial.value), Status.UNBOUNDED),
                (taken & rises & is_bottomless(problem, -trial.value), Status.DIVERGED),
                otherwise=Status.RUNNING,
            )
            return (taken, choose(taken, reached, point), new, verdict)

        def after_look() -> tuple[Array, Point, Any, Array]:
            reached, new = choose(turn.first, self.begun(trial, own), (point, own))
            at_floor = _is_floor(point, trial, pace(), self.noise(own), problem.eps)
            verdict = first_that_holds(
                (~is_finite(trial) & (turn.first | given_up), Status.NON_FINITE),
                (turn.first, Status.RUNNING),
                (at_floor, Status.CONVERGED_PRECISION),
                (given_up | (not self.recovers), Status.NO_PROGRESS),
                otherwise=Status.RUNNING,
            )
            return (jnp.zeros((), bool), reached, new, verdict)

        moved, reached, own, verdict = cond(~stepping, after_look, after_step)
        attempts = Attempts(
            jnp.where(stepping & ~moved, refusals + 1, 0), jnp.where(probing, 0, since_probe + 1)
        )
        # A step cut short, or one of no length as in a warm-up, says nothing about convergence.
        complete = moved & (refusals == 0) & (largest(reached.x - point.x) > 0)
        if self.evaluations > 1:
            is_spent = is_running(verdict) & (turn.budget - spent - 1 < self.evaluations)
            verdict = first_that_holds((is_spent, Status.MAX_EVALUATIONS), otherwise=verdict)
        return Step(reached, (own, attempts), none + spent + 1, moved, complete, verdict)


def _is_floor(point: Point, end: Point, pace: Array, noise: Array | float, eps: float) -> Array:
    shift = end.x - point.x
    slope = -dot(shift, shift / pace)
    probe = Probe(jnp.ones_like(slope), slope, slope + dot(end.grad - point.grad, shift))
    return probe.finds_floor(point, noise, eps) | ((slope == 0) & (pace > 0))
