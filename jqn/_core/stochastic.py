"""What methods on minibatches share: where batches come from, and when the whole data is judged.

A batch's value and gradient are estimates, so no test applies to them. The whole data is evaluated
at the start, after each epoch and at the end; the solve returns the best of those points.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import largest, total
from jqn._core.method import Check, Method, Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, choose, cond, vary, varying_axes
from jqn._core.sampling import Sampler, Shuffle
from jqn._core.status import Status, first_that_holds, is_running


class Epochs(NamedTuple):
    shuffle: Shuffle
    checked: Point  # the last point evaluated on the whole data
    best: Point


class Progress(NamedTuple):
    learner: PyTree  # the method's own memory
    epochs: Epochs | None


class Stochastic(Method):
    """With no ``sampler``, the problem is the caller's batch, and nothing is ever judged."""

    sampler: Sampler | None
    evaluations: ClassVar[int]  # in one step

    @abc.abstractmethod
    def novice(self, x: Array, earlier: Any | None) -> Any:
        """The learner before any step; ``earlier`` is that of a warm start."""

    @abc.abstractmethod
    def learn(self, batch: Problem, point: Point, learner: Any, turn: Turn) -> tuple[Point, Any]:
        """Step from ``point.x``. Return the new point as this batch sees it, and the learner."""

    def obstacle_to_run(self) -> str | None:
        return None if self.sampler else "run needs data. Only init and update take a batch."

    def start(self, blank: Point, earlier: Progress | None) -> Progress:
        learner = self.novice(blank.x, earlier.learner if earlier else None)
        return Progress(
            learner, Epochs(self.sampler.start(), blank, blank) if self.sampler else None
        )

    def step(self, problem: Problem, point: Point, memory: Progress, turn: Turn) -> Step:
        axes, stepping = varying_axes(point), ~turn.first
        point, memory = cond(
            stepping,
            lambda: vary(self._on_a_batch(problem, point, memory, turn), axes),
            lambda: (point, memory),
        )
        spent = stepping.astype(turn.budget.dtype) * self.evaluations
        checking, needed = turn.first, self.evaluations
        if self.sampler and memory.epochs:
            needed += 1  # A further step must leave an evaluation for the last check.
            checking |= turn.last | (turn.budget - spent < needed)
            checking |= self.sampler.between_epochs(memory.epochs.shuffle)
        point = cond(checking, lambda: vary(problem.evaluate(point.x), axes), lambda: point)
        spent += checking.astype(spent.dtype)

        verdict = first_that_holds(
            (checking & ~is_finite(point), Status.NON_FINITE),
            (turn.budget - spent < needed, Status.MAX_EVALUATIONS),
            otherwise=Status.RUNNING,
        )
        no = jnp.zeros((), bool)
        step = Step(point, memory, spent, stepping, no, verdict, Check(no, point))
        return (
            _judged(step, memory.epochs, checking, turn) if self.sampler and memory.epochs else step
        )

    def _on_a_batch(
        self, problem: Problem, point: Point, memory: Progress, turn: Turn
    ) -> tuple[Point, Progress]:
        if not (self.sampler and memory.epochs):
            reached, learner = self.learn(problem, point, memory.learner, turn)
            return reached, Progress(learner, memory.epochs)
        batch, shuffle = self.sampler.draw(memory.epochs.shuffle)
        bare = point._replace(aux=None)
        reached, learner = self.learn(problem.given(batch), bare, memory.learner, turn)
        epochs = memory.epochs._replace(shuffle=shuffle)
        return reached._replace(aux=point.aux), Progress(learner, epochs)


def _judged(step: Step, epochs: Epochs, checking: Array, turn: Turn) -> Step:
    """Note a checked point; and if the solve ends on a worse one than before, go back."""
    point, (shuffle, previous, best) = step.point, epochs
    is_best = turn.first | (checking & is_finite(point) & (point.value <= best.value))
    goes_back = ~is_best & (turn.last | ~is_running(step.verdict))
    epochs = Epochs(shuffle, choose(checking, point, previous), choose(is_best, point, best))
    return step._replace(
        point=choose(goes_back, best, point),
        memory=step.memory._replace(epochs=epochs),
        complete=step.moved & checking & ~goes_back & (largest(point.x - previous.x) > 0),
        check=Check(checking, previous),
    )


def is_finite(point: Point) -> Array:
    return jnp.isfinite(point.value + total((point.grad - point.grad) + (point.x - point.x)))
