"""A batch on one CPU device, cut into blocks that fit the cache and each stop on their own."""

import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._batching import kernel, lanes
from jqn._batching.forms import Batch, Job, Operands, Reporter
from jqn._batching.jaxprs import Jaxpr, computed_shapes, equations, loops, trace_hoisted
from jqn._batching.lane_rules import Target, Value
from jqn._batching.lockstep import is_apart, is_lockstep

# These come from timing batches of several objectives on CPUs with AVX2 and AVX-512.
_SHORT_ARRAY = 48  # elements; a longer one fills SIMD registers without lanes
_SMALL_MATRIX, _SHORT_ROW = 400, 24  # A block of larger matrices would not stay in the cache.
_KERNEL_LANES = 64  # A block waits for its slowest lane, so a wider one is no faster.
_FEWEST_KERNEL_LANES = 32  # LLVM unrolls a shorter loop, and then does not vectorise it.
_FEWEST_WITH_MATRICES = 400  # members. Lanes of matrices take half as long again to compile.
_MOST_LANES = 256  # Outside a kernel, more lanes share the cost of dispatch.
_FEWEST_LANES = 4
_BLOCK_ELEMENTS = 500_000  # 4 MB of float64, which stays in the cache
_MUCH_DATA = 8192  # elements; a member with more data of its own gains nothing from lanes
_LANES_PER_STRAGGLER = 16  # A member alone takes about a sixteenth of a block's time.


class _InLanes(NamedTuple):
    width: int
    jaxpr: Jaxpr
    constants: Operands


class Blocks(NamedTuple):
    """The innermost ``vmap`` is cut into blocks, which are numbered through the outer ones.

    Its last block overlaps the one before it, so that any size works with no padding.
    """

    job: Job
    batches: Sequence[Batch]
    in_lanes: _InLanes | None  # With none, each member is a block.

    @classmethod
    def of(cls, job: Job, batches: Sequence[Batch]) -> "Blocks":
        return cls(job, batches, _choose_lanes(job, batches[-1]))

    @property
    def width(self) -> int:
        return 1 if self.in_lanes is None else self.in_lanes.width

    @property
    def members(self) -> int:
        return math.prod(batch.size for batch in self.batches)

    @property
    def per_inner_batch(self) -> int:
        """The number of blocks that the innermost ``vmap`` is cut into."""
        return math.ceil(self.batches[-1].size / self.width)

    @property
    def number(self) -> int:
        return self.members // self.batches[-1].size * self.per_inner_batch

    def locate(self, index: Any) -> tuple[Any, Any]:
        """Which of the innermost batches a block is in, and its first member there."""
        xp = jnp if isinstance(index, Array) else np
        which, place = (0, index) if len(self.batches) == 1 else divmod(index, self.per_inner_batch)
        return which, xp.minimum(place * self.width, self.batches[-1].size - self.width)

    def solve_all(self, operands: Operands) -> list[Array]:
        """One block after another, within the caller's program."""
        reporter = Reporter.of(self.job, self.batches)

        def solve_next(index: Array, results: list[Array]) -> list[Array]:
            reporter.at(index, self.number)
            which, start = self.locate(index)
            first = which * self.batches[-1].size + start
            return [
                lax.dynamic_update_slice_in_dim(
                    result, jnp.moveaxis(part, -1, 0), first, 0, allow_negative_indices=False
                )
                for result, part in zip(results, self.solve(index, operands), strict=True)
            ]

        types = [atom.aval for atom in self.job.jaxpr.outvars]
        placeholders = [jnp.zeros((self.members, *aval.shape), aval.dtype) for aval in types]
        results = lax.fori_loop(np.int32(0), np.int32(self.number), solve_next, placeholders)
        sizes = tuple(batch.size for batch in self.batches)
        return reporter.finish([result.reshape(sizes + result.shape[1:]) for result in results])

    def solve(self, index: Array, operands: Operands) -> list[Array]:
        """The results of one block, with its members along the last axis."""
        which, start = self.locate(index)
        *outer, inner = self.batches
        for level, batch in enumerate(outer):
            place = which // math.prod(later.size for later in outer[level + 1 :]) % batch.size
            operands = _members(operands, batch.mapped, place, 0)
        if self.in_lanes is None:
            member = _members(operands, inner.mapped, start, 0)
            return [jnp.expand_dims(a, -1) for a in kernel.evaluate(self.job.jaxpr, member)]

        def cut(array: Array) -> Array:
            rows = lax.dynamic_slice_in_dim(array, start, self.width, allow_negative_indices=False)
            return jnp.moveaxis(rows, 0, -1)

        block = [cut(a) if flag else a for a, flag in zip(operands, inner.mapped, strict=True)]
        results = kernel.evaluate(self.in_lanes.jaxpr, [*self.in_lanes.constants, *block])
        is_cut_short = len(results) > len(self.job.jaxpr.outvars)
        return self._with_stragglers(block, *results) if is_cut_short else results

    def _with_stragglers(self, block: Operands, *outputs: Array) -> list[Array]:
        """Finish, one at a time, the members that their block has left running."""
        *results, is_left = outputs
        fixed, places = len(block) - len(results), jnp.arange(self.width, dtype=np.int32)

        def finish_next(carry: tuple[Array, list[Array]]) -> tuple[Array, list[Array]]:
            is_left, results = carry
            index = jnp.min(jnp.where(is_left, places, self.width))
            flags = (*self.batches[-1].mapped[:fixed], *[True] * len(results))
            member = _members([*block[:fixed], *results], flags, index, -1)
            solved = kernel.evaluate(self.job.jaxpr, member)
            return is_left & (places != index), [
                lax.dynamic_update_index_in_dim(a, new, index, a.ndim - 1)
                for a, new in zip(results, solved, strict=True)
            ]

        return lax.while_loop(lambda carry: jnp.any(carry[0]), finish_next, (is_left, results))[1]


def _members(operands: Operands, mapped: Sequence[bool], index: Array, axis: int) -> list[Any]:
    return [
        lax.dynamic_index_in_dim(a, index, axis % a.ndim, False, allow_negative_indices=False)
        if flag
        else a
        for a, flag in zip(operands, mapped, strict=True)
    ]


def _choose_lanes(job: Job, batch: Batch) -> _InLanes | None:
    jaxpr = job.jaxpr
    shapes = computed_shapes(jaxpr)
    longest = max(map(math.prod, shapes), default=1)
    if kernel.fits(jaxpr):
        # A kernel has no overhead to share, so lanes pay only if its arrays are too short for SIMD.
        fewest = _FEWEST_KERNEL_LANES if longest <= _SHORT_ARRAY else _FEWEST_WITH_MATRICES
        if not all(map(_is_short, shapes)) or batch.size < fewest:
            return None
        if _waits_within(jaxpr) or any(map(is_apart, equations(jaxpr))):
            return None
        in_lanes = _trace_lanes(job, batch, _KERNEL_LANES, is_kernel=True)
        return in_lanes if kernel.fits(in_lanes.jaxpr) else None
    data = sum(atom.aval.size for atom in itertools.compress(jaxpr.invars, batch.mapped))
    width = min(_BLOCK_ELEMENTS // (longest + data + state_size(jaxpr)), _MOST_LANES, batch.size)
    if width < _FEWEST_LANES or data > _MUCH_DATA:
        return None
    return _trace_lanes(job, batch, width, is_kernel=False)


def _is_short(shape: tuple[int, ...]) -> bool:
    size = math.prod(shape)
    return size <= _SHORT_ARRAY or (size <= _SMALL_MATRIX and max(shape) <= _SHORT_ROW)


def _waits_within(jaxpr: Jaxpr) -> bool:
    """Whether lanes would wait for each other in a loop within its loop, and so seldom all run."""
    return any(
        is_lockstep(equation)
        for outer in loops(jaxpr)
        for inner in loops(outer.params["body_jaxpr"])
        for equation in equations(inner.params["body_jaxpr"])
    )


def state_size(jaxpr: Jaxpr) -> int:
    """The elements that its loop carries, or that it returns."""
    return max(sum(atom.aval.size for atom in each.outvars) for each in (jaxpr, *loops(jaxpr)))


def _trace_lanes(job: Job, batch: Batch, most_lanes: int, is_kernel: bool) -> _InLanes:
    jaxpr = job.jaxpr
    # The blocks are of equal width, and fill whole SIMD registers.
    even = math.ceil(batch.size / math.ceil(batch.size / most_lanes))
    width = min(8 * math.ceil(even / 8), most_lanes, batch.size)
    types = [
        jax.ShapeDtypeStruct(
            (*atom.aval.shape, width), atom.aval.dtype, weak_type=atom.aval.weak_type
        )
        if mapped
        else atom.aval
        for atom, mapped in zip(jaxpr.invars, batch.mapped, strict=True)
    ]

    def in_lanes(*operands: Array) -> list[Array]:
        values = list(map(Value, operands, batch.mapped))
        stragglers = job.is_uneven * width // _LANES_PER_STRAGGLER
        return lanes.evaluate(jaxpr, values, Target(width, "cpu", is_kernel), stragglers)

    return _InLanes(width, *trace_hoisted(in_lanes, *types)[:2])
