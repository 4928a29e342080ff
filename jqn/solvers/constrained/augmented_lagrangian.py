"""The augmented Lagrangian method, for nonlinear equalities, inequalities and bounds.

This is algorithm 4.1 of Birgin and Martínez (2014), with L-BFGS-B for the subproblems and Newton
steps (`polish.py`) for the last digits. `safeguards.py` updates the multipliers and the penalty,
and `scales.py` frees the comparison of the objective and the constraints from their units.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Unpack, cast

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import inf_norm, pseudorandom, total
from jqn._loop import Context, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.loop import solve_subproblem
from jqn._loop.roundoff import is_unbounded
from jqn._loop.state import LoopState
from jqn._loop.stopping import SubproblemRules
from jqn._problem import Args, Box, Fun, Jac, Point, Problem
from jqn._problem.layout import held_arrays
from jqn._problem.objective import Subproblem
from jqn._problem.options import DEFAULTS, Constrained
from jqn._pytree import PyTree, record, select, static
from jqn.solvers.constrained import safeguards
from jqn.solvers.constrained.constraints import ConstrainedMethod, Constraints, Duals
from jqn.solvers.constrained.polish import newton_steps, polishing_key
from jqn.solvers.constrained.safeguards import LagrangianState
from jqn.solvers.constrained.scales import Scales, estimate_diagonal
from jqn.solvers.quasi_newton.lbfgsb import LBFGSB

__all__ = ["init", "run", "update"]

_DEFAULT_MAXITER, _INNER_MAXITER = 200, 2000
# An iterate with this many times the violation has followed the objective away from feasibility.
_RUNAWAY = 10.0
# A point that is moved by this fraction of its size leaves any line of symmetry.
_PERTURBATION = 0.01


@record
class AugmentedObjective(Subproblem):
    """f - λ·c + w·c² / 2, where an inequality's c is cut off at λ / w (Rockafellar's form)."""

    constraints: Constraints
    multipliers: Array
    weights: Array

    def evaluate(self, x: Array) -> Point:
        """The point holds the next multipliers, for which the Lagrangian has this gradient."""
        point, (values, rmatvec) = self.objective.evaluate(x), self.constraints.vjp(x)
        estimates = self.constraints.clip_signs(self.multipliers - self.weights * values)
        limits = self.multipliers / jnp.where(self.weights > 0, self.weights, 1)
        cut = jnp.where(self.constraints.is_equality | (estimates > 0), values, limits)
        terms = cut * (self.weights * cut / 2 - self.multipliers) + (values - values)
        duals = Duals(values, estimates, point.grad - rmatvec(estimates))
        return self.wrap(point._replace(detail=duals), point.value + total(terms), duals.gradient)

    @property
    def may_lack_derivatives(self) -> bool:
        return self.objective.may_lack_derivatives or self.constraints.system.may_lack_derivatives

    def with_derivatives(self, point: Point, fill: Callable[..., Array]) -> Point:
        point = Subproblem.with_derivatives(self, point, fill)
        duals = point.aux.detail._replace(gradient=point.grad)
        return point._replace(aux=point.aux._replace(detail=duals))

    def placeholder(self, x: Array) -> Point:
        point = self.constraints.placeholder(self.objective, x)
        return self.wrap(point, point.value, point.grad)


@record
class _InnerLBFGSB(LBFGSB):
    """It stops at once where the violation passes a limit, as there may be no minimum."""

    constraints: Constraints
    scales: Scales
    limit: Array

    def optimality(self, point: Point) -> Array:
        held = Subproblem.unwrap(point)
        violation = self.scales.violation_beyond_round_off(self.constraints, held)
        # The projected gradient would be small in a small box, whatever the objective's scale.
        relative = self.scales.length / jnp.max(self.scales.length)
        return jnp.where(violation > self.limit, 0, relative * self.box.reduced_gradient(point))


@record
class AugmentedLagrangian(ConstrainedMethod):
    constraints: Constraints
    inner: LBFGSB
    uses_multipliers: bool = static()
    polish: bool = static()
    polishing: Hashable | None = static()  # its cache key; None if it is off or impossible
    eps: float = static()

    def initial_state(self, start: Point, previous: LagrangianState | None) -> LagrangianState:
        inner = self.inner.initial_state(start, previous.inner if previous else None)
        return LagrangianState.initial(inner, start, previous)

    def step(self, problem: Problem, old: Point, state: LagrangianState, context: Context) -> Step:
        is_first, eps = context.is_first, self.eps
        state = state.with_length(state.scales.length * state.relative_lengths)
        inner = self._solve_subproblem(problem, old, state, context)
        point = Subproblem.unwrap(inner.point)
        point, is_rejected = self._accept_or_reject(old, point, state, context)
        state = self._keep_curvature(state, inner, old, is_rejected)
        state, nfev = self._update_scales(problem, point, state, inner.nfev, context)
        point, state, nfev = self._polish(problem, point, state, nfev, context)
        attainable = self._attainable_infeasibility(context)
        progress = safeguards.measure_progress(
            self, state, old, point, inner, is_rejected, attainable, is_first
        )
        state = safeguards.update_multipliers(state, point, eps)
        state = safeguards.update_penalty(state, progress, self.uses_multipliers, eps)
        status = first_that_holds(
            (is_unbounded(problem, point.value) & ~is_first, Status.UNBOUNDED),
            otherwise=safeguards.check_progress(state, progress, context.uses_defaults, eps),
        )
        # ftol and xtol apply only to steps between points that nearly meet the KKT conditions.
        tolerance = self.default_tolerance(eps)
        is_full = ~is_first & ~is_rejected & (progress.infeasibility <= tolerance)
        is_full &= jnp.maximum(progress.error, progress.relative_violation) <= tolerance**0.5
        is_unsolved = context.uses_defaults & (progress.error > tolerance)
        state = state.with_length(jnp.max(state.scales.length))
        return Step(point, state, nfev, ~is_first, is_full, status, is_unsolved=is_unsolved)

    def _solve_subproblem(
        self, problem: Problem, point: Point, state: LagrangianState, context: Context
    ) -> LoopState:
        """On the first pass this only evaluates the start."""
        scales, is_first, constraints = state.scales, context.is_first, self.constraints
        multipliers = jnp.where(is_first | self.uses_multipliers, state.multipliers, 0)
        weights = jnp.where(is_first, 0, scales.weights(state.penalty))
        subproblem = AugmentedObjective(problem, constraints, multipliers, weights)
        maxiter = jnp.where(is_first, 0, _INNER_MAXITER)
        rules = SubproblemRules.of(state.tolerance * jnp.min(scales.slope), maxiter, context.budget)
        limit = _RUNAWAY**2 * jnp.maximum(1, scales.violation(constraints, point.detail))
        options = self.box, self.inner.memory, self.inner.linesearch
        solver = _InnerLBFGSB(*options, constraints, scales, limit)
        x = self._perturb(point, state, is_first)
        return solve_subproblem(subproblem, solver, rules, x, state.inner)

    def _perturb(self, point: Point, state: LagrangianState, is_first: Array) -> Array:
        """On a bound or at a standstill, symmetry may hold a gradient at zero for ever."""
        box, size = self.box, _PERTURBATION * state.scales.length
        margin = jnp.minimum(size, _PERTURBATION * (box.upper - box.lower))
        inside = Box(box.lower + margin, box.upper - margin).clip(point.x)
        on_bound = (point.x == box.lower) | (point.x == box.upper)
        x = jnp.where((point.detail.gradient == 0) & ~is_first & on_bound, inside, point.x)
        return jnp.where(state.is_stuck, box.clip(x + size * pseudorandom(x)), x)

    def _accept_or_reject(
        self, old: Point, new: Point, state: LagrangianState, context: Context
    ) -> tuple[Point, Array]:
        """The point to go on from, and whether the subproblem's solution is rejected."""
        scales, constraints, best = state.scales, self.constraints, cast(Point, context.best)
        # A penalty that was too mild may have led from a feasible point into a dead end.
        goes_back = state.is_stuck & (scales.violation(constraints, best.detail) <= self.eps**0.5)
        most = jnp.maximum(1, _RUNAWAY * scales.violation(constraints, old.detail))
        is_sound = jnp.isfinite(scales.error(constraints, self.box, new))
        is_sound &= scales.violation_beyond_round_off(constraints, new) <= most
        is_rejected = ~context.is_first & (goes_back | ~is_sound)
        return select(is_rejected, select(goes_back, best, old), new), is_rejected

    def _keep_curvature(
        self, state: LagrangianState, inner: LoopState, old: Point, is_rejected: Array
    ) -> LagrangianState:
        fresh = state._replace(inner=self.inner.initial_state(old, None))
        fresh = fresh.with_diagonal(state.relative_lengths**2)
        kept = select(is_rejected, fresh.inner, inner.method_state)
        return state._replace(inner=self.inner.for_next_problem(kept))

    def _update_scales(
        self, problem: Problem, point: Point, state: LagrangianState, nfev: Array, context: Context
    ) -> tuple[LagrangianState, Array]:
        is_first = context.is_first
        if self.polishing is not None:  # The problem has second derivatives, and is small.
            is_wanted = is_first & ~jnp.any(state.inner.model.used) & (context.budget > nfev)
            diagonal, is_new = estimate_diagonal(problem, self.constraints, point, is_wanted)
            state = select(is_new, state.with_diagonal(diagonal), state)
            nfev += is_new.astype(nfev.dtype)
        scales = state.scales.update(self.constraints, point, state.relative_lengths, is_first)
        first_scale = jnp.where(is_first & (inf_norm(point.grad) > 0), scales.objective, 0)
        first_scale = jnp.maximum(state.first_scale, first_scale)
        return state._replace(scales=scales, first_scale=first_scale), nfev

    def _polish(
        self, problem: Problem, point: Point, state: LagrangianState, spent: Array, context: Context
    ) -> tuple[Point, LagrangianState, Array]:
        state = state._replace(unpolished=state.unpolished + spent)
        if self.polishing is None:
            return point, state, spent
        # A Hessian costs about n gradients, so this keeps failed tries from dominating.
        is_due = ~context.is_first & ((4 * state.unpolished >= point.x.size) | (state.idle > 0))
        budget = jnp.where(is_due, context.budget - spent, 0)
        better, nfev = newton_steps(self, problem, state.scales, point, budget)
        # Only a point that is all but a solution is taken, so that this cannot lead in circles.
        is_taken = state.scales.error(self.constraints, self.box, better) < self.eps**0.25
        state = state._replace(unpolished=jnp.where(is_due, 0, state.unpolished))
        return select(is_taken, better, point), state, spent + nfev

    def _attainable_infeasibility(self, context: Context) -> Array | float:
        """By a penalty alone, an infeasibility far below √eps would spoil the multipliers."""
        usual = self.eps ** (2 / 3)
        if self.uses_multipliers or self.polishing is not None:
            return usual
        return jnp.where(context.uses_defaults, max(usual, self.eps**0.5 / 8), usual)

    @property
    def box(self) -> Box:
        return self.inner.box

    def with_constraints(self, constraints: Constraints, problem: Problem) -> "AugmentedLagrangian":
        key = polishing_key(problem, constraints) if self.polish else None
        return dataclasses.replace(self, constraints=constraints, polishing=key)

    def without_callables(self) -> "AugmentedLagrangian":
        constraints = self.constraints.without_callables()
        return dataclasses.replace(self, constraints=constraints, polishing=None)


def solve_constrained(
    uses_multipliers: bool, fun: Fun, x0: PyTree, args: Args, options: Mapping[str, Any]
) -> Result:
    given = DEFAULTS | dict(options)
    eq, ineq, mode, polish = given["eq"], given["ineq"], given["mode"], bool(given["polish"])

    def make_method(problem: Problem) -> AugmentedLagrangian:
        constraints = Constraints.parse(eq, ineq, mode, args, held_arrays(x0), problem)
        inner = LBFGSB.parse(given["bounds"], given["memory"], "zoom", problem)
        eps = max(problem.eps, constraints.eps)
        method = AugmentedLagrangian(constraints, inner, uses_multipliers, polish, None, eps)
        return method.with_constraints(constraints, problem)

    maxiter = _DEFAULT_MAXITER if given["maxiter"] is None else given["maxiter"]
    return driver.run(make_method, fun, x0, args, given | {"maxiter": maxiter})


@driver.checks_arguments
def run(fun: Fun, x0: PyTree, args: Args = (), **options: Unpack[Constrained]) -> Result:
    """Minimise ``fun(x, *args)`` where ``eq(x, *args)`` = 0 and ``ineq(x, *args)`` ≥ 0.

    Each iteration runs `jqn.lbfgsb` on

        f(x) - λ·c(x) + Σ wᵢ·cᵢ(x)² / 2,   with an inequality's cᵢ cut off at λᵢ / wᵢ,

    and then sets λ ← λ - w·c. The weights w follow the scales of f and of each c, and grow when
    the violation falls too slowly. See Birgin and Martínez (2014), "Practical augmented
    Lagrangian methods for constrained optimization".

    Args:
        eq: It returns a number, an array or a pytree of them.
        ineq: The same. The iterates need not be feasible.
        bounds: As in `jqn.lbfgsb.run`. No function is evaluated outside them.
        memory: That of L-BFGS-B.
        polish: Try Newton steps on the KKT conditions after each subproblem, where the problem
            has second derivatives and no more than about 1,000 unknowns.
        gtol: Stop when no measure of `jqn.kkt` exceeds this.
        maxiter: The limit on subproblems; 200 by default.

    The other arguments are those of `jqn.lbfgs.run`.

    Returns:
        A `jqn.Result`, with ``multipliers`` and ``violation``.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> result = jqn.augmented_lagrangian.run(jnp.sum, [1.0, 0.0], eq=lambda x: x @ x - 2)
    >>> result.x.round(3).tolist(), round(float(result.multipliers.eq), 3)
    ([-1.0, -1.0], -0.5)
    """
    return solve_constrained(True, fun, x0, args, options)


init = driver.init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    jac: Jac = None,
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

    def revise(method: AugmentedLagrangian, problem: Problem) -> AugmentedLagrangian:
        old = method.constraints
        new = Constraints.parse(eq, ineq, old.mode, args, state._held, problem)
        if (new.eq, new.ineq) != (old.eq, old.ineq):
            raise ValueError("Give update the eq and ineq that init was given.")
        return method.with_constraints(new, problem)

    return driver.update(AugmentedLagrangian, fun, state, args, jac, revise)
