"""Each library's L-BFGS, with one signature and one stopping test.

The peers' own stopping rules differ (2-norm, step size), so each is made to stop when the
largest gradient entry is within ``gtol``. That is equal accuracy.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optax
import optimistix
import scipy.optimize
from jax import Array, lax

import jqn

MEMORY = 10
GTOL = 1e-6

Objective = Callable[..., Array]
Solve = Callable[[Objective, Array, tuple[Any, ...], int], Array]


def _unsolved(grad: Array) -> Array:
    return functools.reduce(jnp.maximum, [abs(leaf).max() for leaf in jax.tree.leaves(grad)]) > GTOL


def with_jqn(fun: Objective, x0: Array, args: tuple[Any, ...], maxiter: int) -> Array:
    return jqn.lbfgs.run(fun, x0, args, memory=MEMORY, gtol=GTOL, maxiter=maxiter).x


def with_optax(fun: Objective, x0: Any, args: Any, maxiter: int, make: Any = optax.lbfgs) -> Any:
    def value_fn(x: Array) -> Array:
        return fun(x, *args)

    optimizer = make(memory_size=MEMORY)
    value_and_grad = optax.value_and_grad_from_state(value_fn)

    def running(carry: Any) -> Array:
        count = optax.tree.get(carry[1], "count")
        return (count == 0) | ((count < maxiter) & _unsolved(optax.tree.get(carry[1], "grad")))

    def step(carry: Any) -> Any:
        x, state = carry
        value, grad = value_and_grad(x, state=state)
        change, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=value_fn)
        return optax.apply_updates(x, change), state

    return lax.while_loop(running, step, (x0, optimizer.init(x0)))[0]


def with_jaxopt(fun: Objective, x0: Array, args: tuple[Any, ...], maxiter: int) -> Array:
    # With implicit_diff=False, jaxopt's loops become scans that always run to their limits.
    solver = jaxopt.LBFGS(fun, history_size=MEMORY)

    def running(carry: Any) -> Array:
        return (carry[1].iter_num < maxiter) & _unsolved(carry[1].grad)

    def step(carry: Any) -> Any:
        return tuple(solver.update(*carry, *args))

    return lax.while_loop(running, step, (x0, solver.init_state(x0, *args)))[0]


class _GradientStopped(optimistix.LBFGS):
    maxiter: int = 0

    def __init__(self, maxiter: int) -> None:
        super().__init__(rtol=0.0, atol=0.0, history_length=MEMORY)
        self.maxiter = maxiter

    def terminate(self, fn: Any, y: Any, args: Any, options: Any, state: Any, tags: Any) -> Any:
        # The start itself counts as the first accepted step.
        running = (state.num_accepted_steps <= self.maxiter) & _unsolved(state.f_info.grad)
        return ~(state.first_step | running), state.result


def with_optimistix(
    fun: Objective, x0: Array, args: Any, maxiter: int, linear: Any = None
) -> Array:
    trials = 4 * maxiter  # Its steps are line-search trials, not iterations.
    solver = _GradientStopped(maxiter)
    options: dict[str, Any] = {"max_steps": trials, "throw": False}
    if linear is not None:
        options["adjoint"] = optimistix.ImplicitAdjoint(linear)
        options["tags"] = frozenset({lineax.positive_semidefinite_tag})
    return optimistix.minimise(lambda x, args: fun(x, *args), solver, x0, args, **options).value


def with_jqn_bounded(bounds: Any, fun: Objective, x0: Array, args: Any, maxiter: int) -> Array:
    return jqn.lbfgsb.run(fun, x0, args, bounds=bounds, memory=MEMORY, gtol=GTOL, maxiter=maxiter).x


def with_jaxopt_bounded(bounds: Any, fun: Objective, x0: Array, args: Any, maxiter: int) -> Array:
    # Its own test is on the largest entry of the projected gradient.
    solver = jaxopt.LBFGSB(fun, history_size=MEMORY, tol=GTOL, maxiter=maxiter)
    return solver.run(x0, bounds, *args).params


def with_scipy(
    value_and_grad: Callable[..., Any],
    x0: Any,
    args: tuple[Any, ...],
    maxiter: int,
    method: str = "L-BFGS-B",
    bounds: tuple[Any, Any] | None = None,
    **derivatives: Any,
) -> Any:
    """Run scipy on a ready ``value_and_grad``, and return its own result."""

    def on_host(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, grad = value_and_grad(x, *args)
        return float(value), np.asarray(grad)

    options = {"gtol": GTOL, "maxiter": maxiter}
    if method == "L-BFGS-B":
        options |= {"maxcor": MEMORY, "ftol": 0, "maxfun": 10**6}
    box = bounds and scipy.optimize.Bounds(*map(np.asarray, bounds))
    return scipy.optimize.minimize(
        on_host, np.asarray(x0), jac=True, method=method, bounds=box, options=options, **derivatives
    )


def projected_gradient(x: np.ndarray, grad: np.ndarray, lower: Any, upper: Any) -> float:
    """Its largest entry, in NumPy: what every solver's answer is judged by."""
    return float(np.max(np.abs(np.clip(grad, x - upper, x - lower))))


def entrants(bounds: Any) -> dict[str, Solve]:
    """jqn, and the JAX peers that can do this kind of work."""
    if bounds is not None:
        bounded = {"jqn": with_jqn_bounded, "jaxopt": with_jaxopt_bounded}
        return {name: functools.partial(solve, bounds) for name, solve in bounded.items()}
    return {
        "jqn": with_jqn,
        "optax": with_optax,
        "jaxopt": with_jaxopt,
        "optimistix": with_optimistix,
    }
