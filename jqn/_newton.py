"""What the methods that use the true Hessian share."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

from jqn._core import driver
from jqn._core.layout import split
from jqn._core.method import Method
from jqn._core.problem import Problem
from jqn._core.pytree import PyTree
from jqn._core.state import State
from jqn._curvature.exact import Hessian


class SecondOrder(Method):
    hessian: Hessian

    def stored(self) -> Any:
        return self.using(None)

    def using(self: Any, hessian: Hessian | None) -> Any:
        return dataclasses.replace(self, hessian=hessian)


def plan(
    make_method: Callable[[Hessian, Problem], SecondOrder],
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    hess: Any,
    hessp: Any,
    options: Mapping[str, Any],
) -> driver.Plan:
    def with_hessian(problem: Problem) -> SecondOrder:
        return make_method(Hessian.parse(hess, hessp, args, split(x0)[2], problem), problem)

    return driver.plan(with_hessian, fun, x0, args, options)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
    hess: Callable[..., PyTree] | None = None,
    hessp: Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of the Newton method that began this state, as `jqn.lbfgs.update` does.

    Give ``hess`` or ``hessp`` again, or JAX's Hessian stands in.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> round(float(jqn.newton.update(fun, jqn.newton.init(fun, 1.0)).x), 4)
    3.0
    """

    def revise(method: SecondOrder, problem: Problem) -> Any:
        return method.using(Hessian.parse(hess, hessp, args, state._held, problem))

    kind: Any = SecondOrder
    return driver.update(kind, fun, state, args, jac, revise)
