"""``scipy.optimize.linprog``."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from jqn._loop import Status
from jqn.optimize import _callbacks as callbacks
from jqn.optimize._bounds import Sides
from jqn.optimize._call import Call, Untraceable, no_effect, require, sort_options
from jqn.optimize._door import door
from jqn.optimize._result import code_of, make_result
from jqn.optimize._solvers import naming_own, own_solver
from jqn.solvers.constrained import qp

_METHODS = "highs", "highs-ds", "highs-ipm", "interior-point", "revised simplex", "simplex"
_CODES = {Status.MAX_ITERATIONS: 1, Status.INFEASIBLE: 2, Status.UNBOUNDED: 3, None: 4}
_OPTIONS = {"maxiter": "maxiter", "disp": "disp"}
# The solve goes on to rounding level, which meets all the tolerances among these.
_TUNING = """presolve time_limit tol autoscale rr rr_method dual_feasibility_tolerance
primal_feasibility_tolerance ipm_optimality_tolerance simplex_dual_edge_weight_strategy
mip_rel_gap mip_max_nodes alpha0 beta sparse lstsq sym_pos cholesky pc ip permc_spec bland
maxupdate mast pivot"""
_LARGEST_DENSE = 2000  # unknowns and constraints together


@door(scipy.optimize.linprog, "c A_ub b_ub A_eq b_eq", naming_own())
def linprog(
    call: Call,
    c: Any,
    A_ub: Any = None,
    b_ub: Any = None,
    A_eq: Any = None,
    b_eq: Any = None,
    bounds: Any = (0, None),
    method: str = "highs",
    callback: Any = None,
    options: Mapping[str, Any] | None = None,
    x0: Any = None,
    integrality: Any = None,
) -> OptimizeResult:
    """Minimise cᵀx where A_ub·x ≤ b_ub and A_eq·x = b_eq, as ``scipy.optimize.linprog`` does.

    On JAX arrays, `jqn.qp` serves every method. It is dense and has no integer variables, so a
    plain call that is large or has ``integrality`` goes to scipy all the same.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import linprog
    >>> result = linprog(jnp.array([-1, -2]), A_ub=[[1, 1]], b_ub=[4], bounds=(0, 3))
    >>> result.x.round(3).tolist(), result.ineqlin.marginals.round(3).tolist()
    ([1.0, 3.0], [-1.0])
    """
    require(
        own_solver(method) is qp or str(method).lower() in _METHODS, f"Unknown solver {method!r}"
    )
    cost = call.array(c, "c").reshape(-1)
    upper, equal = (None if b is None else call.array(b, "b").reshape(-1) for b in (b_ub, b_eq))
    size = sum(a.size for a in (cost, upper, equal) if a is not None)
    if np.any(integrality) or (size > _LARGEST_DENSE and not call.must_run):
        require(not call.must_run, "Integer variables need scipy, which runs only in a plain call.")
        raise Untraceable("jqn.qp is dense, and has no integer variables.")
    no_effect(x0=x0)
    own = sort_options(options, _OPTIONS, _TUNING.split())
    own.pop("disp", None)
    if callback is not None:
        own["callback"] = callbacks.for_solver(call, lambda at: callback(callbacks.as_result(at)))
    (G, h), (A, b) = _rows(call, A_ub, upper, cost, "ub"), _rows(call, A_eq, equal, cost, "eq")
    sides = _sides(call, bounds, cost.size)
    if sides is None:
        fields = dict.fromkeys(["x", "fun", "slack", "con"]) | {"success": False, "nit": 0}
        return OptimizeResult(fields, status=2, message="A lower bound exceeds its upper bound.")
    own |= {"G": G, "h": h} if len(h) else {}
    own |= {"A": A, "b": b} if len(b) else {}
    result = qp.run(None, cost, bounds=sides, **own)

    xp, (x, (eq, ineq)) = call.xp, call.fetched((result.x, result.multipliers))
    reduced = cost + G.T @ ineq - A.T @ eq
    parts = {
        "lower": (x - sides.lb, xp.where(sides.lb > -np.inf, xp.maximum(reduced, 0), 0)),
        "upper": (sides.ub - x, xp.where(sides.ub < np.inf, xp.minimum(reduced, 0), 0)),
        "eqlin": (b - A @ x, eq),
        "ineqlin": (h - G @ x, -ineq),
    }
    fields = {"fun": result.fun, "x": x, "slack": h - G @ x, "con": b - A @ x}
    if call.is_plain and not result.success:
        fields, parts = dict.fromkeys(fields), dict.fromkeys(parts, (None, None))
    fields |= {name: make_result(call, residual=r, marginals=m) for name, (r, m) in parts.items()}
    return make_result(
        call, result, status=code_of(call, result.status, _CODES), **fields, nit=result.nit
    )


def _rows(call: Call, matrix: Any, vector: Any, cost: Any, name: str) -> tuple[Any, Any]:
    matrix = (
        np.zeros((0, cost.size), cost.dtype) if matrix is None else call.array(matrix, f"A_{name}")
    )
    vector = np.zeros(0, cost.dtype) if vector is None else vector
    shape = vector.size, cost.size
    require(
        matrix.shape == shape or matrix.size == vector.size == 0,
        f"A_{name} must have shape {shape}, not {matrix.shape}.",
    )
    for array in (cost, matrix, vector):
        require(abs(array) < np.inf, f"c, A_{name} and b_{name} must hold no infinity or NaN.")
    return matrix.reshape(shape), vector


def _sides(call: Call, bounds: Any, size: int) -> Sides | None:
    """One pair may serve all the variables. Bounds that cross make a program infeasible."""
    if not hasattr(bounds, "lb"):
        bounds = (0, None) if bounds is None or len(bounds) == 0 else bounds
        bounds = [bounds] if len(bounds) == 2 and not any(map(_is_pair, bounds)) else bounds
    try:
        return Sides.from_pairs(call, bounds, size)
    except ValueError as error:
        if "upper bound is less" not in str(error) or not call.is_plain:
            raise
    return None


def _is_pair(item: Any) -> bool:
    return isinstance(item, list | tuple) or np.ndim(item) > 0
