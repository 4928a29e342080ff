"""Whether plain calls leave memory behind. It reads the resident size from /proc, so needs Linux.

python -m bench.speed.memory
"""

import gc
import os
from pathlib import Path

import jax.numpy as jnp
import numpy as np

import jqn
from bench.tools.timing import CompileCounter


def _resident_megabytes() -> float:
    gc.collect()
    return int(Path("/proc/self/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE") / 1e6


def main() -> None:
    """Each closure holds 0.4 MB in float32, so keeping them all would take 800 MB."""
    random, compiles = np.random.default_rng(0), CompileCounter()
    print("| solves | resident, MB | compilations |\n" + "| --- " * 3 + "|")
    for count in range(1, 2001):
        data = random.normal(size=(20_000, 5))
        result = jqn.lbfgs.run(lambda x, data=data: jnp.mean((data - x) ** 2), np.ones(5))
        assert result.success
        if count in (1, 100, 500, 1000, 2000):
            print(f"| {count:,} | {_resident_megabytes():.0f} | {compiles.count} |")


if __name__ == "__main__":
    main()
