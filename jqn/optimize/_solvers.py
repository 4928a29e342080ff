"""A ``method`` that names a solver of jqn's, and the call of a solver with scipy's tolerances."""

import inspect
from collections.abc import Callable, Collection, Mapping
from types import ModuleType
from typing import Any

import jqn
from jqn._loop import Result
from jqn._loop.arguments import call_unchecked, check_call
from jqn.optimize._call import Call


def own_solver(method: Any, scipys: Collection[str] = ()) -> ModuleType | None:
    """By its name or its module. A name that scipy has too, such as "bfgs", is scipy's."""
    if isinstance(method, str) and method.lower() not in scipys:
        method = vars(jqn).get(method.lower().replace("-", "_"))
    return method if inspect.ismodule(method) and hasattr(method, "run") else None


def naming_own(scipys: Collection[str] = ()) -> dict[str, Callable[[Any], bool]]:
    """For `door`."""
    return {"method": lambda method: own_solver(method, scipys) is not None}


def solve(
    call: Call, solver: ModuleType, fun: Any, x0: Any, options: Mapping, rules: Mapping
) -> Result:
    """``rules`` is the option that holds any of scipy's tolerances. An option of None is unset."""
    options = {name: value for name, value in options.items() if value is not None}
    check_call(solver.run, (fun, x0), options)
    return call.confirmed(call_unchecked(solver.run, fun, x0, **options, **rules))
