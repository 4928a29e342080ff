"""Any local solver, as a function of the flat x that a global search can call."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._loop import driver
from jqn._loop.arguments import call_unchecked, check_call, run_of
from jqn._problem import Box, Fun, Point, Problem
from jqn._problem.data import trace_on_data
from jqn._problem.objective import as_tuple
from jqn._problem.program import Traced
from jqn._pytree import PyTree


class Minimum(NamedTuple):
    """Where a local solve has ended."""

    point: Point  # with no detail
    residuals: Array | None
    violation: Array | None
    status: Array
    nfev: Array


def trace_local(
    solver: Any,
    fun: Fun,
    args: Any,
    options: Mapping[str, Any],
    problem: Problem,
    held: Sequence[Array],
    is_bounded: bool,
) -> Traced:
    """It gives a `Minimum` for a start, a `Box` and a number of evaluations."""
    run, layout = run_of(solver), problem.layout
    public = {name: a for name, a in options.items() if name != driver.RULES}
    check_call(run, (fun, None, args), public)

    def as_tree(flat: Array) -> PyTree:
        return layout.assemble(layout.unflatten(flat), held)

    def solve(args: tuple, x: Array, box: Box, budget: Array) -> Minimum:
        own: dict[str, Any] = {"maxfev": budget}
        if options.get("maxfev") is not None:
            own["maxfev"] = jnp.minimum(budget, jnp.asarray(options["maxfev"]).astype(np.int32))
        if is_bounded:
            own["bounds"] = box
        result = call_unchecked(run, fun, as_tree(x), args, **{**options, **own})
        end = result.state._loop.point
        point = Point(end.x, end.value, jnp.zeros_like(end.x), end.aux)
        residuals = end.detail.residuals if problem.outputs else None
        return Minimum(point, residuals, result.violation, result.status, result.nfev)

    like = problem.typed((layout.size,))
    return trace_on_data(solve, as_tuple(args), like, Box(like, like), problem.typed((), np.int32))
