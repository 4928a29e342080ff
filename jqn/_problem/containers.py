"""Take the caller's ``args`` apart, and put them together, without changing the rest of them.

``jax.tree`` would sort the keys of each dict, and copy every container.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator
from typing import Any, NamedTuple

import jax

from jqn._pytree import PyTree


def leaves_of(tree: PyTree) -> Iterator[Any]:
    for leaf in jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, dict)):
        yield from leaves_of(list(leaf.values())) if isinstance(leaf, dict) else [leaf]


def holds(tree: PyTree, is_wanted: Callable[[Any], bool]) -> bool:
    return any(map(is_wanted, leaves_of(tree)))


class _Keys(NamedTuple):
    """It stands in for the treedef of a dict or a defaultdict."""

    keys: tuple[Hashable, ...]
    factory: Callable[[], Any] | None

    def unflatten(self, values: list[Any]) -> dict[Hashable, Any]:
        entries = dict(zip(self.keys, values, strict=True))
        return entries if self.factory is None else defaultdict(self.factory, entries)


class Container(NamedTuple):
    """The structure around some parts. ``None`` stands for a part."""

    treedef: Any  # of this node alone
    children: tuple["Container | None", ...]


def take_apart(tree: PyTree, opens: Callable[[Any], bool]) -> tuple[list[Any], Container | None]:
    """A node for which ``opens`` is false stays whole, as one part."""
    treedef: Any
    if not opens(tree):
        return [tree], None
    if type(tree) in (dict, defaultdict):
        children = list(tree.values())
        treedef = _Keys(tuple(tree), getattr(tree, "default_factory", None))
    else:
        children, treedef = jax.tree.flatten(tree, is_leaf=lambda node: node is not tree)
        if children and children[0] is tree:
            return [tree], None
    found = [take_apart(child, opens) for child in children]
    parts = [part for own, _ in found for part in own]
    return parts, Container(treedef, tuple(container for _, container in found))


def put_together(container: Container | None, parts: Iterator[Any]) -> PyTree:
    if container is None:
        return next(parts)
    return container.treedef.unflatten([put_together(child, parts) for child in container.children])


def replaced(tree: PyTree, is_wanted: Callable[[Any], bool], replace: Callable[[Any], Any]) -> Any:
    """Only the containers around the wanted leaves are copied."""
    parts, container = take_apart(tree, lambda node: holds(node, is_wanted))
    return put_together(container, (replace(part) if is_wanted(part) else part for part in parts))
