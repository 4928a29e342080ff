"""Marks that say how the members of a batch are to run: waiting for each other, or apart."""

from typing import Any

from jax import Array
from jax.ad_checkpoint import checkpoint_name

_LOCKSTEP, _APART = "jqn_lockstep", "jqn_apart"


def in_lockstep(key: Array) -> Array:
    """The same integer, marked for the body of a ``while_loop`` that may run in lanes.

    Each trip then runs only the lanes whose key is lowest, and the others wait. So the key is one
    scalar for all that run: a branch on it is skipped, and an index by it is a slice. Waiting
    changes no member's result.
    """
    marked: Array = checkpoint_name(key, _LOCKSTEP)
    return marked


def apart(value: Array) -> Array:
    """The same value, marked for a kernel that is faster on one member at a time than in lanes."""
    marked: Array = checkpoint_name(value, _APART)
    return marked


def is_lockstep(equation: Any) -> bool:
    return _is_named(equation, _LOCKSTEP)


def is_apart(equation: Any) -> bool:
    return _is_named(equation, _APART)


def _is_named(equation: Any, name: str) -> bool:
    return bool(equation.primitive.name == "name" and equation.params["name"] == name)
