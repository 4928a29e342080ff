"""``scipy.optimize.fsolve``."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import scipy.optimize

from jqn.optimize._call import Call, default, given, warn
from jqn.optimize._door import door
from jqn.optimize._root import find_root

_XTOL, _FACTOR = default(1.49012e-08), default(100)


@door(scipy.optimize.fsolve, "x0")
def fsolve(
    call: Call,
    func: Callable[..., Any],
    x0: Any,
    args: Any = (),
    fprime: Any = None,
    full_output: bool = False,
    col_deriv: bool = False,
    xtol: Any = _XTOL,
    maxfev: int = 0,
    band: Any = None,
    epsfcn: Any = None,
    factor: Any = _FACTOR,
    diag: Any = None,
) -> Any:
    """Solve ``func(x, *args)`` = 0 by `jqn.newton_raphson`, as ``scipy.optimize.fsolve`` does.

    Under ``jit`` and ``vmap`` a failure cannot warn, so it gives NaN, except with
    ``full_output``.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import fsolve
    >>> fsolve(lambda x: [x[0] * x[1] - 6, x[0] - x[1] - 1], jnp.array([2, 1])).round(3).tolist()
    [3.0, 2.0]
    """
    options = {"col_deriv": col_deriv, "xtol": given(xtol), "maxfev": maxfev, "band": band}
    options |= {"eps": epsfcn, "factor": given(factor), "diag": diag}
    result = find_root(call, func, x0, args, "hybr", fprime, None, None, options)
    if full_output:
        details = {
            name: result[name] for name in ("nfev", "njev", "fjac", "r", "qtf") if name in result
        }
        return (
            result.x,
            details | {"fvec": result.fun},
            result.status,
            result.message if call.is_plain else None,
        )
    if call.is_plain and not result.success:
        warn(result.message, RuntimeWarning)
    return result.x if call.is_plain else jnp.where(result.success, result.x, jnp.nan)
