"""The linear model of the residuals, and its trust-region subproblem, for fits and for roots:

    minimise ‖A·p - b‖² / 2   subject to   ‖D·p‖ ≤ Δ and any bounds.

A is the Jacobian and b is minus the residuals, with rows weighted for any loss. The scaling D makes
each variable's step a length in the units of the residuals. `_linalg/damped.py` finds the damping.
"""

import abc
import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.conjugate_gradients import conjugate_gradients
from jqn._linalg.damped import DampedStep
from jqn._linalg.inverse import Linear
from jqn._linalg.matrix import DenseMatrix
from jqn._linalg.vectors import dot, inf_norm, norm, pseudorandom, smallest
from jqn._loop import Context
from jqn._loop.roundoff import is_finite, relative_error
from jqn._loop.trial import Proposal, TrialCounts
from jqn._problem import Box, Point
from jqn._problem.preconditioner import Precond
from jqn._pytree import stored, while_loop
from jqn._sparse.matrix import SparseMatrix
from jqn._steps.jacobians import Matrix
from jqn._steps.paths import breakpoints_of
from jqn._steps.trust_region import Region

_FORCING = 1e-3  # the fraction of the gradient that a matrix-free step leaves
_SWEEPS = 5  # In exact arithmetic, conjugate gradients would need one sweep of n products.
_SAMPLES = 16  # random products, which give most columns' norms within a third
_MOST_ROUNDS = 10  # of fixing variables at their bounds, in one step
# A start near 0 says nothing of the scale, so the first radius is at least this fraction of ‖b‖.
_LEAST_FIRST_RADIUS = 1e-3


@stored
class NextTrial(NamedTuple):
    x: Array
    column_norms: Array  # the largest so far, which are Moré's D
    at_round_off: Array  # Round-off hides all the reduction that is left.


@stored
class LinearModelState(NamedTuple):
    region: Region
    next: NextTrial
    counts: TrialCounts

    @classmethod
    def initial(cls, x: Array) -> "LinearModelState":
        next_trial = NextTrial(x, jnp.zeros_like(x), jnp.zeros((), bool))
        return cls(Region.initial(x), next_trial, TrialCounts.zero())

    def propose(self) -> Proposal:
        return Proposal(self.next.x, None)

    def update_scaling(self, norms: Array, eps: float) -> tuple[Array, Array]:
        """The largest norm that each column has had, and D, which is that with no zeros."""
        old = self.next.column_norms
        # A column that had shrunk by more than √eps would be lost in the factorisation.
        new = jnp.maximum(norms, jnp.where(norms > 0, jnp.minimum(old, norms / eps**0.5), old))
        return new, jnp.where(new > 0, new, jnp.where(inf_norm(new) > 0, inf_norm(new), 1))

    def accepts_at_round_off(self, origin: Point, trial: Point, eps: float) -> Array:
        """A step that only round-off can fault is taken, so that ftol and xtol get to see it."""
        is_level = trial.value <= origin.value * (1 + eps ** (2 / 3)) + self.region.noise
        return self.next.at_round_off & is_finite(trial) & is_level


class LinearModel(abc.ABC):
    def __init__(self, slopes: Array, curvatures: Array) -> None:
        """From the first two derivatives of the cost by each residual."""
        self.slopes, self.weights = slopes, jnp.sqrt(curvatures)
        self.target = -slopes / jnp.where(self.weights > 0, self.weights, 1)

    @abc.abstractmethod
    def matvec(self, step: Array) -> Array: ...

    @abc.abstractmethod
    def column_norms(self, x: Array) -> Array: ...

    @abc.abstractmethod
    def sensitivity(self, x: Array) -> Array:
        """|J|·|x|: what each residual changes by, for a relative change of x."""

    @abc.abstractmethod
    def solve(
        self, scales: Array, target: Array, radius: Array, is_thorough: Array | bool = False
    ) -> DampedStep:
        """For A with its columns multiplied by ``scales``; if thorough, to the last digit."""

    def local_norms(self, vector: Array) -> Array:
        """For each variable, the norm of a vector's entries in the rows that it may affect."""
        return norm(vector)

    def reduction(self, step: Array) -> Array:
        image = self.matvec(step)
        return dot(self.target - image / 2, image)


class MatrixModel(LinearModel):
    def __init__(self, slopes: Array, curvatures: Array, jacobian: Matrix) -> None:
        super().__init__(slopes, curvatures)
        self.unweighted, self.matrix = jacobian, jacobian.scale_rows(self.weights)

    def matvec(self, step: Array) -> Array:
        return self.matrix.matvec(step)

    def column_norms(self, x: Array) -> Array:
        return self.matrix.column_norms()

    def local_norms(self, vector: Array) -> Array:
        if isinstance(self.matrix, DenseMatrix):
            return norm(vector)
        ones = SparseMatrix(self.matrix.pattern, jnp.ones_like(self.matrix.values))
        return jnp.sqrt(ones.rmatvec(vector**2))

    def sensitivity(self, x: Array) -> Array:
        return self.unweighted.absolute().matvec(abs(x))

    def solve(
        self, scales: Array, target: Array, radius: Array, is_thorough: Array | bool = False
    ) -> DampedStep:
        return self.matrix.solve_damped(scales, target, radius, is_thorough)


class MatrixFreeModel(LinearModel):
    def __init__(
        self,
        slopes: Array,
        curvatures: Array,
        jvp: Linear,
        vjp: Linear,
        precond: Precond | None = None,
        most_products: float = math.inf,
    ) -> None:
        super().__init__(slopes, curvatures)
        self.jvp, self.vjp, self.precond = jvp, vjp, precond
        self.most_products = most_products

    def matvec(self, step: Array) -> Array:
        return self.weights * self.jvp(step)

    def column_norms(self, x: Array) -> Array:
        """Estimates. A column's product with a random vector is about half its norm."""

        def add_sample(index: Array, sums: Array) -> Array:
            sample = pseudorandom(self.weights, index * (self.weights.size + 1))
            return sums + abs(self.vjp(self.weights * sample))

        first, last = jnp.int32(0), jnp.int32(_SAMPLES)
        return 2 * lax.fori_loop(first, last, add_sample, jnp.zeros_like(x)) / _SAMPLES

    def sensitivity(self, x: Array) -> Array:
        return abs(self.jvp(x * pseudorandom(x)))

    def solve(
        self, scales: Array, target: Array, radius: Array, is_thorough: Array | bool = False
    ) -> DampedStep:
        def rmatvec(image: Array) -> Array:
            return scales * self.vjp(self.weights * image)

        def precond(vector: Array) -> Array:
            """The caller's is for the variables as they are."""
            inverse = jnp.where(scales > 0, 1 / scales, 0)
            return vector if self.precond is None else inverse * self.precond(inverse * vector)

        size = jnp.where(inf_norm(target) > 0, inf_norm(target), 1)
        downhill, maxiter = (
            rmatvec(target / size),
            int(min(_SWEEPS * scales.size, self.most_products)),
        )
        eps = float(jnp.finfo(target.dtype).eps)
        forcing = jnp.where(is_thorough, eps, _FORCING).astype(target.dtype)
        end = conjugate_gradients(
            lambda v: rmatvec(self.matvec(scales * v)),
            downhill,
            forcing,
            maxiter,
            radius / size,
            precond,
        )
        reducible = jnp.sqrt(abs(dot(downhill + end.residual, end.step)))
        reducible = jnp.where(end.is_blocked, jnp.inf, reducible * size)
        # The products do not show how ill-conditioned A is, so the worst is assumed.
        return DampedStep(end.step * size, end.is_blocked, reducible, jnp.ones_like(end.is_blocked))


def current_radius(
    region: Region, model: LinearModel, scaled_x: Array, context: Context, first_factor: float = 1.0
) -> Array:
    """That of the region; or at the start, ``first_factor`` times ‖D·x‖."""
    extent, misfit = norm(scaled_x), norm(model.target)
    first = jnp.maximum(first_factor * extent, _LEAST_FIRST_RADIUS * misfit)
    radius = jnp.where(context.is_first, jnp.where(extent > 0, first, misfit), region.radius)
    return jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)


class Solution(NamedTuple):
    """Of the subproblem."""

    x: Array
    on_boundary: Array
    reducible: Array  # the norm of the part of b that a step of any length could remove
    is_ill_conditioned: Array


class _Round(NamedTuple):
    solution: Solution
    is_free: Array
    number: Array
    was_clipped: Array


def solve_within_radius(
    model: LinearModel,
    point: Point,
    scaling: Array,
    radius: Array,
    box: Box | None = None,
    is_thorough: Array | bool = False,
) -> Solution:
    """In a box: go toward the step, fix the variables that meet a bound, and solve for the rest."""
    if box is None:
        step, *findings = model.solve(1 / scaling, model.target, radius, is_thorough)
        return Solution(point.x + step / scaling, *findings)

    def next_round(last: _Round) -> _Round:
        x, is_free = last.solution.x, last.is_free
        target = model.target - model.matvec(jnp.where(is_free, 0, x - point.x))
        solved = model.solve(jnp.where(is_free, 1 / scaling, 0), target, radius, is_thorough)
        goal = jnp.where(is_free, point.x + solved.step / scaling, x)
        clipped, bound = box.clip(goal), box.bound_toward(goal - x)
        breakpoints = breakpoints_of(bound - x, goal - x)
        fraction = jnp.minimum(1, smallest(breakpoints))
        stopped = jnp.where(breakpoints <= fraction, bound, box.clip(x + fraction * (goal - x)))
        # Clipping fixes many at once, but only stopping at the first is sure to reduce the cost.
        clips = model.reduction(clipped - point.x) >= model.reduction(stopped - point.x)
        is_fixed = jnp.where(clips, clipped != goal, breakpoints <= fraction)
        reducible = jnp.where(last.number == 0, solved.reducible, last.solution.reducible)
        is_weak = solved.is_ill_conditioned | last.solution.is_ill_conditioned
        reached = jnp.where(clips, clipped, stopped)
        solution = Solution(reached, solved.on_boundary, reducible, is_weak)
        return _Round(solution, is_free & ~is_fixed, last.number + 1, jnp.any(clipped != goal))

    is_free = (point.x != box.bound_toward(-point.grad)) & (box.lower < box.upper)
    no = jnp.zeros((), bool)
    start = _Round(Solution(point.x, no, jnp.zeros_like(radius), no), is_free, jnp.int32(0), ~no)
    end = while_loop(lambda r: r.was_clipped & (r.number < _MOST_ROUNDS), next_round, start)
    return end.solution


def region_for(
    model: LinearModel, x: Array, solution: Solution, scaling: Array, radius: Array, eps: float
) -> Region:
    """The region, with what the model predicts of the step to this solution."""
    step = solution.x - x
    noise = relative_error(eps) * dot(abs(model.slopes), model.sensitivity(x))
    return Region(radius, norm(scaling * step), model.reduction(step), solution.on_boundary, noise)
