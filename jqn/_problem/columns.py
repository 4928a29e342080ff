"""pandas objects in ``args`` keep pandas' meaning, or are refused.

pandas cannot compute with a traced array. So a function that does not convert its columns gets
arrays, but only if it cannot tell the difference: they are aligned and complete, and all that it
does with them is arithmetic.
"""

import functools
from collections.abc import Callable, Collection
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import jaxprs_in_params

from jqn._batching.jaxprs import Jaxpr
from jqn._problem.containers import holds, leaves_of, replaced
from jqn._problem.mistakes import DataError, UntraceableDataError
from jqn._problem.program import Traced, trace
from jqn._problem.tables import is_labelled, is_table, plain
from jqn._pytree import PyTree

CURE = "Do any work that needs pandas first, and then give jqn the arrays from .to_numpy()."
_SCOPE = "jqn_column"
# In pandas, these go by the labels, or divide by n - 1.
_NOT_ARITHMETIC = {"slice", "dynamic_slice", "gather", "rev", "_std", "_var"}


def trace_on_columns(function: Callable[..., PyTree], args: tuple, *inputs: PyTree) -> Traced:
    """Trace ``function(args, *inputs)`` by its inputs."""

    def trace_with(finish: Callable[[np.ndarray], Any]) -> Traced:
        convert = functools.partial(_converted, finish)
        return trace(lambda *xs: function(replaced(args, is_labelled, convert), *xs), *inputs)

    try:
        return trace(functools.partial(function, args), *inputs)
    except Exception as error:  # pandas fails on a tracer in many ways.
        if isinstance(error, DataError) or not holds(args, is_labelled):
            raise
    try:
        # As tracers, the columns show in the program all that is done with them.
        marked = trace_with(_marked)
    except Exception as error:
        if type(error) is IndexError:
            raise
        raise UntraceableDataError(
            f"args holds pandas objects, and JAX cannot trace the function on them. {CURE} "
            f"On arrays, it raises {type(error).__name__}: {error}"
        ) from error
    check_aligned(args, "args")
    if not _is_arithmetic(marked.program.jaxpr):
        raise UntraceableDataError(
            "The function indexes a pandas column, or takes its std or var, and those mean "
            f"something else for an array. {CURE}"
        )
    return trace_with(np.asarray)


def check_aligned(data: PyTree, name: str) -> None:
    """pandas pairs rows by their labels, and arrays by their positions."""
    labels = [leaf.index for leaf in leaves_of(data) if is_labelled(leaf) and hasattr(leaf, "iloc")]
    if not all(labels[0].equals(other) for other in labels[1:]):
        raise UntraceableDataError(f"The pandas objects in {name} have different indexes. {CURE}")


def _marked(array: np.ndarray) -> jax.Array:
    with jax.named_scope(_SCOPE):
        return jnp.copy(jnp.asarray(array))


def _converted(finish: Callable[[np.ndarray], Any], labelled: Any) -> Any:
    return _Table(finish, labelled) if is_table(labelled) else finish(_complete(labelled))


def _complete(labelled: Any) -> np.ndarray:
    if hasattr(labelled, "dims"):
        raise TypeError("xarray pairs axes by their names.")
    array: np.ndarray = plain(labelled, "args")
    if np.any(array != array):
        raise UntraceableDataError("A column has missing values, which pandas would skip.")
    return array


class _Table:
    """It gives its columns, and its product with a vector."""

    def __init__(self, finish: Callable[[np.ndarray], Any], table: Any) -> None:
        self._finish, self._table = finish, table

    def __getitem__(self, name: Any) -> Any:
        return _converted(self._finish, self._table[name])

    def __len__(self) -> int:
        return len(self._table)

    def __getattr__(self, name: str) -> Any:
        if hasattr(type(self._table), name) or name not in self._table.columns:
            raise AttributeError(f"{name} is no column of the table.")
        return self[name]

    def __matmul__(self, vector: Any) -> Any:
        # If the vector is a column, pandas pairs its labels with the table's columns.
        rows, columns = self._table.index, self._table.columns
        is_permuted = len(rows) == len(columns) and set(rows) == set(columns)
        if np.ndim(vector) != 1 or (is_permuted and list(rows) != list(columns)):
            raise TypeError("A table can multiply only a vector with no labels.")
        return self._finish(_complete(self._table)) @ vector


def _is_arithmetic(jaxpr: Jaxpr, given: Collection[int] = ()) -> bool:
    """Whatever comes from a column, and is as long, would be a column in pandas.

    In a loop or a call that is ``given`` columns of some lengths, any such input may be one.
    """

    def like(atoms: Any, lengths: Collection[int]) -> dict[int, int]:
        return {id(a): a.aval.size for a in atoms if a.aval.ndim == 1 and a.aval.size in lengths}

    lengths = like(jaxpr.invars, given)  # of those variables, by their ids
    for equation in jaxpr.eqns:
        own = {lengths[id(atom)] for atom in equation.invars if id(atom) in lengths}
        if own and (
            equation.params.get("name", equation.primitive.name) in _NOT_ARITHMETIC
            or not all(_is_arithmetic(inner, own) for inner in jaxprs_in_params(equation.params))
        ):
            return False
        lengths |= like(equation.outvars, own)
        if _SCOPE in str(equation.source_info.name_stack):
            lengths |= {id(atom): atom.aval.shape[0] for atom in equation.outvars}
    return True
