"""``scipy.optimize.curve_fit``."""

import functools
import inspect
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.optimize
from jax import Array

from jqn._batching.dispatch import accelerated
from jqn._linalg.gram import inverse_gram
from jqn._loop.status import is_success
from jqn.optimize._bounds import Sides, namespace
from jqn.optimize._call import SINGLE_EPS, Call, no_effect, require, warn
from jqn.optimize._curve_data import Data, parse_data, without_masked_points
from jqn.optimize._door import door
from jqn.optimize._functions import as_array, as_rows
from jqn.optimize._least_squares import CODES, Fit, least_squares
from jqn.optimize._result import as_numpy, code_of, message_of
from jqn.optimize._solvers import naming_own

_OPTIONS = {
    name: p.default for name, p in list(inspect.signature(least_squares).parameters.items())[3:]
}
del _OPTIONS["args"], _OPTIONS["kwargs"]
_DIFFERENCED = 1e-11  # the error of a central difference


def _without_masks(
    f: Any, xdata: Any, ydata: Any, p0: Any = None, sigma: Any = None, *rest: Any, **options: Any
) -> tuple[tuple, dict[str, Any]]:
    """scipy would fit the hidden values."""
    xdata, ydata, sigma = without_masked_points(xdata, ydata, sigma)
    return (f, xdata, ydata, p0, sigma, *rest), options


@door(scipy.optimize.curve_fit, "p0", naming_own(), _without_masks)
def curve_fit(
    call: Call,
    f: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> tuple[Any, ...]:
    """Fit ``f(xdata, *p)`` to ``ydata``, as ``scipy.optimize.curve_fit`` does. It minimises

        χ² = rᵀ·Σ⁻¹·r,   and gives p with its covariance   s²·(JᵀΣ⁻¹J)⁻¹,

    where r is the misfit, J its Jacobian, and Σ comes from ``sigma``. s² is 1 with
    ``absolute_sigma``, and otherwise χ² for each degree of freedom. See Bates and Watts (1988),
    "Nonlinear Regression Analysis and Its Applications", chapter 2.

    The masked points of a masked array are left out. Under ``jit`` and ``vmap``,
    ``nan_policy="omit"`` works too, and a fit that fails gives NaN, since it cannot raise.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import curve_fit
    >>> def decay(t, height, rate):
    ...     return height * jnp.exp(-rate * t)
    >>> p, covariance = curve_fit(decay, [0, 1, 2, 3], [2.0, 1.2, 0.75, 0.44])
    >>> [round(float(each), 2) for each in p]
    [2.0, 0.5]
    """
    is_transposed, (f, jac) = kwargs.pop("col_deriv", False), call.unwrap(f, jac)
    data, options = (
        parse_data(call, xdata, ydata, sigma, check_finite, nan_policy),
        _options(kwargs),
    )
    size = _count_parameters(f) if p0 is None else call.array(p0, "p0").size
    sides = Sides.from_sides(call, bounds, size)
    p0 = (
        _inside(sides).astype(jnp.result_type(data.ydata))
        if p0 is None
        else call.array(p0, "p0").reshape(-1)
    )
    # scipy's default takes no robust loss. "trf" does, and one solver serves both.
    is_lm = method == "lm" or (method is None and sides.is_free and options["loss"] == "linear")
    if is_lm and data.ydata.size > 1:
        message = (
            f"The number of func parameters={size} exceeds that of the points, {data.ydata.size}."
        )
        require(size <= data.ydata.size, message, TypeError)

    @functools.wraps(f, updated=())
    def residuals(p: Any, *fields: Any) -> Any:
        data = Data(*fields)
        model = f(data.xdata, *p)
        if not call.is_on_host:
            call.note(model)
        model = as_array(model, namespace(p, model))
        message = f"f returns {model.size} values, for {data.ydata.size} points."
        require(1 in (model.size, data.ydata.size) or model.size == data.ydata.size, message)
        return data.weighted(model.reshape(-1) - data.ydata.reshape(-1))

    def jacobian(p: Any, *fields: Any) -> Any:
        data = Data(*fields)
        matrix = jac(data.xdata, *p)
        matrix = as_array(matrix, namespace(p, matrix))
        return data.weighted(as_rows(matrix.T if is_transposed else matrix, size, "jac"))

    options |= {"bounds": sides, "method": method or ("trf" if not is_lm else "lm")}
    call.if_single = {"epsfcn": SINGLE_EPS} if is_lm else {"diff_step": SINGLE_EPS**0.5}
    fit = Fit(call, residuals, p0, data, jacobian if callable(jac) else jac, **options)
    return _outputs(call, fit, data, absolute_sigma, full_output)


def _options(kwargs: dict[str, Any]) -> dict[str, Any]:
    """They may be those of ``least_squares`` or of ``leastsq``."""
    require("args" not in kwargs, "curve_fit takes no 'args': let f close over them.")
    no_effect(**{name: kwargs.pop(name, None) for name in ("epsfcn", "factor", "diag")})
    if "maxfev" in kwargs:
        kwargs.setdefault("max_nfev", kwargs.pop("maxfev") or None)
    for name in ("ftol", "xtol", "gtol"):  # leastsq takes any. The default tests go to rounding.
        if isinstance(kwargs.get(name), float | int) and kwargs[name] < np.finfo(float).eps:
            del kwargs[name]
    for name in kwargs.keys() - _OPTIONS.keys():
        raise TypeError(f"curve_fit got an unexpected keyword argument {name!r}")
    return _OPTIONS | kwargs


def _count_parameters(f: Any) -> int:
    parameters = inspect.signature(f).parameters.values()
    count = sum(p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD) for p in parameters) - 1
    require(count > 0, "Unable to determine number of fit parameters: give p0.")
    return count


def _inside(sides: Sides) -> Any:
    """scipy's default start: 1, or the middle of the bounds, or 1 from the only one."""
    xp = namespace(sides.lb, sides.ub)
    has_lower, has_upper = xp.isfinite(sides.lb), xp.isfinite(sides.ub)
    lower, upper = xp.where(has_lower, sides.lb, 0), xp.where(has_upper, sides.ub, 0)
    return xp.where(has_upper, xp.where(has_lower, (lower + upper) / 2, upper - 1), lower + 1)


def _outputs(call: Call, fit: Fit, data: Data, is_absolute: bool, is_full: bool) -> tuple[Any, ...]:
    result, success = fit.result, is_success(call.fetched(fit.result.status))
    if call.is_plain and not success:
        raise RuntimeError(f"Optimal parameters not found: {message_of(call, result)}")
    residuals, weights = fit.loss.at_solution(result)
    matrix = result.jac.todense() if hasattr(result.jac, "indices") else result.jac
    points = residuals.size if data.is_kept is None else jnp.sum(data.is_kept, dtype=np.int32)
    eps = float(np.finfo(residuals.dtype).eps)
    eps = eps if fit.posed.is_traced or fit.posed.calls(1, 0) else max(eps, _DIFFERENCED)
    p, covariance = result.x, _covariance(matrix, weights, result.cost, points, is_absolute, eps)
    if call.is_plain:
        p, covariance = as_numpy(p), as_numpy(covariance)
        if not np.all(np.isfinite(covariance)):
            warn("Covariance of the parameters could not be estimated")
    else:
        p, covariance = (
            jnp.where(success & (points >= p.size), a, np.nan) for a in (p, covariance)
        )
    if not is_full:
        return p, covariance
    details = {"nfev": result.nfev, "fvec": residuals}
    code = code_of(call, result.status, CODES, 2)
    if not call.is_plain:
        return p, covariance, details, None, code
    details = {name: as_numpy(value) for name, value in details.items()}
    if fit.method == "lm":  # MINPACK's pivoted factorisation
        q, r, order = scipy.linalg.qr(np.asarray(matrix), mode="economic", pivoting=True)
        upper = np.pad(r, ((0, len(q) - len(r)), (0, 0)))
        details |= {"fjac": upper.T, "ipvt": order, "qtf": q.T @ residuals}
    return p, covariance, details, message_of(call, result), int(code)


@jax.jit(static_argnums=(4, 5))
def _covariance(
    matrix: Array, weights: Array, cost: Array, points: Any, is_absolute: bool, eps: float
) -> Array:
    (rows, size), columns = matrix.shape, matrix.T * weights[None]
    if rows < size:
        return jnp.full((size, size), np.inf, matrix.dtype)
    inverse = accelerated(lambda columns: inverse_gram(columns, eps), columns)
    if is_absolute:
        return inverse
    freedom = jnp.asarray(points - size, cost.dtype)
    is_finite = (freedom > 0) & (inverse < np.inf)
    return jnp.where(
        is_finite, jnp.where(is_finite, inverse, 0) * (2 * cost / jnp.maximum(freedom, 1)), np.inf
    )
