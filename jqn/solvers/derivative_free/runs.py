"""When a population's run is over, and whether two runs have ended at the same point.

The tests are those of Hansen (2016), "The CMA evolution strategy: a tutorial", appendix B.3, with
round-off level in place of absolute tolerances.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import inf_norm
from jqn._loop import Context, Status, first_that_holds
from jqn._loop.roundoff import relative_error
from jqn._loop.stopping import StoppingRules
from jqn._pytree import record, select, stored

_LEAST_SIZE = 1e-16  # of a variable's first scale. A minimum at 0 would be refined to underflow.
_AGREEMENT = 16  # Values within this many spreads of a population's are the same minimum's.
_HOPELESS = 1e-4  # A run is given up when its values spread over this much of its gap to the best.


class Generation(NamedTuple):
    low: Array  # the lowest value
    high: Array  # the highest of those that breed
    centre: Array
    sizes: Array  # how far the points spread along each variable
    scales: Array  # the same at the start
    has_gained: Array | bool = False  # in some other way than by its values


@stored
class Run(NamedTuple):
    low: Array  # the least `Generation.low` so far
    high: Array  # the least `Generation.high`
    idle: Array  # generations since either fell
    flat: Array  # generations in a row whose values have hardly differed

    @classmethod
    def fresh(cls, like: Array) -> "Run":
        highest = jnp.full_like(like, np.inf)
        return cls(highest, highest, jnp.int32(0), jnp.int32(0))


@stored
class Ending(NamedTuple):
    """The lowest at which a run has converged."""

    value: Array
    noise: Array  # of that value
    x: Array
    repeats: Array  # the runs that have ended there


@stored
class Runs(NamedTuple):
    current: Run
    lowest: Ending
    have_disagreed: Array
    ended: Array  # how many runs

    @classmethod
    def none(cls, x: Array) -> "Runs":
        zero = jnp.zeros((), x.dtype)
        lowest = Ending(zero + np.inf, zero, jnp.zeros_like(x), jnp.int32(0))
        return cls(Run.fresh(zero), lowest, jnp.zeros((), bool), jnp.int32(0))

    def confirm(self, best: Array) -> Array:
        return (self.lowest.repeats > 1) & (best >= self.lowest.value - self.lowest.noise)

    def least_scale(self, like: Array) -> Array:
        """A tiny start may be 0 in disguise, so the second run looks at least as far as from 0."""
        return (self.ended == 1).astype(like.dtype)

    def after(
        self,
        generation: Generation,
        best: Array,
        patience: tuple[Array | int, Array | int],
        context: Context,
        eps: float,
    ) -> tuple["Runs", Array, Array]:
        """Also whether the run is over, and the status of any tolerance that it meets.

        The ``patience`` is in generations: first with flat values, and then with no gain.
        """
        low, high, centre, sizes, scales, has_gained = generation
        last, rules, spread = (
            self.current,
            context.rules,
            jnp.where(low < np.inf, high - low, np.inf),
        )
        assert rules is not None
        rounding = relative_error(eps) * jnp.where(low < np.inf, abs(low), 0)
        ftol = 0 if rules.ftol is None else rules.ftol * jnp.maximum(1, abs(low))
        xtol = 0 if rules.xtol is None else rules.xtol * (rules.xtol + inf_norm(centre))
        is_level = (spread <= rounding) | (spread < ftol)
        # In a narrow valley the values also spread little, so it takes two minima to give one up.
        is_hopeless = self.have_disagreed & (spread < _HOPELESS * (low - best))
        run = Run(
            jnp.minimum(low, last.low),
            jnp.minimum(high, last.high),
            jnp.where((low < last.low) | (high < last.high) | has_gained, 0, last.idle + 1),
            jnp.where(is_level | is_hopeless, last.flat + 1, 0),
        )
        is_flat, is_idle = run.flat >= patience[0], run.idle >= patience[1]
        is_tiny = jnp.all(sizes <= eps * abs(centre) + _LEAST_SIZE * scales)
        is_small = jnp.all(sizes <= eps**0.25 * scales)
        noise = jnp.where(spread < np.inf, _AGREEMENT * spread + 2 * rounding, 0)
        has_converged = (is_flat & is_level) | is_tiny | (is_idle & is_small)
        runs = self._with_ending(Ending(run.low, noise, centre, jnp.int32(1)), scales, eps)
        runs = select(has_converged & (run.low < np.inf), runs, self)
        is_best = (low <= best + noise) & (low < np.inf)
        status = first_that_holds(
            (is_best & (is_flat | is_tiny) & (spread < ftol), Status.CONVERGED_FTOL),
            (is_best & (inf_norm(sizes) < xtol), Status.CONVERGED_XTOL),
            otherwise=Status.RUNNING,
        )
        is_over = is_flat | is_tiny | is_idle | ~jnp.all(jnp.isfinite(centre + sizes))
        ended = self.ended + is_over.astype(np.int32)
        return (
            runs._replace(current=select(is_over, Run.fresh(low), run), ended=ended),
            is_over,
            status,
        )

    def _with_ending(self, new: Ending, scales: Array, eps: float) -> "Runs":
        old = self.lowest
        is_same = abs(new.value - old.value) <= new.noise + old.noise
        is_same |= jnp.all(abs(new.x - old.x) <= eps ** (2 / 3) * (abs(old.x) + eps**0.25 * scales))
        is_same &= old.repeats > 0
        lowest = select(new.value < old.value, new, old)
        noise = jnp.where(is_same, new.noise + abs(new.value - old.value), 0)
        lowest = lowest._replace(
            noise=jnp.maximum(lowest.noise, noise),
            repeats=jnp.where(is_same, old.repeats + 1, lowest.repeats),
        )
        return self._replace(
            lowest=lowest, have_disagreed=self.have_disagreed | (~is_same & (old.repeats > 0))
        )


@record
class FirstRunRules(StoppingRules):
    """scipy's: the search ends with its first run, or once the values' deviation is small."""

    deviation: tuple[Array, Array]  # an absolute and a relative tolerance

    def status(self, values: Array, runs: Runs) -> Array:
        is_level = jnp.std(values) < self.deviation[0] + self.deviation[1] * abs(jnp.mean(values))
        has_ended = runs.lowest.repeats > 0
        cases = (is_level, Status.CONVERGED_FTOL), (has_ended, Status.CONVERGED_PRECISION)
        return first_that_holds(*cases, otherwise=Status.RUNNING)
