"""ISTA and FISTA, for a smooth function plus a penalty that has a proximal operator."""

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
from jqn.prox import Prox

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    prox: Prox,
    acceleration: bool = True,
    learning_rate: ArrayLike | None = None,
    **options: Unpack[Smooth],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` + g(x) by the steps

        x ← prox(v + β·(v - v₋), t),   v = x - t·∇f(x),

    where v₋ is v at the iterate before. β is FISTA's momentum, which restarts whenever it stops
    helping. See Beck and Teboulle (2009), "A fast iterative shrinkage-thresholding algorithm for
    linear inverse problems", and O'Donoghue and Candès (2015), "Adaptive restart for accelerated
    gradient schemes".

    Args:
        fun: The smooth part. ``result.fun`` includes g, and ``result.jac`` does not.
        prox: g, from `jqn.prox`.
        acceleration: ``False`` gives ISTA: β = 0.
        learning_rate: A fixed t. By default it is found by backtracking, and may grow again.
        gtol: Stop when no entry of a subgradient of ``fun`` + g exceeds this.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return jnp.sum((x - jnp.array([-2.0, 0.3])) ** 2) / 2
    >>> result = jqn.proximal_gradient.run(fun, jnp.ones(2), prox=jqn.prox.l1(0.5))
    >>> result.x.round(3).tolist()
    [-1.5, 0.0]
    """
    make_method = functools.partial(proximal.Proximal.parse, prox, learning_rate, acceleration)
    return driver.plan(make_method, fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    prox: Prox,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, with the ``prox`` that `init` was given.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> state = jqn.proximal_gradient.init(jnp.square, 1.0, prox=jqn.prox.l1(5.0))
    >>> float(jqn.proximal_gradient.update(jnp.square, state, prox=jqn.prox.l1(5.0)).x)
    0.0
    """
    return proximal.update(fun, state, args, jac, prox)
