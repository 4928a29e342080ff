"""A solver writes its own arguments out once, and gets ``run`` and ``init`` from that."""

import functools
import inspect
import typing
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

from jqn._core import driver
from jqn._core.driver import Plan
from jqn._core.mistakes import hint_for_option
from jqn._core.options import DEFAULTS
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
    signature = _spelt_out(inspect.signature(plan)).replace(return_annotation=outcome)

    def checked(*args: Arguments.args, **options: Arguments.kwargs) -> Plan:
        for name in options.keys() - signature.parameters.keys():
            hint = hint_for_option(name, signature.parameters)
            raise TypeError(f"{function.__module__} has no option {name!r}. {hint}")
        try:
            signature.bind(*args, **options)
        except TypeError as error:
            call = f"{function.__module__}.{function.__name__}"
            hint = " After args, all go by keyword." if "too many" in str(error) else ""
            raise TypeError(f"{call}: {error}.{hint}") from None
        return plan(*args, **options)

    @functools.wraps(plan)
    def function(*args: Arguments.args, **options: Arguments.kwargs) -> Outcome:
        return action(checked(*args, **options))

    public: Any = function
    public.__signature__, public._plan = signature, checked
    public.__annotations__ = plan.__annotations__ | {"return": outcome}
    return function


def _spelt_out(signature: inspect.Signature) -> inspect.Signature:
    """With each of the shared options in place of ``**options: Unpack[...]``."""
    *own, rest = signature.parameters.values()
    shared = [
        rest.replace(name=name, kind=rest.KEYWORD_ONLY, default=DEFAULTS[name], annotation=hint)
        for name, hint in typing.get_args(rest.annotation)[0].__annotations__.items()
    ]
    return signature.replace(parameters=own + shared)
