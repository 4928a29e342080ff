"""Many separate equations in one unknown each, which one function evaluates together.

``vmap`` cannot take such a function apart, so the steps of Newton's or the secant method are taken
on whole arrays, real or complex. A step that does not lower |f| is halved.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jqn._loop import Status, first_that_holds
from jqn._loop.roundoff import relative_error
from jqn._loop.trial import MOST_REJECTIONS
from jqn._problem.program import Traced, call_compiled

# Near a root, even a multiple one, a step leaves under 0.4 of |f| and shortens the next by a tenth.
_FALL, _SHRINKS = 0.6, 0.95


class Roots(NamedTuple):
    x: Array
    value: Array
    slope: Array
    span: Array  # over which a secant's slope was measured
    fraction: Array  # of the step that the next trial takes
    rejections: Array
    status: Array
    nit: Array


def solve(
    fun: Traced, has_slope: bool, x0: Array, x1: Array, tolerances: Any, maxiter: Any
) -> Roots:
    """``fun`` gives the values, and any slopes. ``x1`` is the secant method's second point.

    The ``tolerances`` on the step are an absolute and a relative one.
    """
    # The compiled loop serves any function with equal values, whose derivative may differ.
    fixed = lax.stop_gradient((fun, x0, x1, tolerances, maxiter))
    end: Roots = call_compiled(_by_newton if has_slope else _by_secants, *fixed)
    return end._replace(x=_with_derivative(fun, end.x))


def _iterate(
    has_slope: bool, fixed: Traced, x0: Array, x1: Array, tolerances: Any, maxiter: Any
) -> Roots:
    eps = float(jnp.finfo(x0.dtype).eps)
    value, slope = fixed(x0)
    beside, first = fixed(x1)[0], abs(value)
    slope = slope if has_slope else (beside - value) / (x1 - x0)
    begins_low = 16 * first < abs(beside)  # as at a root, and not at a pole

    def advance(old: Roots) -> Roots:
        is_running, size = old.status == Status.RUNNING.value, abs(old.x) + eps * abs(x0)
        whole = -old.value / old.slope
        # A wide secant may be far too steep, so a short step on it proves nothing. Measure anew.
        is_local = old.span <= eps**0.25 * size + tolerances[0]
        is_probe = ~is_local & (abs(whole) <= eps**0.5 * size + tolerances[0])
        step = jnp.where(is_probe, eps**0.5 * size, old.fraction * whole)
        x = jnp.where(is_running & jnp.isfinite(step), old.x + step, old.x)
        value, slope = fixed(x)
        slope = slope if has_slope else (value - old.value) / (x - old.x)
        moved = is_running & (abs(value) < abs(old.value))

        # A short step beside a pole or a jump leaves |f| as large as it was at the start.
        rounding = relative_error(eps) * size
        is_rounding = (abs(whole) <= rounding) & ((abs(old.value) < first / 16) | begins_low)
        # Rounding within f may leave it no slope to follow, in a step that is short all the same.
        is_noise = ~moved & (abs(whole) <= eps**0.75 * size) & (abs(old.value) <= eps**0.5 * first)
        is_short = abs(whole) <= tolerances[0] + tolerances[1] * size
        is_short &= (abs(value) < _FALL * abs(old.value)) & (
            abs(value / slope) < _SHRINKS * abs(step)
        )
        # A tail that fades ends in an exact zero too, but by underflow and after a long step.
        underflows = (value == 0) & (abs(old.value) < jnp.finfo(x0.dtype).tiny / eps)
        underflows &= abs(whole) > eps**0.5 * abs(x0)
        rejections = jnp.where(moved, 0, old.rejections + 1)
        status = first_that_holds(
            (~is_running, old.status),
            (underflows, Status.NO_PROGRESS),
            ((value == 0) | (is_local & (is_rounding | is_noise)), Status.CONVERGED_PRECISION),
            (is_local & is_short, Status.CONVERGED_XTOL),
            (~jnp.isfinite(step) | (rejections > MOST_REJECTIONS), Status.NO_PROGRESS),
            otherwise=Status.RUNNING,
        )
        points_back = (not has_slope) & (rejections > 2) & (jnp.real(slope / old.slope) < 0)
        takes_slope = moved | is_probe | points_back
        return Roots(
            jnp.where(moved, x, old.x),
            jnp.where(moved, value, old.value),
            jnp.where(takes_slope, slope, old.slope),
            old.span if has_slope else jnp.where(takes_slope, abs(step), old.span),
            jnp.where(moved | is_probe, 1, old.fraction / 2),
            rejections,
            status,
            old.nit + 1,
        )

    none = jnp.zeros(x0.shape, np.int32)
    status = jnp.where(value == 0, Status.CONVERGED_PRECISION.value, none)
    start = Roots(
        x0,
        value,
        slope,
        abs(x1 - x0) * (not has_slope),
        jnp.ones_like(first),
        none,
        status,
        jnp.int32(0),
    )
    end = lax.while_loop(lambda at: jnp.any(at.status == 0) & (at.nit < maxiter), advance, start)
    status = jnp.where(end.status == 0, Status.MAX_ITERATIONS.value, end.status)
    return end._replace(status=status)


_by_newton, _by_secants = (functools.partial(_iterate, has_slope) for has_slope in (True, False))


@jax.custom_jvp
def _with_derivative(fun: Traced, x: Array) -> Array:
    return x


@_with_derivative.defjvp
def _implicit(primals: Any, tangents: Any) -> tuple[Array, Array]:
    fun, x = primals[0], _with_derivative(*primals)
    change = jax.jvp(lambda fun: fun(x)[0], (fun,), (tangents[0],))[1]
    return x, -change / jax.jvp(lambda x: fun(x)[0], (x,), (jnp.ones_like(x),))[1]
