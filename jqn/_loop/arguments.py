"""The signatures of a solver's ``run`` and ``init``, and the check that a call fits them."""

import functools
import inspect
import typing
from collections.abc import Callable, Mapping
from typing import Any, ParamSpec

from jqn._loop.driver import IS_INIT
from jqn._loop.result import Result
from jqn._loop.state import State
from jqn._problem.mistakes import hint_for_option
from jqn._problem.options import DEFAULTS
from jqn._problem.tables import plain

_Arguments = ParamSpec("_Arguments")
# These reach the caller's functions, which could tell a pandas object from an array.
_FOR_FUNCTIONS = {"args", "batch", "data", "projection", "prox", "x_step"}


def checks_arguments(run: Callable[_Arguments, Result]) -> Callable[_Arguments, Result]:
    """Spell out the shared options in the signature, and explain a call that does not fit it."""

    @functools.wraps(run)
    def checked(*args: _Arguments.args, **options: _Arguments.kwargs) -> Result:
        check_call(checked, args, options)
        return call_unchecked(run, *args, **options)

    *own, rest = inspect.signature(run).parameters.values()
    shared = [
        rest.replace(name=name, kind=rest.KEYWORD_ONLY, default=DEFAULTS[name], annotation=hint)
        for name, hint in typing.get_args(rest.annotation)[0].__annotations__.items()
    ]
    signature = inspect.Signature(own + shared, return_annotation=Result)
    vars(checked).update(__signature__=signature, _is_solver=True)
    checked.__module__ = "jqn." + run.__module__.rpartition(".")[2]
    return checked


def init_for(run: Callable[_Arguments, Result]) -> Callable[_Arguments, State]:
    @functools.wraps(run)
    def init(*args: _Arguments.args, **options: _Arguments.kwargs) -> State:
        check_call(init, args, options)
        return call_unchecked(run, *args, **options, **{IS_INIT: True}).state

    vars(init)["__signature__"] = inspect.signature(run).replace(return_annotation=State)
    init.__annotations__ = run.__annotations__ | {"return": State}
    init.__name__ = init.__qualname__ = "init"
    init.__doc__ = (
        "Evaluate ``fun`` at ``x0``, and return the first state.\n\n"
        "The arguments are those of `run`, and `update` has an example."
    )
    return init


def call_unchecked(run: Callable[..., Result], /, *args: Any, **options: Any) -> Result:
    """A solver's ``run``, on plain arrays, and with options that may hold jqn's own keys."""
    options = {name: a if name in _FOR_FUNCTIONS else plain(a, name) for name, a in options.items()}
    return inspect.unwrap(run)(*args, **options)


def run_of(solver: Any) -> Any:
    run = getattr(solver, "run", solver)
    if not getattr(run, "_is_solver", False):
        raise TypeError(f"solver must be a solver's module, such as jqn.lbfgs, not {solver!r}.")
    return run


def check_call(function: Any, args: tuple, options: Mapping[str, Any]) -> None:
    signature = function.__signature__
    for name in options.keys() - signature.parameters.keys():
        hint = hint_for_option(name, signature.parameters)
        raise TypeError(f"{function.__module__} has no option {name!r}. {hint}")
    try:
        signature.bind(*args, **options)
    except TypeError as error:
        hint = " Pass all after args by keyword." if "too many" in str(error) else ""
        raise TypeError(f"{function.__module__}.{function.__name__}: {error}.{hint}") from None
