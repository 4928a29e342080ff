"""A batch for each family of solvers, beside its JAX peers under ``vmap`` and ``lax.map``.

    python -m bench.speed.families [float64] [float32]

The 1,024 problems have known answers. Each solver gets the loosest tolerance that brings 99% of
them within 1e-5 of those in float64, or 1e-2 in float32.
"""

import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import jaxopt
import numpy as np
import optax
import optimistix as optx
from jax import Array, lax

import jqn
from bench.tools.contest import Contest, at_equal_accuracy, main

_MEMBERS, _L1, _MAXITER = 1024, 0.5, 2000
_ACCURACY = {"float64": 1e-5, "float32": 1e-2}
JAXOPT_CHOLESKY: dict[str, Any] = {"solver": "cholesky", "materialize_jac": True}  # its fastest


class Bowl(NamedTuple):
    answer: Array
    weights: Array
    tilt: Array  # the gradient at the answer, which a bound or a penalty balances


def value(x: Array, bowl: Bowl) -> Array:
    d = x - bowl.answer
    return jnp.sum(bowl.weights * d**2 + d**4 + bowl.tilt * d) + jnp.sum(jnp.diff(d) ** 2)


def residuals(x: Array, bowl: Bowl) -> Array:
    d = x - bowl.answer
    return bowl.weights * d + d**3 + jnp.roll(d, 1) / 2


Solve = Callable[[Array, Array, Bowl], Array]  # of the tolerance, the start and the problem


def ours(solver: Any, fun: Any = value, test: str = "gtol", **options: Any) -> Solve:
    return lambda tol, x0, bowl: solver.run(fun, x0, (bowl,), **{test: tol}, **options).x


def by_optimistix(front: Any, solver: Any, fun: Any = value) -> Solve:
    options = {"max_steps": _MAXITER, "throw": False}
    return lambda tol, x0, bowl: front(fun, solver(tol, tol), x0, bowl, **options).value


def by_jaxopt(make: Any, fun: Any = value, *first: Any, **options: Any) -> Solve:
    options["maxiter"] = _MAXITER
    return lambda tol, x0, bowl: make(fun, tol=tol, **options).run(x0, *first, bowl).params


def _jaxopt_bounded(tol: Array, x0: Array, bowl: Bowl) -> Array:
    return by_jaxopt(jaxopt.LBFGSB, value, (0 * x0, x0 + jnp.inf))(tol, x0, bowl)


def _optax_adam(tol: Array, x0: Array, bowl: Bowl) -> Array:
    adam, gradient = optax.adam(0.1), jax.grad(functools.partial(value, bowl=bowl))

    def step(carry: Any) -> Any:
        x, grad, state = carry
        change, state = adam.update(grad, state)
        return x + change, gradient(x + change), state

    def running(carry: Any) -> Array:
        return (abs(carry[1]).max() > tol) & (carry[2][0].count < _MAXITER)

    return lax.while_loop(running, step, (x0, gradient(x0), adam.init(x0)))[0]


class Family(NamedTuple):
    ours: dict[str, Solve]
    peers: dict[str, Solve]
    kind: str = "smooth"
    n: int = 10


def _families() -> Iterator[Family]:
    minimise, root = (functools.partial(by_optimistix, f) for f in (optx.minimise, optx.root_find))
    yield Family(
        {"lbfgs": ours(jqn.lbfgs)},
        {"optimistix": minimise(optx.LBFGS), "jaxopt": by_jaxopt(jaxopt.LBFGS)},
    )
    yield Family(
        {"bfgs": ours(jqn.bfgs)},
        {"optimistix": minimise(optx.BFGS), "jaxopt": by_jaxopt(jaxopt.BFGS)},
    )
    yield Family(
        {"newton": ours(jqn.newton), "newton_cg": ours(jqn.newton_cg)},
        {"optimistix": root(optx.Newton, jax.grad(value))},
    )
    yield Family({"lbfgsb": ours(jqn.lbfgsb, bounds=(0, None))}, {"jaxopt": _jaxopt_bounded}, "box")
    lasso: dict[str, Any] = {"prox": jqn.prox.l1(_L1)}
    yield Family(
        {
            "owlqn": ours(jqn.owlqn, l1=_L1),
            "proximal_gradient": ours(jqn.proximal_gradient, **lasso),
            "admm": ours(jqn.admm, **lasso),
        },
        {"jaxopt": by_jaxopt(jaxopt.ProximalGradient, value, _L1, prox=jaxopt.prox.prox_lasso)},
        "l1",
    )
    yield Family({"adam": ours(jqn.adam, learning_rate=0.1)}, {"optax": _optax_adam})
    yield Family(
        {"levenberg_marquardt": ours(jqn.levenberg_marquardt, residuals)},
        {
            "optimistix": by_optimistix(optx.least_squares, optx.LevenbergMarquardt, residuals),
            "jaxopt": by_jaxopt(jaxopt.LevenbergMarquardt, residuals, **JAXOPT_CHOLESKY),
        },
    )
    yield Family(
        {
            name: ours(getattr(jqn, name), residuals, "ftol")
            for name in ("newton_raphson", "broyden")
        },
        {
            "optimistix": root(optx.Newton, residuals),
            "jaxopt": by_jaxopt(jaxopt.Broyden, residuals),
        },
    )
    yield Family(
        {"nelder_mead": ours(jqn.nelder_mead, test="xtol")},
        {"optimistix": minimise(optx.NelderMead)},
        n=3,
    )


def _bowls(family: Family, dtype: str) -> Bowl:
    random, shape = np.random.default_rng(0), (_MEMBERS, family.n)
    answer = random.normal(size=shape)
    answer = answer if family.kind == "smooth" else np.maximum(answer, 0)
    tilts = {"smooth": 0 * answer, "box": answer == 0, "l1": -_L1 * np.sign(answer)}
    parts = answer, random.uniform(1, 10, shape), tilts[family.kind]
    return Bowl(*(jnp.asarray(part, dtype) for part in parts))


def _contest(family: Family, dtype: str) -> Contest:
    bowls, x0 = _bowls(family, dtype), jnp.ones(family.n, dtype)

    def share(x: Array) -> float:
        return float(np.mean(abs(x - bowls.answer).max(1) <= _ACCURACY[dtype]))

    def from_x0(solve: Solve) -> Callable[[Array, Bowl], Array]:
        return lambda tolerance, bowl: solve(tolerance, x0, bowl)

    entrants = at_equal_accuracy(
        {f"jqn {name}": from_x0(solve) for name, solve in family.ours.items()},
        {name: from_x0(solve) for name, solve in family.peers.items()},
        bowls,
        np.geomspace(1, _ACCURACY[dtype] / 1e3, 25).astype(dtype),
        lambda x: share(x) >= 0.99,
    )
    title = f"{', '.join(family.ours)}: n = {family.n}, {dtype}"
    return Contest(title, entrants, "solved", share, is_batch=True)


def contests(dtype: str) -> Iterator[Contest]:
    jax.config.update("jax_enable_x64", dtype == "float64")
    return (_contest(family, dtype) for family in _families())


if __name__ == "__main__":
    main(__doc__, {dtype: functools.partial(contests, dtype) for dtype in _ACCURACY})
