"""Trace a function on the caller's ``args``, and check that the data have kept their meaning."""

import contextlib
import contextvars
import functools
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._batching.jaxprs import equations, is_jaxpr, is_ref, opened
from jqn._problem.columns import trace_on_columns
from jqn._problem.containers import leaves_of, replaced
from jqn._problem.indices import check_indices
from jqn._problem.narrowing import check_narrowing, is_narrowing, overflows, refusal, spoilt_columns
from jqn._problem.program import Traced
from jqn._problem.tables import is_labelled, is_table, needs_stand_in, stand_in_for
from jqn._pytree import PyTree

# For the id of each stand-in for a part of args: that stand-in, and the caller's own object.
_originals: contextvars.ContextVar[Mapping[int, tuple[Any, Any]]]
_originals = contextvars.ContextVar("originals")
_NARROW = set(map(np.dtype, ("float32", "int32", "uint32")))


def trace_on_data(
    function: Callable[..., PyTree], args: tuple, *inputs: PyTree, sources: tuple = ()
) -> Traced:
    """Trace ``function(args, *inputs)`` by its inputs, with the floats in ``args`` as data.

    A float becomes a JAX array, which is hoisted from the program, so that a new value does not
    recompile. Python integers stay as they are, because they may set a shape.

    The ``sources`` are the caller's functions that it calls, whose variables are checked too.
    """

    def checked(is_replaced: Callable[[Any], bool]) -> Traced:
        traced = _trace_on_copy(function, args, is_replaced, *inputs)
        check_indices(traced)
        _check_constants(traced, args, sources)
        return traced

    if floats := list(filter(_is_float, leaves_of(args))):
        # This fails if the function needs the Python numbers themselves: for an `if`, or because
        # their differences need all their digits.
        with contextlib.suppress(TypeError, ValueError):
            check_narrowing(np.array(floats), "args")
            return checked(lambda leaf: _is_float(leaf) or needs_stand_in(leaf))
    return checked(needs_stand_in)


def as_given(part: Any) -> Any:
    """The caller's own object for a part of ``args``, where the function was given a stand-in."""
    return _originals.get({}).get(id(part), (None, part))[1]


def _is_float(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.ndim == 0 and leaf.dtype.kind in "fc"
    return isinstance(leaf, float | complex)


def _trace_on_copy(
    function: Callable[..., PyTree], args: tuple, is_replaced: Callable[[Any], bool], *inputs: Any
) -> Traced:
    pairs = []

    def stand_in(leaf: Any) -> Any:
        pairs.append((stand_in_for(leaf) if needs_stand_in(leaf) else jnp.asarray(leaf), leaf))
        return pairs[-1][0]

    copy = replaced(args, is_replaced, stand_in)
    pairs += zip(copy, args, strict=True)
    changed = {id(new): (new, as_given(old)) for new, old in pairs if new is not old}
    token = _originals.set({**_originals.get({}), **changed})
    try:
        return trace_on_columns(function, copy, *inputs)
    finally:
        _originals.reset(token)


def _check_constants(traced: Traced, args: tuple, sources: tuple) -> None:
    """JAX drops digits as it takes an array in, so each is compared with its origin.

    An array that has not come in as it is was converted by the function itself, in NumPy.
    """
    if not is_narrowing():
        return
    constants = [np.asarray(array) for array in _constants(traced) if _is_readable(array)]
    for name, array in _arrays_in_reach(args, sources) if constants else ():
        for dtype in {constant.dtype for constant in constants} & _NARROW:
            if array.dtype.kind in "iu" or dtype.kind == "f":
                for column in spoilt_columns(array, dtype):
                    if _is_among(column, dtype, constants):
                        raise refusal(column, name)
    for constant in constants:
        if constant.dtype.kind != "u":  # Random keys and hashes are never rounded.
            check_narrowing(constant, "an array that the function uses", constant.dtype)


def _constants(traced: Traced) -> Iterator[Any]:
    """With those that an inner ``jit`` has closed over."""
    yield from traced.constants
    for equation in equations(traced.program.jaxpr):
        for inner in filter(is_jaxpr, equation.params.values()):
            yield from opened(inner)[1]


def _is_readable(array: Any) -> bool:
    """An array on an accelerator is left alone, since reading it would make the host wait."""
    if isinstance(array, jax.core.Tracer) or is_ref(array) or np.ndim(array) == 0:
        return False
    if isinstance(array, jax.Array) and [d.platform for d in array.devices()] != ["cpu"]:
        return False
    return not jax.dtypes.issubdtype(array.dtype, jax.dtypes.extended)


def _arrays_in_reach(args: tuple, sources: tuple) -> Iterator[tuple[str, np.ndarray]]:
    """The NumPy arrays and columns in ``args``, and in the variables that the functions name."""
    names = getattr(args, "_fields", None) or [f"args[{place}]" for place in range(len(args))]
    named = list(zip(names, args, strict=True))
    for source in filter(callable, sources):
        with contextlib.suppress(RecursionError):  # A container may hold itself.
            named += [(name, list(leaves_of(value))) for name, value in _variables(source).items()]
    for name, value in named:
        if type(value) is list and value and all(type(entry) in (int, float) for entry in value):
            value = np.asarray(value)
        for leaf in leaves_of(value):
            yield from ((name, array) for array in _arrays_of(leaf))


def _arrays_of(leaf: Any) -> list[np.ndarray]:
    """A table or an array of records has one for each field."""
    if not (is_labelled(leaf) or isinstance(leaf, np.ndarray)):
        return []
    fields = list(leaf.columns) if is_table(leaf) else np.asarray(leaf).dtype.names
    return [np.asarray(leaf[field]) for field in fields] if fields else [np.asarray(leaf)]


def _variables(function: Any) -> dict[str, Any]:
    """Those that it names or is bound to."""
    function = inspect.unwrap(function)
    if isinstance(function, functools.partial):
        return _variables(function.func) | {"the partial": function.args} | function.keywords
    found = dict(getattr(getattr(function, "__self__", function), "__dict__", {}))
    if inspect.isfunction(function) or inspect.ismethod(function):
        with contextlib.suppress(TypeError, ValueError):  # A cell may be empty.
            closure = inspect.getclosurevars(function)
            found |= {"a default": function.__defaults__, **closure.globals, **closure.nonlocals}
    return found


@np.errstate(all="ignore")
def _is_among(column: np.ndarray, dtype: np.dtype, constants: list[np.ndarray]) -> bool:
    like = [constant for constant in constants if constant.dtype == dtype]
    # Large integers may still overflow after arithmetic, and a wrapped one leaves no sign of it.
    if dtype.kind != "f" and overflows(column, dtype) and any(column.size in a.shape for a in like):
        return True
    return bool(
        np.isin(np.concatenate(like, None), column.astype(dtype)).sum() >= min(2, column.size)
    )
