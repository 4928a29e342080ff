"""The Davidon-Fletcher-Powell method, the first of the quasi-Newton family."""

from jqn._core.entry import init_of
from jqn._curvature import updates
from jqn._dense import Family, run_of, update

__all__ = ["init", "run", "update"]

run = run_of(
    # DFP is slow to mend a poor H, unless its searches are nearly exact (Fletcher's c₂).
    Family(updates.dfp, flatness=0.1),
    __name__,
    """Minimise ``fun(x, *args)`` along -H·∇f, where each step s and gradient change y give

        H ← H - H·y·yᵀH / yᵀH·y + s·sᵀ / yᵀs.

    See Fletcher and Powell (1963), "A rapidly convergent descent method for minimization".

    >>> import jqn
    >>> jqn.dfp.run(lambda x: (x[0] - 1) ** 2 + 5 * (x[1] - x[0]) ** 2, [0, 0]).x.round(3).tolist()
    [1.0, 1.0]
    """,
)
init = init_of(run)
