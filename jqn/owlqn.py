"""OWL-QN: the limited-memory quasi-Newton method for a smooth function plus an L1 penalty."""

import functools
from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core import driver
from jqn._core.arithmetic import dot
from jqn._core.entry import carried_out, init_of
from jqn._core.layout import Layout, is_known
from jqn._core.method import Pinned, Step, Turn
from jqn._core.options import Smooth, checked_memory
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, record, static
from jqn._core.state import State
from jqn._curvature.history import History
from jqn._curvature.operator import InverseHessian, Limited
from jqn._curvature.precond import Precond
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.path import BentRay
from jqn._linesearch.search import LineSearch

__all__ = ["init", "run", "update"]

_Memory = tuple[History, Course]


@record
class _OWLQN(Descender):
    l1: Array
    memory: int = static()

    linesearch = LineSearch.named("backtracking")

    @classmethod
    def parse(cls, l1: PyTree, memory: int, problem: Problem) -> "_OWLQN":
        layout = problem.layout
        weights = layout.match(l1, "l1", broadcast=True, absent=0.0)
        for weight, variable in zip(weights, layout.variables, strict=True):
            if variable.is_complex and (not is_known(weight) or np.any(weight)):
                raise ValueError("l1 must be 0 for a complex leaf of x0, which has no orthants.")
        return cls(layout.weights(l1, "l1", problem.dtype), checked_memory(memory))

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        history = History.empty(self.memory, blank.x, Precond())
        history = history.filled_from(earlier[0]) if earlier else history
        return history, Course.begin(blank.x.dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        history, course = memory
        pseudo, at_zero = self.residual(point), self.pinned(point).mask
        direction = -history.times(pseudo, Precond())
        # The paper aligns every entry. That takes 3 to 25 times the evaluations on correlated
        # features, and only the entries at a kink need it for the direction to descend.
        aligned = jnp.sign(direction) == -jnp.sign(pseudo)
        direction = jnp.where(aligned | ~at_zero, direction, 0)
        step, pair, forget = self.descend(problem, point, direction, course, turn)
        # Without the variables that stayed at zero, H inverts the Hessian of the others.
        stayed = at_zero & (step.point.x == 0) & ~turn.first
        pair = pair._replace(y=jnp.where(stayed, 0, pair.y))
        history = history.emptied(forget).pushed(pair, Precond(), turn)
        return step._replace(memory=(history, step.memory))

    def is_valid(self) -> Array:
        return jnp.all((self.l1 >= 0) & (self.l1 < np.inf))

    def penalised(self, point: Point) -> Point:
        return point._replace(value=point.value + dot(self.l1, abs(point.x)))

    def residual(self, point: Point) -> Array:
        """The pseudo-gradient: the subgradient of least norm."""
        at_zero = point.grad - jnp.clip(point.grad, -self.l1, self.l1)
        return jnp.where(point.x == 0, at_zero, point.grad + self.l1 * jnp.sign(point.x))

    def path(self, point: Point, direction: Array) -> BentRay:
        """It stays in the orthant that it sets out in, where the penalty is linear."""
        orthant = jnp.sign(jnp.where(point.x == 0, direction, point.x))
        shrinks = (self.l1 > 0) & (orthant * direction < 0)
        wall = jnp.where(shrinks, 0, jnp.where(direction > 0, jnp.inf, -jnp.inf))
        return BentRay.toward(point.x, direction, wall.astype(direction.dtype), self.l1 * orthant)

    def pinned(self, point: Point) -> Pinned:
        return Pinned((point.x == 0) & (self.l1 > 0), jnp.zeros_like(point.x))

    def hess_inv(self, memory: _Memory, layout: Layout) -> InverseHessian:
        return InverseHessian(Limited(memory[0], Precond()), layout)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    l1: PyTree,
    memory: int = 10,
    **options: Unpack[Smooth],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` + Σ l1ᵢ·|xᵢ|, with exact zeros.

    Each iteration takes the L-BFGS direction for the pseudo-gradient

        ◇ᵢ = ∇fᵢ + l1ᵢ·sign(xᵢ), or where xᵢ = 0, ∇fᵢ - clip(∇fᵢ, -l1ᵢ, l1ᵢ),

    lets a variable leave zero only with the sign of -◇ᵢ, and backtracks along a path on which no
    variable crosses zero. The pairs come from the gradient of ``fun`` alone.

    See Andrew and Gao (2007), "Scalable training of L1-regularized log-linear models".

    Args:
        fun: The smooth part. ``result.fun`` includes the penalty, and ``result.jac`` does not.
        l1: The penalty's weights: a scalar or a pytree like ``x0``. 0 exempts a variable.
        gtol: Stop when no entry of the pseudo-gradient exceeds this.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> target = jnp.array([-2.0, 0.3, 1.0])
    >>> result = jqn.owlqn.run(lambda x: jnp.sum((x - target) ** 2) / 2, jnp.ones(3), l1=0.5)
    >>> result.x.round(4).tolist()
    [-1.5, 0.0, 0.5]
    """
    return driver.plan(functools.partial(_OWLQN.parse, l1, memory), fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does. The state carries ``l1``.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 1) ** 2 / 2
    >>> float(jqn.owlqn.update(fun, jqn.owlqn.init(fun, 0.5, l1=2.0)).x)
    0.0
    """
    return driver.update(_OWLQN, fun, state, args, jac)
