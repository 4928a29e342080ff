"""``run``, ``init`` and ``update`` for a ``fun(x, batch, *args)`` with the caller's ``data``."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

from jqn._core import driver
from jqn._core.method import Method
from jqn._core.problem import Problem, as_tuple
from jqn._core.pytree import PyTree
from jqn._core.sampling import Sampler
from jqn._core.state import State


def plan(
    make_method: Callable[[Sampler | None, Problem], Method],
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
) -> driver.Plan:
    """With no ``data`` in the options, it is a plain ``fun(x, *args)``."""
    data, batch_size, key = (options.get(name) for name in ("data", "batch_size", "key"))
    if data is None:
        if batch_size is not None or key is not None:
            raise ValueError("batch_size and key serve to sample from data: give that too.")
        return driver.plan(functools.partial(make_method, None), fun, x0, args, options)
    sampler = Sampler.parse(data, batch_size, key)
    args = (sampler.data, *as_tuple(args))
    return driver.plan(
        functools.partial(make_method, sampler), fun, x0, args, options, sampler.example
    )


def update(
    kind: Any,
    fun: Callable[..., Any],
    state: State,
    args: Any,
    jac: Any,
    revise: Callable[[Any, Problem], Method] | None = None,
) -> State:
    sampler = getattr(driver.method_of(state, kind), "sampler", None)
    if sampler is None:
        return driver.update(kind, fun, state, args, jac, revise)
    args = (sampler.data, *as_tuple(args))
    return driver.update(kind, fun, state, args, jac, revise, sampler.example)
