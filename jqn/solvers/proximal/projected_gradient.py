"""The projected gradient method, for a smooth function on a set that has a projection.

Its step is that of `proximal_gradient.py`: the prox of a constraint is its projection.
"""

import functools
from collections.abc import Callable
from typing import Unpack

from jax.typing import ArrayLike

from jqn._loop import Result, State, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun, Jac, Smooth
from jqn._pytree import PyTree
from jqn.solvers.proximal import proximal_gradient
from jqn.solvers.proximal.operators import as_constraint
from jqn.solvers.proximal.proximal_gradient import ProximalGradient

__all__ = ["init", "run", "update"]


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    projection: Callable[[PyTree], PyTree],
    acceleration: bool = True,
    learning_rate: ArrayLike | None = None,
    **options: Unpack[Smooth],
) -> Result:
    """Minimise ``fun(x, *args)`` on a convex set, by x ← projection(x - t·∇f) with momentum.

    It is `jqn.proximal_gradient.run` for a constraint, with that one's papers and other arguments.
    ``fun`` is evaluated only at points that ``projection`` returns.

    Args:
        projection: A function that gives the nearest point of the set, such as those in
            ``optax.projections``; or a constraint from `jqn.prox`.

    >>> import jax.numpy as jnp
    >>> from optax.projections import projection_simplex
    >>> import jqn
    >>> def fun(x):
    ...     return jnp.sum((x - jnp.array([1.0, 0.5, -1.0])) ** 2)
    >>> result = jqn.projected_gradient.run(fun, jnp.ones(3), projection=projection_simplex)
    >>> result.x.round(3).tolist()
    [0.75, 0.25, 0.0]
    """
    constraint = as_constraint(projection)
    parse = functools.partial(ProximalGradient.parse, constraint, learning_rate, acceleration)
    return driver.run(parse, fun, x0, args, options)


init = init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    projection: Callable[[PyTree], PyTree],
    jac: Jac = None,
) -> State:
    """Take one iteration of `run`, with the ``projection`` that `init` was given.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> state = jqn.projected_gradient.init(jnp.square, 2.0, projection=jqn.prox.box(1, 3))
    >>> float(jqn.projected_gradient.update(jnp.square, state, projection=jqn.prox.box(1, 3)).x)
    1.0
    """
    return proximal_gradient.update(fun, state, args, prox=as_constraint(projection), jac=jac)
