"""Stopping rules that give scipy's tolerances scipy's meaning.

In scipy, the tolerances that a caller leaves out keep their defaults, and one of them ends a solve
that has reached rounding level. Here jqn's default tests play that part, and stay in force.

jqn takes other steps than scipy, so a short one may fall elsewhere. Each test on a step therefore
asks for scipy's condition, and also for a sign that the step is short because x is near the answer.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.dense import matmul
from jqn._linalg.vectors import inf_norm
from jqn._loop import Status, driver, first_that_holds
from jqn._loop.status import is_converged
from jqn._loop.stopping import Change, Measures, StoppingRules
from jqn._problem.options import checked_scalar
from jqn._pytree import record, static

# Near an answer, the gradient or the residuals fall to less than this share in one step. Along a
# fading tail or away from a pole, Newton's method leaves 1/e or 1/2 of them.
_FAST_FALL = 0.1
# A step solves the linearised equations if it leaves this share of their terms.
_LEFT_BY_A_NEWTON_STEP = 0.01

Cases = list[tuple[Array, Status]]


@record
class ScipyRules(StoppingRules):
    """The inherited tolerances are unset. Those in ``given`` have scipy's names."""

    given: dict[str, Array]

    @classmethod
    def as_option(cls, given: Mapping[str, Any], *fields: Any) -> dict[str, Callable[..., Self]]:
        """The option that puts these rules in force, if the caller has given any tolerance."""
        given = {name: checked_scalar(name, a, 0) for name, a in given.items() if a is not None}
        return {driver.RULES: functools.partial(cls._of, given, fields)} if given else {}

    @classmethod
    def _of(cls, given: dict, fields: tuple, dtype: np.dtype, limits: Mapping[str, Any]) -> Self:
        typed = {name: tolerance.astype(dtype) for name, tolerance in given.items()}
        usual: Any = vars(StoppingRules.parse(dtype, limits)).values()
        return cls(*usual, typed, *fields)  # type: ignore[call-arg]

    def is_valid(self) -> Array:
        return functools.reduce(
            jnp.logical_and, [a >= 0 for a in self.given.values()], super().is_valid()
        )


@record
class MinimizeRules(ScipyRules):
    """``gtol`` and ``ftol`` are L-BFGS-B's. ``xtol`` is BFGS's ``xrtol``, or Newton-CG's own."""

    is_absolute: bool = static()  # xtol bounds the step itself, too.

    def threshold(self, *args: Any, **keywords: Any) -> Array:
        """A default test that is looser than the caller's ``gtol`` must not end the solve."""
        default = super().threshold(*args, **keywords)
        return jnp.minimum(default, self.given.get("gtol", default))

    def small_changes(self, change: Change, x_size: Array) -> Cases:
        given, (old, step, measures) = self.given, change.details
        cases = []
        if "gtol" in given:
            is_flat = measures.optimality <= given["gtol"]
            is_flat &= True if step.is_unsolved is None else ~step.is_unsolved
            cases.append((is_flat, Status.CONVERGED_FTOL))
        if "ftol" in given:
            size = jnp.maximum(1, jnp.maximum(abs(change.old_value), abs(change.new_value)))
            is_level = abs(change.old_value - change.new_value) < given["ftol"] * size
            cases.append((change.is_full & is_level, Status.CONVERGED_FTOL))
        if "xtol" in given:
            sizes = abs(step.point.x)
            sizes = jnp.minimum(1, sizes) if self.is_absolute else sizes
            is_short = jnp.all(abs(step.point.x - old.point.x) <= given["xtol"] * sizes)
            has_fallen = measures.optimality <= _FAST_FALL * old.measures.optimality
            cases.append((change.is_full & is_short & has_fallen, Status.CONVERGED_XTOL))
        return cases

    def reported(self, status: Array, measures: Measures) -> Array:
        """Within the loop, ``gtol`` goes by another status, which begins no curvature check."""
        if "gtol" not in self.given:
            return status
        is_met = is_converged(status) & (measures.optimality <= self.given["gtol"])
        return first_that_holds(
            (is_met, Status.CONVERGED_GTOL),
            (status == Status.CONVERGED_GTOL.value, Status.CONVERGED_PRECISION),
            otherwise=status,
        )


@record
class SimplexRules(StoppingRules):
    """scipy's simplex goes on to shrink to one point, which meets any ``xatol`` and ``fatol``."""

    def reported(self, status: Array, measures: Measures) -> Array:
        has_collapsed = status == Status.NO_PROGRESS.value
        return first_that_holds((has_collapsed, Status.CONVERGED_PRECISION), otherwise=status)


@record
class FitRules(ScipyRules):
    """MINPACK's tests, on the Gauss-Newton step that the method would take next."""

    def small_changes(self, change: Change, x_size: Array) -> Cases:
        given, (old, step, measures) = self.given, change.details
        x, cost, region = step.point.x, step.point.value, step.state.region
        # A step that the trust region cuts short says nothing of what is left.
        is_whole = ~region.on_boundary & (region.predicted > 0) & jnp.isfinite(measures.optimality)
        cases = []
        if "gtol" in given:
            # The share of the cost that a step can remove is at least the square of MINPACK's
            # cosine between the residuals and any column. "trf" bounds the gradient itself.
            is_orthogonal = region.predicted <= given["gtol"] ** 2 * cost
            is_flat = measures.optimality <= given["gtol"]
            cases.append((is_whole & is_orthogonal & is_flat, Status.CONVERGED_GTOL))
        if "ftol" in given:
            gain = jnp.maximum(abs(change.old_value - cost), region.predicted)
            is_level = gain <= given["ftol"] * cost
            cases.append((is_whole & change.is_full & is_level, Status.CONVERGED_FTOL))
        if "xtol" in given:
            lengths = jnp.maximum(abs(x - old.point.x), abs(step.state.next.x - x))
            is_short = jnp.all(lengths <= given["xtol"] * abs(x))
            is_slowing = region.length < old.method_state.region.length / 2
            cases.append((is_whole & change.is_full & is_short & is_slowing, Status.CONVERGED_XTOL))
        return cases


@record
class RootRules(ScipyRules):
    """Every tolerance that is given must hold, as for scipy's "broyden1".

    ``ftol`` is relative to `Measures.scale`, and ``xtol`` to each variable. ``residual`` is a
    ``fatol`` that the caller did not give.
    """

    def uses_defaults(self) -> Array:
        """Reaching rounding level does not meet a bound on the residuals themselves."""
        return jnp.asarray(self.may_use_defaults())

    def may_use_defaults(self) -> bool:
        return "fatol" not in self.given

    def small_changes(self, change: Change, x_size: Array) -> Cases:
        given, (_, step, measures) = self.given, change.details
        holds = jnp.isfinite(measures.optimality)
        for name, unit in (("fatol", 1), ("residual", 1), ("ftol", measures.scale)):
            if name in given:
                holds &= measures.optimality <= given[name] * unit
        if given.keys().isdisjoint({"xtol", "xatol"}):
            return [(holds, Status.CONVERGED_FTOL)]
        lengths, is_converging = _steps_near_root(change)
        for name, unit in (("xatol", 1), ("xtol", abs(step.point.x))):
            if name in given:
                holds &= jnp.all(lengths <= given[name] * unit)
        return [(holds & is_converging, Status.CONVERGED_XTOL)]


@record
class FixedPointRules(ScipyRules):
    """``xtol`` bounds the step as a share of each variable: the plain one, or the accelerated."""

    def small_changes(self, change: Change, x_size: Array) -> Cases:
        point, own = change.details[1].point, change.details[1].state.own
        gain = (
            1 if own.mixing is None else jnp.where(own.gain > 0, jnp.maximum(own.gain, 1), np.inf)
        )
        is_short = jnp.all(gain * abs(point.detail.residuals) <= self.given["xtol"] * abs(point.x))
        return [(is_short, Status.CONVERGED_XTOL)]


def _steps_near_root(change: Change) -> tuple[Array, Array]:
    """How far each variable is still moving, and whether that is toward a root of each equation."""
    old, step, measures = change.details
    x, residuals, columns = step.point.x, step.point.detail.residuals, step.point.detail.columns
    own = step.state.own
    following = (own.x if columns is None else own.next.x) - x
    lengths = jnp.maximum(abs(x - old.point.x), abs(following))
    has_fallen = old.started & (measures.optimality <= _FAST_FALL * old.measures.optimality)
    if columns is None:
        each_falls = jnp.all(abs(residuals) <= _FAST_FALL * abs(old.point.detail.residuals))
        is_slowing = inf_norm(following) <= _FAST_FALL * inf_norm(x - old.point.x)
        return lengths, has_fallen & each_falls & is_slowing
    left = abs(residuals + matmul(columns.T, following))
    rounding = jnp.finfo(x.dtype).eps * abs(x) / _LEFT_BY_A_NEWTON_STEP
    terms = matmul(abs(columns.T), abs(following) + rounding)
    return lengths, has_fallen & jnp.all(left <= _LEFT_BY_A_NEWTON_STEP * terms)
