"""Solves within another method's step, and how a method of multipliers proves a default success.

The minimiser of an augmented Lagrangian solves the problem exactly, once each constraint is shifted
by its residual (Bertsekas 1982, chapter 2). So two tests suffice. The subproblem passes the
curvature check, and each residual is one that a negligible change of x would explain.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.dense import columns_of, row_norms
from jqn._linalg.vectors import pseudorandom
from jqn._loop import Method, Status
from jqn._loop.loop import initial_loop, iterate
from jqn._loop.state import LoopState
from jqn._loop.status import is_converged
from jqn._loop.stopping import StoppingRules, SubproblemRules
from jqn._loop.verification import with_verification
from jqn._pytree import PyTree, record

# A penalty grows tenfold unless its residual falls to a quarter (Bertsekas 1982).
SUFFICIENT_FALL, PENALTY_GROWTH = 0.25, 10.0
# Beyond this many unknowns, the norms of a matrix's rows are estimated from as many products.
_SKETCH_SIZE = 32
# A solution at 0 has no size, so this part of the distance stands in.
_LEAST_SIZE = 1e-3
# A residual is a sum of terms, which together are off by a few roundings.
_ROUNDINGS = 2.0


@record
class _CheckedRules(SubproblemRules):
    is_check_wanted: Array

    def wants_check(self) -> Array:
        return self.is_check_wanted


def solve_subproblem(
    problem: Any,
    method: Method,
    rules: StoppingRules,
    x: Array,
    method_state: PyTree,
    sizes: dict[str, Any] | None = None,
) -> LoopState:
    """With ``sizes``, which replace those of a fresh `LoopState`, it can check curvature."""
    loop = initial_loop(method, method.placeholder(problem, x), method_state)
    if sizes is not None:
        loop = with_verification(loop.with_sizes()._replace(**sizes))
    return iterate(problem, method, rules, None, loop, is_warm=True)


def solve_and_check(
    problem: Any,
    method: Method,
    rules: SubproblemRules,
    x: Array,
    method_state: PyTree,
    diagonal: Array | float,
    distance: Array,
    small: Array,
    wants_check: Array,
) -> LoopState:
    """Solve a subproblem, and end with the curvature check if the caller ``wants_check``.

    Args:
        diagonal: The initial matrix that ``method_state`` holds.
        distance: How far each variable has come in the earlier subproblems.
        small: A solve that is stuck at an optimality below this has converged, if the check
            agrees. ``gtol`` may ask for more than rounding allows.
    """
    x_scale = jnp.ones_like(x) * diagonal**0.5
    sizes = {"x_scale": x_scale, "distance": distance, "next_check": rules.gtol}
    options = vars(rules) | {"gtol": jnp.maximum(rules.gtol, small)}
    rules = _CheckedRules(**options, is_check_wanted=wants_check)
    return solve_subproblem(problem, method, rules, x, method_state, sizes)


def has_failed(status: Array) -> Array:
    """A subproblem that has only run out of iterations is continued by the next."""
    return ~is_converged(status) & (status != Status.MAX_ITERATIONS.value)


def negligible_change(x: Array, distance: Array, fraction: float, eps: float) -> Array:
    """This fraction of each variable's size, or of its distance if that is less, plus rounding."""
    size = jnp.clip(abs(x), _LEAST_SIZE * distance, distance)
    return fraction * size + _ROUNDINGS * eps * abs(x)


def scaled_row_norms(matvec: Callable[[Array], Array], *scales: Array) -> list[Array]:
    """How much each entry of a linear function changes when its argument does by each scale."""
    if scales[0].size <= _SKETCH_SIZE:
        rows = columns_of(matvec, scales[0]).T
        return [row_norms(rows * scale[None]) for scale in scales]

    def sketch(scale: Array) -> Array:
        def add(seed: Array, squares: Array) -> Array:
            return squares + matvec(jnp.sign(pseudorandom(scale, 7 * seed)) * scale) ** 2

        return jnp.sqrt(lax.fori_loop(0, _SKETCH_SIZE, add, matvec(0 * scale)) / _SKETCH_SIZE)

    return list(jax.vmap(sketch)(jnp.stack(scales)))
