"""The self-scaled Broyden family, which rescales its matrix at every step."""

from typing import Unpack

import jax.numpy as jnp

from jqn._linalg.vectors import dot
from jqn._loop import Result
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun
from jqn._pytree import PyTree, stored
from jqn.solvers.quasi_newton import dense
from jqn.solvers.quasi_newton.dense import DenseOptions, RankTwoUpdate, Secant, update

__all__ = ["init", "run", "update"]


@stored
def ssbroyden_update(pair: Secant) -> RankTwoUpdate:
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
    phi = jnp.where(fits, (1 - theta) / sigma, 1)
    return dense.broyden_family(pair, phi, jnp.where(fits, tau, 1))


@checks_arguments
def run(fun: Fun, x0: PyTree, args: Args = (), **options: Unpack[DenseOptions]) -> Result:
    """Minimise ``fun(x, *args)`` along -H·∇f, where each step s and gradient change y give

        H ← (H - H·y·yᵀH / yᵀH·y + φ·yᵀH·y·w·wᵀ) / τ + s·sᵀ / yᵀs,   w = s / yᵀs - H·y / yᵀH·y.

    φ and τ are chosen anew each time; both are 1 in BFGS. See Al-Baali (1998), "Numerical
    experience with a class of self-scaling quasi-Newton algorithms".

    The arguments are those of `jqn.bfgs.run`.

    >>> import jqn
    >>> jqn.ssbroyden.run(lambda x: (x[0] - 1) ** 2 + (x[1] - 2) ** 2, [0, 0]).x.round(3).tolist()
    [1.0, 2.0]
    """
    return dense.solve(dense.Variant(ssbroyden_update), fun, x0, args, options)


init = init_for(run)
