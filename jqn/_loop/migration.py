"""States that an earlier release has stored, in today's format."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np

from jqn._loop.state import State
from jqn._pytree import PyTree
from jqn._storage.pickling import FORMAT_VERSION

_Tree = TypeVar("_Tree")


def restore(saved: Any, like: _Tree) -> _Tree:
    """Turn a checkpoint of any format version into a state like this fresh one.

    Orbax can restore into a target only if it has the leaves that were saved, and a new format has
    more. So restore with no target, and give the outcome to this function.

    Args:
        saved: What Orbax restores with no target, or the list of the saved leaves.
        like: A state or result of the same problem and options, or any pytree that holds such.

    >>> import jax
    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> saved = jax.tree.leaves(jqn.lbfgs.run(fun, 1.0).state)
    >>> float(jqn.restore(saved, jqn.lbfgs.init(fun, 1.0)).x)
    3.0
    """
    mismatches = []
    for version in range(FORMAT_VERSION, 0, -1):
        old = _map_states(lambda state, version=version: state._in_format(version), like)
        try:
            return _map_states(State._upgraded, _filled(old, saved, version))
        except _MismatchError as error:
            mismatches.append(error)
    closest = max(mismatches, key=lambda error: error.args[1])
    raise ValueError(
        f"saved does not fit like: {closest.args[0]}. "
        "Give a fresh init of the same solver, with the same x0, options and precision."
    )


class _MismatchError(Exception):
    """Its arguments are the cause, and how many leaves had fitted."""


def _is_state(node: Any) -> bool:
    return isinstance(node, State)


def _map_states(function: Any, tree: _Tree) -> _Tree:
    return jax.tree.map(lambda n: function(n) if _is_state(n) else n, tree, is_leaf=_is_state)


def _filled(like: PyTree, saved: Any, version: int) -> PyTree:
    """``like`` with the saved leaves, if they are in this format."""
    treedef: Any
    targets, treedef = jax.tree.flatten_with_path(like)
    is_flat = isinstance(saved, Sequence) and all(hasattr(leaf, "shape") for leaf in saved)
    leaves: list[Any] = []
    saved = list(saved) if is_flat else saved
    surplus = len(jax.tree.leaves(saved)) - len(targets)
    for index, (path, target) in enumerate(targets):
        name = jax.tree_util.keystr(path)
        try:
            leaf = saved[index] if is_flat else _at(saved, path)
        except (LookupError, TypeError):
            raise _MismatchError(f"it has no {name}", index) from None
        if name.endswith("._version") and np.any(np.asarray(leaf) != version):
            found = np.max(leaf)
            advice = " Upgrade jqn" * bool(found > FORMAT_VERSION)
            raise _MismatchError(f"it is in format {found}.{advice}".rstrip("."), -1)
        if np.shape(leaf) != np.shape(target):
            shapes = f"{np.shape(leaf)}, not {np.shape(target)}"
            raise _MismatchError(f"its {name} has shape {shapes}", index)
        leaves.append(_placed_like(leaf, target))
        if name.endswith("._rules.maxfev") and surplus > 0:
            surplus -= _drop_scipys_tolerances(saved, index if is_flat else path, surplus)
    if surplus:
        raise _MismatchError("it has more leaves", len(leaves))
    return treedef.unflatten(leaves)


def _drop_scipys_tolerances(saved: Any, place: int | tuple, most: int) -> int:
    """A result of ``jqn.minimize`` or its like has them after ``maxfev``. This gives their number.

    That solve has ended, and no fresh state has a place for them.
    """
    if isinstance(place, tuple):
        rules = _at(saved, place[:-1])
        return len(jax.tree.leaves(rules.get("given") if isinstance(rules, Mapping) else None))

    def is_tolerance(leaf: Any) -> bool:
        return np.shape(leaf) == np.shape(saved[place]) and leaf.dtype.kind == "f"

    count = len(list(itertools.takewhile(is_tolerance, saved[place + 1 : place + 1 + most])))
    del saved[place + 1 : place + 1 + count]
    return count


def _at(saved: Any, path: tuple) -> Any:
    for entry in path:
        key = next(getattr(entry, name) for name in ("name", "idx", "key") if hasattr(entry, name))
        if isinstance(saved, Mapping):
            saved = saved[key] if key in saved else saved[str(key)]
        else:
            saved = getattr(saved, key) if hasattr(saved, str(key)) else saved[key]
    if saved is None:
        raise KeyError(path)
    return saved


def _placed_like(leaf: Any, target: Any) -> Any:
    if not hasattr(target, "dtype"):
        return leaf
    if isinstance(target, jax.Array) and len(target.sharding.device_set) > 1:
        return jax.device_put(jnp.asarray(leaf, target.dtype), target.sharding)
    return leaf if getattr(leaf, "dtype", None) == target.dtype else jnp.asarray(leaf, target.dtype)
