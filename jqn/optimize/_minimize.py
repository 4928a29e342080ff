"""``scipy.optimize.minimize``."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from scipy.optimize import LbfgsInvHessProduct, OptimizeResult, OptimizeWarning

from jqn._loop import Result, Status
from jqn._loop.arguments import call_unchecked
from jqn._loop.callback import Iterate
from jqn._problem.layout import is_known
from jqn._problem.mistakes import can_take
from jqn._problem.objective import as_tuple
from jqn._scipy import minimize as shared
from jqn.optimize import _callbacks as callbacks
from jqn.optimize._bounds import Sides
from jqn.optimize._call import Call, no_effect, require, sort_options, warn
from jqn.optimize._constraints import listed, pose_constraints
from jqn.optimize._functions import Function, Posed, as_array, as_scalar, as_vector, pose
from jqn.optimize._minimize_methods import METHODS, OWN
from jqn.optimize._result import code_of, make_result

_LARGEST_DENSE = 1000  # With no method given, more unknowns than this get L-BFGS-B for BFGS.
_UNUSED = {
    "jac": "does not use gradient information (jac)",
    "hess": "does not use Hessian information (hess)",
    "hessp": "does not use Hessian-vector product information (hessp)",
    "bounds": "cannot handle bounds",
    "constraints": "cannot handle constraints",
}


def minimize(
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

    >>> from jqn.optimize import minimize
    >>> def fun(x):
    ...     return (x[0] - 1) ** 2 + (x[1] - 2.5) ** 2
    >>> result = minimize(fun, [2, 0], method="SLSQP", bounds=[(0, None), (0, 2)])
    >>> result.x.round(6).tolist(), result.status
    ([1.0, 2.0], 0)
    """
    given = {"jac": jac, "hess": hess, "hessp": hessp, "bounds": bounds, "constraints": constraints}
    with Call(x0) as call:
        x0 = call.array(x0)
        require(x0.ndim <= 1, "'x0' must only have one dimension.")
        x0 = x0.reshape(-1)
        if not callable(method):
            problem = Problem(call, fun, x0, args, method, tol, callback, options, **given)
            return problem.report(
                call_unchecked(problem.solver.run, problem.objective, x0, **problem.options)
            )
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
        self.call, self.name = call, str(method).lower()
        name, given = self.name, _usable(given, self.name, method)
        options = _translated(name, tol, dict(options or {}), "constraints" in given)
        bounds = Sides.from_pairs(call, given["bounds"], x0.size) if "bounds" in given else None
        start = bounds.clip(x0) if bounds else x0
        if name in ("nelder-mead", "powell") and is_known(start) and np.any(start != x0):
            warn("Initial guess is not within the specified bounds")
        self.posed = posed = _pose(call, fun, start, as_tuple(args), given, name)
        self.is_differenced = not (given.get("jac") is True or callable(given.get("jac")))
        is_smooth = "jac" in METHODS.get(name, OWN).takes or "constraints" in given
        if posed.needs_forward_mode and is_smooth and name in METHODS:
            options["mode"] = "forward"
        constraints = pose_constraints(
            call, given.get("constraints"), start, name != "trust-constr"
        )

        self.is_shown = (options.pop("iprint", 1) > 0) & bool(options.pop("disp", False))
        if constraints or not call.is_plain:  # A low value may then be infeasible, or unseen.
            no_effect(f_target=options.pop("f_target", None))
        target, keeps_all = options.pop("f_target", -np.inf), options.pop("return_all", False)
        self.watcher = _Watcher(callback, name, target, start, keeps_all)
        observe = callbacks.in_scipys_form(call, self.watcher) if self.watcher.is_needed else None
        derivatives = dict(zip(("jac", "hess", "hessp"), (posed.jac, *posed.others), strict=True))
        tol, self.objective = None if name in METHODS else tol, posed.fun
        self.solver, self.options = shared.translate(
            x0, method, derivatives, bounds, constraints, tol, observe, options
        )

    def report(self, result: Result) -> OptimizeResult:
        call, watcher = self.call, self.watcher
        found = make_result(call, result, **_fields(call, result, self.posed, self.name))
        if (
            self.posed.counted
            and self.is_differenced
            and "bounds" in self.options
            and "jac" in found
        ):
            sides = self.options["bounds"]  # They leave no room for a difference.
            found.jac[sides.lb == sides.ub] = np.nan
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


def _pose(call: Call, fun: Any, x: Any, args: tuple, given: Mapping[str, Any], name: str) -> Posed:
    def as_matrix(output: Any, xp: Any) -> Any:
        return as_array(output, xp).reshape(x.size, x.size)

    value = Function(
        fun, (lambda pair, xp: as_scalar(pair[0], xp)) if "drops_jac" in given else as_scalar
    )
    jac, hess, hessp = (given.get(key) for key in ("jac", "hess", "hessp"))
    # A string or an update strategy asks for an approximation, and jqn makes its own.
    has_hess = callable(hess) and not hasattr(hess, "initialize")
    if has_hess and x.size > _LARGEST_DENSE and name in ("newton-cg", "trust-ncg", "trust-krylov"):
        has_hess, hessp = False, _product_with(hess)  # It may be sparse, or an operator.
    has_hessp = callable(hessp) and not has_hess and name != "trust-constr"
    posed = pose(
        call,
        x,
        args,
        value,
        Function(jac, as_vector) if jac is True or callable(jac) else None,
        Function(hess, as_matrix) if has_hess else None,
        Function(hessp, as_vector, is_product=True) if has_hessp else None,
    )
    if (
        not posed.is_traced
        and name in METHODS
        and "hess" in METHODS[name].takes
        and name != "trust-constr"
    ):
        require(jac is not None, f"{name} needs jac, or a function that JAX can trace.")
        has_second = name == "newton-cg" or hess is not None or hessp is not None
        require(has_second, f"{name} needs hess, or a function that JAX can trace.")
    return posed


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


def _fields(call: Call, result: Result, posed: Posed, name: str) -> dict[str, Any]:
    xp, method, state = call.xp, METHODS.get(name, OWN), call.fetched(result.state._loop)
    fields = {
        "status": code_of(call, result.status, method.codes),
        "fun": result.fun,
        "x": result.x,
    }
    fields |= {"nit": result.nit, "nfev": posed.calls(0, result.nfev)}
    if "jac" in method.takes and result.jac is not None:
        fields |= {
            "jac": result.jac,
            "njev": posed.calls(1, result.nit + 1 if posed.counted else result.nfev),
        }
    if "hess" in method.takes and name in METHODS:
        fields["nhev"] = posed.calls(2, posed.calls(3, result.nit))
    if result.hess_inv is not None and name != "tnc":
        fields["hess_inv"] = _hess_inv(call, result)
    zero = 0 * state.point.value
    violation = zero if result.violation is None else result.violation
    if name == "slsqp":
        fields["multipliers"] = xp.concatenate(list(call.fetched(result.multipliers)))
    if name in ("cobyla", "cobyqa"):
        fields["maxcv"] = violation
    if name == "trust-constr":
        fields |= {
            "grad": result.jac,
            "lagrangian_grad": state.point.detail.gradient,
            "niter": result.nit,
        }
        fields |= {"optimality": state.measures.optimality, "constr_violation": violation}
        fields["method"] = "sqp"
    if name == "nelder-mead":
        simplex = state.method_state.simplex
        order = xp.argsort(simplex.values)
        fields["final_simplex"] = simplex.vertices[order], simplex.values[order]
    if name == "powell":
        fields["direc"] = xp.eye(state.point.x.size)
    return fields


def _hess_inv(call: Call, result: Result) -> Any:
    """A matrix; or for L-BFGS an operator, which in a plain call is scipy's on jqn's pairs."""
    history = getattr(result.hess_inv._model, "history", None)
    if history is None:
        return result.hess_inv.todense()
    if not call.is_plain:
        return result.hess_inv
    ring = jax.device_get(history.ring)
    order = np.roll(np.arange(len(ring.rho)), -ring.taken)
    order = order[ring.rho[order] > 0]
    return LbfgsInvHessProduct(ring.s[order], ring.y[order])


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
