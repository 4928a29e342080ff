"""Whether a fit is on a plateau, where the residuals no longer depend on a parameter.

A column of J also fades at a true minimum, such as that of x² + 1. So each variable whose column
has faded is probed far to either side, and halfway to 0. Around a minimum the cost rises or the
column grows. On a plateau, there is a side on which neither does.

A column that has always been zero may belong to an unused variable, or to a start far out in a
tail. The latter has no effect nearby, and has one at a much smaller or much larger value.

Two variables may also have run off together, until only their ratio or product has an effect, as in
a·t / (b + t) for a huge b. Their columns are then parallel, and a probe scales both by a large
factor that keeps the ratio or the product. On a plateau the cost rises in one direction only. If
the model is merely redundant, it rises in neither.
"""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.dense import inner_products, matmul
from jqn._linalg.vectors import inf_norm, norm, row, smallest, total
from jqn._loop.trial import Trial
from jqn._problem import Box, Point
from jqn._pytree import cond
from jqn._steps.linear_model import LinearModel

# A row (a, b, c, d) probes at a·x + b·size, or if the column has always been zero at (c + d)·x.
# The reach is no simple ratio, which might lead to a mirror image of x.
_PROBES = np.array([[1, 1.618, 1 / 64, 1], [1, -1.618, 1e-3, 0], [0.5, 0, 1e3, 0]])
# A pair is scaled by these powers of eps: the second if the first raised the cost, else the third.
_PAIR_PROBES = np.array([0.5, -0.5, -0.5])
# Two columns are parallel if their cosine is within this many roundings of ±1.
_PARALLEL = 16
_MOST_PROBED = 64  # variables, so that a large fit ends promptly
# Halving x shrinks a column that goes as xᵏ by 2ᵏ, and one in an exponential tail by far more.
_FALL_OUTWARD, _FALL_TOWARD_ZERO = 1 / 2, 1 / 64
_FADED = 0.01  # of the largest norm that a column has had
_SIGNIFICANT = 1e-3  # of a column's size
# Variables that have run off together have effects this much larger than the sum of those effects.
_CANCELLATION = 30
# A fit is poor if doubling a variable would change it by less than this many times its residuals.
_POOR_FIT = 1.5


class Site(NamedTuple):
    """The point that a fit has reached, and what is known there."""

    point: Point
    model: LinearModel
    norms: Array  # of J's columns
    largest_norms: Array  # that they have had; 0 for a variable that has never had an effect
    distance: Any  # that each variable has travelled
    box: Box | None
    eps: float

    @property
    def sizes(self) -> Array:
        return abs(self.point.x) + self.distance

    @property
    def misfits(self) -> Array:
        """For each variable, the norm of the residuals that it may affect."""
        return self.model.local_norms(self.model.target)

    @property
    def is_dense(self) -> bool:
        return self.point.detail.columns is not None

    @property
    def columns(self) -> Array:
        """Of a dense J, weighted for any loss."""
        return cast(Array, self.point.detail.columns * self.model.weights[None])


def forget_inactive(largest_norms: Array, norms: Array, trial: Trial, moved: Array) -> Array:
    """A column may vanish because all its residuals have reached 0, as those of a hinge do."""
    before, after = trial.origin.detail, trial.point.detail
    vanishes = (norms == 0) & (largest_norms > 0)

    def forget() -> Array:
        if before.columns is None:
            is_solved = jnp.any((after.residuals == 0) & (before.residuals != 0))
        else:
            is_touched = (before.columns != 0).astype(norms.dtype)
            is_solved = matmul(is_touched, abs(after.residuals)) == 0
            is_solved &= jnp.any(before.columns != 0, axis=1)
        return jnp.where(vanishes & is_solved, 0, largest_norms)

    return cond(moved & jnp.any(vanishes), forget, lambda: largest_norms)


def have_grown_and_cancel(site: Site) -> Array:
    """Whether variables have grown without end and cancel, as in a·exp(-k·t) - a for a line."""
    x = site.point.x
    growth = jnp.sign(x) * jnp.minimum(abs(x), site.distance)
    net = jnp.maximum(norm(site.model.matvec(growth)), norm(site.model.target))
    return norm(site.norms * growth) > _CANCELLATION * net


def have_grown_and_faded(site: Site) -> Array:
    """Whether several have grown and faded in a poor fit, as in a peak that is wide and far."""
    size = abs(site.point.x)
    # A variable that has grown from a far smaller start has travelled about its own size.
    has_grown = (site.distance > 0.9 * size) & (site.distance < 4 * size)
    has_left = has_grown & (site.norms < _FADED**0.5 * site.largest_norms)
    is_weak = site.norms * size < _POOR_FIT * site.misfits
    return (total(has_left.astype(size.dtype)) > 1) & jnp.any(has_left & is_weak)


class Probes(NamedTuple):
    site: Site
    suspects: Array  # the variables that may be on a plateau
    is_spike: Array
    pairs: Array | None  # the result of `_pairs`, for a dense J

    @classmethod
    def at(cls, site: Site) -> "Probes":
        point, norms, misfit = site.point, site.norms, site.misfits
        # A start in a tail has no past to compare with, but its column points at the residuals.
        suspects = abs(point.grad) > site.eps**0.25 * norms * misfit
        suspects |= norms < _FADED * site.largest_norms
        suspects &= norms * site.sizes <= site.eps**0.25 * misfit
        is_spike = jnp.zeros_like(suspects)
        if site.is_dense:
            is_spike = _share_too_few_residuals(site.columns, norms)
        is_bound = jnp.zeros_like(suspects)
        if site.box is not None:
            is_bound = (point.x == site.box.lower) | (point.x == site.box.upper)
        # An amplitude that has settled at exactly 0 rightly takes the effect of others away.
        is_switched_off = jnp.any((point.x == 0) & (norms > 0) & (is_bound | (site.sizes > 0)))
        suspects = jnp.where(norms == 0, ~is_switched_off, suspects | is_spike)
        suspects, pairs = suspects & ~is_bound, None
        if site.is_dense:
            pairs = jnp.where(suspects[:, None], 0, _pairs(site.columns, site))
            suspects |= jnp.sum(abs(pairs), axis=1) > 0
        return cls(site, suspects, is_spike, pairs)

    def _powers(self, variable: Array) -> Array:
        """Of the factor by which this variable's probe scales each; all 0 unless it is paired."""
        return jnp.zeros_like(self.site.norms) if self.pairs is None else row(self.pairs, variable)

    def locate(self, number: Array, x_scale: Array | float) -> tuple[Array, Array, Array]:
        """The first probe from this number on, its number, and whether there is one."""
        site, x = self.site, self.site.point.x
        indices, (first, side) = lax.iota(np.int32, x.size), _split(number)
        variable = smallest(jnp.where(self.suspects & (indices >= first), indices, x.size))
        a, b, c, d = row(jnp.asarray(_PROBES, x.dtype), side)
        signed = jnp.where(x == 0, x_scale, x)
        moved = jnp.where(site.largest_norms > 0, a * x + b * site.sizes, c * signed + d * x)
        factor = row(jnp.asarray(site.eps**_PAIR_PROBES, x.dtype), side)
        powers = self._powers(variable)
        scaled = jnp.where(powers == 0, x, jnp.where(powers > 0, x * factor, x / factor))
        moved = jnp.where(inf_norm(powers) > 0, scaled, jnp.where(indices == variable, moved, x))
        moved = moved if site.box is None else site.box.clip(moved)
        return moved, variable * len(_PROBES) + side, variable < x.size

    def read(self, probed: Point, number: Array, noise: Array) -> tuple[Array, Array]:
        """Whether the probe with this number shows a plateau, and the number of the next."""
        point, (variable, side) = self.site.point, _split(number)
        is_moved = probed.x != point.x
        mask, columns = is_moved.astype(point.x.dtype), point.detail.columns
        # With no Jacobian, the gradient's entry stands in for the column.
        before, after = (
            mask * abs(each.grad) if columns is None else abs(row(each.detail.columns, variable))
            for each in (point, probed)
        )
        fall = jnp.where(side == 2, _FALL_TOWARD_ZERO, _FALL_OUTWARD).astype(mask.dtype)
        level = point.value + noise
        is_level = probed.value <= level
        is_plateau = is_level & ~(total(after) > fall * total(before))
        # A spike leaves its residuals behind. A model that is merely sparse acts on them anywhere.
        least = _SIGNIFICANT * inf_norm(before)
        within = inf_norm(jnp.where(before > least, after, 0))
        has_left = within <= jnp.clip(inf_norm(after) / 2, least, inf_norm(before) / 2)
        is_plateau |= has_left & jnp.any(is_moved & self.is_spike)

        residuals = point.detail.residuals
        acts = jnp.any((abs(probed.detail.residuals - residuals) > 0) & (residuals != 0))
        was_silent = jnp.any(is_moved & (self.site.largest_norms == 0))
        is_plateau = jnp.where(was_silent, acts & (side > 0), is_plateau & jnp.any(is_moved))
        is_cleared = (was_silent & acts) | (side == len(_PROBES) - 1)
        following = (variable + 1 + point.x.size // _MOST_PROBED) * len(_PROBES)
        is_paired = inf_norm(self._powers(variable)) > 0
        is_one_sided = jnp.where(is_level, side == 1, (side == 2) & (probed.value > level + noise))
        is_plateau = jnp.where(is_paired, is_one_sided & jnp.any(is_moved), is_plateau)
        number += 1 + (is_paired & is_level).astype(number.dtype)
        return is_plateau, jnp.where(is_cleared | (is_paired & (side > 0)), following, number)


def _split(number: Array) -> tuple[Array, Array]:
    """A probe's variable, and its row of the table."""
    count = np.int32(len(_PROBES))
    return lax.div(number, count), lax.rem(number, count)


def _pairs(columns: Array, site: Site) -> Array:
    """A row for each variable: 1 for itself and ±1 for any that can cancel it, or else all 0."""
    units = columns * jnp.where(site.norms > 0, jnp.sign(site.point.x) / site.norms, 0)[:, None]
    cosines, is_self = inner_products(units, units), jnp.eye(len(units), dtype=bool)
    signs = jnp.where((abs(cosines) > 1 - _PARALLEL * site.eps) & ~is_self, -jnp.sign(cosines), 0)
    return jnp.where(is_self & (jnp.sum(abs(signs), axis=1, keepdims=True) > 0), 1, signs)


def _share_too_few_residuals(columns: Array, norms: Array) -> Array:
    """As the parameters of a peak do, once it has narrowed to a spike at one or two points."""
    support = (abs(columns) > _SIGNIFICANT * norms[:, None]).astype(columns.dtype)
    counts = jnp.sum(support, axis=1)
    is_within = (inner_products(support, support) == counts[None]) & (counts[None] > 0)
    sharing = jnp.sum(is_within.astype(counts.dtype), axis=1)
    return (sharing > counts) & (2 * counts <= columns.shape[1])
