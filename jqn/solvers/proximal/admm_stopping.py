"""Whether ADMM ends after an iteration. That depends on the tolerances and on the x-step."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from jqn._loop import Context, Status, first_that_holds
from jqn._loop.status import is_converged
from jqn._problem import Point
from jqn._pytree import cond, select
from jqn.solvers.proximal import admm_finish, admm_safeguards
from jqn.solvers.proximal.admm_finish import ADMMIterate, Finish
from jqn.solvers.proximal.admm_inputs import LinearMap
from jqn.solvers.proximal.admm_safeguards import ADMMState, Sizes
from jqn.solvers.proximal.operators import FlatProx


class Outcome(NamedTuple):
    """Of one iteration."""

    old: ADMMState
    new: ADMMState
    point: Point
    w: Array  # the argument of the prox
    gradient_change: Array  # as in `ADMMIterate`
    sizes: Sizes
    x_status: Array  # with which the x-step ended
    is_small: Array  # Each residual is small beside its own terms.
    eps: float

    @property
    def iterate(self) -> ADMMIterate:
        return ADMMIterate(self.new.x, self.w, self.new.z, self.point.value, self.gradient_change)

    def check_stall(self, context: Context, rounding: Array | float = 0.0) -> Array:
        at_round_off = self.x_status == Status.CONVERGED_PRECISION.value
        return admm_safeguards.check_stall(
            self.point, self.new, self.sizes, at_round_off, rounding, context, self.eps
        )


class Decision(NamedTuple):
    state: ADMMState  # to go on with
    status: Array
    is_solved: Array  # by the default tests


def at_given_tolerances(outcome: Outcome, context: Context) -> Decision:
    return Decision(outcome.new, outcome.check_stall(context), outcome.is_small)


def with_callers_step(
    prox: FlatProx, map: LinearMap, outcome: Outcome, context: Context
) -> Decision:
    """At default tolerances, a success waits until every variable has settled."""
    new, uses_defaults = outcome.new, context.uses_defaults
    finish, step = cast(Finish, new.finish), new.x - outcome.old.x
    is_settled, rounding = cond(
        uses_defaults & (outcome.is_small | context.is_stalled),
        lambda: admm_finish.has_settled(prox, map, finish, outcome.iterate, step, outcome.eps),
        lambda: (jnp.logical_not(uses_defaults), jnp.zeros_like(new.rho)),
    )
    status = outcome.check_stall(context, rounding)
    waits = is_converged(status) & ~is_settled
    status = first_that_holds((waits, Status.RUNNING), otherwise=status)
    return Decision(new, status, outcome.is_small & is_settled)


def by_multipliers(prox: FlatProx, map: LinearMap, outcome: Outcome, context: Context) -> Decision:
    """At default tolerances, ADMM hands over to the method of multipliers, which alone may end."""
    new, sizes, uses_defaults = outcome.new, outcome.sizes, context.uses_defaults
    before, finish = cast(Finish, outcome.old.finish), cast(Finish, new.finish)
    is_exact = context.is_first & (sizes.primal + sizes.dual == 0)
    checked, status, is_lost = cond(
        before.is_running | is_exact,
        lambda: admm_finish.check_multipliers(
            prox, map, before, finish, outcome.iterate, outcome.x_status, outcome.eps
        ),
        lambda: (finish, jnp.int32(Status.RUNNING), jnp.zeros((), bool)),
    )
    # An x-step may also fail because ρ is far off, and so ρ first gets the chance to change.
    has_missed = (outcome.x_status != Status.CONVERGED_GTOL.value) & new.may_change_rho
    is_due = ~context.is_first & (outcome.is_small | context.is_stalled | has_missed)
    finish = select(before.is_running, checked, finish.begin_if(is_due, new.rho, uses_defaults))
    usual = jnp.where(uses_defaults, Status.RUNNING.value, outcome.check_stall(context))
    status = jnp.where(before.is_running, status, usual)
    is_solved = is_converged(status) | (is_exact & ~is_lost)
    return Decision(new._replace(finish=finish), status, is_solved)
