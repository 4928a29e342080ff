"""The symmetric rank-one method, whose matrix follows the Hessian even where it is indefinite."""

from typing import Unpack

import jax.numpy as jnp

from jqn._linalg.vectors import dot
from jqn._loop import Result
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun
from jqn._pytree import PyTree, stored
from jqn.solvers.quasi_newton import dense
from jqn.solvers.quasi_newton.dense import DenseOptions, RankTwoUpdate, Secant, update

__all__ = ["init", "run", "update"]


@stored
def sr1_update(pair: Secant) -> RankTwoUpdate:
    error = pair.s - pair.hy
    denominator = dot(error, pair.y)
    # Nocedal and Wright's rule 6.26 skips a denominator that may be all round-off; its 1e-8 is
    # √eps. This size, unlike their product of norms, does not depend on the variables' units.
    size = dot(abs(pair.s) + abs(pair.hy), abs(pair.y))
    is_safe = abs(denominator) > float(jnp.finfo(size.dtype).eps) ** 0.5 * size
    return RankTwoUpdate(1.0, error / denominator, -error / denominator, is_safe)


@checks_arguments
def run(fun: Fun, x0: PyTree, args: Args = (), **options: Unpack[DenseOptions]) -> Result:
    """Minimise ``fun(x, *args)`` along whichever of ±H·∇f descends, with

        H ← H + r·rᵀ / rᵀy,   r = s - H·y,

    for each step s and gradient change y. The update is skipped where rᵀy is lost in rounding.
    See Nocedal and Wright (2006), Numerical Optimization, section 6.2.

    The arguments are those of `jqn.bfgs.run`.

    >>> import jqn
    >>> round(float(jqn.sr1.run(lambda x: x**4 / 4 - x**2 / 2, 0.1).x), 3)
    1.0
    """
    return dense.solve(dense.Variant(sr1_update, may_be_indefinite=True), fun, x0, args, options)


init = init_for(run)
