"""Broyden's method for a system of equations, which needs no Jacobian."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.options import Common, checked_memory
from jqn._core.pytree import PyTree
from jqn._systems.broyden import Broyden, update
from jqn._systems.method import plan_root
from jqn._systems.system import System

__all__ = ["init", "run", "update"]

_LARGEST_DENSE = 500  # Here, a restart takes about a tenth of a second.
_MEMORY = 40


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    memory: int | None = None,
    **options: Unpack[Common],
) -> Plan:
    """Solve F = ``fun(x, *args)`` = 0 without differentiating it, by the steps

        x ← x - t·H·F,   H ← H + (s - H·y)·sᵀH / sᵀH·y,

    where s and y are the changes of x and F. t backtracks on ‖F‖ alone. When steps stop gaining,
    H restarts from differences. See Broyden (1965), "A class of methods for solving nonlinear
    simultaneous equations".

    Args:
        memory: Keep so many updates, in O(memory·n) space. By default H is a matrix up to
            n = 500, and beyond that ``memory`` is 40.

    The other arguments are those of `jqn.newton_raphson.run`.

    >>> import jqn
    >>> result = jqn.broyden.run(lambda p: [p[0] * p[1] - 6, p[0] - p[1] - 1], [2.0, 1.0])
    >>> [round(float(entry), 3) for entry in result.x]
    [3.0, 2.0]
    """

    def make_method(system: System) -> Broyden:
        if memory is None:
            return Broyden(None, None if system.size <= _LARGEST_DENSE else _MEMORY)
        return Broyden(None, checked_memory(memory))

    return plan_root(make_method, fun, x0, args, options)


init = init_of(run)
