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
from jqn._speed.batching import Batch
from jqn._speed.jaxprs import Jaxpr, equations, trace_hoisted


def accelerated(function: Callable[..., Any], *args: Any) -> Any:
    """``function(*args)``, with a ``vmap`` rule of its own. Its derivative is plain."""
    leaves = jax.tree.leaves(args)
    # JAX's own rules keep sharded arrays sharded, and know the names of mapped axes.
    on_mesh = any(not jax.typeof(leaf).sharding.mesh.empty for leaf in leaves)
    if on_mesh or jax.config.values["jax_disable_jit"]:
        return function(*args)
    jaxpr, constants, outputs = trace_hoisted(function, *args)
    operands = [*constants, *leaves]
    if any(map(_names_an_axis, equations(jaxpr))):
        results = jax.core.eval_jaxpr(jaxpr, (), *operands)
    else:
        results = _mappable(jaxpr, ())(*operands)
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def _names_an_axis(equation: Any) -> bool:
    return any(type(effect).__name__ == "NamedAxisEffect" for effect in equation.effects)


def _mappable(jaxpr: Jaxpr, batches: tuple[Batch, ...]) -> Callable[..., list[Array]]:
    """The program mapped over ``batches``, outermost first. A ``vmap`` of it adds one more."""

    @custom_vmap
    def call(*operands: Array) -> list[Array]:
        if batching.has_callbacks(jaxpr):
            return batching.in_turn(jaxpr, batches, operands)
        return list(_lowered_late.bind(*operands, jaxpr=_Opaque(jaxpr), batches=batches))

    @call.def_vmap
    def rule(size: int, mapped: list[bool], *operands: Array) -> tuple[list[Array], list[bool]]:
        results = _mappable(jaxpr, (Batch(size, tuple(mapped)), *batches))(*operands)
        return results, [True] * len(results)

    return call


class _Opaque:
    """Hides a jaxpr from JAX's passes, which expect a call's parameters beside it."""

    def __init__(self, jaxpr: Jaxpr) -> None:
        self.jaxpr = jaxpr

    def __repr__(self) -> str:
        return str(self.jaxpr)


# Only lowering knows the platform and the number of devices. Choosing there, and not with
# lax.platform_dependent, also means that just the chosen form is ever traced.
_lowered_late = Primitive("jqn_loop")
_lowered_late.multiple_results = True


@_lowered_late.def_abstract_eval
def _output_types(*operands: Any, jaxpr: _Opaque, batches: Sequence[Batch]) -> list[Any]:
    sizes = tuple(batch.size for batch in batches)
    types = (atom.aval for atom in jaxpr.jaxpr.outvars)
    return [jax.core.ShapedArray(sizes + aval.shape, aval.dtype, aval.weak_type) for aval in types]


def _lower(context: Any, *operands: Any, jaxpr: _Opaque, batches: Sequence[Batch]) -> Any:
    module = context.module_context
    one_cpu = (
        list(module.platforms) == ["cpu"] and getattr(module.axis_context, "num_devices", 0) == 1
    )
    form = batching.on_one_cpu if one_cpu else batching.all_at_once
    return mlir.lower_fun(lambda *arrays: form(jaxpr.jaxpr, batches, arrays))(context, *operands)


def _jvp(primals: Any, tangents: Any, jaxpr: _Opaque, batches: Sequence[Batch]) -> Any:
    plain = functools.partial(batching.all_at_once, jaxpr.jaxpr, batches)
    return jax.jvp(plain, (list(primals),), (list(map(ad.instantiate_zeros, tangents)),))


ad.primitive_jvps[_lowered_late] = _jvp
mlir.register_lowering(_lowered_late, _lower)
