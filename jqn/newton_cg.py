"""A trust-region Newton method that needs only products with the Hessian."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, largest, norm
from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.linear.conjugate import conjugate_gradients
from jqn._core.options import Smooth
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, record
from jqn._core.stepper import Trial
from jqn._core.trust import Region, TrustRegion, first_radius
from jqn._curvature.exact import Hessian
from jqn._newton import SecondOrder, plan, update

__all__ = ["init", "run", "update"]

_LOOSEST_FORCING = 0.1
_SWEEPS = 5  # In exact arithmetic, conjugate gradients would need one sweep of n products.

_Memory = tuple[Region, Array]  # with the size of the first gradient


@record
class _NewtonCG(SecondOrder, TrustRegion):
    hessian: Hessian

    @property
    def evaluations(self) -> int:
        return 1 + self.hessian.evaluations

    def novice(self, blank: Point, earlier: _Memory | None) -> _Memory:
        first = jnp.asarray(earlier[1] if earlier else 0, blank.x.dtype)
        return Region.blank(blank.x), jnp.nan_to_num(first, posinf=0)

    def begun(self, point: Point, memory: _Memory) -> tuple[Point, _Memory]:
        region = memory[0]._replace(radius=first_radius(point.x))
        return point, (region, jnp.maximum(memory[1], largest(point.grad)))

    def proposed(self, problem: Problem, point: Point, memory: _Memory, refusals: Array) -> Trial:
        region, first = memory
        size, times = largest(point.grad), self.hessian.linear(problem, point.x)
        forcing = jnp.minimum(_LOOSEST_FORCING, jnp.sqrt(size / first))
        target = -point.grad / size  # So that no square overflows or underflows.
        end = conjugate_gradients(
            lambda v: times(v) / size, target, forcing, _SWEEPS * target.size, region.radius
        )
        predicted = size * dot(target + end.residual, end.step) / 2
        region = region._replace(length=norm(end.step), predicted=predicted, is_cut=end.blocked)
        return Trial(point.x + end.step, (region, first), self.hessian.evaluations)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    hess: Callable[..., PyTree] | None = None,
    hessp: Callable[..., PyTree] | None = None,
    **options: Unpack[Smooth],
) -> Plan:
    """Minimise ``fun(x, *args)`` in O(n) memory, by steps p that nearly minimise

        ∇fᵀp + pᵀHp / 2   within a trust region ‖p‖ ≤ Δ.

    Conjugate gradients find p, and stop at the boundary or where H bends down. See Steihaug
    (1983), "The conjugate gradient method and trust regions in large scale optimization".

    The arguments are those of `jqn.newton.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> result = jqn.newton_cg.run(lambda x: jnp.sum(jnp.cosh(x - 2)), jnp.zeros(1000))
    >>> round(float(result.x.mean()), 3)
    2.0
    """
    return plan(lambda hessian, _: _NewtonCG(hessian), fun, x0, args, hess, hessp, options)


init = init_of(run)
