"""What one call of a function on NumPy arrays shows: whether it is JAX code."""

import os
import traceback
from typing import Any

import jax
import numpy as np

_JAX_FOLDER = os.path.dirname(jax.__file__) + os.sep


def holds_jax_array(value: Any) -> bool:
    """A function may return a list of numbers, or a value with its gradient."""
    if isinstance(value, (list, tuple)):
        return any(map(holds_jax_array, value))
    return isinstance(value, jax.Array)


def is_from_jax_code(error: BaseException) -> bool:
    """JAX has raised it, as it does for a pandas column; or the function has asked for ``x.at``."""
    if isinstance(error, AttributeError) and isinstance(error.obj, np.ndarray | np.generic | float):
        return hasattr(jax.Array, str(error.name))
    frames = traceback.walk_tb(error.__traceback__)
    is_hidden = any("JAX_TRACEBACK_FILTERING" in note for note in getattr(error, "__notes__", ()))
    return is_hidden or any(f.f_code.co_filename.startswith(_JAX_FOLDER) for f, _ in frames)
