"""The derivative of the solution, for a solver of the caller's own."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.inverse import LinearSolver
from jqn._loop import Context, Status, Step, driver, first_that_holds
from jqn._loop.roundoff import is_finite
from jqn._problem import Point
from jqn._problem.containers import replaced
from jqn._problem.residuals import System, define_system
from jqn._pytree import PyTree, record
from jqn.solvers.roots.root_finder import RootFinder


@record
class GivenRoot(RootFinder):
    """It takes its start for the root, and so gets the derivative that every root finder has."""

    xtol: Array | None = None

    def initial_state(self, start: Point, previous: Any) -> tuple[()]:
        return ()

    def step(self, problem: System, point: Point, state: Any, context: Context) -> Step:
        point, no = self.evaluate(problem, point.x), jnp.zeros((), bool)
        found = is_finite(point), Status.CONVERGED_PRECISION
        status = first_that_holds(found, otherwise=Status.NON_FINITE)
        return Step(point, state, jnp.ones((), jnp.int32), no, no, status)


def _given_root(system: System) -> GivenRoot:
    if system.size != system.layout.size:
        raise ValueError(
            f"conditions returns {system.size} residuals for {system.layout.size} unknowns, and "
            "must return one for each. For a minimum or a fit, give the gradient of its objective."
        )
    return GivenRoot()


def implicit(
    solve: Callable[..., PyTree],
    conditions: Callable[..., PyTree],
    *,
    has_aux: bool = False,
    linear_solver: LinearSolver | None = None,
) -> Callable[..., PyTree]:
    """Give ``solve(x0, *args)`` the derivative of its solution x, which meets the equations

        F(x, θ) = 0,   so that   ∂F/∂x · dx = -∂F/∂θ · dθ.

    θ is ``args`` and whatever ``conditions`` closes over. ``solve`` gets ``args`` without their
    derivatives, so it may hold any loop or callback. The derivative works in both modes and to any
    order, and is NaN where ∂F/∂x is singular. See Blondel and others (2022), "Efficient and modular
    implicit differentiation".

    Args:
        solve: It returns x. The derivative is only as exact as x is.
        conditions: ``conditions(x, *args)`` gives F, with one residual for each unknown. For a
            minimum that is ``jax.grad(fun)``, and for a fixed point it is ``g(x) - x``.
        has_aux: ``solve`` returns ``(x, aux)``. The aux has a derivative of zero.
        linear_solver: As in `jqn.lbfgs.run`.

    Returns:
        A function with the arguments and results of ``solve``. Keywords go to ``solve`` alone.

    >>> import jax
    >>> import jqn
    >>> def heron(x, a):
    ...     return jax.lax.while_loop(lambda x: abs(x**2 - a) > 1e-5, lambda x: (x + a / x) / 2, x)
    >>> square_root = jqn.implicit(heron, lambda x, a: x**2 - a)
    >>> round(float(jax.grad(square_root, argnums=1)(1.0, 4.0)), 4)
    0.25
    """
    for name, function in (("solve", solve), ("conditions", conditions)):
        if not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}.")

    @functools.wraps(solve, updated=())
    def differentiable(x0: PyTree, *args: Any, **options: Any) -> PyTree:
        x0, fixed, options = _without_derivatives((x0, args, options))
        found = _without_derivatives(solve(x0, *fixed, **options))
        if has_aux and not (isinstance(found, tuple | list) and len(found) == 2):
            raise TypeError("With has_aux=True, solve must return (x, aux).")
        x, *aux = found if has_aux else [found]
        linear = {"linear_solver": linear_solver, "mode": "forward"}
        x = driver.run(_given_root, conditions, x, args, linear, define=define_system).x
        return (x, *aux) if has_aux else x

    return differentiable


def _without_derivatives(tree: PyTree) -> PyTree:
    return replaced(tree, lambda leaf: isinstance(leaf, jax.core.Tracer), lax.stop_gradient)
