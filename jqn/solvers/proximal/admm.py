"""ADMM, for a function plus a penalty or a constraint on a linear map of x.

See Boyd, Parikh, Chu, Peleato and Eckstein (2011), sections 3.1 and 3.4.
"""

import dataclasses
import numbers
from collections.abc import Callable
from typing import Any, Unpack, cast

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Context, Method, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import is_finite, is_near_overflow, is_unbounded
from jqn._loop.stopping import StoppingRules
from jqn._problem import Args, Fun, Jac, Point, Problem, Smooth
from jqn._problem.layout import held_arrays
from jqn._problem.objective import define_smooth, define_values
from jqn._problem.options import DEFAULTS, checked_positive
from jqn._pytree import PyTree, cond, record, static
from jqn.solvers.proximal import admm_finish, admm_safeguards, admm_stopping, admm_x_step
from jqn.solvers.proximal.admm_finish import Finish
from jqn.solvers.proximal.admm_inputs import GivenStep, LinearMap
from jqn.solvers.proximal.admm_quadratic import Quadratic, is_worth_factorising
from jqn.solvers.proximal.admm_safeguards import ADMMDetail, ADMMState, Sizes
from jqn.solvers.proximal.admm_stopping import Outcome
from jqn.solvers.proximal.admm_x_step import XStep
from jqn.solvers.proximal.operators import FlatProx, Prox
from jqn.solvers.quasi_newton.lbfgs import LBFGS

__all__ = ["init", "run", "update"]


@record
class ADMM(Method):
    prox: FlatProx
    map: LinearMap
    x_step: GivenStep | None
    rho: Array
    relaxation: Array
    inner: LBFGS | None
    adaptive: bool = static()
    is_constraint: bool = static()
    may_use_defaults: bool = static(default=True)  # If not, `admm_finish.py` is not compiled.

    is_monotone = False
    is_definite = False
    checks_curvature = False
    takes_x_scale = False
    messages = {  # noqa: RUF012
        Status.CONVERGED_GTOL: "Converged: the primal and dual residuals are within gtol.",
        Status.INVALID_INPUT: "A traced rho, relaxation, tolerance or weight is out of range.",
    }

    def initial_state(self, start: Point, previous: ADMMState | None) -> ADMMState:
        none, zero, zeros = jnp.zeros((), jnp.int32), start.value, start.detail.primal
        if self.inner is not None:
            inner = self.inner.initial_state(start, previous.inner if previous else None)
        else:
            inner = cast(GivenStep, self.x_step).placeholder_factors()
        scales = jnp.zeros(2, zero.dtype)
        state = ADMMState(start.x, zeros, zeros, zero + self.rho, inner, zero, scales, none, none)
        state = self.upgraded_state(state, start.x)
        if previous is None:
            return state
        if previous.y.shape != zeros.shape:
            raise ValueError("warm_start comes from a problem whose A·x has another size.")
        return state._replace(
            y=jnp.nan_to_num(previous.y).astype(zero.dtype),
            rho=previous.rho.astype(zero.dtype) if self.adaptive else state.rho,
            scales=jnp.nan_to_num(previous.scales, posinf=0).astype(zero.dtype),
        )

    def step(self, problem: Problem, point: Point, old: ADMMState, context: Context) -> Step:
        is_first, rho, eps = context.is_first, old.rho, problem.eps
        target = old.z - old.y / rho
        found = self._x_step(problem, old, target, context)
        ax, rmatvec = self.map.vjp(found.x)
        old_z = jnp.where(is_first, ax, old.z)
        finish = cast(Finish, old.finish)
        penalties = jnp.where(finish.is_running, finish.penalties, rho)
        relaxed = jnp.where(finish.is_running, ax, old_z + self.relaxation * (ax - old_z))
        w = relaxed + old.y / penalties
        z = admm_finish.apply_prox(self.prox, w, penalties)
        y = penalties * (w - z)

        if found.point is None:  # The optimality of the caller's x-step gives ∇f.
            gradient = jnp.where(is_first, 0, -rho * rmatvec(ax - target))
        else:
            gradient = found.point.grad
        aty = rmatvec(y)
        detail = ADMMDetail(ax - z, gradient + aty, z, y, 1 / rho)
        reached, nfev = self._point_to_return(problem, found, detail, context)

        dual_terms = inf_norm(gradient) + inf_norm(aty)
        primal, dual, z_change = map(inf_norm, (detail.primal, detail.dual, z - old_z))
        sizes = Sizes(primal, dual, dual_terms, z_change, rho * inf_norm(rmatvec(ax)))
        scales = jnp.maximum(old.scales, jnp.stack([inf_norm(ax) + inf_norm(z), dual_terms]))
        new = old._replace(x=found.x, z=z, y=y, inner=found.inner, scales=scales, age=old.age + 1)
        new = admm_safeguards.adapt_penalty(old, new, sizes, eps) if self.adaptive else new
        new = new._replace(first_gradient=inf_norm(detail.dual + new.rho * rmatvec(detail.primal)))

        new = new._replace(finish=finish.after(found.x, detail.primal, new.rho / rho))

        tolerance, (primal_scale, dual_scale) = self.default_tolerance(eps), scales
        is_small = inf_norm(reached.detail.primal) <= tolerance * primal_scale
        is_small &= inf_norm(reached.detail.dual) <= tolerance * dual_scale
        change = reached.detail.dual - detail.dual if self.map.is_identity else jnp.zeros_like(z)
        outcome = Outcome(old, new, reached, w, change, sizes, found.status, is_small, eps)
        new, status, is_solved = self._check(outcome, context)
        is_broken = ~jnp.isfinite(jnp.sum(found.x) + jnp.sum(z) + jnp.sum(gradient))
        is_broken |= ~is_finite(reached) if self.inner else jnp.isnan(reached.value)
        has_run_off = context.uses_defaults & is_near_overflow(problem, found.x)
        status = first_that_holds(
            (is_broken, Status.NON_FINITE),
            (is_unbounded(problem, reached.value) | has_run_off, Status.UNBOUNDED),
            otherwise=status,
        )
        is_unsolved = (context.uses_defaults & ~is_solved) | (is_first & (found.point is None))
        is_unsolved |= ~jnp.isfinite(reached.value)
        # x may stand still for many iterations while the multipliers grow.
        is_full = ~is_first & (sizes.primal <= tolerance**0.5 * primal_scale)
        step = Step(reached, new, found.nfev + nfev, ~is_first, is_full, status, None, is_unsolved)
        if self.inner is None or not context.may_use_defaults:
            return step
        return admm_safeguards.undo_leap(point, old, step, context, eps)

    def _x_step(self, problem: Problem, old: ADMMState, target: Array, context: Context) -> XStep:
        if self.inner is None:
            return admm_x_step.by_caller(cast(GivenStep, self.x_step), old, target, context)
        prox = self.prox if self.may_use_defaults else None
        old = old._replace(x=self._guess(problem, old, target, context))
        return admm_x_step.by_lbfgs(self.inner, problem, self.map, prox, old, target, context)

    def _guess(self, problem: Problem, old: ADMMState, target: Array, context: Context) -> Array:
        """Where L-BFGS starts the x-step."""
        return old.x

    def prepare(self, problem: Problem) -> "ADMM":
        if self.inner is None or not is_worth_factorising(problem, self.map):
            return self
        return QuadraticADMM(**vars(self), quadratic=Quadratic.of(problem, self.map, self.rho))

    def _check(self, outcome: Outcome, context: Context) -> admm_stopping.Decision:
        if not self.may_use_defaults:
            return admm_stopping.at_given_tolerances(outcome, context)
        if self.inner is None:
            return admm_stopping.with_callers_step(self.prox, self.map, outcome, context)
        return admm_stopping.by_multipliers(self.prox, self.map, outcome, context)

    def _point_to_return(
        self, problem: Problem, found: XStep, detail: ADMMDetail, context: Context
    ) -> tuple[Point, Array]:
        """With no A it is z if possible, which has the exact zeros. Also give its evaluations."""
        none, cost_at_x = jnp.zeros((), jnp.int32), int(found.point is None)

        def at_x() -> tuple[Point, Array]:
            point = (found.point or problem.evaluate(found.x))._replace(detail=detail)
            return self.add_penalty(point), none + cost_at_x

        def at_z() -> tuple[Point, Array]:
            point = problem.evaluate(detail.z)
            exact = detail._replace(primal=0 * detail.primal, dual=point.grad + detail.y)
            point = point._replace(detail=detail if found.point is None else exact)
            return self.add_penalty(point), none + 1

        if not self.map.is_identity:
            return at_x()
        infinite = jnp.full_like(found.x[0], jnp.inf)
        skipped = self.placeholder(problem, found.x)._replace(value=infinite)
        budget = context.budget - found.nfev
        point, nfev = cond(context.is_first | (budget < 1), lambda: (skipped, none), at_z)
        falls_back = ~is_finite(point) & (budget - nfev >= cost_at_x)
        point, more = cond(falls_back, at_x, lambda: (point, none))
        return point, nfev + more

    @property
    def has_gradient(self) -> bool:  # type: ignore[override]
        return self.inner is not None

    def without_callables(self: Any) -> Any:
        is_kept = self.map.kind == "a matrix"
        kept = self.map if is_kept else dataclasses.replace(self.map, function=None)
        return dataclasses.replace(self, prox=None, x_step=None, map=kept, may_use_defaults=True)

    def state_in_format(self, state: ADMMState, version: int) -> ADMMState:
        return state if version >= 2 else state._replace(finish=None)

    def upgraded_state(self, state: ADMMState, x: Any) -> ADMMState:
        return state._replace(finish=Finish.initial(state.x, state.z))

    def is_valid(self) -> Array:
        in_range = (self.relaxation > 0) & (self.relaxation < 2) & (self.rho > 0)
        return self.prox.valid & in_range & jnp.isfinite(self.rho)

    def project(self, x: Array) -> Array:
        return self.prox.into_domain(x) if self.map.is_identity else x

    def placeholder(self, problem: Problem, x: Array) -> Point:
        point, zeros = problem.placeholder(x), jnp.zeros(self.map.outputs.size, x.dtype)
        return point._replace(detail=ADMMDetail(zeros, point.grad, zeros, zeros, point.value + 1))

    def add_penalty(self, point: Point) -> Point:
        """A·x may lie just outside the domain of g, where z never does."""
        penalty = self.prox.value(self.map(point.x))
        penalty = jnp.where(jnp.isfinite(penalty), penalty, self.prox.value(point.detail.z))
        return point._replace(value=point.value + penalty)

    def optimality(self, point: Point) -> Array:
        return jnp.concatenate([point.detail.primal, point.detail.dual])

    def is_better(self, point: Point, best: Point) -> Array:
        is_lower = point.value <= best.value
        if not self.is_constraint:
            return is_lower | ~jnp.isfinite(best.value)
        is_feasible = (self.violation(point) == 0) & (self.violation(best) == 0)
        is_nearer = inf_norm(self.optimality(point)) <= inf_norm(self.optimality(best))
        return jnp.where(is_feasible, is_lower, is_nearer) | ~jnp.isfinite(best.value)

    def violation(self, point: Point) -> Any:
        return jnp.max(abs(point.detail.primal), axis=-1) if self.is_constraint else None

    def unknowns(self, point: Point) -> Array:
        """x, and the prox's argument w, which holds both z and y."""
        return jnp.concatenate([point.x, point.detail.z + point.detail.step * point.detail.y])

    def _unpack(self, solution: Point, unknowns: Array) -> tuple[Array, Array, Array, Array]:
        x, w = jnp.split(unknowns, [solution.x.size])
        step = lax.stop_gradient(solution.detail.step)
        z = self.prox.operator(w, step)
        return x, z, (w - z) / step, step

    def point_at(self, problem: Problem, solution: Point, unknowns: Array) -> Point:
        x, z, _, _ = self._unpack(solution, unknowns)
        point = problem.evaluate(z if self.map.is_identity else x)
        return self.add_penalty(point._replace(detail=solution.detail))

    def conditions(self, problem: Problem, solution: Point, unknowns: Array) -> tuple[Array, Array]:
        x, z, y, step = self._unpack(solution, unknowns)
        ax, rmatvec = self.map.vjp(x)
        if self.x_step is None:
            stationarity = problem.evaluate(x).grad + rmatvec(y)
        else:
            solved = self.x_step.solve(z - step * y, step, self.x_step.factorise(step))
            stationarity, x = x - solved, solved
        lagrangian = problem.evaluate(x).value + self.prox.value(z) + dot(y, self.map(x) - z)
        return jnp.concatenate([stationarity, ax - z]), lagrangian


@record
class QuadraticADMM(ADMM):
    """It exists only while a solve runs, so no state holds its factors."""

    quadratic: Any = None

    def _guess(self, problem: Problem, old: ADMMState, target: Array, context: Context) -> Array:
        pull = self.map.vjp(old.x)[1](target)
        x = self.quadratic.start_from(old.x, pull, old.rho, problem.eps)
        return jnp.where(context.is_first | cast(Finish, old.finish).is_running, old.x, x)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    prox: Prox,
    A: Any = None,
    x_step: Callable[..., PyTree] | None = None,
    factorise: Callable[..., PyTree] | None = None,
    rho: ArrayLike = 1.0,
    adaptive: bool = True,
    relaxation: ArrayLike = 1.6,
    **options: Unpack[Smooth],
) -> Result:
    """Minimise ``fun(x, *args)`` + g(A·x), both convex, by the steps

        x ← argmin f(x) + ρ·‖A·x - z + y/ρ‖² / 2,   w = α·A·x + (1 - α)·z + y/ρ,
        z ← prox(w, 1/ρ),   y ← ρ·(w - z).

    See Boyd, Parikh, Chu, Peleato and Eckstein (2011), "Distributed optimization and statistical
    learning via the alternating direction method of multipliers".

    Args:
        fun: f. ``result.fun`` includes g. With an ``x_step`` it need not be smooth.
        prox: g, from `jqn.prox`.
        A: A dense or sparse matrix, or a linear function of x that returns any pytree. By default
            it is the identity, and ``result.x`` is then z, with its exact zeros.
        x_step: ``x_step(v, t, *args)`` gives argmin f(x) + ‖A·x - v‖² / 2t. With no ``A`` that is
            the prox of f, and may come from `jqn.prox`. By default L-BFGS finds it, or for a
            small quadratic f, one factorisation does.
        factorise: ``factorise(t, *args)`` gives arrays that are kept until ρ changes. The x-step
            is then called as ``x_step(v, t, factors, *args)``.
        rho: The first ρ.
        adaptive: Let ρ change, at most 40 times.
        relaxation: α, between 0 and 2.
        gtol: Stop when no entry of A·x - z or of ∇f + Aᵀy exceeds this.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def misfit(x):
    ...     return jnp.sum((x - jnp.array([0.0, 0.25, 4.0, 4.25])) ** 2) / 2
    >>> result = jqn.admm.run(misfit, jnp.zeros(4), prox=jqn.prox.l1(0.75), A=jnp.diff)
    >>> result.x.round(2).tolist()
    [0.5, 0.5, 3.75, 3.75]
    """
    if isinstance(relaxation, numbers.Real) and float(relaxation) >= 2:
        raise ValueError(f"relaxation must be below 2, not {relaxation}.")
    if x_step is not None and options.get("jac") is not None:
        raise ValueError("With an x_step, no gradient is used: leave jac out.")

    def make_method(problem: Problem) -> ADMM:
        image = LinearMap.parse(A, held_arrays(x0), problem)
        flat_prox = FlatProx.parse(prox, problem, image.outputs)
        return ADMM(
            flat_prox,
            image,
            GivenStep.parse(x_step, factorise, args, image, problem),
            checked_positive("rho", rho).astype(problem.dtype),
            checked_positive("relaxation", relaxation).astype(problem.dtype),
            LBFGS.parse(10, "zoom", None, problem) if x_step is None else None,
            bool(adaptive),
            is_constraint=flat_prox.penalty is None,
            may_use_defaults=StoppingRules.parse(
                problem.dtype, DEFAULTS | options
            ).may_use_defaults(),
        )

    how = define_smooth if x_step is None else define_values
    return driver.run(make_method, fun, x0, args, options, define=how)


init = init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    prox: Prox,
    A: Any = None,
    x_step: Callable[..., PyTree] | None = None,
    factorise: Callable[..., PyTree] | None = None,
    jac: Jac = None,
) -> State:
    """Take one iteration of `run`, with the callables that `init` was given.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> state = jqn.admm.init(jnp.square, 1.0, prox=jqn.prox.l1(5.0))
    >>> float(jqn.admm.update(jnp.square, state, prox=jqn.prox.l1(5.0)).x)
    0.0
    """
    if driver.method_of(state, ADMM).has_gradient != (x_step is None):
        raise ValueError("x_step must be given to both init and update.")

    def revise(method: ADMM, problem: Problem) -> ADMM:
        old = method.map
        is_stored = A is None and old.kind == "a matrix"
        image = old if is_stored else LinearMap.parse(A, state._held, problem)
        if (image.outputs, image.is_identity) != (old.outputs, old.is_identity):
            raise ValueError(f"Give update the A that init was given, which was {old.kind}.")
        given = GivenStep.parse(x_step, factorise, args, image, problem)
        flat_prox = FlatProx.parse(prox, problem, image.outputs)
        method = dataclasses.replace(method, may_use_defaults=state._rules.may_use_defaults())
        return dataclasses.replace(method, prox=flat_prox, map=image, x_step=given)

    how = define_smooth if x_step is None else define_values
    return driver.update(ADMM, fun, state, args, jac, revise, define=how)
