"""A Python function as a pytree: its traced program is the structure, its data the leaves.

Two closures that compute the same thing on different data get equal programs, so they share
one compilation, and a changed global is never served stale.
"""

import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Literal, jaxpr_as_fun

from jqn._batching.checks import CALLERS_SCOPE
from jqn._batching.experimental import discharge_state
from jqn._batching.host_calls import original_of
from jqn._batching.jaxprs import EXTERNAL, Jaxpr, equations, is_ref, trace_hoisted
from jqn._problem.keys import has_foreign_rule, jaxpr_key, parameter_key
from jqn._problem.meshes import as_traced
from jqn._pytree import PyTree, on_mesh_of, record, static

# Programs kept compiled; the least recently used goes first. Each holds a few megabytes.
CACHE_SIZE = 64


class Program:
    """A jaxpr that equals any other that computes the same values from the same inputs."""

    def __init__(self, jaxpr: Jaxpr, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self._key = (jaxpr_key(jaxpr), jax.tree.structure(outputs))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __reduce__(self) -> Any:
        raise TypeError(
            "This state holds a traced function (a schedule, a callable precond or ADMM's A), "
            "which pickle cannot store. Save it with Orbax, or save jax.tree.leaves(state)."
        )

    def __deepcopy__(self, memo: Any) -> "Program":
        return self  # It never changes.

    def __call__(self, *inputs: Any) -> PyTree:
        def evaluate(*inputs: Any) -> list[Any]:
            with jax.named_scope(CALLERS_SCOPE):
                arrays = jax.core.eval_jaxpr(self.jaxpr, (), *inputs)
            # A constant output comes back as a Python number.
            results = zip(arrays, self.jaxpr.outvars, strict=True)
            return [jnp.asarray(a) if isinstance(atom, Literal) else a for a, atom in results]

        results = as_traced(evaluate, [atom.aval for atom in self.jaxpr.invars], *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)

    @functools.cached_property
    def is_external(self) -> bool:
        return any(equation.primitive.name == EXTERNAL for equation in equations(self.jaxpr))

    @property
    def has_opaque_derivative(self) -> bool:
        """Whether an equal program could still have another derivative."""
        return any(has_foreign_rule(equation) for equation in equations(self.jaxpr))


@record
class Traced:
    """A callable pytree: a `Program` and the arrays that the function closed over."""

    constants: tuple[Any, ...]
    program: Program = static()

    def __call__(self, *args: PyTree) -> PyTree:
        return self.program(*self.constants, *jax.tree.leaves(args))


def trace(function: Callable[..., PyTree], *args: PyTree) -> Traced:
    """Trace ``function`` afresh, and hoist the arrays and tracers it closes over."""
    try:
        jaxpr, constants, outputs = trace_hoisted(function, *args)
    except (TypeError, ValueError) as error:
        if not _is_from_numpy(error):
            raise
        explained = TypeError(
            "A function here is written in NumPy or plain Python, and jqn must trace it. "
            "Use jax.numpy in place of numpy and math, jnp.where in place of if, and "
            "x.at[i].set(v) in place of x[i] = v. Convert a pandas object with .to_numpy(). "
            "To keep the code as it is, wrap it in jqn.external."
        )
        for note in getattr(error, "__notes__", ()):
            explained.add_note(note)
        raise explained from error
    makes_a_ref = any(equation.primitive.name == "new_ref" for equation in equations(jaxpr))
    if (makes_a_ref or any(map(is_ref, constants))) and not _writes_a_ref(jaxpr):
        jaxpr, constants = _with_refs_read(jaxpr, constants)
    return Traced(tuple(constants), Program(jaxpr, outputs))


def _writes_a_ref(jaxpr: Jaxpr) -> bool:
    return any(type(effect).__name__ in ("WriteEffect", "AccumEffect") for effect in jaxpr.effects)


def _with_refs_read(jaxpr: Jaxpr, constants: Sequence[Any]) -> tuple[Jaxpr, Sequence[Any]]:
    """Take each ref's present value as data, which can be batched and differentiated."""
    closed = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, jaxpr, ()))
    pure = jaxpr_as_fun(discharge_state(closed(*(v.aval for v in jaxpr.invars))))
    values = [constant[...] if is_ref(constant) else constant for constant in constants]
    types = [atom.aval for atom in jaxpr.invars[len(constants) :]]
    return trace_hoisted(lambda *inputs: pure(*values, *inputs)[: len(jaxpr.outvars)], *types)[:2]


def _is_from_numpy(error: Exception) -> bool:
    untraceable = jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError
    causes = error, error.__cause__, error.__context__
    assigns = "JAX arrays are immutable" in str(error)
    return assigns or any(isinstance(cause, untraceable) for cause in causes)


def has_opaque_derivative(tree: PyTree) -> bool:
    nodes = jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Traced))
    return any(node.program.has_opaque_derivative for node in nodes if isinstance(node, Traced))


def derivative_key(function: Traced, differentiate: Callable[..., PyTree]) -> Hashable:
    """What else must be equal for two solves that differentiate ``function`` to share a program.

    ``differentiate(closure, inputs)`` takes the derivative that they do.
    """
    program, count = function.program, len(function.constants)
    if not program.has_opaque_derivative:
        return None

    def derivative(*inputs: Any) -> PyTree:
        return differentiate(lambda rest: program(*inputs[:count], *rest), list(inputs[count:]))

    return parameter_key(jax.make_jaxpr(derivative)(*(v.aval for v in program.jaxpr.invars)))


def call_compiled(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``jax.jit(function)(*args)``, but with a bound on how many programs stay compiled."""
    leaves, treedef = jax.tree.flatten(args)
    try:
        return _compiled(function, treedef)(*leaves)
    except (jax.errors.JaxRuntimeError, ValueError) as error:
        if (original := original_of(error)) is None:
            raise
    raise original


@functools.lru_cache(CACHE_SIZE)
def _compiled(function: Callable[..., PyTree], treedef: Any) -> Callable[..., PyTree]:
    def jqn_solver(*leaves: Any) -> PyTree:
        with on_mesh_of(leaves):
            return function(*treedef.unflatten(leaves))

    return jax.jit(jqn_solver)
