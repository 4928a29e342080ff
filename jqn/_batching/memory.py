"""Refuse arrays that cannot fit in memory, before XLA fails on them with no word of the cause."""

import contextlib
import functools
import math
import os
import pathlib
from collections.abc import Callable
from typing import Any

import jax

# Where Linux keeps a container's limit, in versions 2 and 1 of its control groups.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def size_in_bytes(tree: Any) -> int:
    """Of its arrays or their types. One whose shape is symbolic counts for nothing."""
    sizes = (math.prod(leaf.shape) * leaf.dtype.itemsize for leaf in jax.tree.leaves(tree))
    return sum(size for size in sizes if not jax.export.is_symbolic_dim(size))


def check_fits(tree: Any, name: str, remedy: Callable[[], str]) -> None:
    needed = size_in_bytes(tree)
    if needed > _capacity():
        raise ValueError(
            f"{name} needs {needed / 1e9:,.1f} GB of memory, and there is only "
            f"{_capacity() / 1e9:,.1f} GB. {remedy()}"
        )


@functools.cache
def _capacity() -> float:
    """That of all devices together, since an array may be shared out among them."""
    if jax.default_backend() != "cpu":
        statistics = jax.local_devices()[0].memory_stats() or {}
        return float(statistics.get("bytes_limit", math.inf)) * jax.device_count()
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):  # Windows has no sysconf.
        limits.append(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    for path in _CONTAINER_LIMITS:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(pathlib.Path(path).read_text("ascii")))
    return min(limits) * jax.process_count()
