"""BFGS with a dense inverse Hessian, for smooth problems of up to a few thousand unknowns."""

from typing import Unpack

from jqn._loop import Result
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun
from jqn._pytree import PyTree, stored
from jqn.solvers.quasi_newton import dense
from jqn.solvers.quasi_newton.dense import DenseOptions, RankTwoUpdate, Secant, update

__all__ = ["init", "run", "update"]


@stored
def bfgs_update(pair: Secant) -> RankTwoUpdate:
    return dense.broyden_family(pair, phi=1.0)


@checks_arguments
def run(fun: Fun, x0: PyTree, args: Args = (), **options: Unpack[DenseOptions]) -> Result:
    """Minimise ``fun(x, *args)`` along -H·∇f, where each step s and gradient change y give

        H ← (I - ρ·s·yᵀ) H (I - ρ·y·sᵀ) + ρ·s·sᵀ,   ρ = 1 / yᵀs.

    See Nocedal and Wright (2006), Numerical Optimization, section 6.1.

    Args:
        hess_inv0: The first H, on the flattened ``x0``: a positive scalar, diagonal or matrix, or
            an earlier ``hess_inv``. By default it is a multiple of the identity.
        size_limit: More unknowns than this are an error. ``None`` lifts the limit.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jqn
    >>> result = jqn.bfgs.run(lambda x: 2 * (x - 3) ** 2, 0.0)
    >>> round(float(result.x), 4), round(float(result.hess_inv.todense()[0, 0]), 4)
    (3.0, 0.25)
    """
    return dense.solve(dense.Variant(bfgs_update), fun, x0, args, options)


init = init_for(run)
