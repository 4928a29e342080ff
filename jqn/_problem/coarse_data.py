"""A warning for data whose offset leaves float32 too few digits, as dates do."""

from collections.abc import Iterable
from typing import Any

import jax
import numpy as np

from jqn._batching.jaxprs import is_ref
from jqn._problem.mistakes import warn

# A fit may change visibly once rounding moves its data by a thousandth of their range.
_LEAST_STEPS = 500
# Smaller numbers that hardly differ are more often meant to be equal, as sums of probabilities are.
_LEAST_OFFSET = 1e4
_LEAST_ROWS = 8  # Fewer are more likely to be parameters than data.


def warn_of_coarse_data(arrays: Iterable[Any]) -> None:
    """No solver can tell that its success is on other data than the caller's."""
    warn_of_coarse_columns(c for array in filter(_is_data, arrays) for c in _narrow_columns(array))


def warn_of_coarse_columns(columns: Iterable[np.ndarray]) -> None:
    """Each holds the values of one quantity, and all of it is read. A NaN is a missing value."""
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    present = (column[abs(column) < np.finfo(np.float32).max].astype(float) for column in columns)
    for column in filter(len, present):
        spacing = float(np.spacing(np.float32(abs(column[0]))))
        # Whole numbers and the like have lost nothing, which shows in their last bit.
        if 0 < np.ptp(column) < _LEAST_STEPS * spacing and np.any(column % (2 * spacing)):
            warn(
                f"Data near {column[0]:.3g} are in float32, which rounds them to steps of "
                f"{spacing:.2g}. Subtract their offset in NumPy first, or enable jax_enable_x64.",
                RuntimeWarning,
            )
            return


def _is_data(array: Any) -> bool:
    """An array on an accelerator is left alone, since reading it would make the host wait."""
    if isinstance(array, jax.core.Tracer) or is_ref(array) or np.ndim(array) not in (1, 2):
        return False
    if isinstance(array, jax.Array) and [d.platform for d in array.devices()] != ["cpu"]:
        return False
    is_long = array.size > 0 and max(array.shape) >= _LEAST_ROWS
    return is_long and array.dtype in (np.float32, np.float64)


def _narrow_columns(array: Any) -> np.ndarray:
    """Those that may be coarse. Only two rows are read, so that large data cost little."""
    table = np.atleast_2d(np.asarray(array))
    table = table if len(table) >= _LEAST_ROWS else table.T
    with np.errstate(all="ignore"):
        first, last = abs(table[0]), abs(table[-1])
        is_narrow = abs(last - first) < _LEAST_STEPS * np.finfo(np.float32).eps * first
    return table.T[is_narrow & (first >= _LEAST_OFFSET)]
