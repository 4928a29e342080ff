"""scipy's constraints, with their functions traced or put on the host."""

import types
from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from jqn._scipy.calls import unpacked
from jqn.optimize._call import Call, no_effect, warn
from jqn.optimize._functions import Function, as_array, as_vector, pose


def listed(constraints: Any) -> list[Any]:
    is_one = isinstance(constraints, Mapping) or hasattr(constraints, "lb")
    return [constraints] if is_one else list(constraints or ())


def pose_constraints(
    call: Call, constraints: Any, x: Any, may_be_infeasible: bool = True
) -> list[Any]:
    """As `jqn.minimize` takes them. Only scipy's "trust-constr" honours ``keep_feasible``."""

    def as_jacobian(output: Any, xp: Any) -> Any:
        return as_array(output, xp).reshape(-1, np.size(x))

    def posed(fun: Any, jac: Any, args: tuple) -> dict[str, Any]:
        given = Function(jac, as_jacobian) if callable(jac) else None
        functions = pose(call, x, args, Function(fun, as_vector), given)
        return {"fun": functions.fun, "jac": functions.jac}

    def convert(constraint: Any) -> Any:
        if isinstance(constraint, Mapping):
            if "type" not in constraint:
                raise KeyError('A constraint needs a "type" of "eq" or "ineq".')
            if "fun" not in constraint:
                raise ValueError('A constraint needs a function "fun".')
            args = unpacked(constraint.get("args", ()), constraint["fun"])
            return {
                "type": constraint["type"],
                **posed(constraint["fun"], constraint.get("jac"), args),
            }
        if not hasattr(constraint, "lb"):
            return constraint  # The error comes from `jqn.minimize`.
        fields = {"lb": constraint.lb, "ub": constraint.ub, "hess": None}
        fields["keep_feasible"] = not may_be_infeasible and constraint.keep_feasible
        if may_be_infeasible and np.any(constraint.keep_feasible):
            warn("This method ignores a constraint's `keep_feasible`.")
        if isinstance(constraint, Bounds):
            return types.SimpleNamespace(A=np.eye(np.size(x)), **fields)
        if hasattr(constraint, "A"):
            return types.SimpleNamespace(A=call.array(constraint.A), **fields)
        no_effect(**{"a constraint's hess": constraint.hess if callable(constraint.hess) else None})
        return types.SimpleNamespace(**posed(constraint.fun, constraint.jac, ()), **fields)

    return list(map(convert, listed(constraints)))
