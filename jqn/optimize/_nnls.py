"""``scipy.optimize.nnls``."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize

from jqn.optimize._bounds import namespace
from jqn.optimize._call import Call, require
from jqn.optimize._door import door
from jqn.optimize._lsq_linear import solve_linear


@door(scipy.optimize.nnls, "A b")
def nnls(call: Call, A: Any, b: Any, *, maxiter: Any = None) -> tuple[Any, Any]:
    """The x ≥ 0 that minimises ‖A·x - b‖, and that norm, as from ``scipy.optimize.nnls``.

    If A or b is a JAX array, `jqn.levenberg_marquardt` serves it. Under ``jit`` and ``vmap`` a
    failure gives NaN.

    >>> import jax.numpy as jnp
    >>> from jqn.optimize import nnls
    >>> x, norm = nnls(jnp.array([[1, 0], [1, 0], [0, 1]]), [2, 1, -1])
    >>> x.round(3).tolist(), round(norm**2, 3)
    ([1.5, 0.0], 1.5)
    """
    A, b = call.array(A, "A"), call.array(b, "b")
    for array in (A, b):
        require(namespace(array).isfinite(array), "A and b must hold no infinity or NaN.")
    result, _ = solve_linear(call, A, b[:, 0] if b.shape[1:] == (1,) else b, (0, np.inf), maxiter)
    x, cost = call.fetched((result.x, result.cost))
    if not call.is_plain:
        x, norm = (jnp.where(result.success, a, np.nan) for a in (x, jnp.sqrt(2 * cost)))
        return x, norm
    require(result.success, result.message, RuntimeError)
    return np.array(x), float(2 * cost) ** 0.5
