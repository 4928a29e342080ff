"""jqn as a ``method`` of scipy's own ``minimize``."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jqn._loop import Result
from jqn.optimize._call import Call, Untraceable, require
from jqn.optimize._constraints import listed
from jqn.optimize._minimize import Problem
from jqn.optimize._minimize_methods import METHODS, OWN


def scipy_method(fun: Callable[..., Any], x0: np.ndarray, args: tuple = (), **options: Any) -> Any:
    """jqn as a ``method`` for ``scipy.optimize.minimize``, and so for its ``basinhopping``.

    ``fun`` must be written in JAX. ``options={"solver": ...}`` takes any ``method`` of
    `jqn.optimize.minimize`. By default it is `jqn.augmented_lagrangian` with constraints, else
    `jqn.lbfgsb` with bounds, else `jqn.newton_cg` with a Hessian, and else `jqn.lbfgs`.

    Returns:
        A ``scipy.optimize.OptimizeResult`` of NumPy values. Its ``status`` is 0 for a success,
        and otherwise a `jqn.Status`.

    >>> import jax.numpy as jnp
    >>> import scipy.optimize
    >>> import jqn
    >>> result = scipy.optimize.minimize(lambda x: jnp.cosh(x - 2), [0.0], method=jqn.scipy_method)
    >>> result.x.round(3).tolist(), result.success
    ([2.0], True)
    """
    names = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
    given = {name: options.pop(name, None) for name in names}
    if type(fun).__name__ == "MemoizeJac":  # scipy's wrapper for jac=True needs NumPy arrays.
        fun, given["jac"] = fun.fun, True  # type: ignore[attr-defined]
    method = options.pop("solver", None) or _default_solver(given, options)
    takes = METHODS.get(str(method).lower(), OWN).takes
    for name in ("bounds", "constraints"):  # scipy would only warn, and ignore them.
        is_given = given[name] is not None and (name == "bounds" or listed(given[name]))
        require(name in takes or not is_given, f"The solver {method} cannot honour {name}.")
    is_shown = max(options.pop(name, 0) for name in ("disp", "iprint", "verbose")) > 0

    def solve(call: Call) -> Result:
        with call:
            start = call.array(x0, "x0")
            problem = Problem(call, fun, start, args, method, options=options, **given)
            problem.options |= {"progress": True} if is_shown else {}
            return problem.solve()

    try:
        result = solve(Call(is_jax=True, must_run=True))
    except Untraceable as reason:
        result = solve(Call.in_python(reason))
    fields = {
        name: np.array(value, float) if name in ("x", "jac") else np.asarray(value).item()
        for name in ("x", "fun", "jac", "success", "status", "nit", "nfev", "njev", "violation")
        if (value := getattr(result, name)) is not None
    }
    fields["status"] *= not fields["success"]
    extras = {"hess_inv": result.hess_inv, "multipliers": result.multipliers}
    fields |= {name: value for name, value in extras.items() if value is not None}
    return OptimizeResult(fields, message=result.message)


def _default_solver(given: dict[str, Any], options: dict[str, Any]) -> str:
    if listed(given["constraints"]):
        return "augmented_lagrangian"
    if given["bounds"] is not None:
        return "lbfgsb"
    if callable(given["hess"]) or callable(given["hessp"]):
        return "newton_cg"
    return "bfgs" if "hess_inv0" in options else "lbfgs"
