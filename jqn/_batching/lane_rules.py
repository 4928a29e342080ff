"""How each primitive, control flow aside, acts on arrays whose last axis is one of lanes.

JAX's own batching rules often move that axis to the front, or use operations that no kernel can
hold. A rule here returns ``None`` for a case that it leaves to JAX's.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._batching.barriers import HAS_BARRIERS
from jqn._batching.jaxprs import ELEMENTWISE, Equation, bind
from jqn._batching.kernel import LIBRARY_REDUCTION, LONGEST_AXIS, REDUCTIONS

# Up to this many elements in a lane, a product or an index is cheaper when written out in full.
SMALL_ARRAY = 512


class Value(NamedTuple):
    """An array that has a last axis of lanes, or is shared by them all."""

    array: Any
    laned: bool
    cost: int = 0  # the operations that XLA would repeat for each reader, until it is stored

    def spread(self, width: int) -> Array:
        if self.laned:
            return jnp.asarray(self.array)
        shape = jnp.shape(self.array)
        return lax.broadcast_in_dim(self.array, (*shape, width), range(len(shape)))


class Target(NamedTuple):
    width: int
    platform: str | None = None  # None if the program is for several
    is_kernel: bool = False  # The lanes are to run as one kernel on a CPU.


Rule = Callable[[Target, Equation, list[Value]], list[Array] | None]


def apply(target: Target, equation: Equation, inputs: list[Value]) -> list[Array]:
    name = equation.primitive.name
    rule = _elementwise if name in ELEMENTWISE else _RULES.get(name)
    return (rule and rule(target, equation, inputs)) or by_jax(equation, inputs)


def by_jax(equation: Equation, inputs: list[Value]) -> list[Array]:
    axes = [-1 if value.laned else None for value in inputs]
    mapped = jax.vmap(functools.partial(bind, equation), tuple(axes), -1)
    return mapped(*(value.array for value in inputs))


def corner(starts: Sequence[Value]) -> list[Array]:
    return [*(start.array for start in starts), jnp.zeros((), jnp.result_type(starts[0].array))]


def reduce(name: str, array: Array, axes: Sequence[int], is_whole: bool = True) -> Array:
    """In pieces that XLA neither hands to a library nor reduces in two stages."""
    longest = max(axes, key=lambda axis: array.shape[axis])
    length = array.shape[longest]
    if length == 1 or (array.size < LIBRARY_REDUCTION and length <= LONGEST_AXIS):
        return getattr(lax, name)(array, tuple(axes))
    halves = lax.split(array, (length // 2, length - length // 2), longest)
    joined = REDUCTIONS[name](*(reduce(name, half, axes, False) for half in halves))
    # Within a further reduction, its loops would be nested too deeply for LLVM to vectorise.
    return lax.optimization_barrier(joined) if HAS_BARRIERS and is_whole else joined


def _elementwise(target: Target, equation: Equation, inputs: list[Value]) -> list[Array]:
    shape = (*equation.outvars[0].aval.shape, target.width)

    def widen(value: Value) -> Array:
        rank = jnp.ndim(value.array) - value.laned
        axes = [*range(rank), *([len(shape) - 1] if value.laned else [])]
        if jnp.shape(value.array) == shape:
            return jnp.asarray(value.array)
        return lax.broadcast_in_dim(value.array, shape, axes)

    return bind(equation, *map(widen, inputs))


def _unchanged(target: Target, equation: Equation, inputs: list[Value]) -> list[Array]:
    """For a primitive whose parameters name only the axes that it acts on."""
    return bind(equation, *(value.spread(target.width) for value in inputs))


def _broadcast(target: Target, equation: Equation, inputs: list[Value]) -> list[Array]:
    shape, axes = equation.params["shape"], equation.params["broadcast_dimensions"]
    return [lax.broadcast_in_dim(inputs[0].array, (*shape, target.width), (*axes, len(shape)))]


def _reshape(target: Target, equation: Equation, inputs: list[Value]) -> list[Array] | None:
    if equation.params["dimensions"] is not None:
        return None
    return [lax.reshape(inputs[0].array, (*equation.params["new_sizes"], target.width))]


def _transpose(target: Target, equation: Equation, inputs: list[Value]) -> list[Array]:
    order = equation.params["permutation"]
    return [lax.transpose(inputs[0].array, (*order, len(order)))]


def _reduction(target: Target, equation: Equation, inputs: list[Value]) -> list[Array] | None:
    axes, array = equation.params["axes"], inputs[0].array
    if not (target.is_kernel and axes and array.size <= SMALL_ARRAY * target.width):
        return None
    return [reduce(equation.primitive.name, array, axes)]


def _product(target: Target, equation: Equation, inputs: list[Value]) -> list[Array] | None:
    """A small product as a sum of elementwise ones, since a batched one wants its lanes first."""
    contracted, batch = equation.params["dimension_numbers"]
    shapes, result = [atom.aval.shape for atom in equation.invars], equation.outvars[0].aval
    depth = tuple(shapes[0][axis] for axis in contracted[0])
    shape = (*depth, *result.shape, target.width)
    limit = SMALL_ARRAY * target.width if target.is_kernel else LIBRARY_REDUCTION - 1
    if not (0 < math.prod(shape) <= limit and jnp.issubdtype(result.dtype, jnp.inexact)):
        return None
    # The result's axes are the batch's, then the other axes of each factor in turn.
    shared, factors = len(depth) + len(batch[0]), []
    free = iter(range(shared, len(shape)))
    for value, own, summed, paired in zip(inputs, shapes, contracted, batch, strict=True):
        places = dict(zip((*summed, *paired), range(shared), strict=True))
        axes = [places[axis] if axis in places else next(free) for axis in range(len(own))]
        axes.append(len(shape) - 1)
        array = value.spread(target.width).astype(result.dtype)
        array = lax.transpose(array, sorted(range(len(axes)), key=axes.__getitem__))
        factors.append(lax.broadcast_in_dim(array, shape, sorted(axes)))
    terms = lax.mul(*factors)
    return [reduce("reduce_sum", terms, range(len(depth))) if depth else terms]


def _dynamic_slice(target: Target, equation: Equation, inputs: list[Value]) -> list[Array] | None:
    """Where each lane reads a row of its own, a mask picks it, since a kernel cannot gather."""
    (operand, *starts), sizes = inputs, equation.params["slice_sizes"]
    if not starts or not _can_mask(target, equation, starts, sizes):
        return None
    array = operand.spread(target.width)
    own = [axis for axis, start in enumerate(starts) if start.laned]
    lengths = [array.shape[axis] if axis in own else size for axis, size in enumerate(sizes)]
    array = lax.dynamic_slice(
        array, _shared_corner(starts), (*lengths, target.width), allow_negative_indices=False
    )
    if not own:
        return [array]
    picked = lax.select(_mask(starts, array.shape), array, jnp.zeros_like(array))
    name = "reduce_or" if array.dtype == bool else "reduce_sum"
    return [lax.expand_dims(reduce(name, picked, own), own)]


def _dynamic_update(target: Target, equation: Equation, inputs: list[Value]) -> list[Array] | None:
    operand, update, *starts = inputs
    if not starts or any(start.laned for start in starts):
        return None
    whole, new = operand.spread(target.width), update.spread(target.width)
    return [lax.dynamic_update_slice(whole, new, corner(starts), allow_negative_indices=False)]


def _can_mask(target: Target, equation: Equation, starts: list[Value], sizes: Any) -> bool:
    lengths = [size for size, start in zip(sizes, starts, strict=True) if start.laned]
    is_small = target.is_kernel and equation.invars[0].aval.size <= SMALL_ARRAY
    return not lengths or (is_small and set(lengths) == {1})


def _shared_corner(starts: list[Value]) -> list[Array]:
    zero = Value(jnp.zeros((), jnp.result_type(starts[0].array)), False)
    return corner([zero if start.laned else start for start in starts])


def _mask(starts: list[Value], shape: tuple[int, ...]) -> Array:
    """Where each lane's own indices point. Those out of range are clamped, as XLA's are."""
    masks = [
        lax.broadcasted_iota(start.array.dtype, shape, axis)
        == lax.broadcast_in_dim(jnp.clip(start.array, 0, shape[axis] - 1), shape, [len(shape) - 1])
        for axis, start in enumerate(starts)
        if start.laned
    ]
    return functools.reduce(lax.bitwise_and, masks)


_RULES: dict[str, Rule] = {
    **dict.fromkeys(REDUCTIONS, _reduction),
    **dict.fromkeys(("concatenate", "optimization_barrier", "squeeze", "stack"), _unchanged),
    "broadcast_in_dim": _broadcast,
    "dot_general": _product,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "reshape": _reshape,
    "transpose": _transpose,
}
