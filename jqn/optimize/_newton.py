"""``scipy.optimize.newton``."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jqn._loop import Status
from jqn._loop.status import is_success
from jqn._problem.modes import FIRST, NO_DERIVATIVE
from jqn._problem.program import trace
from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, default, given, no_effect, require, unpacked, warn
from jqn.optimize._door import door
from jqn.optimize._functions import Function, as_array, as_scalar, pose
from jqn.optimize._scalar_roots import Root, checked_maxiter
from jqn.optimize._solvers import solve
from jqn.optimize._tolerances import RootRules
from jqn.solvers.roots import elementwise, newton_raphson, secant

_TOL, _RTOL, _MAXITER = default(1.48e-8), default(0.0), default(50)
_MOST_STEPS = 300  # for arrays. A double root gains one bit in each.


class ArrayRoots(NamedTuple):
    root: Any
    converged: Any
    zero_der: Any


@door(scipy.optimize.newton, "x0 x1")
def newton(
    call: Call,
    func: Callable[..., Any],
    x0: Any,
    fprime: Any = None,
    args: Any = (),
    tol: Any = _TOL,
    maxiter: Any = _MAXITER,
    fprime2: Any = None,
    x1: Any = None,
    rtol: Any = _RTOL,
    full_output: bool = False,
    disp: bool = True,
) -> Any:
    """Solve ``func(x, *args)`` = 0 from ``x0``, as ``scipy.optimize.newton`` does.

    `jqn.newton_raphson` serves it with ``fprime``, and `jqn.secant` without. An array ``x0`` holds
    separate equations. Under ``jit`` and ``vmap`` a failure gives NaN, except with
    ``full_output``.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import newton
    >>> round(float(newton(jnp.cos, 1.0)), 5)
    1.5708
    """
    func, fprime = call.unwrap(func, fprime)
    method = "secant" if fprime is None else "newton" if fprime2 is None else "halley"
    no_effect(fprime2=fprime2)
    found = from_start(call, func, x0, x1, fprime, args, tol, rtol, maxiter, method)
    if np.size(found.x) == 1:
        found = found._replace(status=found.status.reshape(()))
        return found.outputs(call, method, full_output, disp, warns=True)
    success = is_success(found.status)
    is_flat = found.status == Status.NO_PROGRESS.value
    if call.is_plain and not success.all():
        share = "some" if success.any() else "all"
        message = f"{share} failed to converge after {found.nit} iterations"
        require(success.any() or is_flat.any(), message, RuntimeError)
        warn(message, RuntimeWarning)
    x = np.array(found.x) if call.is_plain else found.x
    if full_output:
        return ArrayRoots(x, success, is_flat)
    return x if call.is_plain else jnp.where(success, x, np.nan)


def from_start(
    call: Call,
    f: Any,
    x0: Any,
    x1: Any,
    fprime: Any,
    args: Any,
    tol: Any,
    rtol: Any,
    maxiter: Any,
    method: str,
) -> Root:
    """With no ``fprime``, a method other than "secant" differentiates ``f``."""
    tol, rtol, maxiter, args = (
        given(tol),
        given(rtol),
        checked_maxiter(maxiter),
        unpacked(args),
    )
    require(tol is None or tol > 0, f"tol too small ({tol} <= 0)")
    require(maxiter is None or maxiter > 0, "maxiter must be greater than 0")
    x0, x1 = call.array(x0, "x0"), None if x1 is None else call.array(x1, "x1")
    require(x1 is None or x1 != x0, "x1 and x0 must be different")
    try:
        if x0.size == 1 and not any(a is not None and a.dtype.kind == "c" for a in (x0, x1)):
            return _for_one(call, f, x0, x1, fprime, args, tol, rtol, maxiter, method)
        return _for_arrays(call, f, x0, x1, fprime, args, tol, rtol, maxiter)
    except _IsComplex:
        return _for_arrays(call, f, x0 + 0j, x1, fprime, args, tol, rtol, maxiter)


class _IsComplex(BaseException):
    """The start is real, and the values are not. The attempt to trace must not catch this."""


def _real(tidy: Any) -> Any:
    def checked(output: Any, xp: Any) -> Any:
        if (array := tidy(output, xp)).dtype.kind == "c":
            raise _IsComplex
        return array

    return checked


def _for_one(
    call: Call,
    f: Any,
    x0: Any,
    x1: Any,
    fprime: Any,
    args: tuple,
    tol: Any,
    rtol: Any,
    maxiter: Any,
    method: str,
) -> Root:
    posed = pose(
        call,
        x0,
        args,
        Function(f, _real(as_scalar), NO_DERIVATIVE if method == "secant" else FIRST),
        fprime and Function(fprime, as_scalar),
    )
    # scipy adds its two tolerances, so either one is enough.
    rules = RootRules.as_option({"xatol": tol} if tol is not None else {"xtol": rtol or None})
    if method == "secant":
        result = solve(call, secant, posed.fun, x0, {"x1": x1, "maxiter": maxiter}, rules)
    else:
        result = solve(
            call, newton_raphson, posed.fun, x0, {"jac": posed.jac, "maxiter": maxiter}, rules
        )
    return Root.of(call, result, posed.calls(0, result.nfev) + posed.calls(1, 0))


def _for_arrays(
    call: Call,
    f: Any,
    x0: Any,
    x1: Any,
    fprime: Any,
    args: tuple,
    tol: Any,
    rtol: Any,
    maxiter: Any,
) -> Root:
    """The host takes real numbers alone, so complex ones go there as two parts."""
    is_complex = any(a is not None and a.dtype.kind == "c" for a in (x0, x1))
    x0 = x0 + 0j if is_complex else x0

    def split(z: Any) -> Any:
        return namespace(z).stack([z.real, z.imag]) if is_complex else z

    def joined(parts: Any) -> Any:
        return parts[0] + 1j * parts[1] if is_complex else parts

    @functools.wraps(f, updated=())
    def both(parts: Any, *args: Any) -> Any:
        x = joined(parts)
        output = f(x, *args)
        return output if fprime is True else (output, 1.0 if fprime is None else fprime(x, *args))

    def tidy(pair: Any, xp: Any) -> Any:
        stacked = xp.stack([xp.broadcast_to(as_array(a, xp), x0.shape) for a in pair[:2]])
        return split(stacked + 0j) if is_complex else _real(as_array)(stacked, xp)

    posed = pose(call, split(x0), args, Function(both, tidy))
    x0 = jnp.asarray(x0)
    if x1 is None:
        x1 = x0 + float(jnp.finfo(x0.dtype).eps) ** (1 / 3) * jnp.where(x0 == 0, 1, x0)
    fun = trace(lambda x: tuple(joined(posed.fun(split(x))).astype(x.dtype)), x0)
    tolerances = [0.0 if a is None else a for a in (tol, rtol)]
    end = elementwise.solve(fun, fprime is not None, x0, x1, tolerances, maxiter or _MOST_STEPS)
    x, status, nit = call.fetched((end.x, end.status, end.nit))
    return Root(x, status, nit, posed.calls(0, nit + 2), "")
