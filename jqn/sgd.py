"""Stochastic gradient descent, with momentum."""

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
    learning_rate: ArrayLike | optax.Schedule = 0.01,
    momentum: ArrayLike | None = None,
    nesterov: bool = False,
    **options: Unpack[Tamed],
) -> Plan:
    """Minimise ``fun(x, *args)`` with ``optax.sgd``:

        m ← momentum·m + ∇f,   x ← x - learning_rate·m.

    With ``nesterov``, the step uses ∇f + momentum·m in place of m.

    See Sutskever, Martens, Dahl and Hinton (2013), "On the importance of initialization and
    momentum in deep learning".

    The other arguments are those of `jqn.gradient_descent.run`.

    >>> import jqn
    >>> result = jqn.sgd.run(lambda x: (x - 3) ** 2, 0.0, learning_rate=0.1, momentum=0.5)
    >>> round(float(result.x), 2)
    3.0
    """
    own = {"momentum": momentum, "nesterov": nesterov}
    return plan(optax.sgd, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_of(run)
