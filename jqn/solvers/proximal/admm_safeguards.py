"""ADMM's state, how its penalty ρ adapts, and when it has converged or is stuck."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import inf_norm, norm
from jqn._loop import Context, Status, Step, first_that_holds
from jqn._problem import Point
from jqn._pytree import PyTree, select, stored
from jqn.solvers.proximal.admm_finish import Finish

# ρ changes only so often, and from then on the convergence theory for a fixed ρ holds.
_MOST_CHANGES = 40
_LEAST_FACTOR, _MOST_FACTOR = 2.0, 30.0  # of one change
_FIRST_WAIT = 3  # iterations before the first change; each later one waits one more
# The residuals' usual oscillations do not last this many iterations with no new low.
_LONG_STALL = 50


@stored
class ADMMDetail(NamedTuple):
    primal: Array  # A·x - z
    dual: Array  # ∇f + Aᵀy
    z: Array
    y: Array  # the multipliers: a subgradient of g at z
    step: Array  # 1 / ρ


@stored
class ADMMState(NamedTuple):
    x: Array
    z: Array
    y: Array
    rho: Array
    inner: PyTree  # L-BFGS's state, or the caller's factors
    first_gradient: Array  # of the next x-step: its infinity norm
    scales: Array  # the largest terms seen in the primal and in the dual residual
    changes: Array  # of ρ
    age: Array  # iterations with this ρ
    finish: Finish | None = None  # Format 1 has none.

    @property
    def may_change_rho(self) -> Array:
        return self.age >= _FIRST_WAIT + self.changes


class Sizes(NamedTuple):
    """Infinity norms that describe an iteration."""

    primal: Array
    dual: Array
    dual_terms: Array  # of ∇f and Aᵀy
    z_change: Array
    penalty_gradient: Array  # ρ·AᵀA·x

    def is_near_solution(self, state: ADMMState, eps: float) -> Array:
        primal_scale, _ = state.scales
        return (self.primal <= eps**0.5 * primal_scale) & (self.dual <= eps**0.5 * self.dual_terms)


def adapt_penalty(old: ADMMState, new: ADMMState, sizes: Sizes, eps: float) -> ADMMState:
    """ρ ← ‖Δy‖ / ‖Δz‖ (McCann and Wohlberg 2024), which no scaling or shift of x affects."""
    primal, dual = norm(new.y - old.y) / old.rho, norm(new.z - old.z)
    is_frozen = dual + primal <= eps * norm(new.z)  # by a ρ that is far too large
    ratio = jnp.where(is_frozen, 0, primal) / jnp.maximum(dual, jnp.finfo(dual.dtype).tiny)
    factor = jnp.clip(ratio, 1 / _MOST_FACTOR, _MOST_FACTOR)
    # A larger ρ only lowers the primal residual, and magnifies the rounding in the dual one.
    factor = jnp.where(sizes.primal <= eps**0.5 * new.scales[0], jnp.minimum(factor, 1), factor)
    limit = float(jnp.finfo(dual.dtype).max) ** 0.5
    is_due = new.may_change_rho & (new.changes < _MOST_CHANGES)
    # Near the solution, the changes that would set ρ are mostly round-off.
    is_due &= ~sizes.is_near_solution(new, eps) & (jnp.maximum(factor, 1 / factor) >= _LEAST_FACTOR)
    return new._replace(
        rho=jnp.where(is_due, jnp.clip(factor * old.rho, 1 / limit, limit), new.rho),
        changes=new.changes + is_due.astype(new.changes.dtype),
        age=jnp.where(is_due, 0, new.age),
    )


def undo_leap(point: Point, old: ADMMState, step: Step, context: Context, eps: float) -> Step:
    """Take back an x-step that goes farther than the whole solve has, from near a solution.

    Along a direction that neither f nor A sees, rounding can make L-BFGS's steps grow until x has
    lost its digits. The method of multipliers goes on instead, and finds any true gain out there.
    """
    finish, (_, dual_scale) = cast(Finish, old.finish), old.scales
    near = eps ** (1 / 4) * dual_scale
    # A variable in tiny units may rightly leap. The one that has come farthest may not.
    moves, reach = abs(step.state.x - old.x), inf_norm(finish.reach)
    leaps = jnp.any((finish.reach == reach) & (moves > reach)) & (reach > 0)
    leaps &= context.uses_defaults & (old.first_gradient <= near)
    # That method's own leap is a failure only if it costs half the digits, and raises the gradient.
    is_spoilt = (eps**0.5 * inf_norm(moves) > reach) & (step.state.first_gradient > near)
    leaps &= ~finish.is_running | is_spoilt
    inner = old.inner._replace(history=old.inner.history.clear_if(leaps))
    state = old._replace(inner=inner, finish=finish.begin_if(leaps, old.rho, True))
    status = first_that_holds((finish.is_running, Status.NO_PROGRESS), otherwise=Status.RUNNING)
    undone = step._replace(point=point, state=state, status=status, is_unsolved=leaps)
    return select(leaps, undone, step)


def check_stall(
    point: Point,
    state: ADMMState,
    sizes: Sizes,
    x_at_round_off: Array,
    rounding: Array | float,
    context: Context,
    eps: float,
) -> Array:
    """``rounding`` is that of A·x, which exceeds its own where A cancels an offset in x."""
    (primal_scale, dual_scale), noise = state.scales, eps ** (2 / 3)
    dual = inf_norm(point.detail.dual)
    is_still = sizes.z_change + sizes.primal <= noise * primal_scale + rounding
    # A large ρ also keeps z still, and then it is ρ that magnifies the round-off.
    is_explained = (dual <= eps ** (1 / 3) * dual_scale) | (dual >= noise * sizes.penalty_gradient)
    at_round_off = is_still & ((dual <= noise * sizes.dual_terms) | (x_at_round_off & is_explained))
    at_round_off |= sizes.is_near_solution(state, eps) & (context.measures.idle >= _LONG_STALL)
    return first_that_holds(
        (context.is_stalled & at_round_off, Status.CONVERGED_PRECISION),
        (context.is_stalled & is_still & (state.age > 2 * _LONG_STALL), Status.NO_PROGRESS),
        otherwise=Status.RUNNING,
    )
