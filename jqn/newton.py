"""Newton's method, with the Hessian modified where it is not positive definite."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._core.arithmetic import largest
from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.linalg import diagonal_of, solve_definite
from jqn._core.method import Step, Turn
from jqn._core.options import SIZE_LIMIT, Smooth, check_size, checked_positive
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, cond, record, while_loop
from jqn._core.stepper import Stepper, Trial
from jqn._curvature.exact import Hessian
from jqn._curvature.history import fitted_scale
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.search import LineSearch
from jqn._newton import SecondOrder, plan, update

__all__ = ["init", "run", "update"]

_GROWTH = 4.0  # of the shift, from one factorisation to the next

_Memory = tuple[Array, Array, Course]  # the last shift, and the scale of a step down the gradient


@record
class _Searching(SecondOrder, Descender):
    hessian: Hessian

    linesearch = LineSearch.named("zoom")

    def start(self, blank: Point, earlier: None) -> _Memory:
        return 0 * blank.value, 0 * blank.value, Course.begin(blank.x.dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        shift, gamma, course = memory
        cost = self.hessian.evaluations
        # The retry after a failed search goes down the gradient.
        plain = turn.first | turn.stalled | (course.failures > 0) | (turn.budget <= cost)
        direction, shift = cond(
            ~plain,
            lambda: _direction(self.hessian.dense(problem, point.x), point.grad, shift, gamma),
            lambda: (-gamma * point.grad, shift),
        )
        spent = jnp.where(plain, 0, jnp.int32(cost))
        turn = turn._replace(budget=turn.budget - spent)
        course = course._replace(first_step=jnp.where(plain, course.first_step, 1))
        step, pair, _ = self.descend(problem, point, direction, course, turn)
        memory = shift, fitted_scale(gamma, pair), step.memory
        return step._replace(memory=memory, nfev=step.nfev + spent)


@record
class _Damped(SecondOrder, Stepper):
    """Its own memory is the last shift, and the step being tried."""

    hessian: Hessian
    learning_rate: Array

    def is_valid(self) -> Array:
        return self.learning_rate > 0

    def novice(self, blank: Point, earlier: Any) -> tuple[Array, Array]:
        return 0 * blank.value, jnp.zeros_like(blank.x)

    def proposed(self, problem: Problem, point: Point, memory: Any, refusals: Array) -> Trial:
        shift, refused = memory
        gamma = 1 / largest(point.grad)
        direction, shift = _direction(
            self.hessian.dense(problem, point.x), point.grad, shift, gamma
        )
        shorter = refused * 0.5 ** refusals.astype(refused.dtype)
        step = jnp.where(refusals > 0, shorter, self.learning_rate * direction)
        return Trial(point.x + step, (shift, step), self.hessian.evaluations)

    @property
    def evaluations(self) -> int:
        return 1 + self.hessian.evaluations


def _direction(matrix: Array, grad: Array, last: Array, gamma: Array) -> tuple[Array, Array]:
    """-(H + τD)⁻¹g and τ, where D is near H's diagonal, so the variables' units do not count."""
    eps = float(jnp.finfo(grad.dtype).eps)
    sizes = jnp.maximum(abs(diagonal_of(matrix)), eps**0.5 * jnp.max(abs(matrix), axis=1))
    units = jnp.where(sizes > 0, sizes, 1 / gamma) ** -0.5
    scaled, identity = units[:, None] * matrix * units[None], jnp.eye(grad.size, dtype=grad.dtype)

    def attempt(at: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        shift, _, successes = at
        solution = solve_definite(scaled + shift * identity, units * grad)
        works = jnp.all(jnp.isfinite(solution))
        # A shift that only just works leaves a matrix that is nearly singular, so it is doubled.
        successes += jnp.where(works, jnp.where(shift == 0, 2, 1), 0).astype(successes.dtype)
        larger = jnp.where(shift == 0, jnp.maximum(last / _GROWTH**3, eps**0.75), _GROWTH * shift)
        return jnp.where(works, 2 * shift, larger), solution, successes

    start = jnp.zeros_like(last), grad, jnp.zeros((), jnp.int32)
    shift, solution, _ = while_loop(lambda at: (at[2] < 2) & (at[0] < 1 / eps), attempt, start)
    direction = jnp.where(jnp.all(jnp.isfinite(solution)), -units * solution, -gamma * grad)
    return direction, jnp.where(shift > 0, shift / 4, last)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    hess: Callable[..., PyTree] | None = None,
    hessp: Callable[..., PyTree] | None = None,
    learning_rate: ArrayLike | None = None,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Smooth],
) -> Plan:
    """Minimise ``fun(x, *args)`` by the steps x ← x - t·(H + τ·D)⁻¹·∇f.

    H is the Hessian and D the size of its diagonal. τ is 0 where H is positive definite, and
    elsewhere large enough to make it so. A line search finds t. See Nocedal and Wright,
    "Numerical Optimization", section 3.4.

    Args:
        hess: ``hess(x, *args)`` gives the Hessian, as ``jax.hessian`` would or as one matrix.
        hessp: Or ``hessp(x, v, *args)`` gives its product with a pytree like ``x``.
        learning_rate: A fixed t, which gives the damped Newton method with no line search.
        size_limit: More unknowns than this are refused. ``None`` lifts the limit.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> round(float(jqn.newton.run(lambda x: jnp.exp(x) - 2 * x, 0.0).x), 4)
    0.6931
    """

    def make_method(hessian: Hessian, problem: Problem) -> SecondOrder:
        check_size(problem.layout.size, size_limit, "jqn.newton_cg")
        if learning_rate is None:
            return _Searching(hessian)
        rate = checked_positive("learning_rate", learning_rate).astype(problem.dtype)
        return _Damped(hessian, rate)

    return plan(make_method, fun, x0, args, hess, hessp, options)


init = init_of(run)
