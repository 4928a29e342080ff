"""Count what one L-BFGS iteration would ask of a GPU, beside optax's. No GPU is needed.

    python -m bench.speed.accelerators

Each solver is lowered for CUDA. That program is then compiled for the CPU, with no loop fused into
one kernel, and run under the profiler. The host must read a condition for each branch, and for each
trip of a loop whose count XLA does not know. A GPU's compiler fuses somewhat differently, so the
kernels are an estimate.
"""

import collections
import functools
import os
import pathlib
import re
import tempfile
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from bench.problems import works
from bench.tools import peers

_FIRST, _LAST = 20, 40  # The iterations between these are counted. By then the history is full.
_NO_KERNELS = "--xla_backend_extra_options=xla_cpu_small_while_loop_byte_threshold=0"


def _executions(program: Any, *operands: Any) -> collections.Counter[str]:
    """How often each of its instructions runs."""
    with tempfile.TemporaryDirectory() as folder:
        with jax.profiler.trace(folder):
            program(*operands).block_until_ready()
        path = next(pathlib.Path(folder).rglob("*.xplane.pb"))
        planes = jax.profiler.ProfileData.from_file(str(path)).planes
        lines = (line for plane in planes for line in plane.lines)
        return collections.Counter(event.name for line in lines for event in line.events)


def per_iteration(solve: Any, x0: np.ndarray) -> tuple[float, float]:
    """The conditions that the host reads, and the kernels."""
    anywhere = [jax.export.DisabledSafetyCheck.platform()]
    export = jax.export.export(jax.jit(solve), platforms=["cuda"], disabled_checks=anywhere)
    program = jax.jit(export(x0, np.int32(0)).call).lower(x0, np.int32(0)).compile()
    counts = _executions(program, x0, np.int32(_LAST))
    counts.subtract(_executions(program, x0, np.int32(_FIRST)))
    text = program.as_text() or ""

    def runs(operation: str, lines: str = text) -> list[int]:
        return [counts[name] for name in re.findall(rf"%(\S+) = [^\n]*? (?:{operation})\(", lines)]

    reads = sum(runs("conditional"))
    for line in re.findall(r".* while\(.*", text):
        if "known_trip_count" not in line:
            name = re.escape(re.findall(r"condition=(%[^,\s]+)", line)[0])
            condition = re.findall(rf"^{name} \(.*\n((?:  .*\n)+)", text, re.MULTILINE)[0]
            reads += max(runs("fusion|copy", condition))
    return reads / (_LAST - _FIRST), sum(runs("fusion|dot|copy")) / (_LAST - _FIRST)


def _with_logarithm(x: jax.Array) -> jax.Array:
    return works.rosenbrock(x) + jnp.sum(jnp.log1p(x**2))


def _from_start(solve: Any, fun: Any, x0: Any, maxiter: Any) -> Any:
    return solve(fun, x0, (), maxiter)


def main() -> None:
    os.environ["XLA_FLAGS"] = _NO_KERNELS
    jax.config.update("jax_enable_x64", True)

    def by_default(fun: Any, x0: Any, args: Any, maxiter: Any) -> Any:
        return jqn.lbfgs.run(fun, x0, args, maxiter=maxiter).x

    solvers = {"jqn": peers.with_jqn, "jqn at its defaults": by_default, "optax": peers.with_optax}
    print("| work | solver | conditions | kernels |\n" + "| --- " * 4 + "|")
    for title, fun, shape in (
        ("Rosenbrock, n = 1,000", works.rosenbrock, (1000,)),
        ("the same plus a logarithm", _with_logarithm, (1000,)),
        ("Rosenbrock, n = 10, 64 starts", works.rosenbrock, (64, 10)),
    ):
        for name, solver in solvers.items():
            one = functools.partial(_from_start, solver, fun)
            solve = jax.vmap(one, (0, None)) if len(shape) == 2 else one
            reads, kernels = per_iteration(solve, np.random.default_rng(0).uniform(-2, 2, shape))
            print(f"| {title} | {name} | {reads:.1f} | {kernels:.0f} |", flush=True)


if __name__ == "__main__":
    main()
