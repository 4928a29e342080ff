"""What `jqn.optimize` adds to a NumPy problem, which it hands to scipy.

    python -m bench.speed.numpy_code

The problems are as small as they come, so that the cost of the handover is as large a share as it
can be. The ratio is scipy's own time over that through jqn.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.optimize

from bench.tools.timing import best_seconds
from jqn import optimize

_T = np.linspace(0, 3, 20)
_Y = 2 * np.exp(-_T) + 0.05 * np.sin(40 * _T)
_A = np.vander(_T, 3)
_REPEATS = 50  # The timer's own cost then does not hide the handover's.


def _decay(t: Any, height: float, rate: float) -> Any:
    return height * np.exp(-rate * t)


def _cubic(x: Any) -> Any:
    return x**3 - 2


def _bowl(x: Any) -> Any:
    return np.sum((x - 1) ** 2)


_CALLS: dict[str, tuple[Any, ...]] = {
    "minimize": (_bowl, [0.0, 0.0]),
    "minimize_scalar": (lambda x: (x - 2) ** 2,),
    "least_squares": (_cubic, [1.0, 2.0]),
    "curve_fit": (_decay, _T, _Y, [1.0, 1.0]),
    "root": (_cubic, [1.0, 2.0]),
    "fsolve": (_cubic, [1.0, 2.0]),
    "root_scalar": (_cubic, (), None, (0.0, 2.0)),
    "brentq": (_cubic, 0.0, 2.0),
    "bisect": (_cubic, 0.0, 2.0),
    "newton": (_cubic, 1.0),
    "fixed_point": (np.cos, 1.0),
    "linprog": ([-1.0, -2.0], [[1.0, 1.0]], [4.0]),
    "nnls": (_A, _Y),
    "lsq_linear": (_A, _Y),
    "basinhopping": (_bowl, [0.0, 0.0], 3),
    "differential_evolution": (_bowl, [(-2, 2)], (), "best1bin", 3),
    "dual_annealing": (_bowl, [(-2, 2)], (), 3),
}


def _repeated(function: Callable[..., Any], args: tuple) -> None:
    for _ in range(_REPEATS):
        function(*args)


def main() -> None:
    warnings.simplefilter("ignore", optimize.TracingWarning)
    print("| function | scipy, µs | ratio |\n" + "| --- " * 3 + "|")
    for name, args in _CALLS.items():
        calls = {
            module.__name__: functools.partial(_repeated, getattr(module, name), args)
            for module in (optimize, scipy.optimize)
        }
        ours, theirs = best_seconds(calls).values()
        print(f"| {name} | {1e6 * theirs / _REPEATS:.0f} | {theirs / ours:.2f} |", flush=True)


if __name__ == "__main__":
    main()
