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

from jqn._linalg import krylov
from jqn._linalg.conjugate_gradients import conjugate_gradients
from jqn._linalg.dense import LARGEST_INLINE, call_lapack, columns_of
from jqn._linalg.krylov import Linear
from jqn._linalg.vectors import inf_norm, norm, pseudorandom

LinearSolver = Callable[[Linear, Array], Array]

# Up to this size the matrix is formed and factorised, at the cost of n products.
_LARGEST_DENSE = 256
# A condition number within this factor of 1/eps leaves less than two digits.
_ROUNDINGS = 32
# The tolerance of a solve that only checks. Up to n = 1e7 it is below 1/√n, which is the component
# of a probe in a null direction.
_ROUGH = 2e-4
_MOST_ROUNDING = 0.1  # of the right-hand side, that rounding may excuse in a residual


class Aids(NamedTuple):
    """What a method knows of a large matrix, which helps an iterative solve."""

    scales: tuple[Any, Any] = (1, 1)  # of the rows and the columns, which bring the entries near 1
    precond: Callable[[Array, bool], Array] | None = None  # of b, and of whether to transpose
    # The matrix is J - I for a fixed point, and the scales are the sizes of x. It may be singular,
    # and then any solution serves, provided that there is one.
    may_be_singular: bool = False


class Inverse(NamedTuple):
    matvec: Linear
    solve: Callable[[Linear, Array, bool, float], Array]  # of matvec, b, transposed, rtol
    scales: tuple[Any, Any]  # of the rows and the columns, which bring the entries near 1
    like: Array
    is_symmetric: bool
    eps: float
    may_be_singular: bool = False

    @classmethod
    def of(
        cls,
        matvec: Linear,
        like: Array,
        is_definite: bool,
        eps: float,
        solver: LinearSolver | None,
        aids: Aids,
    ) -> "Inverse":
        if solver is None and like.size <= _LARGEST_DENSE and not aids.may_be_singular:
            return cls(matvec, *_factorise(matvec, like), like, is_definite, eps)

        def solve(matvec: Linear, target: Array, transposed: bool, tolerance: float) -> Array:
            before, after = aids.scales[::-1] if transposed else aids.scales
            wanted = before * target

            def scaled(vector: Array) -> Array:
                return before * matvec(after * vector)

            def precond(vector: Array) -> Array:
                return aids.precond(vector / before, transposed) / after if aids.precond else vector

            if solver is not None:
                solution = jnp.asarray(solver(matvec, target), target.dtype) / after
            elif is_definite:
                most = 10 * target.size
                solution = conjugate_gradients(scaled, wanted, tolerance, most, None, precond).step
            else:
                solution = krylov.solve(scaled, wanted, tolerance, precond).step
            if aids.may_be_singular and solver is None and tolerance < _ROUGH:
                solution = _refined_unscaled(matvec, target, after * solution, eps) / after
            allowance = 2 * max(tolerance, eps**0.5) * norm(wanted)
            if not aids.may_be_singular:  # Rounding the solution itself leaves this much.
                rounding = 4 * eps * norm(scaled(solution * pseudorandom(solution)))
                allowance += jnp.minimum(rounding, _MOST_ROUNDING * norm(wanted))
            return jnp.where(norm(scaled(solution) - wanted) <= allowance, after * solution, np.nan)

        return cls(matvec, solve, aids.scales, like, is_definite, eps, aids.may_be_singular)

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
        found = self.solve(lambda v: matvec(v, *fixed), lax.stop_gradient(target), False, _ROUGH)
        # The target may be rounding errors outside the range of a singular matrix.
        return jnp.where(jnp.isnan(found), 0, found) if self.may_be_singular else found

    def drift(self, other: Linear) -> Array:
        """The relative change of a solution with ``other`` as the matrix; infinite if singular."""
        rows, columns = self.scales
        probe = pseudorandom(self.like)
        solution = columns * probe if self.may_be_singular else self.solve_roughly(probe / rows)
        size = inf_norm(solution / columns)
        condition = size * inf_norm(rows * self.matvec(columns * probe)) / inf_norm(probe) ** 2
        image = self.matvec(solution)
        excess = other(solution) - image
        # The probe has a component of about 1/√n in any direction, so this much cannot matter.
        negligible = inf_norm(rows * excess) * self.like.size < _ROUGH**0.5 * inf_norm(rows * image)
        change = self.solve_roughly(jnp.where(negligible, 0, excess))
        finite = jnp.all(jnp.isfinite(change)) & (_ROUNDINGS * self.eps * condition < 1)
        return lax.stop_gradient(jnp.where(finite, inf_norm(change / columns) / size, np.inf))


def nan_unless(solution: Array, target: Array, trusted: Array, transposed: bool) -> Array:
    """NaN unless ``trusted``; but in reverse mode, an output that is masked out spoils nothing."""
    solution = jnp.where(trusted, solution, np.nan)
    return jnp.where(jnp.all(target == 0), 0, solution) if transposed else solution


def _refined_unscaled(matvec: Linear, target: Array, solution: Array, eps: float) -> Array:
    """The derivative of a tiny variable need not be tiny, and then hides the others if scaled."""
    size, left = norm(target) + norm(solution), target - matvec(solution)
    tolerance = jnp.where(norm(left) > eps**0.6 * size, eps**0.75 * size / norm(left), 1)
    solution += krylov.solve(matvec, left, tolerance).step
    is_solved = norm(target - matvec(solution)) <= eps**0.5 * (norm(target) + norm(solution))
    return jnp.where(is_solved, solution, np.nan)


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
