"""OWL-QN: the limited-memory quasi-Newton method for a smooth function plus an L1 penalty.

See Andrew and Gao (2007), algorithm 1.
"""

import functools
from typing import Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import dot
from jqn._loop import Context, Method, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.method import Fill
from jqn._problem import Args, Fun, Jac, Layout, Point, Problem, Smooth
from jqn._problem.bounds import ActiveSet
from jqn._problem.layout import is_known
from jqn._problem.options import checked_memory
from jqn._pytree import PyTree, record, static
from jqn._steps.line_search import LineSearch, line_search
from jqn._steps.paths import ProjectedRay
from jqn.solvers.quasi_newton.history import IDENTITY
from jqn.solvers.quasi_newton.inverse_hessian import InverseHessian, LimitedModel
from jqn.solvers.quasi_newton.lbfgs import LBFGS, LBFGSState

__all__ = ["init", "run", "update"]


@record
class OWLQN(Method):
    l1: Array
    memory: int = static()

    linesearch = LineSearch.named("backtracking")
    adapts_scaling = True

    @classmethod
    def parse(cls, l1: PyTree, memory: int, problem: Problem) -> "OWLQN":
        layout = problem.layout
        weights = layout.match(l1, "l1", broadcast=True, absent=0.0)
        for weight, variable in zip(weights, layout.variables, strict=True):
            if variable.is_complex and (not is_known(weight) or np.any(weight)):
                raise ValueError("l1 must be 0 for a complex leaf of x0, which has no orthants.")
        return cls(layout.weights(l1, "l1", problem.dtype), checked_memory(memory))

    def initial_state(self, start: Point, previous: LBFGSState | None) -> LBFGSState:
        return LBFGS(IDENTITY, self.memory, self.linesearch).initial_state(start, previous)

    def step(self, problem: Problem, point: Point, state: LBFGSState, context: Context) -> Step:
        history, search = state.history.for_pass(context), state.search
        pseudo_gradient, at_zero = self.optimality(point), self.active_set(point).mask
        direction = -history.matvec(pseudo_gradient)
        # The paper aligns every entry. That takes 3 to 25 times the evaluations on correlated
        # features, and only the entries at a kink need it for the direction to descend.
        is_aligned = jnp.sign(direction) == -jnp.sign(pseudo_gradient)
        direction = jnp.where(is_aligned | ~at_zero, direction, 0)
        step, search, pair, failed = line_search(
            self, problem, point, direction, search, context, self._ray_in_orthant
        )
        # Without the variables that stayed at zero, H inverts the Hessian of the others.
        stayed = at_zero & (step.point.x == 0) & ~context.is_first
        pair = pair._replace(y=jnp.where(stayed, 0, pair.y))
        history = history.clear_if(failed).update(pair, context)
        return step._replace(state=LBFGSState(history.after_pass(state.history, context), search))

    def rescale(self, state: LBFGSState, x_scale: Array, is_initial: bool) -> LBFGSState | None:
        return LBFGS(IDENTITY, self.memory, self.linesearch).rescale(state, x_scale, is_initial)

    def is_valid(self) -> Array:
        return jnp.all((self.l1 >= 0) & (self.l1 < np.inf))

    def add_penalty(self, point: Point) -> Point:
        return point._replace(value=point.value + dot(self.l1, abs(point.x)))

    def with_derivatives(self, problem: Problem, point: Point, fill: Fill) -> Point:
        return point._replace(grad=fill(lambda p: (p.value - dot(self.l1, abs(p.x)), p.grad)))

    def optimality(self, point: Point) -> Array:
        """The pseudo-gradient: the subgradient of least norm."""
        at_zero = point.grad - jnp.clip(point.grad, -self.l1, self.l1)
        return jnp.where(point.x == 0, at_zero, point.grad + self.l1 * jnp.sign(point.x))

    def _ray_in_orthant(self, x: Array, direction: Array) -> ProjectedRay:
        """It stays in the orthant that it sets out in, where the penalty is linear."""
        orthant = jnp.sign(jnp.where(x == 0, direction, x))
        shrinks = (self.l1 > 0) & (orthant * direction < 0)
        bound = jnp.where(shrinks, 0, jnp.where(direction > 0, jnp.inf, -jnp.inf))
        return ProjectedRay.toward(x, direction, bound.astype(x.dtype), self.l1 * orthant)

    def active_set(self, point: Point) -> ActiveSet:
        return ActiveSet((point.x == 0) & (self.l1 > 0), jnp.zeros_like(point.x))

    def hess_inv(self, state: LBFGSState, layout: Layout) -> InverseHessian:
        return InverseHessian(LimitedModel(state.history), layout)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    l1: PyTree,
    memory: int = 10,
    **options: Unpack[Smooth],
) -> Result:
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
    return driver.run(functools.partial(OWLQN.parse, l1, memory), fun, x0, args, options)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does. The state carries ``l1``.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 1) ** 2 / 2
    >>> float(jqn.owlqn.update(fun, jqn.owlqn.init(fun, 0.5, l1=2.0)).x)
    0.0
    """
    return driver.update(OWLQN, fun, state, args, jac)
