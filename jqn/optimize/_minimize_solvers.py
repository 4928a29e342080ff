"""The solver that serves a method of ``minimize``, and its options for scipy's."""

import difflib
import inspect
from collections.abc import Mapping
from types import ModuleType
from typing import Any

import jax.numpy as jnp
import numpy as np

import jqn
from jqn._loop import driver
from jqn._problem.mistakes import hint_for_option
from jqn._steps.line_search import CURVATURE, MOST_TRIALS, LineSearch
from jqn.optimize._minimize_methods import METHODS
from jqn.optimize._solvers import own_solver
from jqn.optimize._tolerances import MinimizeRules, SimplexRules
from jqn.solvers.constrained import augmented_lagrangian, sqp
from jqn.solvers.derivative_free import nelder_mead
from jqn.solvers.newton import newton_cg
from jqn.solvers.quasi_newton import bfgs, lbfgs, lbfgsb

_MINIMISERS = """
lbfgs lbfgsb owlqn bfgs dfp sr1 ssbroyden newton newton_cg saddle_free_newton gradient_descent
block_descent subgradient first_order sgd adagrad rmsprop adadelta adam adamw proximal_gradient
projected_gradient admm augmented_lagrangian penalty sqp nelder_mead annealing nonlinear_cg cma_es
differential_evolution basinhopping
"""
_LBFGS_IN_JAX_SCIPY = "l-bfgs-experimental-do-not-rely-on-this"
_LARGEST_SQP = 1000  # unknowns. Its matrices are dense.
_SIMPLEX_TOLERANCE = 1e-4  # scipy's default xatol and fatol
_NAMES = {"maxcor": "memory", "maxfun": "maxfev", "maxgrad": "maxfev", "xrtol": "xtol"}


def named_solver(method: Any) -> ModuleType | None:
    """If the method is none of scipy's."""
    return lbfgs if str(method).lower() == _LBFGS_IN_JAX_SCIPY else own_solver(method, METHODS)


def solver_for(method: Any, given: Mapping[str, Any], size: int) -> ModuleType:
    name, own = str(method).lower(), named_solver(method)
    if own is not None and own.__name__.removeprefix("jqn.") in _MINIMISERS.split():
        return own
    if name not in METHODS:
        nearest = difflib.get_close_matches(name, [*METHODS, *_MINIMISERS.split()], 1, cutoff=0)[0]
        raise ValueError(f"Unknown solver {method}. The nearest is {nearest!r}.")
    # No local solver takes constraints and no derivatives.
    solver: ModuleType = sqp if "constraints" in given else getattr(jqn, METHODS[name].solver)
    is_large = size > _LARGEST_SQP and not callable(given.get("hess"))
    return augmented_lagrangian if solver is sqp and is_large else solver


def options_for(
    solver: ModuleType, method: Any, tol: Any, options: dict[str, Any], size: int
) -> dict[str, Any]:
    """Under the solver's own names. One that it lacks is an error."""
    parameters = inspect.signature(solver.run).parameters
    own = {name: p for name, p in parameters.items() if p.kind == p.KEYWORD_ONLY}
    rules = _take_tolerances(solver, method, tol, options, size)
    if "linesearch" in own:
        _fold_line_search(options)
    found: dict[str, Any] = {}
    for name, value in options.items():
        ours = _NAMES.get(name, name)
        if value is None:
            continue
        if ours not in own:
            what = "constraints" if name in ("eq", "ineq") else name
            hint = hint_for_option(what, own)
            raise ValueError(f"{solver.__name__} cannot honour {what}. {hint}")
        # Two limits on the same count both hold.
        found[ours] = jnp.minimum(value, found[ours]) if ours in found else value
    for name in [name for name, p in own.items() if p.default is p.empty and name not in found]:
        raise TypeError(f"{solver.__name__} needs options={{{name!r}: ...}}.")
    return found | rules


def _take_tolerances(
    solver: ModuleType, method: Any, tol: Any, options: dict[str, Any], size: int
) -> dict[str, Any]:
    """Set the options that ``tol`` stands for. Return the rules for those that are scipy's own."""

    def default(name: str, value: Any) -> None:
        options[name] = value if options.get(name) is None else options[name]

    if solver is nelder_mead:
        is_given = any(options.get(name) is not None for name in ("xatol", "fatol"))
        for name in ("xatol", "fatol"):
            default(name, _SIMPLEX_TOLERANCE if tol is None and is_given else tol)
        return {} if options["xatol"] is None else {driver.RULES: SimplexRules.parse}
    is_trust_region = str(method).lower() in ("trust-ncg", "trust-krylov")
    is_newton_cg = solver is newton_cg and not is_trust_region
    default("xtol" if is_newton_cg else "gtol", tol)
    if is_trust_region and options["gtol"] is not None:
        default("norm", 2)
    _fold_norm(options, size)
    # Where gtol is scipy's only test, a solve that cannot meet it fails there too.
    tests_steps = is_newton_cg or solver in (lbfgs, lbfgsb, augmented_lagrangian)
    tests_steps |= str(method).lower() in ("slsqp", "trust-constr", "cobyla", "cobyqa")
    if not (tests_steps or (solver in (bfgs, newton_cg) and options["gtol"] is None)):
        return {}
    default("xtol", options.pop("xrtol", None))
    given = {name: options.pop(name, None) for name in ("gtol", "ftol", "xtol")}
    return MinimizeRules.as_option(given, is_newton_cg)


def _fold_norm(options: dict[str, Any], size: int) -> None:
    """‖g‖ₚ ≤ n^(1/p)·‖g‖∞, so a smaller ``gtol`` on the largest entry meets it in any norm."""
    order = options.pop("norm", np.inf)
    if isinstance(order, str) or not order >= 1:
        raise ValueError(f"jqn cannot honour norm={order}. The nearest is a norm of 1 or more.")
    if order != np.inf:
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
