"""BFGS with a dense inverse Hessian, for smooth problems of up to a few thousand unknowns."""

from jqn._core.entry import init_of
from jqn._curvature import updates
from jqn._dense import Family, run_of, update

__all__ = ["init", "run", "update"]

run = run_of(
    Family(updates.bfgs),
    __name__,
    """Minimise ``fun(x, *args)`` along -H·∇f, where each step s and gradient change y give

        H ← (I - ρ·s·yᵀ) H (I - ρ·y·sᵀ) + ρ·s·sᵀ,   ρ = 1 / yᵀs.

    See Nocedal and Wright (2006), Numerical Optimization, section 6.1.

    >>> import jqn
    >>> result = jqn.bfgs.run(lambda x: 2 * (x - 3) ** 2, 0.0)
    >>> round(float(result.x), 4), round(float(result.hess_inv.todense()[0, 0]), 4)
    (3.0, 0.25)
    """,
)
init = init_of(run)
