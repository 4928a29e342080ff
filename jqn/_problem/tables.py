"""pandas objects, masked arrays and big-endian arrays, as plain NumPy arrays."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jqn._problem.containers import replaced
from jqn._problem.mistakes import DataError
from jqn._pytree import PyTree


def plain(tree: PyTree, name: str) -> PyTree:
    """For what goes by position, and reaches no function of the caller's: a start or a bound."""

    def as_array(leaf: Any) -> np.ndarray:
        refuse_masks(leaf, name)
        array = _in_native_order(np.asarray(leaf))
        # A table of several dtypes comes out as objects.
        return array.astype(float) if array.dtype == object and is_labelled(leaf) else array

    return replaced(tree, _is_special, as_array)


def refuse_masks(array: Any, name: str) -> None:
    if isinstance(array, np.ma.MaskedArray) and np.ma.is_masked(array):
        raise DataError(
            f"{name} has masked entries. Leave them out, or give them values with .filled(). "
            "Among bounds, an infinity stands for no bound."
        )


class _Guarded(np.ma.MaskedArray):
    """JAX refuses a masked array everywhere but in ``jnp.array``, which first calls this method."""

    def __jax_array__(self) -> Any:
        refuse_masks(self, "An array from args that the function gives to JAX")
        return jnp.asarray(self.data)


def needs_stand_in(leaf: Any) -> bool:
    is_large = isinstance(leaf, np.integer) and leaf.itemsize == 8 and abs(int(leaf)) >= 2**31
    return is_large or _is_swapped(leaf) or isinstance(leaf, np.ma.MaskedArray)


def stand_in_for(array: Any) -> Any:
    """For ``args``: the same values and mask, in a form that JAX takes rightly or not at all."""
    if isinstance(array, np.integer):
        return int(array)  # JAX raises if this overflows, and would wrap NumPy's.
    array = _in_native_order(array)
    return array.view(_Guarded) if isinstance(array, np.ma.MaskedArray) else array


def is_labelled(leaf: Any) -> bool:
    """pandas is never imported, and other libraries' columns have the same method."""
    return hasattr(type(leaf), "to_numpy") and hasattr(type(leaf), "__array__")


def is_table(leaf: Any) -> bool:
    return is_labelled(leaf) and hasattr(type(leaf), "columns")


def _is_swapped(leaf: Any) -> bool:
    return isinstance(leaf, np.ndarray) and not leaf.dtype.isnative


def _is_special(leaf: Any) -> bool:
    return is_labelled(leaf) or _is_swapped(leaf) or isinstance(leaf, np.ma.MaskedArray)


def _in_native_order(array: np.ndarray) -> np.ndarray:
    return array.astype(array.dtype.newbyteorder("="), copy=False)
