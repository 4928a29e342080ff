"""The local solve with which `jqn.differential_evolution` may end."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jqn._loop import Context, Status, Step
from jqn._loop.status import is_converged
from jqn._problem import Box, Fun, Problem
from jqn._problem.modes import needs_forward_mode
from jqn._problem.program import Traced
from jqn._pytree import select
from jqn.solvers.constrained import sqp
from jqn.solvers.derivative_free.local import trace_local
from jqn.solvers.quasi_newton import lbfgsb

_POLISH_SHARE, _MOST_POLISH = 10, 2000  # The polish is left a tenth of maxfev, up to so many.


def kept_for_polish(context: Context) -> Array:
    assert context.rules is not None
    return jnp.minimum(context.rules.maxfev // _POLISH_SHARE, _MOST_POLISH)


def polished(step: Step, local: Traced, box: Box, is_integer: Array | None, budget: Array) -> Step:
    """The integer variables stay as they are."""
    best = step.point
    if is_integer is not None:
        box = Box(*(jnp.where(is_integer, best.x, side) for side in (box.lower, box.upper)))
    end = local(best.x, box, budget - step.nfev)
    has_converged, detail = is_converged(end.status), best.detail
    is_lower = end.point.value <= best.value
    if end.violation is None:
        is_taken = is_lower
    else:  # The best member may be lower only by what the tolerance of an equality allows.
        is_taken = has_converged & (is_lower | (best.detail.violation > 0))
        detail = detail._replace(excess=0 * end.violation, violation=end.violation)
    is_decisive = is_taken & (has_converged | (end.status == Status.UNBOUNDED.value))
    return step._replace(
        point=select(is_taken, end.point._replace(detail=detail), best),
        nfev=step.nfev + end.nfev,
        status=jnp.where(is_decisive, end.status, step.status),
    )


def trace_polish(
    fun: Fun, args: Any, eq: Any, ineq: Any, has_aux: bool, problem: Problem, held: Sequence[Array]
) -> Traced:
    options: dict[str, Any] = {"has_aux": has_aux}
    if needs_forward_mode(problem.function.program, variables=len(problem.layout.variables)):
        options["mode"] = "forward"
    if eq is None and ineq is None:
        return trace_local(lbfgsb, fun, args, options, problem, held, True)
    return trace_local(sqp, fun, args, options | {"eq": eq, "ineq": ineq}, problem, held, True)
