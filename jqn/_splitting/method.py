"""One iteration of ADMM, its penalty and its stopping test."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._core.arithmetic import dot, largest, norm
from jqn._core.floor import is_bottomless, is_finite
from jqn._core.method import Method, Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, choose, cond, record, static
from jqn._core.status import Status, first_that_holds
from jqn._core.stopping import InnerRules
from jqn._core.subproblem import Subproblem
from jqn._core.turns import subsolve
from jqn._gradient.proximal import FlatProx
from jqn._splitting.parts import GivenStep, Map
from jqn.lbfgs import LBFGS

# L-BFGS cuts the gradient of each x-step by this, so its errors vanish with the residuals.
_FORCING = 0.02
_INNER_MAXITER = 200
# ρ changes only so often, and from then on the convergence theory for a fixed ρ holds.
_MOST_CHANGES = 40
# One change is by a factor between these.
_LEAST_FACTOR, _MOST_FACTOR = 2.0, 30.0
_FIRST_WAIT = 3
# Iterations with no new low, which the residuals' usual ripples do not last.
_LONG_STALL = 50


class Residuals(NamedTuple):
    """The detail of a point."""

    primal: Array
    dual: Array
    split: Array  # z
    multipliers: Array  # y, a subgradient of g at z
    step: Array  # 1 / ρ


class Course(NamedTuple):
    x: Array
    split: Array
    multipliers: Array
    rho: Array
    inner: PyTree  # L-BFGS's memory, or the caller's factors
    pull: Array  # the size of the next x-step's first gradient
    scales: Array  # the largest terms seen in the two residuals
    changes: Array  # of ρ
    age: Array  # iterations with this ρ


@record
class _Coupled(Subproblem):
    """f(x) + ρ·‖A·x - target‖² / 2."""

    map: Map
    target: Array
    rho: Array

    def evaluate(self, x: Array) -> Point:
        point, (image, pull) = self.whole.evaluate(x), self.map.pulled(x)
        gap = image - self.target
        value = point.value + self.rho * dot(gap, gap) / 2
        return self.holding(point, value, point.grad + self.rho * pull(gap))

    def unevaluated(self, x: Array) -> Point:
        point = self.whole.unevaluated(x)
        return self.holding(point, point.value, point.grad)


@record
class Splitting(Method):
    prox: FlatProx
    map: Map
    x_step: GivenStep | None
    rho: Array
    relaxation: Array
    inner: LBFGS | None
    adaptive: bool = static()
    is_constraint: bool = static()

    is_monotone = False
    is_definite = False
    advice = {  # noqa: RUF012
        Status.CONVERGED_GTOL: "Converged: the primal and dual residuals are within gtol.",
        Status.INVALID_INPUT: "A traced rho, relaxation, tolerance or weight is out of range.",
    }

    @property
    def has_gradient(self) -> bool:  # type: ignore[override]
        return self.inner is not None

    def stored(self) -> "Splitting":
        nothing: Any = None
        is_kept = self.map.kind == "a matrix"
        kept = self.map if is_kept else dataclasses.replace(self.map, function=None)
        return dataclasses.replace(self, prox=nothing, x_step=None, map=kept)

    def is_valid(self) -> Array:
        in_range = (self.relaxation > 0) & (self.relaxation < 2) & (self.rho > 0)
        return self.prox.valid & in_range & jnp.isfinite(self.rho)

    def feasible(self, x: Array) -> Array:
        return self.prox.inside(x) if self.map.is_identity else x

    def unevaluated(self, problem: Problem, x: Array) -> Point:
        blank, zeros = problem.unevaluated(x), jnp.zeros(self.map.outputs.size, x.dtype)
        return blank._replace(detail=Residuals(zeros, blank.grad, zeros, zeros, blank.value + 1))

    def start(self, blank: Point, earlier: Course | None) -> Course:
        none, zero, zeros = jnp.zeros((), jnp.int32), blank.value, blank.detail.primal
        if self.inner is not None:
            inner = self.inner.start(blank, earlier and earlier.inner)
        else:
            assert self.x_step is not None
            inner = self.x_step.blank_factors()
        scales = jnp.zeros(2, zero.dtype)
        course = Course(blank.x, zeros, zeros, zero + self.rho, inner, zero, scales, none, none)
        if earlier is None:
            return course
        if earlier.multipliers.shape != zeros.shape:
            raise ValueError("warm_start comes from a problem whose A·x has another size.")
        return course._replace(
            multipliers=jnp.nan_to_num(earlier.multipliers).astype(zero.dtype),
            rho=earlier.rho.astype(zero.dtype) if self.adaptive else course.rho,
            scales=jnp.nan_to_num(earlier.scales, posinf=0).astype(zero.dtype),
        )

    def step(self, problem: Problem, point: Point, course: Course, turn: Turn) -> Step:
        first, rho, eps = turn.first, course.rho, problem.eps
        target = course.split - course.multipliers / rho
        x, there, inner, nfev, is_blurred = self._x_step(problem, course, target, turn)
        image, pull = self.map.pulled(x)
        before = jnp.where(first, image, course.split)
        shifted = before + self.relaxation * (image - before) + course.multipliers / rho
        split = self.prox.operator(shifted, 1 / rho)
        multipliers = rho * (shifted - split)
        gradient = -rho * pull(image - target) if there is None else there.grad
        gradient = jnp.where(first & (there is None), 0, gradient)
        force = pull(multipliers)
        residuals = Residuals(image - split, gradient + force, split, multipliers, 1 / rho)
        reached, spent = self._reported(problem, x, there, residuals, turn.budget - nfev, first)

        sizes = jnp.stack([largest(image) + largest(split), largest(gradient) + largest(force)])
        following = Course(
            x, split, multipliers, rho, inner, course.pull,
            jnp.maximum(course.scales, sizes), course.changes, course.age + 1,
        )  # fmt: skip
        errors = jnp.stack([largest(residuals.primal), largest(residuals.dual)])
        # Near the end, the changes that would set ρ are mostly rounding.
        is_near = jnp.all(errors <= eps**0.5 * jnp.stack([following.scales[0], sizes[1]]))
        if self.adaptive:
            following = self._adapted(course, following, ~is_near, eps)
        following = following._replace(
            pull=largest(residuals.dual + following.rho * pull(residuals.primal))
        )

        primal, dual = largest(reached.detail.primal), largest(reached.detail.dual)
        noise, tolerance = eps ** (2 / 3), self.default_tolerance(eps)
        is_still = (
            largest(split - before) + largest(residuals.primal) <= noise * following.scales[0]
        )
        # A large ρ also keeps z still, and then it is ρ that magnifies the rounding.
        is_excused = (dual <= eps ** (1 / 3) * following.scales[1]) | (
            dual >= noise * rho * largest(pull(image))
        )
        at_floor = is_still & ((dual <= noise * sizes[1]) | (is_blurred & is_excused))
        at_floor |= is_near & (turn.gauges.idle >= _LONG_STALL)
        verdict = first_that_holds(
            (~jnp.isfinite(jnp.sum(x) + jnp.sum(split) + jnp.sum(gradient)), Status.NON_FINITE),
            (
                jnp.isnan(reached.value) | (~is_finite(reached) & (there is not None)),
                Status.NON_FINITE,
            ),
            (is_bottomless(problem, reached.value), Status.UNBOUNDED),
            (turn.stalled & at_floor, Status.CONVERGED_PRECISION),
            (turn.stalled & is_still & (following.age > 2 * _LONG_STALL), Status.NO_PROGRESS),
            otherwise=Status.RUNNING,
        )
        is_joined = primal <= tolerance * following.scales[0]
        is_small = is_joined & (dual <= tolerance * following.scales[1])
        is_unsolved = (turn.uses_defaults & ~is_small) | (first & (there is None))
        is_unsolved |= ~jnp.isfinite(reached.value)
        # x may stand still for many iterations while the multipliers grow.
        complete = ~first & (largest(residuals.primal) <= tolerance**0.5 * following.scales[0])
        return Step(reached, following, nfev + spent, ~first, complete, verdict, None, is_unsolved)

    def _x_step(
        self, problem: Problem, course: Course, target: Array, turn: Turn
    ) -> tuple[Array, Point | None, PyTree, Array, Array]:
        """x, any evaluation there, the memory, the cost, and whether rounding limits x."""
        if (given := self.x_step) is not None:
            step = 1 / course.rho
            factors = cond(course.age == 0, lambda: given.factorise(step), lambda: course.inner)
            x = jnp.where(turn.first, course.x, given.solve(target, step, factors))
            return x, None, factors, jnp.zeros((), jnp.int32), jnp.ones((), bool)
        assert self.inner is not None
        coupled = _Coupled(problem, self.map, target, course.rho).as_problem()
        maxiter = jnp.where(turn.first, 0, _INNER_MAXITER)
        spare = (self.map.is_identity & ~turn.first).astype(jnp.int32)
        rules = InnerRules.of(_FORCING * course.pull, maxiter, jnp.maximum(1, turn.budget - spare))
        end = subsolve(coupled, self.inner, rules, course.x, course.inner)
        is_blurred = end.status == Status.CONVERGED_PRECISION.value
        memory = self.inner.resumed(end.memory)
        return end.point.x, _Coupled.held(end.point), memory, end.nfev, is_blurred

    def _reported(
        self,
        problem: Problem,
        x: Array,
        there: Point | None,
        residuals: Residuals,
        budget: Array,
        first: Array,
    ) -> tuple[Point, Array]:
        """The point to return. With no A it is z if possible, which has the exact zeros."""
        none = jnp.zeros((), jnp.int32)

        def at_x() -> tuple[Point, Array]:
            point = (there or problem.evaluate(x))._replace(detail=residuals)
            return self.penalised(point), none + int(there is None)

        def at_split() -> tuple[Point, Array]:
            point = problem.evaluate(residuals.split)._replace(detail=residuals)
            if there is not None:
                exact = {"primal": 0 * residuals.primal, "dual": point.grad + residuals.multipliers}
                point = point._replace(detail=residuals._replace(**exact))
            return self.penalised(point), none + 1

        if not self.map.is_identity:
            return at_x()
        blank = self.unevaluated(problem, x)._replace(value=jnp.full_like(x[0], jnp.inf))
        point, spent = cond(first | (budget < 1), lambda: (blank, none), at_split)
        falls_back = ~is_finite(point) & (budget - spent >= int(there is None))
        point, more = cond(falls_back, at_x, lambda: (point, none))
        return point, spent + more

    def penalised(self, point: Point) -> Point:
        """A·x may lie just outside the domain of g, where z never does."""
        penalty = self.prox.value(self.map(point.x))
        penalty = jnp.where(jnp.isfinite(penalty), penalty, self.prox.value(point.detail.split))
        return point._replace(value=point.value + penalty)

    def _adapted(self, old: Course, new: Course, is_wanted: Array, eps: float) -> Course:
        """ρ ← ‖Δy‖ / ‖Δz‖ (McCann and Wohlberg 2024), which no scaling or shift of x affects."""
        primal, dual = (
            norm(new.multipliers - old.multipliers) / old.rho,
            norm(new.split - old.split),
        )
        is_frozen = dual + primal <= eps * norm(new.split)  # by a ρ that is far too large
        ratio = jnp.where(is_frozen, 0, primal) / jnp.maximum(dual, jnp.finfo(dual.dtype).tiny)
        factor = jnp.clip(ratio, 1 / _MOST_FACTOR, _MOST_FACTOR)
        limit = float(jnp.finfo(dual.dtype).max) ** 0.5
        is_due = (new.age >= _FIRST_WAIT + new.changes) & (new.changes < _MOST_CHANGES)
        is_due &= is_wanted & (jnp.maximum(factor, 1 / factor) >= _LEAST_FACTOR)
        rho = jnp.clip(factor * old.rho, 1 / limit, limit)
        return new._replace(
            **choose(
                is_due,
                {"rho": rho, "changes": new.changes + 1, "age": 0 * new.age},
                {"rho": new.rho, "changes": new.changes, "age": new.age},
            )
        )

    def residual(self, point: Point) -> Array:
        return jnp.concatenate([point.detail.primal, point.detail.dual])

    def improves(self, point: Point, best: Point) -> Array:
        is_lower = point.value <= best.value
        if not self.is_constraint:
            return is_lower | ~jnp.isfinite(best.value)
        is_feasible = (self.violation(point) == 0) & (self.violation(best) == 0)
        is_nearer = largest(self.residual(point)) <= largest(self.residual(best))
        return jnp.where(is_feasible, is_lower, is_nearer) | ~jnp.isfinite(best.value)

    def violation(self, point: Point) -> Any:
        return jnp.max(abs(point.detail.primal), axis=-1) if self.is_constraint else None

    def unknowns(self, point: Point) -> Array:
        """x, and the argument of the prox, which holds both z and y."""
        detail = point.detail
        return jnp.concatenate([point.x, detail.split + detail.step * detail.multipliers])

    def _unpacked(self, solution: Point, z: Array) -> tuple[Array, Array, Array, Array]:
        x, shifted = jnp.split(z, [solution.x.size])
        step = lax.stop_gradient(solution.detail.step)
        split = self.prox.operator(shifted, step)
        return x, split, (shifted - split) / step, step

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        x, split, _, _ = self._unpacked(solution, z)
        point = problem.evaluate(split if self.map.is_identity else x)
        return self.penalised(point._replace(detail=solution.detail))

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        x, split, multipliers, step = self._unpacked(solution, z)
        image, pull = self.map.pulled(x)
        if self.x_step is None:
            balance = problem.evaluate(x).grad + pull(multipliers)
        else:
            solved = self.x_step.solve(
                split - step * multipliers, step, self.x_step.factorise(step)
            )
            balance, x = x - solved, solved
        value = problem.evaluate(x).value + self.prox.value(split)
        lagrangian = value + dot(multipliers, self.map(x) - split)
        return jnp.concatenate([balance, image - split]), lagrangian
