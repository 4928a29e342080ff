"""``scipy.optimize.fixed_point``."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, default, given, require, unpacked
from jqn.optimize._door import door
from jqn.optimize._functions import Function, as_array, pose
from jqn.optimize._scalar_roots import Root
from jqn.optimize._solvers import naming_own, own_solver, solve
from jqn.optimize._tolerances import FixedPointRules
from jqn.solvers.roots import anderson

_XTOL, _MAXITER = default(1e-8), default(500)
_MEMORY = {"del2": 10, "iteration": 0}


@door(scipy.optimize.fixed_point, "x0", naming_own())
def fixed_point(
    call: Call,
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    xtol: Any = _XTOL,
    maxiter: Any = _MAXITER,
    method: str = "del2",
) -> Any:
    """Solve x = ``func(x, *args)`` by `jqn.anderson`, as ``scipy.optimize.fixed_point`` does.

    Under ``jit`` and ``vmap`` a failure gives NaN, since it cannot raise.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import fixed_point
    >>> round(float(fixed_point(jnp.cos, 1.0)), 5)
    0.73909
    """
    method = "del2" if own_solver(method) is anderson else method
    require(method in _MEMORY, f'method must be "del2" or "iteration", not {method!r}.')
    x0, args = call.array(x0, "x0"), unpacked(args)
    posed = pose(call, x0, args, Function(func, as_array))
    if (shape := np.broadcast_shapes(x0.shape, posed.output.shape)) != x0.shape:
        x0 = namespace(x0).broadcast_to(x0, shape)
        posed = pose(call, x0, args, Function(func, as_array))
    options = {"memory": _MEMORY[method], "maxiter": given(maxiter)}
    result = solve(
        call, anderson, posed.fun, x0, options, FixedPointRules.as_option({"xtol": given(xtol)})
    )
    return Root.of(call, result, result.nfev).outputs(call, method, False, True)
