"""Whether scipy or jqn solves a problem. JAX code gets jqn's solvers, and NumPy code gets scipy's.

Only a function's value shows which it is. So scipy starts, and its own first evaluation decides:
a NumPy problem then simply goes on, and a JAX one is taken from it.
"""

import functools
import inspect
import threading
from collections.abc import Callable, Mapping
from typing import Any, Concatenate, ParamSpec, TypeVar

import numpy as np
from scipy.optimize import OptimizeResult

from jqn._external.function import External
from jqn._problem.layout import is_transformed
from jqn._problem.tables import refuse_masks
from jqn.optimize._call import Call, TracingWarning, Untraceable, warn
from jqn.optimize._evidence import holds_jax_array, is_from_jax_code

_Arguments = ParamSpec("_Arguments")
_Found = TypeVar("_Found")

_NOT_JAX = frozenset({np.ndarray, np.float64, float, int, type(None)})  # for speed alone
_NUMPY_CODE = (
    "The problem is written in NumPy or plain Python. To get jqn's solver, write the function "
    "with jax.numpy and return its JAX array, give the start or the matrix as a JAX array, or "
    "use jqn.external."
)
_FOR_JAX_CODE = "To get jqn's solver, change that, or wrap the function in jqn.external."
_first_warning = threading.Lock()


def door(
    scipys: Callable[..., Any],
    starts: str,
    asks_for_jqn: Mapping[str, Callable[[Any], bool]] | None = None,
    without_masks: Callable[..., tuple[tuple, dict[str, Any]]] | None = None,
) -> Callable[[Callable[Concatenate[Call, _Arguments], _Found]], Callable[_Arguments, _Found]]:
    """Make one public function of scipy's and jqn's. The latter takes a `Call` first.

    Args:
        starts: The arguments that make it a JAX problem if one of them is a JAX array.
        asks_for_jqn: For some arguments, the test for a value that only jqn's solvers take.
        without_masks: It gives the same arguments with their masked points left out.
    """

    def decorate(own: Callable[..., Any]) -> Any:
        signature = inspect.signature(own)
        parameters = list(signature.parameters.values())[1:]
        places = {parameter.name: place for place, parameter in enumerate(parameters)}
        arrays = [(name, places[name]) for name in starts.split()]
        asks = [(name, places[name], test) for name, test in (asks_for_jqn or {}).items()]
        bounds_place = places.get("bounds")
        fun_name = None if arrays[0][1] == 0 else parameters[0].name  # A linear problem has none.

        # scipy's smallest solves take 3 µs, so this looks its arguments up by hand.
        @functools.wraps(own)
        def function(*args: Any, **keywords: Any) -> Any:
            if without_masks is not None:
                args, keywords = without_masks(*args, **keywords)
            if is_transformed():
                return _by_jqn(own, Call(is_plain=False), args, keywords)
            count, is_jax = len(args), False
            for name, place in arrays:
                value: Any = args[place] if place < count else keywords.get(name)
                if type(value) not in _NOT_JAX:
                    refuse_masks(value, name)
                    is_jax |= holds_jax_array(value[:1] if type(value) in (list, tuple) else value)
            if bounds_place is not None:
                bounds = args[bounds_place] if bounds_place < count else keywords.get("bounds")
                _refuse_masked_bounds(bounds)
            fun = fun_name and (args[0] if args else keywords.get(fun_name))
            must_run = type(fun) is External
            for name, place, is_asking in asks:
                value = args[place] if place < count else keywords.get(name)
                must_run |= value is not None and is_asking(value)
            if is_jax or must_run:
                return _by_either(own, scipys, Call(is_jax, must_run), args, keywords)
            if fun is None:
                return _from_scipy(scipys(*args, **keywords), _NUMPY_CODE)
            return _by_first_value(own, scipys, fun_name, args, keywords)

        vars(function)["__signature__"] = signature.replace(parameters=parameters)
        return function

    return decorate


def _refuse_masked_bounds(bounds: Any) -> None:
    """scipy would take the hidden values for bounds."""
    if type(bounds) in (tuple, list):
        for part in bounds:
            if type(part) is not float:
                _refuse_masked_bounds(part)
    else:
        refuse_masks(bounds, "bounds")


class _IsJax(Exception):
    pass


class _Watched:
    """The caller's function, which ends scipy's solve if its first call shows JAX code."""

    def __init__(self, function: Any) -> None:
        self.__wrapped__, self.is_unused = function, True

    def __call__(self, /, *args: Any, **keywords: Any) -> Any:
        if not self.is_unused:
            return self.__wrapped__(*args, **keywords)
        self.is_unused = False
        try:
            value = self.__wrapped__(*args, **keywords)
        except Exception as error:
            if not is_from_jax_code(error):
                raise
        else:
            if type(value) is float or not holds_jax_array(value):
                return value
        raise _IsJax

    def __getattr__(self, name: str) -> Any:
        return getattr(self.__wrapped__, name)

    def __reduce__(self) -> Any:
        return _Watched, (self.__wrapped__,)


def _by_first_value(own: Any, scipys: Any, name: Any, args: tuple, keywords: dict) -> Any:
    watched, refusal = _Watched(args[0] if args else keywords[name]), None
    try:
        if args:
            found = scipys(watched, *args[1:], **keywords)
        else:
            found = scipys(**{**keywords, name: watched})
    except _IsJax:
        pass
    except Exception as error:
        if not watched.is_unused:
            raise
        refusal = error
    else:
        return _from_scipy(found, _NUMPY_CODE)
    if refusal is None:
        return _by_either(own, scipys, Call(is_jax=True), args, keywords)
    # scipy has refused the call unseen. With a JAX function it may be fine, as "Newton-CG" is
    # without a gradient.
    call = Call()
    try:
        return _by_jqn(own, call, args, keywords)
    except Exception as error:
        if call.is_jax and not isinstance(error, Untraceable):
            raise
    raise refusal


def _by_either(own: Any, scipys: Any, call: Call, args: tuple, keywords: dict) -> Any:
    try:
        return _by_jqn(own, call, args, keywords)
    except Untraceable as error:
        reason = error
    if call.must_run:  # The trace has failed only at the answer.
        return _by_jqn(own, Call.in_python(reason), args, keywords)
    if call.before_scipy is not None:
        call.before_scipy()
    # scipy would work in a JAX start's float32, in which its differences find no slope.
    given = dict(zip(inspect.signature(scipys).parameters, args, strict=False), **keywords)
    for name in given.keys() & {"x0", "p0"}:
        if holds_jax_array(given[name]):
            given[name] = np.asarray(given[name]) * np.float64(1)
    given |= call.if_single if call.is_single else {}
    with reason.explaining():
        return _from_scipy(scipys(**given), f"{reason} {_FOR_JAX_CODE}")


def _by_jqn(own: Any, call: Call, args: tuple, keywords: dict) -> Any:
    given = dict(zip(list(inspect.signature(own).parameters)[1:], args, strict=False), **keywords)
    call.has_callback = call.is_plain and given.get("callback") is not None
    with call:
        return _signed(own(call, *args, **keywords), "jqn")


def _from_scipy(found: Any, reason: str) -> Any:
    if _first_warning.acquire(False):  # It is never released, so one thread warns, once.
        message = "scipy has solved this, and a result's .solver says so from now on."
        warn(f"{message} {reason}", TracingWarning)
    return _signed(found, "scipy")


def _signed(found: Any, solver: str) -> Any:
    """It is an attribute and no key, so that a result has just scipy's fields."""
    result = found[-1] if type(found) is tuple else found
    if isinstance(result, OptimizeResult):
        object.__setattr__(result, "solver", solver)
    return found
