"""``scipy.optimize.brentq`` and ``bisect``."""

from collections.abc import Callable
from typing import Any

import scipy.optimize

from jqn._loop import Status
from jqn.optimize._call import Call, default, require
from jqn.optimize._door import door
from jqn.optimize._scalar_roots import LEAST_RTOL, in_bracket, not_finite_message

_XTOL, _RTOL, _MAXITER = default(2e-12), default(LEAST_RTOL), default(100)


def _by_brent(name: str) -> Callable[..., Any]:
    def solve(
        call: Call,
        f: Callable[..., Any],
        a: Any,
        b: Any,
        args: Any = (),
        xtol: Any = _XTOL,
        rtol: Any = _RTOL,
        maxiter: Any = _MAXITER,
        full_output: bool = False,
        disp: bool = True,
    ) -> Any:
        """Solve ``f(x, *args)`` = 0 between a and b, as scipy's function of this name does.

        `jqn.brent` serves it, so a pole or a jump is a failure and no root. Under ``jit`` and
        ``vmap`` a failure gives NaN, unless ``full_output`` is set.

        >>> import jax.numpy as jnp
        >>> from jqn.optimize import brentq
        >>> round(brentq(jnp.cos, 0, 2), 5)
        1.5708
        """
        found = in_bracket(call, f, (a, b), args, xtol, rtol, maxiter)
        if call.is_plain:
            require(found.status != Status.NON_FINITE, not_finite_message(found))
            found = found._replace(x=float(found.x))
        return found.outputs(call, name, full_output, disp)

    solve.__name__ = solve.__qualname__ = name
    return door(getattr(scipy.optimize, name), "a b")(solve)


brentq, bisect = _by_brent("brentq"), _by_brent("bisect")
