"""What the functions for one equation share: their solves and their results."""

import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.optimize import RootResults

from jqn._loop import Result, Status
from jqn._loop.status import is_success
from jqn._problem.layout import is_known
from jqn._problem.objective import as_tuple
from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, given, require, warn
from jqn.optimize._functions import Function, as_scalar, pose
from jqn.optimize._result import as_numpy, make_result, message_of
from jqn.solvers.roots import brent

LEAST_RTOL = 4 * float(np.finfo(float).eps)


class Root(NamedTuple):
    x: Any
    status: Any  # jqn's
    nit: Any
    nfev: Any
    message: str

    @classmethod
    def of(cls, call: Call, result: Result, nfev: Any) -> "Root":
        x, status, nit, nfev = call.fetched((result.x, result.status, result.nit, nfev))
        return cls(x, status, nit, nfev, message_of(call, result))

    def details(self, call: Call, method: str) -> Any:
        """scipy's ``RootResults``, or a pytree with its fields. There, ``flag`` is jqn's status."""
        success, fields = is_success(self.status), (self.x, self.nit, self.nfev)
        if call.is_plain:
            root, nit, nfev = map(as_numpy, fields)
            return RootResults(root, nit, nfev, 0 if success else -2, method)
        named = dict(zip(("root", "iterations", "function_calls"), fields, strict=True))
        return make_result(call, **named, converged=success, flag=self.status, method=method)

    def outputs(
        self, call: Call, method: str, is_full: bool, raises: bool, warns: bool = False
    ) -> Any:
        """A failure that cannot raise gives NaN, unless the caller can see that it is one."""
        success = is_success(self.status)
        if call.is_plain and not success:
            message = (
                f"Failed to converge after {self.nit} iterations, value is {self.x}. {self.message}"
            )
            require(not raises, message, RuntimeError)
            if warns and self.status != Status.MAX_ITERATIONS:
                warn(message, RuntimeWarning)
        if is_full:
            return as_numpy(self.x) if call.is_plain else self.x, self.details(call, method)
        return as_numpy(self.x) if call.is_plain else jnp.where(success, self.x, np.nan)


def checked_maxiter(maxiter: Any) -> Any:
    maxiter = given(maxiter)
    return maxiter if maxiter is None or isinstance(maxiter, jax.Array) else operator.index(maxiter)


def in_bracket(
    call: Call, f: Any, ends: Any, args: Any, xtol: Any, rtol: Any, maxiter: Any
) -> Root:
    xtol, rtol, maxiter = given(xtol), given(rtol), checked_maxiter(maxiter)
    require(maxiter is None or maxiter >= 0, "maxiter must be >= 0")
    require(xtol is None or xtol > 0, f"xtol too small ({xtol} <= 0)")
    require(rtol is None or rtol >= LEAST_RTOL, f"rtol too small ({rtol} < {LEAST_RTOL:g})")
    a, b = (call.array(end, "The bracket").reshape(()) for end in ends)
    posed = pose(call, a, as_tuple(args), Function(f, as_scalar))
    xp = namespace(a, b, xtol, rtol)
    nearest = xp.where(a * b > 0, xp.minimum(abs(a), abs(b)), 0)
    width = (0 if xtol is None else xtol) + (0 if rtol is None else rtol) * nearest
    # A tolerance that rounding may not allow is met by closing the bracket.
    is_reachable = width > 4 * np.finfo(jnp.result_type(a, b)).eps * xp.maximum(abs(a), abs(b))
    width = xp.where(is_reachable, width, 0)
    width = None if (xtol is None and rtol is None) or (is_known(width) and width == 0) else width
    result = brent.run(
        posed.fun, (a, b), xtol=width, maxiter=None if maxiter is None else maxiter + 1
    )
    found = Root.of(call, call.confirmed(result), posed.calls(0, result.nfev))
    if call.is_plain:
        require(found.status != Status.INVALID_INPUT, "f(a) and f(b) must have different signs")
    # scipy does not count the second end as an iteration.
    return found._replace(nit=call.xp.maximum(found.nit - 1, 0))


def not_finite_message(found: Root) -> str:
    return f"The function value at x={found.x}, or at the next trial, is NaN."
