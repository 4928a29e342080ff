"""Let the members of a batch wait for each other, so that they take the same branch together."""

from typing import Any

from jax import Array
from jax.ad_checkpoint import checkpoint_name

_NAME = "jqn_lockstep"


def in_lockstep(key: Array) -> Array:
    """The same integer, marked for the body of a ``while_loop`` that may run in lanes.

    Each trip then runs only the lanes whose key is lowest, and the others wait. So the key is one
    scalar for all that run: a branch on it is skipped, and an index by it is a slice. Waiting
    changes no member's result.
    """
    marked: Array = checkpoint_name(key, _NAME)
    return marked


def is_lockstep(equation: Any) -> bool:
    return bool(equation.primitive.name == "name" and equation.params["name"] == _NAME)
