"""Trace one of the caller's functions, and check that the program is what the function means."""

import contextlib
from typing import Any, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jqn._batching.jaxprs import bind
from jqn._problem.data import trace_on_data
from jqn._problem.layout import is_known
from jqn._problem.mistakes import DataError, call_explained
from jqn._problem.modes import needs_forward_mode
from jqn._problem.program import Traced, call_compiled, trace
from jqn.optimize._call import Call, Untraceable


def traced_for_solver(call: Call, function: Any, args: tuple, inputs: list) -> Traced:
    """With the derivative that the solver needs. Otherwise this raises `Untraceable`."""

    def on(args: tuple, *inputs: Any) -> Any:
        return function.tidy(call_explained(function.raw, function.name, *inputs, *args), jnp)

    verb = "trace"
    try:
        # A callback may read what the function stores, and would find a tracer there.
        with jax.checking_leaks() if call.has_callback else contextlib.nullcontext():
            traced = trace_on_data(on, args, *inputs, sources=(function.raw,))
        if call.is_plain and not is_known(traced.constants):
            raise TypeError("It reads a traced array that another function has stored.")
        traced = _with_literals_as_data(traced, inputs) if call.is_plain else traced
        verb = "differentiate"
        call.needs_forward_mode |= needs_forward_mode(traced.program, function.derivative)
    except Exception as error:
        # JAX would clamp an index or round the data for scipy too. The subclasses of these two
        # errors only mean that the function cannot be traced.
        if type(error) in (IndexError, DataError):
            raise
        raise Untraceable(f"JAX cannot {verb} {function.name} ({type(error).__name__}).") from error
    return traced


def gives(value: Any, traced: Traced, inputs: list, first_value: Any) -> bool:
    """Whether the program gives Python's value, to half the digits of that and of the first one.

    Near a zero that is too much to ask, so x may move in half of its digits too.
    """

    def at(inputs: list) -> list[np.ndarray]:
        return list(
            map(np.asarray, jax.tree.leaves(call_compiled(Traced.__call__, traced, *inputs)))
        )

    def moved(x: np.ndarray) -> np.ndarray:
        uneven = np.linspace(1, 2, x.size).reshape(x.shape)
        return (x + share * uneven * np.where(x == 0, 1, abs(x))).astype(x.dtype)

    def size(array: np.ndarray) -> Any:
        return np.max(abs(array), initial=0, where=np.isfinite(array))

    expected, found = jax.tree.leaves(value), at(inputs)
    if list(map(np.shape, expected)) != list(map(np.shape, found)):
        return False
    share = max(float(jnp.finfo(a.dtype).eps) for a in (*found, *inputs)) ** 0.5

    def agree(slacks: list[Any]) -> bool:
        return all(
            np.allclose(a, b, 0, share * max(size(a), size(first)) + slack, equal_nan=True)
            for a, b, first, slack in zip(
                expected, found, jax.tree.leaves(first_value), slacks, strict=True
            )
        )

    with np.errstate(all="ignore"):
        if agree([0] * len(found)):
            return True
        beside = at(list(map(moved, inputs)))
        return agree([size(a - b) for a, b in zip(beside, found, strict=True)])


def _with_literals_as_data(function: Traced, inputs: list) -> Traced:
    """A loop over ``lambda x: jnp.cos(x) - c`` then compiles once, and not for each c."""
    jaxpr = function.program.jaxpr

    def read(found: dict[Any, Any], atom: Any, is_data: bool = False) -> Any:
        if not isinstance(atom, Literal):
            return found[atom]
        dtype = cast(Any, atom.aval).dtype
        if not (is_data and dtype.kind == "f"):
            return atom.val
        with jax.core.eval_context():
            return jax.device_put(np.asarray(atom.val, dtype))

    def evaluate(*inputs: Any) -> Any:
        found = dict(zip(jaxpr.invars, [*function.constants, *inputs], strict=True))
        for equation in jaxpr.eqns:
            is_data = equation.primitive.name in ("add", "sub", "mul")
            results = bind(equation, *(read(found, atom, is_data) for atom in equation.invars))
            found.update(zip(equation.outvars, results, strict=True))
        outputs = [jnp.asarray(read(found, atom)) for atom in jaxpr.outvars]
        return jax.tree.unflatten(jax.tree.structure(function.program.outputs), outputs)

    return trace(evaluate, *inputs)
