"""A batch on every core: the caller's program calls back to Python, whose threads solve its blocks.

A member is one solve, a block is the members that are solved together, and a part is the
consecutive blocks that a thread takes at once.

XLA runs one program's loops one after another, but threads can each run a program of their own.
That program solves a part. It is the same for any number of threads, so the results are
too. It runs on a CPU client of jqn's own, since the callback blocks a thread of JAX's client, and
work that was queued there could wait for that thread for ever.
"""

import _thread
import contextlib
import contextvars
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching import experimental
from jqn._batching.blocks import Blocks, state_size
from jqn._batching.cores import thread_count
from jqn._batching.forms import Operands
from jqn._batching.jaxprs import computed_shapes
from jqn._batching.threads import Work, share_out

# A solve of twenty iterations takes about this long for each element that one of them computes.
_SECONDS_PER_ELEMENT = 1e-9
_LEAST_SECONDS = 4e-4  # A shorter batch would lose more to the callback than it could gain.
_PART_BYTES = 2**19  # of results, which then stay in the cache until they are copied out
_HELPERS_BYTES = 2**28  # of work space, for all the threads beyond the first
# Each thread would hold a member's state, and XLA shares out the work on such long vectors itself.
_LARGEST_STATE = 2**21  # elements
_PART_OVERHEAD, _OVERHEAD_PER_ARRAY = 6e-5, 2e-6  # seconds in Python
# XLA keeps to 256 bits by default. Where the CPU has AVX-512, lanes are half as fast again with it.
_COMPILER_OPTIONS = {"xla_cpu_prefer_vector_width": 512}

_is_in_a_part = contextvars.ContextVar("is_in_a_part", default=False)


def solve_on_threads(blocks: Blocks, operands: Operands) -> list[Array] | None:
    """The batch's results; ``None`` if it is better solved within the caller's program."""
    if thread_count() == 0 or _is_in_a_part.get() or _would_defeat_cache():
        return None
    if not _is_worthwhile(blocks):
        return None
    solver = _Solver(blocks)
    lowered = solver.lower(operands)
    if not _is_thread_safe(lowered.as_text()):
        return None
    solver.compile(lowered)
    sizes = tuple(batch.size for batch in blocks.batches)
    types = [jax.ShapeDtypeStruct(sizes + aval.shape, aval.dtype) for aval in solver.types]
    return list(experimental.buffer_callback(solver, types)(*operands))


def _would_defeat_cache() -> bool:
    """Before 0.12, JAX leaves a program that has a callback out of its persistent cache."""
    settings = jax.config.values
    has_cache = settings["jax_enable_compilation_cache"] and settings["jax_compilation_cache_dir"]
    return bool(has_cache) and jax.__version_info__ < (0, 12)


def _is_worthwhile(blocks: Blocks) -> bool:
    jaxpr = blocks.job.jaxpr
    dtypes = (atom.aval.dtype for atom in (*jaxpr.invars, *jaxpr.outvars))
    return (
        blocks.number > 1
        and blocks.number * _seconds_for_a_block(blocks) >= _LEAST_SECONDS
        and state_size(jaxpr) <= _LARGEST_STATE
        and all(map(_is_numpys, dtypes))
        and experimental.own_cpu_sharding() is not None
    )


def _seconds_for_a_block(blocks: Blocks) -> float:
    elements = sum(map(math.prod, computed_shapes(blocks.job.jaxpr)))
    return _SECONDS_PER_ELEMENT * blocks.width * max(1, elements)


def _is_numpys(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind in "biufc"


def _is_thread_safe(module: str) -> bool:
    """Whether it calls nothing but LAPACK. A foreign function may not expect several threads."""
    calls = re.findall(r'custom_call @"?([^"(\s]+)(.*)', module)
    # jaxlib 0.10 shares a batch of matrices out to XLA's threads, and hangs if they all do so.
    if jax.__version_info__ < (0, 12) and any(re.search(r"<(\d+x){3}", line) for _, line in calls):
        return False
    return all(name.startswith("lapack_") for name, _ in calls)


class _Solver:
    """A part's results come back as one table for each dtype, with a row for each member."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks, self.uses_x64 = blocks, jax.config.values["jax_enable_x64"]
        self.types = [atom.aval for atom in blocks.job.jaxpr.outvars]
        self.columns: dict[np.dtype, list[int]] = {}  # the results that each table holds
        for index, aval in enumerate(self.types):
            self.columns.setdefault(aval.dtype, []).append(index)
        size = blocks.width * sum(aval.size * aval.dtype.itemsize for aval in self.types)
        arrays = len(self.types) + len(blocks.job.jaxpr.invars)
        self.work = Work(
            pieces=blocks.number,
            most_in_a_part=min(max(1, _PART_BYTES // max(1, size)), blocks.number),
            overhead=_PART_OVERHEAD + _OVERHEAD_PER_ARRAY * arrays,
            seconds=_seconds_for_a_block(blocks),
        )

    def lower(self, operands: Operands) -> Any:
        def jqn_part(part: Array, *operands: Array) -> list[Array]:
            def solve_next(trip: Array, tables: list[Array]) -> list[Array]:
                new = self._as_tables(self.blocks.solve(part[0] + trip, operands))
                return [
                    lax.dynamic_update_index_in_dim(a, b, trip, 0, allow_negative_indices=False)
                    for a, b in zip(tables, new, strict=True)
                ]

            shape = self.work.most_in_a_part, self.blocks.width
            placeholders = [
                jnp.zeros((*shape, sum(self.types[index].size for index in indices)), dtype)
                for dtype, indices in self.columns.items()
            ]
            return list(lax.fori_loop(np.int32(0), part[1], solve_next, placeholders))

        sharding = experimental.own_cpu_sharding()
        types = [
            jax.ShapeDtypeStruct(a.shape, a.dtype, sharding=sharding, weak_type=a.weak_type)
            for a in map(jax.typeof, (np.zeros(2, np.int32), *operands))
        ]
        token = _is_in_a_part.set(True)  # A batch within a member has no core to spare.
        try:
            return jax.jit(jqn_part).lower(*types)
        finally:
            _is_in_a_part.reset(token)

    def compile(self, lowered: Any) -> None:
        self.program = lowered.compile(_COMPILER_OPTIONS)
        memory = self.program.memory_analysis()
        work_space = max(1, memory.temp_size_in_bytes + memory.output_size_in_bytes)
        self.most_threads = 1 + _HELPERS_BYTES // work_space

    def _as_tables(self, results: list[Array]) -> list[Array]:
        rows = [a.reshape(math.prod(a.shape[:-1]), self.blocks.width) for a in results]
        return [jnp.concatenate([rows[i] for i in indices]).T for indices in self.columns.values()]

    def __call__(self, context: Any, outputs: Sequence[Any], *inputs: Any) -> None:
        """The callback. Its arguments are XLA's own buffers, so that no batch is held twice."""
        try:
            return self._share_out(outputs, list(map(np.asarray, inputs)))
        except KeyboardInterrupt:
            pass  # An exception that is raised here would be kept alive by this one.
        raise _InterruptedError("The batch of solves was interrupted.")

    def _share_out(self, outputs: Sequence[Any], operands: Operands) -> None:
        blocks, program = self.blocks, self.program
        results = [
            np.asarray(output).reshape(blocks.members, aval.size)
            for output, aval in zip(outputs, self.types, strict=True)
        ]

        def solve_part(first: int, length: int) -> None:
            tables = list(map(np.asarray, program(np.array([first, length], "i4"), *operands)))
            source, target = _rows(blocks, first, length)
            for table, indices in zip(tables, self.columns.values(), strict=True):
                table = table.reshape(len(table) * blocks.width, table.shape[-1])[source]
                ends = itertools.accumulate(results[index].shape[1] for index in indices)
                for index, end in zip(indices, ends, strict=True):
                    results[index][target] = table[:, end - results[index].shape[1] : end]

        def report(done: int) -> None:
            if blocks.job.count is not None:
                blocks.job.count(math.ceil(blocks.members * done / blocks.number), blocks.members)

        report(0)
        threads = max(1, min(thread_count(), self.most_threads))
        share_out(self.work, solve_part, threads, report, self._settings)
        report(blocks.number)

    @contextlib.contextmanager
    def _settings(self) -> Iterator[None]:
        """A thread does not inherit the caller's, and the caller's checks are for the results."""
        with (
            jax.enable_x64(self.uses_x64),
            jax.debug_nans(False),
            jax.debug_infs(False),
            jax.transfer_guard("allow"),
        ):
            yield


def _rows(blocks: Blocks, first: int, length: int) -> tuple[Any, Any]:
    """Which rows of a part's tables go to which members. No member is written by two parts."""
    width, size = blocks.width, blocks.batches[-1].size
    if size % width == 0 or first + length < blocks.per_inner_batch:
        return slice(length * width), slice(first * width, (first + length) * width)
    indices = np.arange(first, first + length)[:, None]
    outer, start = blocks.locate(indices)
    places = start + np.arange(width)
    is_new = places >= indices % blocks.per_inner_batch * width
    begin = (outer * size + places)[is_new][0]
    return np.flatnonzero(is_new), slice(begin, begin + is_new.sum())


class _InterruptedError(Exception):
    """XLA replaces a callback's exception with its own error, which would hide Ctrl-C.

    When XLA frees this one, its destructor signals Ctrl-C again in the main thread.
    """

    __del__ = staticmethod(_thread.interrupt_main)
