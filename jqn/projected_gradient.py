"""The projected gradient method, for a smooth function on a set that has a projection."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

from jax.typing import ArrayLike

from jqn._core import driver
from jqn._core.entry import carried_out, init_of
from jqn._core.options import Smooth
from jqn._core.pytree import PyTree
from jqn._core.state import State
from jqn._gradient import proximal

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    projection: Callable[[PyTree], PyTree],
    acceleration: bool = True,
    learning_rate: ArrayLike | None = None,
    **options: Unpack[Smooth],
) -> driver.Plan:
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
    constraint = proximal.as_constraint(projection)
    parse = functools.partial(proximal.Proximal.parse, constraint, learning_rate, acceleration)
    return driver.plan(parse, fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    projection: Callable[[PyTree], PyTree],
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, with the ``projection`` that `init` was given.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> state = jqn.projected_gradient.init(jnp.square, 2.0, projection=jqn.prox.box(1, 3))
    >>> float(jqn.projected_gradient.update(jnp.square, state, projection=jqn.prox.box(1, 3)).x)
    1.0
    """
    return proximal.update(fun, state, args, jac, proximal.as_constraint(projection))
