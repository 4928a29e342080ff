"""The quadratic penalty method, for nonlinear equalities, inequalities and bounds.

Its step is that of `augmented_lagrangian.py`, with the multipliers left out of each subproblem.
"""

from typing import Unpack

from jqn._loop import Result
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun
from jqn._problem.options import Constrained
from jqn._pytree import PyTree
from jqn.solvers.constrained.augmented_lagrangian import solve_constrained, update

__all__ = ["init", "run", "update"]


@checks_arguments
def run(fun: Fun, x0: PyTree, args: Args = (), **options: Unpack[Constrained]) -> Result:
    """Minimise ``fun(x, *args)`` where ``eq(x, *args)`` = 0 and ``ineq(x, *args)`` ≥ 0.

    Each iteration runs `jqn.lbfgsb` on

        f(x) + Σ wᵢ·vᵢ(x)² / 2,   where v is the violation,

    and then multiplies the weights w by 10. The multipliers are estimated as -w·c. See Nocedal and
    Wright (2006), "Numerical optimization", section 17.1.

    The arguments and the result are those of `jqn.augmented_lagrangian.run`, which needs no
    large weights and is usually the better choice.

    >>> import jqn
    >>> result = jqn.penalty.run(lambda x: x**2, 3.0, ineq=lambda x: x - 1)
    >>> round(float(result.x), 3), round(float(result.multipliers.ineq), 3)
    (1.0, 2.0)
    """
    return solve_constrained(False, fun, x0, args, options)


init = init_for(run)
