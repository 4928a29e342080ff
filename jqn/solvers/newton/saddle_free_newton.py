"""The saddle-free Newton method, which steps by the Hessian's absolute eigenvalues.

See Pascanu, Dauphin, Ganguli and Bengio (2014).
"""

import functools
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.damped import in_eigenbasis, step_within_radius
from jqn._linalg.dense import call_lapack, matmul
from jqn._linalg.vectors import dot, inf_norm, norm, pseudorandom, row, set_row
from jqn._loop import Context, Result, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import round_off
from jqn._loop.status import is_running
from jqn._loop.trial import Proposal, TrialCounts, evaluate_trial
from jqn._problem import Args, Fun, Point, Problem
from jqn._problem.layout import held_arrays
from jqn._pytree import PyTree, cond, record, static, stored
from jqn._steps import trust_region
from jqn._steps.trust_region import Region
from jqn.solvers.newton.hessian import Hessian, SecondOrder, WithHessian, update

__all__ = ["init", "run", "update"]

_LARGEST_DENSE = 200  # Here, an eigendecomposition costs a few milliseconds.
_SUBSPACE = 30
_PUSH = 0.25  # the fraction of the radius by which a step leaves a saddle's stable manifold


@stored
class _Spectrum(NamedTuple):
    values: Array  # rising
    vectors: Array  # in rows; they are orthonormal in the scaled variables

    def is_indefinite(self, eps: float) -> Array:
        return self.values[0] < -(eps**0.75) * inf_norm(self.values)


@stored
class SaddleFreeState(NamedTuple):
    region: Region
    spectrum: _Spectrum
    counts: TrialCounts


@record
class SaddleFree(SecondOrder):
    """It decomposes the Hessian as soon as it reaches a point, so it never stops on a saddle."""

    hessian: Hessian
    size: int = static()

    def initial_state(self, start: Point, previous: Any) -> SaddleFreeState:
        zeros = jnp.zeros(self.size, start.x.dtype)
        spectrum = _Spectrum(zeros, jnp.outer(zeros, jnp.zeros_like(start.x)))
        return SaddleFreeState(Region.initial(start.x), spectrum, TrialCounts.zero())

    def step(self, problem: Problem, point: Point, state: Any, context: Context) -> Step:
        (region, old, counts), eps, cost = state, problem.eps, self.hessian.evaluations
        region = trust_region.set_first_radius(region, point.x, context)
        propose = functools.partial(self._propose, point, region, old, eps)
        trial, region = evaluate_trial(self, problem, point, counts, context, propose, region)
        reduction = trust_region.measure_reduction(region, point, trial.point, eps)
        region = trust_region.update_radius(region, reduction, trial)
        is_accepted = reduction.is_sufficient
        step, counts = trust_region.accept_or_reject(trial, is_accepted, region)

        is_due = (context.is_first | step.moved) & is_running(step.status)
        is_due &= context.budget - step.nfev >= cost
        decompose = functools.partial(self._spectrum, problem, step.point, point, old, context)
        new = cond(is_due, decompose, lambda: old)
        by_curvature = -new.values[0] * (_PUSH * region.radius) ** 2 / 2
        on_saddle = new.is_indefinite(eps) & (by_curvature > round_off(step.point, eps))
        return step._replace(
            state=SaddleFreeState(region, new, counts),
            nfev=step.nfev + jnp.where(is_due, jnp.int32(cost), 0),
            is_full=step.is_full & ~on_saddle,
            is_unsolved=on_saddle,
        )

    def rescale(self, state: SaddleFreeState, x_scale: Array, is_initial: bool) -> SaddleFreeState:
        return state

    def _propose(self, point: Point, region: Region, spectrum: _Spectrum, eps: float) -> Proposal:
        slopes, radius = matmul(spectrum.vectors, point.grad), region.radius
        least = eps * jnp.maximum(inf_norm(spectrum.values), inf_norm(slopes) / radius)
        model = in_eigenbasis(jnp.maximum(abs(spectrum.values), least), -slopes)
        step, on_boundary = step_within_radius(model, radius)
        # On the stable manifold, the gradient has no component along the negative curvature.
        needs_push = spectrum.is_indefinite(eps) & (abs(step[0]) < eps**0.25 * radius)
        push = jnp.where(slopes[0] > 0, -_PUSH, _PUSH) * radius
        step = jnp.where(needs_push & (jnp.arange(self.size) == 0), push, step)
        predicted = -dot(slopes + spectrum.values * step / 2, step)
        region = Region(radius, norm(step), predicted, on_boundary | needs_push, region.noise)
        return Proposal(point.x + matmul(spectrum.vectors.T, step), region)

    def _spectrum(
        self, problem: Problem, point: Point, last: Point, old: _Spectrum, context: Context
    ) -> _Spectrum:
        scale = context.x_scale * jnp.ones_like(point.x)
        if self.size == point.x.size:
            matrix = scale[:, None] * self.hessian.dense(problem, point.x) * scale[None]
            values, vectors = call_lapack(jnp.linalg.eigh, matrix)
            return _Spectrum(values, vectors.T * scale[None])
        # The last third of the subspace refines the lowest direction, which the gradient may miss.
        lowest = old.vectors[0] / scale + problem.eps**0.25 * pseudorandom(point.x)
        split = 2 * self.size // 3
        seeds = {0: scale * point.grad, split - 1: (point.x - last.x) / scale, split: lowest}
        matvec = self.hessian.operator(problem, point.x)
        basis, projected = _lanczos(lambda v: scale * matvec(scale * v), seeds, self.size)
        values, vectors = call_lapack(jnp.linalg.eigh, projected)
        return _Spectrum(values, matmul(vectors.T, basis) * scale[None])


def _lanczos(
    matvec: Callable[[Array], Array], seeds: dict[int, Array], size: int
) -> tuple[Array, Array]:
    """Orthonormal rows V, and V·H·Vᵀ. Each row is H times the one before, unless it has a seed."""
    like = seeds[0]
    eps = float(jnp.finfo(like.dtype).eps)

    def extend(index: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        basis, projected, vector = carry
        for position, seed in seeds.items():
            vector = jnp.where(index == position, seed, vector)
        # If the subspace holds this vector already, a tiny multiple of another one takes over.
        vector = vector / jnp.where(inf_norm(vector) > 0, inf_norm(vector), 1)
        for spare in (0.0, eps**0.75):
            vector = vector + spare * pseudorandom(like, index)
            vector -= matmul(basis.T, matmul(basis, vector))
        vector /= norm(vector)
        vector -= matmul(basis.T, matmul(basis, vector))
        basis = set_row(basis, index, vector / norm(vector))
        image = matvec(row(basis, index))
        return basis, set_row(projected, index, matmul(basis, image)), image

    zero = 0 * like[0]
    basis = jnp.zeros((size, 1), like.dtype) * like[None]
    start = basis, jnp.zeros((size, size), like.dtype) + zero
    basis, lower, _ = lax.fori_loop(jnp.int32(0), jnp.int32(size), extend, (*start, like))
    return basis, lower + jnp.tril(lower, -1).T


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    subspace_size: int | None = None,
    **options: Unpack[WithHessian],
) -> Result:
    """Minimise ``fun(x, *args)`` by the steps x ← x - (|H| + λ)⁻¹·∇f.

    |H| is the Hessian with its eigenvalues made positive, so a saddle repels where it attracts
    Newton's method. λ keeps the step within a trust region. No tolerance counts as met while H
    shows negative curvature. See Pascanu, Dauphin, Ganguli and Bengio (2014), "On the saddle point
    problem for non-convex optimization".

    Args:
        subspace_size: Work in a Lanczos subspace of this many dimensions, at least 4. By default
            that is all of them up to n = 200, and 30 beyond.

    The other arguments are those of `jqn.newton.run`.

    >>> import jqn
    >>> result = jqn.saddle_free_newton.run(lambda p: p[0] ** 2 + (p[1] ** 2 - 1) ** 2, [1.0, 0.0])
    >>> abs(result.x).round(3).tolist()
    [0.0, 1.0]
    """
    is_size = isinstance(subspace_size, numbers.Integral) and subspace_size >= 4
    if not (subspace_size is None or is_size):
        raise ValueError(f"subspace_size must be a Python integer from 4, not {subspace_size!r}.")

    def make_method(problem: Problem) -> SaddleFree:
        hessian = Hessian.parse(options, args, held_arrays(x0), problem)
        n = problem.layout.size
        default = n if n <= _LARGEST_DENSE else _SUBSPACE
        return SaddleFree(hessian, min(n, int(subspace_size or default)))

    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)
