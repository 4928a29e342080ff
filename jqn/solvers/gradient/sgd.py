"""Stochastic gradient descent, with momentum."""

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
    learning_rate: ArrayLike | optax.Schedule = 0.01,
    momentum: ArrayLike | None = None,
    nesterov: bool = False,
    **options: Unpack[Clipped],
) -> Result:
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
    return run_optax(optax.sgd, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_for(run)
