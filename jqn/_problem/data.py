"""Trace a function on the caller's ``args``, and check that the data have kept their meaning."""

import contextlib
import contextvars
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
from jqn._problem.mistakes import DataError
from jqn._problem.narrowing import check_narrowing, is_narrowing, refusal, spoilt_columns
from jqn._problem.program import Traced
from jqn._problem.tables import in_native_order, is_labelled, is_swapped, is_table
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
            return checked(lambda leaf: _is_float(leaf) or is_swapped(leaf))
    return checked(is_swapped)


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
        pairs.append((in_native_order(leaf) if is_swapped(leaf) else jnp.asarray(leaf), leaf))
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
    """JAX drops digits and masks as it takes an array in, so each is compared with its origin.

    An array that has not come in as it is was converted by the function itself, in NumPy.
    """
    constants = [np.asarray(array) for array in _constants(traced) if _is_readable(array)]
    seen = list(_arrays_in_reach(args, sources)) if constants else []
    for name, array in seen:
        if np.ma.is_masked(array) and _has_lost_mask(array, constants):
            raise DataError(
                f"{name} is a masked array, and JAX has dropped its mask. "
                "Leave the masked entries out, or use .filled() and weights of zero."
            )
    if not is_narrowing():
        return
    for name, array in seen:
        for dtype in {constant.dtype for constant in constants} & _NARROW:
            if array.dtype.kind in "iu" or dtype.kind == "f":
                for column in spoilt_columns(np.ma.getdata(array), dtype):
                    if _is_among(column, dtype, constants):
                        raise refusal(column, name)
    for constant in constants:
        for column in (
            spoilt_columns(constant, constant.dtype) if constant.dtype.kind != "u" else ()
        ):
            raise refusal(column, "an array that the function uses")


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
        # It may be no Python function, or name a container that holds itself.
        with contextlib.suppress(RecursionError, TypeError, ValueError):
            variables = inspect.getclosurevars(inspect.unwrap(source))
            pairs = (variables.globals | variables.nonlocals).items()  # type: ignore[operator]
            named += [(name, list(leaves_of(value))) for name, value in pairs]
    for name, value in named:
        if type(value) is list and value and all(type(entry) in (int, float) for entry in value):
            value = np.asarray(value)
        for leaf in leaves_of(value):
            for part in [leaf[column] for column in leaf.columns] if is_table(leaf) else [leaf]:
                if is_labelled(part) or isinstance(part, np.ndarray):
                    yield name, np.asanyarray(part)


def _has_lost_mask(array: Any, constants: list[np.ndarray]) -> bool:
    def is_used(values: np.ndarray) -> bool:
        like = [constant.ravel() for constant in constants if constant.size == values.size]
        return any(np.array_equal(a, values.ravel().astype(a.dtype), equal_nan=True) for a in like)

    return is_used(array.data) and not (is_used(array.mask) or is_used(~array.mask))


@np.errstate(all="ignore")
def _is_among(column: np.ndarray, dtype: np.dtype, constants: list[np.ndarray]) -> bool:
    like = [constant.ravel() for constant in constants if constant.dtype == dtype]
    narrowed, least = column.astype(dtype), min(2, column.size)
    return bool(np.isin(np.concatenate(like), narrowed).sum() >= least)
