"""``scipy.optimize``'s functions, with its signatures, results and status codes.

JAX code gets jqn's solvers, which also work under ``jit``, ``vmap`` and ``grad``. NumPy code gets
scipy's, and a result's ``solver`` is "jqn" or "scipy". Any name that is not defined here, such as
``rosen`` or ``milp``, is scipy's own.
"""

from typing import Any as _Any

import scipy.optimize as _scipy
from scipy.optimize import (
    Bounds,
    LinearConstraint,
    NonlinearConstraint,
    OptimizeResult,
    OptimizeWarning,
    RootResults,
)

from jqn.optimize._basinhopping import basinhopping
from jqn.optimize._brentq import bisect, brentq
from jqn.optimize._call import TracingWarning
from jqn.optimize._curve_fit import curve_fit
from jqn.optimize._differential_evolution import differential_evolution
from jqn.optimize._dual_annealing import dual_annealing
from jqn.optimize._fixed_point import fixed_point
from jqn.optimize._fsolve import fsolve
from jqn.optimize._least_squares import least_squares
from jqn.optimize._linprog import linprog
from jqn.optimize._lsq_linear import lsq_linear
from jqn.optimize._minimize import minimize
from jqn.optimize._minimize_scalar import minimize_scalar
from jqn.optimize._newton import newton
from jqn.optimize._nnls import nnls
from jqn.optimize._root import root
from jqn.optimize._root_scalar import root_scalar

__all__ = [
    "Bounds", "LinearConstraint", "NonlinearConstraint", "OptimizeResult", "OptimizeWarning",
    "RootResults", "TracingWarning", "basinhopping", "bisect", "brentq", "curve_fit",
    "differential_evolution", "dual_annealing", "fixed_point", "fsolve", "least_squares", "linprog",
    "lsq_linear", "minimize", "minimize_scalar", "newton", "nnls", "root", "root_scalar",
]  # fmt: skip


def __getattr__(name: str) -> _Any:
    if name not in _scipy.__all__:
        raise AttributeError(f"Neither jqn.optimize nor scipy.optimize has {name!r}.")
    return getattr(_scipy, name)
