"""Newton's method, with the Hessian modified where it is not positive definite.

See Nocedal and Wright, Numerical Optimization, algorithms 3.2 and 3.3.
"""

from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._linalg.dense import diagonal_of, solve_definite
from jqn._linalg.vectors import inf_norm
from jqn._loop import Context, Result, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import is_finite
from jqn._loop.trial import Proposal, TrialCounts, accept_or_reject, evaluate_trial
from jqn._problem import Args, Fun, Point, Problem
from jqn._problem.layout import held_arrays
from jqn._problem.options import SIZE_LIMIT, check_size, checked_positive
from jqn._pytree import PyTree, cond, record, stored, while_loop
from jqn._steps.line_search import LineSearch, LineSearchState, line_search
from jqn._steps.step_length import barzilai_borwein, scaled_gradient
from jqn.solvers.newton.hessian import Hessian, SecondOrder, WithHessian, update

__all__ = ["init", "run", "update"]

_GROWTH = 4.0  # of the shift, from one factorisation to the next


@stored
class NewtonState(NamedTuple):
    shift: Array  # the last τ above 0
    gamma: Array  # the length of a step down the gradient
    search: LineSearchState


@record
class Newton(SecondOrder):
    hessian: Hessian

    linesearch = LineSearch.named("zoom")

    def initial_state(self, start: Point, previous: NewtonState | None) -> NewtonState:
        return NewtonState(0 * start.value, 0 * start.value, LineSearchState.initial(start.x.dtype))

    def step(self, problem: Problem, point: Point, state: NewtonState, context: Context) -> Step:
        (shift, gamma, search), cost = state, self.hessian.evaluations
        # The retry after a failed search goes down the gradient.
        uses_gradient = context.is_first | context.is_stalled | (search.failures > 0)
        uses_gradient |= context.is_checking | (context.budget <= cost)
        direction, shift = cond(
            ~uses_gradient,
            lambda: _direction(self.hessian.dense(problem, point.x), point, shift, gamma, context),
            lambda: (-gamma * scaled_gradient(point.grad, context.x_scale), shift),
        )
        nfev = jnp.where(uses_gradient, 0, jnp.int32(cost))
        context = context._replace(budget=context.budget - nfev)
        search = search._replace(first_step=jnp.where(uses_gradient, search.first_step, 1))
        step, search, pair, _ = line_search(self, problem, point, direction, search, context)
        state = NewtonState(shift, barzilai_borwein(gamma, pair, context.x_scale), search)
        return step._replace(state=state, nfev=step.nfev + nfev)

    def rescale(self, state: NewtonState, x_scale: Array, is_initial: bool) -> NewtonState:
        return state if is_initial else state._replace(gamma=jnp.ones_like(state.gamma))


@stored
class DampedNewtonState(NamedTuple):
    shift: Array
    last_step: Array
    counts: TrialCounts


@record
class DampedNewton(SecondOrder):
    """It takes a fixed fraction of Newton's step, and shortens one that is not finite."""

    hessian: Hessian
    learning_rate: Array

    is_monotone = False

    def is_valid(self) -> Array:
        return self.learning_rate > 0

    def initial_state(self, start: Point, previous: Any) -> DampedNewtonState:
        return DampedNewtonState(0 * start.value, jnp.zeros_like(start.x), TrialCounts.zero())

    def step(
        self, problem: Problem, point: Point, state: DampedNewtonState, context: Context
    ) -> Step:
        rejections, cost = state.counts.rejections, self.hessian.evaluations

        def propose() -> Proposal:
            matrix = self.hessian.dense(problem, point.x)
            gamma = 1 / inf_norm(context.x_scale * point.grad)
            direction, shift = _direction(matrix, point, state.shift, gamma, context)
            shorter = state.last_step * 0.5 ** rejections.astype(gamma.dtype)
            step = jnp.where(rejections > 0, shorter, self.learning_rate * direction)
            return Proposal(point.x + step, state._replace(shift=shift, last_step=step), cost)

        trial, state = evaluate_trial(self, problem, point, state.counts, context, propose, state)
        step, counts = accept_or_reject(trial, is_finite(trial.point), 1 + cost)
        return step._replace(state=state._replace(counts=counts))


class _Factorisation(NamedTuple):
    shift: Array  # the next τ to try
    solution: Array
    successes: Array


def _direction(
    matrix: Array, point: Point, last: Array, gamma: Array, context: Context
) -> tuple[Array, Array]:
    """-(H + τD)⁻¹g and τ, where D is near H's diagonal, so the variables' units do not count."""
    x_scale, eps = context.x_scale * jnp.ones_like(point.x), float(jnp.finfo(point.x.dtype).eps)
    matrix, grad = x_scale[:, None] * matrix * x_scale[None], x_scale * point.grad
    sizes = jnp.maximum(abs(diagonal_of(matrix)), eps**0.5 * jnp.max(abs(matrix), axis=1))
    scales = jnp.where(sizes > 0, sizes, 1 / gamma) ** -0.5
    scaled, identity = scales[:, None] * matrix * scales[None], jnp.eye(grad.size, dtype=grad.dtype)

    def factorise(old: _Factorisation) -> _Factorisation:
        shift, _, successes = old
        solution = solve_definite(scaled + shift * identity, scales * grad)
        works = jnp.all(jnp.isfinite(solution))
        # A shift that only just works leaves a matrix that is nearly singular, so it is doubled.
        successes += jnp.where(works, jnp.where(shift == 0, 2, 1), 0).astype(successes.dtype)
        larger = jnp.where(shift == 0, jnp.maximum(last / _GROWTH**3, eps**0.75), _GROWTH * shift)
        return _Factorisation(jnp.where(works, 2 * shift, larger), solution, successes)

    shift, solution, _ = while_loop(
        lambda old: (old.successes < 2) & (old.shift < 1 / eps),
        factorise,
        _Factorisation(jnp.zeros_like(last), grad, jnp.zeros((), jnp.int32)),
    )
    direction = jnp.where(jnp.all(jnp.isfinite(solution)), -scales * solution, -gamma * grad)
    return x_scale * direction, jnp.where(shift > 0, shift / 4, last)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    learning_rate: ArrayLike | None = None,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[WithHessian],
) -> Result:
    """Minimise ``fun(x, *args)`` by the steps x ← x - t·(H + τ·D)⁻¹·∇f.

    H is the Hessian and D the size of its diagonal. τ is 0 where H is positive definite, and
    elsewhere large enough to make it so. A line search finds t. See Nocedal and Wright,
    "Numerical Optimization", section 3.4.

    Args:
        hess: ``hess(x, *args)`` gives the Hessian, as ``jax.hessian`` would or as one matrix.
        hessp: Or ``hessp(x, v, *args)`` gives its product with a pytree like ``x``.
        learning_rate: A fixed t, which gives the damped Newton method with no line search.
        size_limit: More unknowns than this are an error. ``None`` lifts the limit.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> round(float(jqn.newton.run(lambda x: jnp.exp(x) - 2 * x, 0.0).x), 4)
    0.6931
    """

    def make_method(problem: Problem) -> SecondOrder:
        hessian = Hessian.parse(options, args, held_arrays(x0), problem)
        check_size(problem.layout.size, size_limit, "jqn.newton_cg")
        if learning_rate is None:
            return Newton(hessian)
        rate = checked_positive("learning_rate", learning_rate).astype(problem.dtype)
        return DampedNewton(hessian, rate)

    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)
