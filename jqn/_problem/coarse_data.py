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
    if jax.dtypes.canonicalize_dtype(float) == np.float64:
        return
    for column in (c for array in filter(_is_data, arrays) for c in _narrow_columns(array)):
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
    return array.dtype in (np.float32, np.float64) and array.shape[0] >= _LEAST_ROWS


def _narrow_columns(array: Any) -> np.ndarray:
    """Those that may be coarse. Only two rows are read, so that large data cost little."""
    table = np.asarray(array)
    table = table[:, None] if table.ndim == 1 else table
    with np.errstate(all="ignore"):
        first, last = abs(table[0]), abs(table[-1])
        is_narrow = abs(last - first) < _LEAST_STEPS * np.finfo(np.float32).eps * first
    is_large = (first >= _LEAST_OFFSET) & (first < np.finfo(np.float32).max)
    return table.T[is_narrow & is_large].astype(float)
