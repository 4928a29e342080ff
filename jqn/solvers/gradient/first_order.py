"""Any optax transformation, driven to convergence."""

import dataclasses
from typing import Any, Unpack

from jqn._loop import Result, State, minibatch
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun, Jac, Problem
from jqn._problem.options import Sampled
from jqn._problem.sampling import Sampler
from jqn._pytree import PyTree
from jqn.solvers.gradient.optax_method import GivenOptimizer, OptaxMethod, method_for

__all__ = ["init", "run", "update"]


@checks_arguments
def run(
    fun: Fun, x0: PyTree, args: Args = (), *, optimizer: Any, **options: Unpack[Sampled]
) -> Result:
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

    def make_method(sampler: Sampler | None, problem: Problem) -> OptaxMethod:
        return method_for(GivenOptimizer.parse(optimizer, sampler, problem), sampler)

    return minibatch.run(make_method, fun, x0, args, options)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, optimizer: Any, jac: Jac = None) -> State:
    """Take one iteration of `run`, with the ``optimizer`` that `init` was given.

    >>> import optax
    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.first_order.init(fun, 1.0, optimizer=optax.sgd(0.25))
    >>> float(jqn.first_order.update(fun, state, optimizer=optax.sgd(0.25)).x)
    2.0
    """

    def revise(method: Any, problem: Problem) -> Any:
        given = GivenOptimizer.parse(optimizer, getattr(method, "sampler", None), problem)
        return dataclasses.replace(method, optimizer=given)

    return minibatch.update(OptaxMethod, fun, state, args, jac, revise)
