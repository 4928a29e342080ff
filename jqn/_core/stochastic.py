"""What methods on minibatches share: where batches come from, and when the whole data is judged.

A batch's value and gradient are estimates, so no test applies to them. The whole data is evaluated
at the start, after each epoch and at the end; the solve returns the best of those points.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import largest
from jqn._core.floor import is_bottomless, is_finite
from jqn._core.method import Check, Method, Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, choose, cond
from jqn._core.sampling import Sampler, Shuffle
from jqn._core.status import Status, first_that_holds


class Epochs(NamedTuple):
    shuffle: Shuffle
    checked: Point  # the last point evaluated on the whole data


class Progress(NamedTuple):
    learner: PyTree  # the method's own memory
    epochs: Epochs | None


class Stochastic(Method):
    """With no ``sampler``, the problem is the caller's batch, and nothing is ever judged."""

    sampler: Sampler | None
    evaluations: ClassVar[int]  # in one step, at least

    @abc.abstractmethod
    def novice(self, x: Array, earlier: Any | None) -> Any:
        """The learner before any step; ``earlier`` is that of a warm start."""

    @abc.abstractmethod
    def learn(self, batch: Problem, point: Point, learner: Any) -> tuple[Point, Any, Array | int]:
        """Step from a point as this batch sees it, which may not be finite.

        Return the new point, the learner, and how many evaluations that took.
        """

    @property
    def is_monotone(self) -> bool:  # type: ignore[override]
        return self.sampler is None  # No batch's value can be compared with another's.

    def obstacle_to_run(self) -> str | None:
        return None if self.sampler else "run needs data. Only init and update take a batch."

    def start(self, blank: Point, earlier: Progress | None) -> Progress:
        learner = self.novice(blank.x, earlier.learner if earlier else None)
        return Progress(learner, Epochs(self.sampler.start(), blank) if self.sampler else None)

    def step(self, problem: Problem, point: Point, memory: Progress, turn: Turn) -> Step:
        stepping = ~turn.first
        point, memory, spent = cond(
            stepping,
            lambda: self._on_a_batch(problem, point, memory),
            lambda: (point, memory, jnp.zeros((), jnp.int32)),
        )
        checking, needed = turn.first, self.evaluations
        if self.sampler and memory.epochs:
            needed += 1  # A further step must leave an evaluation for the last check.
            checking |= turn.last | (turn.budget - spent < needed)
            checking |= self.sampler.between_epochs(memory.epochs.shuffle)
        point = cond(checking, lambda: problem.evaluate(point.x), lambda: point)
        spent += checking.astype(spent.dtype)

        verdict = first_that_holds(
            (checking & ~is_finite(point), Status.NON_FINITE),
            (checking & stepping & is_bottomless(problem, point.value), Status.UNBOUNDED),
            (turn.budget - spent < needed, Status.MAX_EVALUATIONS),
            otherwise=Status.RUNNING,
        )
        if not (self.sampler and memory.epochs):
            no = jnp.zeros((), bool)
            return Step(point, memory, spent, stepping, no, verdict, Check(no, point))
        shuffle, previous = memory.epochs
        memory = memory._replace(epochs=Epochs(shuffle, choose(checking, point, previous)))
        complete = stepping & checking & (largest(point.x - previous.x) > 0)
        return Step(point, memory, spent, stepping, complete, verdict, Check(checking, previous))

    def _on_a_batch(
        self, problem: Problem, point: Point, memory: Progress
    ) -> tuple[Point, Progress, Array]:
        epochs, aux = memory.epochs, None
        if self.sampler and epochs:
            batch, shuffle = self.sampler.draw(epochs.shuffle)
            problem, epochs = problem.given(batch), epochs._replace(shuffle=shuffle)
            point, aux = point._replace(aux=None), point.aux
        reached, learner, spent = self.learn(problem, problem.evaluate(point.x), memory.learner)
        reached = choose(is_finite(reached), reached, point)
        reached = reached if aux is None else reached._replace(aux=aux)
        return reached, Progress(learner, epochs), jnp.asarray(1 + spent, jnp.int32)
