"""Refuse data that JAX's 32 bits would change materially.

No solver can tell that its success is on other data than the caller's.
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jqn._problem.mistakes import WIDEN, DataError

# A fit may change visibly once rounding moves its data by a thousandth of their range.
_COARSE = 1e-3
# Dates and clock times are larger than this. Smaller numbers that hardly differ are often meant to
# be equal, as sums of probabilities are.
_LARGE = 1e4
_NOISE = 1e-9  # Relative differences below this, in such numbers, come from float64's own rounding.
_LEAST_ROWS = 8  # Fewer numbers may be close by chance.
_SINGLE = np.finfo(np.float32)


def is_narrowing() -> bool:
    return bool(jax.dtypes.canonicalize_dtype(float) == np.float32)


def check_narrowing(array: Any, name: str, dtype: Any = None) -> None:
    """For an array that is about to take this dtype, which by default is JAX's choice."""
    if isinstance(array, np.ndarray) and is_narrowing():
        for _ in spoilt_columns(array, dtype or jax.dtypes.canonicalize_dtype(array.dtype)):
            raise refusal(array, name)


def refusal(column: np.ndarray, name: str) -> DataError:
    size = np.nanmax(np.where(np.isinf(column), 0, abs(column)))
    return DataError(
        f"JAX works in 32 bits, which cannot hold the differences in {name}, whose values reach "
        f"{size:.3g}. {WIDEN}"
    )


def overflows(integers: Any, dtype: Any) -> bool:
    return bool(integers.min() < np.iinfo(dtype).min or integers.max() > np.iinfo(dtype).max)


def spoilt_columns(array: np.ndarray, dtype: Any) -> Iterator[np.ndarray]:
    """Those that this dtype spoils or has spoilt. They run along the first or the longest axis."""
    if (
        array.dtype.kind not in "iuf"
        or array.dtype.itemsize < 4
        or array.size == 0
        or (array.dtype == dtype and array.size < _LEAST_ROWS)
    ):
        return
    if np.dtype(dtype).kind in "iu" and array.dtype != dtype and overflows(array, dtype):
        yield array.ravel()
    # An integer is rounded too, as soon as it meets a float.
    array = np.atleast_1d(array)
    least = _LEAST_ROWS if array.dtype == dtype else min(_LEAST_ROWS, max(2, *array.shape))
    for axis in {0, int(np.argmax(array.shape))}:
        if array.shape[axis] >= least:
            columns = np.moveaxis(array, axis, -1)
            yield from filter(_is_spoilt, columns[_may_be_spoilt(columns)])


@np.errstate(all="ignore")
def _may_be_spoilt(columns: np.ndarray) -> np.ndarray:
    """Only three rows are read, so that large data cost little."""
    rows = [abs(columns[..., row]) for row in (0, columns.shape[-1] // 2, -1)]
    low, high = functools.reduce(np.fmin, rows), functools.reduce(np.fmax, rows)
    is_close = high - low < _SINGLE.eps / _COARSE * low
    may_merge = (low >= _LARGE) & (high - low < low / 10) & (columns.dtype != np.float32)
    underflows = (high > 0) & (np.max(high) < _SINGLE.tiny)
    return np.asarray((is_close & ((high > low) | (low >= _LARGE))) | may_merge | underflows)


@np.errstate(all="ignore")
def _is_spoilt(column: np.ndarray) -> bool:
    """It takes two of three signs, since ordinary measurements may show any one of them.

    The values are large, most neighbours that differ become equal, and the rounding is coarse.
    """
    column = column[np.isfinite(column)]
    exact = column.astype(float)
    rounded = np.where(abs(exact) < _SINGLE.tiny, 0, exact.astype(np.float32))
    size, spread = abs(exact).min(), np.ptp(exact)
    if spread <= max(_NOISE * min(size, _LARGE), 4 * np.spacing(size)):
        return False
    is_large, error = size >= max(_LARGE, 10 * spread), np.max(abs(rounded - exact))
    if column.dtype == np.float32:
        # It is rounded already. Whole numbers and the like have lost nothing.
        step = float(np.spacing(np.float32(size)))
        error = step / 2 if step != 1 and np.any(exact % (2 * step)) else 0
    # A clock loses steps of about one size. The ever smaller ones of a flat tail do not count.
    lost = abs(np.diff(exact))[np.diff(rounded) == 0]
    merges = np.sum(lost > lost.max(initial=0) / 100) > np.count_nonzero(np.diff(rounded))
    return sum(map(int, [is_large, merges, error > _COARSE * spread])) >= 2
