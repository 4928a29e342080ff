"""The Gauss-Newton method for nonlinear least squares, with a backtracking line search.

Its step is that of `levenberg_marquardt.py`, with the trust region used only to backtrack.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._linalg.vectors import norm
from jqn._loop import Result, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Common, Fun, Jac, Point
from jqn._problem.options import SIZE_LIMIT
from jqn._problem.residuals import define_system
from jqn._pytree import PyTree, record
from jqn._steps.linear_model import LinearModel, Solution
from jqn.solvers.least_squares.levenberg_marquardt import LevenbergMarquardt, update
from jqn.solvers.least_squares.scaling import unlimited_radius

__all__ = ["init", "run", "update"]

# A direction that has been shortened this often comes from a J that is nearly singular.
_MOST_BACKTRACKS = 2


@record
class GaussNewton(LevenbergMarquardt):
    def solve_model(
        self,
        model: LinearModel,
        point: Point,
        scales: Array,
        radius: Array,
        rejections: Array,
        is_thorough: Array,
    ) -> Solution:
        """After a rejected step, the radius is where a parabola along it has its minimum."""
        is_damped = rejections > _MOST_BACKTRACKS
        limit = jnp.where(is_damped, radius, radius + unlimited_radius(model))
        step, on_boundary, *findings = model.solve(1 / scales, model.target, limit, is_thorough)
        backtracks = (rejections > 0) & (norm(step) > radius)
        step *= jnp.where(backtracks, radius / jnp.where(backtracks, norm(step), 1), 1)
        return Solution(point.x + step / scales, on_boundary | backtracks, *findings)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    jac: Jac = None,
    x_scale: PyTree = None,
    gtol: ArrayLike | None = None,
    mode: Literal["forward", "reverse"] = "forward",
    jac_sparsity: Any = None,
    matrix_free: bool = False,
    precond: PyTree | Callable[[PyTree], PyTree] = None,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Common],
) -> Result:
    """Minimise half the squared norm of the residuals r = ``fun(x, *args)`` by x ← x - t·J⁺·r.

    J⁺ is the Jacobian's pseudo-inverse, and t backtracks from 1. Where that fails, a damped step
    stands in. See Nocedal and Wright, "Numerical Optimization", section 10.3.

    The arguments and the result are those of `jqn.levenberg_marquardt.run`.

    >>> import jqn
    >>> result = jqn.gauss_newton.run(lambda x: [x - 1, x - 2], 0.0)
    >>> round(float(result.x), 4), round(float(result.cost), 4)
    (1.5, 0.25)
    """
    every = {**options, "jac": jac, "gtol": gtol, "mode": mode, "x_scale": x_scale}
    own = {"jac_sparsity": jac_sparsity, "matrix_free": matrix_free, "precond": precond}
    own |= {"size_limit": size_limit}
    make_method = functools.partial(GaussNewton.parse, every | own)
    return driver.run(make_method, fun, x0, args, every, define=define_system)


init = init_for(run)
