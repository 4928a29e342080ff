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

from jqn._linalg.conjugate_gradients import conjugate_gradients
from jqn._linalg.dense import LARGEST_INLINE, call_lapack, columns_of
from jqn._linalg.vectors import inf_norm, pseudorandom

Linear = Callable[[Array], Array]
LinearSolver = Callable[[Linear, Array], Array]

# Up to this size the matrix is formed and factorised, at the cost of n products.
_LARGEST_DENSE = 256
# A condition number within this factor of 1/eps leaves less than two digits.
_ROUNDINGS = 32
# The tolerance of a solve that only checks. Up to n = 1e7 it is below 1/√n, which is the component
# of a probe in a null direction.
_ROUGH = 2e-4
_RESTART, _RESTARTS = 40, 100


class Inverse(NamedTuple):
    matvec: Linear
    solve: Callable[[Linear, Array, bool, float], Array]  # of matvec, b, transposed, rtol
    scales: tuple[Any, Any]  # of the rows and the columns, which bring the entries near 1
    like: Array
    is_symmetric: bool
    eps: float

    @classmethod
    def of(
        cls, matvec: Linear, like: Array, is_definite: bool, eps: float, solver: LinearSolver | None
    ) -> "Inverse":
        if solver is None and like.size <= _LARGEST_DENSE:
            return cls(matvec, *_factorise(matvec, like), like, is_definite, eps)

        def solve(matvec: Linear, target: Array, transposed: bool, tolerance: float) -> Array:
            if solver is not None:
                solution = jnp.asarray(solver(matvec, target), target.dtype)
            elif is_definite:
                solution = conjugate_gradients(matvec, target, tolerance, 10 * target.size).step
            else:
                options: Any = {"restart": _RESTART, "maxiter": _RESTARTS}
                solution, _ = gmres(
                    matvec, target, tol=tolerance, solve_method="incremental", **options
                )
            error = jnp.linalg.norm(matvec(solution) - target)
            solved = error <= max(tolerance, eps**0.5) * 2 * jnp.linalg.norm(target)
            return jnp.where(solved, solution, np.nan)

        return cls(matvec, solve, (1, 1), like, is_definite, eps)

    @classmethod
    def by(
        cls, solve: Callable[[Array, bool], Array], matvec: Linear, like: Array, eps: float
    ) -> "Inverse":
        """From a function of a right-hand side, and of whether to transpose."""
        return cls(matvec, lambda _, b, flips, __: solve(b, flips), (1, 1), like, False, eps)

    def __call__(self, target: Array, trusted: Array) -> Array:
        """The solution, or NaN unless ``trusted``."""

        def solver(transposed: bool) -> LinearSolver:
            def solve(matvec: Linear, target: Array) -> Array:
                wanted = jnp.where(trusted, target, 0)  # An iteration on zero ends at once.
                solution = self.solve(matvec, wanted, transposed, self.eps**0.75)
                return nan_unless(solution, target, trusted, transposed)

            return solve

        return lax.custom_linear_solve(
            self.matvec, target, solver(False), solver(True), self.is_symmetric
        )

    def solve_roughly(self, target: Array) -> Array:
        """For checks alone: it has few digits and no derivative."""
        matvec, operands = jax.closure_convert(self.matvec, target)
        fixed = lax.stop_gradient(operands)
        return self.solve(lambda v: matvec(v, *fixed), lax.stop_gradient(target), False, _ROUGH)

    def drift(self, other: Linear) -> Array:
        """The relative change of a solution with ``other`` as the matrix; infinite if singular."""
        rows, columns = self.scales
        probe = pseudorandom(self.like)
        solution = self.solve_roughly(probe / rows)
        size = inf_norm(solution / columns)
        condition = size * inf_norm(rows * self.matvec(columns * probe)) / inf_norm(probe) ** 2
        excess = other(solution) - self.matvec(solution)
        # The probe has a component of about 1/√n in any direction, so this much cannot matter.
        negligible = inf_norm(rows * excess) * self.like.size < _ROUGH**0.5
        change = self.solve_roughly(jnp.where(negligible, 0, excess))
        finite = jnp.all(jnp.isfinite(change)) & (_ROUNDINGS * self.eps * condition < 1)
        return lax.stop_gradient(jnp.where(finite, inf_norm(change / columns) / size, np.inf))


def nan_unless(solution: Array, target: Array, trusted: Array, transposed: bool) -> Array:
    """NaN unless ``trusted``; but in reverse mode, an output that is masked out spoils nothing."""
    solution = jnp.where(trusted, solution, np.nan)
    return jnp.where(jnp.all(target == 0), 0, solution) if transposed else solution


def _factorise(matvec: Linear, like: Array) -> tuple[Callable[..., Array], tuple[Array, Array]]:
    matrix = lax.stop_gradient(columns_of(matvec, like).T)
    rows, columns = _equilibrate(matrix)
    call: Any = call_lapack if like.size > LARGEST_INLINE else operator.call
    factors = call(lu_factor, rows[:, None] * matrix * columns[None])

    def solve(matvec: Linear, target: Array, transposed: bool, tolerance: float) -> Array:
        before, after = (columns, rows) if transposed else (rows, columns)
        return after * call(
            functools.partial(lu_solve, trans=int(transposed)), factors, before * target
        )

    return solve, (rows, columns)


def _equilibrate(matrix: Array) -> tuple[Array, Array]:
    """Ruiz's scaling, from that of the diagonal, so that the variables' units do not count."""
    diagonal = abs(jnp.diagonal(matrix))
    rows = columns = jnp.where(diagonal > 0, lax.rsqrt(diagonal), 1)
    for _ in range(2):
        scaled = abs(rows[:, None] * matrix * columns[None])
        rows, columns = rows * lax.rsqrt(scaled.max(1)), columns * lax.rsqrt(scaled.max(0))
    return rows, columns
