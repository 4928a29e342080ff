"""Passing between a mesh whose shardings are explicit and one where the compiler chooses them.

A solver's own arithmetic is written for one device, so it runs on the second kind. The caller's
functions run on the kind that they were traced on.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.sharding import AxisType, NamedSharding, PartitionSpec

from jqn._pytree import PyTree, explicit_mesh_among


def is_split(leaf: Any) -> bool:
    """Whether an array's type says that it is sharded."""
    return isinstance(leaf, jax.Array) and any(jax.typeof(leaf).sharding.spec)


def automatic(
    mesh: Any, function: Callable[..., PyTree], specs: Callable[[PyTree], PyTree], *args: PyTree
) -> PyTree:
    """``function(*args)`` under the compiler's shardings. ``specs(outputs)`` are the results'."""
    loose = mesh.update_axis_types(dict.fromkeys(mesh.explicit_axes, AxisType.Auto))
    if jax.sharding.get_abstract_mesh() == loose:
        return function(*args)
    with jax.sharding.use_abstract_mesh(loose):
        outputs = function(*jax.reshard(args, NamedSharding(loose, PartitionSpec())))
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.reshard(outputs, specs(outputs))


def as_traced(function: Callable[..., PyTree], types: Sequence[Any], *inputs: Any) -> PyTree:
    """``function(*inputs)``, with any explicit shardings of these types back in force."""
    loose = jax.sharding.get_abstract_mesh().auto_axes
    axes = mesh.explicit_axes if loose and (mesh := explicit_mesh_among(types)) else ()
    if not (axes and set(axes) <= set(loose)):
        return function(*inputs)
    specs = tuple(aval.sharding.spec for aval in types)
    return jax.sharding.explicit_axes(function, axes=axes, in_sharding=specs)(*inputs)
