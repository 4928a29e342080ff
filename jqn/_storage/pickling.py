"""Pickles that name one public loader and a format version, and no class.

An object is stored as a tag, which is the name of its class without the module, and its fields in
order. So a class can move without breaking any pickle.
"""

import dataclasses
import enum
import importlib
import inspect
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np

from jqn._storage import old_names

# A state's leaves, with their paths and order, are its stored format. A change to them takes a new
# version and a migration (docs/architecture.md).
FORMAT_VERSION = 2

TAGGED: dict[str, Any] = {}
_Stored = TypeVar("_Stored")


def unpickle(version: int, tag: str, *fields: Any) -> Any:
    """Rebuild an object from a pickle. ``pickle.load`` calls this, so you never need to.

    >>> import pickle
    >>> import jqn
    >>> stored = pickle.dumps(jqn.lbfgs.run(lambda x: (x - 3) ** 2, 1.0))
    >>> round(float(pickle.loads(stored).x), 4)
    3.0
    """
    if tag not in TAGGED:
        importlib.import_module("jqn.optimize")  # It has stored classes, and is imported late.
    if version > FORMAT_VERSION or tag not in TAGGED:
        raise ValueError(
            f"This pickle holds a {tag} in format {version}, which is unknown here: upgrade jqn."
        )
    if not (fields or isinstance(TAGGED[tag], type)):
        return TAGGED[tag]
    item = TAGGED[tag](*fields)
    return item._upgraded() if version < FORMAT_VERSION and hasattr(item, "_upgraded") else item


unpickle.__module__ = "jqn"


def stored(item: _Stored) -> _Stored:
    """Mark a dataclass, named tuple, enum or function as part of what users may store."""
    marked: Any = item
    tag = _tag(item)
    if TAGGED.setdefault(tag, item).__module__ != marked.__module__:
        raise TypeError(f"{tag} is the tag of something in {TAGGED[tag].__module__} already.")
    if isinstance(item, type):
        marked.__reduce_ex__ = _reduce
        old_names.keep_key_paths(tag, item)
    return item


class _Function(NamedTuple):
    """Stands in for a stored function, which pickle would otherwise name by its module."""

    tag: str

    def __reduce__(self) -> tuple:
        return unpickle, (FORMAT_VERSION, self.tag)


def _tag(item: Any) -> str:
    return str(item.__name__).lstrip("_")


def _is_stored(instance: Any) -> bool:
    return TAGGED.get(_tag(type(instance))) is type(instance)


def _is_float64(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) and leaf.dtype == np.float64


def _kept_wide(leaf: Any) -> Any:
    return _Float64(leaf) if _is_float64(leaf) else leaf


def _reduce(instance: Any, protocol: int) -> Any:
    if not _is_stored(instance):
        return object.__reduce_ex__(instance, protocol)  # It is of a caller's own subclass.
    instance = instance._to_store() if hasattr(instance, "_to_store") else instance
    if dataclasses.is_dataclass(instance):
        fields = [getattr(instance, field.name) for field in dataclasses.fields(instance)]
    else:
        fields = [instance.value] if isinstance(instance, enum.Enum) else list(instance)
    for index, field in enumerate(fields):
        if inspect.isfunction(field) and TAGGED.get(_tag(field)) is field:
            fields[index] = _Function(_tag(field))
        elif any(map(_is_float64, jax.tree.leaves(field, is_leaf=_is_stored))):
            fields[index] = jax.tree.map(_kept_wide, field, is_leaf=_is_stored)
    return unpickle, (FORMAT_VERSION, _tag(type(instance)), *fields)


class _Float64:
    """Stands in for a JAX array, which JAX itself rounds if it is loaded with x64 off."""

    def __init__(self, array: jax.Array) -> None:
        self.array = array

    def __reduce__(self) -> tuple:
        return unpickle, (FORMAT_VERSION, "float64_array", np.asarray(self.array))

    def __deepcopy__(self, memo: Any) -> jax.Array:
        return self.array


@stored
def float64_array(values: np.ndarray) -> jax.Array:
    with jax.enable_x64(True):
        return jax.device_put(values)
