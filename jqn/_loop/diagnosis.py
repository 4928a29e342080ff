"""What a message can add to a status, from the point at which the solve ended."""

from typing import Any

import jax
import numpy as np

from jqn._loop.state import State
from jqn._loop.status import Status
from jqn._pytree import PyTree

_FLAT_START = (
    " The gradient is exactly zero at x0. If that is no minimum, start elsewhere, and check that "
    "no rounding, argmax or stop_gradient hides the slope of fun."
)
_VALUE_CURE = "Look for a log, root, power or division outside its domain, or for NaN in the data."
_DERIVATIVE_CURE = (
    "The usual cause is a root, power or norm at 0, or NaN in a branch that jnp.where leaves out. "
    "Keep such an argument safe with an inner jnp.where, or start elsewhere."
)


def diagnosis(state: State) -> str:
    """For one solve. It is empty or begins with a space."""
    if state.status == Status.NON_FINITE.value:
        return _what_is_not_finite(state)
    return _FLAT_START * _began_flat(state)


def _began_flat(state: State) -> bool:
    point, cost = state._loop.point, state._method.cost(state._loop.point)
    is_at_once = state.status == Status.CONVERGED_GTOL.value and state.nit == 0
    if cost is not None and cost == 0:  # A perfect fit is a minimum.
        return False
    return bool(is_at_once and state._method.has_gradient and not point.grad.any())


def _what_is_not_finite(state: State) -> str:
    point, layout = state._loop.point, state._layout
    if variable := _first_not_finite("x", layout.tree(point.x)):
        return f" Here {variable} is not finite."
    if value := _first_not_finite("fun(x)", state.fun):
        return f" Here {value} is not finite. {_VALUE_CURE}"
    if variable := _first_not_finite("x", layout.tree(point.grad)):
        columns = getattr(point.detail, "columns", None)
        value = None
        if columns is not None and state._outputs is not None:
            value = _first_not_finite("fun(x)", state._outputs.tree(abs(columns).sum(axis=0)))
        derivative = f"the derivative of {value or 'fun(x)'} by {variable}"
        return f" Here {derivative} is not finite, though the value is. {_DERIVATIVE_CURE}"
    return ""


def _first_not_finite(name: str, tree: PyTree) -> str | None:
    """Such an entry as the caller would index it."""
    leaf: Any
    for path, leaf in jax.tree.leaves_with_path(tree):
        if not getattr(leaf, "is_fully_addressable", True):
            continue
        for index in np.argwhere(~np.isfinite(np.asarray(leaf))):
            return name + jax.tree_util.keystr(path) + (str(index.tolist()) if index.size else "")
    return None
