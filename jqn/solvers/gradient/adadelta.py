"""AdaDelta: steps scaled by recent steps and gradients."""

from typing import Unpack

import optax
from jax.typing import ArrayLike

from jqn._loop import Result
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun
from jqn._problem.options import Clipped
from jqn._pytree import PyTree
from jqn.solvers.gradient.optax_method import run_optax, update

__all__ = ["init", "run", "update"]


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    learning_rate: ArrayLike | optax.Schedule = 1.0,
    rho: ArrayLike = 0.9,
    eps: ArrayLike = 1e-6,
    **options: Unpack[Clipped],
) -> Result:
    """Minimise ``fun(x, *args)`` with ``optax.adadelta``:

        v ← rho·v + (1 - rho)·∇f²,   d = ∇f·√(u + eps) / √(v + eps),
        u ← rho·u + (1 - rho)·d²,    x ← x - learning_rate·d.

    See Zeiler (2012), "ADADELTA: an adaptive learning rate method".

    The other arguments are those of `jqn.gradient_descent.run`.

    >>> import jqn
    >>> result = jqn.adadelta.run(lambda x: (x - 3) ** 2, 0.0, eps=1e-3)
    >>> round(float(result.x), 2)
    3.0
    """
    own = {"rho": rho, "eps": eps}
    return run_optax(optax.adadelta, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_for(run)
