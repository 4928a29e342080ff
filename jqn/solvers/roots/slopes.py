"""Forward differences for Broyden's restarts, with steps that find the scale of each variable."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._linalg.dense import LARGEST_INLINE
from jqn._linalg.vectors import inf_norm, pseudorandom, set_row, smallest, total
from jqn._loop import Context
from jqn._problem import Point
from jqn._problem.residuals import System
from jqn._pytree import while_loop
from jqn.solvers.roots.scaling import sizes_of

_MOST_TRIES = 8  # for one difference. They span 1e±12 in float32.
_LEAST_ROUNDINGS = 16  # in a step, which leaves a digit or two of the slope


class Slopes(NamedTuple):
    columns: Array  # of J, if they are wanted
    s: Array  # the last step
    y: Array  # the change of F over it
    place: Array  # of the difference that is being taken
    stretch: Array  # of its first step, with a sign
    tries: Array  # for it
    nfev: Array
    is_spent: Array  # The evaluations have run out before the last difference.


def first_steps(x: Array, restarts: Array, context: Context, eps: float) -> Array:
    """Steps that balance rounding against curvature.

    Near 0, one equation may need a step in proportion to x, and another a longer one. Near a
    multiple root, only the shortest step finds the slope. So restarts that fail take turns.
    """
    turn = jnp.maximum(restarts, 0) % 4
    share = jnp.where(turn == 0, eps**0.25, jnp.where(turn == 3, 1, 0)).astype(x.dtype)
    sizes = sizes_of(x, context, share)
    # Far from 0, the curvature has the scale of the distance, and not that of x.
    length = jnp.where(context.distance > 0, jnp.minimum(sizes, context.distance), sizes)
    steps = jnp.where((turn == 1) & (x != 0), 0, jnp.sqrt(eps * sizes) * jnp.sqrt(length))
    return jnp.maximum(steps, min(_LEAST_ROUNDINGS * eps, eps**0.5) * abs(x))


def _with_row(columns: Array, place: Array, new: Array) -> Array:
    """The members of a batch are at different places, so a small matrix is written by a mask."""
    if len(columns) > LARGEST_INLINE:
        return set_row(columns, place, new)
    return jnp.where(
        jnp.arange(len(columns), dtype=jnp.int32)[:, None] == place, new[None], columns
    )


def measure(
    system: System, point: Point, steps: Array, is_full: Array, is_dense: bool, context: Context
) -> Slopes:
    """One difference for each variable if ``is_full``, and else one along the signs of F.

    A step is lengthened if rounding hides its effect, and reversed after a NaN. At the start, it is
    shortened if it changes the residuals by much of their size.
    """
    x, residuals, eps = point.x, point.detail.residuals, system.eps
    places, count = jnp.arange(x.size, dtype=jnp.int32), jnp.where(is_full, x.size, 1)
    signs = jnp.where(residuals == 0, pseudorandom(x), jnp.sign(residuals))
    signs *= 1 + pseudorandom(x) / 8  # Equal steps would miss the slope of a difference.
    scales = context.x_scale + jnp.zeros_like(x)
    together = signs * scales * inf_norm(steps / scales)

    def try_next(last: Slopes) -> Slopes:
        first = jnp.where(is_full, jnp.where(places == last.place, steps, 0), together)
        moved = x + last.stretch * first
        s, y = moved - x, system.residuals(moved)[0] - residuals
        is_finite = jnp.all(jnp.isfinite(y))
        y = jnp.where(jnp.isfinite(y), y, 0)
        counts = (y != 0) & (residuals != 0)
        effects = jnp.where(counts, abs(y), 0) / jnp.where(counts, abs(residuals), 1)
        is_hidden = (inf_norm(effects) <= eps**0.75) & ~jnp.any((y != 0) & ~counts)
        least = jnp.where(jnp.any(counts), smallest(jnp.where(counts, effects, jnp.inf)), 0)
        room = inf_norm(
            jnp.where(s != 0, _LEAST_ROUNDINGS * eps * abs(x), 0) / jnp.where(s != 0, abs(s), 1)
        )
        is_long = context.is_first & (least > 1 / 8) & (room < 1 / 2) & (abs(last.stretch) <= 1)
        shorter = jnp.maximum(jnp.maximum(eps**0.25 / jnp.maximum(least, 1 / 8), eps**0.5), room)
        is_hidden &= abs(last.stretch) >= 1
        # The first NaN may be the edge of the domain, and a second one a step that is far too long.
        after_nan = jnp.where(last.stretch > 0, -1, -(eps**0.5)).astype(x.dtype)
        factor = jnp.where(is_finite, jnp.where(is_long, shorter, eps**-0.25), after_nan)
        is_done = (is_finite & ~is_hidden & ~is_long) | (last.tries + 1 >= _MOST_TRIES)
        columns = last.columns
        if is_dense:
            columns = _with_row(columns, last.place, y / jnp.where(total(s) != 0, total(s), 1))
        place = last.place + is_done.astype(jnp.int32)
        stretch = jnp.where(is_done, 1, factor * last.stretch)
        tries, nfev = jnp.where(is_done, 0, last.tries + 1), last.nfev + 1
        is_spent = (place < count) & (nfev >= context.budget)
        return Slopes(columns, s, y, place, stretch, tries, nfev, is_spent)

    zeros, none = 0 * steps, jnp.zeros((), jnp.int32)
    columns = jnp.outer(zeros, zeros) if is_dense else zeros[:1]
    start = Slopes(columns, zeros, zeros, none, jnp.ones_like(point.value), none, none, none > 0)
    return while_loop(lambda last: (last.place < count) & ~last.is_spent, try_next, start)
