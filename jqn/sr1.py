"""The symmetric rank-one method, whose matrix follows the Hessian even where it is indefinite."""

from jqn._core.entry import init_of
from jqn._curvature import updates
from jqn._dense import Family, run_of, update

__all__ = ["init", "run", "update"]

run = run_of(
    Family(updates.sr1, may_be_indefinite=True),
    __name__,
    """Minimise ``fun(x, *args)`` along whichever of ±H·∇f descends, with

        H ← H + r·rᵀ / rᵀy,   r = s - H·y,

    for each step s and gradient change y. The update is skipped where rᵀy is lost in rounding.
    See Nocedal and Wright (2006), Numerical Optimization, section 6.2.

    >>> import jqn
    >>> round(float(jqn.sr1.run(lambda x: x**4 / 4 - x**2 / 2, 0.1).x), 3)
    1.0
    """,
)
init = init_of(run)
