"""The last iterations of ADMM at default tolerances, which prove its answer in any units.

Small residuals prove little: one ρ cannot suit variables whose units differ widely, and in a narrow
valley ADMM crawls. So the solve ends with the method of multipliers (Boyd et al. 2011, section
2.3). It minimises the same augmented Lagrangian, but over x and z together, and so allows the tests
of `subproblems.py`. It also converges for any penalties, so each entry of z may have its own.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import dot, inf_norm, smallest
from jqn._loop import Status, first_that_holds
from jqn._loop.curvature import step_tolerance
from jqn._loop.status import is_converged
from jqn._loop.subproblems import (
    PENALTY_GROWTH,
    SUFFICIENT_FALL,
    has_failed,
    negligible_change,
    scaled_row_norms,
)
from jqn._pytree import cond, record, stored
from jqn.solvers.proximal.admm_inputs import LinearMap, XSubproblem
from jqn.solvers.proximal.operators import FlatProx

# A residual that changes by less than one part in this many shows a penalty as much too small.
_LEAP = 1e3
# Rounding in the objective excuses no residual beyond this part of a variable's reach.
_MOST_EXCUSED = 1e-3
# Where ρ suits the problem, ADMM has usually ended within this many iterations.
_SLOW = 200
# These let a penalty cross the range of float64's usual units. A failed subproblem counts for ten.
_MOST_ITERATIONS, _FAILURE = 60, 10
# A linear solve, or a prox that couples the entries, is off by about this many roundings.
_ROUNDINGS = 16.0


@stored
class Finish(NamedTuple):
    start: Array  # of x
    reach: Array  # the farthest that each variable has been from there
    penalties: Array  # of each entry of z; 0 until the method of multipliers takes over
    residuals: Array  # the last A·x - z
    iterations: Array  # of the method in use

    @classmethod
    def initial(cls, x: Any, z: Any) -> "Finish":
        """For one solve or a batch, in JAX's arrays or NumPy's."""
        xp: Any = jnp if isinstance(z, Array) else np
        zeros = xp.zeros_like(z)
        return cls(x, xp.zeros_like(x), zeros, zeros, xp.zeros(z.shape[:-1], np.int32))

    @property
    def is_running(self) -> Array:
        return smallest(self.penalties) > 0

    def after(self, x: Array, residuals: Array, growth: Array) -> "Finish":
        """A ρ that was too small has let x stray, so the reach shrinks by its ``growth``."""
        growth = jnp.where(self.is_running, 1, jnp.maximum(1, growth))
        reach = jnp.maximum(abs(x - self.start), self.reach / growth)
        return self._replace(reach=reach, residuals=residuals, iterations=self.iterations + 1)

    def begin_if(self, is_due: Array, rho: Array, uses_defaults: Array | bool) -> "Finish":
        begins = uses_defaults & ~self.is_running & (is_due | (self.iterations > _SLOW))
        penalties = jnp.where(begins, rho, self.penalties)
        return self._replace(penalties=penalties, iterations=jnp.where(begins, 0, self.iterations))


class ADMMIterate(NamedTuple):
    x: Array
    w: Array  # the argument of the prox
    z: Array
    value: Array
    gradient_change: Array  # of f from x to z, if z is to be returned; otherwise 0


@record
class JointSubproblem(XSubproblem):
    """If ``is_joint``, the augmented Lagrangian at its best z, in place of the x-step's objective.

    That is f(x) plus the Moreau envelope of g, which has a continuous gradient.
    """

    prox: FlatProx
    y: Array
    penalties: Array
    is_joint: Array

    def penalty(self, image: Array) -> tuple[Array, Array]:
        def envelope() -> tuple[Array, Array]:
            w = image + self.y / self.penalties
            z = apply_prox(self.prox, w, self.penalties)
            value = self.prox.value(z) + dot(self.y + self.penalties * (image - z) / 2, image - z)
            return value, self.penalties * (w - z)

        return cond(self.is_joint, envelope, lambda: XSubproblem.penalty(self, image))


def apply_prox(prox: FlatProx, w: Array, penalties: Array) -> Array:
    """An operator that couples the entries has equal penalties."""
    if prox.entrywise is None:
        return jnp.asarray(prox.operator(w, 1 / smallest(penalties)))
    return jnp.asarray(prox.entrywise(w, 1 / penalties))


def check_multipliers(
    prox: FlatProx,
    map: LinearMap,
    old: Finish,
    new: Finish,
    at: ADMMIterate,
    inner: Array,
    eps: float,
) -> tuple[Finish, Array, Array]:
    """After a subproblem that ended with the status ``inner``: adapt the penalties, and judge.

    Returns the state, the status, and whether rounding has hidden any multiplier.
    """
    is_coupled, residuals = prox.entrywise is None, abs(new.residuals)
    change = negligible_change(at.x, new.reach, min(eps**0.5, step_tolerance(eps) / 10), eps)
    allowed, reach = _images(map, change, new.reach)
    # An entry that has stayed near 0 takes on the others' rounding, which the objective shows.
    y = abs(new.penalties * (at.w - at.z))
    noise = eps * (abs(at.value) + dot(y, abs(at.z))) / y.size
    allowed = jnp.maximum(
        allowed, jnp.where(y > 0, jnp.minimum(noise / y, _MOST_EXCUSED * reach), 0)
    )
    # On a steep wall of f, a z that is very near x may still be far higher.
    cost = abs(at.gradient_change) * residuals
    worth = abs(at.value) + dot(y, abs(at.z) + eps**0.25 * reach)
    rounding = jnp.minimum(allowed, negligible_change(at.z, reach, 0.0, eps))
    allowed = jnp.where(cost > eps**0.75 * worth, rounding, allowed)
    if is_coupled:  # Its rounding reaches every entry but the exact zeros.
        allowed += jnp.where(at.z == 0, 0, _ROUNDINGS * eps * inf_norm(at.w))
    is_lost = _is_lost_in_rounding(prox, at, _ROUNDINGS * eps if is_coupled else eps**0.5)

    lags = (residuals > allowed) & (residuals > SUFFICIENT_FALL * abs(old.residuals))
    lags &= is_converged(inner)
    is_idle = abs(new.residuals - old.residuals) * _LEAP < residuals
    growth = jnp.where(lags, jnp.where(is_idle, _LEAP, PENALTY_GROWTH), 1)
    factors = jnp.where(is_lost, 1 / _LEAP, growth).astype(residuals.dtype)
    if is_coupled:
        growth = jnp.minimum(inf_norm(factors), PENALTY_GROWTH)
        factors = jnp.where(jnp.any(is_lost), 1 / PENALTY_GROWTH, growth)
    limit = float(jnp.finfo(residuals.dtype).max) ** 0.75
    penalties = jnp.clip(factors * new.penalties, 1 / limit, limit)

    is_failure = has_failed(inner) & ~jnp.any(is_lost)
    iterations = new.iterations + _FAILURE * is_failure.astype(np.int32)
    is_solved = is_converged(inner) & jnp.all((residuals <= allowed) & ~is_lost)
    status = first_that_holds(
        (is_solved, Status.CONVERGED_PRECISION),
        (iterations >= _MOST_ITERATIONS, Status.NO_PROGRESS),
        otherwise=Status.RUNNING,
    )
    return new._replace(penalties=penalties, iterations=iterations), status, jnp.any(is_lost)


def has_settled(
    prox: FlatProx, map: LinearMap, finish: Finish, at: ADMMIterate, step: Array, eps: float
) -> tuple[Array, Array]:
    """The test for a caller's x-step, which allows no curvature check; and the rounding of A·x.

    A variable that ρ does not suit crawls, by steps that stay large beside the way it has come.
    Or it cannot move at all, and then rounding hides its multiplier.
    """
    rounding = _ROUNDINGS * eps * abs(at.x)
    change = step_tolerance(eps) * finish.reach + rounding
    allowed, noise, reach = _images(map, change, rounding, finish.reach)
    is_frozen = _is_lost_in_rounding(prox, at, eps) & (reach <= noise)
    is_settled = jnp.all((abs(finish.residuals) <= allowed) & ~is_frozen)
    return is_settled & jnp.all(abs(step) <= change), inf_norm(noise)


def _images(map: LinearMap, *changes: Array) -> Any:
    """How much each entry of A·x changes, for each of these changes of x."""
    return changes if map.is_identity else scaled_row_norms(map, *changes)


def _is_lost_in_rounding(prox: FlatProx, at: ADMMIterate, fraction: float) -> Array:
    """For each entry, whether ρ is so large that w - z, which gives y, is this small a part of w.

    A very long step of the prox tells that from a g that is flat there.
    """
    w, z = at.w, at.z
    if prox.penalty is None:  # A projection does not depend on ρ.
        return jnp.zeros(w.shape, bool)
    limits = jnp.finfo(w.dtype)
    lowest = prox.operator(z, jnp.full_like(inf_norm(w), float(limits.max) ** 0.5))
    has_slope = abs(lowest - z) > float(limits.eps) ** 0.5 * abs(z)
    return has_slope & (abs(w - z) < fraction * abs(w))
