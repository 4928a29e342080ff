"""AdamW: Adam, with weight decay apart from the gradient."""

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
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    weight_decay: PyTree = 1e-4,
    nesterov: bool = False,
    **options: Unpack[Tamed],
) -> Plan:
    """Minimise ``fun(x, *args)`` with ``optax.adamw``:

        x ← x - learning_rate·(m̂ / (√v̂ + eps) + weight_decay·x),

    with m̂ and v̂ as in `jqn.adam.run`. ``weight_decay`` is a scalar or a pytree like ``x0``, in
    which 0 exempts a leaf. It is no part of ``fun``, whose own gradient decides success.

    See Loshchilov and Hutter (2019), "Decoupled weight decay regularization".

    The other arguments are those of `jqn.gradient_descent.run`.

    >>> import jqn
    >>> result = jqn.adamw.run(lambda x: (x - 3) ** 2, 0.0, learning_rate=0.1)
    >>> round(float(result.x), 2)
    3.0
    """
    own = {"b1": b1, "b2": b2, "eps": eps, "weight_decay": weight_decay, "nesterov": nesterov}
    return plan(optax.adamw, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_of(run)
