"""``scipy.optimize.minimize``'s call, and jqn as a method of scipy's own."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jqn._loop import Result, driver
from jqn._loop.arguments import call_unchecked
from jqn._problem import Fun
from jqn._pytree import PyTree
from jqn._scipy import calls
from jqn._scipy.constraints import from_objects, from_pairs
from jqn._scipy.tolerances import MinimizeRules, SimplexRules
from jqn._steps.line_search import CURVATURE, MOST_TRIALS, LineSearch
from jqn.solvers.constrained import augmented_lagrangian
from jqn.solvers.derivative_free import nelder_mead
from jqn.solvers.newton import newton_cg
from jqn.solvers.quasi_newton import bfgs, lbfgs, lbfgsb

_OWN = """
lbfgs lbfgsb owlqn bfgs dfp sr1 ssbroyden newton newton_cg saddle_free_newton gradient_descent
block_descent subgradient first_order sgd adagrad rmsprop adadelta adam adamw proximal_gradient
projected_gradient admm augmented_lagrangian penalty sqp nelder_mead annealing nonlinear_cg cma_es
differential_evolution basinhopping
"""
_SCIPYS = {
    "BFGS": "bfgs",
    "L-BFGS-B": "lbfgsb",
    "L-BFGS": "lbfgs",
    "l-bfgs-experimental-do-not-rely-on-this": "lbfgs",  # jax.scipy's name
    "Nelder-Mead": "nelder_mead",
    "Newton-CG": "newton_cg",
    "trust-ncg": "newton_cg",
    "trust-krylov": "newton_cg",
    "dogleg": "newton",
    "trust-exact": "newton",
    "CG": "nonlinear_cg",
    "TNC": "lbfgsb",
    "SLSQP": "sqp",
    "trust-constr": "sqp",
} | dict.fromkeys(["Powell", "COBYLA", "COBYQA"], "nelder_mead")
_LARGEST_SQP = 1000  # unknowns. Its matrices are dense.
_SIMPLEX_TOLERANCE = 1e-4  # scipy's default xatol and fatol
_NAMES = {
    "maxcor": "memory",
    "maxfun": "maxfev",
    "maxgrad": "maxfev",
    "xrtol": "xtol",
    "disp": "progress",
    "iprint": "progress",
    "verbose": "progress",
}


def minimize(
    fun: Fun,
    x0: PyTree,
    args: Any = (),
    method: str | ModuleType | None = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Callable[..., Any] | None = None,
    options: Mapping[str, Any] | None = None,
) -> Result:
    """Minimise ``fun(x, *args)``, with the arguments of ``scipy.optimize.minimize``.

    It works under ``jit``, ``vmap`` and ``grad``. What jqn cannot honour is an error that names the
    nearest thing it can. Each solver's own docstring has its formula and paper.

    Args:
        method: In any letter case, one of scipy's; or the name or module of a minimiser of jqn's.
            By default it is `jqn.augmented_lagrangian` with constraints, else `jqn.lbfgsb` with
            bounds, else `jqn.newton_cg` with a Hessian, and else `jqn.lbfgs`.
        jac: A function, or ``True``. Anything that asks for differences gets the exact gradient.
        bounds: A ``(min, max)`` for each unknown, with ``None`` for no bound; or a ``Bounds``.
        constraints: scipy's dicts, ``LinearConstraint`` or ``NonlinearConstraint``.
        tol: ``gtol``; for Newton-CG, ``xtol``; for Nelder-Mead, ``xatol`` and ``fatol``.
        callback: ``callback(x)`` or ``callback(intermediate_result)``. It may raise
            ``StopIteration``.
        options: Under scipy's names or the solver's own.

    Returns:
        A `jqn.Result`. Test its ``success``: its ``status`` is jqn's code, where 0 is no success.

    >>> import jqn
    >>> def fun(x):
    ...     return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2
    >>> jqn.minimize(fun, [2, 0], bounds=[(0, None), (0, 2)]).x.round(3).tolist()
    [1.0, 2.0]
    """
    x0, derivatives = calls.as_vector(x0), {"jac": jac, "hess": hess, "hessp": hessp}
    solver, own = translate(x0, method, derivatives, bounds, constraints, tol, callback, options)
    return call_unchecked(solver.run, _scalar(fun), x0, args, **own)


def translate(
    x0: PyTree,
    method: Any,
    derivatives: Mapping[str, Any],
    bounds: Any,
    constraints: Any,
    tol: Any,
    callback: Any,
    options: Mapping[str, Any] | None,
) -> tuple[ModuleType, dict[str, Any]]:
    """The solver for scipy's arguments, and its options."""
    options, given = (
        dict(options or {}),
        {name: calls.derivative(a) for name, a in derivatives.items()},
    )
    given |= {"bounds": from_pairs(bounds, x0), **from_objects(constraints)}
    given = {name: value for name, value in given.items() if value is not None}
    solver = _chosen(given, options) if method is None else _named(method, given, x0)
    takes = inspect.signature(solver.run).parameters
    for name in given.keys() - takes.keys():
        what = "constraints" if name in ("eq", "ineq") else name
        other = _chosen({name: None}, {}).__name__.removeprefix("jqn.")
        raise ValueError(
            f"{solver.__name__} cannot honour {what}. The nearest method that can is {other!r}."
        )

    rules = _take_tolerances(solver, method, tol, options, x0)
    if solver is nelder_mead and not options.pop("adaptive", True):
        raise ValueError("jqn cannot honour adaptive=False. The nearest is adaptive=True.")
    if "linesearch" in takes:
        _fold_line_search(options)
    options |= given | {"callback": calls.ScipyCallback.of(callback, "x")}
    for parameter in (takes[name] for name in takes.keys() - options.keys()):
        if parameter.kind == parameter.KEYWORD_ONLY and parameter.default is parameter.empty:
            raise TypeError(f"{solver.__name__} needs options={{{parameter.name!r}: ...}}.")
    return solver, calls.translated(solver, options, _NAMES) | rules


def _named(method: Any, given: Mapping[str, Any], x0: PyTree) -> ModuleType:
    names = {name: name for name in _OWN.split()} | _SCIPYS
    if "eq" in given:  # No local solver takes constraints and no derivatives.
        names |= dict.fromkeys(["COBYLA", "COBYQA"], "sqp")
    if sum(map(np.size, jax.tree.leaves(x0))) > _LARGEST_SQP and "hess" not in given:
        names |= {name: "augmented_lagrangian" for name in _SCIPYS if names[name] == "sqp"}
    solvers = {key: importlib.import_module(f"jqn.{name}") for key, name in names.items()}
    return calls.find_solver(method, solvers)


def _chosen(given: Mapping[str, Any], options: Mapping[str, Any]) -> ModuleType:
    if given.keys() & {"eq", "ineq"}:
        return augmented_lagrangian
    if "bounds" in given:
        return lbfgsb
    if given.keys() & {"hess", "hessp"}:
        return newton_cg
    return bfgs if "hess_inv0" in options else lbfgs


def _take_tolerances(
    solver: ModuleType, method: Any, tol: Any, options: dict[str, Any], x0: PyTree
) -> dict[str, Any]:
    """Set the options that ``tol`` stands for. Return the rules for those that are scipy's own."""

    def default(name: str, value: Any) -> None:
        options[name] = value if options.get(name) is None else options[name]

    if solver is nelder_mead:
        is_given = any(options.get(name) is not None for name in ("xatol", "fatol"))
        for name in ("xatol", "fatol"):
            default(name, _SIMPLEX_TOLERANCE if tol is None and is_given else tol)
        return {} if options["xatol"] is None else {driver.RULES: SimplexRules.parse}
    is_trust_region = str(method).lower().replace("_", "-") in ("trust-ncg", "trust-krylov")
    is_newton_cg = solver is newton_cg and method is not None and not is_trust_region
    default("xtol" if is_newton_cg else "gtol", tol)
    if is_trust_region and options["gtol"] is not None:
        default("norm", 2)
    _fold_norm(options, x0)
    # Where gtol is scipy's only test, a solve that cannot meet it fails there too.
    tests_steps = is_newton_cg or solver in (lbfgsb, augmented_lagrangian)
    tests_steps |= solver is lbfgs and method is not None
    tests_steps |= str(method).lower() in ("slsqp", "trust-constr", "cobyla", "cobyqa")
    if not (tests_steps or (solver in (bfgs, lbfgs, newton_cg) and options["gtol"] is None)):
        return {}
    default("xtol", options.pop("xrtol", None))
    given = {name: options.pop(name, None) for name in ("gtol", "ftol", "xtol")}
    return MinimizeRules.as_option(given, is_newton_cg)


def _fold_norm(options: dict[str, Any], x0: PyTree) -> None:
    """‖g‖ₚ ≤ n^(1/p)·‖g‖∞, so a smaller ``gtol`` on the largest entry meets it in any norm."""
    order = options.pop("norm", np.inf)
    if isinstance(order, str) or not order >= 1:
        raise ValueError(f"jqn cannot honour norm={order}. The nearest is a norm of 1 or more.")
    if order != np.inf:
        size = sum(map(np.size, jax.tree.leaves(x0)))
        gtol = 1e-5 if options.get("gtol") is None else options["gtol"]  # scipy's default
        options["gtol"] = gtol / size ** (1 / order)


def _fold_line_search(options: dict[str, Any]) -> None:
    if options.keys() & {"maxls", "line_search_maxiter", "c2"}:
        trials = options.pop("maxls", options.pop("line_search_maxiter", MOST_TRIALS))
        flatness = options.pop("c2", CURVATURE)
        if not (trials >= 1 and 0 < flatness < 1):
            raise ValueError("A line search needs at least 1 trial, and a c2 between 0 and 1.")
        is_zoom = LineSearch.named(options.get("linesearch", "zoom")).flatness is not None
        options["linesearch"] = LineSearch(float(flatness) if is_zoom else None, int(trials))


def _scalar(fun: Any) -> Any:
    """scipy takes an array of one entry for a value."""

    def squeezed(output: Any) -> Any:
        if isinstance(output, tuple | list) and len(output) == 2:
            return squeezed(output[0]), output[1]
        return jnp.reshape(output, ()) if getattr(output, "size", None) == 1 else output

    return (lambda *args: squeezed(fun(*args))) if callable(fun) else fun


def scipy_method(fun: Fun, x0: np.ndarray, args: tuple = (), **options: Any) -> Any:
    """`jqn.minimize` as a ``method`` for ``scipy.optimize.minimize``, and so for ``basinhopping``.

    ``fun`` must be written in JAX. ``options={"solver": ...}`` chooses the method.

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
    from scipy.optimize import OptimizeResult

    names = ("jac", "hess", "hessp", "bounds", "constraints", "tol", "callback")
    given = {name: options.pop(name) for name in names if name in options}
    if type(fun).__name__ == "MemoizeJac":  # scipy's wrapper for jac=True needs NumPy arrays.
        fun, given["jac"] = fun.fun, True  # type: ignore[attr-defined]
    result = minimize(fun, x0, args, options.pop("solver", None), options=options, **given)
    fields = {
        name: np.array(result[name], float)
        if name in ("x", "jac")
        else np.asarray(result[name]).item()
        for name in ("x", "fun", "jac", "success", "status", "nit", "nfev", "njev", "violation")
        if result[name] is not None
    }
    fields["status"] *= not fields["success"]
    extras = {
        name: result[name] for name in ("hess_inv", "multipliers") if result[name] is not None
    }
    return OptimizeResult(**fields, **extras, message=result.message)
