"""The method of multipliers, and the penalty method as its case with none.

An iteration minimises the `Merit` with L-BFGS-B, tries Newton steps from there, and revises the
multipliers and the penalty.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._constrained.constraints import Constraints, Multipliers
from jqn._constrained.course import Course, Outcome
from jqn._constrained.merit import Merit, Tethered, blank_point
from jqn._constrained.polish import polished, polishing_key
from jqn._constrained.scales import Scales
from jqn._core import driver
from jqn._core.arithmetic import dot, largest, patternless
from jqn._core.floor import is_bottomless
from jqn._core.layout import split
from jqn._core.method import Method, Pinned, Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, choose, record, static
from jqn._core.state import Loop, State
from jqn._core.status import Status, first_that_holds
from jqn._core.stopping import InnerRules
from jqn._core.turns import subsolve
from jqn.lbfgsb import LBFGSB

DEFAULT_MAXITER = 200
_INNER_MAXITER = 2000
# An iterate with this many times the violation has followed the objective astray.
_RUNAWAY = 10.0
# A point that is moved by this share of its size leaves any ridge of symmetry.
_NUDGE = 0.01


@record
class Lagrangian(Method):
    constraints: Constraints
    inner: LBFGSB
    uses_multipliers: bool = static()
    polish: bool = static()
    polishing: Hashable | None = static()
    eps: float = static()

    is_monotone = False
    is_definite = False
    advice = {  # noqa: RUF012
        Status.CONVERGED_GTOL: "Converged: the KKT conditions hold within gtol.",
        Status.CONVERGED_PRECISION: "Converged: the KKT conditions hold up to rounding.",
        Status.INFEASIBLE: (
            "The violation has a local minimum above zero here: "
            "check that the constraints agree, or start elsewhere."
        ),
        Status.NON_FINITE: (
            "x, fun, a constraint or a gradient is NaN or infinite at or right beside x: "
            "check x0, and keep x in their domain with bounds."
        ),
    }

    @property
    def box(self) -> Box:
        return self.inner.box

    def using(self, constraints: Constraints, problem: Problem) -> "Lagrangian":
        key = polishing_key(problem, constraints) if self.polish else None
        return dataclasses.replace(self, constraints=constraints, polishing=key)

    def stored(self) -> "Lagrangian":
        return dataclasses.replace(self, constraints=self.constraints.stored(), polishing=None)

    def is_valid(self) -> Array:
        return self.inner.is_valid()

    def feasible(self, x: Array) -> Array:
        return self.inner.feasible(x)

    def unevaluated(self, problem: Problem, x: Array) -> Point:
        return blank_point(problem, self.constraints, x)

    def start(self, blank: Point, earlier: Course | None) -> Course:
        return Course.begin(self.inner.start(blank, earlier and earlier.inner), blank, earlier)

    def step(self, problem: Problem, point: Point, course: Course, turn: Turn) -> Step:
        assert turn.best is not None
        constraints, first = self.constraints, turn.first
        inner = self._subsolved(problem, point, course, turn)
        reached = Merit.held(inner.point)
        # A penalty that was too mild may have led from a feasible point into a dead end.
        has_way_back = course.is_stuck & (
            course.scales.violation(constraints, turn.best.detail) <= self.eps**0.5
        )
        is_lost = ~first & (has_way_back | self._is_astray(point, reached, course.scales))
        reached = choose(is_lost, choose(has_way_back, turn.best, point), reached)

        scales = course.scales.revised(constraints, reached, first)
        first_scale = jnp.where(first & (largest(reached.grad) > 0), scales.objective, 0)
        course = course._replace(
            inner=self.inner.resumed(choose(is_lost, self.inner.start(point, None), inner.memory)),
            scales=scales,
            first_scale=jnp.maximum(course.first_scale, first_scale),
            unpolished=course.unpolished + inner.nfev,
        )
        reached, course, spent = self._polished(
            problem, reached, course, turn.budget - inner.nfev, first
        )

        yardstick = scales._replace(objective=jnp.maximum(scales.objective, course.first_scale))
        outcome = Outcome(
            first=first,
            is_lost=is_lost,
            status=inner.status,
            stood_still=inner.nit == 0,
            falls=reached.value < point.value - self.eps**0.75 * abs(point.value),
            gap=(scales.gap(constraints, point.detail), scales.gap(constraints, reached.detail)),
            violation=(
                scales.violation(constraints, point.detail),
                scales.violation(constraints, reached.detail),
            ),
            own_violation=scales.own_violation(constraints, reached),
            stationarity=scales.stationarity(self.box, reached),
            error=yardstick.error(constraints, self.box, reached),
            closeness=self._closeness(turn),
            eps=self.eps,
        )
        course = course.after(outcome, reached.detail.multipliers, self.uses_multipliers)
        verdict = first_that_holds(
            (is_bottomless(problem, reached.value) & ~first, Status.UNBOUNDED),
            otherwise=course.verdict(outcome, turn.uses_defaults),
        )
        # ftol and xtol judge only steps between points that nearly meet the KKT conditions.
        tolerance = self.default_tolerance(self.eps)
        complete = (
            ~first & ~is_lost & (outcome.gap[1] <= tolerance) & (outcome.error <= tolerance**0.5)
        ) & (outcome.own_violation <= tolerance**0.5)
        is_unsolved = turn.uses_defaults & (outcome.error > tolerance)
        return Step(
            reached, course, inner.nfev + spent, ~first, complete, verdict, None, is_unsolved
        )

    def _closeness(self, turn: Turn) -> Array | float:
        """By a penalty alone, a gap far below √eps would cost the multipliers too many digits."""
        usual = self.eps ** (2 / 3)
        if self.uses_multipliers or self.polishing is not None:
            return usual
        return jnp.where(turn.uses_defaults, max(usual, self.eps**0.5 / 8), usual)

    def _subsolved(self, problem: Problem, point: Point, course: Course, turn: Turn) -> Loop:
        """On the first turn this only evaluates the start."""
        scales = course.scales
        shifts = course.multipliers * (turn.first | self.uses_multipliers).astype(point.x.dtype)
        weights = jnp.where(turn.first, 0, scales.weights(course.penalty))
        merit = Merit(problem, self.constraints, shifts, weights)
        maxiter = jnp.where(turn.first, 0, _INNER_MAXITER)
        rules = InnerRules.of(course.tolerance * scales.slope, maxiter, turn.budget)
        # Where the objective falls faster than the penalty rises, the subproblem has no minimum.
        limit = _RUNAWAY**2 * jnp.maximum(1, scales.violation(self.constraints, point.detail))
        inner = Tethered(
            self.box, self.inner.memory, self.inner.linesearch, self.constraints, scales, limit
        )
        x = self._nudged(point, course, turn)
        return subsolve(merit.as_problem(), inner, rules, x, course.inner)

    def _nudged(self, point: Point, course: Course, turn: Turn) -> Array:
        """On a bound or at a standstill, symmetry may hold a gradient at zero for ever."""
        box, size = self.box, _NUDGE * course.scales.length
        margin = jnp.minimum(size, _NUDGE * (box.upper - box.lower))
        is_idle = point.detail.gradient == 0
        inside = Box(box.lower + margin, box.upper - margin).clip(point.x)
        x = jnp.where(
            is_idle & ~turn.first & ((point.x == box.lower) | (point.x == box.upper)),
            inside,
            point.x,
        )
        return jnp.where(course.is_stuck, box.clip(x + size * patternless(x)), x)

    def _is_astray(self, point: Point, reached: Point, scales: Scales) -> Array:
        before = scales.violation(self.constraints, point.detail)
        after = scales.true_violation(self.constraints, reached)
        finite = jnp.isfinite(scales.error(self.constraints, self.box, reached))
        return ~(finite & (after <= jnp.maximum(1, _RUNAWAY * before)))

    def _polished(
        self, problem: Problem, point: Point, course: Course, budget: Array, first: Array
    ) -> tuple[Point, Course, Array | int]:
        if self.polishing is None:
            return point, course, 0
        # A Hessian costs about n gradients, so this keeps failed tries from dominating.
        is_due = ~first & ((4 * course.unpolished >= point.x.size) | (course.idle > 0))
        parts, scales = (self.constraints, self.box), course.scales
        better, spent = polished(problem, *parts, scales, point, jnp.where(is_due, budget, 0))
        # Only a point that is all but a solution is taken, so that this cannot lead in circles.
        is_taken = scales.error(*parts, better) < self.eps**0.25
        course = course._replace(unpolished=jnp.where(is_due, 0, course.unpolished))
        return choose(is_taken, better, point), course, spent

    def residual(self, point: Point) -> Array:
        duals = point.detail
        stationarity = self.box.projected_gradient(point._replace(grad=duals.gradient))
        violations = self.constraints.violations(duals.values)
        return jnp.concatenate([stationarity, violations, self.constraints.slackness(duals)])

    def improves(self, point: Point, best: Point) -> Array:
        """Of two feasible points the lower; otherwise the one nearer to a solution."""
        new, old = self.violation(point), self.violation(best)
        size = self.constraints.size
        new_error, old_error = (largest(self.residual(p)[:-size]) for p in (point, best))
        is_feasible = jnp.maximum(new, old) <= self.default_tolerance(self.eps)
        return jnp.where(
            is_feasible, point.value <= best.value, (new <= old) | (new_error < old_error)
        )

    def unknowns(self, point: Point) -> Array:
        return jnp.concatenate([point.x, point.detail.multipliers])

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        x, multipliers = jnp.split(z, [solution.x.size])
        return self.constraints.attached(problem.evaluate(x), multipliers)

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        there = self.point_at(problem, solution, z)
        values, multipliers, gradient = there.detail
        return jnp.concatenate([gradient, values]), there.value - dot(multipliers, values)

    def pinned(self, point: Point) -> Pinned:
        values, multipliers, gradient = point.detail
        held = self.box.active(point._replace(grad=gradient))
        idle = ~self.constraints.is_equality & (multipliers <= 0)
        return Pinned(
            jnp.concatenate([held.mask, idle]),
            jnp.concatenate([held.position, jnp.zeros_like(values)]),
        )

    def multipliers(self, point: Point) -> Multipliers:
        return self.constraints.trees(point.detail.multipliers)

    def violation(self, point: Point) -> Array:
        return jnp.max(self.constraints.violations(point.detail.values), axis=-1)


def plan(
    uses_multipliers: bool,
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    eq: Any,
    ineq: Any,
    bounds: Any,
    memory: int,
    polish: bool,
    options: Mapping[str, Any],
) -> driver.Plan:
    def make_method(problem: Problem) -> Lagrangian:
        mode = options.get("mode", "reverse")
        constraints = Constraints.parse(eq, ineq, mode, args, split(x0)[2], problem)
        inner = LBFGSB.parse(bounds, memory, "zoom", problem)
        eps = max(problem.eps, constraints.eps)
        method = Lagrangian(constraints, inner, uses_multipliers, bool(polish), None, eps)
        return method.using(constraints, problem)

    maxiter = DEFAULT_MAXITER if options.get("maxiter") is None else options["maxiter"]
    return driver.plan(make_method, fun, x0, args, {**options, "maxiter": maxiter})


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Solve one subproblem, with the ``eq`` and ``ineq`` that `init` was given.

    >>> import jqn
    >>> def fun(x):
    ...     return x**2
    >>> def ineq(x):
    ...     return x - 1
    >>> state = jqn.augmented_lagrangian.init(fun, 3.0, ineq=ineq)
    >>> round(float(jqn.augmented_lagrangian.update(fun, state, ineq=ineq).x), 3)
    1.0
    """

    def revise(method: Lagrangian, problem: Problem) -> Lagrangian:
        old = method.constraints
        new = Constraints.parse(eq, ineq, old.mode, args, state._held, problem)
        if (new.eq, new.ineq) != (old.eq, old.ineq):
            raise ValueError("Give update the eq and ineq that init was given.")
        return method.using(new, problem)

    return driver.update(Lagrangian, fun, state, args, jac, revise)
