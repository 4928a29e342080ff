"""The secant method for one equation, which needs no derivative and no bracket.

It is Broyden's method in one dimension, so its step is that of `broyden.py`.
"""

from typing import Unpack

from jax.typing import ArrayLike

from jqn._loop import Result
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Common, Fun
from jqn._problem.residuals import System
from jqn.solvers.roots.broyden import Broyden, update
from jqn.solvers.roots.root_finder import check_scalar, find_root

__all__ = ["init", "run", "update"]


@checks_arguments
def run(
    fun: Fun,
    x0: ArrayLike,
    args: Args = (),
    *,
    x1: ArrayLike | None = None,
    x_scale: ArrayLike | None = None,
    **options: Unpack[Common],
) -> Result:
    """Solve f = ``fun(x, *args)`` = 0 for a scalar, by the steps x ← x - f·(x - x₋) / (f - f₋).

    x₋ is the last other point tried. A step that raises |f| much is shortened. See Dennis and
    Schnabel, "Numerical Methods for Unconstrained Optimization and Nonlinear Equations", chapter 2.

    Args:
        x1: The second point. By default it lies very near ``x0``.

    The other arguments are those of `jqn.newton_raphson.run`.

    >>> import jqn
    >>> round(float(jqn.secant.run(lambda x: x**2 - 2, 1.0, x1=2.0).x), 4)
    1.4142
    """

    def make_method(system: System) -> Broyden:
        check_scalar(system, "x0")
        return Broyden(None if x1 is None else system.layout.flat(x1, "x1", system.dtype), None)

    return find_root(make_method, fun, x0, args, {**options, "x_scale": x_scale})


init = init_for(run)
