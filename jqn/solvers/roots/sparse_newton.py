"""The steps of `large_newton.py` from a sparse LU factorisation.

A solve with the factors costs a thirtieth of finding them. So while the Jacobian changes little,
the last factorisation preconditions an iterative solve with the new one.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.inverse import Aids
from jqn._loop import Context, Status, Step
from jqn._loop.method import Fill
from jqn._problem import Box, Point
from jqn._problem.residuals import System
from jqn._pytree import cond, record, select, stored
from jqn._sparse import jacobian
from jqn._sparse.matrix import SparseMatrix
from jqn._sparse.pattern import Pattern
from jqn._steps.jacobians import placeholder_for, stop_if_incomplete, with_entries
from jqn.solvers.roots.large_newton import LargeNewton, Request, Solved
from jqn.solvers.roots.open_method import Attempt, RootState
from jqn.solvers.roots.root_finder import RootFinder, point_with_jacobian
from jqn.solvers.roots.scaling import STEADY, Equilibration, reciprocal, sizes_of
from jqn.solvers.roots.steps import step_within

_LEAST_REUSED = 2000  # unknowns. A smaller system is factorised in a few milliseconds.


@stored
class Factorised(NamedTuple):
    """The matrix of the last factorisation. The host may have its factors, or finds them again."""

    values: Array
    weights: Array  # of the rows, which those values include


@record
class SparseNewton(LargeNewton):
    pattern: Pattern
    box: Box | None
    xtol: Array | None = None

    @property
    def messages(self) -> Mapping[Status, str]:  # type: ignore[override]
        return {**RootFinder.messages, Status.INVALID_INPUT: jacobian.INCOMPLETE}

    def _jacobian(self, point: Point) -> SparseMatrix:
        return SparseMatrix(self.pattern, point.detail.values)

    def measure(
        self, system: System, point: Point, state: RootState, context: Context
    ) -> tuple[Equilibration, Array, Array]:
        matrix = self._jacobian(point)
        least = system.eps**2 * self.least_sizes(point.x, state, context)
        scaling = Equilibration.of(
            matrix, point.detail.residuals, sizes_of(point.x, context) + least
        )
        plain = Equilibration.plain(matrix, context.x_scale + 0 * point.x, system.eps**0.25)
        scaling = select(state.attempts.is_at(Attempt.PLAIN), plain, scaling)
        return scaling, system.eps * matrix.absolute().matvec(abs(point.x) + least), jnp.int32(0)

    def initial_state(self, start: Point, previous: Any) -> RootState:
        state = super().initial_state(start, previous)
        factorised = Factorised(jnp.zeros_like(start.detail.values), jnp.zeros_like(start.x))
        return state._replace(own=state.own._replace(kept=factorised))

    def solve(self, system: System, request: Request) -> Solved:
        point, scaling, matrix = request.point, request.state.scaling, self._jacobian(request.point)
        residuals, last, none = point.detail.residuals, request.state.own.kept, jnp.int32(0)
        is_damped = request.radius < jnp.inf

        def within(box: Box | None) -> Array:
            return step_within(matrix, scaling, point, residuals, request.radius, box)[0]

        def factorise() -> Solved:
            if self.box is None:
                step = within(None)
            else:  # Newton's step is only clipped, since a solve in a box factorises many times.
                step = cond(is_damped, lambda: within(self.box), lambda: within(None))
            left = scaling.misfit(residuals + matrix.matvec(step))
            left = jnp.minimum(left * reciprocal(scaling.misfit(residuals), 0), 1)
            factorised = Factorised(matrix.scale_rows(scaling.weights).values, scaling.weights)
            # What a factorisation leaves of Newton's step is rounding, or cannot be removed.
            return Solved(step, jnp.where(is_damped, left, 0), none, factorised)

        def reuse() -> Solved:
            old, weighted = SparseMatrix(self.pattern, last.values), matrix.scale_rows(last.weights)
            step, left = old.solve_nearby(weighted, -last.weights * residuals, forcing)
            return Solved(step, left, none, last)

        if residuals.size < _LEAST_REUSED:
            return factorise()
        forcing = request.forcing(system.eps)
        # Once x is refined, the residuals that are left may be too small for a norm to show.
        may_reuse = ~(request.context.is_first | is_damped | request.is_refined)
        failed = Solved(0 * point.x, jnp.ones_like(forcing), none, last)
        solved = cond(may_reuse, reuse, lambda: failed)
        return cond(~(solved.left <= forcing), factorise, lambda: solved)

    def is_regular(self, origin: Point, trial: Point, scaling: Equilibration) -> Array:
        before, after, step = self._jacobian(origin), self._jacobian(trial), abs(trial.x - origin.x)
        step += jnp.finfo(step.dtype).eps * abs(trial.x)  # Some variables have not moved at all.
        return (after - before).absolute().matvec(step) < STEADY * after.absolute().matvec(step)

    def conclude(self, step: Step, trial: Point) -> Step:
        return stop_if_incomplete(step, trial)

    def evaluate(self, problem: System, x: Array) -> Point:
        return point_with_jacobian(self.pattern, x, *jacobian.evaluate(self.pattern, problem, x))

    def with_derivatives(self, problem: System, point: Point, fill: Fill) -> Point:
        return point_with_jacobian(
            self.pattern, point.x, with_entries(point.detail, fill), point.aux
        )

    def placeholder(self, problem: System, x: Array) -> Point:
        return placeholder_for(self.pattern, problem, x, is_dense=False)

    def sparsity(self) -> Pattern:
        return self.pattern

    def solving_aids(self, problem: System, point: Point, is_active: Array) -> Aids:
        matrix, ones = self._jacobian(point), jnp.ones_like(point.x)
        scales, weights = Equilibration.of(matrix, ones, ones)
        weighted = matrix.scale_rows(weights)

        def solve(target: Array, transposed: bool) -> Array:
            if transposed:
                return weights * weighted.solve(target, True)
            return weighted.solve(weights * target, False)

        return Aids((weights, scales), solve)
