"""A Python function as a pytree: its traced program is the structure, its data the leaves.

Two closures that compute the same thing on different data get equal programs, so they share
one compilation, and a changed global is never served stale.
"""

import dataclasses
import functools
import hashlib
import os
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import Literal

from jqn._core.meshes import as_traced
from jqn._core.pytree import PyTree, on_mesh_of, record, static
from jqn._speed.jaxprs import Equation, Jaxpr, equations, is_jaxpr, opened, trace_hoisted

# Programs kept compiled; the least recently used goes first. Each holds a few megabytes.
CACHE_SIZE = 64

# The parameters in which JAX keeps a custom derivative, as an opaque Python closure.
_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"}
_JAX_FUNCTION_FOLDERS = tuple(
    os.path.join(os.path.dirname(jax.__file__), "_src", folder, "")
    for folder in ("lax", "nn", "numpy", "scipy")
)


class Program:
    """A jaxpr that equals any other that computes the same values from the same inputs."""

    def __init__(self, jaxpr: Jaxpr, outputs: PyTree) -> None:
        self.jaxpr = jaxpr
        self.outputs = outputs
        self._key = (_jaxpr_key(jaxpr), jax.tree.structure(outputs))
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)

    def __call__(self, *inputs: Any) -> PyTree:
        def evaluate(*inputs: Any) -> list[Any]:
            # A constant output comes back as a Python number.
            results = zip(
                jax.core.eval_jaxpr(self.jaxpr, (), *inputs), self.jaxpr.outvars, strict=True
            )
            return [jnp.asarray(a) if isinstance(atom, Literal) else a for a, atom in results]

        results = as_traced(evaluate, [atom.aval for atom in self.jaxpr.invars], *inputs)
        return jax.tree.unflatten(jax.tree.structure(self.outputs), results)

    @property
    def has_opaque_derivative(self) -> bool:
        """Whether an equal program could still have another derivative."""
        return any(_has_foreign_rule(equation) for equation in equations(self.jaxpr))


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
            "x.at[i].set(v) in place of x[i] = v. To keep the code as it is, wrap it in "
            "jax.pure_callback, and give jac or use Nelder-Mead."
        )
        for note in getattr(error, "__notes__", ()):
            explained.add_note(note)
        raise explained from error
    return Traced(tuple(constants), Program(jaxpr, outputs))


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

    return _parameter_key(jax.make_jaxpr(derivative)(*(v.aval for v in program.jaxpr.invars)))


def call_compiled(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``jax.jit(function)(*args)``, but with a bound on how many programs stay compiled."""
    leaves, treedef = jax.tree.flatten(args)
    return _compiled(function, treedef)(*leaves)


@functools.lru_cache(CACHE_SIZE)
def _compiled(function: Callable[..., PyTree], treedef: Any) -> Callable[..., PyTree]:
    def jqn_solver(*leaves: Any) -> PyTree:
        with on_mesh_of(leaves):
            return function(*treedef.unflatten(leaves))

    return jax.jit(jqn_solver)


def _has_foreign_rule(equation: Equation) -> bool:
    if _RULE_PARAMETERS.isdisjoint(equation.params):
        return False
    # JAX's own rules, such as that of logaddexp, close over nothing.
    origin = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    return not (getattr(origin, "func_filename", None) or "").startswith(_JAX_FUNCTION_FOLDERS)


@dataclasses.dataclass(frozen=True, eq=False)
class _Identity:
    """Stands for a value whose equality is in doubt. Holding it keeps its id from reuse."""

    value: Any

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.value is other.value


def _jaxpr_key(jaxpr: Jaxpr) -> Hashable:
    numbers: dict[Any, int] = {}

    def atoms(variables: Any) -> Iterator[Hashable]:
        for atom in variables:
            if isinstance(atom, Literal):
                yield atom.aval, np.asarray(atom.val).tobytes()
            else:
                yield atom.aval, numbers.setdefault(atom, len(numbers))

    key: list[Hashable] = [tuple(atoms(jaxpr.constvars)), tuple(atoms(jaxpr.invars))]
    for equation in jaxpr.eqns:
        parameters = tuple(
            (name, _parameter_key(value))
            for name, value in equation.params.items()
            if name not in _RULE_PARAMETERS
        )
        variables = tuple(atoms(equation.invars)), tuple(atoms(equation.outvars))
        key.append((equation.primitive, parameters, variables))
    return (*key, tuple(atoms(jaxpr.outvars)))


def _parameter_key(value: Any) -> Any:
    if is_jaxpr(value):
        jaxpr, constants = opened(value)
        return _jaxpr_key(jaxpr), tuple(map(_constant_key, constants))
    if isinstance(value, tuple | list):
        return tuple(map(_parameter_key, value))
    try:
        hash(value)
    except TypeError:
        return _Identity(value)
    return type(value), value


def _constant_key(constant: Any) -> Hashable:
    """Key an array that an inner ``jit`` closed over. NumPy's can change in place."""
    if isinstance(constant, jax.Array):
        return _Identity(constant)
    return hashlib.blake2b(np.ascontiguousarray(constant).view(np.uint8).data).digest()
