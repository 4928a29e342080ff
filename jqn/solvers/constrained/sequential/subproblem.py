"""SQP's subproblem, by the dual active-set method of Goldfarb and Idnani (1983):

    minimise gᵀd + dᵀB·d / 2   where   c + J·d = 0 or ≥ 0,   and d lies in a box.

Each multiplier has a limit μ. That turns its constraint into the penalty μ·|violation| of
Fletcher's Sℓ₁QP, so there is a step even if the constraints are inconsistent. A limit that is not
reached changes nothing.

B is positive definite and the step is needed many times, so this is much lighter than `jqn.qp`.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.cholesky import Cholesky
from jqn._linalg.dense import diagonal_of, matvec, row_norms
from jqn._linalg.vectors import dot, inf_norm, norm, smallest, total
from jqn._problem import Box
from jqn._pytree import while_loop

_ROUNDINGS = 8.0
# A constraint seldom enters the active set more than twice. The limit ends any cycle.
_STEPS_PER_CONSTRAINT = 5


class Subproblem(NamedTuple):
    hessian: Array
    gradient: Array
    jacobian: Array
    values: Array
    noise: Array  # of the values. Dependent constraints may disagree by this much.
    is_equality: Array
    limits: Array  # of the multipliers
    box: Box


class Solution(NamedTuple):
    step: Array  # NaN if the Hessian is not positive definite
    multipliers: Array
    is_consistent: Array  # No multiplier is at its limit.
    is_vertex: Array  # The active constraints alone fix the step.
    condition: Array  # an estimate, for the Hessian with a unit diagonal

    @classmethod
    def none(cls, problem: Subproblem) -> "Solution":
        step, no = jnp.full_like(problem.gradient, jnp.nan), jnp.zeros((), bool)
        return cls(step, jnp.zeros_like(problem.values), no, no, step[0])


class _Dual(NamedTuple):
    """With B = L·Lᵀ, the unknown is u = Lᵀd, and each constraint's normal has unit length."""

    u: Array
    multipliers: Array
    is_active: Array
    inverse: Array  # the active normals' pseudo-inverse, with a row of zeros for each of the others
    count: Array  # type: ignore[assignment]
    goes_on: Array


def solve(problem: Subproblem) -> Solution:
    hessian, gradient, jacobian, values, noise, is_equality, limits, box = problem
    n, eps = gradient.size, float(jnp.finfo(gradient.dtype).eps)
    factor, identity = Cholesky.of(hessian), jnp.eye(n, dtype=gradient.dtype)
    inverse = factor.forward_rows(identity)
    normals = jnp.concatenate([factor.forward_rows(jacobian), inverse, -inverse])
    norms = row_norms(normals)
    norms = jnp.where(norms > 0, norms, 1)
    normals, offsets = normals / norms[:, None], jnp.concatenate([values, -box.lower, box.upper])
    highest = jnp.concatenate([limits, jnp.full(2 * n, jnp.inf, limits.dtype)]) * norms
    lowest = jnp.where(jnp.pad(is_equality, (0, 2 * n)), -highest, 0)
    u, zeros = -matvec(gradient, inverse), jnp.zeros_like(norms)
    noise = jnp.pad(noise, (0, 2 * n)) / norms + eps**1.5 * norm(u)
    start = _Dual(u, zeros, zeros > 0, jnp.zeros_like(normals), jnp.int32(0), jnp.isfinite(norm(u)))
    end = while_loop(
        lambda dual: dual.goes_on & (dual.count < _STEPS_PER_CONSTRAINT * norms.size),
        lambda dual: _advance(dual, normals, offsets / norms, lowest, highest, noise),
        start,
    )
    step = matvec(inverse, end.u)
    _, at_lower, at_upper = lax.split(end.is_active, (values.size, n, n))
    step = jnp.where(at_lower, box.lower, jnp.where(at_upper, box.upper, box.clip(step)))
    is_consistent = ~end.goes_on & jnp.all(abs(end.multipliers) < highest)
    active = total(end.is_active.astype(step.dtype))
    condition = inf_norm(norms[-n:] ** 2 * diagonal_of(hessian))
    multipliers = (end.multipliers / norms)[: values.size]
    return Solution(step, multipliers, is_consistent, active >= n, condition)


def _advance(
    dual: _Dual, normals: Array, offsets: Array, lowest: Array, highest: Array, noise: Array
) -> _Dual:
    """Move one multiplier until its constraint is met, or until some multiplier reaches a limit."""
    (u, multipliers, is_active, inverse, count, _), eps = dual, float(jnp.finfo(noise.dtype).eps)
    # u is a difference of terms that may be far larger, so the active constraints are met afresh.
    u -= matvec(jnp.where(is_active, offsets + matvec(normals, u), 0), inverse)
    slacks = offsets + matvec(normals, u)
    room = jnp.where(slacks < 0, highest - multipliers, multipliers - lowest)
    # Equalities come first, and so does a constraint whose multiplier has begun to move.
    is_pending = (lowest < multipliers) & (multipliers < highest)
    is_wrong = ~is_active & (room > 0) & (abs(slacks) > noise + _ROUNDINGS * eps * norm(u))
    errors = jnp.where(is_wrong, abs(slacks), 0)
    errors = jnp.where(jnp.any(is_wrong & is_pending) & ~is_pending, 0, errors)
    chosen = _first(is_wrong & (errors == inf_norm(errors)))
    slack = total(jnp.where(chosen, slacks, 0))
    sign = jnp.where(slack < 0, 1, -1).astype(u.dtype)
    normal = sign * matvec(chosen.astype(u.dtype), normals)

    # The part of the normal that the active ones do not span. Twice is enough (Parlett 1998).
    shares = matvec(inverse, normal)
    direction = normal - matvec(shares, normals)
    more = matvec(inverse, direction)
    direction, shares = direction - matvec(more, normals), shares + more
    square = dot(direction, direction)
    is_independent = square > (_ROUNDINGS * eps) ** 2 * (1 + dot(shares, shares))

    rates = jnp.where(chosen, sign, -shares)
    targets = jnp.where(rates > 0, highest, lowest)
    lengths = jnp.where(rates != 0, jnp.maximum((targets - multipliers) / rates, 0), jnp.inf)
    full = jnp.where(is_independent, abs(slack) / square, jnp.inf)
    length = jnp.minimum(full, smallest(lengths))
    goes_on = jnp.any(chosen) & (length < jnp.inf)
    length, enters = jnp.where(goes_on, length, 0), goes_on & (full <= length)
    is_blocking = _first(goes_on & ~enters & (lengths == length))

    # Greville's formulas add a normal to the pseudo-inverse, or take one out.
    leaving = matvec(is_blocking.astype(u.dtype), inverse)
    vector = jnp.where(enters, direction, leaving)
    column = jnp.where(enters, -rates, matvec(inverse, leaving))
    size = dot(vector, vector)
    is_active = (is_active | (chosen & enters)) & ~is_blocking
    inverse -= column[:, None] * (vector / jnp.where(size > 0, size, 1))[None]
    return _Dual(
        u + jnp.where(is_independent, length, 0) * direction,
        jnp.where(is_blocking, targets, multipliers + length * rates),
        is_active,
        jnp.where(is_active[:, None], inverse, 0),
        count + 1,
        goes_on,
    )


def _first(mask: Array) -> Array:
    places = lax.iota(np.int32, mask.size)
    return places == smallest(jnp.where(mask, places, mask.size))
