"""A batch of independent loops, and the forms of it that suit any device."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._batching import lanes
from jqn._batching.jaxprs import Jaxpr, equations
from jqn._batching.lane_rules import Target, Value

Operands = Sequence[Any]
Form = Callable[[Operands], list[Array]]
Count = Callable[[int, int], None]  # on the host: the members that are done, and of how many

_REPORTS = 50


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
    # It is one step of the caller's loop. A kernel, lanes or threads would copy the whole state in
    # and out at each step, which costs more than they save.
    is_one_step: bool = False

    def __repr__(self) -> str:
        return str(self.jaxpr)


def has_callbacks(jaxpr: Jaxpr) -> bool:
    return bool(jaxpr.effects) or any("callback" in e.primitive.name for e in equations(jaxpr))


def one_by_one(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """One member after another, so that callbacks see just what they would in a Python loop."""
    reporter = Reporter.of(job, batches)
    return reporter.finish(
        _each(lambda a: jax.core.eval_jaxpr(job.jaxpr, (), *a), batches, operands, reporter)
    )


def on_any_devices(
    platform: str | None, job: Job, batches: Sequence[Batch], operands: Operands
) -> list[Array]:
    """The whole batch in lanes: it fills an accelerator, and a sharded batch stays sharded."""
    if not batches:
        return plain(job, batches, operands)
    reporter = Reporter.of(job, batches)
    reporter.at(jnp.int32(0), 1)
    form = functools.partial(_in_lanes, platform, job.jaxpr, batches[-1])
    return reporter.finish(_mapped(form, batches[:-1], operands))


def plain(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """By JAX's own ``vmap``."""
    return _mapped(lambda a: jax.core.eval_jaxpr(job.jaxpr, (), *a), batches, operands)


class Reporter(NamedTuple):
    """Reports the progress of a compiled loop over a batch."""

    show: Count | None = None
    total: int = 0

    @classmethod
    def of(cls, job: Job, batches: Sequence[Batch]) -> "Reporter":
        return cls(job.count, math.prod(batch.size for batch in batches))

    def at(self, trip: Array, trips: int) -> None:
        if self.show is not None:
            is_due = trip % math.ceil(trips / _REPORTS) == 0
            lax.cond(is_due, lambda: self.report(trip * (self.total // trips)), lambda: None)

    def finish(self, results: list[Array]) -> list[Array]:
        self.report(self.total, *results[-1:])
        return results

    def report(self, done: Array | int, *after: Array) -> None:
        """The report waits for the arrays ``after``."""
        if (show := self.show) is not None:
            jax.debug.callback(lambda done, *_: show(int(done), self.total), done, *after)


def _mapped(form: Form, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    if not batches:
        return form(operands)
    axes = tuple(0 if mapped else None for mapped in batches[0].mapped)
    inner = jax.vmap(lambda *a: _mapped(form, batches[1:], a), axes, axis_size=batches[0].size)
    return inner(*operands)


def _each(
    form: Form, batches: Sequence[Batch], operands: Operands, reporter: Reporter
) -> list[Array]:
    if not batches:
        return form(operands)
    size, mapped = batches[0]

    def member(trip: Array, rows: list[Any]) -> tuple[Array, list[Array]]:
        reporter.at(trip, size)
        merged = [whole if row is None else row for row, whole in zip(rows, operands, strict=True)]
        return trip + 1, _each(form, batches[1:], merged, Reporter())

    stacks = [operand if flag else None for operand, flag in zip(operands, mapped, strict=True)]
    return lax.scan(member, jnp.int32(0), stacks, size)[1]


def _in_lanes(platform: str | None, jaxpr: Jaxpr, batch: Batch, operands: Operands) -> list[Array]:
    values = [
        Value(jnp.moveaxis(operand, 0, -1) if mapped else operand, mapped)
        for operand, mapped in zip(operands, batch.mapped, strict=True)
    ]
    results = lanes.evaluate(jaxpr, values, Target(batch.size, platform))
    return [jnp.moveaxis(array, -1, 0) for array in results]
