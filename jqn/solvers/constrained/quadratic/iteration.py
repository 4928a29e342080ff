"""One iteration on a quadratic program: a factorisation, and one of two kinds of step with it.

Interior-point steps find out which constraints are active. Once they seem to have, active-set steps
solve for those exactly. If that gives no solution, the interior-point steps go on. A warm start
begins with active-set steps.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.dense import matvec
from jqn._linalg.saddle_point import Regularisation, SaddlePoint
from jqn._linalg.vectors import inf_norm, total
from jqn._loop.status import Status, first_that_holds, is_running
from jqn._pytree import cond, select, stored
from jqn.solvers.constrained.quadratic import certificates
from jqn.solvers.constrained.quadratic.active_set import Guess, solve_on_active_set
from jqn.solvers.constrained.quadratic.certificates import ROUNDINGS, Candidate, acceptable_error
from jqn.solvers.constrained.quadratic.equilibration import Units
from jqn.solvers.constrained.quadratic.interior_point import (
    Interior,
    mean_product,
    predict_and_correct,
)
from jqn.solvers.constrained.quadratic.program import Program

# Active-set steps are first tried at this μ, and then each time that it has fallen by this again.
_FIRST_TRY, _NEXT_TRY = 3e-3, 1e-2
_MOST_ACTIVE_STEPS = 6
# Interior-point steps in a row that may neither halve the error nor change μ much.
_PATIENCE, _PATIENCE_NEAR_END = 16, 6
_SHIFT_GROWTH = 10.0
_GROWTH = 4.0  # of μ or of x, beyond which the iterates may be following a ray


@stored
class QPState(NamedTuple):
    """Every field except ``units`` is in those units."""

    units: Units
    interior: Interior
    guess: Guess
    best: Candidate
    changes: Array  # of the active set, in the last step
    steps_left: Array  # on the active set; at 0, the next step is an interior one
    next_try: Array  # the μ at which to go over to the active set
    last_mu: Array  # when it last halved or quadrupled
    idle: Array  # interior steps since then
    lowest_mu: Array  # to within a factor of a few
    size_cap: Array  # for x and for y: a few times its size at the lowest μ
    shift: Array  # of the diagonals, relative to them
    has_ray: Array  # The objective falls without limit, provided that any point is feasible.
    status: Array

    @classmethod
    def initial(cls, given: Program, start: Guess | None = None) -> "QPState":
        """A ``start`` is in the program's own units."""
        units = Units.of(given)
        program = units.apply(given)
        interior, none = Interior.initial(program), jnp.zeros((), jnp.int32)
        guess, one = Guess(interior.x, 0 * units.rows, interior.s < 0), interior.kappa
        steps_left = none
        if start is not None:
            x, y = units.scale(start.x, start.y)
            is_warm = jnp.isfinite(total(x) + total(y))
            guess = select(is_warm, Guess(x, y, start.is_active & program.is_inequality), guess)
            steps_left = jnp.where(is_warm, _MOST_ACTIVE_STEPS, none)
        status = first_that_holds(
            (~given.box.is_valid(), Status.INVALID_INPUT),
            (~given.is_finite(), Status.NON_FINITE),
            (~program.is_convex(), Status.INVALID_INPUT),
            otherwise=Status.RUNNING,
        )
        return cls(
            units=units,
            interior=interior,
            guess=guess,
            best=Candidate(program.box.clip(guess.x), 0 * guess.y, jnp.full_like(one, jnp.inf)),
            changes=none + guess.is_active.size,
            steps_left=steps_left,
            next_try=_FIRST_TRY * one,
            last_mu=one,
            idle=none,
            lowest_mu=one,
            size_cap=_size_cap(guess),
            shift=given.eps * one,
            has_ray=none > 0,
            status=status,
        )

    @property
    def is_running_off(self) -> Array:
        """μ grows when the iterates follow a ray."""
        return self.last_mu > _GROWTH * self.lowest_mu

    @property
    def solution(self) -> tuple[Array, Array]:
        """The best x and y so far, in the program's own units."""
        return self.units.unscale(self.best.x, self.best.y)


def iterate(given: Program, state: QPState) -> QPState:
    program, eps = _working_program(given, state), given.eps
    is_active_step = state.steps_left > 0
    weights = jnp.where(is_active_step, state.guess.weights(), state.interior.weights(program))
    system = program.factorise(weights, _regularisation(program, state, eps))
    state, guess = cond(
        is_active_step,
        lambda: _step_on_active_set(program, system, state),
        lambda: _step_in_interior(program, system, state, eps),
    )
    candidate = Candidate.of(program, guess, state.size_cap)
    idle = jnp.where(candidate.error < state.best.error / 2, 0, state.idle)
    best = select(candidate.error < state.best.error, candidate, state.best)
    return _with_status(program, state._replace(best=best, idle=idle), eps)


def _working_program(given: Program, state: QPState) -> Program:
    """Once a ray is known, any feasible point settles the matter, so the nearest is sought."""
    program = state.units.apply(given)
    identity = jnp.eye(program.q.size, dtype=program.q.dtype)
    P, q = select(state.has_ray, (identity, 0 * program.q), (program.P, program.q))
    return program._replace(P=P, q=q)


def _regularisation(program: Program, state: QPState, eps: float) -> Regularisation:
    x = state.interior.x
    slope = inf_norm(abs(matvec(program.P, x)) + abs(program.q))
    slope += jnp.where(state.is_running_off, inf_norm(program.split(state.interior.z)[0]), 0)
    balance = jnp.clip((slope + eps**2) / (inf_norm(x) + eps**2), eps ** (1 / 3), eps ** (-1 / 3))
    # Until μ has moved, x is still near its start and says nothing of the balance.
    balance = jnp.where(state.last_mu == 1, 1, balance)
    # A step on the active set has no barrier to keep rounding errors from moving a free direction.
    absolute = jnp.where(state.steps_left > 0, eps**0.75, eps).astype(x.dtype)
    return Regularisation(state.shift, absolute, balance)


def _step_on_active_set(
    program: Program, system: SaddlePoint, state: QPState
) -> tuple[QPState, Guess]:
    solved = solve_on_active_set(program, system, state.guess)
    guess = solved.revised(program)
    changes = total((guess.is_active != solved.is_active).astype(np.int32)).astype(np.int32)
    is_sound = jnp.isfinite(total(solved.x) + total(solved.y))
    goes_on = is_sound & (changes > 0) & (changes <= state.changes)
    shift = jnp.where(is_sound, 1, _SHIFT_GROWTH) * state.shift
    steps_left = jnp.where(goes_on, state.steps_left - 1, 0)
    guess = select(is_sound, guess, state.guess)
    return state._replace(guess=guess, changes=changes, steps_left=steps_left, shift=shift), solved


def _step_in_interior(
    program: Program, system: SaddlePoint, state: QPState, eps: float
) -> tuple[QPState, Guess]:
    old = state.interior
    new = predict_and_correct(program, system, old)
    is_sound = jnp.isfinite(total(new.x) + total(new.z) + new.gap(program)) & (new.kappa > 0)
    new = select(is_sound, new, old)
    # Tapia's indicator, which has no units: an active constraint's slack falls faster than its z.
    is_active = program.is_inequality & (new.s / old.s < new.z / old.z)
    guess = select(is_sound, Guess(new.x, program.split(new.z)[0], is_active), state.guess)
    mu = mean_product(program, new)
    is_busy = ((mu < state.last_mu / 2) & (mu > eps**2)) | (mu > _GROWTH * state.last_mu)
    idle = jnp.where(is_busy, 0, state.idle + 1)
    is_new_low = mu < state.lowest_mu / _GROWTH
    tries = is_sound & ((mu <= state.next_try) | (idle == _PATIENCE // 2))
    state = state._replace(
        interior=new,
        guess=guess,
        changes=0 * state.changes + is_active.size,
        steps_left=jnp.where(tries, _MOST_ACTIVE_STEPS, state.steps_left),
        next_try=jnp.where(tries, _NEXT_TRY * mu, state.next_try),
        last_mu=jnp.where(is_busy, mu, state.last_mu),
        idle=idle,
        lowest_mu=jnp.where(is_new_low, mu, state.lowest_mu),
        size_cap=jnp.where(is_new_low, _size_cap(guess), state.size_cap),
        shift=jnp.where(is_sound, 1, _SHIFT_GROWTH) * state.shift,
    )
    return state, guess.snapped(program)


def _size_cap(guess: Guess) -> Array:
    return _GROWTH * jnp.maximum(1, jnp.stack([inf_norm(guess.x), inf_norm(guess.y)]))


def _with_status(program: Program, state: QPState, eps: float) -> QPState:
    x, y = state.interior.x, program.split(state.interior.z)[0]
    is_acceptable = (state.best.error <= acceptable_error(eps)) & (inf_norm(x) <= state.size_cap[0])
    is_acceptable &= state.lowest_mu <= acceptable_error(eps) * state.size_cap[1]
    is_stalled = state.idle >= jnp.where(is_acceptable, _PATIENCE_NEAR_END, _PATIENCE)
    is_solved = (state.best.error <= ROUNDINGS * eps) | (is_stalled & is_acceptable)
    is_infeasible, has_ray = cond(
        is_stalled | state.is_running_off,
        lambda: (
            certificates.proves_infeasible(program, y, is_stalled),
            certificates.proves_unbounded(program, x, is_stalled),
        ),
        lambda: (jnp.zeros((), bool),) * 2,
    )
    status = first_that_holds(
        (is_solved & state.has_ray, Status.UNBOUNDED),
        (is_solved & ~has_ray, Status.CONVERGED_PRECISION),
        (is_infeasible, Status.INFEASIBLE),
        (is_stalled & ~has_ray, Status.NO_PROGRESS),
        otherwise=Status.RUNNING,
    )
    afresh = state._replace(
        interior=Interior.initial(program),
        best=state.best._replace(error=jnp.full_like(state.shift, jnp.inf)),
        steps_left=0 * state.idle,
        next_try=jnp.full_like(state.shift, _FIRST_TRY),
        last_mu=jnp.ones_like(state.shift),
        idle=0 * state.idle,
        lowest_mu=jnp.ones_like(state.shift),
        has_ray=has_ray,
    )
    return select(has_ray & is_running(status), afresh, state)._replace(status=status)
