"""``scipy.optimize.basinhopping``."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

import scipy.optimize
from scipy.optimize import OptimizeResult
from scipy.optimize import basinhopping as scipys_loop

from jqn.optimize._call import Call, Untraceable, default, is_key, no_effect, require
from jqn.optimize._door import door
from jqn.optimize._minimize import Problem, asks_for_jqn, minimize
from jqn.optimize._result import code_of, make_result
from jqn.solvers.derivative_free import basinhopping as solver

_INTERVAL, _TARGET, _FACTOR = default(50), default(0.5), default(0.9)


def _asks_for_jqn(local: Any) -> bool:
    return asks_for_jqn((local or {}).get("method"))


@door(
    scipy.optimize.basinhopping,
    "x0",
    {"rng": is_key, "seed": is_key, "minimizer_kwargs": _asks_for_jqn},
)
def basinhopping(
    call: Call,
    func: Callable[..., Any],
    x0: Any,
    niter: Any = 100,
    T: Any = 1.0,
    stepsize: Any = 0.5,
    minimizer_kwargs: Mapping[str, Any] | None = None,
    take_step: Any = None,
    accept_test: Any = None,
    callback: Any = None,
    interval: Any = _INTERVAL,
    disp: bool = False,
    niter_success: Any = None,
    rng: Any = None,
    *,
    target_accept_rate: Any = _TARGET,
    stepwise_factor: Any = _FACTOR,
    seed: Any = None,
) -> OptimizeResult:
    """Hop between local minima by `jqn.basinhopping`, as ``scipy.optimize.basinhopping`` does.

    ``take_step``, ``accept_test``, ``callback``, ``disp`` and ``niter_success`` need Python between
    the hops. With any of them scipy's own loop runs around `minimize`, and not under ``jit``.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import basinhopping
    >>> def fun(x):
    ...     return jnp.sum((x - 2) ** 2 - 5 * jnp.cos(6 * (x - 2)))
    >>> basinhopping(fun, [-1.0], rng=0).x.round(3).tolist()
    [2.0]
    """
    local, method = dict(minimizer_kwargs or {}), (minimizer_kwargs or {}).get("method")
    hooks = take_step, accept_test, callback, niter_success, local.get("callback"), disp or None
    x0 = call.array(x0, "x0").reshape(-1)
    try:  # Even with hooks, this decides for all the hops whether scipy is to have them.
        problem = None if callable(method) else Problem(call, func, x0, **local)
    except Untraceable:
        call.if_single = {"minimizer_kwargs": local | call.if_single}
        raise
    if problem is None or any(hook is not None for hook in hooks):
        require(call.is_plain, "Under jit, vmap and grad, basinhopping takes no Python hooks.")

        def solve(fun: Any, x0: Any, **_: Any) -> OptimizeResult:
            with Call(call.is_jax, call.must_run) as hop:
                hop.is_on_host = call.is_on_host
                return inspect.unwrap(minimize)(hop, func, x0, **local)

        options = {"rng": rng} if seed is None else {"seed": seed}
        options |= {
            "target_accept_rate": target_accept_rate,
            "stepwise_factor": stepwise_factor,
        }
        rest = take_step, accept_test, callback, interval, disp, niter_success
        return scipys_loop(func, x0, niter, T, stepsize, {"method": solve}, *rest, **options)
    no_effect(
        interval=interval,
        target_accept_rate=target_accept_rate,
        stepwise_factor=stepwise_factor,
    )
    options = dict(problem.options)
    result = solver.run(
        problem.objective,
        x0,
        key=call.key(rng, seed),
        bounds=options.pop("bounds", None),
        solver=problem.solver,
        solver_options=options,
        step=stepsize,
        temperature=T,
        maxiter=niter,
    )
    call.confirmed(result)
    fields = {
        "fun": result.fun,
        "x": result.x,
        "nit": result.nit,
        "nfev": problem.posed.calls(0, result.nfev),
    }
    lowest = make_result(call, result, **fields, status=code_of(call, result.status, {None: 2}))
    failures = result.state._loop.method_state.failures
    found = make_result(
        call,
        result,
        **fields,
        minimization_failures=failures,
        lowest_optimization_result=lowest,
    )
    if call.is_plain:
        found.message = [found.message]
    return found
