"""The forms that a batch of independent loops can take, and the choice between them."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._batching import kernel, lanes
from jqn._batching.jaxprs import Jaxpr, equations, trace_hoisted

Operands = Sequence[Any]
Form = Callable[[Operands], list[Array]]
Count = Callable[..., None]  # (members done, of how many, *arrays to wait for)

# These come from timing batches of several objectives on an AVX2 CPU.
_SHORT_ARRAY = 48  # elements; a longer one fills SIMD registers without lanes
_KERNEL_LANES = 64  # A block waits for its slowest lane, so a wider one is no faster.
_FEWEST_KERNEL_LANES = 32
_MOST_LANES = 256  # Outside a kernel, more lanes share the cost of dispatch.
_FEWEST_LANES = 4
_BLOCK_ELEMENTS = 500_000  # 4 MB of float64, which stays in the cache
_MUCH_DATA = 8192  # elements; a member with more data of its own gains nothing from lanes
_LANES_PER_STRAGGLER = 16  # A member alone takes about a sixteenth of a block's time.
_REPORTS = 50

# Primitives whose outputs are stored or passed on, and not computed element by element.
_STORAGE = {"cond", "dynamic_update_slice", "jit", "scan", "while"}


class Batch(NamedTuple):
    """One ``vmap``: its size, and which operands have its axis in front."""

    size: int
    mapped: tuple[bool, ...]


@dataclasses.dataclass(frozen=True, eq=False)
class Job:
    """A program to map. This also hides it from JAX's passes, which expect a call's parameters."""

    jaxpr: Jaxpr
    count: Count | None = None  # is told of a batch's progress
    # A few members may run far longer than the rest. The program must then be one loop over its
    # last operands, so that they can finish alone.
    is_uneven: bool = False

    def __repr__(self) -> str:
        return str(self.jaxpr)


def has_callbacks(jaxpr: Jaxpr) -> bool:
    return bool(jaxpr.effects) or any("callback" in e.primitive.name for e in equations(jaxpr))


def one_by_one(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """One member after another, so that callbacks see just what they would in a Python loop."""
    reporter = _Reporter.of(job, batches)
    return reporter.finish(
        _each(lambda a: jax.core.eval_jaxpr(job.jaxpr, (), *a), batches, operands, reporter)
    )


def on_any_devices(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """The whole batch in lanes: it fills an accelerator, and a sharded batch stays sharded."""
    if not batches:
        return plain(job, batches, operands)
    reporter = _Reporter.of(job, batches)
    reporter.at(jnp.int32(0), 1)
    form = functools.partial(_in_lanes, job.jaxpr, batches[-1])
    return reporter.finish(_mapped(form, batches[:-1], operands))


def plain(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """By JAX's own ``vmap``."""
    return _mapped(lambda a: jax.core.eval_jaxpr(job.jaxpr, (), *a), batches, operands)


def _mapped(form: Form, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    if not batches:
        return form(operands)
    axes = tuple(0 if mapped else None for mapped in batches[0].mapped)
    inner = jax.vmap(lambda *a: _mapped(form, batches[1:], a), axes, axis_size=batches[0].size)
    return inner(*operands)


def on_one_cpu(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """Blocks of lanes that fit the cache and each stop on their own, or one member at a time."""
    block = _choose_block(job, batches[-1]) if batches else None
    reporter = _Reporter.of(job, batches)
    if block is None:
        results = _each(functools.partial(kernel.evaluate, job.jaxpr), batches, operands, reporter)
    else:
        inner = reporter if len(batches) == 1 else _Reporter()
        form = functools.partial(_in_blocks, job, block, batches[-1], inner)
        results = _each(form, batches[:-1], operands, reporter)
    return reporter.finish(results)


class _Reporter(NamedTuple):
    """Reports the progress of the outermost loop over a batch."""

    report: Count | None = None
    total: int = 0

    @classmethod
    def of(cls, job: Job, batches: Sequence[Batch]) -> "_Reporter":
        return cls(job.count, math.prod(batch.size for batch in batches))

    def at(self, trip: Array, trips: int) -> None:
        if (report := self.report) is not None:
            is_due = trip % math.ceil(trips / _REPORTS) == 0
            lax.cond(is_due, lambda: report(trip * (self.total // trips), self.total), lambda: None)

    def finish(self, results: list[Array]) -> list[Array]:
        if self.report is not None:
            self.report(self.total, self.total, results[-1])
        return results


class _Block(NamedTuple):
    """The program in lanes."""

    width: int
    jaxpr: Jaxpr
    constants: Operands


def _choose_block(job: Job, batch: Batch) -> _Block | None:
    jaxpr = job.jaxpr
    longest = max(
        atom.aval.size
        for equation in equations(jaxpr)
        if equation.primitive.name not in _STORAGE
        for atom in equation.outvars
    )
    if kernel.fits(jaxpr):
        # A kernel has no overhead to share, so lanes pay only if its arrays are too short for SIMD.
        # That leaves out methods with a matrix, which in lanes compile three times as slowly.
        if longest > _SHORT_ARRAY or batch.size < _FEWEST_KERNEL_LANES:
            return None
        block = _block(job, batch, _KERNEL_LANES)
        return block if kernel.fits(block.jaxpr) else None
    data = sum(atom.aval.size for atom in itertools.compress(jaxpr.invars, batch.mapped))
    state = sum(atom.aval.size for atom in jaxpr.outvars)
    width = min(_BLOCK_ELEMENTS // (longest + data + state), _MOST_LANES, batch.size)
    if width < _FEWEST_LANES or data > _MUCH_DATA:
        return None
    return _block(job, batch, width)


def _block(job: Job, batch: Batch, most_lanes: int) -> _Block:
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
        values = list(map(lanes.Value, operands, batch.mapped))
        return lanes.evaluate(jaxpr, values, width, job.is_uneven * width // _LANES_PER_STRAGGLER)

    return _Block(width, *trace_hoisted(in_lanes, *types)[:2])


def _each(
    form: Form, batches: Sequence[Batch], operands: Operands, reporter: _Reporter
) -> list[Array]:
    if not batches:
        return form(operands)
    size, mapped = batches[0]

    def member(trip: Array, rows: list[Any]) -> tuple[Array, list[Array]]:
        reporter.at(trip, size)
        merged = [whole if row is None else row for row, whole in zip(rows, operands, strict=True)]
        return trip + 1, _each(form, batches[1:], merged, _Reporter())

    stacks = [operand if flag else None for operand, flag in zip(operands, mapped, strict=True)]
    return lax.scan(member, jnp.int32(0), stacks, size)[1]


def _in_lanes(jaxpr: Jaxpr, batch: Batch, operands: Operands) -> list[Array]:
    values = [
        lanes.Value(jnp.moveaxis(operand, 0, -1) if mapped else operand, mapped)
        for operand, mapped in zip(operands, batch.mapped, strict=True)
    ]
    return [jnp.moveaxis(array, -1, 0) for array in lanes.evaluate(jaxpr, values, batch.size)]


def _in_blocks(
    job: Job, block: _Block, batch: Batch, reporter: _Reporter, operands: Operands
) -> list[Array]:
    """The last block overlaps the one before it, so that any size works with no padding."""

    def solve_block(index: Array, results: list[Array]) -> list[Array]:
        reporter.at(index, trips)
        start = jnp.minimum(index * block.width, batch.size - block.width)
        members = [
            jnp.moveaxis(lax.dynamic_slice_in_dim(a, start, block.width), 0, -1) if mapped else a
            for a, mapped in zip(operands, batch.mapped, strict=True)
        ]
        solved = kernel.evaluate(block.jaxpr, [*block.constants, *members])
        return [
            lax.dynamic_update_slice_in_dim(result, jnp.moveaxis(part, -1, 0), start, 0)
            for result, part in zip(results, solved, strict=True)
        ]

    types = [atom.aval for atom in block.jaxpr.outvars]
    placeholders = [jnp.zeros((batch.size, *aval.shape[:-1]), aval.dtype) for aval in types]
    trips = math.ceil(batch.size / block.width)
    results = list(lax.fori_loop(0, trips, solve_block, placeholders))
    is_cut_short = len(results) > len(job.jaxpr.outvars)
    return _with_stragglers(job.jaxpr, batch, operands, *results) if is_cut_short else results


def _with_stragglers(
    jaxpr: Jaxpr, batch: Batch, operands: Operands, *outputs: Array
) -> list[Array]:
    """Finish, one at a time, the members that their blocks have left running."""
    *results, is_left = outputs
    indices, fixed = jnp.flatnonzero(is_left, size=batch.size), len(operands) - len(results)

    def finish(place: Array, results: list[Array]) -> list[Array]:
        index = indices[place]
        data = [
            a[index] if mapped else a
            for a, mapped in zip(operands[:fixed], batch.mapped, strict=False)
        ]
        solved = kernel.evaluate(jaxpr, [*data, *(result[index] for result in results)])
        return [
            lax.dynamic_update_index_in_dim(a, new, index, 0)
            for a, new in zip(results, solved, strict=True)
        ]

    return list(lax.fori_loop(0, jnp.sum(is_left), finish, results))
