"""The secant method for one equation, which needs no derivative and no bracket."""

from collections.abc import Callable
from typing import Any, Unpack

from jax.typing import ArrayLike

from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.options import Common
from jqn._systems.broyden import Broyden, update
from jqn._systems.method import check_scalar, plan_root
from jqn._systems.system import System

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: ArrayLike,
    args: tuple[Any, ...] = (),
    *,
    x1: ArrayLike | None = None,
    **options: Unpack[Common],
) -> Plan:
    """Solve f = ``fun(x, *args)`` = 0 for a scalar, by the steps x ← x - f·(x - x₋) / (f - f₋).

    x₋ is the last other point tried. A step that raises |f| much is shortened. See Dennis and
    Schnabel, "Numerical Methods for Unconstrained Optimization and Nonlinear Equations", chapter 2.

    Args:
        x1: The second point. By default it lies right beside ``x0``.

    The other arguments are those of `jqn.newton_raphson.run`.

    >>> import jqn
    >>> round(float(jqn.secant.run(lambda x: x**2 - 2, 1.0, x1=2.0).x), 4)
    1.4142
    """

    def make_method(system: System) -> Broyden:
        check_scalar(system, "x0")
        return Broyden(None if x1 is None else system.layout.flat(x1, "x1", system.dtype), None)

    return plan_root(make_method, fun, x0, args, options)


init = init_of(run)
