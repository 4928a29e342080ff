"""What all methods for equations share: their tolerances, messages and derivative."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Method, Result, Status, driver
from jqn._problem import Fun, Point
from jqn._problem.options import checked_scalar
from jqn._problem.residuals import System, define_system
from jqn._pytree import PyTree
from jqn._sparse.pattern import Pattern
from jqn._steps.jacobians import matrix_of
from jqn.solvers.roots.scaling import safe_norm


class RootFinder(Method):
    xtol: Array | None

    is_definite = False
    checks_curvature = False
    converged = Status.CONVERGED_FTOL
    messages: ClassVar[Mapping[Status, str]] = {
        Status.CONVERGED_FTOL: "Converged: the residuals are within ftol.",
        Status.CONVERGED_PRECISION: "Converged: the residuals are zero up to rounding.",
        Status.NO_PROGRESS: (
            "The residuals have stopped falling. If they are small and you gave ftol, loosen it or "
            "use float64 (jax_enable_x64). Otherwise x is no root, but a minimum of their size, a "
            "jump, or a tail that only fades to 0: try another start, or give ftol to accept it."
        ),
        Status.NON_FINITE: (
            "x, fun or its Jacobian is NaN or infinite at or very near x: "
            "check the start and the domain of fun."
        ),
    }

    def is_valid(self) -> Array:
        return jnp.ones((), bool) if self.xtol is None else self.xtol >= 0

    def default_tolerance(self, eps: float) -> float:
        return 0.0  # No size of a residual proves a root.

    def is_better(self, point: Point, best: Point) -> Array:
        return safe_norm(point.detail.residuals) <= safe_norm(best.detail.residuals)

    def evaluate(self, problem: System, x: Array) -> Point:
        return with_finite_value(problem.evaluate(x))

    def optimality(self, point: Point) -> Array:
        residuals: Array = point.detail.residuals
        # The driver's maximum may miss a NaN.
        return jnp.where(jnp.isnan(residuals), jnp.inf, residuals)

    def conditions(self, problem: Any, solution: Point, z: Array) -> tuple[Array, Array]:
        # Reverse mode replaces a custom_vjp by its forward pass, which has a forward derivative.
        evaluate = problem.residuals if problem.is_forward else problem.linearise
        return evaluate(z)[0], solution.value

    def is_short(self, step: Array, x: Array) -> Array:
        """Whether ``xtol`` ends the solve. It is never a success in itself."""
        if self.xtol is None:
            return jnp.zeros((), bool)
        return inf_norm(step) < self.xtol * (self.xtol + inf_norm(x))


def with_finite_value(point: Point) -> Point:
    """Only the trace reads ‖F‖² / 2, so its overflow must not make a point count as not finite."""
    largest = jnp.finfo(point.value.dtype).max
    is_finite = jnp.all(jnp.isfinite(point.detail.residuals))
    return point._replace(
        value=jnp.where(is_finite, jnp.minimum(point.value, largest), point.value)
    )


def point_with_jacobian(pattern: Pattern | None, x: Array, detail: Any, aux: PyTree) -> Point:
    """A gradient could overflow. The mean slopes take its place, and show which are missing."""
    residuals = detail.residuals
    slopes = matrix_of(pattern, detail).rmatvec(jnp.full_like(residuals, 1 / residuals.size))
    return with_finite_value(Point(x, dot(residuals, residuals) / 2, slopes, aux, detail))


def find_root(
    make_method: Callable[[System], RootFinder],
    fun: Fun,
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
    define: driver.Define = define_system,
) -> Result:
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
    return driver.run(make_checked, fun, x0, args, renamed, define=define)


def check_scalar(system: System, name: str) -> None:
    shapes = [variable.shape for variable in system.layout.variables]
    if shapes not in ([()], [(1,)]):
        raise ValueError(
            f"{name} must hold one scalar, not {shapes}. Use jax.vmap over the solver for separate "
            "equations, or jqn.broyden for a system."
        )
