"""AdaGrad: steps scaled by all past gradients."""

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
    learning_rate: ArrayLike | optax.Schedule = 0.1,
    initial_accumulator_value: ArrayLike = 0.1,
    eps: ArrayLike = 1e-7,
    **options: Unpack[Tamed],
) -> Plan:
    """Minimise ``fun(x, *args)`` with ``optax.adagrad``:

        v ← v + ∇f²,   x ← x - learning_rate·∇f / √(v + eps).

    See Duchi, Hazan and Singer (2011), "Adaptive subgradient methods for online learning and
    stochastic optimization".

    The other arguments are those of `jqn.gradient_descent.run`.

    >>> import jqn
    >>> result = jqn.adagrad.run(lambda x: (x - 3) ** 2, 0.0, learning_rate=1.0)
    >>> round(float(result.x), 2)
    3.0
    """
    own = {"initial_accumulator_value": initial_accumulator_value, "eps": eps}
    return plan(optax.adagrad, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_of(run)
