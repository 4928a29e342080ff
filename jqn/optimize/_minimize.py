"""``scipy.optimize.minimize``."""

import inspect
from collections.abc import Callable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult, OptimizeWarning

import jqn
from jqn._loop import Result, Status
from jqn._loop.arguments import call_unchecked
from jqn._loop.callback import Iterate
from jqn._problem.layout import is_known
from jqn._problem.mistakes import can_take
from jqn._problem.modes import FIRST, FORWARD, NO_DERIVATIVE, SECOND
from jqn._problem.objective import as_tuple
from jqn.optimize import _callbacks as callbacks
from jqn.optimize._bounds import Sides
from jqn.optimize._call import SINGLE_EPS, Call, no_effect, require, sort_options, warn
from jqn.optimize._constraints import Constraints, listed
from jqn.optimize._door import door
from jqn.optimize._functions import Function, Posed, as_array, as_scalar, as_vector, pose
from jqn.optimize._minimize_fields import fields_of
from jqn.optimize._minimize_methods import METHODS, OWN
from jqn.optimize._minimize_solvers import named_solver, options_for, solver_for
from jqn.optimize._result import make_result

_LARGEST_DENSE = 1000  # With no method given, more unknowns than this get L-BFGS-B for BFGS.
_UNUSED = {
    "jac": "does not use gradient information (jac)",
    "hess": "does not use Hessian information (hess)",
    "hessp": "does not use Hessian-vector product information (hessp)",
    "bounds": "cannot handle bounds",
    "constraints": "cannot handle constraints",
}


def asks_for_jqn(method: Any) -> bool:
    return named_solver(method) is not None or method is jqn.scipy_method


@door(scipy.optimize.minimize, "x0", {"method": asks_for_jqn})
def minimize(
    call: Call,
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    method: Any = None,
    jac: Any = None,
    hess: Any = None,
    hessp: Any = None,
    bounds: Any = None,
    constraints: Any = (),
    tol: Any = None,
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
) -> OptimizeResult:
    """Minimise ``fun(x, *args)``, as ``scipy.optimize.minimize`` does.

    ``method`` is any of scipy's, which the nearest solver of jqn's serves (docs/moving.md), or the
    name of one of those. Each solver's own docstring has its formula and its paper.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import minimize
    >>> def fun(x):
    ...     return jnp.sum((x - jnp.array([1, 2.5])) ** 2)
    >>> result = minimize(fun, [2, 0], method="SLSQP", bounds=[(0, None), (0, 2)])
    >>> result.x.round(3).tolist(), result.status, result.solver
    ([1.0, 2.0], 0, 'jqn')
    """
    given = {"jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds, "constraints": constraints}
    x0 = call.array(x0, "x0")
    require(x0.ndim <= 1, "'x0' must only have one dimension.")
    x0 = x0.reshape(-1)
    if not callable(method):
        problem = Problem(call, fun, x0, args, method, tol, callback, options, **given)
        return problem.report(problem.solve())
    if jac is True:
        both = fun
        fun, given["jac"] = (lambda *a: both(*a)[0]), (lambda *a: both(*a)[1])
    options = ({} if tol is None else {"tol": tol}) | dict(options or {})
    return method(fun, x0, args=as_tuple(args), callback=callback, **given, **options)


class Problem:
    """The arguments of `minimize`, as a ``solver``, an ``objective`` and ``options`` of jqn's."""

    def __init__(
        self,
        call: Call,
        fun: Any,
        x0: Any,
        args: Any = (),
        method: Any = None,
        tol: Any = None,
        callback: Any = None,
        options: Mapping[str, Any] | None = None,
        **given: Any,
    ) -> None:
        method = _default_method(given, x0.size) if method is None else method
        self.call, self.x0, self.name = call, x0, str(method).lower()
        name, given = self.name, _usable(given, self.name, method)
        self.solver = solver_for(method, given, x0.size)
        if "jac" not in given and "jac" in METHODS.get(name, OWN).takes:
            call.if_single = {"jac": "3-point"}
        elif name in ("newton-cg", "slsqp"):  # They difference the gradient, or the constraints.
            call.if_single = {"options": {"eps": SINGLE_EPS**0.5, **(options or {})}}
        options = _translated(name, tol, dict(options or {}), "constraints" in given)
        self.bounds = (
            Sides.from_pairs(call, given["bounds"], x0.size) if "bounds" in given else None
        )
        start = self.bounds.clip(x0) if self.bounds else x0
        if name in ("nelder-mead", "powell") and is_known(start) and np.any(start != x0):
            warn("Initial guess is not within the specified bounds")
        fun, jac = call.unwrap(fun, given.get("jac"))
        if callable(jac) and "jac" in inspect.signature(self.solver.run).parameters:
            given["jac"] = jac
        self.is_differenced = not (jac is True or callable(jac))
        self.posed = posed = _pose(call, self.solver, fun, start, as_tuple(args), given, name)
        self.constraints = constraints = Constraints.parse(
            call, given.get("constraints"), start, may_leave=name != "trust-constr"
        )
        if call.needs_forward_mode and "mode" in inspect.signature(self.solver.run).parameters:
            options.setdefault("mode", "forward")

        self.is_shown = (options.pop("iprint", 1) > 0) & bool(options.pop("disp", False))
        if constraints or not call.is_plain:  # A low value may then be infeasible, or unseen.
            no_effect(f_target=options.pop("f_target", None))
        target, keeps_all = options.pop("f_target", -np.inf), options.pop("return_all", False)
        self.watcher = _Watcher(callback, name, target, start, keeps_all)
        options |= dict(zip(("jac", "hess", "hessp"), (posed.jac, *posed.others), strict=True))
        options |= {"bounds": self.bounds, **constraints.as_options()}
        if self.watcher.is_needed:
            options["callback"] = callbacks.for_solver(call, self.watcher)
        tol, self.objective = None if name in METHODS else tol, posed.fun
        self.options = options_for(self.solver, method, tol, options, x0.size)

    def solve(self) -> Result:
        result = call_unchecked(self.solver.run, self.objective, self.x0, **self.options)
        return self.call.confirmed(result)

    def report(self, result: Result) -> OptimizeResult:
        call, watcher, bounds = self.call, self.watcher, self.bounds
        fields = fields_of(call, result, self.posed, self.name, self.constraints, bounds)
        found = make_result(call, result, **fields)
        if self.posed.counted and self.is_differenced and bounds and "jac" in found:
            gradient = found["grad" if "grad" in found else "jac"]
            gradient[bounds.lb == bounds.ub] = np.nan  # They leave no room for a difference.
        if watcher.iterates is not None and call.is_plain:
            found["allvecs"] = watcher.iterates
        if watcher.has_reached_target:
            found.update(success=True, status=1, message="fun has reached f_target.")
        if self.is_shown and call.is_plain:
            _show(found, Status(int(result.status)), self.name)
        return found


def _default_method(given: Mapping[str, Any], size: int) -> str:
    if listed(given.get("constraints")):
        return "SLSQP"
    return "BFGS" if given.get("bounds") is None and size <= _LARGEST_DENSE else "L-BFGS-B"


def _usable(given: Mapping[str, Any], name: str, method: Any) -> dict[str, Any]:
    """As scipy does, it warns of what the method does not take, and leaves that out."""
    given = {key: a for key, a in given.items() if a is not None and a is not False}
    if not listed(given.get("constraints")):
        given.pop("constraints", None)
    takes = METHODS.get(name, OWN).takes.split()
    for key in [key for key in given if key not in takes]:
        warn(f"Method {method} {_UNUSED[key]}.", RuntimeWarning)
    kept = {key: a for key, a in given.items() if key in takes}
    if given.get("jac") is True and "jac" not in takes:
        kept["drops_jac"] = True
    return kept


def _translated(
    name: str, tol: Any, options: dict[str, Any], is_constrained: bool
) -> dict[str, Any]:
    if name not in METHODS:
        return options
    method = METHODS[name]
    require(
        0 < options.get("c1", 1e-9) < options.get("c2", 1 - 1e-9) < 1,
        "'c1' and 'c2' must satisfy 0 < c1 < c2 < 1.",
    )
    if options.get("adaptive"):  # jqn's simplex always is.
        del options["adaptive"]
    options = sort_options(
        dict.fromkeys(method.tol, tol) | options, method.options, method.tuning.split()
    )
    if name == "tnc":  # A negative tolerance asks for the default.
        options = {key: a for key, a in options.items() if not (is_known(a) and a < 0)}
    if is_known(options.get("maxiter")) and options.get("maxiter", 0) < 0:
        options["maxiter"] = 0
    if is_constrained and "xatol" in options:
        del options["xatol"]  # The default test finds x more closely than any such radius.
    elif name in ("cobyla", "cobyqa"):
        options |= {"fatol": np.inf} if "xatol" in options else {}
    if is_known(first := options.get("hess_inv0")) and first is not None:
        require(np.linalg.eigvalsh(first) > 0, "'hess_inv0' matrix isn't positive definite.")
    return options


def _pose(
    call: Call,
    solver: ModuleType,
    fun: Any,
    x: Any,
    args: tuple,
    given: Mapping[str, Any],
    name: str,
) -> Posed:
    def as_matrix(output: Any, xp: Any) -> Any:
        return as_array(output, xp).reshape(x.size, x.size)

    jac, hess, hessp = (given.get(key) for key in ("jac", "hess", "hessp"))
    # A string or an update strategy asks for an approximation, and jqn makes its own.
    has_hess = callable(hess) and not hasattr(hess, "initialize")
    if has_hess and x.size > _LARGEST_DENSE and name in ("newton-cg", "trust-ncg", "trust-krylov"):
        has_hess, hessp = False, _product_with(hess)  # It may be sparse, or an operator.
    has_hessp = callable(hessp) and not has_hess and name != "trust-constr"
    takes = inspect.signature(solver.run).parameters
    needs_second = "hessp" in takes and not (has_hess or has_hessp)
    of_value = SECOND if needs_second else FIRST if "jac" in takes else NO_DERIVATIVE
    of_jac = FORWARD if needs_second else NO_DERIVATIVE
    tidy = (lambda pair, xp: as_scalar(pair[0], xp)) if "drops_jac" in given else as_scalar
    return pose(
        call,
        x,
        args,
        Function(fun, tidy, of_value),
        Function(jac, as_vector, of_jac) if jac is True or callable(jac) else None,
        Function(hess, as_matrix) if has_hess else None,
        Function(hessp, as_vector, is_product=True) if has_hessp else None,
    )


def _product_with(hess: Any) -> Any:
    return lambda x, vector, *args: hess(x, *args) @ vector


class _Watcher:
    """It serves ``callback``, ``return_all`` and ``f_target``."""

    def __init__(self, callback: Any, name: str, target: float, x0: Any, keeps_all: bool) -> None:
        self.callback, self.target, self.has_reached_target = callback, target, False
        self.iterates = [np.copy(x0)] if keeps_all and is_known(x0) else None
        self.has_state = name == "trust-constr" and callback is not None and can_take(callback, 2)
        self.is_needed = callback is not None or keeps_all or target > -np.inf

    def __call__(self, iterate: Iterate) -> None:
        if self.iterates is not None:
            self.iterates.append(np.copy(iterate.x))
        result = callbacks.as_result(iterate, niter=int(iterate.nit))
        if self.has_state and callbacks.show(self.callback, result, result):
            raise StopIteration
        if self.callback is not None and not self.has_state:
            callbacks.show(self.callback, result)
        if iterate.fun <= self.target:
            self.has_reached_target = True
            raise StopIteration


def _show(result: OptimizeResult, status: Status, name: str) -> None:
    if not result.success and name in ("nelder-mead", "powell", "cg", "bfgs", "newton-cg"):
        limits = {
            Status.MAX_ITERATIONS: "iterations",
            Status.MAX_EVALUATIONS: "function evaluations",
        }
        message = (
            f"Maximum number of {limits[status]} reached." if status in limits else result.message
        )
        warn(message, OptimizeWarning if "jac" in METHODS[name].takes else RuntimeWarning)
    print(f"{result.message}\nfun = {result.fun:g}, nit = {result.nit}, nfev = {result.nfev}")
