"""A call of the caller's Python function, and its derivatives, as the host makes them."""

import dataclasses
import itertools
import threading
import weakref
from collections.abc import Hashable, Sequence
from typing import Any

import jax
import numpy as np

from jqn._batching.host_calls import from_words
from jqn._external import differences
from jqn._problem.containers import Container, put_together
from jqn._problem.keys import Identity
from jqn._problem.layout import is_matrix_of
from jqn._problem.tables import refuse_masks

_lock = threading.Lock()


class Ledger:
    """What the host knows of one function while a solve runs."""

    def __init__(self) -> None:
        self.calls = 0
        self.last: tuple[Any, Any] = None, None  # inputs, and what the function made of them
        self.is_unused = False  # That call only found the shapes, so it is the next one's result.


class Loan(list):
    """The caller's objects in ``args``, while a solve keeps them alive.

    The compiled program is given only the loan's number, so other objects do not recompile it.
    """

    def __init__(self, objects: Sequence[Any]) -> None:
        super().__init__(objects)
        self.number = next(_loan_numbers)
        _loans[self.number] = self


_loans: weakref.WeakValueDictionary[int, Loan] = weakref.WeakValueDictionary()
_loan_numbers = itertools.count()


@dataclasses.dataclass(frozen=True)
class Call:
    """All that a call needs apart from its arrays. Equal ones share a compiled program."""

    fun: Identity
    jac: Identity
    treedef: Any  # of x
    container: Container | None  # around the parts of args
    # For each leaf of x and part of args: "array"; "words" for a float64; "lent" for the next
    # object of the loan whose number is the last array; or the object itself.
    slots: tuple[Hashable, ...]
    variables: int  # The first arrays are the leaves of x.
    results: tuple[jax.ShapeDtypeStruct, ...] = ()

    @property
    def ledger(self) -> Ledger:
        return ledger_of(self.fun)

    def _split(self, arrays: Sequence[np.ndarray]) -> tuple[Sequence[np.ndarray], Sequence[Any]]:
        return (arrays[:-1], _loans[int(arrays[-1])]) if "lent" in self.slots else (arrays, ())

    def arguments(self, arrays: Sequence[np.ndarray]) -> tuple[Any, ...]:
        """Floats are float64, which is what NumPy code and simulators expect."""
        rest, lent = map(iter, self._split(arrays))

        def part(slot: Any) -> Any:
            if isinstance(slot, Identity | tuple):
                return slot.value if isinstance(slot, Identity) else slot[1]
            if slot == "lent":
                return next(lent)
            array = from_words(next(rest), np.dtype(float)) if slot == "words" else next(rest)
            return np.array(array, float if is_float(array) else None)[()]

        parts = map(part, self.slots)
        x = self.treedef.unflatten(itertools.islice(parts, self.treedef.num_leaves))
        return x, *put_together(self.container, parts)

    def output(self, arrays: Sequence[np.ndarray], may_reuse: bool = False) -> Any:
        ledger, (numbers, lent) = self.ledger, self._split(arrays)
        key = self.slots, [np.asarray(a, float).tobytes() for a in numbers], list(map(id, lent))
        last_key, output = ledger.last
        is_reused = (may_reuse or ledger.is_unused) and last_key == key
        ledger.calls += ledger.is_unused or not is_reused
        ledger.is_unused = False
        if not is_reused:
            output = as_arrays(self.fun.value(*self.arguments(arrays)))
            ledger.last = key, output
        return output

    def values(self, arrays: Sequence[np.ndarray], may_reuse: bool = False) -> list[np.ndarray]:
        leaves = jax.tree.leaves(self.output(arrays, may_reuse))
        shapes, expected = [a.shape for a in leaves], [result.shape for result in self.results]
        if [a.size for a in leaves] != [result.size for result in self.results]:
            raise ValueError(
                f"The function of jqn.external returns shapes {shapes}, not {expected}."
            )
        return [leaf.reshape(shape) for leaf, shape in zip(leaves, expected, strict=True)]

    def derivative(
        self,
        by: Sequence[Sequence[int]],
        arrays: Sequence[np.ndarray],
        bounds: Sequence[np.ndarray],
    ) -> tuple[np.ndarray, float]:
        """Of the floats that it returns, with an axis for each group of arrays; and its error."""
        if not by:
            leaves = zip(self.values(arrays, may_reuse=True), self.results, strict=True)
            floats = [leaf for leaf, result in leaves if is_float(result)]
            eps = max(
                float(np.finfo(a.dtype if a.dtype.kind == "f" else float).eps) for a in floats
            )
            return np.concatenate([np.ravel(leaf) for leaf in floats]).astype(float), eps
        *inner, group = by
        is_by_x = group[0] < self.variables
        if is_by_x and not inner and self.jac.value is not None:
            return self._given_jacobian(arrays, sum(arrays[place].size for place in group))
        x = np.concatenate([np.ravel(arrays[place]) for place in group]).astype(float)
        ends = np.cumsum([arrays[place].size for place in group])[:-1]

        def at(x: np.ndarray) -> np.ndarray:
            parts = dict(zip(group, np.split(x, ends), strict=True))
            moved = [parts[i].reshape(a.shape) if i in parts else a for i, a in enumerate(arrays)]
            return self.derivative(inner, moved, bounds)[0]

        value, eps = self.derivative(inner, arrays, bounds)
        lower, upper = bounds if is_by_x else np.array([[-np.inf], [np.inf]]) + 0 * x
        found = differences.jacobian(_with_usual_warnings(at), x, value, (lower, upper), eps)
        return found, eps ** (2 / 3)

    def _given_jacobian(self, arrays: Sequence[np.ndarray], size: int) -> tuple[np.ndarray, float]:
        """It is that of the first result. Any others are aux, with no derivative."""
        given = self.jac.value(*self.arguments(arrays))
        given = given.toarray() if hasattr(given, "toarray") else given
        # For one array x, a list holds the rows. Otherwise there is a block for each leaf of x.
        given = [np.array(given)] if self.treedef.num_nodes == 1 else given
        rows, leaves = self.results[0].size, jax.tree.leaves(as_arrays(given))
        widths = [size] if len(leaves) == 1 else [a.size for a in arrays[: self.variables]]
        shapes = [leaf.shape for leaf in leaves]
        sizes = [(rows, width) for width in widths]
        if len(shapes) != len(sizes) or not all(map(is_matrix_of, shapes, sizes)):
            raise ValueError(
                f"jac returns shapes {shapes}, and needs a row for each of the {rows} values and "
                f"a column for each of the {size} unknowns."
            )
        matrix = np.concatenate([leaf.reshape(rows, -1) for leaf in leaves], 1)
        others = sum(result.size for result in self.results[1:] if is_float(result))
        eps = np.finfo(matrix.dtype if matrix.dtype.kind == "f" else float).eps
        return np.pad(matrix.astype(float), ((0, others), (0, 0))), float(eps)


def _with_usual_warnings(function: Any) -> Any:
    return np.errstate(divide="warn", over="warn", under="ignore", invalid="warn")(function)


def is_float(array: Any) -> bool:
    return bool(jax.dtypes.issubdtype(array.dtype, np.floating))


def as_arrays(output: Any) -> Any:
    """A list of numbers, or of such lists, is one array, as in scipy."""

    def is_array(node: Any) -> bool:
        is_sequence = isinstance(node, list) and all(np.ndim(a) == 0 for a in jax.tree.leaves(node))
        return is_sequence and not any(isinstance(entry, dict | tuple) for entry in node)

    def as_array(leaf: Any) -> np.ndarray:
        refuse_masks(leaf, "What the function of jqn.external returns")
        array = np.array(leaf)  # The function may write to the same buffer again.
        if array.dtype.kind not in "biuf":
            raise TypeError(f"The function of jqn.external must return real numbers, not {leaf!r}.")
        return array

    if output is None:
        raise TypeError("The function of jqn.external must return real numbers, not None.")
    return jax.tree.map(as_array, output, is_leaf=is_array)


_ledgers: dict[Identity, Ledger] = {}
_MOST_LEDGERS = 64


def ledger_of(fun: Identity) -> Ledger:
    with _lock:
        ledger = _ledgers[fun] = _ledgers.pop(fun, Ledger())
        if len(_ledgers) > _MOST_LEDGERS:
            del _ledgers[next(iter(_ledgers))]
    return ledger
