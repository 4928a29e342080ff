"""AdamW: Adam, with weight decay apart from the gradient."""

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
    learning_rate: ArrayLike | optax.Schedule = 0.001,
    b1: ArrayLike = 0.9,
    b2: ArrayLike = 0.999,
    eps: ArrayLike = 1e-8,
    weight_decay: PyTree = 1e-4,
    nesterov: bool = False,
    **options: Unpack[Clipped],
) -> Result:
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
    return run_optax(optax.adamw, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_for(run)
