"""What the searches with a population share: its evaluation, the best point, and the budget."""

import contextlib
import math
import numbers
from collections.abc import Callable, Mapping
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.forms import has_callbacks
from jqn._linalg.vectors import inf_norm, row, smallest
from jqn._loop import Context, Status, first_that_holds
from jqn._loop.roundoff import is_near_overflow, is_unbounded
from jqn._loop.status import is_success
from jqn._loop.stopping import NO_LIMIT
from jqn._problem import Box, Point, Problem
from jqn._problem.layout import is_known, split
from jqn._problem.program import Traced
from jqn._pytree import PyTree, cond, select, stored, while_loop
from jqn.solvers.derivative_free.method import DerivativeFree

# The budget of the CEC competitions. The cap keeps a large problem to about a minute.
_EVALUATIONS_PER_UNKNOWN, _MOST_EVALUATIONS = 10_000, 1_000_000


@stored
class Standing(NamedTuple):
    """The ``detail`` of a point."""

    size: Array  # of the population, relative to the first
    excess: Array  # by which it misses the constraints: 0 if feasible, and infinite if not finite
    violation: Array


class PopulationMethod(DerivativeFree):
    """Its point is always the best that it has seen."""

    messages: ClassVar[Mapping[Status, str]] = {
        Status.SCHEDULE_FINISHED: (
            "The budget is spent, and at least two runs have ended at the best point seen. "
            "That does not prove it the global minimum."
        ),
        Status.MAX_EVALUATIONS: (
            "Reached maxfev: x is the best point seen, and need not be a minimum. Raise maxfev, "
            "or go on from result.x with warm_start=result.state."
        ),
        Status.CONVERGED_FTOL: "Converged: the population's values agree within ftol.",
        Status.CONVERGED_XTOL: "Converged: the population's points agree within xtol.",
        Status.NON_FINITE: "x0 is NaN or infinite, or fun was so at every point that was tried.",
    }

    def placeholder(self, problem: Problem, x: Array) -> Point:
        point = problem.placeholder(x)
        return point._replace(detail=Standing(point.value, point.value, point.value))

    def optimality(self, point: Point) -> Array:
        return jnp.reshape(point.detail.size, 1)

    def is_stationary(self, status: Array) -> Array:
        return is_success(status)


def evaluate_rows(
    evaluate: Callable[[Array], PyTree], rows: Array, count: Array, functions: list[Traced]
) -> PyTree:
    """As one batch. Functions that call out of JAX are not shown the rows past the ``count``."""
    programs = [function.program.jaxpr for function in functions]
    if not any(map(has_callbacks, programs)):
        return jax.vmap(evaluate)(rows)

    def next_row(carry: tuple[Array, PyTree, Array]) -> tuple[Array, PyTree, Array]:
        index, found, rows = carry
        found = jax.tree.map(lambda a, b: a.at[index].set(b), found, evaluate(row(rows, index)))
        return index + 1, found, rows

    def one_by_one() -> PyTree:
        types = jax.eval_shape(evaluate, rows[0])
        blank = jax.tree.map(lambda t: jnp.zeros((len(rows), *t.shape), t.dtype), types)
        return while_loop(lambda carry: carry[0] < count, next_row, (jnp.int32(0), blank, rows))[1]

    # JAX cannot batch a write to a ref, an ordered effect, or a callback with no vmap_method.
    with contextlib.suppress(NotImplementedError, ValueError):
        if not any(jaxpr.effects for jaxpr in programs):
            jax.eval_shape(jax.vmap(evaluate), rows)
            return cond(count < len(rows), one_by_one, lambda: jax.vmap(evaluate)(rows))
    return one_by_one()


def is_usable(points: Point, count: Array) -> Array:
    """For each row: it is within the budget, and finite."""
    is_counted = jnp.arange(len(points.x), dtype=jnp.int32) < count
    return is_counted & jnp.isfinite(points.value) & jnp.all(jnp.isfinite(points.x), 1)


def best_index(values: Array, excesses: Array) -> Array:
    """Along the first axis. Of the rows that are nearest to feasible, the lowest (Deb, 2000)."""
    values = jnp.where(
        (excesses == excesses.min(0, keepdims=True)) & (values == values), values, np.inf
    )
    places = jax.lax.broadcasted_iota(np.int32, values.shape, 0)
    return jnp.where(values == values.min(0, keepdims=True), places, len(values) - 1).min(0)


def with_best_of(points: Point, best: Point, is_first: Array) -> Point:
    """The best of these and of the best so far. The start stands in until one is finite."""
    is_hopeless = smallest(points.detail.excess) == np.inf
    index = jnp.where(is_hopeless, 0, best_index(points.value, points.detail.excess))
    return better_of(jax.tree.map(lambda leaf: leaf[index], points), best, is_first)


def better_of(new: Point, best: Point, is_first: Array) -> Point:
    excess, least = new.detail.excess, best.detail.excess
    is_lower = (excess == least) & (excess < np.inf) & (new.value < best.value)
    return select(is_first | (excess < least) | is_lower, new, best)


def with_size(best: Point, sizes: Array, scales: Array) -> Point:
    """It notes the population's size, relative to the scales of the first."""
    size = inf_norm(sizes / jnp.where(scales > 0, scales, 1))
    return best._replace(detail=best.detail._replace(size=size))


def search_status(
    problem: Problem, best: Point, is_spent: Array, is_confirmed: Array, converged: Array
) -> Array:
    """``converged`` is the status of a tolerance that is met, or else ``RUNNING``."""
    is_feasible = best.detail.excess == 0
    runs_off = is_unbounded(problem, best.value) | is_near_overflow(problem, best.x)
    return first_that_holds(
        (~jnp.all(jnp.isfinite(best.x)), Status.NON_FINITE),
        (is_feasible & runs_off, Status.UNBOUNDED),
        (converged != Status.RUNNING.value, converged),
        (is_spent & (best.detail.excess == np.inf), Status.NON_FINITE),
        (is_spent & ~is_feasible, Status.INFEASIBLE),
        (is_spent & is_confirmed, Status.SCHEDULE_FINISHED),
        otherwise=Status.RUNNING,
    )


def reaches_maxiter(context: Context) -> Array:
    assert context.rules is not None
    return jnp.where(context.is_first, context.rules.maxiter == 0, context.is_last)


def first_scales(x: Array, box: Box, x_scale: Array | None) -> Array:
    """How far to look at first: a quarter of the box, or else half of each variable's size."""
    quarter = box.upper / 4 - box.lower / 4
    if x_scale is not None:
        return jnp.minimum(x_scale, 2 * quarter)
    return jnp.where(quarter < np.inf, quarter, jnp.where(x == 0, 1, abs(x) / 2))


def checked_count(name: str, count: Any, least: int) -> int:
    if not isinstance(count, numbers.Integral):
        raise TypeError(f"{name} sets a shape, so it must be a Python integer, not {count!r}.")
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}.")
    return int(count)


def count_unknowns(x0: PyTree) -> int:
    return split(x0)[0].size


def with_default_budget(
    options: Mapping[str, Any], unknowns: int, population: int
) -> dict[str, Any]:
    """``maxfev`` is the budget. Only a trace needs ``maxiter``, for its number of rows."""
    maxfev: Any = options.get("maxfev")
    maxiter = options.get("maxiter")
    if maxiter is None and maxfev is None:
        maxfev = min(_EVALUATIONS_PER_UNKNOWN * unknowns, _MOST_EVALUATIONS)
    if maxiter is None and not options.get("trace"):
        maxiter = NO_LIMIT
    elif maxiter is None and is_known(maxfev) and np.ndim(maxfev) == 0 and maxfev < NO_LIMIT:
        maxiter = math.ceil(maxfev / population) + 1
    return {**options, "maxiter": maxiter, "maxfev": maxfev}
