"""The Levenberg-Marquardt method for nonlinear least squares, with bounds and robust losses.

This is Moré's (1978) trust-region form. `_steps/trust_region.py` tests a step and sets the radius,
`_steps/linear_model.py` poses the subproblem, and `_linalg/damped.py` solves it.
`scaling.py` shapes the region, and `convergence.py` says when the fit ends.

A pass ends by solving for the next step, since that step also shows whether the fit has converged.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Literal, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jqn._batching.platforms import only_if
from jqn._linalg.inverse import Aids
from jqn._linalg.vectors import inf_norm
from jqn._loop import Context, Result, State, Status, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.method import BoundedMethod, Fill
from jqn._loop.roundoff import is_finite
from jqn._loop.trial import Trial, TrialCounts, evaluate_trial
from jqn._problem import Args, Box, Common, Fun, Jac, Point
from jqn._problem.options import SIZE_LIMIT
from jqn._problem.preconditioner import Precond
from jqn._problem.residuals import Residuals, System, define_system
from jqn._pytree import PyTree, cond, record, static
from jqn._sparse import jacobian
from jqn._sparse.matrix import SparseMatrix
from jqn._sparse.pattern import Pattern
from jqn._steps import linear_model, trust_region
from jqn._steps.jacobians import (
    MATRIX_FREE_ADVICE,
    checking_pattern,
    evaluate_with_jacobian,
    matrix_of,
    parse_jacobian_options,
    placeholder_for,
    stop_if_incomplete,
    with_entries,
)
from jqn._steps.linear_model import LinearModel, LinearModelState, MatrixModel, NextTrial, Solution
from jqn.solvers.least_squares import convergence, plateau, scaling
from jqn.solvers.least_squares.losses import Loss

__all__ = ["init", "run", "update"]


@record
class LevenbergMarquardt(BoundedMethod):
    box: Box | None
    loss: Loss
    is_dense: bool = static(default=True)
    has_x_scale: bool = static(default=False)
    pattern: Pattern | None = None
    precond: Precond | None = None

    checks_curvature = False  # Its own model has the curvature.

    @classmethod
    def parse(cls, options: Mapping[str, Any], system: System) -> "LevenbergMarquardt":
        bounds, matrix_free, precond = (
            options.get("bounds"),
            options["matrix_free"],
            options["precond"],
        )
        pattern = parse_jacobian_options(options, system)
        return cls(
            box=None if bounds is None else Box.parse(bounds, system),
            loss=Loss.parse(options.get("loss", "linear"), options.get("f_scale", 1), system.dtype),
            is_dense=not matrix_free and pattern is None,
            has_x_scale=options["x_scale"] is not None,
            pattern=pattern,
            precond=None if precond is None else Precond.parse(precond, system),
        )

    @property
    def is_matrix_free(self) -> bool:
        return not self.is_dense and self.pattern is None

    @property
    def messages(self) -> Mapping[Status, str]:  # type: ignore[override]
        if self.is_matrix_free:
            return {Status.NON_FINITE: Status.NON_FINITE.message + MATRIX_FREE_ADVICE}
        return {} if self.is_dense else {Status.INVALID_INPUT: jacobian.INCOMPLETE}

    def initial_state(self, start: Point, previous: Any) -> LinearModelState:
        return LinearModelState.initial(start.x)

    def step(self, problem: System, point: Point, old: LinearModelState, context: Context) -> Step:
        eps = problem.eps
        # A fit that is stuck makes the trials of `convergence.py`, and not the shared probe.
        unstalled = context._replace(is_stalled=jnp.zeros((), bool))
        trial, _ = evaluate_trial(self, problem, point, TrialCounts.zero(), unstalled, old.propose)
        counts = old.counts._replace(rejections=convergence.ordinary_rejections(old))
        trial = trial._replace(counts=counts, is_probe=cast(Array, np.False_))
        reduction = trust_region.measure_reduction(old.region, point, trial.point, eps)
        if self.is_dense:
            collapses = scaling.collapses_a_column(point, trial.point, context)
            reduction = reduction._replace(ratio=jnp.where(collapses, -1, reduction.ratio))
        region = trust_region.update_radius(old.region, reduction, trial)
        is_accepted = convergence.accepts(old, trial, reduction)
        step, counts = trust_region.accept_or_reject(trial, is_accepted, region)
        step = step._replace(is_full=step.is_full | (step.moved & old.next.at_round_off))
        counts = convergence.count_trial(old, counts, step, context)

        state = LinearModelState(region, old.next, counts)
        find_next = functools.partial(self._find_next_trial, step, state, trial)
        if not self.is_matrix_free and context.may_use_defaults:
            state, status = find_next()
        elif not self.is_matrix_free:  # The driver is about to end the fit, so it needs no step.
            goes_on = ~(inf_norm(self.optimality(step.point)) <= cast(Any, context.rules).gtol)
            goes_on &= ~(context.is_last & step.moved)
            state, status = only_if(goes_on, find_next, (state, step.status))
        else:  # With no stored Jacobian it must linearise again, which is an evaluation.
            can_pay = (context.budget > step.nfev) & is_finite(step.point)
            state, status = cond(can_pay, find_next, lambda: (state, step.status))
            step = step._replace(nfev=step.nfev + can_pay.astype(step.nfev.dtype))
        step = convergence.conclude(step._replace(state=state), status, context)
        return step if self.pattern is None else stop_if_incomplete(step, trial.point)

    def _find_next_trial(
        self, step: Step, state: LinearModelState, trial: Trial
    ) -> tuple[LinearModelState, Array]:
        """The state that proposes it, and the status if the fit ends here instead."""
        point, context, eps = step.point, trial.context, trial.problem.eps
        model = self._linearise(cast(System, trial.problem), point)
        norms = model.column_norms(point.x)
        largest, scales = state.update_scaling(norms, eps)
        largest = plateau.forget_inactive(largest, norms, trial, step.moved)
        site = plateau.Site(point, model, norms, largest, context.distance, self.box, eps)
        check = convergence.advance_check(site, state, trial)

        scales = scaling.choose(site, scales, context.x_scale if self.has_x_scale else None)
        radius = scaling.current_radius(state.region, site, scales, trial)
        radius = jnp.where(check.is_scanning, check.radius, radius)
        # The whole step must not depend on D, which may hide a column from the factorisation.
        used = jnp.where(check.is_whole_step & (norms > 0), norms, scales)
        is_thorough = check.is_whole_step if self.is_dense else check.is_scanning
        solution = self.solve_model(model, point, used, radius, check.rejections, is_thorough)
        solution = solution._replace(x=jnp.where(check.is_probing, check.probe, solution.x))
        region = linear_model.region_for(model, point.x, solution, scales, radius, eps)

        at_round_off, status = convergence.assess(site, solution, check, state.next.at_round_off)
        # A probe is no step of the model's, so no tolerance may read a prediction into it.
        predicted = jnp.where(check.is_probing, 0, region.predicted)
        region = region._replace(predicted=predicted, noise=jnp.maximum(region.noise, check.noise))
        if self.is_dense:  # A trial that predicts nothing is rejected, and that begins the check.
            is_creeping = convergence.is_creeping(region, solution, check, context)
            region = region._replace(predicted=jnp.where(is_creeping, 0, region.predicted))
        counts = state.counts._replace(rejections=check.rejections)
        next_trial = NextTrial(solution.x, largest, at_round_off)
        return LinearModelState(region, next_trial, counts), status

    def _linearise(self, system: System, point: Point) -> LinearModel:
        loss = self.loss.derivatives(point.detail.residuals)
        if not self.is_matrix_free:
            return MatrixModel(loss.slope, loss.convex, matrix_of(self.pattern, point.detail))
        _, jvp, vjp, _ = system.linearise(point.x)
        return linear_model.MatrixFreeModel(loss.slope, loss.convex, jvp, vjp, self.precond)

    def solve_model(
        self,
        model: LinearModel,
        point: Point,
        scales: Array,
        radius: Array,
        rejections: Array,
        is_thorough: Array,
    ) -> Solution:
        """This is all that `jqn.gauss_newton` does differently."""
        return linear_model.solve_within_radius(model, point, scales, radius, self.box, is_thorough)

    def evaluate(self, problem: System, x: Array) -> Point:
        if self.is_matrix_free:
            residuals, _, vjp, aux = problem.linearise(x)
            detail, grad = Residuals(residuals, None), vjp(self.loss.derivatives(residuals).slope)
        else:
            detail, aux = evaluate_with_jacobian(self.pattern, problem, x)
            grad = self._gradient(detail)
        return Point(x, self.loss.cost(detail.residuals), grad, aux, detail)

    def _gradient(self, detail: Any) -> Array:
        return matrix_of(self.pattern, detail).rmatvec(
            self.loss.derivatives(detail.residuals).slope
        )

    def may_lack_derivatives(self, problem: System) -> bool:
        return not self.is_matrix_free and problem.may_lack_derivatives

    def with_derivatives(self, problem: System, point: Point, fill: Fill) -> Point:
        detail = with_entries(point.detail, fill)
        return point._replace(grad=self._gradient(detail), detail=detail)

    def placeholder(self, problem: System, x: Array) -> Point:
        return placeholder_for(self.pattern, problem, x, self.is_dense)

    def sparsity(self) -> Pattern | None:
        return self.pattern

    def default_tolerance(self, eps: float) -> float:
        """The gradient has units, so its size never ends a fit."""
        return 0.0

    def is_valid(self) -> Array:
        is_valid = super().is_valid() & (self.precond is None or self.precond.is_valid())
        return is_valid & (self.loss.scale is None or self.loss.scale > 0)

    def conditions(self, problem: System, solution: Point, z: Array) -> tuple[Array, Array]:
        if self.is_dense:
            return super().conditions(problem, solution, z)
        value, grad = jax.value_and_grad(lambda x: self.loss.cost(problem.residuals(x)[0]))(z)
        return self.optimality(solution._replace(x=z, grad=grad)), value

    def solving_aids(self, problem: System, point: Point, is_active: Array) -> Aids:
        """The Hessian is near JᵀJ, which has the sparsity and any preconditioner."""
        if self.is_dense or (self.is_matrix_free and self.precond is None):
            return Aids()
        model = self._linearise(problem, point)

        def precond(vector: Array, transposed: bool) -> Array:
            if isinstance(model, MatrixModel):
                return cast(SparseMatrix, model.matrix).solve_normal(vector, ~is_active)
            free = cast(Precond, self.precond)(jnp.where(is_active, 0, vector))
            return jnp.where(is_active, vector, free)

        norms = lax.stop_gradient(model.column_norms(point.x))
        scales = 1 / jnp.where(is_active | (norms == 0), 1, norms)
        return Aids((scales, scales), precond)

    def cost(self, point: Point) -> Array:
        return point.value

    def covariance(self, point: Point, eps: float) -> Array | None:
        return self.loss.covariance(point.detail, eps) if self.is_dense else None


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    jac: Jac = None,
    bounds: Any = None,
    loss: Literal["linear", "huber", "soft_l1", "cauchy", "arctan"] = "linear",
    f_scale: ArrayLike = 1.0,
    x_scale: PyTree = None,
    gtol: ArrayLike | None = None,
    mode: Literal["forward", "reverse"] = "forward",
    jac_sparsity: Any = None,
    matrix_free: bool = False,
    precond: PyTree | Callable[[PyTree], PyTree] = None,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Common],
) -> Result:
    """Minimise half the squared norm of the residuals r = ``fun(x, *args)``, by steps p that

        minimise ‖r + J·p‖ within a trust region ‖D·p‖ ≤ Δ.

    J is the Jacobian, and D holds the largest norms that its columns have had, so the variables'
    units do not count. See Moré (1978), "The Levenberg-Marquardt algorithm: implementation and
    theory". The result has ``cost`` and ``covariance``.

    Args:
        fun: It returns an array or a pytree of residuals.
        jac: ``jac(x, *args)`` gives J, as ``jax.jacobian`` would or as one matrix. With ``True``,
            ``fun`` returns it after the residuals.
        bounds: As in `jqn.lbfgsb.run`.
        loss: The cost is f_scale²·Σρ((r / f_scale)²) / 2, with scipy's ρ of this name.
        f_scale: The size beyond which a robust loss takes a residual for an outlier.
        x_scale: The typical size of each variable, shaped like ``x0``. D is then 1 / x_scale.
        mode: How to differentiate ``fun``. Reverse mode suits few residuals.
        jac_sparsity: Keep J sparse, and factorise JᵀJ on the host. ``"auto"`` finds where J may be
            nonzero from the traced ``fun``. Or give that pattern: a scipy sparse matrix, a BCOO or
            a Boolean array, with a row for each residual (docs/large-systems.md).
        matrix_free: Never form J, and use conjugate gradients on products with it.
        precond: For those, an approximate inverse of JᵀJ, given as in `jqn.lbfgs.run`.
        size_limit: More unknowns than this need ``jac_sparsity`` or ``matrix_free``. ``None``
            lifts the limit.

    The other arguments are those of `jqn.lbfgs.run`, with the cost for the objective.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> t = jnp.arange(5.0)
    >>> def fun(p):
    ...     return p[0] * jnp.exp(-p[1] * t) - 2 * jnp.exp(-t / 2)
    >>> jqn.levenberg_marquardt.run(fun, [1.0, 1.0]).x.round(3).tolist()
    [2.0, 0.5]
    """
    every = {
        **options,
        "jac": jac,
        "gtol": gtol,
        "mode": mode,
        "x_scale": x_scale,
        "bounds": bounds,
    }
    own = {"jac_sparsity": jac_sparsity, "matrix_free": matrix_free, "precond": precond}
    own |= {"loss": loss, "f_scale": f_scale, "size_limit": size_limit}
    make_method = functools.partial(LevenbergMarquardt.parse, every | own)
    return driver.run(make_method, fun, x0, args, every, define=define_system)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of the fit that began this state, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return [x - 1, x - 2]
    >>> round(float(jqn.gauss_newton.update(fun, jqn.gauss_newton.init(fun, 9.0)).x), 4)
    1.5
    """
    return driver.update(
        LevenbergMarquardt, fun, state, args, jac, checking_pattern, define=define_system
    )
