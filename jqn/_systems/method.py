"""What every method on residuals shares, and what those for roots add."""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jqn._core import driver
from jqn._core.arithmetic import dot, largest, stored
from jqn._core.method import Method, Turn
from jqn._core.options import checked_scalar
from jqn._core.problem import Point
from jqn._core.pytree import PyTree
from jqn._core.status import Status
from jqn._systems.system import Residuals, System, define

_MODEST, _FALLEN = 0.01, 1 / 16
_ROUNDINGS = 4  # of terms that cancel at a double root

plan = functools.partial(driver.plan, define=define)
update = functools.partial(driver.update, define=define)


class OnResiduals(Method):
    """By default it needs no derivative. A point's value is half the residuals' squared norm."""

    def default_tolerance(self, eps: float) -> float:
        """Its own tests stop it at the rounding floor. This is for a solution at 0, with none."""
        return eps**2

    def unevaluated(self, problem: Any, x: Array) -> Point:
        zeros = jnp.zeros(problem.size, x.dtype)
        point: Point = problem.unevaluated(x)
        return point._replace(detail=Residuals(zeros, None))

    def evaluate(self, problem: Any, x: Array) -> Point:
        residuals, aux = problem.residuals(x)
        residuals = stored(residuals, x[0])
        value = dot(residuals, residuals) / 2
        return Point(x, value, jnp.zeros_like(x), aux, Residuals(residuals, None))

    def point_at(self, problem: Any, solution: Point, z: Array) -> Point:
        return self.evaluate(problem, z)


def _first_size(point: Point, turn: Turn) -> Array:
    return turn.gauges.scale / jnp.maximum(1, largest(point.x))


def has_faded(point: Point, turn: Turn, share: float) -> Array:
    """Whether the residuals are below this, both in themselves and beside the first ones."""
    return largest(point.detail.residuals) <= share * jnp.minimum(1, _first_size(point, turn))


def may_be_excused(point: Point, turn: Turn, is_stuck: Array, share: float = 0.0) -> Array:
    """Rounding x would excuse any residual beside a pole, from which steps still lead down.

    So a large one must be this ``share`` of the first, or have fallen and then stuck.
    """
    allowed = jnp.where(is_stuck, _FALLEN, share) * _first_size(point, turn)
    return largest(point.detail.residuals) <= jnp.maximum(_MODEST, allowed)


def is_nearly_zero(point: Point, slopes: Array, turn: Turn, eps: float) -> Array:
    """For a solve that is stuck: whether cancellation in ``fun`` explains what is left.

    Each equation's own slope must put its zero right beside x, unless next to nothing is left.
    """
    misfits, spans = abs(point.detail.residuals), jnp.maximum(1, largest(point.x)) * slopes
    most = eps**0.5 * jnp.maximum(1, _first_size(point, turn))
    is_beside = jnp.all(misfits <= jnp.minimum(eps ** (2 / 3) * spans, most))
    # One equation of several may only be in tiny units. A double root is still this near.
    is_near = jnp.all(misfits <= _ROUNDINGS * eps**0.5 * spans) | (misfits.size == 1)
    return is_beside | (is_near & has_faded(point, turn, _ROUNDINGS * eps))


class RootFinder(OnResiduals):
    xtol: Array | None

    is_definite = False
    converged = Status.CONVERGED_FTOL
    advice: ClassVar[Mapping[Status, str]] = {
        Status.CONVERGED_FTOL: "Converged: the residuals are within ftol.",
        Status.CONVERGED_PRECISION: "Converged: the residuals are zero up to rounding.",
        Status.NO_PROGRESS: (
            "The residuals have stopped falling, and are not within ftol. If they are small, "
            "loosen ftol or use float64 (jax_enable_x64). If not, there is no root near x: "
            "try another start."
        ),
        Status.NON_FINITE: (
            "x, fun or its Jacobian is NaN or infinite at or right beside x: "
            "check the start and the domain of fun."
        ),
    }

    def is_valid(self) -> Array:
        return jnp.ones((), bool) if self.xtol is None else self.xtol >= 0

    def residual(self, point: Point) -> Array:
        residuals: Array = point.detail.residuals
        # The driver's maximum may miss a NaN.
        return jnp.where(jnp.isnan(residuals), jnp.inf, residuals)

    def conditions(self, problem: Any, solution: Point, z: Array) -> tuple[Array, Array]:
        # Reverse mode replaces a custom_vjp by its forward pass, which has a forward derivative.
        evaluate = problem.residuals if problem.is_forward else problem.linearised
        return evaluate(z)[0], solution.value

    def is_short(self, step: Array, x: Array) -> Array:
        """Whether ``xtol`` ends the solve. It is never a success in itself."""
        if self.xtol is None:
            return jnp.zeros((), bool)
        return largest(step) < self.xtol * (self.xtol + largest(x))


def plan_root(
    make_method: Callable[[System], RootFinder],
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
) -> driver.Plan:
    """``ftol`` bounds the residual, so it is the driver's ``gtol``. The method gets ``xtol``."""
    ftol, xtol = (
        None if options.get(name) is None else checked_scalar(name, options[name], 0)
        for name in ("ftol", "xtol")
    )

    def make_checked(system: Any) -> Any:
        if system.size != system.layout.size:
            raise ValueError(
                f"fun returns {system.size} residuals for {system.layout.size} unknowns, and a "
                "root finder needs one for each. Use jqn.levenberg_marquardt to fit residuals, "
                "or jqn.lbfgs to minimise a value."
            )
        method: Any = make_method(system)
        return dataclasses.replace(method, xtol=None if xtol is None else xtol.astype(system.dtype))

    renamed = {"mode": "forward", **options, "gtol": ftol, "ftol": None, "xtol": None}
    return plan(make_checked, fun, x0, args, renamed)


def check_scalar(system: System, name: str) -> None:
    shapes = [variable.shape for variable in system.layout.variables]
    if shapes not in ([()], [(1,)]):
        raise ValueError(
            f"{name} must hold one scalar, not {shapes}. Use jax.vmap over the solver for separate "
            "equations, or jqn.broyden for a system."
        )
