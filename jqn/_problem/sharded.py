"""The layout of an x that is itself spread over devices.

Leaves laid end to end would each fall on other devices than their own. So the flat vector has a
row for each device, which holds that device's share of every leaf. Leaves that cannot be shared
out evenly come last, with zeros to fill the rows.
"""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec

from jqn._problem.layout import Layout
from jqn._problem.meshes import automatic, is_split
from jqn._problem.options import SIZE_LIMIT
from jqn._pytree import PyTree, explicit_mesh, stored


@stored
@dataclasses.dataclass(frozen=True)
class Sharded(Layout):
    mesh: Any
    axes: tuple[str, ...]  # of the mesh, over which the flat vector is spread
    specs: tuple[PartitionSpec, ...]  # of the variables; empty unless the mesh is explicit

    @property
    def rows(self) -> int:
        return math.prod(self.mesh.shape[axis] for axis in self.axes)

    @property
    def size(self) -> int:
        return super().size + -super().size % self.rows

    @property
    def padding(self) -> int:
        return self.size - super().size

    @property
    def is_in_order(self) -> bool:
        return len(self.variables) == 1 and not self.padding and self._leading(0) == 0

    def _leading(self, index: int) -> int:
        """The axis along which a leaf is sharded; the first, unless its type says otherwise."""
        return next((axis for axis, name in enumerate(self.specs[index]) if name), 0)

    def _is_even(self, index: int) -> bool:
        return self.variables[index].size % self.rows == 0

    def flatten(self, leaves: Sequence[Array], dtype: np.dtype, fill: float = 0) -> Array:
        def joined(leaves: Sequence[Array]) -> Array:
            rows: list[Array] = []
            rest: list[Array] = []
            for index, (leaf, variable) in enumerate(zip(leaves, self.variables, strict=True)):
                whole = jnp.broadcast_to(leaf, variable.shape or (1,)).astype(dtype)
                flat = jnp.moveaxis(whole, self._leading(index), 0).ravel()
                (rows if self._is_even(index) else rest).append(flat)
            if rest:
                rows.append(jnp.concatenate([*rest, jnp.full(self.padding, fill, dtype)]))
            return jnp.concatenate([part.reshape(self.rows, -1) for part in rows], 1).ravel()

        return self.on_mesh(joined, [jnp.asarray(leaf) for leaf in leaves])

    def flatten_weights(self, leaves: Sequence[Array], dtype: np.dtype, fill: float = 0) -> Array:
        return self.flatten(leaves, dtype, fill)

    def unflatten(self, flat: Array) -> list[Array]:
        batch, indices = flat.shape[:-1], range(len(self.variables))
        even, odd = ([i for i in indices if self._is_even(i) == flag] for flag in (True, False))

        def ends(indices: list[int]) -> Any:
            return np.cumsum([self.variables[index].size for index in indices], dtype=int)

        def cut(flat: Array) -> list[Array]:
            *shares, rest = jnp.split(
                flat.reshape(*batch, self.rows, -1), ends(even) // self.rows, -1
            )
            *others, _ = jnp.split(rest.reshape(*batch, self.rows * rest.shape[-1]), ends(odd), -1)
            pieces = dict(zip(even + odd, shares + others, strict=True))
            return [self._leaf(index, pieces[index], batch) for index in indices]

        specs = [PartitionSpec(*[None] * len(batch), *spec) for spec in self.specs]
        return self.on_mesh(cut, flat, specs=specs)

    def _leaf(self, index: int, piece: Array, batch: tuple[int, ...]) -> Array:
        (shape, dtype), axis = self.variables[index], self._leading(index)
        transposed = piece.reshape(
            *batch, *shape[axis : axis + 1], *shape[:axis], *shape[axis + 1 :]
        )
        moved = jnp.moveaxis(transposed, len(batch), len(batch) + axis) if axis else transposed
        return moved.astype(dtype)

    def spec(self, shape: tuple[int, ...]) -> PartitionSpec:
        is_spread = self.mesh.explicit_axes and shape[-1:] == (self.size,)
        leading = [None] * (len(shape) - 1)
        return PartitionSpec(*leading, self.axes) if is_spread else super().spec(shape)

    def on_mesh(self, function: Callable[..., PyTree], *args: PyTree, specs: Any = None) -> PyTree:
        if explicit_mesh(args) is None:
            return function(*args)

        def chosen(outputs: PyTree) -> PyTree:
            return specs or jax.tree.map(lambda leaf: self.spec(leaf.shape), outputs)

        call = functools.partial(automatic, self.mesh, function, chosen)
        # An abstract mesh alone does not say on which devices to run a single operation.
        return call(*args) if jax.sharding.get_abstract_mesh().auto_axes else jax.jit(call)(*args)


def layout_for_sharding(layout: Layout, variables: list[Array], may_pad: bool) -> Layout:
    """The layout that suits where these variables are."""
    meshes = (jax.typeof(leaf).sharding.mesh for leaf in variables if isinstance(leaf, Array))
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    is_real = all(jnp.issubdtype(variable.dtype, jnp.floating) for variable in layout.variables)
    if mesh is None or mesh.manual_axes or not is_real:
        return layout
    specs = tuple(jax.typeof(leaf).sharding.spec for leaf in variables)
    if any(map(is_split, variables)):
        axes = tuple(dict.fromkeys(jax.tree.leaves([tuple(spec) for spec in specs])))
    elif (
        mesh.auto_axes
        and not mesh.explicit_axes
        and len(variables) > 1
        and layout.size > SIZE_LIMIT
    ):
        axes = mesh.auto_axes  # Nothing says how it is sharded, and a small x loses little.
    else:
        return layout
    sharded = Sharded(layout.treedef, layout.slots, mesh, axes, specs)
    return sharded if sharded.rows > 1 and (may_pad or not sharded.padding) else layout
