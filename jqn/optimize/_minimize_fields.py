"""The fields that each method of scipy's ``minimize`` returns."""

from typing import Any

import jax
import numpy as np
from scipy import sparse
from scipy.optimize import LbfgsInvHessProduct

from jqn._loop import Result
from jqn._problem.options import SIZE_LIMIT
from jqn.optimize._bounds import Sides
from jqn.optimize._call import Call
from jqn.optimize._constraints import Constraints
from jqn.optimize._functions import Posed
from jqn.optimize._minimize_methods import METHODS, OWN
from jqn.optimize._result import code_of


def fields_of(
    call: Call,
    result: Result,
    posed: Posed,
    name: str,
    constraints: Constraints,
    bounds: Sides | None,
) -> dict[str, Any]:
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
        fields |= {"grad": result.jac, "niter": result.nit}
        fields |= _of_each_constraint(call, result, constraints, bounds)
        fields |= {"optimality": state.measures.optimality, "constr_violation": violation}
        fields["method"] = "sqp"
    if name == "nelder-mead":
        simplex = state.method_state.simplex
        order = xp.argsort(simplex.values)
        fields["final_simplex"] = simplex.vertices[order], simplex.values[order]
    if name == "powell":
        fields["direc"] = xp.eye(state.point.x.size)
    return fields


def _of_each_constraint(
    call: Call, result: Result, constraints: Constraints, bounds: Sides | None
) -> dict[str, Any]:
    """In "trust-constr", any bounds are the last constraint, and ``jac`` is the constraints'."""
    values, jacobians, v = constraints.at_solution(call, result.x, result.multipliers)
    x, gradient = call.fetched((result.x, result.state._loop.point.detail.gradient))
    if bounds is not None:
        is_held = (bounds.active_mask(call.xp, x) * gradient < 0) | (bounds.lb == bounds.ub)
        is_sparse = call.is_plain and (not constraints or x.size > SIZE_LIMIT)
        values.append(x + 0)
        jacobians.append(
            sparse.eye_array(x.size, format="csr") if is_sparse else call.xp.eye(x.size)
        )
        v.append(call.xp.where(is_held, -gradient, 0))
        gradient = gradient + v[-1]
    return {"constr": values, "jac": jacobians, "v": v, "lagrangian_grad": gradient}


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
