"""Optimisation solvers for JAX that work under ``jit``, ``vmap`` and ``grad``."""

import importlib as _importlib
import sys as _sys
from typing import TYPE_CHECKING as _TYPE_CHECKING

from jqn import optax, plot, prox
from jqn._errors.hesse import Errors, errors
from jqn._external.function import external
from jqn._implicit import implicit
from jqn._loop.callback import Iterate
from jqn._loop.migration import restore
from jqn._loop.result import Result
from jqn._loop.state import State
from jqn._loop.status import Status
from jqn._multistart import Starts, multistart
from jqn._storage import old_names as _old_names
from jqn._storage.pickling import TAGGED as _TAGGED
from jqn._storage.pickling import unpickle
from jqn.solvers.constrained import augmented_lagrangian, penalty, qp, sqp
from jqn.solvers.constrained.kkt import kkt
from jqn.solvers.derivative_free import (
    annealing,
    basinhopping,
    cma_es,
    differential_evolution,
    nelder_mead,
)
from jqn.solvers.gradient import (
    adadelta,
    adagrad,
    adam,
    adamw,
    block_descent,
    first_order,
    gradient_descent,
    nonlinear_cg,
    rmsprop,
    sgd,
    subgradient,
)
from jqn.solvers.least_squares import gauss_newton, levenberg_marquardt
from jqn.solvers.newton import newton, newton_cg, saddle_free_newton
from jqn.solvers.proximal import admm, projected_gradient, proximal_gradient
from jqn.solvers.quasi_newton import bfgs, dfp, lbfgs, lbfgsb, olbfgs, owlqn, sr1, ssbroyden
from jqn.solvers.roots import anderson, brent, broyden, newton_raphson, secant

if _TYPE_CHECKING:
    from jqn import optimize
    from jqn.optimize._scipy_method import scipy_method

__all__ = [
    "Errors", "Iterate", "Result", "Starts", "State", "Status", "adadelta", "adagrad", "adam",
    "adamw", "admm", "anderson", "annealing", "augmented_lagrangian", "basinhopping", "bfgs",
    "block_descent", "brent", "broyden", "cma_es", "dfp", "differential_evolution", "errors",
    "external", "first_order", "gauss_newton", "gradient_descent", "implicit", "kkt", "lbfgs",
    "lbfgsb", "levenberg_marquardt", "multistart", "nelder_mead",
    "newton", "newton_cg", "newton_raphson", "nonlinear_cg", "olbfgs", "optax", "optimize", "owlqn",
    "penalty", "plot", "projected_gradient", "prox", "proximal_gradient", "qp", "restore",
    "rmsprop", "saddle_free_newton", "scipy_method", "secant", "sgd", "sqp", "sr1",
    "ssbroyden", "subgradient", "unpickle",
]  # fmt: skip
__version__ = "0.2.0"

# A solver lives in its family's folder, and is imported as jqn.lbfgs, the way that os.path is.
for _name, _solver in list(globals().items()):
    if _name in __all__ and hasattr(_solver, "run"):
        _solver.__name__ = f"jqn.{_name}"
        _sys.modules[_solver.__name__] = _solver
_old_names.install_modules(_TAGGED)


def __getattr__(name: str) -> object:
    """These two import ``scipy.optimize``, which is slow, so they wait until they are used."""
    if name == "optimize":
        return _importlib.import_module("jqn.optimize")
    if name == "scipy_method":
        return _importlib.import_module("jqn.optimize._scipy_method").scipy_method
    raise AttributeError(f"module 'jqn' has no attribute {name!r}")
