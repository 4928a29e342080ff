"""The Gauss-Newton method for nonlinear least squares, with a backtracking line search."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._core.arithmetic import norm
from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.options import SIZE_LIMIT, Common
from jqn._core.problem import Point
from jqn._core.pytree import PyTree, record
from jqn._systems.fitting import Fitting, plan, update
from jqn._systems.models import Model, Proposal

__all__ = ["init", "run", "update"]

# A direction that has been shortened this often comes from a J that is nearly singular.
_MOST_BACKTRACKS = 2


@record
class _GaussNewton(Fitting):
    def search(
        self, model: Model, point: Point, units: Array, radius: Array, refusals: Array
    ) -> Proposal:
        """After a refusal the radius is where a parabola along the step has its minimum."""
        is_damped = refusals > _MOST_BACKTRACKS
        far = norm(model.target) / jnp.finfo(radius.dtype).eps + radius
        step, is_cut, reducible = model.solve(
            1 / units, model.target, jnp.where(is_damped, radius, far)
        )
        backtracks = (refusals > 0) & (norm(step) > radius)
        step *= jnp.where(backtracks, radius / jnp.where(backtracks, norm(step), 1), 1)
        return Proposal(point.x + step / units, is_cut | backtracks, reducible)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
    gtol: ArrayLike | None = None,
    mode: Literal["forward", "reverse"] = "forward",
    matrix_free: bool = False,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Common],
) -> Plan:
    """Minimise half the squared norm of the residuals r = ``fun(x, *args)`` by x ← x - t·J⁺·r.

    J⁺ is the Jacobian's pseudo-inverse, and t backtracks from 1. Where that fails, a damped step
    stands in. See Nocedal and Wright, "Numerical Optimization", section 10.3.

    The arguments and the result are those of `jqn.levenberg_marquardt.run`.

    >>> import jqn
    >>> result = jqn.gauss_newton.run(lambda x: [x - 1, x - 2], 0.0)
    >>> round(float(result.x), 4), round(float(result.cost), 4)
    (1.5, 0.25)
    """
    every = {**options, "jac": jac, "gtol": gtol, "mode": mode}
    return plan(_GaussNewton, fun, x0, args, every, matrix_free, size_limit)


init = init_of(run)
