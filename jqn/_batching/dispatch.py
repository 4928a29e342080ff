"""Give a traced loop the fastest form that its batch and its device allow."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir, partial_eval

from jqn._batching import forms, host, kernel
from jqn._batching.blocks import Blocks
from jqn._batching.checks import register_checks
from jqn._batching.experimental import may_be_exported
from jqn._batching.forms import Batch, Count, Job, Operands
from jqn._batching.jaxprs import equations, is_ref, trace_hoisted
from jqn._batching.memory import check_fits
from jqn._batching.precision import with_default_precision

_SMALLER_BATCH = (
    "Solve it in parts with jax.lax.map and its batch_size, or lower memory or a trace's maxiter."
)


def accelerated(
    function: Callable[..., Any],
    *args: Any,
    count: Count | None = None,
    is_uneven: bool = False,
    is_one_step: bool = False,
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
        job = Job(jaxpr, count, is_uneven, is_one_step)
        results = _lowered_late.bind(*operands, job=job, batches=())
    return jax.tree.unflatten(jax.tree.structure(outputs), results)


def has_own_batching(args: Any) -> bool:
    """JAX's own rules keep sharded arrays sharded, and know which vary over a ``shard_map``."""

    def is_local(aval: Any) -> bool:
        mesh = aval.sharding.mesh
        return mesh.empty or (mesh.are_all_axes_manual and not aval.manual_axis_type.varying)

    are_local = all(not is_ref(a) and is_local(jax.typeof(a)) for a in jax.tree.leaves(args))
    return are_local and not jax.config.values["jax_disable_jit"]


def _names_an_axis(equation: Any) -> bool:
    return any(type(effect).__name__ == "NamedAxisEffect" for effect in equation.effects)


# Only lowering knows the platform and the number of devices. Choosing there, and not with
# lax.platform_dependent, also means that just the chosen form is ever traced. Until then, a vmap
# only adds to ``batches``, whose first is the outermost.
_lowered_late = Primitive("jqn_loop")
_lowered_late.multiple_results = True


def _output_types(*operands: Any, job: Job, batches: Sequence[Batch]) -> tuple[list[Any], Any]:
    sizes = tuple(batch.size for batch in batches)
    types = (atom.aval for atom in job.jaxpr.outvars)
    batched = [jax.core.ShapedArray(sizes + t.shape, t.dtype, t.weak_type) for t in types]
    return batched, job.jaxpr.effects


def _vmap(operands: Any, axes: Any, job: Job, batches: Sequence[Batch]) -> Any:
    mapped = tuple(axis is not None for axis in axes)
    pairs = zip(operands, axes, strict=True)
    operands = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs]
    batch = Batch(operands[mapped.index(True)].shape[0], mapped)
    results = _lowered_late.bind(*operands, job=job, batches=(batch, *batches))
    return results, [0] * len(results)


def _lower(context: Any, *operands: Any, job: Job, batches: Sequence[Batch]) -> Any:
    if batches:
        name = f"A batch of {' × '.join(str(batch.size) for batch in batches)} solves"
        check_fits(context.avals_out, name, lambda: _SMALLER_BATCH)
    if tuple(context.module_context.platforms) == ("cpu",):
        job = dataclasses.replace(job, jaxpr=with_default_precision(job.jaxpr))
    form = _choose_form(context, job, batches)
    return mlir.lower_fun(lambda *arrays: form(job, batches, arrays))(context, *operands)


def _choose_form(context: Any, job: Job, batches: Sequence[Batch]) -> Callable[..., list[Array]]:
    module = context.module_context
    axes, types = module.axis_context, (*context.avals_in, *context.avals_out)
    has_one_device = getattr(axes, "num_devices", 0) == 1
    is_per_device = has_one_device or (
        bool(getattr(axes, "manual_axes", ()))
        and set(axes.manual_axes) >= set(axes.mesh.axis_names)
    )
    if forms.has_callbacks(job.jaxpr):
        return forms.one_by_one  # JAX's own vmap would show Python the passes that it throws away.
    if any(jax.export.is_symbolic_dim(size) for aval in types for size in aval.shape):
        return forms.plain  # The faster forms are chosen by size.
    platform = module.platforms[0] if len(module.platforms) == 1 else None
    if platform == "cpu" and job.is_one_step:
        return forms.plain
    if platform != "cpu" or not is_per_device:
        return functools.partial(forms.on_any_devices, platform)
    if not batches:
        return lambda job, _, operands: kernel.evaluate_alone(job.jaxpr, operands)
    if any(batch.size == 0 for batch in batches):
        return forms.one_by_one
    return _on_threads if has_one_device and not may_be_exported(module) else _in_blocks


def _in_blocks(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    return Blocks.of(job, batches).solve_all(operands)


def _on_threads(job: Job, batches: Sequence[Batch], operands: Operands) -> list[Array]:
    blocks = Blocks.of(job, batches)
    return host.solve_on_threads(blocks, operands) or blocks.solve_all(operands)


def _drop_unused(used: list[bool], *rest: Any) -> tuple[list[bool], Any]:
    """An output that the caller drops is not kept for each member, nor copied out of its block."""
    equation = rest[-1]  # JAX 0.12 puts the live refs before it.
    job, batches = equation.params["job"], equation.params["batches"]
    if not any(used) and not equation.effects:
        return [False] * len(equation.invars), None
    if all(used) or job.is_uneven or equation.effects:
        return [True] * len(equation.invars), equation
    job = dataclasses.replace(job, jaxpr=partial_eval.dce_jaxpr(job.jaxpr, used, True)[0])
    outputs = list(itertools.compress(equation.outvars, used))
    reduced = equation.replace(outvars=outputs, params={"job": job, "batches": batches})
    return [True] * len(equation.invars), reduced


def _jvp(primals: Any, tangents: Any, job: Job, batches: Sequence[Batch]) -> Any:
    """Lanes would lose the rule of a ``custom_jvp``, so this takes JAX's own batching."""
    form = forms.one_by_one if forms.has_callbacks(job.jaxpr) else forms.plain
    moving = {i: primals[i] for i, dot in enumerate(tangents) if not isinstance(dot, ad.Zero)}

    def of_moving(values: dict[int, Array]) -> list[Array]:
        return form(job, batches, [values.get(i, primal) for i, primal in enumerate(primals)])

    return jax.jvp(of_moving, (moving,), ({i: tangents[i] for i in moving},))


def _one_by_one(*operands: Array, job: Job, batches: Sequence[Batch]) -> list[Array]:
    return forms.one_by_one(job, batches, operands)


_lowered_late.def_impl(_one_by_one)  # debug_nans runs a program again, step by step.
_lowered_late.def_effectful_abstract_eval(_output_types)
batching.primitive_batchers[_lowered_late] = _vmap
ad.primitive_jvps[_lowered_late] = _jvp
partial_eval.dce_rules[_lowered_late] = _drop_unused
mlir.register_lowering(_lowered_late, _lower)
register_checks(_lowered_late, _one_by_one)  # checkify cannot follow a batched while_loop.
