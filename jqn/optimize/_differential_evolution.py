"""``scipy.optimize.differential_evolution``."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
import scipy.optimize
from scipy.optimize import OptimizeResult

from jqn._loop import driver
from jqn._loop.callback import Iterate
from jqn._loop.stopping import StoppingRules
from jqn._problem.modes import FIRST, NO_DERIVATIVE
from jqn.optimize import _callbacks as callbacks
from jqn.optimize._bounds import Sides
from jqn.optimize._call import Call, default, given, is_key, no_effect, require, unpacked
from jqn.optimize._constraints import Constraints
from jqn.optimize._door import door
from jqn.optimize._functions import Function, as_scalar, pose
from jqn.optimize._result import make_result
from jqn.optimize._solvers import solve
from jqn.solvers.derivative_free import differential_evolution as solver
from jqn.solvers.derivative_free.runs import FirstRunRules

_TOL, _ATOL, _RECOMBINATION, _MUTATION = default(0.01), default(0), default(0.7), (0.5, 1)
_MAXITER = 1000


@door(scipy.optimize.differential_evolution, "x0 bounds", {"rng": is_key, "seed": is_key})
def differential_evolution(
    call: Call,
    func: Callable[..., Any],
    bounds: Any,
    args: Any = (),
    strategy: Any = "best1bin",
    maxiter: Any = _MAXITER,
    popsize: int = 15,
    tol: Any = _TOL,
    mutation: Any = _MUTATION,
    recombination: Any = _RECOMBINATION,
    rng: Any = None,
    callback: Any = None,
    disp: bool = False,
    polish: Any = True,
    init: Any = "latinhypercube",
    atol: Any = _ATOL,
    updating: str = "immediate",
    workers: Any = 1,
    constraints: Any = (),
    x0: Any = None,
    *,
    integrality: Any = None,
    vectorized: bool = False,
    seed: Any = None,
) -> OptimizeResult:
    """Search the bounds by `jqn.differential_evolution`, as scipy's function of that name does.

    With ``strategy``, ``mutation`` and ``recombination`` at their defaults, the last two adapt.
    ``rng`` may also be a JAX key, as it should under ``jit`` and ``vmap``.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import differential_evolution
    >>> def fun(x):
    ...     return jnp.sum((x - 2) ** 2 - 5 * jnp.cos(6 * (x - 2)))
    >>> differential_evolution(fun, [(-5, 5)] * 2, rng=0).x.round(3).tolist()
    [2.0, 2.0]
    """
    maxiter = _MAXITER if maxiter is None else maxiter
    is_named = isinstance(init, str)
    no_effect(
        strategy=strategy if callable(strategy) else None,
        polish=polish if callable(polish) else None,
        init=init if is_named and init != "latinhypercube" else None,
        workers=None if workers == 1 else workers,
    )
    sides, key = Sides.from_pairs(call, bounds).for_search(), call.key(rng, seed)
    key, first = jax.random.split(key)
    options: dict[str, Any] = {
        "key": key,
        "bounds": sides,
        "maxiter": maxiter,
        "polish": bool(polish),
    }
    if is_named:
        options["population"] = max(6, popsize * sides.lb.size)
        start = sides.lb + (sides.ub - sides.lb) * call.fetched(
            jax.random.uniform(first, sides.lb.shape)
        )
    else:
        options["initial_population"] = sides.clip(call.array(init, "init"))
        start = options["initial_population"][0]
    if x0 is not None:
        start = call.array(x0, "x0")
        require(sides.holds(start), "Some entries in x0 lie outside the bounds.")
    if integrality is not None:
        options["integrality"] = np.broadcast_to(np.asarray(integrality, bool), start.shape)
        whole = call.xp.clip(call.xp.round(start), call.xp.ceil(sides.lb), call.xp.floor(sides.ub))
        start = call.xp.where(options["integrality"], whole, start)
    strategy = "best1bin" if callable(strategy) else strategy
    if strategy != "best1bin" or mutation is not _MUTATION or given(recombination) is not None:
        options |= {"strategy": strategy, "mutation": mutation, "recombination": recombination}

    derivative, func = FIRST if polish else NO_DERIVATIVE, call.unwrap(func)[0]
    posed = pose(
        call,
        start,
        unpacked(args),
        Function(_on_a_column(func) if vectorized else func, as_scalar, derivative),
    )
    options |= Constraints.parse(call, constraints, start, derivative).as_options()
    if callback is not None or disp:
        options["callback"] = callbacks.for_solver(call, lambda at: _observe(at, callback, disp))

    def rules(dtype: np.dtype, limits: Mapping[str, Any]) -> FirstRunRules:
        deviation: Any = tuple(
            call.array(0 if given(a) is None else a, "tol").astype(dtype) for a in (atol, tol)
        )
        return FirstRunRules(**vars(StoppingRules.parse(dtype, limits)), deviation=deviation)

    result = solve(call, solver, posed.fun, start, options, {driver.RULES: rules})
    state = call.fetched(result.state._loop.method_state)
    fields = {
        "fun": result.fun,
        "x": result.x,
        "nit": result.nit,
        "nfev": posed.calls(0, result.nfev),
    }
    # As in scipy, the first member is the answer, in place of the member that it came from.
    (x, value), xp = call.fetched((result.x, result.fun)), call.xp
    order = xp.argsort(xp.sum((state.members - x) ** 2, 1))[1:]
    fields["population"] = xp.concatenate([x[None], state.members[order]])
    fields["population_energies"] = xp.concatenate([value[None], state.values[order]])
    if result.violation is not None:
        fields |= {"constr_violation": result.violation, "maxcv": result.violation}
    # As in scipy, a polish does not make up for a search that was cut short.
    values = state.values
    with np.errstate(invalid="ignore"):
        is_cut = (result.nit >= maxiter) & ~(xp.std(values) <= atol + tol * abs(xp.mean(values)))
    if call.is_plain and is_cut:
        fields["message"] = "Maximum number of iterations reached: raise maxiter."
    return make_result(call, result, **fields, success=result.success & ~is_cut)


def _on_a_column(func: Any) -> Any:
    return lambda x, *args: func(x[:, None], *args)


def _observe(iterate: Iterate, callback: Any, is_shown: bool) -> None:
    """The older form of callback also gets how near the end is, which is not known here."""
    if is_shown:
        print(f"differential_evolution step {iterate.nit}: f(x)= {iterate.fun}")
    if callback is not None and callbacks.show(
        callback, callbacks.as_result(iterate, convergence=0.0), 0.0
    ):
        raise StopIteration
