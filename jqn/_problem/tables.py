"""Data as people hold it, as plain arrays: pandas columns and tables, and big-endian arrays."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jqn._pytree import PyTree

T = TypeVar("T")


class _Column(np.ndarray):
    """An array for a function that converts some of its columns, and computes with others."""

    def to_numpy(self, dtype: Any = None) -> np.ndarray:
        return np.asarray(self, dtype)

    values = property(to_numpy)


class _Columns(dict):
    """A table whose columns are arrays, and are read as keys or as attributes."""

    def __getattr__(self, name: str) -> Any:
        if name not in self:
            raise AttributeError(f"jqn has made arrays of this table's columns: it has no {name}.")
        return self[name]


def plain(tree: PyTree) -> PyTree:
    """With a NumPy array in this machine's byte order for each column, table or array."""
    if not any(_is_labelled(leaf) or _is_swapped(leaf) for leaf in jax.tree.leaves(tree)):
        return tree
    return jax.tree.map(_as_array, tree)


def with_usable_data(function: Callable[[PyTree], T], data: PyTree) -> T:
    """``function(data)``, on the first form of any pandas objects with which it can be traced.

    They are tried as they are, for a function that converts them itself. Next they are arrays, and
    last a table keeps its columns' names.
    """
    leaves = jax.tree.leaves(data)
    if any(map(_is_swapped, leaves)):
        data = jax.tree.map(_in_native_order, data)
    if not any(map(_is_labelled, leaves)):
        return function(data)
    try:
        return function(data)
    except Exception:  # pandas fails on a tracer in many ways.
        pass
    try:
        return function(plain(data))
    except (AttributeError, IndexError):  # These are NumPy's errors for a name.
        return function(jax.tree.map(_as_columns, data))


def _is_labelled(leaf: Any) -> bool:
    """pandas is never imported, and other libraries' columns have the same method."""
    return hasattr(type(leaf), "to_numpy") and hasattr(type(leaf), "__array__")


def _is_table(leaf: Any) -> bool:
    return _is_labelled(leaf) and hasattr(type(leaf), "columns")


def _is_swapped(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and not leaf.dtype.isnative


def _in_native_order(leaf: Any) -> Any:
    return leaf.astype(leaf.dtype.newbyteorder("=")) if _is_swapped(leaf) else leaf


def _as_array(leaf: Any) -> Any:
    if not _is_labelled(leaf):
        return _in_native_order(leaf)
    array = np.asarray(leaf)
    # A table of several dtypes, or of those that allow missing entries, comes out as objects.
    if array.dtype == object and _is_table(leaf):
        columns = [_as_array(leaf[name]) for name in leaf.columns]
        if all(column.ndim == 1 and column.dtype.kind in "biufc" for column in columns):
            return np.stack(columns, axis=1)
    return _in_native_order(array)


def _as_columns(leaf: Any) -> Any:
    if _is_table(leaf):
        return _Columns({name: _as_columns(leaf[name]) for name in leaf.columns})
    return _as_array(leaf).view(_Column) if _is_labelled(leaf) else leaf
