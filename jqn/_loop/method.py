"""What the driver asks of a method, and what it tells it."""

import abc
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._batching.barriers import barrier
from jqn._linalg.inverse import Aids
from jqn._loop.status import Status, is_converged
from jqn._loop.stopping import Measures, StoppingRules
from jqn._problem import Layout, Point
from jqn._problem.bounds import ActiveSet
from jqn._pytree import PyTree
from jqn._sparse.pattern import Pattern

# It is given a function that reads values and their derivative from a point, and gives that
# derivative with no entry missing (`differences.py`).
Fill = Callable[[Callable[[Point], tuple[Array, Array]]], Array]


class Probe(NamedTuple):
    """A point near x that the curvature check wants evaluated, in place of the method's step."""

    is_due: Array
    may_move: Array  # The probe is a Newton step, and the solve moves there if it gains.
    step: Array
    noise: Array  # of the value
    curvature: Array  # sᵀy as predicted, if that may prove a gain that the value cannot show
    must_rescale: Array  # The solve is to go on with new scales, so the step need only do no harm.

    def is_accepted(self, origin: Point, trial: Point, curvature: Array) -> Array:
        """``curvature`` is the change of the slope along the step."""
        is_as_predicted = abs(curvature - self.curvature) < self.curvature / 2
        is_level = (trial.value <= origin.value + self.noise) & (
            is_as_predicted | self.must_rescale
        )
        is_gain = is_level | (trial.value < origin.value - self.noise)
        return barrier(self.may_move & jnp.isfinite(trial.value + curvature) & is_gain)


class Context(NamedTuple):
    """What the driver tells a method before a step."""

    is_first: Array  # The start is not evaluated yet: evaluate it, and do not move.
    is_last: Array  # One more iteration reaches maxiter.
    budget: Array  # evaluations left, at least 1
    is_stalled: Array  # Nothing has improved for long, so the method should find out why.
    measures: Measures
    is_warm: bool  # The method's state may come from a warm start.
    rules: StoppingRules | None = None
    best: Point | None = None  # so far, for a method that is not monotone
    x_scale: Array | float = 1.0  # of each variable, up to a common factor
    distance: Array | float = 0.0  # that each variable has travelled
    probe: Probe | None = None  # None if the solve has no curvature check
    may_use_defaults: bool = True  # If not, what only the default tests need is left uncompiled.

    @property
    def is_checking(self) -> Array:
        """Whether this pass is to evaluate the `probe`."""
        return jnp.zeros((), bool) if self.probe is None else self.probe.is_due

    @property
    def uses_defaults(self) -> Array | bool:
        """Whether the caller has given no tolerance."""
        if not self.may_use_defaults:
            return jnp.zeros((), bool)
        return True if self.rules is None else self.rules.uses_defaults()


class Check(NamedTuple):
    """When to test convergence, for a method that does so only after an epoch or a sweep."""

    is_due: Array
    previous: Point  # the point of the last test, with which ftol and xtol compare this one


class Step(NamedTuple):
    """What a method did in one pass of the loop."""

    point: Point
    state: PyTree  # the method's own
    nfev: Array
    moved: Array  # The pass counts as an iteration.
    is_full: Array  # Nothing cut the step short, so ftol and xtol apply to it.
    status: Array  # Status.RUNNING, or why the method cannot go on
    check: Check | None = None
    is_unsolved: Array | None = None  # The method knows so, however small the optimality is.
    trial: Point | None = None  # the last point evaluated, for the curvature check


class Method(abc.ABC):
    """An algorithm: a pytree of its options, whose functions work on flat vectors.

    Whatever changes between steps is in its state, a named tuple of the method's choosing. The
    first pass only evaluates the start, so that the objective is compiled once. The other
    functions describe the problem, and their defaults suit a smooth one with no constraints.
    """

    is_monotone: ClassVar[bool] = True  # If not, a failed solve goes back to its best point.
    has_gradient: ClassVar[bool] = True  # If not, that of its points is a placeholder.
    messages: ClassVar[Mapping[Status, str]] = {}  # in place of the usual ones
    is_definite: ClassVar[bool] = True  # The Jacobian of `conditions` is positive definite.
    converged: ClassVar[Status] = Status.CONVERGED_GTOL  # once `optimality` is small enough
    checks_curvature: ClassVar[bool] = True  # Its step evaluates the probes of `curvature.py`.
    adapts_scaling: ClassVar[bool] = False  # If not, a slow solve has its scales measured.
    is_locally_smooth: ClassVar[bool] = True  # in the variables that no bound or kink holds
    takes_x_scale: ClassVar[bool] = True
    evaluates_detail: ClassVar[bool] = True  # If not, its step adds the detail of its points.

    @abc.abstractmethod
    def initial_state(self, start: Point, previous: Any | None) -> Any:
        """The state at a start that is not evaluated yet. ``previous`` is a warm start's."""

    @abc.abstractmethod
    def step(self, problem: Any, point: Point, state: Any, context: Context) -> Step:
        """Make one pass of the loop, within the budget."""

    def prepare(self, problem: Any) -> "Method":
        """With whatever it computes from the problem once, before the loop."""
        return self

    def is_valid(self) -> Array:
        """Whether the traced options are in range."""
        return jnp.ones((), bool)

    def default_tolerance(self, eps: float) -> float:
        """For the `optimality`, both absolute and relative to the first. 1e-5 is scipy's gtol."""
        return float(min(eps**0.5, 1e-5))

    def rescale(self, state: Any, x_scale: Array, is_initial: bool) -> Any | None:
        """The state for variables of these scales; ``None`` if the method takes up no new ones.

        The first scales are the caller's. Later ones are 1 / √Hᵢᵢ, as the curvature check found.
        """
        return None

    def without_callables(self) -> "Method":
        """What a state keeps of the method. ``update`` is given the callables again."""
        return self

    def state_in_format(self, state: Any, version: int) -> Any:
        """The method's state without the leaves that later stored formats have added."""
        return state

    def upgraded_state(self, state: Any, x: Any) -> Any:
        """With those leaves, if it lacks them. It may be a batch, or hold NumPy arrays."""
        return state

    def placeholder(self, problem: Any, x: Array) -> Point:
        """A point of the right types, with any detail."""
        return problem.placeholder(x)

    def project(self, x: Array) -> Array:
        """A point near x at which the objective may be evaluated."""
        return x

    def limits(self, like: Array) -> tuple[Array, Array] | None:
        """The lower and upper bounds on such points, if there are any."""
        box = getattr(self, "box", None)
        return None if box is None else (box.lower, box.upper)

    def evaluate(self, problem: Any, x: Array) -> Point:
        return self.add_penalty(problem.evaluate(x))

    def may_lack_derivatives(self, problem: Any) -> bool:
        """Whether differences are to fill in for a derivative that is not finite."""
        return bool(problem.may_lack_derivatives)

    def with_derivatives(self, problem: Any, point: Point, fill: Fill) -> Point:
        filled: Point = problem.with_derivatives(point, fill)
        return filled

    def add_penalty(self, point: Point) -> Point:
        return point

    def optimality(self, point: Point) -> Array:
        """A vector that is zero at a solution: ``gtol`` bounds it."""
        return point.grad

    def steepest_ascent(self, point: Point) -> Array:
        """The direction of steepest ascent, among those whose opposite is feasible."""
        return self.optimality(point)

    def gradient_step(self, point: Point, length: Array) -> Array:
        return self.project(point.x - length * point.grad)

    def is_better(self, point: Point, best: Point) -> Array:
        """Whether a failed solve should rather return this point."""
        return point.value <= best.value

    def is_stationary(self, status: Array) -> Array:
        """Whether a solve that ended so has met its `conditions`, and so has a derivative."""
        return is_converged(status)

    def unknowns(self, point: Point) -> Array:
        """The z that the `conditions` determine: x, and then anything else."""
        return point.x

    def point_at(self, problem: Any, solution: Point, z: Array) -> Point:
        point = self.evaluate(problem, z)
        return point._replace(detail=solution.detail) if point.detail is None else point

    def conditions(self, problem: Any, solution: Point, z: Array) -> tuple[Array, Array]:
        """Equations that hold at a solution, and a form of its value that is stationary in z."""
        point = self.point_at(problem, solution, z)
        return self.optimality(point), point.value

    def active_set(self, point: Point) -> ActiveSet | None:
        """The unknowns whose derivative is that of their bound, whatever the conditions say."""
        return None

    def own_solver(self, point: Point) -> Callable[[Array, bool], Array] | None:
        """A solver for the Jacobian of the `conditions`, if the method has a better one than LU.

        It takes a right-hand side and whether to transpose. The rows and columns of the
        `active_set` are those of the identity. It gives NaN where there is no solution.
        """
        return None

    def solving_aids(self, problem: Any, point: Point, is_active: Array) -> Aids:
        """For an iterative solve with that same matrix."""
        return Aids()

    def sparsity(self) -> Pattern | None:
        """That of the residuals' Jacobian, if the method keeps it sparse."""
        return None

    def hess_inv(self, state: Any, layout: Layout) -> Any | None:
        return None

    def cost(self, point: Point) -> Array | None:
        return None

    def multipliers(self, point: Point) -> Any | None:
        return None

    def violation(self, point: Point) -> Array | None:
        return None

    def covariance(self, point: Point, eps: float) -> Array | None:
        return None


class BoundedMethod(Method):
    """The same functions, for a problem that may have bounds."""

    box: Any  # a `Box`, or None

    def is_valid(self) -> Array:
        return super().is_valid() if self.box is None else self.box.is_valid()

    def project(self, x: Array) -> Array:
        return x if self.box is None else self.box.project(x)

    def optimality(self, point: Point) -> Array:
        return point.grad if self.box is None else self.box.projected_gradient(point)

    def steepest_ascent(self, point: Point) -> Array:
        return point.grad if self.box is None else self.box.reduced_gradient(point)

    def active_set(self, point: Point) -> ActiveSet | None:
        return None if self.box is None else self.box.active_set(point)
