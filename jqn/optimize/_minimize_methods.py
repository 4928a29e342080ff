"""For each method of scipy's ``minimize``: what it takes, its solver, its options and its codes."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from jqn._loop import Status
from jqn.optimize._result import Codes


class Method(NamedTuple):
    solver: str
    takes: str  # of jac, hess, hessp, bounds and constraints
    options: Mapping[str, str]  # that have a meaning, each with the name that it goes on under
    tuning: str  # the options that have no effect
    tol: tuple[str, ...]  # what tol stands for
    codes: Codes


def _same(names: str, **others: str) -> dict[str, str]:
    """Options that keep their names, and others that do not. Every method takes the two added."""
    return {name: name for name in [*names.split(), "disp", "return_all"]} | others


def _codes(other: int, limit: int, **own: int) -> dict[Any, int]:
    limits = {Status.MAX_ITERATIONS: limit, Status.MAX_EVALUATIONS: limit, Status.STOPPED: 99}
    return {None: other, **limits, **{Status[name]: code for name, code in own.items()}}


_DIFFERENCES = "eps finite_diff_rel_step workers"
_LINE_SEARCH = _codes(2, 1, NON_FINITE=3)
_SIMPLEX = _codes(3, 2, MAX_EVALUATIONS=1)
_REGION = "initial_trust_radius max_trust_radius eta inexact subproblem_maxiter workers"


def _trust_region(solver: str, takes: str) -> Method:
    return Method(solver, takes, _same("maxiter gtol"), _REGION, ("gtol",), _codes(2, 1))


METHODS = {
    "nelder-mead": Method(
        "nelder_mead",
        "bounds",
        _same("maxiter maxfev initial_simplex xatol fatol"),
        "adaptive",
        ("xatol", "fatol"),
        _SIMPLEX,
    ),
    "powell": Method(
        "nelder_mead",
        "bounds",
        _same("maxiter maxfev", xtol="xatol", ftol="fatol"),
        "direc",
        ("xtol", "ftol"),
        _SIMPLEX,
    ),
    "cg": Method(
        "nonlinear_cg",
        "jac",
        _same("maxiter gtol norm c2"),
        f"{_DIFFERENCES} c1",
        ("gtol",),
        _LINE_SEARCH,
    ),
    "bfgs": Method(
        "bfgs",
        "jac",
        _same("maxiter gtol norm xrtol c2 hess_inv0 line_search_maxiter"),
        f"{_DIFFERENCES} c1",
        ("gtol",),
        _LINE_SEARCH,
    ),
    "newton-cg": Method(
        "newton_cg",
        "jac hess hessp",
        _same("maxiter xtol"),
        "eps workers c1 c2",
        ("xtol",),
        _LINE_SEARCH,
    ),
    "l-bfgs-b": Method(
        "lbfgsb",
        "jac bounds",
        _same("maxiter maxfun maxcor maxls ftol gtol"),
        f"{_DIFFERENCES} iprint",
        ("ftol", "gtol"),
        _codes(2, 1),
    ),
    "tnc": Method(
        "lbfgsb",
        "jac bounds",
        _same("maxiter maxfun ftol xtol gtol"),
        f"{_DIFFERENCES} scale offset mesg_num maxCGit eta stepmx accuracy minfev rescale",
        ("ftol", "xtol", "gtol"),
        _codes(6, 3, CONVERGED_FTOL=1, CONVERGED_XTOL=2, LINE_SEARCH_FAILED=4),
    ),
    "cobyla": Method(
        "nelder_mead",
        "bounds constraints",
        _same("f_target", maxiter="maxfev", tol="xatol"),
        "rhobeg catol",
        ("tol",),
        _codes(7, 3, STOPPED=30, NON_FINITE=-2),
    ),
    "cobyqa": Method(
        "nelder_mead",
        "bounds constraints",
        _same("maxiter maxfev f_target", final_tr_radius="xatol"),
        "feasibility_tol initial_tr_radius scale",
        ("final_tr_radius",),
        _codes(-2, 6, MAX_EVALUATIONS=5, STOPPED=3, INFEASIBLE=-1),
    ),
    # Its ftol bounds the violation and the gradient of the Lagrangian too.
    "slsqp": Method(
        "sqp",
        "jac bounds constraints",
        _same("maxiter iprint", ftol="gtol"),
        _DIFFERENCES,
        ("ftol",),
        _codes(8, 9, INFEASIBLE=4),
    ),
    "trust-constr": Method(
        "sqp",
        "jac hess hessp bounds constraints",
        _same("maxiter gtol xtol", verbose="disp"),
        "barrier_tol sparse_jacobian finite_diff_rel_step initial_constr_penalty initial_tr_radius "
        "initial_barrier_parameter initial_barrier_tolerance factorization_method workers",
        ("gtol", "xtol"),
        _codes(4, 0, STOPPED=3, CONVERGED_GTOL=1, CONVERGED_PRECISION=1, CONVERGED_XTOL=2),
    ),
    "dogleg": _trust_region("newton", "jac hess"),
    "trust-exact": _trust_region("newton", "jac hess"),
    "trust-ncg": _trust_region("newton_cg", "jac hess hessp"),
    "trust-krylov": _trust_region("newton_cg", "jac hess hessp"),
}
# For the name of a solver of jqn's, whose options are its own.
OWN = Method("", "jac hess hessp bounds constraints", {}, "", (), _LINE_SEARCH)
