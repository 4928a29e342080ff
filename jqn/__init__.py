"""Optimisation solvers for JAX that work under ``jit``, ``vmap`` and ``grad``."""

from jqn import bfgs, dfp, lbfgs, lbfgsb, olbfgs, owlqn, sr1, ssbroyden
from jqn._core.result import Result
from jqn._core.state import State
from jqn._core.status import Status

__all__ = [
    "Result",
    "State",
    "Status",
    "bfgs",
    "dfp",
    "lbfgs",
    "lbfgsb",
    "olbfgs",
    "owlqn",
    "sr1",
    "ssbroyden",
]
__version__ = "0.1.0"
