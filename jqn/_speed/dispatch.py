"""Give a traced loop the fastest form that its batch and its device allow."""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array
from jax.custom_batching import custom_vmap
from jax.extend.core import Primitive
from jax.interpreters import ad, mlir

from jqn._speed import batching
from jqn._speed.batching import Batch, Count, Job
from jqn._speed.jaxprs import equations, trace_hoisted


def accelerated(
    function: Callable[..., Any], *args: Any, count: Count | None = None, is_uneven: bool = False
) -> Any:
    """``function(*args)``, with a ``vmap`` rule of its own. Its derivative is plain.

    The keywords are those of a `Job`.
    """
    if not has_own_batching(args):
        return function(*args)
    jaxpr, constants, outputs = trace_hoisted(function, *args)
    operands = [*constants, *jax.tree.leaves(args)]
    if any(map(_names_an_axis, equations(jaxpr))):
        results = jax.core.eval_jaxpr(jaxpr, (), *operands)
    else:
        results = _mappable(Job(jaxpr, count, is_uneven), ())(*operands)
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def has_own_batching(args: Any) -> bool:
    """JAX's own rules keep sharded arrays sharded, and know which vary over a ``shard_map``."""

    def is_local(aval: Any) -> bool:
        mesh = aval.sharding.mesh
        return mesh.empty or (mesh.are_all_axes_manual and not aval.manual_axis_type.varying)

    are_local = all(is_local(jax.typeof(leaf)) for leaf in jax.tree.leaves(args))
    return are_local and not jax.config.values["jax_disable_jit"]


def _names_an_axis(equation: Any) -> bool:
    return any(type(effect).__name__ == "NamedAxisEffect" for effect in equation.effects)


def _mappable(job: Job, batches: tuple[Batch, ...]) -> Callable[..., list[Array]]:
    """The program mapped over ``batches``, outermost first. A ``vmap`` of it adds one more."""

    @custom_vmap
    def call(*operands: Array) -> list[Array]:
        if batching.has_callbacks(job.jaxpr):
            return batching.in_turn(job, batches, operands)
        return list(_lowered_late.bind(*operands, job=job, batches=batches))

    @call.def_vmap
    def rule(size: int, mapped: list[bool], *operands: Array) -> tuple[list[Array], list[bool]]:
        results = _mappable(job, (Batch(size, tuple(mapped)), *batches))(*operands)
        return results, [True] * len(results)

    return call


# Only lowering knows the platform and the number of devices. Choosing there, and not with
# lax.platform_dependent, also means that just the chosen form is ever traced.
_lowered_late = Primitive("jqn_loop")
_lowered_late.multiple_results = True


@_lowered_late.def_abstract_eval
def _output_types(*operands: Any, job: Job, batches: Sequence[Batch]) -> list[Any]:
    sizes = tuple(batch.size for batch in batches)
    types = (atom.aval for atom in job.jaxpr.outvars)
    return [jax.core.ShapedArray(sizes + aval.shape, aval.dtype, aval.weak_type) for aval in types]


def _lower(context: Any, *operands: Any, job: Job, batches: Sequence[Batch]) -> Any:
    module = context.module_context
    axes = module.axis_context
    is_per_device = getattr(axes, "num_devices", 0) == 1 or (
        bool(getattr(axes, "manual_axes", ()))
        and set(axes.manual_axes) >= set(axes.mesh.axis_names)
    )
    one_cpu = list(module.platforms) == ["cpu"] and is_per_device
    form = batching.on_one_cpu if one_cpu else batching.on_any_devices
    return mlir.lower_fun(lambda *arrays: form(job, batches, arrays))(context, *operands)


def _jvp(primals: Any, tangents: Any, job: Job, batches: Sequence[Batch]) -> Any:
    plain = functools.partial(batching.all_at_once, job.jaxpr, batches)
    return jax.jvp(plain, (list(primals),), (list(map(ad.instantiate_zeros, tangents)),))


ad.primitive_jvps[_lowered_late] = _jvp
mlir.register_lowering(_lowered_late, _lower)
