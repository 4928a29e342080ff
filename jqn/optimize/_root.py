"""``scipy.optimize.root``."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from jqn._loop import Result, Status
from jqn._problem.modes import FIRST, NO_DERIVATIVE
from jqn._problem.objective import as_tuple
from jqn._problem.options import checked_scalar
from jqn.optimize import _callbacks as callbacks
from jqn.optimize._call import SINGLE_EPS, Call, require, sort_options, warn
from jqn.optimize._door import door
from jqn.optimize._functions import Function, as_array, as_vector, pose
from jqn.optimize._result import code_of, make_result
from jqn.optimize._solvers import naming_own, own_solver, solve
from jqn.optimize._tolerances import FitRules, RootRules
from jqn.solvers.least_squares import levenberg_marquardt
from jqn.solvers.roots import broyden, newton_raphson

_LIMITS: dict[Any, int] = dict.fromkeys([Status.MAX_ITERATIONS, Status.MAX_EVALUATIONS], 2)
# For each method: its options with the names they go on under, those with no effect, and codes.
_NONLINEAR = (
    {name: name for name in ("maxiter", "ftol", "fatol", "xtol", "xatol", "disp")}
    | {"nit": "maxiter"},
    ("tol_norm", "line_search", "jac_options"),
    {**_LIMITS, None: 2},
)
_BY_NEWTON = "hybr", "lm", "krylov"
_BY_UPDATES = "broyden1 broyden2 anderson linearmixing diagbroyden excitingmixing"
_METHODS: dict[str, Any] = dict.fromkeys(_BY_UPDATES.split(), _NONLINEAR) | {
    "krylov": _NONLINEAR,
    "hybr": (
        {name: name for name in ("xtol", "maxfev", "col_deriv")},
        ("band", "eps", "factor", "diag"),
        {**_LIMITS, None: 5},
    ),
    "lm": (
        {name: name for name in ("xtol", "col_deriv")}
        | {"maxiter": "maxfev", "ftol": "cost_tol", "gtol": "gtol"},
        ("eps", "factor", "diag"),
        {**dict.fromkeys(_LIMITS, 5), None: 6},
    ),
    "df-sane": (
        {name: name for name in ("ftol", "fatol", "maxfev", "disp")},
        ("fnorm", "M", "eta_strategy", "sigma_eps", "sigma_0", "line_search"),
        {**_LIMITS, None: 2},
    ),
}
_OWN = {newton_raphson: "hybr", broyden: "broyden1"}  # the method whose fields each returns
_TOLERANCES = "xtol xatol ftol fatol"
_BROYDEN_FATOL = float(np.finfo(float).eps) ** (1 / 3)  # scipy's default
_LARGEST_DIFFERENCED = 1000  # A larger function on the host gets Broyden's method for "krylov".


@door(scipy.optimize.root, "x0", naming_own(_METHODS))
def root(
    call: Call,
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: str = "hybr",
    jac: Any = None,
    tol: Any = None,
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Solve ``fun(x, *args)`` = 0, as ``scipy.optimize.root`` does.

    `jqn.newton_raphson` serves "hybr", "lm" and "krylov", and `jqn.broyden` the other methods. With
    more residuals than unknowns, "lm" fits them by `jqn.levenberg_marquardt`.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import root
    >>> result = root(lambda x: jnp.exp2(x) - 4, 1.0)
    >>> result.x.round(3).tolist(), result.status
    ([2.0], 1)
    """
    steps: dict[str, Any] = {
        "lm": {"eps": SINGLE_EPS},
        "krylov": {"jac_options": {"rdiff": SINGLE_EPS**0.5}},
    }
    call.if_single = {"options": steps.get(str(method).lower(), {}) | dict(options or {})}
    return find_root(call, fun, x0, args, method, jac, tol, callback, options)


def find_root(
    call: Call,
    fun: Any,
    x0: Any,
    args: Any,
    method: Any,
    jac: Any,
    tol: Any,
    callback: Any,
    options: Mapping[str, Any] | None,
) -> OptimizeResult:
    method = _OWN.get(own_solver(method, _METHODS), method)  # type: ignore[arg-type]
    name = str(method).lower()
    require(name in _METHODS, f"Unknown solver {method}")
    names, tuning, codes = _METHODS[name]
    options = sort_options(
        {"ftol" if name == "df-sane" else "xtol": tol} | dict(options or {}), names, tuning
    )
    options = {
        key: value for key, value in options.items() if key != "maxfev" or value
    }  # 0 is none.
    is_minpack, is_transposed = name in ("hybr", "lm"), options.pop("col_deriv", False)
    is_shown, for_fit = (
        options.pop("disp", False),
        {"ftol": options.pop("cost_tol", None), "gtol": options.pop("gtol", None)},
    )
    if callback is not None and is_minpack:
        warn(f"Method {method} does not accept callback.", RuntimeWarning)
    if jac not in (None, False) and not is_minpack:
        warn(f"Method {method} does not use the jacobian (jac).", RuntimeWarning)

    x0 = call.array(x0, "x0")
    fun, jac = call.unwrap(fun, jac)
    shape, x0 = (x0.size,) if is_minpack else x0.shape, x0.reshape(-1)

    def shaped(function: Any) -> Any:
        @functools.wraps(function, updated=())
        def on_flat(x: Any, *args: Any) -> Any:
            return function(x.reshape(shape), *args)

        return on_flat if callable(function) else function

    def as_jacobian(output: Any, xp: Any) -> Any:
        matrix = xp.atleast_2d(as_array(output, xp))
        matrix = matrix.T if is_transposed else matrix
        fits = matrix.shape[1:] == (x0.size,) and (name == "lm" or len(matrix) == x0.size)
        require(fits, f"The Jacobian has shape {matrix.shape}, for {x0.size} unknowns.", TypeError)
        return matrix

    drops_jac = jac is True and not is_minpack
    value = Function(
        shaped(fun),
        (lambda pair, xp: as_vector(pair[0], xp)) if drops_jac else as_vector,
        FIRST if name in _BY_NEWTON else NO_DERIVATIVE,
    )
    has_jac = is_minpack and (jac is True or callable(jac))
    posed = pose(
        call, x0, as_tuple(args), value, Function(shaped(jac), as_jacobian) if has_jac else None
    )
    size, observe = posed.output.size, None
    fits = size == x0.size or (name == "lm" and size > x0.size)
    require(fits, f"fun returns {size} residuals for {x0.size} unknowns.", TypeError)
    if callback is not None and not is_minpack:
        observe = callbacks.for_solver(call, lambda at: callback(at.x, at.fun))
    if size > x0.size:
        rules = FitRules.as_option(for_fit | {"xtol": options.pop("xtol", None)})
        result = solve(
            call, levenberg_marquardt, posed.fun, x0, options | {"jac": posed.jac}, rules
        )
    else:
        if name == "krylov" and not posed.is_traced:  # Its products would form the Jacobian.
            name = "hybr" if size <= _LARGEST_DIFFERENCED else "broyden1"
        result = _solve(
            call, name, posed.fun, x0, options | {"jac": posed.jac, "callback": observe}
        )
        # MINPACK updates its Jacobian from the values, and so forgives one that is wrong.
        if has_jac and call.is_plain and int(result.status) == Status.NO_PROGRESS:
            values = (lambda x: posed.fun(x)[0]) if posed.jac is True else posed.fun
            again = _solve(call, "broyden1", values, x0, options)
            result = again if again.success else result
    fields = {"status": code_of(call, result.status, codes, 1), "fun": result.fun}
    fields |= {
        "x": call.fetched(result.x).reshape(shape),
        "method": method.lower(),
        "nit": result.nit,
    }
    fields |= {"nfev": posed.calls(0, result.nfev)} | (
        {"njev": posed.calls(1, result.nfev)} if has_jac else {}
    )
    if is_minpack:
        fields |= _factors(call, result, name)
    found = make_result(call, result, **fields)
    if is_shown and call.is_plain:
        print(found.message)
    return found


def _solve(call: Call, name: str, fun: Any, x0: Any, options: Mapping[str, Any]) -> Result:
    solver, options = newton_raphson if name in _BY_NEWTON else broyden, dict(options)
    if name == "krylov":
        options["matrix_free"] = True
    given = {key: options.pop(key) for key in _TOLERANCES.split() if key in options}
    if given.keys() == {"fatol"}:
        options["ftol"] = given.pop("fatol")
    if "ftol" in given:
        ftol = checked_scalar("ftol", given["ftol"], 0)
        if given.keys().isdisjoint({"fatol", "xtol"}):
            given["residual"] = _BROYDEN_FATOL if solver is broyden else ftol
        # The loop keeps the first residuals' size times that of x0.
        given["ftol"] = ftol / abs(jax.lax.stop_gradient(x0)).max(initial=1)
    return solve(call, solver, fun, x0, options, RootRules.as_option(given))


def _factors(call: Call, result: Any, name: str) -> dict[str, Any]:
    """MINPACK's QR factorisation of the Jacobian."""
    xp, (matrix, residuals) = call.xp, call.fetched((result.jac, result.fun))
    if matrix is None or xp.iscomplexobj(residuals):
        return {}
    q, r = xp.linalg.qr(xp.nan_to_num(matrix))
    if name == "hybr":
        return {"fjac": q.T, "r": r[np.triu_indices(len(r))], "qtf": q.T @ residuals}
    is_regular = xp.all(xp.diagonal(r) != 0)
    inverse = xp.linalg.inv(xp.where(is_regular, r, xp.eye(len(r))))
    covariance = xp.where(is_regular, inverse @ inverse.T, np.inf)
    return {"fjac": r.T, "ipvt": xp.arange(len(r)), "qtf": q.T @ residuals, "cov_x": covariance}
