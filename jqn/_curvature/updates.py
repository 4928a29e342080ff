"""Updates of a dense inverse Hessian H, each O(n²), after which H·y = s."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot

# SR1 is skipped where its denominator is this small beside its vectors, and so may be all
# rounding (Nocedal and Wright, Numerical Optimization, rule 6.26, whose 1e-8 is √eps).
_SKIP_POWER = 0.5


class Secant(NamedTuple):
    """A pair, with what the old matrix makes of it."""

    s: Array
    y: Array
    hy: Array  # H·y
    sy: Array  # s·y, or 0 if it is not clearly positive
    sbs: Array  # sᵀH⁻¹s


class Change(NamedTuple):
    """The new matrix is scale·H + u·sᵀ + v·(H·y)ᵀ. It is made only if it is ``sound``."""

    scale: Array | float
    u: Array
    v: Array
    sound: Array


def bfgs(pair: Secant) -> Change:
    return _broyden(pair, phi=1.0, tau=1.0)


def dfp(pair: Secant) -> Change:
    return _broyden(pair, phi=0.0, tau=1.0)


def sr1(pair: Secant) -> Change:
    error = pair.s - pair.hy
    denominator = dot(error, pair.y)
    # Entry by entry, which unlike the product of the norms does not depend on the variables' units.
    size = dot(abs(pair.s) + abs(pair.hy), abs(pair.y))
    sound = abs(denominator) > float(jnp.finfo(size.dtype).eps) ** _SKIP_POWER * size
    return Change(1.0, error / denominator, -error / denominator, sound)


def ssbroyden(pair: Secant) -> Change:
    """Al-Baali's choice of both parameters, from how far H is from fitting the pair."""
    b, h = pair.sbs / pair.sy, dot(pair.y, pair.hy) / pair.sy
    # It is 0 only where s and H·y are parallel, and all members of the family then agree.
    a = jnp.maximum(b * h - 1, jnp.finfo(b.dtype).eps ** 0.5)
    rho = jnp.minimum(1, h * (1 - jnp.sqrt(a / (1 + a))))
    theta = jnp.clip((1 - b) / b, (rho - 1) / a, 1 / rho)
    sigma = 1 + theta * a
    root, cap = sigma ** (-1 / max(pair.s.size - 1, 1)), jnp.minimum(1, 1 / b)
    tau = jnp.where(theta > 0, cap * jnp.minimum(root, 1 / theta), jnp.minimum(cap * root, sigma))
    # In float32, σ = 1 + θ·a can cancel to nothing.
    fits = (tau > 0) & (sigma > 0)
    return _broyden(pair, jnp.where(fits, (1 - theta) / sigma, 1), jnp.where(fits, tau, 1))


def _broyden(pair: Secant, phi: Array | float, tau: Array | float) -> Change:
    """(H - Hy·Hyᵀ/yᵀHy + φ·yᵀHy·w·wᵀ)/τ + s·sᵀ/sᵀy, with w = s/sᵀy - Hy/yᵀHy."""
    s, hy, sy, yhy = pair.s, pair.hy, pair.sy, dot(pair.y, pair.hy)
    u = ((1 + phi / tau * yhy / sy) * s - phi / tau * hy) / sy
    v = ((phi - 1) * (hy / yhy) - phi * (s / sy)) / tau
    return Change(1 / tau, u, v, (sy > 0) & (yhy > 0))
