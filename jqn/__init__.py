"""Optimisation solvers for JAX that work under ``jit``, ``vmap`` and ``grad``."""

from jqn import (
    adadelta,
    adagrad,
    adam,
    adamw,
    bfgs,
    block_descent,
    dfp,
    first_order,
    gradient_descent,
    lbfgs,
    lbfgsb,
    olbfgs,
    optax,
    owlqn,
    projected_gradient,
    prox,
    proximal_gradient,
    rmsprop,
    sgd,
    sr1,
    ssbroyden,
    subgradient,
)
from jqn._core.result import Result
from jqn._core.state import State
from jqn._core.status import Status

__all__ = [
    "Result",
    "State",
    "Status",
    "adadelta",
    "adagrad",
    "adam",
    "adamw",
    "bfgs",
    "block_descent",
    "dfp",
    "first_order",
    "gradient_descent",
    "lbfgs",
    "lbfgsb",
    "olbfgs",
    "optax",
    "owlqn",
    "projected_gradient",
    "prox",
    "proximal_gradient",
    "rmsprop",
    "sgd",
    "sr1",
    "ssbroyden",
    "subgradient",
]
__version__ = "0.1.0"
