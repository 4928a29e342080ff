"""RMSProp: steps scaled by recent gradients."""

from collections.abc import Callable
from typing import Any, Unpack

import optax
from jax.typing import ArrayLike

from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.options import Tamed
from jqn._core.pytree import PyTree
from jqn._gradient.driven import plan, update

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    learning_rate: ArrayLike | optax.Schedule = 0.001,
    decay: ArrayLike = 0.9,
    eps: ArrayLike = 1e-8,
    centered: bool = False,
    momentum: ArrayLike | None = None,
    nesterov: bool = False,
    **options: Unpack[Tamed],
) -> Plan:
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
    own = {
        "decay": decay,
        "eps": eps,
        "centered": centered,
        "momentum": momentum,
        "nesterov": nesterov,
    }
    return plan(optax.rmsprop, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_of(run)
