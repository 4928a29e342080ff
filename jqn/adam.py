"""Adam: momentum, with steps scaled by recent gradients."""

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
    nesterov: bool = False,
    **options: Unpack[Tamed],
) -> Plan:
    """Minimise ``fun(x, *args)`` with ``optax.adam``:

        m ← b1·m + (1 - b1)·∇f,   v ← b2·v + (1 - b2)·∇f²,   x ← x - learning_rate·m̂ / (√v̂ + eps),

    where m̂ and v̂ are corrected for their start at zero.

    See Kingma and Ba (2015), "Adam: a method for stochastic optimization".

    The other arguments are those of `jqn.gradient_descent.run`.

    >>> import jqn
    >>> result = jqn.adam.run(lambda x: (x - 3) ** 2, 0.0, learning_rate=0.1)
    >>> round(float(result.x), 2)
    3.0
    """
    own = {"b1": b1, "b2": b2, "eps": eps, "nesterov": nesterov}
    return plan(optax.adam, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_of(run)
