"""The pattern of a Jacobian, from the traced product of the Jacobian with a vector.

That program is linear in the vector, and JAX has already applied every derivative rule to it. It
is run on sets of unknowns in place of numbers (`dependence.py`). Only the indices and masks that it
reads are ever computed, and nothing that depends on x, so the pattern holds at every x. See
Griewank and Walther (2008), "Evaluating Derivatives", section 7.1.
"""

import contextvars
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from scipy import sparse

from jqn._batching.experimental import sparse_product_as_gathers
from jqn._batching.jaxprs import Equation, Jaxpr, branch_for, opened, scan_counts
from jqn._sparse import dependence
from jqn._sparse.dependence import Dependence, Operand, TooDenseError

# The primitives that only call a program, and the parameter that holds it.
_CALLS = {
    "checkpoint": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "jit": "jaxpr",
    "remat2": "jaxpr",
}


class Value:
    """An array that does not depend on the vector. It is computed when a rule first asks for it."""

    def __init__(self, compute: Callable[..., Any], inputs: Sequence["Value"] = ()) -> None:
        self.compute: Any = compute
        self.inputs, self.array = inputs, None

    @staticmethod
    def of(array: Any) -> "Value":
        return UNKNOWN if isinstance(array, jax.core.Tracer) else Value(lambda: array)

    def __call__(self) -> Any:
        waiting = [self]  # A long program would be too deep for recursion.
        while waiting:
            value = waiting[-1]
            if pending := [other for other in value.inputs if other.compute]:
                waiting += pending
                continue
            if waiting.pop().compute:
                value.array = value.compute(*(other.array for other in value.inputs))
                value.compute, value.inputs = None, ()
        return self.array


UNKNOWN = Value(None)  # type: ignore[arg-type]  # It depends on x, or on traced data.
_applied: contextvars.ContextVar[list[Equation]] = contextvars.ContextVar("applied")


def detect(jaxpr: Jaxpr, inputs: Sequence[Value]) -> tuple[Any, bool]:
    """The pattern of a program's one result by its last input. It is given all its other inputs.

    It also tells whether rounding may have decided an index or a mask, and so the pattern.
    """
    size = jaxpr.invars[-1].aval.size
    _applied.set([])
    with jax.core.eval_context(), jax.debug_nans(False):
        (result,) = _run(jaxpr, [*inputs, Dependence.of_unknowns(size)])
    is_doubtful = any(map(dependence.rounds, _applied.get()))
    _applied.set([])
    if isinstance(result, Dependence):
        return result.matrix, is_doubtful
    return sparse.csr_array((jaxpr.outvars[0].aval.size, size), dtype=bool), is_doubtful


def _apply(equation: Equation, *arrays: Any) -> list[Any]:
    _applied.get().append(equation)
    return dependence.apply(equation, *arrays)


def _run(closed: Jaxpr, inputs: Sequence[Operand]) -> list[Any]:
    jaxpr, constants = opened(closed)
    found = dict(zip(jaxpr.invars, inputs, strict=True))
    found |= dict(zip(jaxpr.constvars, map(Value.of, constants), strict=True))
    uses = [(equation, equation.invars) for equation in jaxpr.eqns] + [(None, jaxpr.outvars)]
    last_use = {atom: user for user, atoms in uses for atom in atoms if isinstance(atom, core.Var)}

    def read(atom: Any) -> Any:
        is_literal = isinstance(atom, core.Literal)
        return Value.of(np.asarray(atom.val, atom.aval.dtype)) if is_literal else found[atom]

    for equation in jaxpr.eqns:
        try:
            results = _results(equation, list(map(read, equation.invars)))
        except TooDenseError as error:
            raise TooDenseError(*(error.args or [equation.primitive.name])) from None
        found.update(zip(equation.outvars, results, strict=True))
        for atom in equation.invars:
            if isinstance(atom, core.Var) and last_use[atom] is equation:
                found.pop(atom, None)
    return list(map(read, jaxpr.outvars))


def _varies(operand: Any) -> bool:
    return isinstance(operand, Dependence)


def _results(equation: Equation, operands: list[Any]) -> Sequence[Operand]:
    name, count = equation.primitive.name, len(equation.outvars)
    if all(operand is not UNKNOWN and not _varies(operand) for operand in operands):
        if equation.effects:
            return [UNKNOWN] * count
        results = Value(functools.partial(_apply, equation), operands)
        return [Value(lambda arrays, i=i: arrays[i], [results]) for i in range(count)]
    if name in _CALLS:
        return _run(equation.params[_CALLS[name]], operands)
    if not any(map(_varies, operands)):
        return [UNKNOWN] * count
    if name in _CONTROL_FLOW:
        return _CONTROL_FLOW[name](equation, operands)
    if name == "reduce_window_sum":
        return _run_traced(dependence.window_sum_as_convolution, equation, operands)
    if gathers := sparse_product_as_gathers(name):
        return _run_traced(gathers, equation, operands)
    found = zip(dependence.propagate(equation, operands), equation.outvars, strict=True)
    return [result if dependence.is_inexact(atom) else UNKNOWN for result, atom in found]


def _run_traced(function: Callable[..., Any], equation: Equation, operands: list[Any]) -> list[Any]:
    traced = jax.make_jaxpr(functools.partial(function, **equation.params))
    return _run(traced(*(atom.aval for atom in equation.invars)), operands)


def _either(options: Sequence[Operand]) -> Operand:
    varying = [option for option in options if isinstance(option, Dependence)]
    return dependence.union(varying) if varying else UNKNOWN


def _cond(equation: Equation, operands: list[Any]) -> list[Operand]:
    index, *inputs = operands
    if "branches_platforms" in equation.params:
        return _run(branch_for("cpu", equation), inputs)
    branches = equation.params["branches"]
    if index is not UNKNOWN:
        return _run(branches[int(index())], inputs)
    return list(map(_either, zip(*(_run(branch, inputs) for branch in branches), strict=True)))


def _while(equation: Equation, operands: list[Any]) -> list[Operand]:
    """The loop may make any number of trips, so the sets grow until one more adds nothing."""
    first, count = equation.params["cond_nconsts"], equation.params["body_nconsts"]
    constants = operands[first : first + count]
    carry = [_either([operand]) for operand in operands[first + count :]]

    def size(carry: list[Operand]) -> int:
        return sum(part.matrix.nnz for part in carry if isinstance(part, Dependence))

    while True:
        following = _run(equation.params["body_jaxpr"], constants + carry)
        following = list(map(_either, zip(carry, following, strict=True)))
        if size(following) == size(carry):
            return following
        carry = following


def _scan(equation: Equation, operands: list[Any]) -> list[Operand]:
    (shared, carried), body = scan_counts(equation), equation.params["jaxpr"]
    constants, carry, rows = (
        operands[:shared],
        operands[shared:][:carried],
        operands[shared:][carried:],
    )
    if not carried:  # The trips of lax.map are independent, and so are taken all at once.
        mapped = jax.vmap(core.jaxpr_as_fun(body), [None] * shared + [0] * len(rows))
        if rows:
            return _run_traced(lambda *arrays, **_: mapped(*arrays), equation, operands)
    trips, outputs = range(equation.params["length"]), {}
    for trip in reversed(trips) if equation.params["reverse"] else trips:
        results = _run(body, constants + carry + [_row(array, trip) for array in rows])
        carry, outputs[trip] = results[:carried], results[carried:]
    stacked = enumerate(equation.outvars[carried:])
    return carry + [_stack([outputs[trip][i] for trip in trips], atom) for i, atom in stacked]


def _row(array: Any, index: int) -> Operand:
    if isinstance(array, Dependence):
        size = array.matrix.shape[0] // array.shape[0]
        return Dependence(array.shape[1:], array.matrix[index * size : (index + 1) * size])
    return UNKNOWN if array is UNKNOWN else Value(lambda rows: rows[index], [array])


def _stack(rows: list[Any], atom: Any) -> Operand:
    if (like := next(filter(_varies, rows), None)) is None:
        return UNKNOWN if UNKNOWN in rows or not rows else Value(lambda *a: jnp.stack(a), rows)
    empty = sparse.csr_array(like.matrix.shape, dtype=bool)
    matrices = [row.matrix if _varies(row) else empty for row in rows]
    return Dependence(tuple(atom.aval.shape), sparse.vstack(matrices, format="csr"))


def _linear_solve(equation: Equation, operands: list[Any]) -> list[Operand]:
    """Its operands are the constants of four programs, of which the third solves, and then b."""
    lengths = equation.params["const_lengths"]
    constants = operands[lengths.matvec + lengths.vecmat :][: lengths.solve]
    return _run(equation.params["jaxprs"].solve, constants + operands[sum(lengths) :])


_CONTROL_FLOW = {
    "cond": _cond,
    "custom_linear_solve": _linear_solve,
    "scan": _scan,
    "while": _while,
}
