"""The steps of `large_newton.py` from products with the Jacobian, which is never formed."""

from collections.abc import Mapping
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg import krylov
from jqn._linalg.inverse import Aids, Linear
from jqn._linalg.vectors import inf_norm, norm, pseudorandom
from jqn._loop import Context, Status
from jqn._problem import Box, Point
from jqn._problem.preconditioner import Precond
from jqn._problem.residuals import System
from jqn._pytree import cond, record, static
from jqn._steps.jacobians import MATRIX_FREE_ADVICE
from jqn._steps.linear_model import MatrixFreeModel
from jqn.solvers.roots.large_newton import EXCUSED, LargeNewton, Request, Solved
from jqn.solvers.roots.open_method import Attempt, RootState
from jqn.solvers.roots.root_finder import RootFinder
from jqn.solvers.roots.scaling import Equilibration, levelled, reciprocal
from jqn.solvers.roots.steps import step_for

_MOST_DAMPED_PRODUCTS = 200  # A damped step need only gain something.
_SAMPLES, _SWEEPS = 6, 2
_STRIDE = 41  # between the seeds of samples, since neighbouring ones give nearly the same vector


@record
class NewtonKrylov(LargeNewton):
    precond: Precond
    box: Box | None
    has_transpose: bool = static()
    xtol: Array | None = None

    @property
    def messages(self) -> Mapping[Status, str]:  # type: ignore[override]
        usual = RootFinder.messages
        return {
            **usual,
            Status.NON_FINITE: usual[Status.NON_FINITE] + MATRIX_FREE_ADVICE,
            Status.NO_PROGRESS: usual[Status.NO_PROGRESS]
            + " The linear solves may also have failed: give precond, or use jac_sparsity,"
            + " which also replaces a derivative that is NaN.",
        }

    def is_valid(self) -> Array:
        return super().is_valid() & self.precond.is_valid(is_definite=False)

    def may_lack_derivatives(self, problem: System) -> bool:
        return False

    def least_sizes(self, x: Array, state: RootState, context: Context) -> Array:
        """A Krylov solve leaves each variable with errors in proportion to the largest."""
        scales = state.scaling.scales
        return inf_norm((abs(x) + context.distance) / scales) * scales

    def measure(
        self, system: System, point: Point, state: RootState, context: Context
    ) -> tuple[Equilibration, Array, Array]:
        _, jvp, vjp, _ = system.linearise(point.x)
        x, scaling, eps = point.x, state.scaling, system.eps
        # After a short step, the last scaling is still good.
        is_far = context.is_first | (8 * scaling.length(state.own.step) > scaling.length(x))
        is_plain = state.attempts.is_at(Attempt.PLAIN)
        scaling = cond(
            is_far,
            lambda: self._equilibrate(jvp, vjp, context.x_scale + 0 * x, is_plain),
            lambda: scaling,
        )
        sizes = abs(x) + eps**2 * self.least_sizes(x, state._replace(scaling=scaling), context)
        is_near = scaling.misfit(point.detail.residuals) <= eps**0.5 * scaling.length(x)
        rounding = cond(is_near, lambda: eps * _absolute_product(jvp, sizes), lambda: 0 * x)
        return scaling, rounding, jnp.int32(1)

    def _equilibrate(
        self, jvp: Linear, vjp: Linear, x_scale: Array, is_plain: Any
    ) -> Equilibration:
        """From estimates, so only rows and columns that are far smaller than the rest change."""

        def sweep(_: Array, last: Equilibration) -> Equilibration:
            slopes = _absolute_product(jvp, last.scales)
            weights = reciprocal(jnp.where(is_plain, inf_norm(slopes), levelled(slopes)), 1)
            if not self.has_transpose:
                return last._replace(weights=weights)
            slopes = levelled(x_scale * _absolute_product(vjp, weights))
            return Equilibration(x_scale * jnp.where(is_plain, 1, reciprocal(slopes, 1)), weights)

        start = Equilibration(x_scale, x_scale)
        return cast(Equilibration, lax.fori_loop(jnp.int32(0), jnp.int32(_SWEEPS), sweep, start))

    def solve(self, system: System, request: Request) -> Solved:
        point, own, (scales, weights) = request.point, request.state.own, request.state.scaling
        residuals, eps = point.detail.residuals, system.eps
        _, jvp, vjp, _ = system.linearise(point.x)
        # An inexact solve would spend itself on the largest rounding errors, and miss small rows.
        is_excused = abs(residuals) <= EXCUSED * own.rounding
        is_excused &= request.is_refined
        target = -weights * jnp.where(is_excused, 0, residuals)
        size = inf_norm(target)
        target *= reciprocal(size, 0)
        is_small = target.size <= krylov.RESTART  # One cycle of GMRES then solves it exactly.

        def matvec(step: Array) -> Array:
            return weights * jvp(scales * step)

        def precond(vector: Array) -> Array:
            return vector if self.precond.is_identity else self.precond(vector / weights) / scales

        def newton() -> krylov.KrylovSolution:
            return krylov.solve(matvec, target, eps if is_small else request.forcing(eps), precond)

        def damped() -> krylov.KrylovSolution:
            """By conjugate gradients on ‖F‖²; or with no transpose, along the last step."""
            if not self.has_transpose:
                step = own.step * (request.radius * reciprocal(size * norm(own.step / scales), 0))
                return krylov.KrylovSolution(step / scales, target - weights * jvp(step))
            products = (lambda v: weights * jvp(v)), (lambda v: vjp(weights * v))
            model = MatrixFreeModel(
                -size * target,
                jnp.ones_like(target),
                *products,
                most_products=_MOST_DAMPED_PRODUCTS,
            )
            step = step_for(model, scales, point, request.radius, self.box, is_small)[0] / size
            return krylov.KrylovSolution(step / scales, target - weights * jvp(step))

        step, residual = cond(request.radius < jnp.inf, damped, newton)
        left = norm(residual) * reciprocal(norm(target), 0)
        return Solved(size * scales * step, left, jnp.int32(1))

    def solving_aids(self, problem: System, point: Point, is_active: Array) -> Aids:
        _, jvp, vjp, _ = problem.linearise(point.x)
        ones = jnp.ones_like(point.x)
        scales, weights = lax.stop_gradient(self._equilibrate(jvp, vjp, ones, False))

        def precond(vector: Array, transposed: bool) -> Array:
            if not transposed:
                return self.precond(vector)
            try:
                return cast(Array, jax.vjp(self.precond, ones)[1](vector)[0])
            except ValueError:  # It calls the host, or has a loop. It may well be symmetric.
                return self.precond(vector)

        return Aids((weights, scales), None if self.precond.is_identity else precond)


def _absolute_product(product: Linear, vector: Array) -> Array:
    """About |J|·vector: the largest of a few products with random signs."""

    def add_sample(index: Array, largest: Array) -> Array:
        random = pseudorandom(vector, _STRIDE * index)
        signs = jnp.where(random < 0, -1, 1) * (1 - abs(random) / 4)
        return jnp.maximum(largest, abs(product(signs * vector)))

    return cast(Array, lax.fori_loop(jnp.int32(0), jnp.int32(_SAMPLES), add_sample, 0 * vector))
