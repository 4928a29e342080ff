"""Basin hopping to the lowest energy of 38 Lennard-Jones atoms, beside scipy's, in float64.

    python -m bench.speed.clusters [--seeds 8] [--seconds 60]

Both start from the same random atoms, with Wales and Doye's step of 0.4 and temperature of 0.8, and
get the same jitted gradient. Each local solve ends at a gradient of 0.001, which gives the energy
to about 1e-6. A run stops at the target, or after so many seconds. Compiling is not timed.
"""

import argparse
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize

import jqn

ATOMS, LOWEST = 38, -173.928427  # from the Cambridge Cluster Database
_TARGET, _GTOL, _STEP, _TEMPERATURE = LOWEST + 1e-4, 1e-3, 0.4, 0.8


def energy(x: Any) -> Any:
    atoms = x.reshape(-1, 3)
    squares = sum((axis[:, None] - axis) ** 2 for axis in atoms.T) + jnp.eye(len(atoms))
    sixths = (1 / squares) ** 3  # An atom's own term is 1 - 1.
    return 2 * jnp.sum(sixths * (sixths - 1))


_with_gradient = jax.jit(jax.value_and_grad(energy))


def _scipy(x0: np.ndarray, seed: int, is_over: Callable[[Any], bool]) -> tuple[float, int]:
    def fun(x: np.ndarray) -> tuple[float, np.ndarray]:
        value, gradient = _with_gradient(x)
        return float(value), np.asarray(gradient)

    local = {"method": "L-BFGS-B", "jac": True, "options": {"gtol": _GTOL, "ftol": 0}}
    result = scipy.optimize.basinhopping(
        fun, x0, 10**6, _TEMPERATURE, _STEP, local, callback=lambda x, f, _: is_over(f), rng=seed
    )
    return result.fun, result.nit


def _jqn(chains: int) -> Any:
    ending: list[Any] = []

    def callback(iterate: jqn.Iterate) -> bool:
        return ending[-1](iterate.fun)

    def solve(x0: np.ndarray, seed: int, is_over: Callable[[Any], bool]) -> tuple[float, int]:
        ending.append(is_over)
        options: Any = {"step": _STEP, "temperature": _TEMPERATURE, "gtol": _GTOL, "chains": chains}
        result = jqn.basinhopping.run(
            energy, x0, key=jax.random.key(seed), maxiter=10**6, callback=callback, **options
        )
        return float(result.fun), chains * int(result.nit)

    return solve


def _timed(solve: Any, seed: int, limit: float) -> tuple[bool, float, int]:
    x0, began = np.random.default_rng(seed).uniform(-1.8, 1.8, 3 * ATOMS), time.perf_counter()
    value, hops = solve(
        x0, seed, lambda f: bool(f < _TARGET or time.perf_counter() - began > limit)
    )
    return value < _TARGET, time.perf_counter() - began, hops


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=8)
    parser.add_argument("--seconds", type=float, default=60)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print(
        "| solver | found | seconds for each find | ms a hop | compile, s |\n" + "| --- " * 5 + "|"
    )
    for name, solve in {"jqn": _jqn(1), "scipy": _scipy}.items():
        compiling = _timed(solve, 0, 0)[1]
        runs = [_timed(solve, seed, options.seconds) for seed in range(options.seeds)]
        found, seconds, hops = np.sum(runs, 0)
        cells = f"{found:.0f} of {options.seeds}", f"{seconds / found:.1f}" if found else "none"
        print(
            f"| {name} | {' | '.join(cells)} | {1e3 * seconds / hops:.1f} | {compiling:.1f} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
