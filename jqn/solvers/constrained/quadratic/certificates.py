"""Proofs that an equilibrated quadratic program is solved, infeasible or unbounded.

Each is a backward error (Oettli and Prager 1964): the relative change of the program's entries that
would make the claim exactly true.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.dense import matvec
from jqn._linalg.vectors import dot, inf_norm, total
from jqn._pytree import cond, stored
from jqn.solvers.constrained.quadratic.active_set import Guess
from jqn.solvers.constrained.quadratic.program import Program

# A residual is a sum of terms, which together are off by a few roundings.
ROUNDINGS = 4.0
_LEAST_SIZE = 1e-4  # of an entry beside the largest, since data hold noise in place of zeros
_FAR = 4.0  # times the cap on the size of x
# After a stall, a proof of infeasibility need cover only this many times the expected size of x.
_RADIUS = 1e7
_LEAST_ANGLE = 3e-5  # At this angle to a ray, a row blocks it in any precision.


@stored
class Candidate(NamedTuple):
    """A point within the bounds, with multipliers of the right signs."""

    x: Array
    y: Array
    # Near a solution, the error in the KKT conditions. Otherwise it only ranks points: from 1 to 2
    # by the value if they are feasible, and above that by the violation.
    error: Array

    @classmethod
    def of(cls, program: Program, guess: Guess, size_cap: Array) -> "Candidate":
        """Far out along a ray, any residual is small beside its terms. So in those terms, no entry
        of x or of y counts as more than its ``size_cap``, and an x far beyond that is no solution.
        """
        (P, q, C, d, box, _), eps = program, program.eps
        is_equality = program.split(program.is_equality)[0]
        x, y = box.clip(guess.x), jnp.where(is_equality, guess.y, jnp.maximum(guess.y, 0))
        curvature, excess = matvec(P, x), matvec(C, x) - d
        gradient = curvature + q + matvec(y, C)
        dual = jnp.where(x == box.bound_toward(-gradient), 0, abs(gradient))
        violations = jnp.where(is_equality, abs(excess), jnp.maximum(excess, 0))
        primal = jnp.where(y > 0, abs(excess), violations)

        value = dot(curvature / 2 + q, x)
        is_feasible = jnp.all(violations <= eps**0.5 * (inf_norm(x) + abs(d)))
        rank = jnp.where(is_feasible, 1.5 + value / (2 + 2 * abs(value)), 2 + inf_norm(violations))
        may_be_near = inf_norm(dual) + inf_norm(primal) < eps**0.25 * total(size_cap)
        error = cond(
            may_be_near & (inf_norm(x) <= _FAR * size_cap[0]),
            lambda: _backward_error(program, x, y, dual, primal, size_cap),
            lambda: jnp.ones_like(rank),
        )
        error = jnp.where(error < eps**0.5, error, rank)
        return cls(x, y, jnp.where(jnp.isfinite(total(gradient) + value), error, jnp.inf))


def _backward_error(
    program: Program, x: Array, y: Array, dual: Array, primal: Array, size_cap: Array
) -> Array:
    P, q, C, d, x, y = map(abs, (*program[:4], x, y))
    share = program.eps**0.25

    def sizes(vector: Array, neighbours: Array, most: Array) -> Array:
        """An entry that should be 0 takes on the rounding errors of those that it is coupled to."""
        largest = inf_norm(vector)
        borrowed = jnp.maximum(share * jnp.minimum(neighbours, largest), _LEAST_SIZE * largest)
        return jnp.minimum(vector + borrowed + program.eps**2, most)

    curvatures = matvec(P, x)
    x_sizes = sizes(x, matvec(matvec(C, x), C) + curvatures, size_cap[0])
    y_sizes = sizes(y, matvec(C, matvec(y, C) + curvatures + q), size_cap[1])
    dual_terms, primal_terms = matvec(P, x_sizes) + q + matvec(y_sizes, C), matvec(C, x_sizes) + d
    return jnp.maximum(_largest_ratio(dual, dual_terms), _largest_ratio(primal, primal_terms))


def acceptable_error(eps: float) -> float:
    """For a solve that can do no better.

    Data in float64 are often rounded to fewer digits, and dependent rows agree only to those.
    """
    return eps ** (2 / 3) if eps <= np.finfo(np.float64).eps else 4 * ROUNDINGS * eps


def proves_infeasible(program: Program, y: Array, is_stalled: Array) -> Array:
    """Farkas's lemma: the sum of the rows, weighted by y, holds nowhere in the box.

    Once the solve has stalled, it suffices that the sum holds only beyond `_RADIUS`.
    """
    (_, _, C, d, box, _), eps = program, program.eps
    y = _direction(y, jnp.where(is_stalled, 0, eps ** (2 / 3)).astype(y.dtype))
    slopes, d = matvec(y, C), jnp.where(y == 0, 0, d)
    is_flat = is_stalled | (abs(slopes) <= acceptable_error(eps) * matvec(abs(y), abs(C)))
    # A slope that counts as flat must not undo the proof anywhere within this radius.
    radius = jnp.where(is_stalled, _RADIUS, 2 * ROUNDINGS).astype(y.dtype)
    bounds = box.bound_toward(-slopes)
    lowest = slopes * jnp.where(is_flat, box.clip(jnp.clip(bounds, -radius, radius)), bounds)
    terms = total(abs(lowest)) + dot(abs(y), abs(d))
    return total(lowest) - dot(y, d) > 2 * ROUNDINGS * eps * terms


def proves_unbounded(program: Program, x: Array, is_stalled: Array) -> Array:
    """Whether no constraint blocks the direction of x, and the objective falls linearly in it."""
    (P, q, C, d, box, _), eps = program, program.eps
    tolerance = jnp.where(is_stalled, eps**0.5, eps ** (2 / 3)).astype(x.dtype)
    ray = _direction(x, tolerance)
    ray = jnp.where(jnp.isinf(box.bound_toward(ray)), ray, 0)
    rises = jnp.where(d < jnp.inf, matvec(C, ray), 0)
    rises = jnp.where(program.split(program.is_equality)[0], abs(rises), jnp.maximum(rises, 0))
    is_open = _largest_ratio(rises, matvec(abs(C), abs(ray))) <= jnp.minimum(
        tolerance, _LEAST_ANGLE
    )
    is_flat = dot(ray, matvec(P, ray)) <= eps * dot(abs(ray), matvec(abs(P), abs(ray)))
    return is_open & is_flat & (dot(q, ray) < -acceptable_error(eps) * dot(abs(q), abs(ray)))


def _direction(vector: Array, tolerance: Array) -> Array:
    """Without the entries that have stayed behind while the others ran off."""
    vector /= inf_norm(vector)
    return jnp.where(abs(vector) > tolerance, vector, 0)


def _largest_ratio(residuals: Array, terms: Array) -> Array:
    return inf_norm(jnp.where(residuals > 0, residuals / terms, 0))
