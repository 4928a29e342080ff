"""The primitive for a call of a Python function, or for one of its derivatives.

A plain callback would be a new object in each trace, and so compile again for each solve. A value
and each derivative are separate calls, so XLA leaves out those that nothing reads.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jqn._batching.host_calls import call_host
from jqn._batching.jaxprs import EXTERNAL
from jqn._external.host import Call, is_float
from jqn._pytree import vary, varying_axes

# Its operands are the bounds of x, an earlier result that it must follow, and the call's arrays.
# ``by`` has a group of those arrays for each time that the call has been differentiated.
_external = Primitive(EXTERNAL)
_external.multiple_results = True
Groups = tuple[tuple[int, ...], ...]


def bind(
    call: Call, bounds: Array, arrays: Sequence[Array], by: Groups = (), after: Any = 0
) -> Any:
    operands = [jnp.asarray(a) for a in (bounds, after, *arrays)]
    return _external.bind(*vary(operands, varying_axes(operands)), call=call, by=by)


def _types(bounds: Any, after: Any, *arrays: Any, call: Call, by: Groups) -> list[Any]:
    shapes = [(result.shape, result.dtype) for result in call.results]
    if by:
        rows = sum(result.size for result in call.results if is_float(result))
        sizes = [sum(arrays[place].size for place in group) for group in by]
        shapes = [((rows, *sizes), bounds.dtype)]
    axes = bounds.manual_axis_type
    return [jax.core.ShapedArray(*pair).update(manual_axis_type=axes) for pair in shapes]


def _on_host(call: Call, by: Groups, bounds: Any, after: Any, *arrays: Any) -> Sequence[Any]:
    return call.derivative(by, arrays, bounds.astype(float))[:1] if by else call.values(arrays)


def _call_back(*operands: Array, call: Call, by: Groups) -> list[Array]:
    types = _types(*map(jax.typeof, operands), call=call, by=by)
    return call_host(functools.partial(_on_host, call, by), types, *operands)


def _call_now(*operands: Array, call: Call, by: Groups) -> list[Array]:
    types = _types(*map(jax.typeof, operands), call=call, by=by)
    found = _on_host(call, by, *map(np.asarray, operands))
    return [jnp.asarray(array, like.dtype) for array, like in zip(found, types, strict=True)]


def _jvp(primals: Any, tangents: Any, call: Call, by: Groups) -> Any:
    (bounds, _, *arrays), dots = primals, tangents[2:]
    results = _external.bind(*primals, call=call, by=by)
    moving = [place for place, dot in enumerate(dots) if not isinstance(dot, ad.Zero)]
    groups: list[tuple[int, ...]] = [(place,) for place in moving if place >= call.variables]
    groups += [tuple(range(call.variables))] * (len(groups) < len(moving))
    change = None
    for group in groups:
        (derivative,) = bind(call, bounds, arrays, (*by, group), lax.stop_gradient(results[0]))
        parts = [ad.instantiate_zeros(dots[place]).ravel().astype(bounds.dtype) for place in group]
        product = jnp.matmul(derivative, jnp.concatenate(parts), precision=lax.Precision.HIGHEST)
        change = product if change is None else change + product
    changes: list[Any] = []
    start = 0
    for result in results:
        if change is None or not is_float(result):
            changes.append(ad.Zero(jax.typeof(result).to_tangent_aval()))
            continue
        part = change.ravel()[start : (start := start + math.prod(result.shape))]
        changes.append(part.reshape(result.shape).astype(result.dtype))
    return results, changes


def _vmap(operands: Any, axes: Any, **params: Any) -> Any:
    pairs = enumerate(zip(operands, axes, strict=True))
    rows = {i: jnp.moveaxis(operand, axis, 0) for i, (operand, axis) in pairs if axis is not None}

    def one(row: dict[int, Array]) -> Any:
        return _external.bind(*(row.get(i, a) for i, a in enumerate(operands)), **params)

    results = lax.map(one, rows)
    return results, [0] * len(results)


_external.def_impl(_call_now)
_external.def_abstract_eval(_types)
ad.primitive_jvps[_external] = _jvp
batching.primitive_batchers[_external] = _vmap
mlir.register_lowering(_external, mlir.lower_fun(_call_back))
