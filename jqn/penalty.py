"""The quadratic penalty method, for nonlinear equalities, inequalities and bounds."""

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
    return method.plan(False, fun, x0, args, eq, ineq, bounds, memory, polish, options)


init = init_of(run)
