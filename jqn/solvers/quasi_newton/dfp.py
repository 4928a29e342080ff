"""The Davidon-Fletcher-Powell method, the first of the quasi-Newton family."""

from typing import Unpack

from jqn._loop import Result
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun
from jqn._pytree import PyTree, stored
from jqn.solvers.quasi_newton import dense
from jqn.solvers.quasi_newton.dense import DenseOptions, RankTwoUpdate, Secant, update

__all__ = ["init", "run", "update"]


@stored
def dfp_update(pair: Secant) -> RankTwoUpdate:
    return dense.broyden_family(pair, phi=0.0)


@checks_arguments
def run(fun: Fun, x0: PyTree, args: Args = (), **options: Unpack[DenseOptions]) -> Result:
    """Minimise ``fun(x, *args)`` along -H·∇f, where each step s and gradient change y give

        H ← H - H·y·yᵀH / yᵀH·y + s·sᵀ / yᵀs.

    See Fletcher and Powell (1963), "A rapidly convergent descent method for minimization".

    The arguments are those of `jqn.bfgs.run`.

    >>> import jqn
    >>> jqn.dfp.run(lambda x: (x[0] - 1) ** 2 + 5 * (x[1] - x[0]) ** 2, [0, 0]).x.round(3).tolist()
    [1.0, 1.0]
    """
    # DFP is slow to correct a poor H, unless its searches are nearly exact (Fletcher's c₂).
    return dense.solve(dense.Variant(dfp_update, flatness=0.1), fun, x0, args, options)


init = init_for(run)
