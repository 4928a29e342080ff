"""Sequential quadratic programming, for nonlinear equalities, inequalities and bounds.

This is algorithm 18.3 of Nocedal and Wright (2006). In `sequential/`, `subproblem.py` finds the
step, `merit.py` searches along it, `model.py` keeps the Hessian, and `convergence.py` decides when
to stop.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, Unpack, cast

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.lockstep import in_lockstep
from jqn._linalg.dense import matvec
from jqn._linalg.vectors import inf_norm, pseudorandom
from jqn._loop import Context, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import is_near_overflow, is_unbounded
from jqn._problem import Args, Box, Fun, Jac, Point, Problem, Smooth
from jqn._problem.layout import held_arrays
from jqn._problem.options import SIZE_LIMIT, check_size, with_default_maxiter
from jqn._problem.residuals import Residuals
from jqn._pytree import PyTree, cond, record, select, static
from jqn.solvers.constrained.constraints import ConstrainedMethod, Constraints, Duals
from jqn.solvers.constrained.sequential import merit, subproblem
from jqn.solvers.constrained.sequential.convergence import NEAR_END, Sizes, decide
from jqn.solvers.constrained.sequential.evaluation import evaluate, lagrangian_gradient
from jqn.solvers.constrained.sequential.model import Model
from jqn.solvers.constrained.sequential.second_derivatives import SecondDerivatives
from jqn.solvers.constrained.sequential.state import MEASURE, PERTURB, SQPState
from jqn.solvers.constrained.sequential.subproblem import Solution, Subproblem

__all__ = ["init", "run", "update"]

_DEFAULT_MAXITER = 1000
_HESS_WORDS = None, False, True, "exact"
# A point that is moved by this fraction of its lengths leaves any line of symmetry.
_PERTURBATION = 0.01
# A step that had to be cut this much shows that the model is wrong.
_DEEP_CUT = 0.02


@record
class SQP(ConstrainedMethod):
    constraints: Constraints
    box: Box
    second_derivatives: SecondDerivatives | None  # A state keeps none.
    is_exact: bool = static()  # The Hessian is measured in every iteration.
    eps: float = static()

    messages = ConstrainedMethod.messages | {
        Status.LINE_SEARCH_FAILED: (
            "The line search found no acceptable step: check that fun and the constraints are "
            "smooth near x, and that any jac or hess you gave is right."
        ),
        Status.DIVERGED: (
            "The iterates followed fun away from the constraints: give bounds, or start nearer."
        ),
    }

    def initial_state(self, start: Point, previous: SQPState | None) -> SQPState:
        return SQPState.initial(start, previous)

    def step(self, problem: Problem, last: Point, state: SQPState, context: Context) -> Step:
        """Try one point, unless the task is only to measure the Hessian. Then find the next."""
        is_first, none = context.is_first, jnp.zeros((), np.int32)
        # In a batch, the members wait for each other, and then all measure their Hessians together.
        state = state._replace(task=in_lockstep(state.task))
        old = last._replace(detail=Residuals(last.detail.values, state.columns))
        x = jnp.where(is_first, old.x, self._next_trial(old.x, state))
        nearby = context._replace(x_scale=state.model.lengths)  # for any missing derivative
        trial, nfev = cond(
            state.task != MEASURE,
            lambda: evaluate(problem, self.constraints.system, self.box, x, nearby),
            lambda: (old, none),
        )
        is_trial = ~is_first & (state.task != MEASURE)
        moved = is_trial & self._accepts(old, trial, state)
        point = select(moved | is_first, trial, old)
        state = state.after_move(old.x, point.x, context.distance, moved)
        is_whole = moved & (state.arc.length == 1)

        state = select(moved, self._update_model(old, point, state), state)
        cost = cast(SecondDerivatives, self.second_derivatives).evaluations(x.size)
        wants_hessian = (state.task == MEASURE) | (moved & self._is_stale(state))
        measures = wants_hessian & (nfev + cost <= context.budget)
        state = cond(measures, lambda: self._measure(problem, point, state, context), lambda: state)
        state = self._find_step(point, trial, state, is_trial & ~moved)

        sizes = Sizes.of(point.x, state.distance, state.model.lengths, self.eps)
        state, status = decide(
            self.constraints, self.box, point, state, sizes, context.uses_defaults
        )
        status = first_that_holds(
            (is_first & ~merit.is_sound(point), Status.NON_FINITE),
            *self._runaway(problem, point, sizes, moved),
            (wants_hessian & ~measures, Status.MAX_EVALUATIONS),
            otherwise=status,
        )
        values, columns = point.detail
        duals = Duals(values, state.multipliers, lagrangian_gradient(point, state.multipliers))
        point, state = point._replace(detail=duals), state._replace(columns=columns)
        is_full = is_whole & state.is_consistent & (sizes.relative(state.arc.step) <= NEAR_END)
        is_unsolved = context.uses_defaults & (~is_first | (inf_norm(self.optimality(point)) > 0))
        nfev += jnp.where(measures, cost, none)
        return Step(point, state, nfev, moved, is_full, status, is_unsolved=is_unsolved)

    def _next_trial(self, x: Array, state: SQPState) -> Array:
        own = jnp.where(state.distance > 0, state.distance + abs(x), jnp.inf)
        lengths = jnp.minimum(state.model.lengths, own)
        move = _PERTURBATION * lengths * pseudorandom(x, state.perturbations)
        perturbed = self.box.clip(x + jnp.where(x == self.box.bound_toward(move), -move, move))
        return jnp.where(state.task == PERTURB, perturbed, state.arc.trial(x, self.box))

    def _accepts(self, old: Point, trial: Point, state: SQPState) -> Array:
        is_lower = state.arc.accepts(self.constraints, old, trial, state.model.lengths, self.eps)
        needs_no_test = merit.is_sound(trial) & (state.is_trusted | (state.task == PERTURB))
        return (is_lower | needs_no_test) & jnp.any(trial.x != old.x)

    def _update_model(self, old: Point, new: Point, state: SQPState) -> SQPState:
        before, after = (lagrangian_gradient(point, state.multipliers) for point in (old, new))
        s, sizes = new.x - old.x, Sizes.of(new.x, state.distance, state.model.lengths, self.eps)
        model, drift = state.model.updated(s, after - before), state.drift + sizes.relative(s)
        return state._replace(model=model, age=state.age + 1, drift=drift)

    def _is_stale(self, state: SQPState) -> Array:
        """BFGS learns a Hessian in about n steps, so one that has had far more is not coping."""
        is_old = state.age >= 2 * len(state.columns) + 10
        return is_old | (state.arc.length < _DEEP_CUT) | (state.task == PERTURB) | self.is_exact

    def _measure(
        self, problem: Problem, point: Point, state: SQPState, context: Context
    ) -> SQPState:
        constraints, multipliers, box = self.constraints, state.multipliers, self.box
        hessian = cast(SecondDerivatives, self.second_derivatives).measure(
            problem, constraints, point, multipliers, box, state.model
        )
        is_active = constraints.is_equality | (multipliers > 0) | (point.detail.residuals < 0)
        x_scale = context.x_scale + jnp.zeros_like(point.x)
        model = Model.from_hessian(
            hessian, point, multipliers, is_active, box, state.distance, x_scale
        )
        return state._replace(model=model, age=0 * state.age, drift=jnp.zeros_like(state.drift))

    def _find_step(
        self, point: Point, trial: Point, state: SQPState, is_rejected: Array
    ) -> SQPState:
        """After a rejected trial, correct the step or shorten it. Otherwise find a new one."""
        arc, model, constraints = state.arc, state.model, self.constraints
        corrects = is_rejected & arc.may_be_corrected(constraints, point, trial, state.multipliers)
        scales = merit.constraint_scales(point, model.lengths)
        quadratic = Subproblem(
            model.hessian,
            point.grad,
            point.detail.columns.T,
            jnp.where(corrects, arc.curved_values(point, trial), point.detail.residuals),
            2 * self.eps * matvec(abs(point.x), abs(point.detail.columns)),
            constraints.is_equality,
            state.penalty * model.effect / jnp.where(scales > 0, scales, 1),
            Box(self.box.lower - point.x, self.box.upper - point.x),
        )
        is_needed = (corrects | ~is_rejected) & (state.age >= 0)
        found = cond(
            is_needed, lambda: subproblem.solve(quadratic), lambda: Solution.none(quadratic)
        )
        rise = arc.rise(constraints, point, trial)
        retried = state._replace(arc=arc.corrected(found.step, rise, model.lengths))

        arc = arc.along(constraints, point, found.step, found.multipliers, quadratic.limits)
        # A small change of the Hessian can swamp its least eigenvalue if it is ill-conditioned.
        is_fresh = (state.drift <= 2 * NEAR_END) & ~(state.drift * found.condition > 1)
        renewed = state._replace(
            multipliers=found.multipliers,
            model=model._replace(is_indefinite=model.is_indefinite & ~found.is_vertex),
            arc=arc,
            is_consistent=found.is_consistent,
            is_newton_step=is_fresh | found.is_vertex,
        )
        # With no step, the slope is NaN, and the next pass measures the Hessian.
        stepless = state._replace(arc=state.arc._replace(slope=arc.slope))
        return select(is_rejected, retried, select(jnp.isfinite(arc.slope), renewed, stepless))

    def _runaway(
        self, problem: Problem, point: Point, sizes: Sizes, moved: Array
    ) -> list[tuple[Array, Status]]:
        has_run_off = is_unbounded(problem, point.value) | is_near_overflow(problem, point.x)
        violations = self.constraints.violations(point.detail.residuals)
        is_feasible = sizes.explains(point, violations, sizes.small)
        has_run_off &= moved
        return [(has_run_off & is_feasible, Status.UNBOUNDED), (has_run_off, Status.DIVERGED)]

    def rescale(self, state: SQPState, x_scale: Array, is_initial: bool) -> SQPState:
        return state._replace(model=state.model._replace(lengths=x_scale))

    def without_callables(self) -> "SQP":
        constraints = self.constraints.without_callables()
        return dataclasses.replace(self, constraints=constraints, second_derivatives=None)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    eq: Fun | None = None,
    ineq: Fun | None = None,
    bounds: Any = None,
    hess: Literal["exact"] | bool | Fun | None = None,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Smooth],
) -> Result:
    """Minimise ``fun(x, *args)`` where ``eq(x, *args)`` = 0 and ``ineq(x, *args)`` ≥ 0.

    Each iteration finds the step d that solves the quadratic program

        minimise ∇fᵀd + dᵀB·d / 2   where   eq + ∇eqᵀd = 0   and   ineq + ∇ineqᵀd ≥ 0,

    and searches along it on an ℓ₁ merit function. B models the Hessian of the Lagrangian. See
    Nocedal and Wright (2006), "Numerical optimization", chapter 18.

    Args:
        eq: It returns a number, an array or a pytree of them.
        ineq: The same. The iterates need not be feasible.
        bounds: As in `jqn.lbfgsb.run`. No function is evaluated outside them.
        hess: By default, BFGS updates B, which is measured only at the start, at the end and after
            a poor step. With ``"exact"`` or ``True``, it is measured in every iteration. A function
            ``hess(x, *args)`` does the same, and gives the Hessian of ``fun`` alone.
        size_limit: The most unknowns, since B is dense; ``None`` for any number.
        gtol: Stop when no measure of `jqn.kkt` exceeds this.
        maxiter: 1,000 by default.

    The other arguments are those of `jqn.lbfgs.run`.

    Returns:
        A `jqn.Result`, with ``multipliers`` and ``violation``.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> result = jqn.sqp.run(jnp.sum, [1.0, 0.0], eq=lambda x: x @ x - 2)
    >>> result.x.round(3).tolist(), round(float(result.multipliers.eq), 3)
    ([-1.0, -1.0], -0.5)
    """
    if not (callable(hess) or (isinstance(hess, str | bool | None) and hess in _HESS_WORDS)):
        raise ValueError(f'hess must be None, "exact" or a function, not {hess!r}.')
    held, mode = held_arrays(x0), options.get("mode", "reverse")

    def make_method(problem: Problem) -> SQP:
        check_size(problem.layout.size, size_limit, "jqn.augmented_lagrangian")
        constraints = Constraints.parse(eq, ineq, mode, args, held, problem)
        second = SecondDerivatives.parse(hess, args, held, problem, constraints)
        eps = max(problem.eps, constraints.eps)
        return SQP(constraints, Box.parse(bounds, problem), second, bool(hess), eps)

    return driver.run(make_method, fun, x0, args, with_default_maxiter(options, _DEFAULT_MAXITER))


init = init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    hess: Literal["exact"] | bool | Fun | None = None,
    jac: Jac = None,
) -> State:
    """Take one step, with the ``eq``, ``ineq`` and any function ``hess`` that `init` was given.

    >>> import jqn
    >>> def fun(x):
    ...     return x**2
    >>> def ineq(x):
    ...     return x - 1
    >>> state = jqn.sqp.init(fun, 3.0, ineq=ineq)
    >>> round(float(jqn.sqp.update(fun, state, ineq=ineq).x), 3)
    1.0
    """

    def revise(method: SQP, problem: Problem) -> SQP:
        constraints = method.constraints.given_again(eq, ineq, args, state._held, problem)
        second = SecondDerivatives.parse(hess, args, state._held, problem, constraints)
        return dataclasses.replace(method, constraints=constraints, second_derivatives=second)

    return driver.update(SQP, fun, state, args, jac, revise)
