"""ISTA and FISTA, for a smooth function plus a penalty that has a proximal operator.

See Beck and Teboulle (2009), section 4, with the restarts of O'Donoghue and Candès (2015).
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jqn._batching.barriers import barrier
from jqn._linalg.vectors import dot
from jqn._loop import Context, Method, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.method import Fill
from jqn._loop.roundoff import is_finite, round_off
from jqn._loop.trial import Proposal, Trial, TrialCounts, accept_or_reject, evaluate_trial
from jqn._problem import Args, Fun, Jac, Point, Problem, Smooth
from jqn._problem.options import checked_positive, is_valid_rate
from jqn._pytree import PyTree, cond, record, select, static, stored
from jqn._steps.step_length import default_scale
from jqn.solvers.proximal.operators import FlatProx, Prox

__all__ = ["init", "run", "update"]

# The step grows by this at each iteration, as the curvature along the path may fall. Faster growth
# excites the stiff directions, and the restarts that follow take up to five times the evaluations.
_GROWTH = 1.02
# A step below the first fraction of what the curvature allows grows by the second factor instead.
_FAR_TOO_SHORT, _FAST_GROWTH = 0.01, 4.0


@stored
class ProxDetail(NamedTuple):
    subgradient: Array  # of the penalty
    step: Array


@stored
class Momentum(NamedTuple):
    step: Array  # the next to try
    theta: Array  # FISTA's t; 1 after a restart
    x: Array  # of the iterate before
    grad: Array
    subgradient: Array  # at the trial
    noise: Array  # of the value at the start

    @property
    def next_theta(self) -> Array:
        return (1 + jnp.sqrt(1 + 4 * self.theta**2)) / 2

    def extrapolate(self, point: Point) -> tuple[Array, Array]:
        """The extrapolated point, and the gradient there if f is quadratic."""
        beta = (self.theta - 1) / self.next_theta
        return point.x + beta * (point.x - self.x), point.grad + beta * (point.grad - self.grad)


@stored
class ProximalState(NamedTuple):
    momentum: Momentum
    counts: TrialCounts


@record
class ProximalGradient(Method):
    prox: FlatProx
    learning_rate: Array | None
    acceleration: bool = static()

    is_monotone = False
    is_definite = False
    evaluates_detail = False

    @property
    def is_locally_smooth(self) -> bool:  # type: ignore[override]
        """A prox that couples the entries has kinks in directions that the check cannot know."""
        return self.prox.entrywise is not None

    @property
    def takes_x_scale(self) -> bool:  # type: ignore[override]
        return self.prox.entrywise is not None

    @classmethod
    def parse(cls, prox: Any, learning_rate: Any, acceleration: bool, problem: Problem) -> Any:
        if learning_rate is not None:
            learning_rate = checked_positive("learning_rate", learning_rate).astype(problem.dtype)
        return cls(FlatProx.parse(prox, problem), learning_rate, bool(acceleration))

    def initial_state(self, start: Point, previous: ProximalState | None) -> ProximalState:
        zero = start.value
        step = previous.momentum.step.astype(zero.dtype) if previous else zero
        momentum = Momentum(step, zero + 1, start.x, start.grad, start.grad, zero)
        return ProximalState(momentum, TrialCounts.zero())

    def step(self, problem: Problem, point: Point, state: ProximalState, context: Context) -> Step:
        old, counts = state

        def propose() -> Proposal:
            x, subgradient = self._forward_backward(
                *old.extrapolate(point), old.step, context.x_scale
            )
            return Proposal(x, old._replace(subgradient=subgradient))

        trial, tried = evaluate_trial(self, problem, point, counts, context, propose, old)
        is_accepted, momentum, detail = cond(
            ~trial.is_step,
            lambda: (trial.is_step, *self._first_step(trial.point, tried, context)),
            lambda: self._test_step(trial, tried, problem.eps),
        )
        # The derivative of the solution needs one step that suits all the variables.
        detail = detail._replace(step=detail.step * jnp.min(context.x_scale) ** 2)
        trial = trial._replace(point=trial.point._replace(detail=detail))
        step, counts = accept_or_reject(trial, is_accepted, may_recover=False)
        return step._replace(state=ProximalState(momentum, counts))

    def rescale(
        self, state: ProximalState, x_scale: Array, is_initial: bool
    ) -> ProximalState | None:
        if is_initial or self.learning_rate is not None or not self.takes_x_scale:
            return None
        return state._replace(momentum=state.momentum._replace(step=jnp.ones_like(x_scale[0])))

    def _forward_backward(
        self, x: Array, gradient: Array, step: Array, x_scale: Array | float = 1.0
    ) -> tuple[Array, Array]:
        """The next point, and a subgradient of the penalty there."""
        if self.prox.entrywise is not None:
            step = step * x_scale * x_scale + jnp.zeros_like(x)
        forward = x - step * gradient
        reached = (self.prox.entrywise or self.prox.operator)(forward, step)
        is_undone = (reached == x) & (forward != x)
        return reached, jnp.where(is_undone, -gradient, (forward - reached) / step)

    def _first_step(
        self, start: Point, old: Momentum, context: Context
    ) -> tuple[Momentum, ProxDetail]:
        squared = dot(context.x_scale * start.grad, context.x_scale * start.grad)
        step = default_scale(old.step, jnp.where(squared > 0, squared, 1))
        step = step if self.learning_rate is None else self.learning_rate + 0 * step
        _, subgradient = self._forward_backward(
            start.x, start.grad, jnp.minimum(step, 1), context.x_scale
        )
        noise = round_off(start, float(jnp.finfo(step.dtype).eps))
        step, noise = select(context.is_first, (step, noise), (old.step, old.noise))
        theta = jnp.where(context.is_checking, 1, old.theta)
        return old._replace(step=step, theta=theta, noise=noise), ProxDetail(subgradient, step)

    def _test_step(
        self, trial: Trial, old: Momentum, eps: float
    ) -> tuple[Array, Momentum, ProxDetail]:
        """Whether to accept the trial; and the next step length and momentum."""
        point, new, rejections = trial.origin, trial.point, trial.counts.rejections
        (origin, gradient), step, is_plain = old.extrapolate(point), old.step, old.theta == 1
        shift, x_scale = new.x - origin, trial.context.x_scale
        squared = dot(shift / x_scale, shift / x_scale)
        # This is the step over the longest that the curvature along it allows.
        ratio = jnp.where(squared > 0, step * dot(new.grad - gradient, shift) / squared, 0.5)
        noise = old.noise + round_off(point, eps ** (2 / 3))
        finite, falls = is_finite(new), new.value <= point.value + noise
        if self.learning_rate is None:
            is_accepted = barrier(finite & falls & (ratio <= 1))
            is_tiny = is_plain & (ratio < _FAR_TOO_SHORT)
            longer = step * jnp.where(is_tiny, _FAST_GROWTH, _GROWTH)
            restarts = ~(finite & falls) | (rejections > 0)
        else:
            is_accepted, is_tiny = barrier(finite & (falls | is_plain)), jnp.zeros((), bool)
            longer, restarts = jnp.minimum(self.learning_rate, 2 * step), ~is_tiny
        least = 0.25 * 0.5 ** rejections.astype(step.dtype)
        shorter = step * jnp.where(finite, jnp.clip(1 / jnp.maximum(ratio, 1), least, 0.5), least)
        # When the value rises, momentum is dropped before the step is shortened.
        if_rejected = old._replace(
            step=jnp.where(restarts & ~is_plain, step, shorter),
            theta=jnp.where(restarts, 1, old.theta),
        )
        # O'Donoghue and Candès: restart where the step turns against the momentum.
        goes_on = (
            ~is_tiny & (dot(shift / x_scale, (new.x - point.x) / x_scale) > 0) & self.acceleration
        )
        if_accepted = old._replace(
            step=longer, theta=jnp.where(goes_on, old.next_theta, 1), x=point.x, grad=point.grad
        )
        momentum = select(is_accepted, if_accepted, if_rejected)
        return is_accepted, momentum, ProxDetail(old.subgradient, step)

    def without_callables(self: Any) -> Any:
        return dataclasses.replace(self, prox=None)

    def is_valid(self) -> Array:
        return self.prox.valid & is_valid_rate(self.learning_rate)

    def limits(self, like: Array) -> tuple[Array, Array] | None:
        return self.prox.limits(like)

    def project(self, x: Array) -> Array:
        return self.prox.into_domain(x)

    def placeholder(self, problem: Problem, x: Array) -> Point:
        point = problem.placeholder(x)
        return point._replace(detail=ProxDetail(point.grad, point.value + 1))

    def add_penalty(self, point: Point) -> Point:
        return point._replace(value=point.value + self.prox.value(point.x))

    def with_derivatives(self, problem: Problem, point: Point, fill: Fill) -> Point:
        return point._replace(grad=fill(lambda p: (p.value - self.prox.value(p.x), p.grad)))

    def optimality(self, point: Point) -> Array:
        """A subgradient of the whole objective. It bounds the gradient mapping of any step."""
        return point.grad + point.detail.subgradient

    def steepest_ascent(self, point: Point) -> Array:
        """The last step's subgradient may be stale or lost in rounding, so it is found anew."""
        x, gradient, prox = point.x, point.grad, self.prox
        if prox.entrywise is None:
            return self.optimality(point)
        is_plain = (x == 0) | (gradient == 0)
        length = float(jnp.finfo(x.dtype).eps) ** 0.5 * abs(x / jnp.where(is_plain, 1, gradient))
        step = jnp.where(is_plain, point.detail.step, length)
        reached = prox.entrywise(x - step * gradient, step)
        if prox.penalty is None:
            return jnp.where(reached == x, 0, gradient)
        return jnp.where(x == 0, -reached / step, gradient + jax.grad(prox.penalty)(x))

    def gradient_step(self, point: Point, length: Array) -> Array:
        return self._forward_backward(point.x, point.grad, length)[0]

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        image = self._image(problem, solution, z)
        return z - image, self.evaluate(problem, image).value

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        # One more step leaves a solution where it is, and makes a zero's derivative exactly zero.
        return super().point_at(problem, solution, self._image(problem, solution, z))

    def _image(self, problem: Problem, solution: Point, z: Array) -> Array:
        return self.gradient_step(problem.evaluate(z), lax.stop_gradient(solution.detail.step))


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    prox: Prox,
    acceleration: bool = True,
    learning_rate: ArrayLike | None = None,
    **options: Unpack[Smooth],
) -> Result:
    """Minimise ``fun(x, *args)`` + g(x) by the steps

        x ← prox(v + β·(v - v₋), t),   v = x - t·∇f(x),

    where v₋ is v at the iterate before. β is FISTA's momentum, which restarts whenever it stops
    helping. See Beck and Teboulle (2009), "A fast iterative shrinkage-thresholding algorithm for
    linear inverse problems", and O'Donoghue and Candès (2015), "Adaptive restart for accelerated
    gradient schemes".

    Args:
        fun: The smooth part. ``result.fun`` includes g, and ``result.jac`` does not.
        prox: g, from `jqn.prox`.
        acceleration: ``False`` gives ISTA: β = 0.
        learning_rate: A fixed t. By default it is found by backtracking, and may grow again.
        gtol: Stop when no entry of a subgradient of ``fun`` + g exceeds this.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return jnp.sum((x - jnp.array([-2.0, 0.3])) ** 2) / 2
    >>> result = jqn.proximal_gradient.run(fun, jnp.ones(2), prox=jqn.prox.l1(0.5))
    >>> result.x.round(3).tolist()
    [-1.5, 0.0]
    """
    make_method = functools.partial(ProximalGradient.parse, prox, learning_rate, acceleration)
    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, prox: Prox, jac: Jac = None) -> State:
    """Take one iteration of `run`, with the ``prox`` that `init` was given.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> state = jqn.proximal_gradient.init(jnp.square, 1.0, prox=jqn.prox.l1(5.0))
    >>> float(jqn.proximal_gradient.update(jnp.square, state, prox=jqn.prox.l1(5.0)).x)
    0.0
    """

    def revise(method: ProximalGradient, problem: Problem) -> ProximalGradient:
        return dataclasses.replace(method, prox=FlatProx.parse(prox, problem))

    return driver.update(ProximalGradient, fun, state, args, jac, revise)
