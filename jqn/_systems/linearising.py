"""The trust-region method on a linear model of the residuals, for fits and for roots alike.

A turn ends by working out the next step, since that also shows whether anything is left to gain.
"""

import abc
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._core.arithmetic import dot, largest, norm, stored
from jqn._core.floor import is_finite, relative_error
from jqn._core.linalg import apply
from jqn._core.method import Step, Turn
from jqn._core.problem import Point
from jqn._core.pytree import cond
from jqn._core.stepper import Trial
from jqn._core.trust import Region, TrustRegion
from jqn._systems.losses import SQUARES, Loss, Terms
from jqn._systems.method import OnResiduals, has_faded
from jqn._systems.models import Dense, MatrixFree, Model, Proposal, proposal
from jqn._systems.system import Residuals, System

# A start near 0 says nothing of the scale. The first radius is at least this share of ‖r‖.
_LEAST_FIRST_RADIUS = 1e-3


class Ahead(NamedTuple):
    x: Array  # the next trial
    units: Array  # Moré's scaling: the largest norm that each column has had
    is_settled: Array  # Rounding hides all that is left.


_Memory = tuple[Region, Ahead]


class Linearising(OnResiduals, TrustRegion):
    box: Box | None = None
    loss: Loss = SQUARES
    is_dense: bool = True
    scales_variables: ClassVar[bool] = True
    boldness: ClassVar[float] = 1.0  # the first radius, beside the length of x0

    @abc.abstractmethod
    def is_settled(self, model: Model, point: Point, found: Proposal, eps: float) -> Array: ...

    @abc.abstractmethod
    def judged(self, step: Step, last: Point, ahead: Ahead, turn: Turn, eps: float) -> Array:
        """The verdict on a turn."""

    def search(
        self, model: Model, point: Point, units: Array, radius: Array, refusals: Array
    ) -> Proposal:
        return proposal(model, point, units, radius, self.box)

    def terms(self, point: Point, eps: float) -> Terms:
        """Of the cost that the next step is to lower."""
        return self.loss.terms(point.detail.residuals)

    def slopes(self, point: Point) -> Array:
        """Of each residual, as far as they are known."""
        columns = point.detail.columns
        return jnp.zeros_like(point.value) if columns is None else jnp.max(abs(columns), axis=0)

    def unevaluated(self, problem: Any, x: Array) -> Point:
        point = super().unevaluated(problem, x)
        columns = jnp.zeros((x.size, problem.size), x.dtype) if self.is_dense else None
        return point._replace(detail=point.detail._replace(columns=columns))

    def evaluate(self, problem: Any, x: Array) -> Point:
        if self.is_dense:
            residuals, columns, aux = problem.with_columns(x)
            residuals, columns = stored(residuals, x[0]), stored(columns, x[0])
            grad = apply(columns, self.loss.terms(residuals).slope)
        else:
            (residuals, _, transposed, aux), columns = problem.linearised(x), None
            grad = transposed(self.loss.terms(residuals).slope)
        return Point(x, self.loss.cost(residuals), grad, aux, Residuals(residuals, columns))

    def novice(self, blank: Point, earlier: Any) -> _Memory:
        ahead = Ahead(blank.x, jnp.zeros_like(blank.x), jnp.zeros((), bool))
        return Region.blank(blank.x), ahead

    def proposed(self, problem: Any, point: Point, memory: _Memory, refusals: Array) -> Trial:
        return Trial(memory[1].x, memory)

    def reviewed(
        self, problem: Any, point: Point, trial: Point, memory: Any, refusals: Array
    ) -> tuple[Array, Point, Any]:
        taken, trial, new = super().reviewed(problem, point, trial, memory, refusals)
        # A step that only rounding can fault is taken, so that ftol and xtol get to see it.
        level = trial.value <= point.value * (1 + problem.eps ** (2 / 3)) + memory[0].noise
        return taken | (memory[1].is_settled & is_finite(trial) & level), trial, new

    def step(self, problem: Any, point: Point, memory: Any, turn: Turn) -> Step:
        step = super().step(problem, point, memory, turn)
        own, attempts = step.memory
        complete = step.complete | (step.moved & own[1].is_settled)

        def planned() -> _Memory:
            return self._planned(problem, step.point, own, attempts.refusals, turn.first)

        if self.is_dense:
            own = planned()
        else:  # It has to linearise again, and that is an evaluation.
            may_plan = (turn.budget > step.nfev) & is_finite(step.point)
            own = cond(may_plan, planned, lambda: own)
            step = step._replace(nfev=step.nfev + may_plan.astype(step.nfev.dtype))
        # Toward a singular root at 0, J loses rank before the residuals meet any floor.
        slowed = ~turn.first & (step.point.value > point.value / 2)
        faded = slowed & has_faded(step.point, turn, problem.eps ** (4 / 3))
        ahead = own[1]._replace(is_settled=own[1].is_settled | faded)
        verdict = self.judged(step, point, ahead, turn, problem.eps)
        return step._replace(memory=(own, attempts), complete=complete, verdict=verdict)

    def _planned(
        self, system: System, point: Point, memory: _Memory, refusals: Array, first: Array
    ) -> _Memory:
        (region, ahead), eps = memory, system.eps
        terms = self.terms(point, eps)
        model: Model
        if self.is_dense:
            model = Dense(terms, point.detail.columns)
        else:
            model = MatrixFree(terms, *system.linearised(point.x)[1:3])

        norms = model.column_norms(point)
        norms = norms if self.scales_variables else jnp.zeros_like(norms) + largest(norms)
        # A column that had shrunk by more than √eps would be lost in the factorisation.
        kept = jnp.where(norms > 0, jnp.minimum(ahead.units, norms / eps**0.5), ahead.units)
        known = jnp.maximum(norms, kept)
        units = jnp.where(known > 0, known, jnp.where(largest(known) > 0, largest(known), 1))
        extent, misfit = norm(units * point.x), norm(model.target)
        opening = jnp.maximum(self.boldness * extent, _LEAST_FIRST_RADIUS * misfit)
        radius = jnp.where(first, jnp.where(extent > 0, opening, misfit), region.radius)
        radius = jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)

        found = self.search(model, point, units, radius, refusals)
        shift = found.x - point.x
        noise = relative_error(eps) * dot(abs(terms.slope), model.sensitivity(point.x))
        region = Region(radius, norm(units * shift), self.gain(model, shift), found.is_cut, noise)
        is_settled = self.is_settled(model, point, found, eps) & is_finite(point)
        return region, Ahead(found.x, known, is_settled)

    def gain(self, model: Model, shift: Array) -> Array:
        return model.gain(shift)
