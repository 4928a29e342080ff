"""What a solver gives the driver."""

import abc
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.layout import Layout
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree
from jqn._core.status import Status, is_converged
from jqn._core.stopping import Gauges, Rules

# scipy's gtol. It caps the default, √eps, which would be too loose in float32.
_LOOSEST_DEFAULT_GTOL = 1e-5


class Turn(NamedTuple):
    """What the driver tells a method before a step."""

    first: Array  # The point is not evaluated yet: evaluate it, and do not move.
    last: Array  # One more iteration reaches maxiter.
    budget: Array  # evaluations left, at least 1
    stalled: Array  # Nothing has improved for long: give a verdict.
    gauges: Gauges
    is_warm: bool  # The first turn may find the memory of a warm start.
    rules: Rules | None = None
    best: Point | None = None  # so far, for a method that is not monotone

    @property
    def uses_defaults(self) -> Array | bool:
        """Whether the caller has given no tolerance."""
        return True if self.rules is None else self.rules.uses_defaults()


class Check(NamedTuple):
    """How a method whose points are mostly estimates has its true evaluations judged."""

    happened: Array  # This turn's point is a true evaluation.
    previous: Point  # the last one that was, which ftol and xtol compare it with


class Step(NamedTuple):
    """What a method did in one turn."""

    point: Point
    memory: PyTree
    nfev: Array
    moved: Array  # The turn counts as an iteration.
    complete: Array  # The step is the one the method wanted, so ftol and xtol may judge it.
    verdict: Array  # Status.RUNNING, or why the method cannot go on
    check: Check | None = None
    is_unsolved: Array | None = None  # The method knows so, however small the residual.


class Pinned(NamedTuple):
    """The variables that a bound or a kink holds in place, and where."""

    mask: Array
    position: Array


class Method(abc.ABC):
    """An algorithm: a pytree of its options, whose functions work on flat vectors.

    Whatever changes between turns is in ``memory``, a pytree of the method's choosing. The first
    turn evaluates the start, so that the objective is compiled once. The defaults below are those
    of a smooth problem with no constraints.
    """

    is_monotone: ClassVar[bool] = True  # If not, the driver goes back to the best after a failure.
    has_gradient: ClassVar[bool] = True  # If not, that of its points is a placeholder.
    advice: ClassVar[Mapping[Status, str]] = {}  # messages that stand in for the usual ones
    is_definite: ClassVar[bool] = True  # The conditions' Jacobian is symmetric positive definite.
    converged: ClassVar[Status] = Status.CONVERGED_GTOL  # once the `residual` is small enough

    @abc.abstractmethod
    def start(self, blank: Point, earlier: Any | None) -> Any:
        """The memory at the unevaluated start; ``earlier`` is that of a warm start."""

    @abc.abstractmethod
    def step(self, problem: Problem, point: Point, memory: Any, turn: Turn) -> Step:
        """Take one turn, within the budget."""

    def is_valid(self) -> Array:
        """Whether the traced options are in range."""
        return jnp.ones((), bool)

    def default_tolerance(self, eps: float) -> float:
        """For the `residual`, both in itself and beside the first one."""
        return float(min(eps**0.5, _LOOSEST_DEFAULT_GTOL))

    def obstacle_to_run(self) -> str | None:
        """Why these options serve only ``init`` and ``update``, if so."""
        return None

    def stored(self) -> "Method":
        """What a state keeps: without the callables that ``update`` is given again."""
        return self

    def unevaluated(self, problem: Problem, x: Array) -> Point:
        """A point of the right types, with any detail."""
        return problem.unevaluated(x)

    def feasible(self, x: Array) -> Array:
        """Where to start, given ``x0``."""
        return x

    def evaluate(self, problem: Problem, x: Array) -> Point:
        return self.penalised(problem.evaluate(x))

    def penalised(self, point: Point) -> Point:
        """The point with any penalty in its value."""
        return point

    def residual(self, point: Point) -> Array:
        """A vector that is zero at a solution: ``gtol`` bounds it."""
        return point.grad

    def improves(self, point: Point, best: Point) -> Array:
        """Whether a failed solve should rather return this point."""
        return point.value <= best.value

    def is_stationary(self, status: Array) -> Array:
        """Whether a solve that ended so has met its `conditions`, and so has a derivative."""
        return is_converged(status)

    def unknowns(self, point: Point) -> Array:
        """The z that the `conditions` determine: x, and then anything else."""
        return point.x

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        return self.evaluate(problem, z)._replace(detail=solution.detail)

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        """Equations that hold at a solution, and a form of its value that is stationary in z."""
        there = self.point_at(problem, solution, z)
        return self.residual(there), there.value

    def pinned(self, point: Point) -> Pinned | None:
        """The variables whose derivative is that of their position, whatever the residual."""
        return None

    def hess_inv(self, memory: Any, layout: Layout) -> Any | None:
        """The inverse Hessian that the method has learnt, if any."""
        return None

    def cost(self, point: Point) -> Array | None:
        return None

    def multipliers(self, point: Point) -> Any | None:
        return None

    def violation(self, point: Point) -> Array | None:
        return None

    def covariance(self, point: Point, eps: float) -> Array | None:
        return None
