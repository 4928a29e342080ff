"""The positive definite model B of the Lagrangian's Hessian: its update, and its fresh start."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._linalg.cholesky import is_definite, products
from jqn._linalg.dense import diagonal_of, matvec, plus_diagonal, row_norms
from jqn._linalg.vectors import dot, inf_norm, row
from jqn._problem import Box, Point
from jqn._pytree import stored, while_loop
from jqn.solvers.constrained.quadratic.equilibration import relative_lengths
from jqn.solvers.constrained.sequential.evaluation import lagrangian_gradient

_DAMPING = 0.2  # Powell (1978)
# A Hessian is made definite by the first of these pairs that suffices. One number weights the outer
# products of the active normals, and the other the sum of each row, on the diagonal. The former
# are tried first, since they leave the step on the active set as it is (Nocedal and Wright 2006,
# theorem 17.5). By Gershgorin's theorem, half of the last shift always suffices.
_ACROSS = 1e-6, 0.01, 0.3, 10, 300, 1e4, 1e6, 1e3, 1e3, 300, 10, 0.1, 0.1, 0
_SHIFTS = 0, 0, 0, 0, 0, 0, 0, 1e-5, 1e-3, 0.01, 0.1, 0.3, 0.6, 2.1
_CLEARLY_INDEFINITE = 1e-3  # as a shift
_LONGEST = 10.0  # of a length, relative to what the travel so far bears out


@stored
class Model(NamedTuple):
    """All but B itself are as they were when the Hessian was last measured."""

    hessian: Array
    lengths: Array  # of the variables
    effect: Array  # the change of the objective over those lengths
    terms: Array  # whose cancellation makes each entry of the Lagrangian's gradient small
    is_indefinite: Array  # on the active set

    @classmethod
    def initial(cls, x: Array) -> "Model":
        one, ones = jnp.ones((), x.dtype), jnp.ones_like(x)
        return cls(jnp.eye(x.size, dtype=x.dtype), ones, one, ones, one < 0)

    @classmethod
    def from_hessian(
        cls,
        hessian: Array,
        point: Point,
        multipliers: Array,
        is_active: Array,
        box: Box,
        distance: Array,
        x_scale: Array,
    ) -> "Model":
        """``is_active`` says which constraints seem to be."""
        hessian = jnp.where(abs(hessian + hessian.T) < jnp.inf, hessian / 2 + hessian.T / 2, 0)
        lengths = _lengths(hessian, point, is_active, distance, x_scale)
        scaled = _Scaled.of(hessian, point, multipliers, is_active, box, lengths)
        index = scaled.first_definite()
        # At the start the multipliers are unknown, so a Hessian that is not definite is no guide.
        is_rough = (index > 0) & (inf_norm(distance) == 0)
        rough = plus_diagonal(0 * hessian, abs(diagonal_of(scaled.hessian)) + scaled.least)
        matrix = jnp.where(is_rough, rough, scaled.convexified(index, 1.0))
        terms = abs(point.grad) + matvec(abs(point.detail.columns), abs(multipliers))
        return cls(
            matrix / lengths[:, None] / lengths[None],
            lengths,
            scaled.effect,
            terms + matvec(abs(hessian), distance),
            index >= _SHIFTS.index(_CLEARLY_INDEFINITE),
        )

    def updated(self, s: Array, y: Array) -> "Model":
        """By BFGS, with y moved toward B·s until the curvature sᵀy is clearly positive."""
        product = matvec(self.hessian, s)
        expected, found = dot(s, product), dot(s, y)
        share = (1 - _DAMPING) * expected / (expected - found)
        is_damped = found < _DAMPING * expected
        y = jnp.where(is_damped, share * y + (1 - share) * product, y)
        y, product = y * lax.rsqrt(dot(s, y)), product * lax.rsqrt(expected)
        hessian = self.hessian + y[:, None] * y[None] - product[:, None] * product[None]
        is_sound = jnp.isfinite(dot(y, s) + dot(product, s))
        return self._replace(hessian=jnp.where(is_sound, hessian, self.hessian))


class _Scaled(NamedTuple):
    """A Hessian in units of the lengths, and what may be added to it."""

    hessian: Array
    row_sums: Array
    across: Array  # the active normals' outer products, each as large as the Hessian is along it
    least: Array  # With this curvature, a step in a flat direction is about one length long.
    effect: Array

    @classmethod
    def of(
        cls,
        hessian: Array,
        point: Point,
        multipliers: Array,
        is_active: Array,
        box: Box,
        lengths: Array,
    ) -> "_Scaled":
        hessian, eps = hessian * lengths[:, None] * lengths[None], jnp.finfo(lengths.dtype).eps
        row_sums = matvec(abs(hessian), jnp.ones_like(lengths))
        sizes = row_sums + abs(point.grad * lengths)
        effect = jnp.where(inf_norm(sizes) > 0, inf_norm(sizes), 1)

        normals = point.detail.columns * lengths[:, None]
        norms = row_norms(normals.T)
        normals *= jnp.where(is_active & (norms > 0), 1 / norms, 0)[None]
        # A constraint on variables with no curvature of their own still gets some weight.
        weights = matvec(sizes + effect / 10, normals**2)
        across = products(normals * weights[None], normals)
        slopes = lagrangian_gradient(point, multipliers) * lengths
        is_held = (point.x == box.bound_toward(-slopes)) & (slopes != 0)
        across = plus_diagonal(across, jnp.where(is_held, row_sums + abs(slopes), 0))

        # Any curvature will do for a variable that is fixed, or that nothing depends on.
        is_idle = (box.lower == box.upper) | (diagonal_of(across) + sizes == 0)
        hessian = plus_diagonal(hessian, jnp.where(is_idle, effect + row_sums, 0))
        least = inf_norm(jnp.where(is_held, 0, slopes)) + float(eps) ** 0.75 * effect
        return cls(hessian, row_sums, across, least, effect)

    def convexified(self, index: Array, share: float) -> Array:
        """With this ``share`` of the shift. Half must suffice, so that the whole has a margin."""
        weight, shift = row(jnp.asarray(np.array([_ACROSS, _SHIFTS]).T, self.least.dtype), index)
        matrix = self.hessian + weight * self.across
        shift = jnp.where(index > 0, self.least, 0) + shift * self.row_sums
        # The test takes a few roundings off the diagonal, and the model adds as many.
        rounding = 16 * float(jnp.finfo(shift.dtype).eps) * diagonal_of(matrix)
        return plus_diagonal(matrix, share * shift + (share - 0.75) * rounding)

    def first_definite(self) -> Array:
        def try_next(last: tuple[Array, Array]) -> tuple[Array, Array]:
            index = last[0] + 1
            return index, ~is_definite(self.convexified(index, 0.5)) & (index < len(_SHIFTS) - 1)

        return while_loop(lambda last: last[1], try_next, (jnp.int32(-1), self.effect > 0))[0]


def _lengths(
    hessian: Array, point: Point, is_active: Array, distance: Array, x_scale: Array
) -> Array:
    """Their ratios come from the derivatives, and their size from how far x has come or must go."""
    values, columns = point.detail
    roots = jnp.sqrt(abs(diagonal_of(hessian)))
    rows = jnp.concatenate([columns.T, point.grad[None], roots[None]])
    ratios = x_scale * relative_lengths(rows * x_scale[None])
    has_derivative = matvec(jnp.ones_like(rows[:, 0]), abs(rows)) > 0
    reach = matvec(ratios, abs(columns))
    needed = inf_norm(jnp.where(is_active & (reach > 0), values / reach, 0))
    travelled, size = (
        inf_norm(jnp.where(has_derivative, a / ratios, 0)) for a in (distance, point.x)
    )
    guess = jnp.where(size + needed > 0, size, 1 / inf_norm(ratios / x_scale))
    lengths = ratios * jnp.maximum(needed, jnp.where(travelled > 0, travelled, guess))
    own = distance + abs(point.x)
    # A variable whose derivatives all fade would get a length that swamps the others' effects.
    effect = inf_norm(abs(point.grad) * own + (roots * jnp.minimum(own, abs(point.x))) ** 2)
    longest = jnp.maximum(own, jnp.minimum(effect / abs(point.grad), jnp.sqrt(effect) / roots))
    lengths = jnp.where(
        (distance > 0) & (lengths > _LONGEST * longest), _LONGEST * longest, lengths
    )
    is_known = has_derivative & (lengths > 0) & (lengths < jnp.inf)
    return jnp.where(is_known, lengths, jnp.where(own > 0, own, x_scale))
