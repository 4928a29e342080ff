"""The data of a curve fit: converted, checked, with missing points left out, and weighted."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array
from jax.scipy.linalg import solve_triangular

from jqn._linalg.dense import call_lapack
from jqn._problem.layout import is_known
from jqn._problem.tables import is_labelled
from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, require


class Data(NamedTuple):
    xdata: Any
    ydata: Any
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


def _is_array(value: Any) -> bool:
    """Any other xdata goes to the model as it is, as in scipy: a pandas object too."""
    return isinstance(value, list | tuple | range | np.ndarray | Array)


def without_masked_points(x: Any, y: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """If there are none, the three come back as they are."""

    def is_masked(value: Any) -> bool:
        if type(value) in (list, tuple) and not {int, float}.issuperset(map(type, value)):
            return any(map(np.ma.is_masked, value))
        return bool(np.ma.is_masked(value))

    masked = {i: np.ma.array(a, float) for i, a in enumerate((x, y, sigma)) if is_masked(a)}
    if not masked:
        return x, y, sigma

    def as_array(value: Any) -> Any:
        return namespace(value).asarray(value) if _is_array(value) else value

    x, y, sigma = (as_array(masked.get(i, a)) for i, a in enumerate((x, y, sigma)))
    flags = [_by_point(np.ma.getmaskarray(array), np.size(y)) for array in masked.values()]
    return _without(~np.any(flags, 0), x, y, sigma)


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
    x = call.array(xdata, "xdata") if _is_array(xdata) else xdata
    y, sigma = call.array(ydata, "ydata"), None if sigma is None else call.array(sigma, "sigma")
    require(y.size > 0, "`ydata` must not be empty!")
    if sigma is not None:
        shapes = (), (1,), (y.size,), (y.size, y.size)
        require(sigma.shape in shapes, f"`sigma` has shape {sigma.shape}, for {y.size} points.")
        sigma = sigma.reshape(()) if sigma.size == 1 else sigma
    flags = []
    if is_labelled(x) and hasattr(x, "isna") and nan_policy == "omit":
        flags.append(np.asarray(x.isna()).reshape(y.size, -1).any(1))
    for array in [y, x] if _is_array(xdata) else [y]:
        is_missing = namespace(array).isnan(array)
        if nan_policy == "omit":
            flags.append(is_missing)
        elif is_known(array):
            require(nan_policy is None or ~is_missing, "The input contains nan values")
        if (nan_policy is None if check_finite is None else check_finite) and is_known(array):
            require(
                np.isfinite(array),
                'The data hold an infinity or a NaN. To leave NaN out, pass nan_policy="omit".',
            )
    is_kept = ~sum((_by_point(flag, y.size) for flag in flags), np.zeros(y.size, bool)).astype(bool)
    if not is_known(is_kept):
        return _masked(is_kept, x, y, sigma, _is_array(xdata))
    x, y, sigma = (x, y, sigma) if is_kept.all() else _without(is_kept, x, y, sigma)
    return Data(x, y, _factorised(sigma), None)


def _axis(x: Any, size: int) -> int:
    return 0 if is_labelled(x) or x.shape[-1] != size else x.ndim - 1


def _without(is_kept: Any, x: Any, y: Any, sigma: Any) -> tuple[Any, Any, Any]:
    require(
        hasattr(x, "take") and is_kept.any(),
        "To leave points out, xdata must be an array, and some must remain.",
    )
    kept = np.flatnonzero(is_kept)
    for axis in range(np.ndim(sigma) * (np.size(sigma) > 1)):
        sigma = sigma.take(kept, axis)
    return x.take(kept, _axis(x, is_kept.size)), y.take(kept), sigma


def _masked(is_kept: Any, x: Any, y: Any, sigma: Any, has_x: bool) -> Data:
    """A shape cannot depend on a traced value, so a missing point stays, with no weight."""
    if has_x:  # A NaN would reach the derivative, so a whole point stands in for it.
        xp = namespace(x)
        first = xp.argmin(_by_point(xp.isnan(x), y.size))
        x = xp.where(xp.isnan(x), xp.take(x, first[None], _axis(x, y.size)), x)
    if sigma is not None and sigma.ndim == 1:
        sigma = jnp.where(is_kept, sigma, 1)
    elif sigma is not None and sigma.ndim == 2:
        sigma = jnp.where(
            is_kept[:, None] & is_kept[None], sigma, jnp.eye(y.size, dtype=jnp.result_type(sigma))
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
