"""Where to try next along a line."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.pytree import choose

# A trial keeps this share of the bracket from its ends, so that the bracket always narrows.
_MARGIN = 0.1
# If a parabola puts the minimum within this share of the left end, the right end is too high
# for any polynomial to describe.
_WILD = 1e-3


class Sample(NamedTuple):
    """The objective and its slope at one step along the line."""

    step: Array
    value: Array
    slope: Array


def next_step(
    previous_left: Sample, left: Sample, right: Sample, reach: Array, noise: Array
) -> Array:
    """Interpolate in the bracket or, while there is none, extrapolate beyond ``left``."""
    bracketed = right.step > 0
    a, b = choose(bracketed, (left, right), (previous_left, left))
    width = b.step - a.step
    rise = b.value - a.value
    # Where the values are all rounding, the slopes alone decide: the cubic becomes a secant step.
    mean_slope = jnp.where(abs(rise) <= noise, (a.slope + b.slope) / 2, rise / width)
    cubic = _cubic_minimum(a.slope, mean_slope, b.slope)

    beyond = jnp.where(cubic > 1, jnp.clip(cubic, 2, 1 + reach), 1 + reach)

    # After a rise the cubic overshoots, so go halfway to the parabola (Moré and Thuente, case 1).
    parabola = a.slope / (2 * (a.slope - mean_slope))
    within = jnp.where((mean_slope > 0) & (parabola < cubic), (cubic + parabola) / 2, cubic)
    within = jnp.where(within > 0, jnp.minimum(within, 1 - _MARGIN), 0.5)
    wild = ~jnp.isfinite(mean_slope + b.slope) | ((mean_slope > 0) & (parabola < _WILD))
    # Until some step has gone downhill the scale is unknown, and may be far smaller.
    from_origin = jnp.where(wild, jnp.minimum(within, 1 / reach), within)
    geometric_mean = 1 / (1 + jnp.sqrt(b.step / a.step))
    from_left = jnp.where(wild, geometric_mean, jnp.maximum(within, _MARGIN))

    share = jnp.where(bracketed, jnp.where(a.step > 0, from_left, from_origin), beyond)
    return a.step + share * width


def _cubic_minimum(start: Array, mean: Array, end: Array) -> Array:
    """Where on the way from 0 to 1 the cubic with these slopes has its minimum; NaN if nowhere."""
    bend = start + end - 3 * mean
    unit = 1 / (abs(bend) + abs(start) + abs(end))  # keeps the squares from overflowing
    start, end, bend = start * unit, end * unit, bend * unit
    root = jnp.sqrt(bend * bend - start * end)
    return (root - start + bend) / (end - start + 2 * root)
