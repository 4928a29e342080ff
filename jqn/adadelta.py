"""AdaDelta: steps scaled by recent steps and gradients."""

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
    learning_rate: ArrayLike | optax.Schedule = 1.0,
    rho: ArrayLike = 0.9,
    eps: ArrayLike = 1e-6,
    **options: Unpack[Tamed],
) -> Plan:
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
    return plan(optax.adadelta, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_of(run)
