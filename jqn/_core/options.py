"""Checks of the options that several solvers take."""

import numbers
from typing import Any

import jax
import numpy as np
from jax import Array

# The most unknowns of a dense method by default. The matrix then takes 200 MB in float64.
SIZE_LIMIT = 5000


def checked_scalar(name: str, value: Any, least: int) -> Any:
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
