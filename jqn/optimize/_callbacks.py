"""scipy's callbacks, which get its own types."""

import contextlib
import inspect
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from jqn._loop.callback import Iterate
from jqn.optimize._call import Call
from jqn.optimize._host import relayed


def takes_result(callback: Any) -> bool:
    with contextlib.suppress(TypeError, ValueError, NameError):
        return set(inspect.signature(callback).parameters) == {"intermediate_result"}
    return False


def as_result(iterate: Iterate, **more: Any) -> OptimizeResult:
    fields = {
        "x": iterate.x,
        "fun": iterate.fun,
        "nit": int(iterate.nit),
        "nfev": int(iterate.nfev),
    }
    return OptimizeResult(fields | more)


def show(callback: Any, result: OptimizeResult, *more: Any) -> Any:
    """In whichever of scipy's two forms it takes."""
    if takes_result(callback):
        return callback(intermediate_result=result)
    return callback(np.copy(result.x), *more)


def for_solver(call: Call, observe: Callable[[Iterate], Any]) -> Any:
    """As in scipy, it stops a solve only by raising ``StopIteration``."""
    return relayed(call, observe).report
