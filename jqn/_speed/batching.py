"""The forms that a batch of independent loops can take, and the choice between them."""

import functools
import os
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._speed import kernel, lanes
from jqn._speed.jaxprs import Jaxpr, equations, trace_hoisted

Operands = Sequence[Any]
Form = Callable[[Operands], list[Array]]


class Batch(NamedTuple):
    """One ``vmap``: its size, and which operands have its axis in front."""

    size: int
    mapped: tuple[bool, ...]


def has_callbacks(jaxpr: Jaxpr) -> bool:
    return bool(jaxpr.effects) or any("callback" in e.primitive.name for e in equations(jaxpr))


def in_turn(jaxpr: Jaxpr, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """One member after another, so that callbacks see just what they would in a Python loop."""
    return _each(lambda member: jax.core.eval_jaxpr(jaxpr, (), *member), batches, operands)


def all_at_once(jaxpr: Jaxpr, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """The whole batch in lanes: it fills an accelerator, and a sharded batch stays sharded."""
    if not batches:
        return jax.core.eval_jaxpr(jaxpr, (), *operands)
    if len(batches) == 1:
        return _in_lanes(jaxpr, batches[0], operands)
    axes = tuple(0 if mapped else None for mapped in batches[0].mapped)
    inner = jax.vmap(lambda *a: all_at_once(jaxpr, batches[1:], a), axes, axis_size=batches[0].size)
    return inner(*operands)


def on_one_cpu(jaxpr: Jaxpr, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    """Blocks of lanes that fit the cache and each stop on their own, or one member at a time."""
    width = _block_width(jaxpr, batches[-1]) if batches else 1
    if width == 1:
        return _each(functools.partial(kernel.evaluate, jaxpr), batches, operands)
    in_blocks = functools.partial(_in_blocks, jaxpr, batches[-1], width)
    return _each(in_blocks, batches[:-1], operands)


def _block_width(jaxpr: Jaxpr, batch: Batch) -> int:
    return int(os.environ.get("W", 1))


def _each(form: Form, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    if not batches:
        return form(operands)
    size, mapped = batches[0]

    def member(_: None, rows: list[Any]) -> tuple[None, list[Array]]:
        merged = [whole if row is None else row for row, whole in zip(rows, operands, strict=True)]
        return None, _each(form, batches[1:], merged)

    stacks = [operand if flag else None for operand, flag in zip(operands, mapped, strict=True)]
    return lax.scan(member, None, stacks, size)[1]


def _in_lanes(jaxpr: Jaxpr, batch: Batch, operands: Operands) -> list[Array]:
    values = [
        lanes.Value(jnp.moveaxis(operand, 0, -1) if mapped else operand, mapped)
        for operand, mapped in zip(operands, batch.mapped, strict=True)
    ]
    return [jnp.moveaxis(array, -1, 0) for array in lanes.evaluate(jaxpr, values, batch.size)]


def _in_blocks(jaxpr: Jaxpr, batch: Batch, width: int, operands: Operands) -> list[Array]:
    """The last block overlaps the one before it, so that any size works with no padding."""

    def solve_block(index: Array, results: list[Array]) -> list[Array]:
        start = jnp.minimum(index * width, batch.size - width)
        block = [
            jnp.moveaxis(lax.dynamic_slice_in_dim(a, start, width), 0, -1) if mapped else a
            for a, mapped in zip(operands, batch.mapped, strict=True)
        ]
        program, constants, _ = trace_hoisted(
            lambda *a: lanes.evaluate(jaxpr, list(map(lanes.Value, a, batch.mapped)), width), *block
        )
        solved = kernel.evaluate(program, [*constants, *block])
        return [
            lax.dynamic_update_slice_in_dim(result, jnp.moveaxis(part, -1, 0), start, 0)
            for result, part in zip(results, solved, strict=True)
        ]

    blank = [jnp.zeros((batch.size, *atom.aval.shape), atom.aval.dtype) for atom in jaxpr.outvars]
    results: list[Array] = lax.fori_loop(0, -(-batch.size // width), solve_block, blank)
    return results
