"""What a progress bar, a slow member and a million starts cost, in float64.

python -m bench.speed.long_solves [progress] [straggler] [million] 2>/dev/null
"""

import functools
from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import jqn
from bench.problems.works import rosenbrock
from bench.tools.contest import Contest, Entrant, main


def progress() -> Iterator[Contest]:
    """Each solve but the first takes seconds. That one shows the cost apart from their noise."""
    random = np.random.default_rng(0)
    for title, solver, shape, maxiter in [
        ("lbfgs, n = 10: a bar and a few reports", jqn.lbfgs, (10,), 300),
        ("adam, n = 10, 10,000,000 iterations", jqn.adam, (10,), 10_000_000),
        ("lbfgs, n = 10,000", jqn.lbfgs, (10_000,), 10_000),
        ("lbfgs, n = 1,000,000", jqn.lbfgs, (1_000_000,), 100),
        ("lbfgs, n = 10, 100,000 starts", jqn.lbfgs, (100_000, 10), 300),
    ]:
        # Adam's tiny step keeps it from ending early.
        options = {"maxiter": maxiter} | ({"learning_rate": 1e-8} if solver is jqn.adam else {})
        x0, entrants = jnp.asarray(random.uniform(-2, 2, shape)), {}
        for name in ("no bar", "bar"):
            run = functools.partial(solver.run, rosenbrock, progress=name == "bar", **options)
            run = jax.vmap(run) if x0.ndim == 2 else run
            entrants[name] = Entrant.jitted(lambda x0, run=run: run(x0).nit, x0)
        yield Contest(title, entrants, "iterations", np.sum)


def straggler() -> Iterator[Contest]:
    """Where x[0] < 50 the valley is so narrow that a member needs 100 times the iterations."""

    def valley(x: Any) -> Any:
        stiffness = jnp.where(x[0] < 50, 1e6, 0.1)
        offset = jnp.where(x[0] < 50, x, x - 100)
        return jnp.sum(stiffness * (offset[1:] - offset[:-1] ** 2) ** 2) + jnp.sum(
            (1 - offset) ** 2
        )

    for count in (1000, 100_000):
        starts = np.random.default_rng(0).uniform(100.8, 101.2, (count, 4))
        easy = Entrant.jitted(lambda x0s: jqn.multistart(jqn.lbfgs, valley, x0s).all.nit, starts)
        uneven = jnp.asarray(starts).at[count // 2].set(jnp.array([-4.0, 16, 256, 65536]))
        entrants = {"all alike": easy, "one slow": easy.given(uneven)}
        measure = "most iterations over the median"
        yield Contest(f"{count:,} starts", entrants, measure, lambda n: n.max() / np.median(n))


def million() -> Iterator[Contest]:
    starts = jnp.asarray(np.random.default_rng(0).uniform(-2, 2, (1_000_000, 10)))

    def solve(x0s: Any) -> Any:
        found = jqn.multistart(jqn.lbfgs, rosenbrock, x0s, gtol=1e-6)
        return found.all.success, found

    entrant: Any = Entrant.jitted(solve, starts)
    memory = entrant.call.func.memory_analysis()
    sizes = memory.temp_size_in_bytes / 1e6, memory.output_size_in_bytes / 1e6
    title = "1,000,000 starts, n = 10: {:.0f} MB of work space, {:.0f} MB of results".format(*sizes)
    yield Contest(title, {"multistart": entrant}, "solved", lambda output: output[0].mean())


if __name__ == "__main__":
    main(__doc__, {f.__name__: f for f in (progress, straggler, million)})
