"""``scipy.optimize.minimize_scalar``."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from jqn._loop import Status, driver
from jqn._problem.layout import is_known
from jqn._problem.objective import as_tuple, define_values
from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, require, sort_options, warn
from jqn.optimize._door import door
from jqn.optimize._functions import Function, as_array, as_scalar, pose
from jqn.optimize._result import code_of, make_result
from jqn.solvers.derivative_free.brent_minimiser import GOLDEN, BrentMinimiser, resolution

_CODES = {Status.MAX_ITERATIONS: 1, None: 2}


@door(scipy.optimize.minimize_scalar, "bracket bounds")
def minimize_scalar(
    call: Call,
    fun: Callable[..., Any],
    bracket: Any = None,
    bounds: Any = None,
    args: Any = (),
    method: Any = None,
    tol: Any = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise ``fun(x, *args)`` for a number x, as ``scipy.optimize.minimize_scalar`` does.

    Brent's method serves every ``method``, so ``fun`` is not differentiated. It steps to the vertex
    of the parabola through its three lowest points, or else makes a golden section of its bracket.
    See Brent (1973), "Algorithms for Minimization without Derivatives", chapter 5.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import minimize_scalar
    >>> round(float(minimize_scalar(lambda x: jnp.abs(x - 2), bounds=(0, 5)).x), 4)
    2.0
    """
    args, options = as_tuple(args), dict(options or {})
    if callable(method):
        options = options if tol is None else {"tol": tol} | options
        return method(fun, args=args, bracket=bracket, bounds=bounds, **options)
    name = ("brent" if bounds is None else "bounded") if method is None else method.lower()
    require(name in ("brent", "golden", "bounded"), f"Unknown solver {method}")
    require(bounds is None or name == "bounded", f"Use of `bounds` is incompatible with {name!r}.")
    require(bounds is not None or name != "bounded", 'The method "bounded" needs `bounds`.')
    if name == "bounded" and tol is not None and "xatol" not in options:
        warn('The method "bounded" takes tol as an absolute tolerance.', RuntimeWarning)
    tolerance = "xatol" if name == "bounded" else "xtol"
    options = sort_options(
        {tolerance: tol} | options, {n: n for n in (tolerance, "maxiter", "disp")}, ()
    )
    is_shown, shape = options.pop("disp", False), ()

    def tidy(output: Any, xp: Any) -> Any:
        nonlocal shape  # scipy gives x and fun the shape of the values.
        shape = as_array(output, xp).shape
        return as_scalar(output, xp)

    points, limits = _start(call, bracket, bounds)
    posed = pose(call, points[0], args, Function(fun, tidy))
    if bounds is None and limits is not None and call.is_plain:
        middle, *ends = (posed.fun(x) for x in (points[0], *limits))
        require(middle < min(ends), "A bracket needs (f(xb) < f(xa)) and (f(xb) < f(xc)).")
    tolerances = options.pop("xtol", None), options.pop("xatol", None)
    make_method = functools.partial(
        BrentMinimiser.parse, limits, bounds is None, points[1], *tolerances
    )
    result = driver.run(make_method, posed.fun, points[0], (), options, define=define_values)
    call.confirmed(result)
    x, value = (call.fetched(field).reshape(shape) for field in (result.x, result.fun))
    fields = {"fun": value, "x": x, "nit": result.nit, "nfev": posed.calls(0, result.nfev)}
    found = make_result(call, result, status=code_of(call, result.status, _CODES), **fields)
    if is_shown and call.is_plain and not found.success:
        warn("Maximum number of iterations reached." if found.status == 1 else found.message)
    return found


def _start(call: Call, bracket: Any, bounds: Any) -> tuple[Any, Any]:
    """The first two points, and any limits."""
    ends = [
        call.array(end, "The bracket or bound")
        for end in (bounds if bounds is not None else (0, 1) if bracket is None else bracket)
    ]
    name = "The points of bracket" if bounds is None else "Optimization bounds"
    require(all(end.size == 1 for end in ends), f"{name} must be finite scalars.")
    ends, xp = [end.reshape(()) for end in ends], namespace(ends)
    require(
        all(np.isfinite(end) for end in ends if is_known(end)), f"{name} must be finite scalars."
    )
    if bounds is not None:
        require(len(ends) == 2, "bounds must be a pair (lower, upper).")
        require(ends[0] <= ends[1], "The lower bound exceeds the upper bound.")
        (lower, upper), eps = ends, float(np.finfo(jnp.result_type(ends[0])).eps)
        width = upper - lower
        # scipy never evaluates a bound, so a function may well raise an error there.
        margins = [xp.minimum(resolution(end, width, eps), width / 4) for end in ends]
        points = lower + width * np.array([GOLDEN, 1 - GOLDEN], lower.dtype)
        return points, (lower + margins[0], upper - margins[1])
    require(len(ends) in (2, 3), "bracket must hold two points or three.")
    if len(ends) == 2:
        require(ends[0] != ends[1], "The two points of bracket must differ.")
        return xp.stack(ends), None
    lower, upper = xp.minimum(ends[0], ends[2]), xp.maximum(ends[0], ends[2])
    require((lower < ends[1]) & (ends[1] < upper), "A bracket needs (xa < xb) and (xb < xc).")
    return xp.stack([ends[1], ends[1] + GOLDEN * (upper - ends[1])]), (lower, upper)
