"""Trust regions: take a step that gains a share of what its model predicts, and resize by that.

See Nocedal and Wright, Numerical Optimization, chapter 4.
"""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, largest, once
from jqn._core.floor import is_finite, rounding
from jqn._core.method import Step, Turn
from jqn._core.problem import Point, Problem
from jqn._core.status import Status, first_that_holds
from jqn._core.stepper import MOST_REFUSALS, Stepper, Trial

# Shares of the predicted gain, as in MINPACK.
_ENOUGH, _POOR, _GOOD = 1e-4, 0.25, 0.75
_EXACT = 0.01  # A model this near the truth may be trusted much farther.


class Region(NamedTuple):
    """The radius, and the step that is on trial in it."""

    radius: Array
    length: Array
    predicted: Array  # its gain
    is_cut: Array  # The radius held it back.
    noise: Array  # any rounding error of the value beyond the usual

    @classmethod
    def blank(cls, like: Array) -> "Region":
        zero = jnp.zeros((), like.dtype)
        return cls(zero, zero, zero, jnp.zeros((), bool), zero)


class TrustRegion(Stepper):
    """Its own memory is a pair: the `Region`, and anything else."""

    is_monotone = True
    recovers = False

    @abc.abstractmethod
    def proposed(self, problem: Problem, point: Point, memory: Any, refusals: Array) -> Trial:
        """The point to try next, with its step described in the `Region`."""

    def noise(self, memory: tuple[Region, Any]) -> Array:
        return memory[0].noise

    def reviewed(
        self, problem: Problem, point: Point, trial: Point, memory: Any, refusals: Array
    ) -> tuple[Array, Point, Any]:
        region, rest = memory
        shift, finite = trial.x - point.x, is_finite(trial)
        gain, slope = point.value - trial.value, dot(point.grad, shift)
        # A third of the digits may be lost to cancellation. The slopes then tell the gain.
        noise = region.noise + problem.eps ** (2 / 3) * abs(point.value)
        blurred = jnp.maximum(abs(gain), region.predicted) <= noise + rounding(point, problem.eps)
        blurred |= gain == 0  # More is lost, if the value does not move at all.
        gain = jnp.where(blurred, -(slope + dot(trial.grad, shift)) / 2, gain)
        expects = finite & (region.predicted > 0)
        share = jnp.where(expects, gain / jnp.where(expects, region.predicted, 1), -1)

        # The minimum of the parabola along the step; and ever less after several refusals.
        bend = jnp.where(finite & (gain < -slope), -slope - gain, 1)
        shorter = jnp.clip(jnp.where(finite, -slope / bend / 2, 0), 0.1, 0.5)
        shorter *= 0.25 ** jnp.maximum(refusals - 3, 0).astype(shorter.dtype)
        longer = jnp.where((abs(share - 1) < _EXACT) & (refusals == 0), 4, 2) * region.length
        radius = jnp.where(share > _GOOD, jnp.maximum(region.radius, longer), region.radius)
        radius = jnp.where(share < _POOR, shorter * region.length, radius)
        return once(share > _ENOUGH), trial, (region._replace(radius=radius), rest)

    def step(self, problem: Problem, point: Point, memory: Any, turn: Turn) -> Step:
        step = super().step(problem, point, memory, turn)
        (region, rest), attempts = step.memory
        # A model that sees no gain will see none in a smaller region.
        hopeless = (attempts.refusals > 0) & ~(region.predicted > 0)
        attempts = attempts._replace(refusals=jnp.where(hopeless, MOST_REFUSALS, attempts.refusals))
        # A little farther out, a gradient like 1/x would underflow to a false zero.
        limits = jnp.finfo(point.x.dtype)
        escapes = step.moved & (turn.gauges.x_size > float(limits.eps / limits.tiny))
        return step._replace(
            memory=((region, rest), attempts),
            complete=step.complete & ~region.is_cut,
            verdict=first_that_holds((escapes, Status.UNBOUNDED), otherwise=step.verdict),
        )


def first_radius(x: Array) -> Array:
    """For a model with no scale of its own."""
    return jnp.maximum(1, largest(x)) * x.size**0.5
