"""The inverse of a square linear function, which says when it cannot be relied on."""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import lu_factor, lu_solve
from jax.scipy.sparse.linalg import gmres

from jqn._core.arithmetic import largest, patternless
from jqn._core.linalg import LARGEST_BY_HAND, by_lapack, columns_of
from jqn._core.linear.conjugate import conjugate_gradients

Linear = Callable[[Array], Array]
LinearSolver = Callable[[Linear, Array], Array]

# Up to this size the matrix is formed and factorised, at the cost of n products.
_LARGEST_DENSE = 256
# A condition number within this factor of 1/eps leaves less than two digits.
_ROUNDINGS = 32
# Enough for a check. It is below 1/√n, a probe's share in a null direction, up to n = 1e7.
_ROUGH = 2e-4
_RESTART, _RESTARTS = 40, 100


class Inverse(NamedTuple):
    times: Linear
    solve: Callable[[Linear, Array, bool, float], Array]  # (times, target, transposed, tolerance)
    units: tuple[Any, Any]  # scales of the rows and the columns that bring the entries near 1
    like: Array
    is_symmetric: bool
    eps: float

    @classmethod
    def of(
        cls, times: Linear, like: Array, is_definite: bool, eps: float, solver: LinearSolver | None
    ) -> "Inverse":
        if solver is None and like.size <= _LARGEST_DENSE:
            return cls(times, *_factorised(times, like), like, is_definite, eps)

        def solve(times: Linear, target: Array, transposed: bool, tolerance: float) -> Array:
            if solver is not None:
                solution = jnp.asarray(solver(times, target), target.dtype)
            elif is_definite:
                solution = conjugate_gradients(times, target, tolerance, 10 * target.size).step
            else:
                options: Any = {"restart": _RESTART, "maxiter": _RESTARTS}
                solution, _ = gmres(
                    times, target, tol=tolerance, solve_method="incremental", **options
                )
            error = jnp.linalg.norm(times(solution) - target)
            solved = error <= max(tolerance, eps**0.5) * 2 * jnp.linalg.norm(target)
            return jnp.where(solved, solution, np.nan)

        return cls(times, solve, (1, 1), like, is_definite, eps)

    def __call__(self, target: Array, trusted: Array) -> Array:
        """The solution, or NaN unless ``trusted``."""

        def solver(transposed: bool) -> LinearSolver:
            def solve(times: Linear, target: Array) -> Array:
                wanted = jnp.where(trusted, target, 0)  # An iteration on zero ends at once.
                solution = self.solve(times, wanted, transposed, self.eps**0.75)
                return spoilt(solution, target, trusted, transposed)

            return solve

        solution: Array = lax.custom_linear_solve(
            self.times, target, solver(False), solver(True), self.is_symmetric
        )
        return solution

    def roughly(self, target: Array) -> Array:
        """For checks alone: it has few digits and no derivative."""
        times, operands = jax.closure_convert(self.times, target)
        fixed = lax.stop_gradient(operands)
        return self.solve(lambda v: times(v, *fixed), lax.stop_gradient(target), False, _ROUGH)

    def drift(self, other: Linear) -> Array:
        """The relative change of a solution if ``other`` stood in; infinite if singular."""
        rows, columns = self.units
        probe = patternless(self.like)
        solution = self.roughly(probe / rows)
        size = largest(solution / columns)
        condition = size * largest(rows * self.times(columns * probe)) / largest(probe) ** 2
        excess = other(solution) - self.times(solution)
        # The probe has a share of about 1/√n in any direction, so this much cannot matter.
        negligible = largest(rows * excess) * self.like.size < _ROUGH**0.5
        change = self.roughly(jnp.where(negligible, 0, excess))
        finite = jnp.all(jnp.isfinite(change)) & (_ROUNDINGS * self.eps * condition < 1)
        return lax.stop_gradient(jnp.where(finite, largest(change / columns) / size, np.inf))


def spoilt(solution: Array, target: Array, trusted: Array, transposed: bool) -> Array:
    """NaN unless ``trusted``; but in reverse mode, an output that is masked out spoils nothing."""
    solution = jnp.where(trusted, solution, np.nan)
    return jnp.where(jnp.all(target == 0), 0, solution) if transposed else solution


def _factorised(times: Linear, like: Array) -> tuple[Callable[..., Array], tuple[Array, Array]]:
    matrix = lax.stop_gradient(columns_of(times, like).T)
    rows, columns = _equilibrating(matrix)
    call: Any = by_lapack if like.size > LARGEST_BY_HAND else operator.call
    factors = call(lu_factor, rows[:, None] * matrix * columns[None])

    def solve(times: Linear, target: Array, transposed: bool, tolerance: float) -> Array:
        before, after = (columns, rows) if transposed else (rows, columns)
        return after * call(
            functools.partial(lu_solve, trans=int(transposed)), factors, before * target
        )

    return solve, (rows, columns)


def _equilibrating(matrix: Array) -> tuple[Array, Array]:
    """Ruiz's scaling, from that of the diagonal, so that the variables' units do not count."""
    diagonal = abs(jnp.diagonal(matrix))
    rows = columns = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    for _ in range(2):
        scaled = abs(rows[:, None] * matrix * columns[None])
        rows, columns = rows * lax.rsqrt(scaled.max(1)), columns * lax.rsqrt(scaled.max(0))
    return rows, columns
