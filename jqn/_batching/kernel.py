"""Compile a small loop as one CPU kernel.

XLA's CPU runtime dispatches each operation apart, which on a small problem costs several times the
arithmetic. A kernel removes that, but can hold only the tested operations below. XLA makes one
where an experimental hint asks for it. From JAX 0.12 it also makes some by itself, but from 0.12.2
only of loops much shorter than a solver's. Setting the environment variable ``JQN_NO_KERNEL`` to 1
withholds the hint.
"""

import functools
import math
import os
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._batching.barriers import HAS_BARRIERS
from jqn._batching.experimental import set_xla_metadata
from jqn._batching.jaxprs import ELEMENTWISE, Equation, Jaxpr, equations

# From 0.12.2, XLA ignores a hint that it cannot follow. Before that, a wrong guess aborts the
# process, so only the tested version gets one.
_TAKES_HINT = jax.__version_info__[:3] == (0, 10, 2) or jax.__version_info__ >= (0, 12, 2)
_IS_AUTOMATIC = jax.__version_info__ >= (0, 12)

# From this many elements XLA hands a reduction to a library, which a kernel cannot call.
LIBRARY_REDUCTION = 4096
# It reduces a longer axis than this in two stages, and first stores whatever is reduced.
LONGEST_AXIS = 32
# It hands over a product of two matrices with any side this long.
_LIBRARY_MATRIX_SIDE = 8
# Half the size from which it does so for a matrix times a vector.
_LIBRARY_MATRIX = 2**18

# Each with the operation that joins two of its results.
REDUCTIONS = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}
_STRUCTURE = {
    "broadcast_in_dim", "concatenate", "cond", "custom_jvp_call", "custom_vjp_call",
    "dynamic_slice", "dynamic_update_slice", "empty2", "iota", "jit", "name", "pad",
    "platform_index", "reshape", "rev", "scan", "slice", "split", "squeeze", "stack", "transpose",
    "unstack", "while",
}  # fmt: skip
ALLOWED = ELEMENTWISE | set(REDUCTIONS) | _STRUCTURE | {"dot_general"}
ALLOWED |= {"optimization_barrier"} if HAS_BARRIERS else set()
_DTYPES = {jnp.dtype(name) for name in ("bool", "int32", "int64", "uint32", "float32", "float64")}


def is_enabled() -> bool:
    return _TAKES_HINT and os.environ.get("JQN_NO_KERNEL") != "1"


def fits(jaxpr: Jaxpr) -> bool:
    """Whether the program needs nothing of XLA's runtime, so that it can be one kernel."""
    has_plain_operands = all(a.aval.size and a.aval.dtype in _DTYPES for a in jaxpr.invars)
    return has_plain_operands and all(map(_fits, equations(jaxpr)))


def evaluate(jaxpr: Jaxpr, operands: Sequence[Any]) -> list[Array]:
    """Evaluate the program, as one kernel if that is safe."""
    if not (is_enabled() and fits(jaxpr)):
        return jax.core.eval_jaxpr(jaxpr, (), *operands)

    def jqn_kernel(*operands: Array) -> list[Array]:
        # XLA aborts on a kernel operand that it finds unused, so one more output reads them all.
        corners = [lax.slice(a, (0,) * a.ndim, (1,) * a.ndim).reshape(()) for a in operands]
        witness = functools.reduce(lax.bitwise_xor, [a.astype(bool) for a in corners])
        return [*jax.core.eval_jaxpr(jaxpr, (), *operands), witness]

    # XLA would also copy a constant into the kernel, and so leave that operand unused.
    operands = [lax.optimization_barrier(operand) for operand in operands]
    # The hint goes to whatever produced a value, so one that merely passed through gets none.
    outputs = [
        output
        if any(output is operand for operand in operands)
        else set_xla_metadata(output, xla_cpu_small_call="true", inlineable="false")
        for output in jax.jit(jqn_kernel)(*operands)
    ]
    return list(lax.optimization_barrier(outputs)[:-1])  # which keeps JAX from pruning the witness


def evaluate_alone(jaxpr: Jaxpr, operands: Sequence[Any]) -> list[Array]:
    """The same for a program that runs once, so that even its set-up is worth having in the kernel.

    With no hint, XLA makes kernels only of loops. So the program becomes one that makes one trip.
    """
    is_small = sum(atom.aval.size for atom in jaxpr.outvars) < LIBRARY_REDUCTION
    if is_enabled() or not (_IS_AUTOMATIC and is_small and fits(jaxpr)):
        return evaluate(jaxpr, operands)

    def trip(last: tuple[Array, Any]) -> tuple[Array, list[Array]]:
        # The barrier keeps XLA from counting the trips, and from moving the program out again.
        is_first, start = lax.optimization_barrier((last[0], operands[-1]))
        return ~is_first, jax.core.eval_jaxpr(jaxpr, (), *operands[:-1], start)

    placeholders = [jnp.zeros(atom.aval.shape, atom.aval.dtype) for atom in jaxpr.outvars]
    return lax.while_loop(lambda last: last[0], trip, (jnp.asarray(True), placeholders))[1]


def _fits(equation: Equation) -> bool:
    name = equation.primitive.name
    types = [atom.aval for atom in (*equation.invars, *equation.outvars)]
    if not all(getattr(aval, "dtype", None) in _DTYPES for aval in types):
        return False
    if name in REDUCTIONS:
        return bool(types[0].size < LIBRARY_REDUCTION)
    if name == "dot_general":
        return _product_fits(equation)
    return name in ALLOWED


def _product_fits(equation: Equation) -> bool:
    (contracted, _), (batch, _) = equation.params["dimension_numbers"]
    left, right = (atom.aval for atom in equation.invars)
    depth = math.prod(left.shape[axis] for axis in contracted)
    members = math.prod(left.shape[axis] for axis in batch)
    rows, columns = (side.size // max(1, depth * members) for side in (left, right))
    is_matrix_vector = {left.ndim, right.ndim} == {1, 2} and min(depth, rows * columns) > 1
    limit = _LIBRARY_MATRIX if is_matrix_vector else LIBRARY_REDUCTION
    if left.dtype != right.dtype or max(left.size, right.size) >= limit:
        return False
    return min(rows, columns) <= 1 or max(rows, columns, depth) < _LIBRARY_MATRIX_SIDE
