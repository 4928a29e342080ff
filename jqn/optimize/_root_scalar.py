"""``scipy.optimize.root_scalar``."""

from collections.abc import Callable, Mapping
from typing import Any

import scipy.optimize

from jqn._loop import Status
from jqn._problem.objective import as_tuple
from jqn.optimize._call import Call, no_effect, require, warn
from jqn.optimize._door import door
from jqn.optimize._newton import from_start
from jqn.optimize._scalar_roots import in_bracket, not_finite_message
from jqn.optimize._solvers import naming_own, own_solver
from jqn.solvers.roots import brent, newton_raphson, secant

_BRACKETING = "bisect", "brentq", "brenth", "ridder", "toms748"
_METHODS = *_BRACKETING, "secant", "newton", "halley"
_OWN = {brent: "brentq", newton_raphson: "newton", secant: "secant"}


@door(scipy.optimize.root_scalar, "x0 x1 bracket", naming_own(_METHODS))
def root_scalar(
    call: Call,
    f: Callable[..., Any],
    args: Any = (),
    method: str | None = None,
    bracket: Any = None,
    fprime: Any = None,
    fprime2: Any = None,
    x0: Any = None,
    x1: Any = None,
    xtol: Any = None,
    rtol: Any = None,
    maxiter: Any = None,
    options: Mapping[str, Any] | None = None,
) -> Any:
    """Solve ``f(x, *args)`` = 0 for a number x, as ``scipy.optimize.root_scalar`` does.

    `jqn.brent` serves the methods with a bracket, `jqn.secant` its own, and `jqn.newton_raphson`
    "newton" and "halley".

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import root_scalar
    >>> result = root_scalar(lambda x: jnp.exp2(x) - 4, bracket=(0, 5))
    >>> round(float(result.root), 5), result.converged
    (2.0, True)
    """
    method = _OWN.get(own_solver(method, _METHODS), method)  # type: ignore[arg-type]
    if method is None:
        require(bracket is not None or x0 is not None, "root_scalar needs a bracket or x0.")
        by_slopes = "halley" if fprime2 else "newton" if fprime or x1 is None else "secant"
        method = by_slopes if bracket is None else "brentq"
    name, args, options = method.lower(), as_tuple(args), dict(options or {})
    require(name in _METHODS, f"Unknown solver {method}")
    pairs = ("xtol", xtol), ("rtol", rtol), ("maxiter", maxiter)
    limits = [options.pop(key, None) if value is None else value for key, value in pairs]
    f, fprime = call.unwrap(f, fprime)
    fprime = True if fprime2 is True else fprime
    if fprime is True and name not in ("newton", "halley"):
        f, fprime = (lambda *inputs, both=f: both(*inputs)[0]), None

    if name in _BRACKETING:
        require(bracket is not None, f"Bracket needed for {method}")
        no_effect(**options)
        found = in_bracket(call, f, (bracket[0], bracket[1]), args, *limits)
    else:
        require(x0 is not None, f"x0 must not be None for {method}")
        require(name != "halley" or bool(fprime), f"fprime must be specified for {method}")
        require(name != "halley" or bool(fprime2), f"fprime2 must be specified for {method}")
        no_effect(**options, fprime2=fprime2 or None)
        slope = None if name == "secant" else fprime or None
        found = from_start(call, f, x0, x1, slope, args, *limits, name)  # type: ignore[call-arg]
    details = found.details(call, name)
    if call.is_plain and found.status == Status.NON_FINITE:
        details.flag = not_finite_message(found)
    elif call.is_plain and found.status == Status.NO_PROGRESS and name not in _BRACKETING:
        warn(found.message, RuntimeWarning)
    return details
