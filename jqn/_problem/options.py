"""The options that several solvers take, and checks of them."""

import numbers
from collections.abc import Callable, Mapping
from typing import Any, Literal, TypedDict

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._problem.layout import is_known
from jqn._problem.objective import Fun, Problem
from jqn._problem.program import Traced, trace
from jqn._pytree import PyTree

# The most unknowns of a dense method by default. The matrix then takes 200 MB in float64.
SIZE_LIMIT = 5000

Rate = Array | Traced  # a learning rate: a number, or a schedule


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
    x_scale: PyTree


class Sampled(Smooth, total=False):
    """With minibatches. `jqn.first_order.run` describes each."""

    data: PyTree
    batch_size: int | None
    key: Array | None


class Clipped(Sampled, total=False):
    """With clipping, and a rate that falls on a plateau, as in `jqn.gradient_descent.run`."""

    clip_value: ArrayLike | None
    clip_norm: ArrayLike | None
    plateau_factor: float | None
    plateau_patience: int


class Constrained(Smooth, total=False):
    """With constraints. `jqn.augmented_lagrangian.run` describes each."""

    eq: Fun | None
    ineq: Fun | None
    bounds: Any
    memory: int
    polish: bool


DEFAULTS: dict[str, Any] = dict.fromkeys([*Clipped.__annotations__, *Constrained.__annotations__])
DEFAULTS |= {"has_aux": False, "trace": False, "progress": False, "mode": "reverse"}
DEFAULTS |= {"plateau_patience": 10, "memory": 10, "polish": True, "linesearch": "zoom"}
DEFAULTS |= {"hess": None, "hessp": None, "hess_inv0": None, "size_limit": SIZE_LIMIT}


def with_default_maxiter(options: Mapping[str, Any], maxiter: int) -> dict[str, Any]:
    """For a solver whose iterations cost too much for the usual limit."""
    given = options.get("maxiter")
    return {**options, "maxiter": maxiter if given is None else given}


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


def checked_rate(learning_rate: Any, problem: Problem) -> Rate:
    if not callable(learning_rate):
        return checked_positive("learning_rate", learning_rate).astype(problem.dtype)
    return trace(
        lambda count: jnp.asarray(learning_rate(count), problem.dtype), problem.typed((), np.int32)
    )


def is_valid_rate(rate: Rate | None) -> Array:
    return jnp.ones((), bool) if rate is None or callable(rate) else rate > 0


def checked_memory(memory: int) -> int:
    if not isinstance(memory, numbers.Integral):
        raise TypeError(f"memory sets a shape, so it must be a Python integer, not {memory!r}.")
    if memory < 1:
        raise ValueError(f"memory must be at least 1, not {memory}. The usual value is 10.")
    return int(memory)


def checked_x_scale(x_scale: PyTree, problem: Problem, name: str = "x_scale") -> Array:
    leaves: list[Any] = problem.layout.match(x_scale, name, broadcast=True, absent=1.0)
    for leaf in map(np.asarray, filter(is_known, leaves)):
        if not np.all(np.isreal(leaf) & (leaf.real > 0) & np.isfinite(leaf)):
            raise ValueError(f"{name} must be positive and finite: it is a size for each variable.")
    return problem.layout.flatten_weights(leaves, problem.dtype, fill=1)


def check_size(size: int, limit: int | None, remedy: str) -> None:
    if limit is not None and size > limit:
        raise ValueError(
            f"x0 holds {size:,} unknowns, more than size_limit={limit}, and this method keeps a "
            f"dense {size:,} × {size:,} matrix. Use {remedy}, or pass size_limit=None."
        )
