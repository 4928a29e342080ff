"""When to stop: the caller's tolerances and limits, and the defaults that stand in for them."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._loop.status import Status, first_that_holds
from jqn._problem.layout import is_known
from jqn._problem.options import checked_scalar
from jqn._pytree import record, stored

DEFAULT_MAXITER = 10_000
NO_LIMIT = 2**30  # Fits int32, and survives a trip through float32.

# Passes without a new low of the value or the optimality that count as a stall. A slow solve is
# less monotone, so it gets one more for every few iterations it has taken. A tolerance of the
# caller's is worth a longer wait, since a stall is then a failure.
_PATIENCE = 10
_PATIENCE_WITH_TOLERANCE = 50
_ITERATIONS_PER_EXTRA_PASS = 4


@record
class StoppingRules:
    """The tolerances and limits in force. An absent ``ftol`` or ``xtol`` is ``None``."""

    gtol: Array
    gtol_given: Array
    ftol: Array | None
    xtol: Array | None
    maxiter: Array
    maxfev: Array

    @classmethod
    def parse(cls, dtype: np.dtype, options: Mapping[str, Any]) -> "StoppingRules":
        gtol, maxiter, maxfev = options["gtol"], options["maxiter"], options["maxfev"]

        def tolerance(name: str, value: ArrayLike | None) -> Any:
            return None if value is None else checked_scalar(name, value, 0).astype(dtype)

        def limit(name: str, value: ArrayLike, least: int) -> Any:
            scalar = checked_scalar(name, value, least).astype(np.float32)
            xp = jnp if isinstance(scalar, Array) else np
            return xp.where(scalar >= 0, xp.minimum(scalar, NO_LIMIT), -1).astype(np.int32)

        given: Any = np.asarray(gtol is not None)
        return cls(
            gtol=tolerance("gtol", 0.0 if gtol is None else gtol),
            gtol_given=given,
            ftol=tolerance("ftol", options["ftol"]),
            xtol=tolerance("xtol", options["xtol"]),
            maxiter=limit("maxiter", DEFAULT_MAXITER if maxiter is None else maxiter, 0),
            maxfev=limit("maxfev", NO_LIMIT if maxfev is None else maxfev, 1),
        )

    @property
    def _step_tolerances(self) -> list[Array]:
        return [tolerance for tolerance in (self.ftol, self.xtol) if tolerance is not None]

    def is_valid(self) -> Array:
        valid = (self.gtol >= 0) & (self.maxiter >= 0) & (self.maxfev >= 1)
        for tolerance in self._step_tolerances:
            valid &= tolerance >= 0
        return valid

    def may_use_defaults(self) -> bool:
        """Whether `uses_defaults` can hold, as far as is known before the solve."""
        known = [a for a in (self.gtol_given, *self._step_tolerances) if is_known(a)]
        return not any(np.asarray(a).any() for a in known)

    def uses_defaults(self) -> Array:
        """Any tolerance of the caller's switches the default tests off."""
        default = ~self.gtol_given
        for tolerance in self._step_tolerances:
            default &= tolerance == 0
        return default

    def wants_check(self) -> Array:
        """Whether the curvature check is to run, if it is compiled."""
        return self.uses_defaults()

    def threshold(self, default_tolerance: float, measures: "Measures") -> Array:
        """The optimality at which to stop, or to begin the curvature check."""
        # Dividing by x_size keeps a run toward infinity, whose gradient fades, from converging.
        relative = jnp.minimum(1, measures.scale / jnp.maximum(1, measures.x_size))
        return jnp.where(self.uses_defaults(), default_tolerance * relative, self.gtol)

    def small_changes(self, change: "Change", x_size: Array) -> list[tuple[Array, Status]]:
        """Whether each of ``ftol`` and ``xtol`` that is in force holds, with its status."""
        cases = []
        if self.ftol is not None:
            size = jnp.maximum(1, jnp.maximum(abs(change.old_value), abs(change.new_value)))
            small = abs(change.old_value - change.new_value) < self.ftol * size
            cases.append((change.is_full & small, Status.CONVERGED_FTOL))
        if self.xtol is not None:
            small = change.step_size < self.xtol * (self.xtol + x_size)
            cases.append((change.is_full & small, Status.CONVERGED_XTOL))
        return cases

    def reported(self, status: Array, measures: "Measures") -> Array:
        """The status that the caller is shown."""
        return status


@record
class SubproblemRules(StoppingRules):
    """For a subproblem, where reaching round-off level is as good an end as ``gtol``."""

    @classmethod
    def of(cls, gtol: Array, maxiter: Array | int, maxfev: Array) -> "SubproblemRules":
        return cls(gtol, jnp.zeros((), bool), None, None, jnp.asarray(maxiter, np.int32), maxfev)

    def threshold(self, default_tolerance: float, measures: "Measures") -> Array:
        return self.gtol


@stored
class Measures(NamedTuple):
    """The convergence measures of the current point, and the lowest so far."""

    optimality: Array
    x_size: Array
    scale: Array  # optimality · max(1, x_size) at the start, which scales the default gtol
    lowest_value: Array
    lowest_optimality: Array  # since the value last fell
    idle: Array  # passes since either of the last two fell

    @classmethod
    def initial(cls, dtype: np.dtype) -> "Measures":
        zero = jnp.zeros((), dtype)
        return cls(zero + jnp.inf, zero, zero, zero, zero, jnp.zeros((), jnp.int32))

    def update(self, value: Array, optimality: Array, x_size: Array, is_first: Array) -> "Measures":
        lower_value = is_first | (value < self.lowest_value)
        improved = lower_value | (optimality < self.lowest_optimality)
        scale = optimality * jnp.maximum(1, x_size)
        return Measures(
            optimality,
            x_size,
            jnp.where(is_first & (scale > self.scale), scale, self.scale),
            jnp.where(lower_value, value, self.lowest_value),
            jnp.where(improved, optimality, self.lowest_optimality),
            jnp.where(improved, 0, self.idle + 1),
        )

    def is_stalled(self, rules: StoppingRules, nit: Array) -> Array:
        patience = jnp.where(rules.uses_defaults(), _PATIENCE, _PATIENCE_WITH_TOLERANCE)
        return (self.idle - patience) * _ITERATIONS_PER_EXTRA_PASS >= nit


class Change(NamedTuple):
    """The step just taken. One that was cut short says nothing about convergence."""

    is_full: Array
    old_value: Array
    new_value: Array
    step_size: Array
    details: Any = None  # the old `LoopState`, the `Step` and the new `Measures`


def check_termination(
    rules: StoppingRules,
    threshold: Array,
    converged: Status,
    measures: Measures,
    change: Change,
    status: Array,
    nit: Array,
    nfev: Array,
) -> Array:
    """The status after a step. ``status`` is the method's own: ``RUNNING`` if it can go on."""
    at_round_off = status == Status.CONVERGED_PRECISION.value
    return first_that_holds(
        (status == Status.NON_FINITE.value, Status.NON_FINITE),
        (measures.optimality <= threshold, converged),
        *rules.small_changes(change, measures.x_size),
        (at_round_off & ~rules.uses_defaults(), Status.NO_PROGRESS),
        (status != Status.RUNNING.value, status),
        (nit >= rules.maxiter, Status.MAX_ITERATIONS),
        (nfev >= rules.maxfev, Status.MAX_EVALUATIONS),
        otherwise=Status.RUNNING,
    )
