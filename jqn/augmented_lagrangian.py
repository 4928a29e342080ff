"""The augmented Lagrangian method, for nonlinear equalities, inequalities and bounds."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn._constrained import method
from jqn._constrained.method import update
from jqn._core import driver
from jqn._core.entry import carried_out, init_of
from jqn._core.options import Smooth
from jqn._core.pytree import PyTree

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    eq: Callable[..., PyTree] | None = None,
    ineq: Callable[..., PyTree] | None = None,
    bounds: Any = None,
    memory: int = 10,
    polish: bool = True,
    **options: Unpack[Smooth],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` where ``eq(x, *args)`` = 0 and ``ineq(x, *args)`` ≥ 0.

    Each iteration runs `jqn.lbfgsb` on

        f(x) - λ·c(x) + Σ wᵢ·cᵢ(x)² / 2,   with an inequality's cᵢ cut off at λᵢ / wᵢ,

    and then sets λ ← λ - w·c. The weights w follow the scales of f and of each c, and grow when
    the violation falls too slowly. See Birgin and Martínez (2014), "Practical augmented
    Lagrangian methods for constrained optimization".

    Args:
        eq: It returns a number, an array or a pytree of them.
        ineq: The same. The iterates need not be feasible.
        bounds: As in `jqn.lbfgsb.run`. No function is evaluated outside them.
        memory: That of L-BFGS-B.
        polish: Try Newton steps on the KKT conditions after each subproblem, where the problem
            has second derivatives and no more than about 1,000 unknowns.
        gtol: Stop when no measure of `jqn.kkt` exceeds this.
        maxiter: The limit on subproblems; 200 by default.

    The other arguments are those of `jqn.lbfgs.run`.

    Returns:
        A `jqn.Result`, with ``multipliers`` and ``violation``.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> result = jqn.augmented_lagrangian.run(jnp.sum, [1.0, 0.0], eq=lambda x: x @ x - 2)
    >>> result.x.round(3).tolist(), round(float(result.multipliers.eq), 3)
    ([-1.0, -1.0], -0.5)
    """
    return method.plan(True, fun, x0, args, eq, ineq, bounds, memory, polish, options)


init = init_of(run)
