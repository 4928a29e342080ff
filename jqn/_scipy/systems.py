"""The calls of ``scipy.optimize.least_squares`` and ``scipy.optimize.root``."""

import functools
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from jqn._loop import Result
from jqn._problem import Fun
from jqn._problem.layout import is_known, split
from jqn._problem.options import checked_scalar
from jqn._problem.tables import plain
from jqn._pytree import PyTree
from jqn._scipy import calls
from jqn._scipy.tolerances import FitRules, RootRules
from jqn.solvers.least_squares import gauss_newton, levenberg_marquardt
from jqn.solvers.roots import broyden, newton_raphson

_FITTERS = dict.fromkeys(["lm", "trf", "dogbox", "levenberg_marquardt"], levenberg_marquardt)
_FITTERS["gauss_newton"] = gauss_newton
SCIPYS_FINDERS = dict.fromkeys(["hybr", "lm", "krylov"], newton_raphson) | dict.fromkeys(
    [
        "broyden1",
        "broyden2",
        "anderson",
        "linearmixing",
        "diagbroyden",
        "excitingmixing",
        "df-sane",
    ],
    broyden,
)
_FINDERS = {"newton_raphson": newton_raphson, "broyden": broyden, **SCIPYS_FINDERS}
_NAMES = {"max_nfev": "maxfev", "verbose": "progress", "disp": "progress"}
_BROYDEN_FATOL = float(np.finfo(float).eps) ** (1 / 3)  # scipy's default


def least_squares(
    fun: Fun,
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
        method: Any of scipy's, which all take bounds and losses here; or "gauss_newton".
        ftol: Stop when a step changes the cost by less than this share of it.
        xtol: Stop when a step changes each variable by less than this share of it.
        gtol: Stop when the gradient is this small, and so is the cosine between the residuals
            and each column of the Jacobian. The default tests stay in force beside all three.
        **options: ``loss``, ``f_scale``, ``x_scale``, ``max_nfev``, ``tr_solver``, ``verbose``,
            or jqn's.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return jnp.array([10 * (x[1] - x[0] ** 2), 1 - x[0]])
    >>> jqn.least_squares(fun, [2, 2]).x.round(3).tolist()
    [1.0, 1.0]
    """
    solver = calls.find_solver(method or "lm", _FITTERS)
    if isinstance(options.get("x_scale"), str) and options["x_scale"] == "jac":
        del options["x_scale"]
    if (linear := options.pop("tr_solver", None)) is not None:
        if linear not in ("exact", "lsmr"):
            raise ValueError(f'tr_solver must be "exact" or "lsmr", not {linear!r}.')
        options["matrix_free"] = linear == "lsmr" and options.get("jac_sparsity") is None
    x0, jac = calls.as_vector(x0), calls.derivative(jac)
    args = calls.unpacked(args, functools.partial(fun, **kwargs) if kwargs else fun)
    if kwargs:
        fun, jac = (with_keywords(f) if callable(f) else f for f in (fun, jac))
        args = (*args, dict(kwargs))
    bounds = plain(bounds)
    if isinstance(bounds, tuple | list) and hasattr(x0, "shape"):
        bounds = tuple(s if s is None else (np if is_known(s) else jnp).asarray(s) for s in bounds)
    options |= {"jac": jac, "bounds": bounds, "callback": calls.ScipyCallback.of(callback, "x")}
    rules = FitRules.as_option({"ftol": ftol, "xtol": xtol, "gtol": gtol})
    return calls.solve(solver, fun, x0, args, calls.translated(solver, options, _NAMES), rules)


def with_keywords(function: Fun) -> Fun:
    """The keywords come last in ``args``, so that their data is treated as any other is."""
    return lambda x, *args: function(x, *args[:-1], **args[-1])


def root(
    fun: Fun,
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
        method: Any of scipy's; "newton_raphson", which is the default; or "broyden".
        tol: ``xtol``: stop when a step changes each variable by less than this share of it.
        callback: ``callback(x, residuals)``. It may raise ``StopIteration``.
        options: ``xtol`` and ``xatol`` bound the step, ``fatol`` the residuals, and ``ftol`` their
            share of the first ones; all that are given must hold. Also ``maxiter``, ``maxfev``,
            ``disp``, or the solver's own.

    >>> import jqn
    >>> jqn.root(lambda x: x**3 - 8, 1.0).x.round(3).tolist()
    [2.0]
    """
    solver = calls.find_solver(method or "newton_raphson", _FINDERS)
    x0, options = calls.as_vector(x0), dict(options or {})
    if str(method).lower() == "krylov":
        options["matrix_free"] = True
    rules = _take_tolerances(solver, tol, options, x0)
    options |= {
        "jac": calls.derivative(jac),
        "callback": calls.ScipyCallback.of(callback, "x", "fun"),
    }
    return calls.solve(solver, fun, x0, args, calls.translated(solver, options, _NAMES), rules)


def _take_tolerances(
    solver: ModuleType, tol: Any, options: dict[str, Any], x0: PyTree
) -> dict[str, Any]:
    given = {name: options.pop(name, None) for name in ("xtol", "xatol", "ftol", "fatol")}
    given = {name: value for name, value in given.items() if value is not None}
    if tol is not None:
        given.setdefault("xtol", tol)
    if given.keys() == {"fatol"}:
        options["ftol"] = given.pop("fatol")
    if "ftol" in given:
        ftol = checked_scalar("ftol", given["ftol"], 0)
        if given.keys().isdisjoint({"fatol", "xtol"}):
            given["residual"] = _BROYDEN_FATOL if solver is broyden else ftol
        # The loop keeps the first residuals' size times that of x0.
        leaves = split(x0)[1]
        sizes = [jnp.max(abs(lax.stop_gradient(leaf)), initial=1) for leaf in leaves]
        given["ftol"] = ftol / functools.reduce(jnp.maximum, sizes)
    return RootRules.as_option(given)
