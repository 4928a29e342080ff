"""Small tools for pytrees and loops over them."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np
from jax import Array, lax
from jax.sharding import NamedSharding, PartitionSpec

from jqn._storage.pickling import stored

PyTree = Any
T = TypeVar("T")


def static(**options: Any) -> Any:
    """Mark a field of a `record` as part of its structure, not as an array."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static,))
def record(cls: type[T]) -> type[T]:
    """Make a class a frozen dataclass and a pytree, which can be `stored`."""
    frozen: Any = dataclasses.dataclass(frozen=True, eq=False)(cls)
    jax.tree_util.register_dataclass(frozen)
    return stored(cls)


def keeps_float64(view: Callable[..., T]) -> Callable[..., T]:
    """For a method of a result, which may be read after x64 has been turned off again.

    JAX would then round whatever it computes. Only the result's own arithmetic gets the setting.
    """

    @functools.wraps(view)
    def read(self: Any, *args: Any, **keywords: Any) -> T:
        dtypes = (getattr(leaf, "dtype", None) for leaf in jax.tree.leaves(self))
        is_wide = any(dtype is not None and dtype == np.float64 for dtype in dtypes)
        with jax.enable_x64(True) if is_wide else contextlib.nullcontext():
            return view(self, *args, **keywords)

    return read


def select(condition: Array, if_true: T, if_false: T) -> T:
    """``jnp.where`` over two pytrees of the same types. A leaf that they share is not copied."""
    return jax.tree.map(
        lambda a, b: a if a is b else lax.select(condition, a, b), if_true, if_false
    )


def same_structure(first: PyTree, second: PyTree) -> bool:
    structure: Any = jax.tree.structure(first)
    return bool(structure == jax.tree.structure(second))


def varying_axes(tree: PyTree) -> frozenset[Any]:
    """The ``shard_map`` axes along which any leaf differs between devices."""
    tracers = (leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer))
    return frozenset().union(*(jax.typeof(leaf).manual_axis_type.varying for leaf in tracers))


def vary(tree: T, axes: frozenset[Any]) -> T:
    """Give every leaf the type of a value that differs along these ``shard_map`` axes."""

    def cast(leaf: Array) -> Array:
        return lax.pcast(leaf, tuple(axes - varying_axes(leaf)), to="varying")

    return jax.tree.map(cast, tree) if axes else tree


def while_loop(running: Callable[[T], Array], body: Callable[[T], T], start: T) -> T:
    """``lax.while_loop``, with a carry whose type is stable under ``shard_map``."""
    axes, start = varying_axes(start), _on_one_mesh(start)
    return lax.while_loop(running, lambda carry: vary(body(carry), axes), vary(start, axes))


def explicit_mesh(tree: PyTree) -> Any:
    return explicit_mesh_among(map(jax.typeof, jax.tree.leaves(tree)))


def explicit_mesh_among(types: Iterable[Any]) -> Any:
    return next((aval.sharding.mesh for aval in types if aval.sharding.mesh.explicit_axes), None)


def on_mesh_of(tree: PyTree) -> contextlib.AbstractContextManager:
    """Enter the tree's explicit mesh. JAX cannot batch an array from outside it with one inside."""
    mesh = explicit_mesh(tree) if jax.sharding.get_abstract_mesh().empty else None
    return contextlib.nullcontext() if mesh is None else jax.sharding.use_abstract_mesh(mesh)


def _on_one_mesh(tree: T) -> T:
    """Put constants, which are on no mesh in any context, on the mesh of the other leaves."""
    mesh = explicit_mesh(tree)

    def placed(leaf: Array) -> Any:
        is_loose = jax.typeof(leaf).sharding.mesh.empty
        return jax.reshard(leaf, NamedSharding(mesh, PartitionSpec())) if is_loose else leaf

    return tree if mesh is None else jax.tree.map(placed, tree)


def cond(condition: Array, rare: Callable[[], T], usual: Callable[[], T]) -> T:
    """``lax.cond``. In a batch or on a mesh, ``usual`` may run in either case."""
    if not varying_axes(condition) and explicit_mesh(condition) is None:
        return lax.cond(condition, rare, usual)
    # There, JAX cannot vmap a cond that reads an array which the devices share.
    start = (condition, usual())
    return while_loop(lambda pair: pair[0], lambda pair: (~pair[0], rare()), start)[1]
