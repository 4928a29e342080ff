"""The saddle-free Newton method, which steps by the Hessian's absolute eigenvalues."""

import numbers
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._core.arithmetic import dot, largest, norm, patternless
from jqn._core.driver import Plan
from jqn._core.entry import carried_out, init_of
from jqn._core.floor import rounding
from jqn._core.linalg import apply, by_lapack
from jqn._core.linear.damped import diagonal, within
from jqn._core.linear.krylov import lanczos
from jqn._core.method import Step, Turn
from jqn._core.options import Smooth
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, cond, record, static
from jqn._core.status import is_running
from jqn._core.stepper import Trial
from jqn._core.trust import Region, TrustRegion, first_radius
from jqn._curvature.exact import Hessian
from jqn._newton import SecondOrder, plan, update

__all__ = ["init", "run", "update"]

_LARGEST_DENSE = 200  # Here, an eigendecomposition costs a few milliseconds.
_SUBSPACE = 30
_PUSH = 0.25  # the share of the radius by which a step leaves a saddle's stable line


class _Spectrum(NamedTuple):
    values: Array  # rising
    vectors: Array  # in rows

    def bends_down(self, eps: float) -> Array:
        return self.values[0] < -(eps**0.75) * largest(self.values)


_Memory = tuple[Region, _Spectrum]


@record
class _SaddleFree(SecondOrder, TrustRegion):
    """It looks at the Hessian as soon as it reaches a point, so that it never stops on a saddle."""

    hessian: Hessian
    size: int = static()

    def novice(self, blank: Point, earlier: Any) -> _Memory:
        zeros = jnp.zeros(self.size, blank.x.dtype)
        return Region.blank(blank.x), _Spectrum(zeros, jnp.outer(zeros, jnp.zeros_like(blank.x)))

    def begun(self, point: Point, memory: _Memory) -> tuple[Point, _Memory]:
        return point, (memory[0]._replace(radius=first_radius(point.x)), memory[1])

    def proposed(self, problem: Problem, point: Point, memory: _Memory, refusals: Array) -> Trial:
        region, spectrum = memory
        slopes, radius = apply(spectrum.vectors, point.grad), region.radius
        least = problem.eps * jnp.maximum(largest(spectrum.values), largest(slopes) / radius)
        step, is_cut = within(diagonal(jnp.maximum(abs(spectrum.values), least), -slopes), radius)
        # On the stable line, the gradient has no share in the way down.
        pushed = spectrum.bends_down(problem.eps) & (abs(step[0]) < problem.eps**0.25 * radius)
        push = jnp.where(slopes[0] > 0, -_PUSH, _PUSH) * radius
        step = jnp.where(pushed & (jnp.arange(self.size) == 0), push, step)
        predicted = -dot(slopes + spectrum.values * step / 2, step)
        region = region._replace(length=norm(step), predicted=predicted, is_cut=is_cut | pushed)
        return Trial(point.x + apply(spectrum.vectors.T, step), (region, spectrum))

    def step(self, problem: Problem, point: Point, memory: Any, turn: Turn) -> Step:
        step = super().step(problem, point, memory, turn)
        (region, old), attempts = step.memory
        reached, cost = step.point, self.hessian.evaluations
        is_new = turn.first | step.moved
        looks = is_new & (turn.budget - step.nfev >= cost) & is_running(step.verdict)
        spectrum = cond(looks, lambda: self._spectrum(problem, reached, point, old), lambda: old)
        gain = -spectrum.values[0] * (_PUSH * region.radius) ** 2 / 2
        on_saddle = spectrum.bends_down(problem.eps) & (gain > rounding(reached, problem.eps))
        return step._replace(
            memory=((region, spectrum), attempts),
            nfev=step.nfev + jnp.where(looks, jnp.int32(cost), 0),
            complete=step.complete & ~on_saddle,
            is_unsolved=on_saddle,
        )

    def _spectrum(self, problem: Problem, point: Point, last: Point, old: _Spectrum) -> _Spectrum:
        if self.size == point.x.size:
            values, vectors = by_lapack(jnp.linalg.eigh, self.hessian.dense(problem, point.x))
            return _Spectrum(values, vectors.T)
        # The last third of the subspace refines the lowest direction, which the gradient may miss.
        lowest = old.vectors[0] + problem.eps**0.25 * patternless(point.x)
        split = 2 * self.size // 3
        seeds = {0: point.grad, split - 1: point.x - last.x, split: lowest}
        basis, projected = lanczos(self.hessian.linear(problem, point.x), seeds, self.size)
        values, vectors = by_lapack(jnp.linalg.eigh, projected)
        return _Spectrum(values, apply(vectors.T, basis))


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    hess: Callable[..., PyTree] | None = None,
    hessp: Callable[..., PyTree] | None = None,
    subspace_size: int | None = None,
    **options: Unpack[Smooth],
) -> Plan:
    """Minimise ``fun(x, *args)`` by the steps x ← x - (|H| + λ)⁻¹·∇f.

    |H| is the Hessian with its eigenvalues made positive, so a saddle repels where it attracts
    Newton's method. λ keeps the step within a trust region. No tolerance counts as met while H
    is seen to bend down. See Pascanu, Dauphin, Ganguli and Bengio (2014), "On the saddle point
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

    def make_method(hessian: Hessian, problem: Problem) -> _SaddleFree:
        n = problem.layout.size
        default = n if n <= _LARGEST_DENSE else _SUBSPACE
        return _SaddleFree(hessian, min(n, int(subspace_size or default)))

    return plan(make_method, fun, x0, args, hess, hessp, options)


init = init_of(run)
