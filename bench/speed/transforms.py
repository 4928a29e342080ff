"""Time derivatives of solutions, optax training loops and FISTA beside their peers, in float64.

python -m bench.speed.transforms [derivatives] [optax] [lasso]
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import jaxopt
import lineax
import numpy as np
import optax
from jax import Array, lax

import jqn
from bench.problems import works
from bench.tools import peers
from bench.tools.contest import Contest, Entrant, main

_ACCURACY = 1e-9  # of a lasso's objective


def derivatives() -> Iterator[Contest]:
    """A validation loss and its gradient by the penalty of a logistic fit."""
    for rows, n in [(200, 10), (1000, 100), (3000, 500)]:
        features, labels = works.logistic_fits((), 2 * rows, n).args
        data = jax.device_put(((features[:rows], labels[:rows]), (features[rows:], labels[rows:])))
        yield _tuning(f"value and gradient, logistic, {rows:,} × {n}", jnp.zeros(n), data)


def _tuning(title: str, x0: Array, data: Any) -> Contest:
    def loss(w: Array, penalty: Array, rows: Any) -> Array:
        return jnp.mean(jnp.logaddexp(0.0, -rows[1] * (rows[0] @ w))) + penalty / 2 * (w @ w)

    def with_optimistix(solver: Any) -> Callable[..., Array]:
        return lambda *args: peers.with_optimistix(loss, x0, args, 500, solver)

    solvers = {
        "jqn": lambda *args: peers.with_jqn(loss, x0, args, 500),
        # Its tolerance is on the 2-norm, which is about √n / 3 times the largest entry.
        "jaxopt": lambda *args: (
            jaxopt.LBFGS(loss, tol=peers.GTOL * max(1, x0.size**0.5 / 3)).run(x0, *args).params
        ),
        "optimistix": with_optimistix(None),
        "optimistix, CG": with_optimistix(lineax.CG(1e-8, 1e-12)),
    }

    def tuned(solve: Callable[..., Array]) -> Callable[..., Any]:
        return jax.value_and_grad(lambda p, data: loss(solve(p, data[0]), 0 * p, data[1]))

    def validation(penalty: float) -> float:
        fit = jqn.lbfgs.run(loss, x0, (penalty, data[0]), gtol=1e-13)
        return float(loss(fit.x, jnp.zeros(()), data[1]))

    slope = (validation(0.01 + 1e-6) - validation(0.01 - 1e-6)) / 2e-6
    entrants = {name: Entrant.jitted(tuned(solve), 0.01, data) for name, solve in solvers.items()}
    return Contest(title, entrants, "error of the gradient", lambda out: abs(out[1] / slope - 1))


def optax_loops() -> Iterator[Contest]:
    """The same loop, with one import changed."""
    for n, maxiter in [(10, 300), (1000, 200), (100_000, 50)]:
        x0 = jnp.asarray(works.rosenbrock_starts((n,), maxiter).x0)
        yield _training(f"optax loop, Rosenbrock, n = {n:,}", works.rosenbrock, x0, maxiter)

    keys, inputs = jax.random.split(jax.random.key(0), 3), jnp.linspace(-3, 3, 256)[:, None]
    shapes = [(1, 32), (32, 32), (32, 1)]
    layers = [
        (jax.random.normal(key, shape) / shape[0] ** 0.5, jnp.zeros(shape[1]))
        for key, shape in zip(keys, shapes, strict=True)
    ]

    def error(layers: Any) -> Array:
        hidden = inputs
        for weights, bias in layers[:-1]:
            hidden = jnp.tanh(hidden @ weights + bias)
        return jnp.mean((hidden @ layers[-1][0] + layers[-1][1] - jnp.sin(2 * inputs)) ** 2)

    yield _training("optax loop, a network of 1,153 weights", error, layers, 300)


def _training(title: str, fun: Callable[..., Array], x0: Any, maxiter: int) -> Contest:
    def loop(make: Callable[..., Any], x0: Any) -> Any:
        return peers.with_optax(fun, x0, (), maxiter, make)

    makers = {"jqn": jqn.optax.lbfgs, "optax": optax.lbfgs}
    entrants = {name: Entrant.jitted(functools.partial(loop, m), x0) for name, m in makers.items()}
    return Contest(title, entrants, "final value", fun)


def lassos() -> Iterator[Contest]:
    """Each FISTA gets the loosest tolerance that brings every objective within 1e-9."""
    for batch, rows, n in [((), 500, 1000), ((1000,), 30, 10)]:
        random = np.random.default_rng(0)
        design = random.normal(size=(*batch, rows, n))
        targets = design[..., : 2 + n // 50].sum(-1) + random.normal(size=(*batch, rows))
        count = f"{batch[0]:,} fits" if batch else "one fit"
        yield _lasso(f"lasso, {rows} × {n:,}, {count}", jax.device_put((design, targets)), n)


def _lasso(title: str, data: Any, n: int) -> Contest:
    strength, is_batch = 0.05, data[0].ndim == 3

    def loss(w: Array, rows: Any) -> Array:
        return jnp.mean((rows[0] @ w - rows[1]) ** 2) / 2

    def ours(tolerance: Array, rows: Any) -> Array:
        prox = jqn.prox.l1(strength)
        return jqn.proximal_gradient.run(loss, jnp.zeros(n), (rows,), prox=prox, gtol=tolerance).x

    def theirs(tolerance: Array, rows: Any) -> Array:
        solver = jaxopt.ProximalGradient(loss, jaxopt.prox.prox_lasso, maxiter=2000, tol=tolerance)
        return solver.run(jnp.zeros(n), strength, rows).params

    def over(solve: Callable[..., Array]) -> Callable[..., Array]:
        return jax.vmap(solve, (None, 0)) if is_batch else solve

    def objective(w: Array) -> Array:
        return (jax.vmap(loss) if is_batch else loss)(w, data) + strength * abs(w).sum(-1)

    solvers = {"jqn": over(ours), "jaxopt": over(theirs)}
    if is_batch:
        solvers["jaxopt lax.map"] = lambda tol, data: lax.map(functools.partial(theirs, tol), data)
    programs = {name: Entrant.jitted(solve, 1e-11, data) for name, solve in solvers.items()}
    lowest = np.min([objective(entrant.call()) for entrant in programs.values()], axis=0)

    def excess(w: Array) -> float:
        return float(np.max(objective(w) / lowest - 1))

    def loosest(entrant: Entrant) -> Entrant:
        tries = (entrant.given(float(tol), data) for tol in 10 ** -np.arange(2, 11, 0.5))
        return next((each for each in tries if excess(each.call()) <= _ACCURACY), entrant)

    entrants = {name: loosest(entrant) for name, entrant in programs.items()}
    return Contest(title, entrants, "excess objective", excess)


if __name__ == "__main__":
    main(__doc__, {"derivatives": derivatives, "optax": optax_loops, "lasso": lassos})
