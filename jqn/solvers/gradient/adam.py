"""Adam: momentum, with steps scaled by recent gradients."""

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
    nesterov: bool = False,
    **options: Unpack[Clipped],
) -> Result:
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
    return run_optax(optax.adam, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_for(run)
