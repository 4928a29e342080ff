"""Differences, for the derivatives that are NaN or infinite where the value is finite.

That is ordinary: ``t**p`` at t = 0, a norm at 0, or a square root on a bound. For each such
variable, the function is evaluated a little to either side. Its derivative there serves if it is
finite, and a central difference otherwise. A loop makes all the evaluations through one call, so
the function is compiled once.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.vectors import smallest, total
from jqn._loop.method import Context, Method
from jqn._problem import Point
from jqn._pytree import cond, select, while_loop
from jqn._sparse import jacobian
from jqn._sparse.pattern import Pattern

# Differences in more variables than this would be so slow that the solve would seem to hang.
_MOST_VARIABLES = 1000
# A variable near 0 is taken to be at least this fraction of the distance that it has travelled.
_LEAST_SIZE = 0.01


class _Progress(NamedTuple):
    point: Point  # Like the next, it has no x.
    above: Point  # the evaluation on the first side
    variable: Array  # that the next evaluation moves; -1 for none, and n at the end
    position: Array  # to which it moves it
    nfev: Array  # After the first, they come in pairs.


def evaluate(
    method: Method, problem: Any, x: Array, context: Context, budget: Array, ceiling: Any = np.inf
) -> tuple[Point, Array]:
    """``method.evaluate`` with no derivative missing, if that can be had; and its evaluations.

    A point whose value is not below the ``ceiling`` will be rejected, so it is left as it is.
    """
    if not method.may_lack_derivatives(problem):
        return method.evaluate(problem, x), jnp.ones((), jnp.int32)
    if pattern := method.sparsity():
        return _evaluate_sparse(method, pattern, problem, x, context, budget, ceiling)
    indices = lax.iota(np.int32, x.size)
    most = jnp.minimum(budget, 2 * _MOST_VARIABLES + 1)

    def take_in(last: _Progress, new: Point) -> _Progress:
        is_first, is_above = last.nfev == 0, last.nfev % 2 == 1
        is_moved = indices == last.variable
        sides = _sides(method, problem, x, is_moved, context)
        points = [
            point._replace(x=jnp.where(is_moved, side, x))
            for point, side in zip((last.above, new, last.point), sides, strict=True)
        ]
        fill = functools.partial(_fill, points, sides, is_moved)
        point = select(is_above, last.point, method.with_derivatives(problem, last.point, fill))
        point = select(is_first, new, point)
        is_missing = ~jnp.isfinite(point.grad) & (indices > last.variable) & (last.nfev + 3 <= most)
        variable = jnp.where(
            is_above, last.variable, smallest(jnp.where(is_missing, indices, x.size))
        )
        above, below, _ = _sides(method, problem, x, indices == variable, context)
        return _Progress(point, new, variable, jnp.where(is_above, below, above), last.nfev + 1)

    def evaluate_next(last: _Progress) -> _Progress:
        new = _without_x(
            method.evaluate(problem, jnp.where(indices == last.variable, last.position, x))
        )
        is_wanted = (new.value > -jnp.inf) & (new.value < ceiling)
        is_lacking = is_wanted & ~jnp.isfinite(total(new.grad - new.grad))
        done = last._replace(point=new, variable=0 * last.variable + x.size, nfev=last.nfev + 1)
        return cond((last.nfev > 0) | is_lacking, lambda: take_in(last, new), lambda: done)

    blank, none = _without_x(method.placeholder(problem, x)), jnp.zeros((), jnp.int32)
    blank = blank if method.evaluates_detail else blank._replace(detail=None)
    start = _Progress(blank, blank, none - 1, total(0 * x[:1]), none)
    end = while_loop(lambda last: last.variable < x.size, evaluate_next, start)
    return end.point._replace(x=x), end.nfev


def _without_x(point: Point) -> Point:
    return point._replace(x=cast(Array, None))


def _evaluate_sparse(
    method: Method,
    pattern: Pattern,
    problem: Any,
    x: Array,
    context: Context,
    budget: Array,
    ceiling: Any,
) -> tuple[Point, Array]:
    """The variables of one colour move together."""
    point, cost = method.evaluate(problem, x), 1 + 2 * pattern.products[0]
    residuals, values, _ = point.detail
    is_lacking = (point.value < ceiling) & ~jnp.isfinite(total(values - values)) & (cost <= budget)

    def fill() -> Point:
        step = _steps(method, problem, x, context)
        sides = [method.project(x + step), method.project(x - step)]
        slopes = jacobian.differences(
            pattern, lambda x: problem.residuals(x)[0], x, residuals, sides
        )
        return method.with_derivatives(problem, point, lambda _: _finite_or(values, slopes))

    return cond(is_lacking, fill, lambda: point), jnp.where(is_lacking, jnp.int32(cost), 1)


def _steps(method: Method, problem: Any, x: Array, context: Context) -> Array:
    sizes = abs(x) + _LEAST_SIZE * context.distance
    # The cube root balances the rounding and the truncation of a central difference.
    step = problem.eps ** (1 / 3) * jnp.where(sizes > 0, sizes, context.x_scale)
    # On a bound the slope may be infinite, and only a point very near it shows how steep it is.
    is_on_bound = (method.project(x + step) == x) | (method.project(x - step) == x)
    return jnp.where(is_on_bound, problem.eps ** (1 / 3), 1) * step


def _sides(
    method: Method, problem: Any, x: Array, is_moved: Array, context: Context
) -> tuple[Array, Array, Array]:
    """Where one variable is evaluated above and below x, within any bounds; and where it is."""
    step = jnp.where(is_moved, _steps(method, problem, x, context), 0)
    points = method.project(x + step), method.project(x - step), x
    above, below, centre = (total(jnp.where(is_moved, point, 0)) for point in points)
    return above, below, centre


def _fill(
    points: list[Point],
    positions: tuple[Array, Array, Array],
    is_moved: Array,
    read: Callable[[Point], tuple[Array, Array]],
) -> Array:
    """A derivative with its gaps filled. ``read`` gives the values, and their rows of slopes."""
    (upper, upper_slopes), (lower, lower_slopes), (value, slopes) = map(read, points)
    # At a kink, the mean of the two sides leaves out the part of the slope that jumps.
    nearby = _finite_or(upper_slopes, lower_slopes) / 2 + _finite_or(lower_slopes, upper_slopes) / 2
    high, low, middle = positions
    width = jnp.where(jnp.isfinite(upper), high, middle) - jnp.where(
        jnp.isfinite(lower), low, middle
    )
    difference = (_finite_or(upper, value) - _finite_or(lower, value)) / width
    difference = jnp.where(high == low, 0, difference)  # Equal bounds leave no room for a slope.
    is_row = is_moved.reshape(-1, *[1] * value.ndim)
    return _finite_or(slopes, _finite_or(nearby, jnp.where(is_row, difference[None], slopes)))


def _finite_or(array: Array, other: Array) -> Array:
    return jnp.where(jnp.isfinite(array), array, other)
