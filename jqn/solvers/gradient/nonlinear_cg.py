"""The nonlinear conjugate gradient method, for smooth problems too large to keep any pairs.

The direction is that of Dai and Kou (2013), "A nonlinear conjugate gradient algorithm with an
optimal property and an improved Wolfe line search". It leads downhill however inexact the last
search was, and equals that of Hestenes and Stiefel after an exact one.
"""

from collections.abc import Callable
from typing import Literal, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import dot
from jqn._loop import Context, Method, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun, Jac, Point, Problem, Smooth
from jqn._problem.preconditioner import Precond, revising
from jqn._pytree import PyTree, record, static, stored
from jqn._steps.line_search import LineSearch, LineSearchState, line_search
from jqn._steps.step_length import Pair, default_scale, scaled_gradient

__all__ = ["init", "run", "update"]

_CURVATURE = 0.1  # c₂, as Nocedal and Wright advise for conjugate gradients


@stored
class ConjugateState(NamedTuple):
    direction: Array  # at the length to try first
    gamma: Array  # the step length for a restart; 0 until the first gradient sets it
    search: LineSearchState


@record
class NonlinearCG(Method):
    precond: Precond
    linesearch: LineSearch = static()

    def initial_state(self, start: Point, previous: ConjugateState | None) -> ConjugateState:
        gamma = previous.gamma if previous else 1 - self.precond.is_identity
        search = LineSearchState.initial(start.x.dtype)
        return ConjugateState(jnp.zeros_like(start.x), jnp.asarray(gamma, start.x.dtype), search)

    def step(self, problem: Problem, point: Point, state: ConjugateState, context: Context) -> Step:
        def precondition(vector: Array) -> Array:
            if self.precond.is_identity:
                return scaled_gradient(vector, context.x_scale)
            return self.precond(vector)

        # A restart has left no direction, and neither has a change of scales.
        is_downhill = dot(state.direction, point.grad) < 0
        steepest = -state.gamma * precondition(point.grad)
        direction = jnp.where(is_downhill, state.direction, steepest)
        step, search, pair, failed = line_search(
            self, problem, point, direction, state.search, context
        )
        is_inexact = self.linesearch.flatness is None
        following, gamma = _next_direction(
            step.point.grad, pair, precondition, state.gamma, is_inexact
        )
        following = jnp.where(step.moved & ~failed & ~context.is_checking, following, 0)
        following = jnp.where(context.is_checking & ~step.moved, state.direction, following)
        return step._replace(state=ConjugateState(following, gamma, search))

    def rescale(
        self, state: ConjugateState, x_scale: Array, is_initial: bool
    ) -> ConjugateState | None:
        if self.precond.is_identity:
            restarted = state._replace(direction=0 * x_scale, gamma=jnp.ones_like(state.gamma))
            return state if is_initial else restarted
        if is_initial:
            raise ValueError("Give precond or x_scale, and not both: each scales the gradient.")
        return None

    def is_valid(self) -> Array:
        return self.precond.is_valid()


def _next_direction(
    grad: Array, pair: Pair, precondition: Callable[[Array], Array], gamma: Array, is_inexact: bool
) -> tuple[Array, Array]:
    """With no usable pair it is zero. The step length γ is that of Barzilai and Borwein."""
    s, y, sy = pair
    scaled, yy = precondition(grad), dot(y, precondition(y))
    fitted, slope, squared = sy / yy, dot(grad, s) / sy, dot(grad, scaled)
    is_usable = (fitted > 0) & jnp.isfinite(fitted)
    # As in the method PR+, a negative first term would let the directions cycle.
    beta = (jnp.maximum(dot(scaled, y), 0) - yy * slope) / sy
    direction = fitted * (beta * s - scaled)
    if is_inexact:  # With these terms of Shanno's (1978), it is a BFGS step from γ·I.
        direction += slope * (fitted * precondition(y) - s)
    direction = jnp.where(is_usable, direction, 0)
    return direction, jnp.where(is_usable, fitted, default_scale(gamma, squared))


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    linesearch: Literal["zoom", "backtracking"] = "zoom",
    precond: PyTree | Callable[[PyTree], PyTree] = None,
    **options: Unpack[Smooth],
) -> Result:
    """Minimise ``fun(x, *args)`` by searches along the directions

        d ← -∇f + β·s,   β = (∇fᵀy - yᵀy · ∇fᵀs / sᵀy) / sᵀy,

    where s is the last step and y the change of the gradient over it. See Dai and Kou (2013), "A
    nonlinear conjugate gradient algorithm with an optimal property and an improved Wolfe line
    search". It keeps one vector where `jqn.lbfgs` keeps twenty, and takes more evaluations.

    The arguments and the result are those of `jqn.lbfgs.run`, with no ``memory`` or ``hess_inv``.

    >>> import jqn
    >>> result = jqn.nonlinear_cg.run(lambda p: (p[0] - 3) ** 2 + (p[0] - p[1]) ** 2, [0.0, 0.0])
    >>> [round(float(entry), 3) for entry in result.x]
    [3.0, 3.0]
    """

    def make_method(problem: Problem) -> NonlinearCG:
        return NonlinearCG(
            Precond.parse(precond, problem), LineSearch.named(linesearch, _CURVATURE)
        )

    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    jac: Jac = None,
    precond: PyTree | Callable[[PyTree], PyTree] = None,
) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> round(float(jqn.nonlinear_cg.update(fun, jqn.nonlinear_cg.init(fun, 1.0)).x), 4)
    3.0
    """
    return driver.update(NonlinearCG, fun, state, args, jac, revising(precond))
