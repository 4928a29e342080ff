"""When to stop: the caller's tolerances and limits, and the defaults that stand in for them."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._core.options import checked_scalar
from jqn._core.pytree import record
from jqn._core.status import Status, first_that_holds

DEFAULT_MAXITER = 10_000
_NO_LIMIT = 2**30  # Fits int32, and survives a trip through float32.

# Turns without a new low of the value or the optimality that count as a stall. A slow solve is
# less monotone, so it gets one more for every few iterations it has taken. A tolerance of the
# caller's is worth a longer wait, since a stall is then a failure.
_PATIENCE = 10
_PATIENCE_WITH_TOLERANCE = 50
_ITERATIONS_PER_EXTRA_TURN = 4


@record
class Rules:
    """The tolerances and limits in force. An absent ``ftol`` or ``xtol`` is ``None``."""

    gtol: Array
    gtol_given: Array
    ftol: Array | None
    xtol: Array | None
    maxiter: Array
    maxfev: Array

    @classmethod
    def parse(
        cls,
        dtype: np.dtype,
        *,
        gtol: ArrayLike | None,
        ftol: ArrayLike | None,
        xtol: ArrayLike | None,
        maxiter: ArrayLike | None,
        maxfev: ArrayLike | None,
    ) -> "Rules":
        def tolerance(name: str, value: ArrayLike | None) -> Any:
            return None if value is None else checked_scalar(name, value, 0).astype(dtype)

        def limit(name: str, value: ArrayLike, least: int) -> Any:
            scalar = checked_scalar(name, value, least).astype(np.float32)
            xp = jnp if isinstance(scalar, Array) else np
            return xp.where(scalar >= 0, xp.minimum(scalar, _NO_LIMIT), -1).astype(np.int32)

        given: Any = np.asarray(gtol is not None)
        return cls(
            gtol=tolerance("gtol", 0.0 if gtol is None else gtol),
            gtol_given=given,
            ftol=tolerance("ftol", ftol),
            xtol=tolerance("xtol", xtol),
            maxiter=limit("maxiter", DEFAULT_MAXITER if maxiter is None else maxiter, 0),
            maxfev=limit("maxfev", _NO_LIMIT if maxfev is None else maxfev, 1),
        )

    @property
    def _step_tolerances(self) -> list[Array]:
        return [tolerance for tolerance in (self.ftol, self.xtol) if tolerance is not None]

    def is_valid(self) -> Array:
        valid = (self.gtol >= 0) & (self.maxiter >= 0) & (self.maxfev >= 1)
        for tolerance in self._step_tolerances:
            valid &= tolerance >= 0
        return valid

    def uses_defaults(self) -> Array:
        """Any tolerance of the caller's switches the default tests off."""
        default = ~self.gtol_given
        for tolerance in self._step_tolerances:
            default &= tolerance == 0
        return default

    def threshold(self, default_tolerance: float, gauges: "Gauges") -> Array:
        """The optimality at which to stop."""
        # Small in itself and against the start. The x_size keeps a run to infinity from passing.
        relative = jnp.minimum(1, gauges.scale / jnp.maximum(1, gauges.x_size))
        return jnp.where(self.uses_defaults(), default_tolerance * relative, self.gtol)

    def small_changes(self, change: "Change", x_size: Array) -> list[tuple[Array, Status]]:
        """Whether each of ``ftol`` and ``xtol`` that is in force holds, with its status."""
        cases = []
        if self.ftol is not None:
            size = jnp.maximum(1, jnp.maximum(abs(change.old_value), abs(change.new_value)))
            small = abs(change.old_value - change.new_value) < self.ftol * size
            cases.append((change.complete & small, Status.CONVERGED_FTOL))
        if self.xtol is not None:
            small = change.step_size < self.xtol * (self.xtol + x_size)
            cases.append((change.complete & small, Status.CONVERGED_XTOL))
        return cases


@record
class InnerRules(Rules):
    """For a subproblem, where the rounding floor is as good an end as ``gtol``."""

    @classmethod
    def of(cls, gtol: Array, maxiter: Array | int, maxfev: Array) -> "InnerRules":
        return cls(gtol, jnp.zeros((), bool), None, None, jnp.asarray(maxiter, np.int32), maxfev)

    def threshold(self, default_tolerance: float, gauges: "Gauges") -> Array:
        return self.gtol


class Gauges(NamedTuple):
    """What the stopping tests know of the current point and the way there."""

    optimality: Array
    x_size: Array
    scale: Array  # optimality · max(1, x_size) at the start: the yardstick of the default gtol
    lowest_value: Array
    lowest_optimality: Array  # since the value last fell
    idle: Array  # turns since either of the last two fell

    @classmethod
    def blank(cls, dtype: np.dtype) -> "Gauges":
        zero = jnp.zeros((), dtype)
        return cls(zero + jnp.inf, zero, zero, zero, zero, jnp.zeros((), jnp.int32))

    def read(self, value: Array, optimality: Array, x_size: Array, first: Array) -> "Gauges":
        lower_value = first | (value < self.lowest_value)
        improved = lower_value | (optimality < self.lowest_optimality)
        scale = optimality * jnp.maximum(1, x_size)
        return Gauges(
            optimality,
            x_size,
            jnp.where(first & (scale > self.scale), scale, self.scale),
            jnp.where(lower_value, value, self.lowest_value),
            jnp.where(improved, optimality, self.lowest_optimality),
            jnp.where(improved, 0, self.idle + 1),
        )

    def stalled(self, rules: Rules, nit: Array) -> Array:
        patience = jnp.where(rules.uses_defaults(), _PATIENCE, _PATIENCE_WITH_TOLERANCE)
        return (self.idle - patience) * _ITERATIONS_PER_EXTRA_TURN >= nit


class Change(NamedTuple):
    """The step just taken. One that was cut short says nothing about convergence."""

    complete: Array
    old_value: Array
    new_value: Array
    step_size: Array


def judge(
    rules: Rules,
    default_tolerance: float,
    converged: Status,
    gauges: Gauges,
    change: Change,
    verdict: Array,
    nit: Array,
    nfev: Array,
) -> Array:
    """The status after a turn. ``verdict`` is the method's own: ``RUNNING`` if it can go on."""
    is_floor = verdict == Status.CONVERGED_PRECISION.value
    return first_that_holds(
        (verdict == Status.NON_FINITE.value, Status.NON_FINITE),
        (gauges.optimality <= rules.threshold(default_tolerance, gauges), converged),
        *rules.small_changes(change, gauges.x_size),
        (is_floor & ~rules.uses_defaults(), Status.NO_PROGRESS),
        (verdict != Status.RUNNING.value, verdict),
        (nit >= rules.maxiter, Status.MAX_ITERATIONS),
        (nfev >= rules.maxfev, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )
