"""AdaGrad: steps scaled by all past gradients."""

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
    learning_rate: ArrayLike | optax.Schedule = 0.1,
    initial_accumulator_value: ArrayLike = 0.1,
    eps: ArrayLike = 1e-7,
    **options: Unpack[Clipped],
) -> Result:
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
    return run_optax(optax.adagrad, fun, x0, args, options, learning_rate=learning_rate, **own)


init = init_for(run)
