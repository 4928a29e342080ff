"""The proximal gradient method, with or without momentum."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn import prox as proxes
from jqn._box.bounds import Box
from jqn._core import driver
from jqn._core.arithmetic import dot, once, total
from jqn._core.floor import is_finite, rounding
from jqn._core.layout import Layout
from jqn._core.options import checked_positive
from jqn._core.problem import Point, Problem, as_data
from jqn._core.program import Traced, trace
from jqn._core.pytree import PyTree, choose, record, static
from jqn._core.rate import is_valid_rate
from jqn._core.state import State
from jqn._core.stepper import Stepper, Trial
from jqn._curvature.history import kept_scale

# The step grows by this at each iteration, as the curvature along the path may fall. Faster growth
# excites the stiff directions, and the restarts that follow took up to five times the evaluations.
_GROWTH = 1.02
# A step that is this small a share of what the curvature allows grows by the larger factor.
_TIMID, _LEAP = 0.01, 4.0


@record
class FlatProx:
    """A `jqn.prox.Prox`, traced as functions of a flat vector."""

    operator: Traced
    penalty: Traced | None
    valid: Array

    @classmethod
    def parse(cls, prox: Any, problem: Problem, layout: Layout | None = None) -> "FlatProx":
        """It acts on x, or on vectors of another ``layout``."""
        if not isinstance(prox, proxes.Prox):
            raise TypeError(
                f"prox must come from jqn.prox, such as jqn.prox.l1(0.1), and not be {prox!r}. "
                "For your own, use jqn.prox.custom(operator, penalty)."
            )
        layout, dtype = layout or problem.layout, problem.dtype
        parameters: Any = prox._parameters
        is_flat = prox._entrywise and not any(variable.is_complex for variable in layout.variables)
        if is_flat and prox._entrywise == "bounds":
            parameters = jax.tree.leaves(Box.parse(parameters, problem, layout))
        elif is_flat:
            parameters = [layout.weights(each, "The prox's strength", dtype) for each in parameters]
        prox = dataclasses.replace(prox, _parameters=as_data(tuple(parameters)))
        vector = problem.typed((layout.size,))

        def operator(v: Array, step: Array) -> Array:
            if is_flat:
                return jnp.asarray(prox(v, step))
            return layout.flat(prox(layout.tree(v), step), "What the prox returns", dtype)

        def penalty(x: Array) -> Array:
            return prox.value(x if is_flat else layout.tree(x)).astype(dtype).reshape(())

        return cls(
            trace(operator, vector, problem.typed(())),
            None if prox._penalty is None else trace(penalty, vector),
            prox._valid if isinstance(prox._valid, Array) else np.asarray(prox._valid),  # type: ignore[arg-type]
        )

    def value(self, x: Array) -> Array | float:
        """A constraint is taken to hold: every x comes from its projection."""
        return 0.0 if self.penalty is None else self.penalty(x)

    def inside(self, x: Array) -> Array:
        """x, or a point near it where g is finite."""
        if self.penalty is None:
            return jnp.where(self.valid, self.operator(x, jnp.ones_like(x[0])), x)
        is_inside = jnp.isfinite(self.value(x)) | ~jnp.isfinite(total(x - x))
        return jnp.where(is_inside, x, self.operator(x, jnp.ones_like(x[0])))


class Detail(NamedTuple):
    subgradient: Array  # of the penalty
    step: Array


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

    def ahead(self, point: Point) -> tuple[Array, Array]:
        """The extrapolated point, and the gradient there if f is quadratic."""
        beta = (self.theta - 1) / self.next_theta
        return point.x + beta * (point.x - self.x), point.grad + beta * (point.grad - self.grad)


@record
class Proximal(Stepper):
    prox: FlatProx
    learning_rate: Array | None
    acceleration: bool = static()

    is_definite = False
    recovers = False

    @classmethod
    def parse(cls, prox: Any, learning_rate: Any, acceleration: bool, problem: Problem) -> Any:
        if learning_rate is not None:
            learning_rate = checked_positive("learning_rate", learning_rate).astype(problem.dtype)
        return cls(FlatProx.parse(prox, problem), learning_rate, bool(acceleration))

    def stored(self) -> "Proximal":
        nothing: Any = None
        return dataclasses.replace(self, prox=nothing)

    def is_valid(self) -> Array:
        return self.prox.valid & is_valid_rate(self.learning_rate)

    def feasible(self, x: Array) -> Array:
        return self.prox.inside(x)

    def unevaluated(self, problem: Problem, x: Array) -> Point:
        blank = problem.unevaluated(x)
        return blank._replace(detail=Detail(blank.grad, blank.value + 1))

    def penalised(self, point: Point) -> Point:
        return point._replace(value=point.value + self.prox.value(point.x))

    def residual(self, point: Point) -> Array:
        """A subgradient of the whole objective. It bounds the gradient mapping of any step."""
        subgradient: Array = point.grad + point.detail.subgradient
        return subgradient

    def downhill(self, point: Point, step: Array) -> Array:
        return self._forward_backward(point.x, point.grad, step)[0]

    def novice(self, blank: Point, earlier: Momentum | None) -> Momentum:
        zero = blank.value
        step = earlier.step.astype(zero.dtype) if earlier else zero
        return Momentum(step, zero + 1, blank.x, blank.grad, blank.grad, zero)

    def begun(self, point: Point, memory: Momentum) -> tuple[Point, Momentum]:
        squared = dot(point.grad, point.grad)
        step = kept_scale(memory.step, jnp.where(squared > 0, squared, 1))
        step = step if self.learning_rate is None else self.learning_rate + 0 * step
        _, subgradient = self._forward_backward(point.x, point.grad, jnp.minimum(step, 1))
        noise = rounding(point, float(jnp.finfo(step.dtype).eps))
        memory = memory._replace(step=step, noise=noise)
        return point._replace(detail=Detail(subgradient, step)), memory

    def proposed(self, problem: Problem, point: Point, memory: Momentum, refusals: Array) -> Trial:
        x, subgradient = self._forward_backward(*memory.ahead(point), memory.step)
        return Trial(x, memory._replace(subgradient=subgradient))

    def reviewed(
        self, problem: Problem, point: Point, trial: Point, memory: Momentum, refusals: Array
    ) -> tuple[Array, Point, Momentum]:
        (origin, gradient), step, is_plain = memory.ahead(point), memory.step, memory.theta == 1
        shift = trial.x - origin
        length = dot(shift, shift)
        # The step, as a share of the longest that the curvature along it allows.
        share = jnp.where(length > 0, step * dot(trial.grad - gradient, shift) / length, 0.5)
        noise = memory.noise + rounding(point, problem.eps ** (2 / 3))
        finite, falls = is_finite(trial), trial.value <= point.value + noise
        if self.learning_rate is None:
            taken = once(finite & falls & (share <= 1))
            leaps = is_plain & (share < _TIMID)
            longer = step * jnp.where(leaps, _LEAP, _GROWTH)
            restarts = ~(finite & falls) | (refusals > 0)
        else:
            taken, leaps = once(finite & (falls | is_plain)), jnp.zeros((), bool)
            longer, restarts = jnp.minimum(self.learning_rate, 2 * step), ~leaps
        least = 0.25 * 0.5 ** refusals.astype(step.dtype)
        shorter = step * jnp.where(finite, jnp.clip(1 / jnp.maximum(share, 1), least, 0.5), least)
        # Momentum is the first suspect when the value rises.
        refused = memory._replace(
            step=jnp.where(restarts & ~is_plain, step, shorter),
            theta=jnp.where(restarts, 1, memory.theta),
        )
        # O'Donoghue and Candès: restart where the step turns against the momentum.
        coasts = ~leaps & (dot(shift, trial.x - point.x) > 0) & self.acceleration
        advanced = memory._replace(
            step=longer, theta=jnp.where(coasts, memory.next_theta, 1), x=point.x, grad=point.grad
        )
        reached = trial._replace(detail=Detail(memory.subgradient, step))
        return taken, reached, choose(taken, advanced, refused)

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        image = self._image(problem, solution, z)
        return z - image, self.evaluate(problem, image).value

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        # One more step leaves a solution where it is, and makes a zero's derivative exactly zero.
        return super().point_at(problem, solution, self._image(problem, solution, z))

    def _image(self, problem: Problem, solution: Point, z: Array) -> Array:
        return self.downhill(problem.evaluate(z), jax.lax.stop_gradient(solution.detail.step))

    def _forward_backward(self, x: Array, gradient: Array, step: Array) -> tuple[Array, Array]:
        """The next point, and a subgradient of the penalty there."""
        forward = x - step * gradient
        reached = self.prox.operator(forward, step)
        is_undone = (reached == x) & (forward != x)
        return reached, jnp.where(is_undone, -gradient, (forward - reached) / step)


def update(fun: Callable[..., Any], state: State, args: Any, jac: Any, prox: PyTree) -> State:
    def revise(method: Proximal, problem: Problem) -> Proximal:
        return dataclasses.replace(method, prox=FlatProx.parse(prox, problem))

    return driver.update(Proximal, fun, state, args, jac, revise)


def as_constraint(projection: Any) -> proxes.Prox:
    if not isinstance(projection, proxes.Prox):
        return proxes.projection(projection)
    if projection._penalty is not None:
        raise ValueError("projection is a penalty, not a set: give it as a prox.")
    return projection
