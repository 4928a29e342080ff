"""Mehrotra's predictor-corrector step, on the homogeneous embedding of a quadratic program.

With slacks s and multipliers z for the constraints C·x ≤ d, the embedding is

    P·x + Cᵀz + q·τ = 0,   C·x + s = d·τ,   κ + qᵀx + dᵀz + xᵀPx / τ = 0,   s, z, τ, κ ≥ 0

(Andersen and Ye 1999; Goulart and Chen 2024). Every iterate is divided by its τ. So it tends to a
solution if there is one, and otherwise runs off along a ray that proves that there is none.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jqn._linalg.saddle_point import SaddlePoint
from jqn._linalg.vectors import dot, inf_norm, total
from jqn._pytree import stored
from jqn.solvers.constrained.quadratic.program import Program

_TO_BOUNDARY = 0.99  # the usual share of the longest step (Wright 1997, chapter 10)


@stored
class Interior(NamedTuple):
    """An iterate, or a step. A constraint that is no inequality keeps a slack of 1."""

    x: Array
    s: Array
    z: Array
    kappa: Array

    @classmethod
    def initial(cls, program: Program) -> "Interior":
        """Every product s·z is 1, so that a distant bound has next to no effect."""
        x, mask = program.box.clip(jnp.zeros_like(program.q)), program.is_inequality
        s = jnp.where(mask, jnp.maximum(program.limits - program.left_sides(x), 1), 1)
        return cls(x, s, jnp.where(mask, 1 / s, 0), jnp.ones((), x.dtype))

    def gap(self, program: Program) -> Array:
        return total(jnp.where(program.is_inequality, self.s * self.z, 0)) + self.kappa

    def weights(self, program: Program) -> Array:
        return jnp.where(program.is_inequality, self.z / self.s, 0)


def mean_product(program: Program, point: Interior) -> Array:
    """The μ of the central path."""
    return point.gap(program) / (total(program.is_inequality.astype(point.x.dtype)) + 1)


def predict_and_correct(program: Program, system: SaddlePoint, point: Interior) -> Interior:
    """The next iterate. ``system`` has the point's weights."""
    (x, s, z, kappa), mask, gap = point, program.is_inequality, point.gap(program)
    y, z_lower, z_upper = program.split(z)
    dual = jnp.where(program.is_fixed, 0, program.gradient(x, y) - z_lower + z_upper)
    primal = program.left_sides(x) - program.limits + jnp.where(mask, s, 0)
    primal, products = jnp.where(mask | program.is_equality, primal, 0), jnp.where(mask, s * z, 0)
    _, w_lower, w_upper = program.split(point.weights(program))

    def newton(share: Array | float, change: Array) -> tuple[Interior, Array]:
        """The step that removes this share of the residuals, and so changes the products s·z.

        Also give its effect on the last equation of the embedding, which fixes the change of τ.
        """
        targets = -share * primal - jnp.where(mask, change / z, 0)
        rows, lower, upper = program.split(targets)
        dx, dy = system.solve(w_upper * upper - w_lower * lower - share * dual, rows)
        dz = jnp.concatenate([dy, w_lower * (-dx - lower), w_upper * (dx - upper)])
        ds = jnp.where(mask, (change - s * dz) / z, 0)
        return Interior(dx, ds, dz, 0 * kappa), dot(dx, dual) - dot(dz, primal)

    # A step leaves out the part that only multiplies the whole iterate, which would be divided out.
    by_tau, tau_effect = newton(1.0, -2 * products)

    def with_tau(step: Interior, effect: Array, change: Array) -> tuple[Interior, Array, Array]:
        """``change`` is that of τ·κ. Also give dτ, and the reciprocal of the longest step."""
        d_tau = effect / (gap - tau_effect)
        step = jax.tree.map(lambda a, b: a + d_tau * b, step, by_tau)
        step = step._replace(kappa=change - 2 * kappa * d_tau)
        falls = jnp.where(mask, jnp.maximum(-d_tau - jnp.minimum(step.s / s, step.z / z), 0), 0)
        steepest = jnp.maximum(inf_norm(falls), jnp.maximum(-d_tau, -d_tau - step.kappa / kappa))
        return step, d_tau, steepest

    affine, d_tau, steepest = with_tau(*newton(1.0, -products), -kappa)
    sigma = (1 - 1 / jnp.maximum(steepest, 1)) ** 3
    target = sigma * mean_product(program, point)
    second_order = jnp.where(mask, (affine.s + d_tau * s) * (affine.z + d_tau * z), 0)
    second_of_tau = d_tau * (affine.kappa + d_tau * kappa)
    step, effect = newton(1 - sigma, jnp.where(mask, target - products - second_order, 0))
    effect -= total(second_order) + second_of_tau
    step, d_tau, steepest = with_tau(step, effect, target - kappa - second_of_tau)
    length = jnp.minimum(1, _TO_BOUNDARY / jnp.where(steepest > 0, steepest, _TO_BOUNDARY))
    factor = length / (1 + length * d_tau)
    return jax.tree.map(lambda a, b: a + factor * b, point, step)
