"""Newton's method for an equation or a system, kept within a trust region."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, largest, norm, patternless
from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.floor import relative_error
from jqn._core.linalg import apply
from jqn._core.method import Step, Turn
from jqn._core.options import SIZE_LIMIT, Common, check_size
from jqn._core.problem import Point
from jqn._core.pytree import PyTree, record, static
from jqn._core.state import State
from jqn._core.status import Status, first_that_holds, is_running
from jqn._systems import method as systems
from jqn._systems.linearising import Ahead, Linearising
from jqn._systems.losses import Terms
from jqn._systems.models import Model, Proposal
from jqn._systems.system import System

__all__ = ["init", "run", "update"]


@record
class _NewtonRaphson(systems.RootFinder, Linearising):
    is_scalar: bool = static()
    xtol: Array | None = None

    scales_variables = False  # From a far start, Moré's scaling remembers too much, and crawls.
    boldness = 100.0  # MINPACK's

    @property
    def is_monotone(self) -> bool:  # type: ignore[override]
        return self.is_scalar  # The weights may change from step to step.

    def terms(self, point: Point, eps: float) -> Terms:
        """An equation far flatter than the steepest is weighted up, or rounding would hide it."""
        if self.is_scalar:
            return super().terms(point, eps)
        slopes = self.slopes(point)
        lag = eps**0.25 * largest(slopes) / jnp.where(slopes > 0, slopes, jnp.inf)
        weights = jnp.clip(lag, 1, eps**-1.5) ** 2
        return Terms(weights * point.detail.residuals, weights, weights)

    def reviewed(
        self, problem: Any, point: Point, trial: Point, memory: Any, refusals: Array
    ) -> tuple[Array, Point, Any]:
        def weighted(at: Point) -> Point:
            pull = self.terms(point, problem.eps).convex * at.detail.residuals
            value = dot(pull, at.detail.residuals) / 2
            return (
                at
                if self.is_scalar
                else at._replace(value=value, grad=apply(at.detail.columns, pull))
            )

        taken, _, new = super().reviewed(
            problem, weighted(point), weighted(trial), memory, refusals
        )
        return taken, trial, new

    def search(
        self, model: Model, point: Point, units: Array, radius: Array, refusals: Array
    ) -> Proposal:
        """Where the Jacobian shows no way at all, as often at 0, try one and then its opposite."""
        found = super().search(model, point, units, radius, refusals)
        guess = patternless(point.x) * jnp.where(refusals % 2 == 0, radius, -radius)
        guess /= norm(patternless(point.x)) * units
        return found._replace(x=jnp.where(found.reducible == 0, point.x + guess, found.x))

    def gain(self, model: Model, shift: Array) -> Array:
        gain = model.gain(shift)
        is_guess = (gain <= 0) & jnp.any(shift != 0)
        return jnp.where(is_guess, jnp.finfo(gain.dtype).eps * norm(model.target) ** 2, gain)

    def is_settled(self, model: Model, point: Point, found: Proposal, eps: float) -> Array:
        blur = relative_error(eps) * model.sensitivity(point.x)
        return jnp.all(abs(point.detail.residuals) <= blur)

    def judged(self, step: Step, last: Point, ahead: Ahead, turn: Turn, eps: float) -> Array:
        is_short = step.moved & self.is_short(step.point.x - last.x, step.point.x)
        is_stuck = is_short | (~turn.first & ~is_running(step.verdict))
        at_floor = ahead.is_settled & systems.may_be_excused(step.point, turn, is_stuck, eps**0.5)
        is_zero = at_floor | systems.is_nearly_zero(step.point, self.slopes(step.point), turn, eps)
        return first_that_holds(
            (jnp.all(step.point.detail.residuals == 0), Status.RUNNING),  # whatever its Jacobian
            (at_floor & turn.uses_defaults, Status.CONVERGED_PRECISION),
            (is_stuck & is_zero, Status.CONVERGED_PRECISION),
            (is_stuck, Status.NO_PROGRESS),
            otherwise=step.verdict,
        )


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
    mode: Literal["forward", "reverse"] = "forward",
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Common],
) -> Plan:
    """Solve F = ``fun(x, *args)`` = 0 by the steps x ← x - J⁻¹·F, where J is the Jacobian.

    A step that does not lower ‖F‖, or a singular J, gives way to the best step within a trust
    region. See Nocedal and Wright, "Numerical Optimization", section 11.2.

    Args:
        fun: It returns a scalar, an array or a pytree, with one residual for each unknown.
        ftol: Stop when no residual exceeds this. By default, when they are zero up to rounding.
        xtol: Give up after a step this short, relative to x. That alone is no success.

    The other arguments are those of `jqn.levenberg_marquardt.run`.

    >>> import jqn
    >>> round(float(jqn.newton_raphson.run(lambda x: x**2 - 2, 1.0).x), 4)
    1.4142
    """

    def make_method(system: System) -> _NewtonRaphson:
        check_size(system.size, size_limit, "jqn.broyden")
        return _NewtonRaphson(system.size == 1)

    return systems.plan_root(make_method, fun, x0, args, {**options, "jac": jac, "mode": mode})


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return x**2 - 2
    >>> float(jqn.newton_raphson.update(fun, jqn.newton_raphson.init(fun, 1.0)).x)
    1.5
    """
    return systems.update(_NewtonRaphson, fun, state, args, jac)
