"""The data of a curve fit: converted, checked, with missing points left out, and weighted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.linalg import solve_triangular

from jqn._linalg.dense import call_lapack
from jqn._problem.coarse_data import warn_of_coarse_columns
from jqn._problem.layout import is_known
from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, require


class Data(NamedTuple):
    x: Any
    y: Any
    sigma: Any  # None, a vector, or the Cholesky factor of a covariance matrix
    is_kept: Any  # None if no traced point can be missing

    def weighted(self, misfits: Any) -> Any:
        """Of the residuals, or of their Jacobian. Both have a first axis of points."""
        xp, rest = namespace(misfits, self.sigma, self.is_kept), (1,) * (misfits.ndim - 1)
        if self.is_kept is not None:
            misfits = xp.where(self.is_kept.reshape(-1, *rest), misfits, 0)
        if self.sigma is None:
            return misfits
        if self.sigma.ndim < 2:
            return misfits / self.sigma.reshape(-1, *rest)
        if xp is np:
            return scipy.linalg.solve_triangular(
                self.sigma, misfits, lower=True, check_finite=False
            )
        return solve_triangular(self.sigma.astype(misfits.dtype), misfits, lower=True)


def _is_data(value: Any) -> bool:
    """Anything else goes to the model as it is. So does a table, whose columns it may name."""
    if hasattr(value, "columns"):
        return False
    return isinstance(value, list | tuple | range | np.ndarray | Array) or hasattr(
        value, "to_numpy"
    )


def _converted(call: Call, value: Any) -> tuple[Any, Any]:
    """With NaN at the entries that are masked or missing; and any mask."""
    if hasattr(value, "to_numpy") and hasattr(value, "isna"):
        return call.array(value.to_numpy(float, na_value=np.nan)), False
    parts = value if isinstance(value, list | tuple) else [value]
    if any(isinstance(part, np.ma.MaskedArray) for part in parts):
        masked = np.ma.array(value, float)
        return call.array(masked.filled(np.nan)), np.ma.getmaskarray(masked)
    return call.array(value), False


def _by_point(flags: Any, size: int) -> Any:
    """The last axis of xdata is that of the points, as in scipy; or else the first."""
    if np.ndim(flags) == 0:
        return flags
    return (
        flags.reshape(-1, size).any(0)
        if flags.shape[-1] == size
        else flags.reshape(size, -1).any(1)
    )


def parse_data(
    call: Call,
    xdata: Any,
    ydata: Any,
    sigma: Any,
    check_finite: bool | None,
    nan_policy: str | None,
) -> Data:
    require(
        nan_policy != "propagate", "`nan_policy='propagate'` is not supported by this function."
    )
    require(
        nan_policy in (None, "raise", "omit"), "nan_policy must be one of {None, 'raise', 'omit'}"
    )
    x, x_mask = _converted(call, xdata) if _is_data(xdata) else (xdata, False)
    y, y_mask = _converted(call, ydata)
    sigma, sigma_mask = (None, False) if sigma is None else _converted(call, sigma)
    require(y.size > 0, "`ydata` must not be empty!")
    if sigma is not None:
        shapes = (), (1,), (y.size,), (y.size, y.size)
        require(sigma.shape in shapes, f"`sigma` has shape {sigma.shape}, for {y.size} points.")
        sigma = sigma.reshape(()) if sigma.size == 1 else sigma
    pairs = [(y, y_mask), *([(x, x_mask)] if _is_data(xdata) else [])]
    if not call.is_plain:  # Rounding may leave the solver a constant, of which it cannot warn.
        warn_of_coarse_columns(c for array, _ in pairs for c in _columns(array, y.size))
    flags = [mask for mask in (x_mask, y_mask, sigma_mask) if mask is not False]
    if hasattr(xdata, "isna") and hasattr(xdata, "columns") and nan_policy == "omit":
        flags.append(xdata.isna().to_numpy().any(1))
    for array, mask in pairs:
        is_missing = namespace(array).isnan(array) & np.logical_not(mask)
        if nan_policy == "omit":
            flags.append(is_missing)
        elif is_known(array):
            require(nan_policy is None or ~is_missing, "The input contains nan values")
        if (nan_policy is None if check_finite is None else check_finite) and is_known(array):
            require(
                np.isfinite(array) | mask,
                'The data hold an infinity or a NaN. To leave NaN out, pass nan_policy="omit".',
            )
    if not flags:
        return Data(x, y, _factorised(sigma), None)
    is_kept = ~sum((_by_point(flag, y.size) for flag in flags), np.zeros(y.size, bool)).astype(bool)
    return (_without if is_known(is_kept) else _masked)(is_kept, x, y, sigma, _is_data(xdata))


def _axis(x: Any, size: int) -> int:
    return x.ndim - 1 if x.shape[-1] == size else 0


def _columns(data: Any, size: int) -> Any:
    """The values of each variable at the points, unless they are traced."""
    if not (is_known(data) and data.size and jnp.issubdtype(data.dtype, jnp.floating)):
        return []
    data = np.atleast_1d(np.asarray(data))
    data = np.moveaxis(data, _axis(data, size), -1)
    return data.reshape(-1, data.shape[-1])


def _without(is_kept: Any, x: Any, y: Any, sigma: Any, has_x: bool) -> Data:
    if not is_kept.all():
        has_x |= hasattr(x, "iloc")
        require(
            has_x and is_kept.any(),
            "To leave points out, xdata must be an array, and some must remain.",
        )
        x, y = (
            x.take(np.flatnonzero(is_kept), 0 if hasattr(x, "iloc") else _axis(x, y.size)),
            y[is_kept],
        )
        sigma = sigma if sigma is None or not sigma.ndim else sigma[np.ix_(*[is_kept] * sigma.ndim)]
    return Data(x, y, _factorised(sigma), None)


def _masked(is_kept: Any, x: Any, y: Any, sigma: Any, has_x: bool) -> Data:
    """A shape cannot depend on a traced value, so a missing point stays, with no weight."""
    if has_x and not (is_known(x) and np.isfinite(x).all()):  # A NaN would reach the derivative.
        first = jnp.take(x, jnp.argmax(is_kept)[None], _axis(x, y.size))
        x = jnp.where(jnp.isnan(x), first, x)
    if sigma is not None and sigma.ndim == 1:
        sigma = jnp.where(is_kept, sigma, 1)
    elif sigma is not None and sigma.ndim == 2:
        sigma = jnp.where(
            is_kept[:, None] & is_kept[None], sigma, jnp.eye(y.size, dtype=sigma.dtype)
        )
    return Data(x, jnp.where(is_kept, y, 0), _factorised(sigma), is_kept)


def _factorised(sigma: Any) -> Any:
    if sigma is None:
        return None
    if sigma.ndim < 2:
        require(sigma != 0, "`sigma` holds a 0, which would give that point an infinite weight.")
        return sigma
    if not is_known(sigma):
        return call_lapack(jnp.linalg.cholesky, sigma)
    try:
        return np.linalg.cholesky(sigma)
    except np.linalg.LinAlgError:
        raise ValueError("`sigma` must be positive definite.") from None
