"""The calls of ``scipy.optimize.least_squares`` and ``scipy.optimize.root``."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

from jqn import broyden, gauss_newton, levenberg_marquardt, newton_raphson
from jqn._core.layout import is_known
from jqn._core.pytree import PyTree
from jqn._core.result import Result
from jqn._scipy import calls

_FITTERS = {
    "lm": levenberg_marquardt,
    "levenberg_marquardt": levenberg_marquardt,
    "gauss_newton": gauss_newton,
}
_NEAREST_FITTERS = {"trf": "lm", "dogbox": "lm"}
_FINDERS = {"newton_raphson": newton_raphson, "broyden": broyden, "broyden1": broyden}
_NEAREST_FINDERS = dict.fromkeys(["hybr", "lm", "krylov"], "newton_raphson") | dict.fromkeys(
    ["broyden2", "anderson", "linearmixing", "diagbroyden", "excitingmixing", "df-sane"], "broyden1"
)


def least_squares(
    fun: Callable[..., Any],
    x0: PyTree,
    jac: Any = None,
    bounds: Any = None,
    method: str | ModuleType | None = None,
    ftol: Any = None,
    xtol: Any = None,
    gtol: Any = None,
    *,
    args: Any = (),
    kwargs: Mapping[str, Any] | None = None,
    callback: Callable[..., Any] | None = None,
    **options: Any,
) -> Result:
    """Minimise ‖``fun(x, *args, **kwargs)``‖² / 2, with the arguments of scipy's ``least_squares``.

    `jqn.levenberg_marquardt.run` has the method and its paper. What jqn cannot honour is an error
    that names the nearest thing it can.

    Args:
        bounds: ``(lower, upper)``, or a ``Bounds``.
        method: "lm", which is the default and takes bounds and losses too; or "gauss_newton".
        **options: ``loss``, ``f_scale``, ``max_nfev``, ``tr_solver``, ``verbose``, or jqn's.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> jqn.least_squares(fun, [2, 2]).x.round(3).tolist()
    [1.0, 1.0]
    """
    solver = calls.find_solver(method or "lm", _FITTERS, _NEAREST_FITTERS)
    if isinstance(options.get("x_scale"), str) and options["x_scale"] == "jac":
        del options["x_scale"]
    if (linear := options.pop("tr_solver", None)) is not None:
        if linear not in ("exact", "lsmr"):
            raise ValueError(f'tr_solver must be "exact" or "lsmr", not {linear!r}.')
        options["matrix_free"] = linear == "lsmr"
    x0, jac = calls.as_vector(x0), calls.derivative(jac)
    if kwargs:
        fun, jac = (functools.partial(f, **kwargs) if callable(f) else f for f in (fun, jac))
    if isinstance(bounds, tuple | list) and hasattr(x0, "shape"):
        bounds = tuple(s if s is None else (np if is_known(s) else jnp).asarray(s) for s in bounds)
    options |= {"jac": jac, "bounds": bounds, "ftol": ftol, "xtol": xtol, "gtol": gtol}
    options["callback"] = calls.ScipyCallback.of(callback, "x")
    return _solved(solver, fun, x0, tuple(args) if isinstance(args, list) else args, options)


def root(
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any = (),
    method: str | ModuleType | None = None,
    jac: Any = None,
    tol: Any = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Solve ``fun(x, *args)`` = 0, with the arguments of ``scipy.optimize.root``.

    `jqn.newton_raphson.run` and `jqn.broyden.run` have the methods and their papers. What jqn
    cannot honour is an error that names the nearest thing it can.

    Args:
        method: "newton_raphson", which is the default; or "broyden1".
        tol: The largest residual to accept, as ``fatol`` is.
        callback: ``callback(x, residuals)``. It may raise ``StopIteration``.
        options: ``fatol``, ``xtol``, ``maxiter``, ``maxfev``, ``disp``, or the solver's own.

    >>> import jqn
    >>> jqn.root(lambda x: x**3 - 8, 1.0).x.round(3).tolist()
    [2.0]
    """
    solver = calls.find_solver(method or "newton_raphson", _FINDERS, _NEAREST_FINDERS)
    options = dict(options or {})
    if not options.keys() & {"fatol", "ftol"}:
        options["ftol"] = tol
    options |= {
        "jac": calls.derivative(jac),
        "callback": calls.ScipyCallback.of(callback, "x", "fun"),
    }
    return _solved(solver, fun, calls.as_vector(x0), args, options)


def _solved(solver: ModuleType, fun: Any, x0: PyTree, args: Any, options: dict[str, Any]) -> Result:
    names = {"max_nfev": "maxfev", "fatol": "ftol", "verbose": "progress", "disp": "progress"}
    result: Result = solver.run(fun, x0, args, **calls.translated(solver, options, names))
    return result
