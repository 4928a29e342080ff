"""Any optax transformation, driven to convergence."""

from collections.abc import Callable
from typing import Any, Unpack

from jqn._core import driver, minibatches
from jqn._core.entry import carried_out, init_of
from jqn._core.options import Sampled
from jqn._core.problem import Problem
from jqn._core.pytree import PyTree
from jqn._core.sampling import Sampler
from jqn._core.state import State
from jqn._gradient.driven import Driven, driving
from jqn._optimizers import Given

__all__ = ["init", "run", "update"]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    optimizer: Any,
    **options: Unpack[Sampled],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` by repeating

        x ← x + optimizer.update(∇f, state, x, value=f, grad=∇f, value_fn=fun).

    A step that reaches a NaN or an infinity is shortened. After a failure, the result is the best
    point seen. See the optax documentation for each optimiser's paper.

    Args:
        optimizer: An optax transformation. It sees pytrees like ``x0``.
        data: A pytree of arrays with an example in each row. ``fun`` is then called as
            ``fun(x, batch, *args)``, and tolerances are tested on all rows after each epoch.
        batch_size: How many rows a batch has.
        key: The random key for the shuffles.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import optax
    >>> import jqn
    >>> result = jqn.first_order.run(lambda x: (x - 3) ** 2, 0.0, optimizer=optax.adam(0.1))
    >>> bool(result.success), round(float(result.x), 3)
    (True, 3.0)
    """

    def make_method(sampler: Sampler | None, problem: Problem) -> Driven:
        return driving(Given.parse(optimizer, sampler, problem), sampler)

    return minibatches.plan(make_method, fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    optimizer: Any,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, with the ``optimizer`` that `init` was given.

    >>> import optax
    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.first_order.init(fun, 1.0, optimizer=optax.sgd(0.25))
    >>> float(jqn.first_order.update(fun, state, optimizer=optax.sgd(0.25)).x)
    2.0
    """

    def revise(method: Driven, problem: Problem) -> Any:
        return method.using(Given.parse(optimizer, getattr(method, "sampler", None), problem))

    return minibatches.update(Driven, fun, state, args, jac, revise)
