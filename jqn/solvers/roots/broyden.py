"""Broyden's method for a system of equations, which needs no Jacobian.

See Nocedal and Wright, Numerical Optimization, algorithm 11.3, here on the inverse Jacobian H of
the equilibrated system (`scaling.py`). Each pass tries one point and learns from it, whether or not
it is accepted. When that stops helping, a restart takes differences.
"""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._batching.barriers import barrier
from jqn._linalg.damped import pseudo_inverse
from jqn._linalg.matrix import DenseMatrix
from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Context, Result, State, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import relative_error
from jqn._problem import Args, Common, Fun, Point
from jqn._problem.options import checked_memory
from jqn._problem.residuals import System, define_system
from jqn._pytree import PyTree, cond, record, select, static, stored
from jqn.solvers.roots import slopes
from jqn.solvers.roots.inverse_jacobian import (
    DenseInverse,
    InverseJacobian,
    LimitedInverse,
    broyden_update,
)
from jqn.solvers.roots.open_method import Advance, Attempt, OpenMethod, RootState
from jqn.solvers.roots.root_finder import find_root
from jqn.solvers.roots.scaling import Equilibration, reciprocal, safe_norm, sizes_of

__all__ = ["init", "run", "update"]

_LARGEST_DENSE = 500  # Here, a restart takes about a tenth of a second.
_MEMORY = 40
# Up to this size, n differences are cheap enough to begin with. Beyond it they await a restart.
_LARGEST_DIFFERENCED = 32
_PATIENCE = 5  # passes without progress before a restart, with a dense H
_MOST_RESTARTS = 6  # in a row without progress
_PROGRESS = 0.99  # Progress is a fall of ‖F‖ to this fraction of its reference.
_RISE = 2.0  # A short step may raise ‖F‖ to this multiple: the method is not monotone.


@stored
class BroydenState(NamedTuple):
    """H, the lengths and the norms are those of the equilibrated system."""

    inverse: InverseJacobian
    x: Array  # the next trial
    max_step: Array  # the longest that the line search allows now
    typical_x: Array  # unused since format 2
    reference: Array  # ‖F‖ at the last progress
    idle: Array  # passes since then, or since a restart
    restarts: Array  # since then; -1 while H is unknown

    def reset(self, gamma: Array) -> "BroydenState":
        return self._replace(inverse=self.inverse.reset(gamma), idle=0 * self.idle)


@record
class Broyden(OpenMethod):
    x1: Array | None
    memory: int | None = static()
    xtol: Array | None = None

    is_monotone = False

    @property
    def patience(self) -> int:
        return 2 * (_MOST_RESTARTS + 1) * (self.memory or _PATIENCE)

    def makes_attempts(self, size: int) -> bool:
        return size > 1 and self.memory is None  # The other attempts need a Jacobian.

    def initial_state(self, start: Point, previous: RootState | None) -> RootState:
        x, zero, none = start.x, start.value, jnp.zeros((), jnp.int32)
        inverse: InverseJacobian = DenseInverse(jnp.outer(0 * x, 0 * x))
        inverse = inverse if self.memory is None else LimitedInverse.empty(self.memory, x)
        own = BroydenState(inverse, x, zero + jnp.inf, zero, zero, none, none - 1)
        if previous is None:
            return RootState.around(own, x)
        if list(map(jnp.shape, previous.own.inverse)) != list(map(jnp.shape, inverse)):
            raise ValueError("warm_start has another memory: give the same one.")
        pairs = zip(previous.own.inverse, inverse, strict=True)
        inverse = type(inverse)(*(jnp.nan_to_num(jnp.asarray(a, b.dtype)) for a, b in pairs))
        scaling = Equilibration(
            *(jnp.nan_to_num(a.astype(x.dtype), nan=1) for a in previous.scaling)
        )
        state = RootState.around(own._replace(inverse=inverse, restarts=none), x)
        return state._replace(scaling=scaling)

    def may_lack_derivatives(self, problem: System) -> bool:
        return False

    def next_trial(self, own: BroydenState) -> Array:
        return own.x

    def advance(
        self, system: System, origin: Point, trial: Point, old: RootState, context: Context
    ) -> Advance:
        eps, is_first = system.eps, context.is_first
        finite = jnp.all(jnp.isfinite(trial.detail.residuals) & jnp.isfinite(trial.x))
        moved, own = _accept_and_update(origin, trial, finite, old, context, eps)
        point, state = select(moved | is_first, trial, origin), old._replace(own=own)
        step, x = trial.x - origin.x, point.x
        context = context._replace(distance=context.distance + jnp.where(moved, abs(step), 0))

        wanted, sizes = (
            abs(state.scaling.scales * _direction(point, state)),
            abs(x) + context.distance,
        )
        cannot_move = ~jnp.any(wanted > eps * abs(x) / 2)
        is_close = state.scaling.length(wanted) <= eps ** (2 / 3) * state.scaling.length(sizes)
        is_tiny = state.scaling.length(wanted) <= relative_error(eps) * state.scaling.length(sizes)
        is_slow = (own.idle > 0) | cannot_move | jnp.all(abs(step) <= eps * sizes)
        may_be_root = is_tiny & is_slow & (own.restarts >= 0) & context.uses_defaults
        is_due = (own.idle >= (self.memory or _PATIENCE)) | cannot_move
        is_due &= ~(may_be_root & (old.history.wait <= 1)) & jnp.any(point.detail.residuals != 0)
        is_stuck = is_due & (own.restarts >= _MOST_RESTARTS) & ~is_first
        is_short, is_undamped = moved & self.is_short(step, x), old.attempts.is_at(Attempt.UNDAMPED)
        is_due |= is_first & ~old.attempts.is_at(Attempt.EQUILIBRATED)
        is_due |= is_undamped & moved & ~is_close
        is_stuck |= is_undamped & (own.restarts >= _MOST_RESTARTS)
        is_due &= ~is_stuck & (finite | ~is_first) & (context.budget > 0)
        if self.x1 is not None:
            is_due &= ~is_first
        state, nfev, is_spent = cond(
            is_due,
            lambda: self._restart(system, point, state, context),
            lambda: (state, jnp.int32(0), is_due & ~is_due),
        )

        own = state.own
        x = x + state.scaling.scales * _shorten(_direction(point, state), own.max_step)
        if self.x1 is not None:  # Any H will do, since one update sets it.
            x = jnp.where(is_first, self.x1, x)
            own = select(is_first, own.reset(jnp.ones_like(own.reference)), own)
            own = own._replace(restarts=jnp.maximum(own.restarts, 0))
            may_be_root &= ~is_first
        state = state._replace(own=own._replace(x=x))
        return Advance(
            point,
            state,
            moved,
            is_stuck,
            may_be_root,
            is_short,
            is_close,
            nfev=nfev,
            is_spent=is_spent,
        )

    def _restart(
        self, system: System, point: Point, state: RootState, context: Context
    ) -> tuple[RootState, Array, Array]:
        """Measure H and the scaling anew. Also give the evaluations, and whether they ran out."""
        own, residuals, n = state.own, point.detail.residuals, point.x.size
        turn = jnp.where(state.attempts.is_at(Attempt.UNDAMPED), 0, own.restarts)
        steps = slopes.first_steps(point.x, turn, context, system.eps)
        is_start = context.is_first & state.attempts.is_at(Attempt.EQUILIBRATED)
        is_full = (~is_start | (n <= _LARGEST_DIFFERENCED)) & (self.memory is None)
        found = slopes.measure(system, point, steps, is_full, self.memory is None, context)

        def from_jacobian() -> tuple[Equilibration, InverseJacobian]:
            jacobian = DenseMatrix(found.columns)
            scaling = Equilibration.of(jacobian, residuals, sizes_of(point.x, context))
            matrix = pseudo_inverse(scaling.apply(found.columns))
            if n == 1:
                return scaling, DenseInverse(matrix)
            plain = Equilibration.plain(jacobian, context.x_scale + 0 * point.x, 0)
            chosen = select(state.attempts.is_at(Attempt.PLAIN), plain, scaling)
            matrix *= (scaling.scales / chosen.scales)[:, None]
            return chosen, DenseInverse(matrix * (scaling.weights / chosen.weights)[None])

        def from_one_direction() -> tuple[Equilibration, InverseJacobian]:
            scales = context.x_scale + jnp.zeros_like(point.x)
            slope = inf_norm(found.y) * reciprocal(inf_norm(found.s / scales), 0)
            weight = reciprocal(slope, reciprocal(inf_norm(residuals), 1))
            sign = jnp.where(dot(found.s / scales, found.y * weight) < 0, -1, 1).astype(
                weight.dtype
            )
            return Equilibration(scales, weight + 0 * scales), own.inverse.reset(sign)

        if self.memory is not None:
            scaling, inverse = from_one_direction()
        elif n <= _LARGEST_DIFFERENCED:
            scaling, inverse = from_jacobian()
        else:
            scaling, inverse = cond(is_full, from_jacobian, from_one_direction)
        if self.memory is None:  # With no slope at all, any direction is as good as another.
            is_flat = jnp.all(found.columns == 0) & is_full
            inverse = select(is_flat, inverse.reset(jnp.ones_like(own.reference)), inverse)
        ratio = scaling.misfit(residuals) * reciprocal(state.scaling.misfit(residuals), 0)
        ratio = jnp.where(ratio > 0, ratio, 1)
        own = own._replace(
            inverse=inverse,
            # Steps stay short after a failure, but not so short that they can learn nothing.
            max_step=jnp.maximum(ratio * own.max_step, inf_norm(steps / scaling.scales)),
            reference=jnp.where(context.is_first, scaling.misfit(residuals), ratio * own.reference),
            idle=0 * own.idle,
            restarts=own.restarts + 1,
        )
        return state._replace(own=own, scaling=scaling), found.nfev, found.is_spent


def _direction(point: Point, state: RootState) -> Array:
    direction: Array = -state.own.inverse.matvec(state.scaling.weights * point.detail.residuals)
    return direction


def _accept_and_update(
    point: Point, trial: Point, finite: Array, old: RootState, context: Context, eps: float
) -> tuple[Array, BroydenState]:
    """Whether to move to the trial; and the state, with H and the longest step updated."""
    state, scaling, is_first = old.own, old.scaling, context.is_first
    s = (trial.x - point.x) / scaling.scales
    y = (trial.detail.residuals - point.detail.residuals) * scaling.weights
    before, after = (scaling.misfit(each.detail.residuals) for each in (point, trial))
    extent = inf_norm(sizes_of(point.x, context, 0.0) / scaling.scales)
    # Round-off in one equation must not hide the progress of another.
    is_noise = (after <= relative_error(eps) * scaling.length(point.x)) & (s.size > 1)
    may_rise = (inf_norm(s) <= extent / 2) & ((after <= _RISE * state.reference) | is_noise)
    finite &= is_first | ~scaling.is_too_far(point, trial, context.best, eps)
    is_undamped = old.attempts.is_at(Attempt.UNDAMPED)
    may_rise |= is_undamped
    moved = barrier(~is_first & finite & ((after < before) | may_rise))
    progresses = is_first | (finite & (after <= _PROGRESS * state.reference))
    # A point that is far worse says little of the slope here.
    is_useful = ~is_first & finite & (after <= before / eps**0.25)
    longest = jnp.where(moved, jnp.maximum(state.max_step, 4 * safe_norm(s)), safe_norm(s) / 4)
    # Overflow gives no measure of how far the step was off, so it is cut to the size of x.
    shortened = jnp.minimum(longest / 4, jnp.sqrt(longest) * jnp.sqrt(extent))
    return moved, state._replace(
        inverse=broyden_update(state.inverse, s, y, is_useful),
        max_step=jnp.where(
            is_first | (is_undamped & moved),
            jnp.inf,
            jnp.where(is_useful | moved, longest, shortened),
        ),
        reference=jnp.where(progresses, after, state.reference),
        idle=jnp.where(progresses, 0, state.idle + 1),
        restarts=jnp.where(progresses, jnp.minimum(state.restarts, 0), state.restarts),
    )


def _shorten(direction: Array, max_step: Array) -> Array:
    direction = jnp.where(jnp.isfinite(direction), direction, 0)
    length = safe_norm(direction)
    return direction * jnp.where(length > max_step, max_step * reciprocal(length, 0), 1)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    memory: int | None = None,
    x_scale: PyTree = None,
    **options: Unpack[Common],
) -> Result:
    """Solve F = ``fun(x, *args)`` = 0 without differentiating it, by the steps

        x ← x - t·H·F,   H ← H + (s - H·y)·sᵀH / sᵀH·y,

    where s and y are the changes of x and F. t backtracks on ‖F‖ alone. When ‖F‖ stops falling,
    H restarts from differences. See Broyden (1965), "A class of methods for solving nonlinear
    simultaneous equations".

    Args:
        memory: Keep so many updates, in O(memory·n) space. By default H is a matrix up to
            n = 500, and beyond that ``memory`` is 40.

    The other arguments are those of `jqn.newton_raphson.run`.

    >>> import jqn
    >>> result = jqn.broyden.run(lambda p: [p[0] * p[1] - 6, p[0] - p[1] - 1], [2.0, 1.0])
    >>> [round(float(entry), 3) for entry in result.x]
    [3.0, 2.0]
    """

    def make_method(system: System) -> Broyden:
        if memory is None:
            return Broyden(None, None if system.size <= _LARGEST_DENSE else _MEMORY)
        return Broyden(None, checked_memory(memory))

    return find_root(make_method, fun, x0, args, {**options, "x_scale": x_scale})


init = init_for(run)


def update(fun: Fun, state: State, args: Args = ()) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return 2 * x - 3
    >>> round(float(jqn.broyden.update(fun, jqn.broyden.init(fun, 1.0)).x), 2)
    1.5
    """
    return driver.update(Broyden, fun, state, args, None, define=define_system)
