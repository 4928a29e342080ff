"""The map between the caller's pytree and the one real vector that solvers work on."""

import contextlib
import dataclasses
import functools
import math
import numbers
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import find_top_trace
from jax.sharding import PartitionSpec

from jqn._problem.containers import holds
from jqn._problem.narrowing import check_narrowing
from jqn._problem.tables import plain
from jqn._pytree import PyTree, stored

with jax.core.eval_context():
    _NO_TRACE = find_top_trace(())


@stored
class Variable(NamedTuple):
    """A leaf that is optimised.

    A complex one takes its real parts, then its imaginary ones. An integer one, in a discrete
    problem, takes its 16-bit digits, which any float holds exactly.
    """

    shape: tuple[int, ...]
    dtype: np.dtype

    @property
    def is_complex(self) -> bool:
        return bool(jnp.issubdtype(self.dtype, jnp.complexfloating))

    @property
    def digits(self) -> int:
        return max(1, self.dtype.itemsize // 2) if self.dtype.kind in "iu" else 1

    @property
    def size(self) -> int:
        return math.prod(self.shape) * (2 if self.is_complex else self.digits)

    def parts(self, leaf: Array) -> list[Array]:
        if self.digits > 1:
            return [(leaf >> 16 * place) & 0xFFFF for place in range(self.digits)]
        return [jnp.real(leaf), jnp.imag(leaf)] if self.is_complex else [leaf]

    def rebuild(self, piece: Array) -> Array:
        """The leaf from its piece of the flat vector, with any batch axes in front."""
        shape = piece.shape[:-1] + self.shape
        if self.digits > 1:
            digits = enumerate(jnp.split(piece.astype(self.dtype), self.digits, -1))
            piece = functools.reduce(lax.bitwise_or, [d << 16 * place for place, d in digits])
        leaf = lax.complex(*jnp.split(piece, 2, -1)) if self.is_complex else piece
        return leaf.astype(self.dtype).reshape(shape)


@stored
@dataclasses.dataclass(frozen=True)
class HeldArray:
    """An array leaf that is not a number, such as a mask or a random key."""


@stored
@dataclasses.dataclass(frozen=True, eq=False)
class HeldObject:
    """A leaf that is not an array, such as an activation function."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, HeldObject) and (
            self.value is other.value or (self.value == other.value) is True
        )


@stored
@dataclasses.dataclass(frozen=True)
class Layout:
    """Where each leaf of ``x0`` lies in the flat vector."""

    treedef: Any
    slots: tuple[Variable | HeldArray | HeldObject, ...]

    @functools.cached_property
    def variables(self) -> list[Variable]:
        return [slot for slot in self.slots if isinstance(slot, Variable)]

    @property
    def size(self) -> int:
        return sum(variable.size for variable in self.variables)

    @property
    def is_in_order(self) -> bool:
        """Whether the flat vector is just the leaves, each ravelled, end to end."""
        return True

    @property
    def rows(self) -> int:
        """How many devices share the flat vector."""
        return 1

    def spec(self, shape: tuple[int, ...]) -> PartitionSpec:
        """The explicit sharding of a solver's array."""
        return PartitionSpec(*[None] * len(shape))

    def on_mesh(self, function: Callable[..., PyTree], *args: PyTree) -> PyTree:
        """``function(*args)``, for a solver's arithmetic on flat vectors."""
        return function(*args)

    def check_order(self, name: str) -> None:
        if not self.is_in_order:
            raise ValueError(f"{name} needs x as one flat vector, and this x is sharded.")

    def flatten(self, leaves: Sequence[Array], dtype: np.dtype) -> Array:
        pieces = []
        for leaf, variable in zip(leaves, self.variables, strict=True):
            parts = variable.parts(leaf)
            pieces += [jnp.ravel(lax.convert_element_type(part, dtype)) for part in parts]
        return lax.concatenate(pieces, 0)

    def flatten_weights(self, leaves: Sequence[Array], dtype: np.dtype, fill: float = 0) -> Array:
        """Flatten real weights, or scalars. A complex variable's serve both of its parts."""
        pairs = zip(leaves, self.variables, strict=True)
        xp: Any = np if is_known(leaves) else jnp
        parts = [
            xp.broadcast_to(xp.real(leaf), variable.shape)
            for leaf, variable in pairs
            for _ in range(1 + variable.is_complex)
        ]
        return xp.concatenate([xp.ravel(part).astype(dtype) for part in parts])

    def unflatten(self, flat: Array) -> list[Array]:
        """Cut the last axis into leaves; any axes before it are batch axes."""
        sizes = [variable.size for variable in self.variables]
        pieces = [flat] if len(sizes) == 1 else lax.split(flat, sizes, flat.ndim - 1)
        return [v.rebuild(piece) for piece, v in zip(pieces, self.variables, strict=True)]

    def assemble(self, leaves: Sequence[Array], held: Sequence[Array] | None) -> PyTree:
        """Rebuild the pytree. With ``held=None``, as in a gradient, other leaves are ``None``."""
        variables, arrays = iter(leaves), iter(held or ())

        def fill(slot: Variable | HeldArray | HeldObject) -> Any:
            if isinstance(slot, Variable):
                return next(variables)
            if held is None:
                return None
            return next(arrays) if isinstance(slot, HeldArray) else slot.value

        return self.treedef.unflatten([fill(slot) for slot in self.slots])

    def tree(self, flat: Array) -> PyTree:
        """A flat vector as a pytree like ``x0``, with ``None`` for the leaves that are held."""
        return self.assemble(self.unflatten(flat), None)

    def flat(self, tree: PyTree, name: str, dtype: np.dtype) -> Array:
        return self.flatten(self.match(tree, name), dtype)

    def weights(self, tree: PyTree, name: str, dtype: np.dtype) -> Array:
        """A weight of at least 0 for each entry, from a scalar or a pytree like ``x0``."""
        leaves = self.match(tree, name, broadcast=True, absent=0.0)
        for leaf in map(np.asarray, filter(is_known, leaves)):
            if not np.all(np.isreal(leaf) & (leaf.real >= 0) & np.isfinite(leaf)):
                raise ValueError(f"{name} must be finite and at least 0.")
        return self.flatten_weights(leaves, dtype)

    def matrix(self, columns: "Layout", tree: PyTree, name: str, dtype: np.dtype) -> Array:
        """A derivative of these leaves by those, given as one matrix or as JAX nests its blocks."""
        columns.check_order(name)
        shape = (self.size, columns.size)
        blocks = jax.tree.leaves(tree)
        is_one_block = len(self.variables) == len(columns.variables) == 1  # A list holds its rows.
        if isinstance(tree, list | tuple) and (is_one_block or not any(map(np.ndim, blocks))):
            blocks = [jnp.asarray(_as_array(tree, None))]
        sizes = [(a.size, b.size) for a in self.variables for b in columns.variables]
        sizes = [shape] if len(blocks) == 1 else sizes
        fits = len(blocks) == len(sizes) and all(map(is_matrix_of, map(np.shape, blocks), sizes))
        if not fits or any(map(jnp.iscomplexobj, blocks)):
            raise ValueError(
                f"{name} must return a real matrix of shape {shape}, or its blocks as JAX nests "
                f"them, not {[np.shape(block) for block in blocks]}."
            )
        parts = [jnp.reshape(b, size).astype(dtype) for b, size in zip(blocks, sizes, strict=True)]
        width = 1 if len(parts) == 1 else len(columns.variables)
        return jnp.block([parts[start : start + width] for start in range(0, len(parts), width)])

    def has_structure_of(self, tree: PyTree) -> bool:
        """Whether ``tree`` is a container of the same type as ``x0``."""
        root = self.treedef.node_data()
        return root is not None and type(tree) is root[0]

    def match(
        self, tree: PyTree, name: str, *, broadcast: bool = False, absent: float | None = None
    ) -> list[Array]:
        """Take one array for each variable from a pytree that should be shaped like ``x0``.

        With ``broadcast``, a leaf is broadcast as in NumPy, and may stand for a whole branch.
        ``None`` means ``absent``.
        """
        leaves, tree = [], plain(tree, name)
        for entry, slot in zip(self._entries(tree, name, broadcast), self.slots, strict=True):
            if not isinstance(slot, Variable):
                continue
            leaf = _as_array(entry, absent)
            if not (_is_number(leaf) or (slot.dtype.kind in "biu" and _is_discrete(leaf))):
                raise ValueError(f"{name} must hold an array where x0 does, not {leaf!r}.")
            if np.shape(leaf) != slot.shape and not (broadcast and _broadcasts(leaf, slot.shape)):
                raise ValueError(
                    f"{name} has shape {np.shape(leaf)} where x0 has {slot.shape}: "
                    "give it the shape of x0."
                )
            leaves.append(leaf)
        return leaves

    def _entries(self, tree: PyTree, name: str, broadcast: bool) -> list[Any]:
        try:
            return list(self.treedef.flatten_up_to(tree))
        except (TypeError, ValueError) as error:
            problem = f"{name} must have the structure of x0: {error}"
        if broadcast:
            skeleton = self.treedef.unflatten(range(len(self.slots)))
            with contextlib.suppress(TypeError, ValueError):
                spread = jax.tree.broadcast(tree, skeleton, is_leaf=lambda entry: entry is None)
                return list(self.treedef.flatten_up_to(spread))
        raise ValueError(problem)


def split(
    x0: PyTree, keeps_integers: bool = False
) -> tuple[Layout, list[Array], tuple[Array, ...]]:
    """Sort the leaves of ``x0`` into variables and arrays that are held fixed.

    Integers become floats and Booleans are held, unless it ``keeps_integers``.
    """
    x0 = plain(x0, "x0")
    if isinstance(x0, list) and x0 and all(isinstance(item, numbers.Number) for item in x0):
        x0 = np.asarray(x0)
    leaves, treedef = jax.tree.flatten(x0)
    slots: list[Variable | HeldArray | HeldObject] = []
    variables: list[Array] = []
    held: list[Any] = []
    for leaf in leaves:
        is_discrete = keeps_integers and _is_discrete(leaf)
        if is_discrete or _is_number(leaf):
            variables.append(_as_integer(leaf) if is_discrete else _as_float(leaf))
            slots.append(Variable(variables[-1].shape, variables[-1].dtype))
        elif isinstance(leaf, Array) or (isinstance(leaf, np.ndarray) and leaf.dtype == bool):
            held.append(leaf)
            slots.append(HeldArray())
        elif _holds_boxed_floats(leaf):
            raise TypeError("x0 holds an array of dtype object: convert it with astype(float).")
        else:
            slots.append(HeldObject(leaf))
    layout = Layout(treedef, tuple(slots))
    if layout.size == 0:
        raise ValueError(
            f"x0 holds no number to optimise (it is a {type(x0).__name__}): "
            "give an array, a number or a pytree of them." + " fun comes first." * callable(x0)
        )
    return layout, variables, tuple(held)


def held_arrays(x0: PyTree) -> tuple[Array, ...]:
    return split(x0)[-1]


def working_dtype(dtypes: Iterable[np.dtype]) -> np.dtype:
    """The real dtype that holds all of these, and at least float32."""
    is_double = any(jnp.finfo(dtype).bits > 32 for dtype in _floats(dtypes))
    return np.dtype("float64" if is_double else "float32")


def coarsest_eps(dtypes: Iterable[np.dtype]) -> float:
    return max(float(jnp.finfo(dtype).eps) for dtype in _floats(dtypes))


def _floats(dtypes: Iterable[np.dtype]) -> list[np.dtype]:
    return [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.inexact)]


def conjugate(leaves: Sequence[Array]) -> list[Array]:
    """Convert between ``jax.grad``'s complex gradients and the direction of steepest ascent."""
    return [jnp.conj(leaf) if jnp.iscomplexobj(leaf) else leaf for leaf in leaves]


def is_known(tree: PyTree) -> bool:
    """Whether the values can be checked now. The solve checks traced ones."""
    return not holds(tree, lambda leaf: isinstance(leaf, jax.core.Tracer))


def is_transformed() -> bool:
    """Whether this runs under ``jit``, ``vmap``, ``grad`` or the like. Any other call is plain."""
    return find_top_trace(()) is not _NO_TRACE


def is_matrix_of(shape: tuple[int, ...], sizes: tuple[int, int]) -> bool:
    """Whether its first axes are those of so many rows, and the rest those of so many columns."""
    parts = [(shape[:place], shape[place:]) for place in range(len(shape) + 1)]
    is_vector = min(sizes) == 1 and math.prod(shape) == math.prod(sizes)
    return is_vector or any((math.prod(a), math.prod(b)) == tuple(sizes) for a, b in parts)


def _broadcasts(leaf: Any, shape: tuple[int, ...]) -> bool:
    pairs = zip(np.shape(leaf)[::-1], shape[::-1], strict=False)
    return np.ndim(leaf) <= len(shape) and all(own in (1, size) for own, size in pairs)


def _is_number(leaf: Any) -> bool:
    if isinstance(leaf, Array | np.ndarray | np.generic):
        return bool(jnp.issubdtype(leaf.dtype, jnp.number))
    return isinstance(leaf, int | float | complex) and not isinstance(leaf, bool)


def _is_discrete(leaf: Any) -> bool:
    return isinstance(leaf, int) or getattr(getattr(leaf, "dtype", None), "kind", "f") in "biu"


def _as_integer(leaf: Any) -> Array:
    check_narrowing(leaf, "x0")
    return jnp.asarray(leaf, jnp.result_type(leaf))


def _as_float(leaf: Any) -> Any:
    """Give a leaf a strong float type. Host values stay on the host, which is cheaper."""
    array = leaf if isinstance(leaf, Array) else np.asarray(leaf)
    inexact = jnp.issubdtype(array.dtype, jnp.inexact)
    dtype = jax.dtypes.canonicalize_dtype(array.dtype if inexact else float)
    if array.dtype == dtype and not getattr(array, "weak_type", False):
        return array
    return array.astype(dtype)


def _as_array(entry: Any, absent: float | None) -> Any:
    if entry is None:
        return absent
    if isinstance(entry, np.ndarray) and entry.dtype == object:
        entry = entry.tolist()
    if not isinstance(entry, list | tuple):
        return entry
    return (np if is_known(entry) else jnp).asarray([_as_array(item, absent) for item in entry])


def _holds_boxed_floats(leaf: Any) -> bool:
    is_boxed = isinstance(leaf, np.ndarray) and leaf.dtype == object
    return is_boxed and any(isinstance(entry, float) for entry in leaf.flat)
