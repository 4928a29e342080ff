"""Anderson acceleration of the iteration x ← g(x), with safeguards.

The correction to the plain step comes from `mixing.py`. Here it is kept within a trust region, and
a step that raises the residuals too far gives way to a plain one. See Walker and Ni (2011),
"Anderson acceleration for fixed-point iterations".

Extrapolation is drawn to any fixed point, even one that the plain iteration leaves, such as a
saddle point of EM. So a correction that points back against g(x) - x is reversed. If the solve then
runs off, a second attempt allows such steps, and a third is the plain iteration.
"""

import numbers
from collections.abc import Mapping
from typing import Any, ClassVar, Literal, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._batching.barriers import barrier
from jqn._linalg.inverse import Aids
from jqn._linalg.vectors import dot, inf_norm, norm
from jqn._loop import Context, Result, State, Status, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import relative_error
from jqn._loop.trial import MOST_REJECTIONS
from jqn._problem import Args, Common, Fun, Point
from jqn._problem.fixed_point import define_map
from jqn._problem.options import checked_positive
from jqn._problem.residuals import System
from jqn._pytree import PyTree, record, select, static, stored
from jqn.solvers.roots.mixing import Mixing, with_scales_for
from jqn.solvers.roots.open_method import Advance, Attempt, OpenMethod, RootState
from jqn.solvers.roots.root_finder import RootFinder, find_root

__all__ = ["init", "run", "update"]

# The residuals may rise by these factors over an accelerated step, and over a plain one. A trial
# that is worse than the second says little of the slope here.
_RISE, _PLAIN_RISE = 2.0, 16.0
_LEAST_RADIUS = 4.0  # times the residuals' norm
_PATIENCE = 200  # trials in which no residual falls by a tenth, before another attempt
_RESOLVED = 64  # roundings of x in a step, for its change of the residuals to mean anything
_GUARDED = Attempt.EQUILIBRATED  # the first attempt, which takes no step back against g(x) - x


@stored
class AndersonState(NamedTuple):
    """Lengths and norms are those of the scaled variables."""

    mixing: Mixing | None  # None with no memory
    x: Array  # the next trial
    is_accelerated: Array
    radius: Array  # of the correction; 0 until one has been tried
    fraction: Array  # of the plain step that is taken
    rejections: Array
    gain: Array  # the most that x has lately moved for a unit change of g(x) - x; 0 if unknown


@record
class Anderson(OpenMethod):
    damping: Array
    memory: int = static()
    xtol: Array | None = None

    is_monotone = False
    has_gradient = False
    finds_fixed_point = True
    messages: ClassVar[Mapping[Status, str]] = {
        Status.CONVERGED_FTOL: "Converged: g(x) is within ftol of x.",
        Status.CONVERGED_PRECISION: "Converged: g(x) equals x up to rounding.",
        Status.NO_PROGRESS: (
            "g(x) - x has stopped falling. If it is small and you gave ftol, loosen it or use "
            "float64 (jax_enable_x64). Otherwise the iteration cycles, diverges or drifts: try "
            "another start, a lower damping or a larger memory."
        ),
        Status.NON_FINITE: "g(x) is NaN or infinite: check the start and the domain of g.",
    }

    @property
    def patience(self) -> int:
        return _PATIENCE

    def makes_attempts(self, size: int) -> bool:
        return self.memory > 0

    def is_valid(self) -> Array:
        return super().is_valid() & (self.damping > 0) & jnp.isfinite(self.damping)

    def may_lack_derivatives(self, problem: System) -> bool:
        return False

    def initial_state(self, start: Point, previous: Any) -> RootState:
        x, zero, none = start.x, jnp.zeros_like(start.value), jnp.zeros((), jnp.int32)
        mixing = Mixing.empty(self.memory, x) if self.memory else None
        return RootState.around(AndersonState(mixing, x, none > 0, zero, zero + 1, none, zero), x)

    def state_in_format(self, state: RootState, version: int) -> RootState:
        return state  # Format 1 had no such method.

    def next_trial(self, own: AndersonState) -> Array:
        return own.x

    def least_sizes(self, x: Array, state: RootState, context: Context) -> Array:
        return state.scaling.scales

    def advance(
        self, system: System, origin: Point, trial: Point, old: RootState, context: Context
    ) -> Advance:
        eps, is_first, last, weights = system.eps, context.is_first, old.own, old.scaling.weights
        is_plain = old.attempts.is_at(Attempt.PLAIN) | (self.memory == 0)
        is_guarded = old.attempts.is_at(_GUARDED)
        before, after = (norm(weights * point.detail.residuals) for point in (origin, trial))
        rise = jnp.where(last.is_accelerated | ~is_guarded, _RISE, _PLAIN_RISE)
        is_finite = jnp.isfinite(trial.value)
        moved = barrier(~is_first & is_finite & (is_plain | (after <= rise * before)))
        point, step = select(barrier(moved | is_first), trial, origin), trial.x - origin.x
        length = norm(weights * step)

        is_useful = ~is_first & is_finite & (after <= _PLAIN_RISE * before)
        mixing = last.mixing and last.mixing.clear_if(is_first)
        mixing = mixing and mixing.add(origin, trial, weights, length, moved, is_useful)
        sizes = abs(point.x) + abs(point.detail.residuals) + abs(old.attempts.start)
        mixing, scaling, factor = with_scales_for(mixing, old.scaling, sizes, context)
        point = point._replace(detail=point.detail._replace(sizes=scaling.scales))

        change = norm(weights * (trial.detail.residuals - origin.detail.residuals))
        gain = jnp.maximum(length / jnp.maximum(change, eps * length), last.gain / 2)
        is_resolved = is_useful & (length > _RESOLVED * eps * norm(weights * point.x))
        own = _with_new_limits(last, moved, is_first, length, factor)._replace(
            mixing=mixing,
            is_accelerated=~is_plain & (moved | ~last.is_accelerated) & ~is_first,
            gain=jnp.where(is_first, 0, jnp.where(is_resolved, gain, last.gain)),
        )
        own = self._with_next_trial(own, point, scaling.weights, is_guarded, factor * length)
        state = old._replace(own=own, scaling=scaling)
        found = _assess(point, state, moved, is_plain, context, eps)
        return found._replace(is_short=moved & self.is_short(step, point.x))

    def _with_next_trial(
        self, own: AndersonState, point: Point, weights: Array, is_guarded: Array, length: Array
    ) -> AndersonState:
        """The plain step, and as much of the correction as the radius allows."""
        damping, residuals = own.fraction * self.damping, point.detail.residuals
        x = point.detail.image - (1 - damping) * residuals
        if own.mixing is None:
            return own._replace(x=x)
        correction = own.mixing.correction(residuals, weights, damping)
        misfits, scaled = weights * residuals, weights * correction
        least = jnp.where(is_guarded, _LEAST_RADIUS * damping * norm(misfits), 0)
        longest = jnp.where(own.radius > 0, jnp.maximum(own.radius, least), jnp.inf)
        is_backward = is_guarded & (dot(damping * misfits + scaled, misfits) < 0)
        longest = jnp.where(is_backward, jnp.minimum(longest, 2 * length), longest)
        share = jnp.where(is_backward, -1, 1) * jnp.minimum(1, longest / norm(scaled))
        is_accelerated = own.is_accelerated & jnp.isfinite(share) & (norm(scaled) > 0)
        x = jnp.where(is_accelerated, x + share * correction, x)
        return own._replace(x=x, is_accelerated=is_accelerated)

    def solving_aids(self, problem: System, point: Point, is_active: Array) -> Aids:
        """A fixed point is often one of a family, as the potentials of Sinkhorn's iteration are."""
        sizes = point.detail.sizes
        return Aids((1 / sizes, sizes), may_be_singular=True)


def _with_new_limits(
    last: AndersonState, moved: Array, is_first: Array, length: Array, factor: Array
) -> AndersonState:
    """An accelerated trial changes the radius, and a plain one the fraction."""
    radius = jnp.where(moved, jnp.maximum(last.radius, 2 * length), length / 4)
    radius = jnp.where(last.is_accelerated, radius, last.radius) * factor
    fraction = jnp.where(last.is_accelerated, 1, 0.25) * last.fraction
    fraction = jnp.where(moved, jnp.minimum(1, 2 * last.fraction), fraction)
    return last._replace(
        radius=jnp.where(is_first, 0, radius),
        fraction=jnp.where(is_first, 1, fraction),
        rejections=jnp.where(moved | is_first, 0, last.rejections + 1),
    )


def _assess(
    point: Point, state: RootState, moved: Array, is_plain: Array, context: Context, eps: float
) -> Advance:
    """Whether the solve is stuck, and whether x may be a fixed point."""
    own, misfits, history = state.own, abs(point.detail.residuals), state.history
    largest = inf_norm(state.scaling.weights * misfits)  # relative to the variables' sizes
    # In a tail such as that of x + exp(-x), g(x) also rounds to x, but x has to move far for that.
    is_regular = (own.gain > 0) & (own.gain * eps**0.5 < 4)
    is_explained = is_regular & (misfits <= eps * abs(point.x))
    is_close = largest <= eps ** (2 / 3)
    has_run_off = eps * inf_norm(misfits) > inf_norm(abs(state.attempts.start) + history.first)
    is_stuck = (own.rejections >= MOST_REJECTIONS) | (has_run_off & ~is_plain & ~context.is_first)
    is_stuck |= is_close & context.is_stalled & (history.idle > 2)
    is_stuck |= jnp.all(own.x == point.x) & ~own.is_accelerated
    error = own.gain * norm(state.scaling.weights * (misfits + eps * abs(point.x) / 2))
    is_tiny = largest <= eps / 8
    return Advance(
        point,
        state,
        moved,
        is_stuck,
        may_be_root=is_tiny | ((largest <= relative_error(eps)) & (history.idle > 0)),
        is_short=False,
        is_close=is_close,
        is_root=jnp.all(is_explained),
        is_regular=is_regular,
        is_doubtful=error > eps ** (1 / 3) * point.x.size**0.5,
        is_explained=is_explained,
    )


@checks_arguments
def run(
    g: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    memory: int = 10,
    damping: ArrayLike = 1.0,
    x_scale: PyTree = None,
    mode: Literal["forward", "reverse"] = "forward",
    **options: Unpack[Common],
) -> Result:
    """Solve x = ``g(x, *args)`` without differentiating it, by the steps

        x ← x + β·F - (ΔX + β·ΔF)·γ,   where F = g(x) - x and γ minimises ‖F - ΔF·γ‖.

    The columns of ΔX and ΔF are the last changes of x and F. See Anderson (1965), "Iterative
    procedures for nonlinear integral equations". The result's ``fun`` is F.

    Args:
        g: It returns a pytree shaped like ``x0``.
        memory: How many changes to keep. With 0 it is the plain iteration x ← x + β·F.
        damping: β. A value below 1 calms an iteration that overshoots.
        ftol: Stop when no entry of F exceeds this. By default, when F is zero up to rounding.
        mode: How ``g`` is differentiated for the derivative of the solution.

    The other arguments are those of `jqn.newton_raphson.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> round(float(jqn.anderson.run(jnp.cos, 1.0).x), 4)
    0.7391
    """
    if not isinstance(memory, numbers.Integral):
        raise TypeError(f"memory sets a shape, so it must be a Python integer, not {memory!r}.")
    if memory < 0:
        raise ValueError(f"memory must be at least 0, which is plain iteration, not {memory}.")

    def make_method(system: System) -> RootFinder:
        # More changes than unknowns would only mix stale ones in.
        kept = min(int(memory), system.size)
        return Anderson(checked_positive("damping", damping).astype(system.dtype), kept)

    every = {**options, "x_scale": x_scale, "mode": mode}
    return find_root(make_method, g, x0, args, every, define_map)


init = init_for(run)


def update(g: Fun, state: State, args: Args = ()) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def g(x):
    ...     return x / 2 + 1
    >>> float(jqn.anderson.update(g, jqn.anderson.init(g, 0.0)).x)
    1.0
    """
    return driver.update(Anderson, g, state, args, None, define=define_map)
