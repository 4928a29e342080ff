"""A trust-region Newton method that needs only products with the Hessian.

See Nocedal and Wright, Numerical Optimization, algorithms 4.1 and 7.2.
"""

import functools
from typing import NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._linalg.conjugate_gradients import conjugate_gradients
from jqn._linalg.vectors import dot, inf_norm, norm
from jqn._loop import Context, Result, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.trial import Proposal, TrialCounts, evaluate_trial
from jqn._problem import Args, Fun, Point, Problem
from jqn._problem.layout import held_arrays
from jqn._pytree import PyTree, record, stored
from jqn._steps import trust_region
from jqn._steps.trust_region import Region
from jqn.solvers.newton.hessian import Hessian, SecondOrder, WithHessian, update

__all__ = ["init", "run", "update"]

_LOOSEST_FORCING = 0.1
_SWEEPS = 5  # In exact arithmetic, conjugate gradients would need one sweep of n products.


@stored
class NewtonCGState(NamedTuple):
    region: Region
    first_gradient: Array  # its infinity norm
    counts: TrialCounts


@record
class NewtonCG(SecondOrder):
    hessian: Hessian

    def initial_state(self, start: Point, previous: NewtonCGState | None) -> NewtonCGState:
        size = jnp.asarray(previous.first_gradient if previous else 0, start.x.dtype)
        region = Region.initial(start.x)
        return NewtonCGState(region, jnp.nan_to_num(size, posinf=0), TrialCounts.zero())

    def step(self, problem: Problem, point: Point, state: NewtonCGState, context: Context) -> Step:
        region, first, counts = state
        region = trust_region.set_first_radius(region, point.x, context)
        propose = functools.partial(self._truncated_cg, problem, point, region, first, context)
        trial, region = evaluate_trial(self, problem, point, counts, context, propose, region)
        reduction = trust_region.measure_reduction(region, point, trial.point, problem.eps)
        region = trust_region.update_radius(region, reduction, trial)
        cost = 1 + self.hessian.evaluations
        step, counts = trust_region.accept_or_reject(trial, reduction.is_sufficient, region, cost)
        first = jnp.where(context.is_first, jnp.maximum(first, inf_norm(trial.point.grad)), first)
        return step._replace(state=NewtonCGState(region, first, counts))

    def rescale(self, state: NewtonCGState, x_scale: Array, is_initial: bool) -> NewtonCGState:
        return state

    def _truncated_cg(
        self, problem: Problem, point: Point, region: Region, first: Array, context: Context
    ) -> Proposal:
        matvec, scale = self.hessian.operator(problem, point.x), context.x_scale
        forcing = jnp.minimum(_LOOSEST_FORCING, jnp.sqrt(inf_norm(point.grad) / first))
        size = inf_norm(scale * point.grad)  # It keeps the squares from overflow and underflow.
        target, maxiter = -scale * point.grad / size, _SWEEPS * point.x.size
        end = conjugate_gradients(
            lambda v: scale * matvec(scale * v) / size, target, forcing, maxiter, region.radius
        )
        predicted = size * dot(target + end.residual, end.step) / 2
        region = region._replace(
            length=norm(end.step), predicted=predicted, on_boundary=end.is_blocked
        )
        return Proposal(point.x + scale * end.step, region, self.hessian.evaluations)


@checks_arguments
def run(fun: Fun, x0: PyTree, args: Args = (), **options: Unpack[WithHessian]) -> Result:
    """Minimise ``fun(x, *args)`` in O(n) memory, by steps p that nearly minimise

        ∇fᵀp + pᵀHp / 2   within a trust region ‖p‖ ≤ Δ.

    Conjugate gradients find p, and stop at the boundary or at negative curvature. See Steihaug
    (1983), "The conjugate gradient method and trust regions in large scale optimization".

    The arguments are those of `jqn.newton.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> result = jqn.newton_cg.run(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(1000))
    >>> round(float(result.x.mean()), 3)
    2.0
    """

    def make_method(problem: Problem) -> NewtonCG:
        return NewtonCG(Hessian.parse(options, args, held_arrays(x0), problem))

    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)
