"""``scipy.optimize.dual_annealing``."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from jqn._loop import Status
from jqn._loop.callback import Iterate
from jqn._loop.status import is_success
from jqn._problem.modes import FIRST, NO_DERIVATIVE
from jqn.optimize import _callbacks as callbacks
from jqn.optimize._bounds import Sides, namespace
from jqn.optimize._call import Call, default, is_key, no_effect, require, unpacked
from jqn.optimize._door import door
from jqn.optimize._functions import Function, as_scalar, as_vector, pose
from jqn.optimize._result import code_of, make_result
from jqn.optimize._solvers import solve
from jqn.solvers.derivative_free import annealing

_TEMPERATURE, _RATIO, _VISIT, _ACCEPT = map(default, (5230.0, 2e-5, 2.62, -5.0))
_MAXITER = 1000


@door(scipy.optimize.dual_annealing, "x0 bounds", {"rng": is_key, "seed": is_key})
def dual_annealing(
    call: Call,
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    maxiter: Any = _MAXITER,
    minimizer_kwargs: Mapping[str, Any] | None = None,
    initial_temp: Any = _TEMPERATURE,
    restart_temp_ratio: Any = _RATIO,
    visit: Any = _VISIT,
    accept: Any = _ACCEPT,
    maxfun: Any = 1e7,
    rng: Any = None,
    no_local_search: bool = False,
    callback: Any = None,
    x0: Any = None,
    *,
    seed: Any = None,
) -> OptimizeResult:
    """Search the bounds by `jqn.annealing`, as ``scipy.optimize.dual_annealing`` does.

    As in scipy, an iteration makes two proposals for each variable. The local search comes once, at
    the end. ``rng`` may also be a JAX key, as it should under ``jit`` and ``vmap``.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import dual_annealing
    >>> def fun(x):
    ...     return jnp.sum((x - 2) ** 2 - 5 * jnp.cos(6 * (x - 2)))
    >>> dual_annealing(fun, [(-5, 5)] * 2, rng=0).x.round(3).tolist()
    [2.0, 2.0]
    """
    maxiter = _MAXITER if maxiter is None else maxiter
    local = dict(minimizer_kwargs or {})
    jac = local.pop("jac", None)
    no_effect(initial_temp=initial_temp, restart_temp_ratio=restart_temp_ratio, visit=visit)
    no_effect(accept=accept, minimizer_kwargs=local or None)
    sides, (key, first) = (
        Sides.from_pairs(call, bounds).for_search(),
        jax.random.split(call.key(rng, seed)),
    )
    size, lowest = sides.lb.size, [np.inf]
    if x0 is None:
        x0 = sides.lb + (sides.ub - sides.lb) * call.fetched(jax.random.uniform(first, (size,)))
    x0 = call.array(x0, "x0").reshape(-1)
    require(x0.size == size, "Bounds size does not match x0")
    if not minimizer_kwargs and call.is_plain:
        search = {
            "method": "L-BFGS-B",
            "jac": "3-point",
            "bounds": list(zip(sides.lb, sides.ub, strict=True)),
        }
        call.if_single = {"minimizer_kwargs": search}
    gradient = Function(jac, as_vector) if callable(jac) and not no_local_search else None
    posed = pose(
        call,
        sides.clip(x0),
        unpacked(args),
        Function(func, as_scalar, NO_DERIVATIVE if no_local_search else FIRST),
        gradient,
    )

    def observe(iterate: Iterate) -> None:
        """scipy shows each new lowest point."""
        is_lowest, lowest[0] = iterate.fun < lowest[0], min(iterate.fun, lowest[0])
        if is_lowest and callback(iterate.x, iterate.fun, 0):
            raise StopIteration

    # A tenth of maxfun is kept for the local search.
    steps = namespace(maxiter, maxfun).minimum(2 * size * maxiter, 0.9 * maxfun)
    options = {
        "key": key,
        "bounds": sides,
        "maxiter": steps,
        "maxfev": maxfun,
        "jac": posed.jac,
    }
    options |= {
        "polish": not no_local_search,
        "mode": "forward" if call.needs_forward_mode else "reverse",
    }
    options["callback"] = callback and callbacks.for_solver(call, observe)
    result = solve(call, annealing, posed.fun, x0, options, {})
    fields = {"fun": result.fun, "x": result.x, "nit": call.fetched(result.nit) // (2 * size)}
    fields |= {"nfev": posed.calls(0, result.nfev), "njev": posed.calls(1, 0), "nhev": 0}
    # As in scipy, a search that maxfun has cut short is a failure, whatever the polish finds.
    status = call.fetched(result.status)
    is_cut = (steps < 2 * size * maxiter) & (status != Status.STOPPED.value)
    status = call.xp.where(is_cut, Status.MAX_EVALUATIONS.value, status)
    code = code_of(call, status, {Status.STOPPED: 0, None: 1})
    if call.is_plain and status == Status.MAX_EVALUATIONS:
        fields["message"] = "Maximum number of function calls reached: raise maxfun."
    found = make_result(call, result, status=code, success=is_success(status), **fields)
    if call.is_plain:
        found.message = [found.message]
    return found
