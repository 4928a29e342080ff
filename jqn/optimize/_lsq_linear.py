"""``scipy.optimize.lsq_linear``."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from scipy import sparse
from scipy.optimize import OptimizeResult

from jqn._linalg.dense import matmul
from jqn._loop import Result, Status
from jqn.optimize._bounds import Sides
from jqn.optimize._call import Call, default, given, no_effect, require
from jqn.optimize._door import door
from jqn.optimize._functions import as_array
from jqn.optimize._result import code_of, make_result
from jqn.optimize._solvers import naming_own, own_solver, solve
from jqn.optimize._tolerances import FitRules
from jqn.solvers.least_squares import levenberg_marquardt

_TOL = default(1e-10)
_CODES = {Status.CONVERGED_FTOL: 2, Status.MAX_ITERATIONS: 0, None: -1}


@door(scipy.optimize.lsq_linear, "A b", naming_own())
def lsq_linear(
    call: Call,
    A: Any,
    b: Any,
    bounds: Any = (-np.inf, np.inf),
    method: str = "trf",
    tol: Any = _TOL,
    lsq_solver: str | None = None,
    lsmr_tol: Any = None,
    max_iter: Any = None,
    verbose: int = 0,
    *,
    lsmr_maxiter: Any = None,
) -> OptimizeResult:
    """Minimise ‖A·x - b‖² / 2 within bounds, as ``scipy.optimize.lsq_linear`` does.

    If A or b is a JAX array, `jqn.levenberg_marquardt` serves both methods. It keeps a
    sparse A sparse.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import lsq_linear
    >>> A = jnp.array([[1, 0], [0, 1], [1, 1]])
    >>> lsq_linear(A, [1, 3, 4], bounds=(0, 2)).x.round(3).tolist()
    [1.5, 2.0]
    """
    is_own = own_solver(method) is levenberg_marquardt
    require(is_own or method in ("trf", "bvls"), "`method` must be 'trf' or 'bvls'")
    no_effect(lsq_solver=lsq_solver, lsmr_tol=lsmr_tol, lsmr_maxiter=lsmr_maxiter)
    result, sides = solve_linear(call, A, b, bounds, max_iter, given(tol))
    x, gradient = call.fetched((result.x, result.state._loop.point.grad))
    fields = {
        "fun": result.fun,
        "x": x,
        "cost": result.cost,
        "active_mask": sides.active_mask(call.xp, x),
        "nit": result.nit,
    }
    fields["optimality"] = sides.optimality(call.xp, x, gradient)
    found = make_result(call, result, status=code_of(call, result.status, _CODES, 1), **fields)
    if verbose and call.is_plain:
        print(found.message)
    return found


def solve_linear(
    call: Call, A: Any, b: Any, bounds: Any, maxiter: Any, ftol: Any = None
) -> tuple[Result, Sides]:
    options = {"maxiter": maxiter}
    if sparse.issparse(A):
        A = sparse.coo_array(A, dtype=float)
        options["jac_sparsity"] = A
    else:
        A = call.array(as_array(A, np) if hasattr(A, "matvec") else A, "A")
    b = call.array(b, "b")
    require(
        A.ndim == 2 and b.shape == A.shape[:1], f"A has shape {A.shape}, and b has shape {b.shape}."
    )
    sides = Sides.from_sides(call, bounds, A.shape[1])

    def residuals(x: Any) -> Any:
        if sparse.issparse(A):
            return jnp.asarray(-b, x.dtype).at[A.row].add(A.data.astype(x.dtype) * x[A.col])
        return matmul(A, x) - b

    start, rules = np.zeros(A.shape[1], b.dtype), FitRules.as_option({"ftol": ftol})
    options["bounds"] = None if sides.is_free else sides
    return solve(call, levenberg_marquardt, residuals, start, options, rules), sides
