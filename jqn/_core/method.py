"""What a solver gives the driver."""

from typing import Any, NamedTuple, Protocol

from jax import Array

from jqn._core.layout import Layout
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree
from jqn._core.stopping import Gauges


class Turn(NamedTuple):
    """What the driver tells a method before a step."""

    first: Array  # The point is not evaluated yet: evaluate it, and do not move.
    budget: Array  # evaluations left, at least 1
    stalled: Array  # Nothing has improved for long: give a verdict.
    gauges: Gauges
    is_warm: bool  # The first turn may find the memory of a warm start.


class Step(NamedTuple):
    """What a method did in one turn."""

    point: Point
    memory: PyTree
    nfev: Array
    moved: Array  # The turn counts as an iteration.
    complete: Array  # The step is the one the method wanted, so ftol and xtol may judge it.
    verdict: Array  # Status.RUNNING, or why the method cannot go on


class Method(Protocol):
    """An algorithm: a pytree of its options, whose functions work on flat vectors.

    Whatever changes between turns is in ``memory``, a pytree of the method's choosing. The first
    turn evaluates the start, so that the objective is compiled once.
    """

    def is_valid(self) -> Array:
        """Whether the traced options are in range."""

    def start(self, x: Array, earlier: Any | None) -> Any:
        """The memory before the first turn; ``earlier`` is that of a warm start."""

    def step(self, problem: Problem, point: Point, memory: Any, turn: Turn) -> Step:
        """Take one turn, within the budget."""

    def residual(self, point: Point) -> Array:
        """A vector that is zero at a solution: ``gtol`` bounds it, and derivatives solve it."""

    def hess_inv(self, memory: Any, layout: Layout) -> Any | None:
        """The inverse Hessian that the method has learnt, if any."""
