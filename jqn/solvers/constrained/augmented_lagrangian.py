"""The augmented Lagrangian method, for nonlinear equalities, inequalities and bounds.

This is algorithm 4.1 of Birgin and Martínez (2014), with L-BFGS-B for the subproblems and Newton
steps (`polish.py`) for the last digits. `safeguards.py` updates the multipliers and the penalty,
and `scales.py` frees the comparison of the objective and the constraints from their units. At
default tolerances, `travel.py` corrects the scales and `subproblems.py` proves a success.
"""

import dataclasses
from collections.abc import Callable, Hashable, Mapping
from typing import Any, Unpack, cast

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import inf_norm, pseudorandom, total
from jqn._loop import Context, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import is_near_overflow, is_unbounded
from jqn._loop.state import LoopState
from jqn._loop.stopping import StoppingRules, SubproblemRules
from jqn._loop.subproblems import solve_and_check, solve_subproblem
from jqn._problem import Args, Box, Fun, Jac, Point, Problem
from jqn._problem.layout import held_arrays
from jqn._problem.objective import Subproblem
from jqn._problem.options import DEFAULTS, Constrained, with_default_maxiter
from jqn._pytree import PyTree, cond, record, select, static
from jqn.solvers.constrained import safeguards
from jqn.solvers.constrained.constraints import ConstrainedMethod, Constraints, Duals
from jqn.solvers.constrained.polish import newton_steps, polishing_key
from jqn.solvers.constrained.safeguards import RUNAWAY, LagrangianState, with_diagonal
from jqn.solvers.constrained.scales import Scales, estimate_diagonal, initial_diagonal
from jqn.solvers.constrained.travel import Travel
from jqn.solvers.quasi_newton.lbfgsb import LBFGSB, LBFGSBState

__all__ = ["init", "run", "update"]

_DEFAULT_MAXITER, _INNER_MAXITER = 200, 2000
# A variable that still has this many times its distance to go was checked with wrong weights.
_FAR_SHORT = 10.0
# A guess at the lengths that has proved far too long is divided by this.
_SHRINKAGE = 100.0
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

    def step(self, problem: Problem, point: Point, state: LBFGSBState, context: Context) -> Step:
        step = LBFGSB.step(self, problem, point, state, context)
        held = Subproblem.unwrap(step.point)
        has_run_away = self.scales.violation_beyond_round_off(self.constraints, held) > self.limit
        status = first_that_holds((has_run_away, Status.STOPPED), otherwise=step.status)
        return step._replace(status=status, is_unsolved=has_run_away)

    def optimality(self, point: Point) -> Array:
        # The projected gradient would be small in a small box, whatever the objective's scale.
        return self.scales.length / jnp.max(self.scales.length) * self.box.reduced_gradient(point)


@record
class AugmentedLagrangian(ConstrainedMethod):
    constraints: Constraints
    inner: LBFGSB
    uses_multipliers: bool = static()
    polish: bool = static()
    polishing: Hashable | None = static()  # its cache key; None if it is off or impossible
    eps: float = static()
    may_use_defaults: bool = static(default=True)  # If not, no curvature check is compiled.

    def initial_state(self, start: Point, previous: LagrangianState | None) -> LagrangianState:
        inner = self.inner.initial_state(start, previous.inner if previous else None)
        return LagrangianState.initial(inner, start, previous)

    def step(self, problem: Problem, old: Point, state: LagrangianState, context: Context) -> Step:
        is_first, eps = context.is_first, self.eps
        checks = context.uses_defaults & ~is_first & state.is_near_end
        guess, travel = state.scales.length, cast(Travel, state.travel)
        state = state.with_length(travel.limit(guess * state.relative_lengths))
        inner = self._solve_subproblem(problem, old, state, checks, context)
        point = Subproblem.unwrap(inner.point)
        point, is_rejected = safeguards.accept_or_reject(self, state, old, point, context)
        state = self._keep_curvature(state, inner, old, is_rejected)
        state, nfev = self._estimate_lengths(problem, point, state, inner.nfev, context)
        travel, checks = self._update_travel(old, point, state, is_rejected, checks, context)
        state, guess = self._update_scales(point, state, travel, guess, is_rejected, context)
        point, state, nfev = self._polish(problem, point, state, nfev, context)
        progress = safeguards.measure_progress(
            self, state, old, point, inner, is_rejected, checks, context.uses_defaults, is_first
        )
        state = safeguards.update_multipliers(state, point, eps)
        state = safeguards.update_penalty(state, progress, self.uses_multipliers, eps)
        has_run_off = context.uses_defaults & is_near_overflow(problem, point.x)
        status = first_that_holds(
            ((is_unbounded(problem, point.value) | has_run_off) & ~is_first, Status.UNBOUNDED),
            otherwise=safeguards.check_progress(state, progress, context.uses_defaults, eps),
        )
        is_full, is_solved = progress.meets(self.default_tolerance(eps))
        is_unsolved = context.uses_defaults & ~is_solved & (inf_norm(self.optimality(point)) > 0)
        state = state.with_length(guess)
        return Step(point, state, nfev, ~is_first, is_full, status, is_unsolved=is_unsolved)

    def _solve_subproblem(
        self,
        problem: Problem,
        point: Point,
        state: LagrangianState,
        checks: Array,
        context: Context,
    ) -> LoopState:
        """On the first pass this only evaluates the start."""
        scales, is_first, constraints = state.scales, context.is_first, self.constraints
        multipliers = state.multipliers
        if not self.uses_multipliers:
            # A penalty alone would lead away from a solution, which could then never be checked.
            is_near = scales.infeasibility(constraints, point.detail) <= self.eps ** (1 / 3)
            multipliers = jnp.where(is_first | (checks & is_near), multipliers, 0)
        weights = jnp.where(is_first, 0, scales.weights(state.penalty))
        subproblem = AugmentedObjective(problem, constraints, multipliers, weights)
        maxiter = jnp.where(is_first, 0, _INNER_MAXITER)
        rules = SubproblemRules.of(state.tolerance * jnp.min(scales.slope), maxiter, context.budget)
        limit = RUNAWAY**2 * jnp.maximum(1, scales.violation(constraints, point.detail))
        options = self.box, self.inner.memory, self.inner.linesearch
        solver = _InnerLBFGSB(*options, constraints, scales, limit)
        x = self._perturb(point, state, is_first)
        if not self.may_use_defaults:
            return solve_subproblem(subproblem, solver, rules, x, state.inner)
        sizes = state.inner.model.history.diagonal, abs(x - cast(Travel, state.travel).start)
        slope = jnp.maximum(scales.objective, state.first_scale) / jnp.max(scales.length)
        small = self.default_tolerance(self.eps) * slope
        return solve_and_check(subproblem, solver, rules, x, state.inner, *sizes, small, checks)

    def _perturb(self, point: Point, state: LagrangianState, is_first: Array) -> Array:
        """On a bound or at a standstill, symmetry may hold a gradient at zero for ever."""
        box, size = self.box, _PERTURBATION * state.scales.length
        margin = jnp.minimum(size, _PERTURBATION * (box.upper - box.lower))
        inside = Box(box.lower + margin, box.upper - margin).clip(point.x)
        on_bound = (point.x == box.lower) | (point.x == box.upper)
        x = jnp.where((point.detail.gradient == 0) & ~is_first & on_bound, inside, point.x)
        return jnp.where(state.is_stuck, box.clip(x + size * pseudorandom(x)), x)

    def _keep_curvature(
        self, state: LagrangianState, inner: LoopState, old: Point, is_rejected: Array
    ) -> LagrangianState:
        fresh = self.inner.initial_state(old, None)
        if state.inner.model.history.scaling is not None:
            fresh = with_diagonal(fresh, initial_diagonal(state.scales.length))
        kept = select(is_rejected, fresh, inner.method_state)
        return state._replace(inner=self.inner.for_next_problem(kept))

    def _estimate_lengths(
        self, problem: Problem, point: Point, state: LagrangianState, nfev: Array, context: Context
    ) -> tuple[LagrangianState, Array]:
        if self.polishing is None:  # Second derivatives are missing, costly or unwanted.
            return state, nfev
        is_wanted = context.is_first & ~jnp.any(state.inner.model.used) & (context.budget > nfev)
        is_wanted &= jnp.all(context.x_scale == 1)
        diagonal, is_new = cond(
            is_wanted,
            lambda: estimate_diagonal(problem, self.constraints, point),
            lambda: (jnp.ones_like(point.x), is_wanted),
        )
        inner = select(is_new, with_diagonal(state.inner, diagonal), state.inner)
        return state._replace(inner=inner), nfev + is_new.astype(nfev.dtype)

    def _update_travel(
        self,
        previous: Point,
        point: Point,
        state: LagrangianState,
        is_rejected: Array,
        checks: Array,
        context: Context,
    ) -> tuple[Travel, Array]:
        """Also say whether the check stands: it does not if its weights prove far too large."""
        old = cast(Travel, state.travel)
        if not self.may_use_defaults:
            return old.only_if(False), checks
        constraints, (_, rmatvec) = self.constraints, self.constraints.vjp(point.x)
        revised = old.with_guesses_revised(constraints, previous, point, rmatvec)
        new = select(context.is_first, old.begun_at(constraints, point), revised).to(point)
        feasible = jnp.where(state.is_mild, 0, new.toward_feasibility(constraints, point, rmatvec))
        stationary = jnp.where(checks, new.toward_stationarity(self.box, point), 0)
        checks &= jnp.all(stationary <= _FAR_SHORT * jnp.maximum(old.distance, new.distance))
        distance = jnp.maximum(new.distance, jnp.maximum(feasible, stationary))
        distance = jnp.where(is_rejected, old.distance, distance)
        return new._replace(distance=distance).only_if(context.uses_defaults), checks

    def _update_scales(
        self,
        point: Point,
        state: LagrangianState,
        travel: Travel,
        guess: Array,
        is_rejected: Array,
        context: Context,
    ) -> tuple[LagrangianState, Array]:
        """The lengths are a ``guess`` from the magnitude of x, which its travel then corrects."""
        is_first, scales, relative = context.is_first, state.scales, state.relative_lengths
        old, least = cast(Travel, state.travel), jnp.max(context.x_scale)
        new_guess = scales.guess_length(self.constraints, point, relative, least, is_first)
        # If subproblems run away from the start at any usual penalty, the guess may be far too
        # long. A shorter one would only lower the weight of a constraint whose value is its scale.
        is_too_long = ~state.is_mild & scales.are_set_by_lengths(point.detail, _SHRINKAGE**0.5)
        shorter = jnp.where(is_too_long, guess / _SHRINKAGE, guess)
        is_at_start = context.uses_defaults & is_rejected & (inf_norm(old.distance) == 0)
        guess = jnp.where(is_at_start, shorter, new_guess)
        lengths = travel.limit(guess * relative)
        before = jnp.where(context.uses_defaults & ~is_first, old.of_moved(scales.length), 0)
        scales, shrinkage = scales.update(
            self.constraints, point, travel.of_moved(lengths), before, is_first
        )
        state = state.with_scales(scales._replace(length=lengths), shrinkage)
        first_scale = jnp.where(is_first & (inf_norm(point.grad) > 0), scales.objective, 0)
        first_scale = jnp.maximum(state.first_scale, first_scale)
        return state._replace(first_scale=first_scale, travel=travel), guess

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

    def rescale(self, state: LagrangianState, x_scale: Array, is_initial: bool) -> LagrangianState:
        inner = self.inner.rescale(state.inner, x_scale / jnp.max(x_scale), is_initial)
        return state._replace(inner=cast(LBFGSBState, inner))

    def state_in_format(self, state: LagrangianState, version: int) -> LagrangianState:
        return state if version >= 2 else state._replace(travel=None)

    def upgraded_state(self, state: LagrangianState, x: Any) -> LagrangianState:
        return state._replace(travel=Travel.unknown(x, state.multipliers, state.penalty))

    @property
    def box(self) -> Box:
        return self.inner.box

    def with_constraints(self, constraints: Constraints, problem: Problem) -> "AugmentedLagrangian":
        key = polishing_key(problem, constraints) if self.polish else None
        return dataclasses.replace(self, constraints=constraints, polishing=key)

    def without_callables(self) -> "AugmentedLagrangian":
        constraints = self.constraints.without_callables()
        return dataclasses.replace(
            self, constraints=constraints, polishing=None, may_use_defaults=True
        )


def solve_constrained(
    uses_multipliers: bool, fun: Fun, x0: PyTree, args: Args, options: Mapping[str, Any]
) -> Result:
    given = DEFAULTS | dict(options)
    eq, ineq, mode, polish = given["eq"], given["ineq"], given["mode"], bool(given["polish"])

    def make_method(problem: Problem) -> AugmentedLagrangian:
        constraints = Constraints.parse(eq, ineq, mode, args, held_arrays(x0), problem)
        inner = LBFGSB.parse(given["bounds"], given["memory"], "zoom", problem)
        eps = max(problem.eps, constraints.eps)
        checks = StoppingRules.parse(problem.dtype, given).may_use_defaults()
        method = AugmentedLagrangian(
            constraints, inner, uses_multipliers, polish, None, eps, checks
        )
        return method.with_constraints(constraints, problem)

    return driver.run(make_method, fun, x0, args, with_default_maxiter(given, _DEFAULT_MAXITER))


@checks_arguments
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


init = init_for(run)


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
        new = method.constraints.given_again(eq, ineq, args, state._held, problem)
        method = dataclasses.replace(method, may_use_defaults=state._rules.may_use_defaults())
        return method.with_constraints(new, problem)

    return driver.update(AugmentedLagrangian, fun, state, args, jac, revise)
