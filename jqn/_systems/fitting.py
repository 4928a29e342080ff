"""Nonlinear least squares: when a fit is done, its covariance, and its derivative."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._core import driver
from jqn._core.arithmetic import largest, norm
from jqn._core.floor import relative_error
from jqn._core.linalg import apply
from jqn._core.method import Pinned, Step, Turn
from jqn._core.options import check_size
from jqn._core.problem import Point
from jqn._core.pytree import PyTree, record, static
from jqn._core.state import State
from jqn._core.status import Status, first_that_holds
from jqn._systems import method as systems
from jqn._systems.linearising import Ahead, Linearising
from jqn._systems.losses import Loss
from jqn._systems.models import Model, Proposal

# What a step could still remove, beside ‖r‖, in units of √eps. It bounds x's error in standard
# deviations, and leaves six digits of a parameter that is as small as its own.
_OFFSET = 1 / 8


@record
class Fitting(Linearising):
    """The Levenberg-Marquardt method."""

    box: Box | None
    loss: Loss
    is_dense: bool = static(default=True)

    def is_valid(self) -> Array:
        valid = super().is_valid() if self.box is None else self.box.is_valid()
        return valid if self.loss.scale is None else valid & (self.loss.scale > 0)

    def feasible(self, x: Array) -> Array:
        return x if self.box is None else self.box.entered(x)

    def downhill(self, point: Point, step: Array) -> Array:
        return self.feasible(super().downhill(point, step))

    def residual(self, point: Point) -> Array:
        return point.grad if self.box is None else self.box.projected_gradient(point)

    def pinned(self, point: Point) -> Pinned | None:
        return None if self.box is None else self.box.active(point)

    def is_settled(self, model: Model, point: Point, found: Proposal, eps: float) -> Array:
        """The relative offset of Bates and Watts; or, for an exact fit, the rounding of x."""
        blur = relative_error(eps) * model.weights * model.sensitivity(point.x)
        is_exact = ~found.is_cut & jnp.all(abs(model.times(found.x - point.x)) <= blur / 2)
        offset = _OFFSET * eps**0.5 * norm(model.weights * model.target)
        return is_exact | (found.reducible <= offset)

    def step(self, problem: Any, point: Point, memory: Any, turn: Turn) -> Step:
        step = super().step(problem, point, memory, turn)
        # If the first residuals' squares underflow, every point would pass for a minimum.
        size, limits = largest(step.point.detail.residuals), jnp.finfo(point.x.dtype)
        is_lost = turn.first & (size > 0) & (size < float(limits.tiny / limits.eps) ** 0.5)
        verdict = first_that_holds((is_lost, Status.NO_PROGRESS), otherwise=step.verdict)
        return step._replace(verdict=verdict, is_unsolved=is_lost & turn.uses_defaults)

    def judged(self, step: Step, last: Point, ahead: Ahead, turn: Turn, eps: float) -> Array:
        is_exact = systems.is_nearly_zero(step.point, self.slopes(step.point), turn, eps)
        return first_that_holds(
            (ahead.is_settled & turn.uses_defaults, Status.CONVERGED_PRECISION),
            (is_exact & (step.verdict == Status.NO_PROGRESS.value), Status.CONVERGED_PRECISION),
            otherwise=step.verdict,
        )

    def conditions(self, problem: Any, solution: Point, z: Array) -> tuple[Array, Array]:
        if self.is_dense:
            return super().conditions(problem, solution, z)
        value, grad = jax.value_and_grad(lambda x: self.loss.cost(problem.residuals(x)[0]))(z)
        return self.residual(solution._replace(x=z, grad=grad)), value

    def cost(self, point: Point) -> Array:
        return point.value

    def covariance(self, point: Point, eps: float) -> Array | None:
        if not self.is_dense:
            return None

        def of_one(residuals: Array, columns: Array, *scale: Array) -> Array:
            loss = Loss(scale[0] if scale else None, self.loss.name)
            return _covariance(loss, residuals, columns, eps)

        scales = [] if self.loss.scale is None else [self.loss.scale]
        signature = "(m),(n,m)" + ",()" * len(scales) + "->(n,n)"
        covariance: Array = jnp.vectorize(of_one, signature=signature)(*point.detail, *scales)
        return covariance


def _covariance(loss: Loss, residuals: Array, columns: Array, eps: float) -> Array:
    """With a robust loss, s² is Huber's: the slopes' variance over the squared mean curvature."""
    (n, m), terms = columns.shape, loss.terms(residuals)
    if m <= n:
        return jnp.full((n, n), jnp.inf, columns.dtype)
    variance = jnp.sum(terms.slope**2) / (m - n) / jnp.mean(terms.curvature) ** 2
    norms = jnp.linalg.norm(columns, axis=1)
    norms = jnp.where(norms > 0, norms, 1)
    vectors, values, _ = jnp.linalg.svd(columns / norms[:, None], full_matrices=False)
    has_rank = values[-1] > 2 * relative_error(eps) * values[0]
    root = vectors / jnp.where(has_rank, values, 1)[None] / norms[:, None]
    return jnp.where(has_rank, variance * apply(root, root.T), jnp.inf)


def plan(
    kind: type[Fitting],
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
    matrix_free: bool,
    size_limit: int | None,
    bounds: Any = None,
    loss: tuple[Any, Any] = ("linear", 1.0),
) -> driver.Plan:
    def make_method(system: Any) -> Fitting:
        if matrix_free and system.has_jacobian:
            raise ValueError("matrix_free=True differentiates fun: leave jac out.")
        check_size(system.layout.size, None if matrix_free else size_limit, "matrix_free=True")
        box = None if bounds is None else Box.parse(bounds, system)
        return kind(box, Loss.parse(*loss, system.dtype), not matrix_free)

    return systems.plan(make_method, fun, x0, args, options)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of the fit that began this state, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return [x - 1, x - 2]
    >>> round(float(jqn.gauss_newton.update(fun, jqn.gauss_newton.init(fun, 9.0)).x), 4)
    1.5
    """
    return systems.update(Fitting, fun, state, args, jac)
