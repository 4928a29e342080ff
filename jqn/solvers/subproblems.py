"""How a method of multipliers proves a default success, in any units.

The minimiser of an augmented Lagrangian solves the problem exactly, once each constraint is shifted
by its residual (Bertsekas 1982, chapter 2). So two tests suffice. The subproblem passes the
curvature check, and each residual is one that a negligible change of x would explain.
"""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.dense import columns_of, row_norms
from jqn._linalg.vectors import pseudorandom
from jqn._loop import Method
from jqn._loop.loop import initial_loop, iterate
from jqn._loop.state import LoopState
from jqn._loop.stopping import SubproblemRules
from jqn._loop.verification import with_verification
from jqn._pytree import PyTree, record

# Beyond this many unknowns, the norms of a matrix's rows are estimated from as many probes.
_PROBES = 32
# A solution at 0 has no size, so this part of the distance stands in, as in the curvature check.
_LEAST_SIZE = 1e-3
# A residual is a sum of terms, which together are off by a few roundings.
_ROUNDINGS = 2.0


@record
class _CheckedRules(SubproblemRules):
    is_checked: Array

    def wants_check(self) -> Array:
        return self.is_checked


def solve_and_check(
    problem: Any,
    method: Method,
    rules: SubproblemRules,
    x: Array,
    method_state: PyTree,
    diagonal: Array | float,
    distance: Array,
    small: Array,
    is_checked: Array,
) -> LoopState:
    """Solve a subproblem, and end with the curvature check if it ``is_checked``.

    Args:
        diagonal: The initial matrix that ``method_state`` holds.
        distance: How far each variable has come in the earlier subproblems.
        small: A solve that is stuck at an optimality below this has converged, if the check
            agrees. ``gtol`` may ask for more than rounding allows.
    """
    loop = initial_loop(method, method.placeholder(problem, x), method_state).with_sizes()
    x_scale = jnp.ones_like(x) * diagonal**0.5
    loop = loop._replace(x_scale=x_scale, distance=distance, next_check=rules.gtol)
    options = vars(rules) | {"gtol": jnp.maximum(rules.gtol, small)}
    rules = _CheckedRules(**options, is_checked=is_checked)
    return iterate(problem, method, rules, None, with_verification(loop), is_warm=True)


def negligible_change(x: Array, distance: Array, fraction: float, eps: float) -> Array:
    """This fraction of each variable's size, or of its distance if that is less, plus rounding."""
    size = jnp.clip(abs(x), _LEAST_SIZE * distance, distance)
    return fraction * size + _ROUNDINGS * eps * abs(x)


def scaled_row_norms(matvec: Callable[[Array], Array], scales: Array) -> Array:
    """How much each entry of a linear function changes when its argument does by ``scales``."""
    if scales.size <= _PROBES:
        return row_norms(columns_of(lambda v: matvec(v * scales), scales).T)

    def add(seed: Array, squares: Array) -> Array:
        return squares + matvec(jnp.sign(pseudorandom(scales, 7 * seed)) * scales) ** 2

    return jnp.sqrt(lax.fori_loop(0, _PROBES, add, matvec(0 * scales)) / _PROBES)
