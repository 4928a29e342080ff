"""An index that is out of range raises, as in NumPy. JAX would read the nearest entry instead.

JAX itself checks a plain integer (`mistakes.call_explained`). This checks a NumPy array of them.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.extend.core import Literal

from jqn._batching.jaxprs import Jaxpr, opened
from jqn._problem.program import Traced


def _broadcast(array: Any, shape: tuple, broadcast_dimensions: tuple, **_: Any) -> np.ndarray:
    new_axes = [axis for axis in range(len(shape)) if axis not in broadcast_dimensions]
    return np.broadcast_to(np.expand_dims(array, new_axes), shape)


# The operations by which JAX makes a gather's indices from the caller's.
_IN_NUMPY: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: np.add(a, b),
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "broadcast_in_dim": _broadcast,
    "concatenate": lambda *arrays, dimension: np.concatenate(arrays, dimension),
    "convert_element_type": lambda array, new_dtype, **_: np.asarray(array, new_dtype),
}


def check_indices(function: Traced) -> None:
    """A JAX array is left alone, since JAX programs pad their indices beyond the end on purpose."""
    jaxpr = function.program.jaxpr
    _check(jaxpr, dict(zip(jaxpr.invars, function.constants, strict=False)))


def _check(jaxpr: Jaxpr, given: dict[Any, Any]) -> None:
    makers = {atom: equation for equation in jaxpr.eqns for atom in equation.outvars}

    def value(atom: Any) -> Any:
        """``None`` unless it is known, and could be part of an index."""
        if str(getattr(atom.aval, "dtype", None)) not in ("bool", "int32", "int64"):
            return None
        return np.asarray(atom.val) if isinstance(atom, Literal) else computed(atom)

    @functools.cache
    def computed(atom: Any) -> Any:
        if atom not in makers:
            is_jax = isinstance(given.get(atom), jax.Array | jax.Ref | None)
            return None if is_jax else np.asarray(given[atom])
        equation = makers[atom]
        if equation.primitive.name not in _IN_NUMPY:
            return None
        operands = list(map(value, equation.invars))
        if any(operand is None for operand in operands):
            return None
        return _IN_NUMPY[equation.primitive.name](*operands, **equation.params)

    for equation in jaxpr.eqns:
        if equation.primitive.name == "jit":
            inner, constants = opened(equation.params["jaxpr"])
            operands = list(map(value, equation.invars))
            _check(
                inner,
                dict(zip([*inner.constvars, *inner.invars], [*constants, *operands], strict=True)),
            )
        if equation.primitive.name != "gather":
            continue
        # With a mode of the caller's own, such as "clip", an index may be out of range.
        is_plain = equation.params["mode"] == lax.GatherScatterMode.PROMISE_IN_BOUNDS
        if not is_plain or (indices := value(equation.invars[1])) is None:
            continue
        for place, axis in enumerate(equation.params["dimension_numbers"].start_index_map):
            size, own = equation.invars[0].aval.shape[axis], indices[..., place]
            if (beyond := own[(own < 0) | (own >= size)]).size:
                index = beyond[0] - size * (beyond[0] < 0)  # JAX has added the size.
                raise IndexError(
                    f"index {index} is out of bounds for axis {axis} with size {size}. "
                    "Is x0 too short?"
                )
