"""What the front doors share: finding the method, translating options, and explaining mistakes."""

import contextlib
import dataclasses
import difflib
import inspect
import numbers
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._loop import Result
from jqn._loop.arguments import call_unchecked, check_call
from jqn._loop.callback import Callback, Iterate, check_takes
from jqn._problem.mistakes import can_take
from jqn._problem.objective import as_tuple
from jqn._problem.tables import plain
from jqn._pytree import PyTree, stored

_DIFFERENCES = ("2-point", "3-point", "cs")
_EXACT = "jqn differentiates exactly, so leave it out."
_HINTS = {
    "eps": _EXACT,
    "finite_diff_rel_step": _EXACT,
    "diff_step": _EXACT,
    "return_all": 'The nearest is trace="x".',
    "tr_options": "The nearest is matrix_free=True.",
    "workers": "The nearest is jqn.multistart, or jax.vmap.",
    "c1": "The nearest is c2.",
    "bounds": "Give it outside options, to a method that takes bounds.",
}


def find_solver(method: Any, solvers: Mapping[str, ModuleType]) -> ModuleType:
    def spelt(name: str) -> str:
        return name.lower().replace("_", "-")

    name = spelt(getattr(method, "__name__", str(method)).removeprefix("jqn."))
    known = {spelt(key): key for key in solvers}
    if name in known:
        return solvers[known[name]]
    close = difflib.get_close_matches(name, list(known), 1, cutoff=0)[0]
    raise ValueError(
        f"jqn has no method {method!r}. The nearest is {known[close]!r}; "
        "or leave method out, and jqn chooses."
    )


def translated(
    solver: ModuleType, options: Mapping[str, Any], names: Mapping[str, str]
) -> dict[str, Any]:
    """The options under jqn's names. One that the solver lacks is an error."""
    parameters = inspect.signature(solver.run).parameters.values()
    own = [p.name for p in parameters if p.kind == p.KEYWORD_ONLY]
    names = {theirs: ours for theirs, ours in names.items() if ours in own}
    result: dict[str, Any] = {}
    for name, value in options.items():
        ours = names.get(name, name)
        if value is None or (value is False and ours not in own and name == "return_all"):
            continue
        if ours not in own:
            close = difflib.get_close_matches(name, [*own, *names], 1, cutoff=0)[0]
            hint = _HINTS.get(name, f"The nearest is {close!r}.")
            raise ValueError(f"{solver.__name__} cannot honour {name!r}. {hint}")
        if ours == "progress":
            value = value > 0 or result.get(ours, False)
        elif ours in result:
            value = jnp.minimum(value, result[ours])  # Two limits on the same count both hold.
        result[ours] = value
    return result


def solve(
    solver: ModuleType, fun: Any, x0: PyTree, args: Any, options: Mapping, rules: Mapping
) -> Result:
    """``rules`` is the option that holds any of scipy's tolerances."""
    check_call(solver.run, (fun, x0, args), options)
    return call_unchecked(solver.run, fun, x0, args, **options, **rules)


def unpacked(args: Any, fun: Any) -> tuple:
    """For the calls in which scipy writes ``*args`` whatever the type of ``args``.

    An array stays whole for a function that cannot take its entries apart.
    """
    if isinstance(args, list | range):
        return tuple(args)
    array = None if isinstance(args, tuple) else plain(args)
    if isinstance(array, np.ndarray | jax.Array) and array.ndim > 0:
        stays_whole = can_take(fun, 1 + len(array)) is False and can_take(fun, 2)
        return (args,) if stays_whole else tuple(array)
    return as_tuple(args)


def derivative(given: Any) -> Any:
    """A request for finite differences is met by the exact derivative."""
    return None if given is False or (isinstance(given, str) and given in _DIFFERENCES) else given


def as_vector(x0: PyTree) -> PyTree:
    """scipy takes a number or a tuple of numbers for a vector."""

    def is_number(item: Any) -> bool:
        return isinstance(item, numbers.Number) or getattr(item, "shape", None) == ()

    x0 = plain(x0)
    items = x0 if type(x0) in (list, tuple) else [x0]
    if not (items and all(map(is_number, items))):
        return x0
    return (jnp if any(isinstance(item, jax.Array) for item in items) else np).asarray(items)


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class ScipyCallback(Callback):
    """As in scipy, it stops a solve only by raising ``StopIteration``."""

    fields: tuple[str, ...]

    @classmethod
    def of(cls, function: Any, *fields: str) -> Any:
        if not callable(function):
            return function
        with contextlib.suppress(TypeError, ValueError):
            if set(inspect.signature(function).parameters) == {"intermediate_result"}:
                return cls(function, ())
        check_takes(function, *fields)
        return cls(function, fields)

    def __call__(self, iterate: Iterate) -> None:
        if self.fields:
            self.function(*(getattr(iterate, field) for field in self.fields))
        else:
            self.function(intermediate_result=iterate)
