"""RMSProp: steps scaled by recent gradients."""

from typing import Any, Unpack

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
    learning_rate: ArrayLike | optax.Schedule = 0.001,
    decay: ArrayLike = 0.9,
    eps: ArrayLike = 1e-8,
    centered: bool = False,
    momentum: ArrayLike | None = None,
    nesterov: bool = False,
    **options: Unpack[Clipped],
) -> Result:
    """Minimise ``fun(x, *args)`` with ``optax.rmsprop``:

        v ← decay·v + (1 - decay)·∇f²,   x ← x - learning_rate·∇f / √(v + eps).

    With ``centered``, v is the variance. ``momentum`` and ``nesterov`` are as in `jqn.sgd.run`.

    See Tieleman and Hinton (2012), "Neural networks for machine learning", lecture 6.

    The other arguments are those of `jqn.gradient_descent.run`.

    >>> import jqn
    >>> result = jqn.rmsprop.run(lambda x: (x - 3) ** 2, 0.0, learning_rate=0.1)
    >>> round(float(result.x), 2)
    3.0
    """
    own: Any = {"decay": decay, "eps": eps, "centered": centered, "momentum": momentum}
    own |= {"nesterov": nesterov, "learning_rate": learning_rate}
    return run_optax(optax.rmsprop, fun, x0, args, options, **own)


init = init_for(run)
