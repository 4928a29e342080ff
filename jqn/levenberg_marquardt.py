"""The Levenberg-Marquardt method for nonlinear least squares, with bounds and robust losses."""

from collections.abc import Callable
from typing import Any, Literal, Unpack

from jax.typing import ArrayLike

from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.options import SIZE_LIMIT, Common
from jqn._core.pytree import PyTree
from jqn._systems.fitting import Fitting, plan, update

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
    bounds: Any = None,
    loss: Literal["linear", "huber", "soft_l1", "cauchy", "arctan"] = "linear",
    f_scale: ArrayLike = 1.0,
    gtol: ArrayLike | None = None,
    mode: Literal["forward", "reverse"] = "forward",
    matrix_free: bool = False,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Common],
) -> Plan:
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
        mode: How to differentiate ``fun``. Reverse mode suits few residuals.
        matrix_free: Never form J, and use conjugate gradients on products with it.
        size_limit: More unknowns than this need ``matrix_free``. ``None`` lifts the limit.

    The other arguments are those of `jqn.lbfgs.run`, with the cost for the objective.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> t = jnp.arange(5.0)
    >>> def fun(p):
    ...     return p[0] * jnp.exp(-p[1] * t) - 2 * jnp.exp(-t / 2)
    >>> jqn.levenberg_marquardt.run(fun, [1.0, 1.0]).x.round(3).tolist()
    [2.0, 0.5]
    """
    every = {**options, "jac": jac, "gtol": gtol, "mode": mode}
    return plan(Fitting, fun, x0, args, every, matrix_free, size_limit, bounds, (loss, f_scale))


init = init_of(run)
