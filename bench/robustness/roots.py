"""The root finders on the square systems of Moré, Garbow and Hillstrom (1981), beside scipy's.

    python -m bench.robustness.roots

Each runs at its defaults from 1, 10 and 100 times the standard start. It has solved a system if no
recomputed residual exceeds 1e-5, which is above the default tolerance of every one of them.
"""

import contextlib
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

import jqn

_SOLVED = 1e-5


def _rosenbrock(x: Array) -> Any:
    return [1 - x[0], 10 * (x[1] - x[0] ** 2)]


def _powell_singular(x: Array) -> Any:
    a, b, c, d = x
    return [a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2]


def _powell_badly_scaled(x: Array) -> Any:
    return [1e4 * x[0] * x[1] - 1, jnp.sum(jnp.exp(-x)) - 1.0001]


def _wood(x: Array) -> Any:
    a, b, c, d = x
    return [
        -200 * a * (b - a**2) - (1 - a),
        200 * (b - a**2) + 20.2 * (b - 1) + 19.8 * (d - 1),
        -180 * c * (d - c**2) - (1 - c),
        180 * (d - c**2) + 20.2 * (d - 1) + 19.8 * (b - 1),
    ]


def _helical_valley(x: Array) -> Any:
    turns = jnp.arctan(x[1] / x[0]) / (2 * np.pi) + jnp.where(x[0] < 0, 0.5, 0)
    return [10 * (x[2] - 10 * turns), 10 * (jnp.hypot(x[0], x[1]) - 1), x[2]]


@jax.grad
def _watson(x: Any) -> Any:
    powers = (np.arange(1, 30)[:, None] / 29) ** np.arange(x.size)
    misfit = powers[:, :-1] @ (np.arange(1, x.size) * x[1:]) - (powers @ x) ** 2 - 1
    return (misfit @ misfit + x[0] ** 2 + (x[1] - x[0] ** 2 - 1) ** 2) / 2


def _chebyquad(x: Array) -> Any:
    terms = [jnp.ones_like(x), 2 * x - 1]
    for _ in range(x.size - 1):
        terms.append(2 * terms[1] * terms[-1] - terms[-2])
    return [terms[i].mean() + (0 if i % 2 else 1 / (i**2 - 1)) for i in range(1, x.size + 1)]


def _brown_almost_linear(x: Array) -> Any:
    return jnp.append(x[:-1] + x.sum() - (x.size + 1), x.prod() - 1)


def _grid(n: int) -> np.ndarray:
    return np.arange(1, n + 1) / (n + 1)


def _boundary_value(x: Array) -> Any:
    padded, t = jnp.pad(x, 1), _grid(x.size)
    return 2 * x - padded[:-2] - padded[2:] + t[0] ** 2 * (x + t + 1) ** 3 / 2


def _integral_equation(x: Array) -> Any:
    t = _grid(x.size)
    kernel = np.minimum.outer(t, t) * (1 - np.maximum.outer(t, t))
    return x + t[0] / 2 * kernel @ (x + t + 1) ** 3


def _trigonometric(x: Array) -> Any:
    return x.size - jnp.cos(x).sum() + np.arange(1, x.size + 1) * (1 - jnp.cos(x)) - jnp.sin(x)


def _variably_dimensioned(x: Array) -> Any:
    weights = np.arange(1, x.size + 1)
    total = weights @ (x - 1)
    return x - 1 + weights * total * (1 + 2 * total**2)


def _broyden_tridiagonal(x: Array) -> Any:
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def _broyden_banded(x: Array) -> Any:
    band = np.tri(x.size, k=1) - np.tri(x.size, k=-6) - np.eye(x.size)
    return x * (2 + 5 * x**2) + 1 - band @ (x * (1 + x))


SYSTEMS: list[tuple[Callable[[Array], Any], Any]] = [
    (_rosenbrock, [-1.2, 1]),
    (_powell_singular, [3, -1, 0, 1]),
    (_powell_badly_scaled, [0, 1]),
    (_wood, [-3, -1, -3, -1]),
    (_helical_valley, [-1, 0, 0]),
    *((_watson, np.zeros(n)) for n in (6, 9)),
    *((_chebyquad, _grid(n)) for n in (5, 6, 7, 9)),
    *((_brown_almost_linear, np.full(n, 0.5)) for n in (10, 30, 40)),
    (_boundary_value, _grid(10) * (_grid(10) - 1)),
    *((_integral_equation, _grid(n) * (_grid(n) - 1)) for n in (1, 10)),
    (_trigonometric, np.full(10, 0.1)),
    (_variably_dimensioned, 1 - np.arange(1, 11) / 10),
    (_broyden_tridiagonal, -np.ones(10)),
    (_broyden_banded, -np.ones(10)),
]


def _with_scipy(fun: Any, x0: np.ndarray, method: str, jac: Any = None) -> Any:
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ArithmeticError, ValueError):
        return scipy.optimize.root(lambda x: np.asarray(fun(x)), x0, method=method, jac=jac)
    return scipy.optimize.OptimizeResult(x=x0, success=False, nfev=0)


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    print("| system | n | factor | newton_raphson | scipy hybr | broyden | scipy broyden1 |")
    print("| --- " * 7 + "|")
    outcomes = []
    for system, start in SYSTEMS:
        fun = jax.jit(lambda x, system=system: jnp.asarray(system(x)))
        jac = jax.jit(jax.jacfwd(fun))
        for factor in (1, 10, 100):
            # A start at the origin moves to (factor, ..., factor), as in MINPACK's tests.
            x0 = factor * np.array(start, float) + (0 if np.any(start) or factor == 1 else factor)
            results = [
                jqn.newton_raphson.run(fun, x0),
                _with_scipy(fun, x0, "hybr", jac),
                jqn.broyden.run(fun, x0),
                _with_scipy(fun, x0, "broyden1"),
            ]
            solved = [bool(np.max(abs(fun(result.x))) <= _SOLVED) for result in results]
            pairs = list(zip(solved, results, strict=True))
            outcomes.append([(ok, r.success and not ok, ok and not r.success) for ok, r in pairs])
            cells = " | ".join(f"{result.nfev}{'' if ok else ' NO'}" for ok, result in pairs)
            print(f"| {system.__name__[1:]} | {x0.size} | {factor} | {cells} |", flush=True)
    titles = [f"solved, of {len(outcomes)}", "false successes", "solved, and said otherwise"]
    for title, counts in zip(titles, np.sum(np.array(outcomes, int), axis=0).T, strict=True):
        print(f"| {title} | | | {' | '.join(map(str, counts))} |")


if __name__ == "__main__":
    main()
