"""The profile of a likelihood: its minimum over all the parameters but one.

Near the minimum, z = √(rise / up) is nearly linear in that parameter, and the envelope theorem
gives its slope. So Newton's method finds where it reaches a level in two or three solves. See
Venzon and Moolgavkar (1988), "A method for computing profile-likelihood-based confidence
intervals".
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._errors.rise import Likelihood, Rise
from jqn._loop import Status
from jqn._loop.arguments import call_unchecked
from jqn._loop.status import is_success
from jqn._problem import Box
from jqn._pytree import select, while_loop
from jqn.solvers.quasi_newton import lbfgsb

_TOLERANCE = 1e-3  # of z, relative to its level. The last Newton step gains more digits.
_MOST_SOLVES, _MOST_GROWTH = 40, 3.0
_MOST_ERROR = 0.02  # of a rise, which moves a limit by 1%
_FARTHEST = 1e6  # first guesses, beyond which there is taken to be no limit


class Profile(NamedTuple):
    x: Array
    rise: Array  # in units of up
    slope: Array  # of that
    error: Array  # of the rise
    is_reliable: Array


def profile_at(function: Rise, index: Array, position: Array, near: Array) -> Profile:
    """The solve starts from a point ``near`` its answer, moved as the covariance suggests."""
    likelihood = function.likelihood
    problem, box, is_own = likelihood.problem, likelihood.box, jnp.arange(near.size) == index
    box = Box(jnp.where(is_own, position, box.lower), jnp.where(is_own, position, box.upper))
    start = box.clip(near + (position - near[index]) * likelihood.shifts[index])
    start = jnp.where(jnp.isfinite(problem.evaluate(start).value), start, box.clip(near))

    end = call_unchecked(
        lbfgsb.run, function.value_and_grad, start, jac=True, bounds=box, x_scale=likelihood.widths
    )
    (rise, error), slope = function.at(end.x, end.fun), end.jac[index] / likelihood.up
    is_outside = end.status == Status.NON_FINITE.value
    # A solve that rounding has stopped serves if a standard deviation would gain next to nothing.
    left = abs(box.reduced_gradient(end.state._loop.point)) * likelihood.widths / likelihood.up
    is_solved = is_success(end.status) | (jnp.max(left) ** 2 < 1e-4 + 16 * error)
    is_reliable = is_outside | (is_solved & (error <= _MOST_ERROR * jnp.maximum(rise, 1)))
    return Profile(end.x, jnp.where(is_outside, np.inf, rise), slope, error, is_reliable)


class _Search(NamedTuple):
    """Distances are from the minimum."""

    distance: Array  # of the next solve, and at the end of the limit
    inside: Array
    outside: Array
    near: Array  # the solution at the last finite rise
    solves: Array
    is_done: Array


def _limit(function: Rise, level: Array, index: Array, side: Array) -> Array:
    likelihood = function.likelihood
    centre, width, bound = (
        likelihood.x[index],
        likelihood.widths[index],
        likelihood.box.bound_toward(side)[index],
    )
    room = abs(bound - centre)

    def position(distance: Array) -> Array:
        return jnp.where(distance >= room, bound, centre + side * distance)

    def advance(old: _Search) -> _Search:
        profile = profile_at(function, index, position(old.distance), old.near)
        z = jnp.sqrt(jnp.maximum(profile.rise, 0))
        inside, outside = select(z < level, (old.distance, old.outside), (old.inside, old.distance))
        # Where fun is not finite, only the start of the solve may be to blame.
        outside = jnp.where(z < np.inf, outside, old.outside)
        newton = old.distance + (level - z) * 2 * z / (side * profile.slope)
        is_within = (newton >= inside) & (
            newton <= jnp.minimum(outside, _MOST_GROWTH * old.distance)
        )
        safe = jnp.where(outside < np.inf, (inside + outside) / 2, _MOST_GROWTH * old.distance)
        safe = jnp.where(z < np.inf, safe, (inside + old.distance) / 2)
        is_close = abs(z - level) <= _TOLERANCE * level + profile.error / level
        distance = jnp.where(is_within, newton, jnp.where(is_close, old.distance, safe))
        is_narrow = outside - inside <= _TOLERANCE**2 * inside
        is_endless = (inside > _FARTHEST * level * width) & (outside == np.inf)
        has_failed = (
            ~profile.is_reliable
            | (profile.rise < -0.01 - 8 * profile.error)
            | (old.solves == _MOST_SOLVES)
        )
        distance = jnp.where(
            has_failed, np.nan, jnp.minimum(jnp.where(is_endless, np.inf, distance), room)
        )
        is_done = is_close | is_narrow | is_endless | has_failed | (inside >= room)
        near = jnp.where(z < np.inf, profile.x, old.near)
        return _Search(distance, inside, outside, near, old.solves + 1, is_done)

    first, zero = jnp.minimum(level * width, room), jnp.zeros_like(centre)
    start = _Search(first, zero, zero + np.inf, likelihood.x, jnp.int32(0), ~(first > 0))
    return position(while_loop(lambda search: ~search.is_done, advance, start).distance)


def limits(likelihood: Likelihood, level: Array) -> Array:
    """The lower ones and the upper ones, from one batch of searches. They have no derivative."""
    n, dtype = likelihood.x.size, likelihood.x.dtype
    likelihood, level = lax.stop_gradient((likelihood, level))
    search = functools.partial(_limit, Rise.of(likelihood), level)
    return jax.vmap(search)(
        jnp.tile(jnp.arange(n), 2), jnp.repeat(jnp.array([-1, 1], dtype), n)
    ).reshape(2, n)


def rises(likelihood: Likelihood, positions: Array) -> Array:
    """At a row of positions for each parameter."""
    function = Rise.of(likelihood)

    def rise(index: Array, position: Array) -> Array:
        profile = profile_at(function, index, position, likelihood.x)
        return jnp.where(profile.is_reliable, profile.rise, np.nan)

    indices = jnp.repeat(jnp.arange(len(positions)), positions.shape[1])
    return jax.vmap(rise)(indices, positions.ravel()).reshape(positions.shape)
