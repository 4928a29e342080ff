"""A solver writes its arguments out once, and gets ``run`` and ``init`` from that."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jqn._core import driver
from jqn._core.driver import Plan
from jqn._core.result import Result
from jqn._core.state import State

Arguments = ParamSpec("Arguments")
Outcome = TypeVar("Outcome")


def carried_out(plan: Callable[Arguments, Plan]) -> Callable[Arguments, Result]:
    """Turn a function that plans a solve into ``run``, which takes it to the end."""
    return _following(plan, driver.run, Result)


def init_of(run: Callable[Arguments, Result]) -> Callable[Arguments, State]:
    """The ``init`` that takes the arguments of this ``run``."""
    init = _following(inspect.unwrap(run), driver.init, State)
    init.__name__ = init.__qualname__ = "init"
    init.__doc__ = (
        "Evaluate ``fun`` at ``x0``, and return the first state.\n\n"
        "The arguments are those of `run`, and `update` has an example."
    )
    return init


def _following(
    plan: Callable[Arguments, Plan], action: Callable[..., Outcome], outcome: type[Outcome]
) -> Callable[Arguments, Outcome]:
    @functools.wraps(plan)
    def function(*args: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        return action(*plan(*args, **options))

    public: Any = function
    public.__signature__ = inspect.signature(plan).replace(return_annotation=outcome)
    public.__annotations__ = plan.__annotations__ | {"return": outcome}
    return function
