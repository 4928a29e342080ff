"""``python -m jqn``: search for the lowest-energy cluster of 13 Lennard-Jones atoms."""

import argparse
import time

import jax
import jax.numpy as jnp
from jax import Array

import jqn

__all__: list[str] = []

_ATOMS = 13
_KNOWN_MINIMUM = -44.326801  # the icosahedron


def _energy(positions: Array) -> Array:
    """Σ 4(r⁻¹² - r⁻⁶) over all pairs of atoms; ``positions`` is 3 by atoms."""
    itself = jnp.eye(positions.shape[1], dtype=bool)
    squared = jnp.sum((positions[:, :, None] - positions[:, None, :]) ** 2, axis=0)
    inverse_sixth = jnp.where(itself, 0.0, jnp.where(itself, 1.0, squared) ** -3)
    return 2 * jnp.sum(inverse_sixth**2 - inverse_sixth)


def _main() -> None:
    parser = argparse.ArgumentParser(prog="python -m jqn", description=__doc__)
    parser.add_argument("--starts", type=int, default=4096, help="how many random starts")
    count = parser.parse_args().starts
    if count < 1:
        parser.error("--starts must be at least 1")

    jax.config.update("jax_enable_x64", True)
    starts = jax.random.uniform(jax.random.key(0), (count, 3, _ATOMS), minval=-1.1, maxval=1.1)
    solve_all = jax.jit(jax.vmap(lambda x0: jqn.lbfgs.run(_energy, x0, gtol=1e-6)))
    print(f"L-BFGS on {_ATOMS} Lennard-Jones atoms, from {count:,} random starts", flush=True)

    began = time.perf_counter()
    compiled = solve_all.lower(starts).compile()
    compiled_at = time.perf_counter()
    results = jax.block_until_ready(compiled(starts))
    seconds = time.perf_counter() - compiled_at

    best = float(jnp.nanmin(results.fun))
    print(f"compiled in   {compiled_at - began:.1f} s")
    print(f"solved in     {seconds:.1f} s: {count / seconds:,.0f} solves per second")
    print(f"converged     {int(results.success.sum()):,} of {count:,}")
    print(f"best energy   {best:.6f}, reached from {int((results.fun < best + 1e-6).sum())} starts")
    print(f"known minimum {_KNOWN_MINIMUM:.6f}")


if __name__ == "__main__":
    _main()
