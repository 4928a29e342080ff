"""The self-scaled Broyden family, which rescales its matrix at every step."""

from jqn._core.entry import init_of
from jqn._curvature import updates
from jqn._dense import Family, run_of, update

__all__ = ["init", "run", "update"]

run = run_of(
    Family(updates.ssbroyden),
    __name__,
    """Minimise ``fun(x, *args)`` along -H·∇f, where each step s and gradient change y give

        H ← (H - H·y·yᵀH / yᵀH·y + φ·yᵀH·y·w·wᵀ) / τ + s·sᵀ / yᵀs,   w = s / yᵀs - H·y / yᵀH·y.

    φ and τ are chosen anew each time; both are 1 in BFGS. See Al-Baali (1998), "Numerical
    experience with a class of self-scaling quasi-Newton algorithms".

    >>> import jqn
    >>> jqn.ssbroyden.run(lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [0, 0]).x.round(3).tolist()
    [1.0, 2.0]
    """,
)
init = init_of(run)
