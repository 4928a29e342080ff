"""When two traced programs, or two of the caller's functions, may share a compilation."""

import dataclasses
import hashlib
import os
import types
from collections.abc import Hashable, Iterator, Mapping
from typing import Any

import jax
import numpy as np
from jax.extend.core import Literal

from jqn._batching.jaxprs import Equation, Jaxpr, is_jaxpr, opened

# The parameters in which JAX keeps a custom derivative, as an opaque Python closure.
_RULE_PARAMETERS = {"jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees", "transpose_thunk"}
# A reduction keeps the Python function beside the jaxpr that was traced from it.
_IGNORED_PARAMETERS = _RULE_PARAMETERS | {"computation"}
_JAX_SOURCE = os.path.join(os.path.dirname(jax.__file__), "_src", "")
_JAX_FUNCTION_FOLDERS = tuple(
    os.path.join(_JAX_SOURCE, folder, "") for folder in ("lax", "nn", "numpy", "scipy")
)
_JAX_CONTROL_FLOW = os.path.join(_JAX_SOURCE, "lax", "control_flow", "")
_BOUND_METHODS = types.MethodType | types.BuiltinMethodType | types.MethodWrapperType


@dataclasses.dataclass(frozen=True, eq=False)
class Identity:
    """Stands for one object, whatever its ``==`` says. Holding it keeps its id from reuse."""

    value: Any

    def __hash__(self) -> int:
        return hash(type(self.value))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Identity):
            return False
        # Each look-up of a method makes a new object. Its == asks for the very same owner.
        is_method = isinstance(self.value, _BOUND_METHODS) and type(other.value) is type(self.value)
        return self.value is other.value or (is_method and self.value == other.value)


def has_foreign_rule(equation: Equation) -> bool:
    """Whether its derivative depends on something that its key leaves out."""
    if any(map(_is_made_of_functions, equation.params.values())):
        return True
    if _RULE_PARAMETERS.isdisjoint(equation.params):
        return False
    # JAX's own rules, such as that of logaddexp, close over nothing. That of custom_root does.
    origin = getattr(equation.params.get("jvp_jaxpr_fun"), "debug_info", None)
    file = getattr(origin, "func_filename", None) or ""
    return not file.startswith(_JAX_FUNCTION_FOLDERS) or file.startswith(_JAX_CONTROL_FLOW)


def jaxpr_key(jaxpr: Jaxpr) -> Hashable:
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
            (name, parameter_key(value))
            for name, value in equation.params.items()
            if name not in _IGNORED_PARAMETERS
        )
        variables = tuple(atoms(equation.invars)), tuple(atoms(equation.outvars))
        # The context holds the settings under which the equation is lowered.
        key.append((equation.primitive, parameters, variables, equation.ctx))
    return (*key, tuple(atoms(jaxpr.outvars)))


def parameter_key(value: Any) -> Any:
    if is_jaxpr(value):
        jaxpr, constants = opened(value)
        return jaxpr_key(jaxpr), tuple(map(_constant_key, constants))
    if isinstance(value, tuple | list):
        return tuple(map(parameter_key, value))
    if isinstance(value, Mapping):
        return parameter_key(list(value.items()))
    if isinstance(value, np.ndarray) and value.dtype != object:
        return value.shape, value.dtype, _constant_key(value)
    if _is_made_of_functions(value):
        expansion = jax.make_jaxpr(lambda *inputs: value.expand(*inputs))(*value.in_avals)
        return type(value), parameter_key(expansion)
    if hasattr(value, "callback_func"):  # JAX's wrapper would compare the functions with ==.
        return Identity(value.callback_func), value.in_tree
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return type(value), value


def _is_made_of_functions(value: Any) -> bool:
    """Whether it is a high-level primitive of JAX's, whose closures are new in each trace."""
    is_primitive = hasattr(value, "expand") and hasattr(value, "in_avals")
    return is_primitive and any(
        callable(entry) and not isinstance(entry, type) for entry in value.params.values()
    )


def _constant_key(constant: Any) -> Hashable:
    """Key an array that an inner ``jit`` closed over. NumPy's can change in place."""
    if isinstance(constant, jax.Array | jax.Ref):
        return Identity(constant)
    return hashlib.blake2b(np.ascontiguousarray(constant).view(np.uint8).data).digest()
