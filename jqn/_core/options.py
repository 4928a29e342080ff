"""The options that several solvers take, and checks of them."""

import numbers
from collections.abc import Callable
from typing import Any, Literal, TypedDict

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._core.pytree import PyTree

# The most unknowns of a dense method by default. The matrix then takes 200 MB in float64.
SIZE_LIMIT = 5000


class Common(TypedDict, total=False):
    """What every solver takes. `jqn.lbfgs.run` describes each."""

    maxiter: ArrayLike | None
    maxfev: ArrayLike | None
    ftol: ArrayLike | None
    xtol: ArrayLike | None
    has_aux: bool
    warm_start: Any
    trace: bool | Literal["x"]
    progress: bool
    callback: Callable[[Any], Any] | None
    linear_solver: Callable[[Callable[[Array], Array], Array], Array] | None


class Smooth(Common, total=False):
    """What every minimiser that uses gradients takes."""

    gtol: ArrayLike | None
    jac: bool | Callable[..., PyTree] | None
    mode: Literal["reverse", "forward"]


class Sampled(Smooth, total=False):
    """With minibatches. `jqn.first_order.run` describes each."""

    data: PyTree
    batch_size: int | None
    key: Array | None


class Tamed(Sampled, total=False):
    """With guards on a given step. `jqn.gradient_descent.run` describes each."""

    clip_value: ArrayLike | None
    clip_norm: ArrayLike | None
    plateau_factor: float | None
    plateau_patience: int


DEFAULTS: dict[str, Any] = dict.fromkeys(Tamed.__annotations__) | {
    "plateau_patience": 10,
    "has_aux": False,
    "trace": False,
    "progress": False,
    "mode": "reverse",
}


def checked_scalar(name: str, value: Any, least: float) -> Any:
    """Check an option now if its value is known; the solve checks a traced one."""
    if not isinstance(value, numbers.Real | np.ndarray | Array):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    if getattr(value, "ndim", 0) != 0:
        raise ValueError(f"{name} must be a scalar: use jax.vmap over the solver to vary it.")
    if isinstance(value, jax.core.Tracer):
        return value
    number = float(value)
    if not number >= least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return np.asarray(number)


def checked_positive(name: str, value: Any) -> Any:
    if isinstance(value, numbers.Real) and value <= 0:
        raise ValueError(f"{name} must be above 0, not {value}.")
    return checked_scalar(name, value, 0)


def checked_memory(memory: int) -> int:
    if not isinstance(memory, numbers.Integral):
        raise TypeError(f"memory sets a shape, so it must be a Python integer, not {memory!r}.")
    if memory < 1:
        raise ValueError(f"memory must be at least 1, not {memory}. The usual value is 10.")
    return int(memory)


def check_size(size: int, limit: int | None, remedy: str) -> None:
    if limit is not None and size > limit:
        raise ValueError(
            f"x0 holds {size:,} unknowns, more than size_limit={limit}, and this method keeps a "
            f"dense {size:,} × {size:,} matrix. Use {remedy}, or pass size_limit=None."
        )
