"""ADMM's x-step in closed form, for a quadratic f(x) = xᵀH·x / 2 + cᵀx.

The step solves (H + ρ·AᵀA)·x = ρ·Aᵀ·target - c. One basis V makes both H and AᵀA diagonal (Golub
and Van Loan, Matrix Computations, section 8.7), so one factorisation serves every ρ:

    Vᵀ(H + ρ₀·AᵀA)V = I,   VᵀAᵀA·V = diag(μ),   (H + ρ·AᵀA)⁻¹ = V·diag(1 / (1 + (ρ - ρ₀)·μ))·Vᵀ.

The x-step's L-BFGS starts from that solution, and so ends with its first evaluation. It iterates
only where the factorisation has failed or rounding has spoilt it.
"""

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular

from jqn._batching.forms import has_callbacks
from jqn._batching.jaxprs import has_opaque_calls, is_quadratic
from jqn._linalg.dense import call_lapack, columns_of, diagonal_of, matmul
from jqn._problem import Problem
from jqn._pytree import record
from jqn.solvers.proximal.admm_inputs import LinearMap

# For so few unknowns, the matrix is about as large as L-BFGS's history. For more, the problem's own
# data must be as large, since a batch may hold one matrix for each member.
_FEW_UNKNOWNS = 32
# `update` factorises in each call, which beyond this size would take longer than L-BFGS does.
_MOST_UNKNOWNS = 256


def is_worth_factorising(problem: Problem, map: LinearMap) -> bool:
    layout, program = problem.layout, problem.function.program.jaxpr
    data = sum(jnp.size(leaf) for leaf in jax.tree.leaves((problem.function, map)))
    is_small = layout.size <= _FEW_UNKNOWNS or layout.size**2 <= min(2 * data, _MOST_UNKNOWNS**2)
    is_local = layout.is_in_order and all(atom.aval.sharding.mesh.empty for atom in program.invars)
    if not (is_small and is_local and is_quadratic(program, len(layout.variables))):
        return False
    # A caller's own gradient, or an aux, may hold something that JAX cannot differentiate.
    functions = [each.program for each in (problem.function, map.function) if each is not None]
    return not any(
        has_callbacks(f.jaxpr) or has_opaque_calls(f.jaxpr) or f.has_opaque_derivative
        for f in functions
    )


@record
class Quadratic:
    basis: Array  # Vᵀ
    eigenvalues: Array  # μ; NaN where the factorisation has failed
    rho: Array  # ρ₀
    gradient_at_zero: Array  # c

    @classmethod
    def of(cls, problem: Problem, map: LinearMap, rho: Array) -> "Quadratic":
        zeros = jnp.zeros(problem.layout.size, problem.dtype)
        gradient, hessp = jax.linearize(lambda x: problem.evaluate(x).grad, zeros)
        rmatvec = map.vjp(zeros)[1]
        gram = columns_of(lambda x: rmatvec(map(x)), zeros)
        matrix = columns_of(hessp, zeros) + rho * gram
        basis, eigenvalues = call_lapack(_diagonalise, matrix, gram)
        # Rounding may let a singular matrix pass. It would add to x a null vector of any length,
        # which no gradient shows. The diagonals of a matrix and its inverse bound the condition.
        condition = jnp.max(diagonal_of(matrix) * jnp.sum(basis**2, axis=0))
        is_regular = condition * _resolution(problem.eps) < 1
        return cls(basis, jnp.where(is_regular, eigenvalues, jnp.nan), rho, gradient)

    def start_from(self, x: Array, pull: Array, rho: Array, eps: float) -> Array:
        """The x-step for ``pull`` = Aᵀ·target, or else the last ``x``.

        That stays if the factors fail at this ρ, or if their rounding could explain the whole move.
        """
        curvatures = 1 + (rho - self.rho) * self.eigenvalues
        coefficients = matmul(self.basis, rho * pull - self.gradient_at_zero) / curvatures
        new = matmul(coefficients, self.basis)
        # Each μ is off by a rounding of the largest. A huge ρ would make a 0 among them count.
        error = eps**0.5 * (1 + abs(rho - self.rho) * jnp.max(self.eigenvalues))
        is_sound = jnp.all(jnp.isfinite(new) & (curvatures > error))
        return jnp.where(is_sound & jnp.any(abs(new - x) > _resolution(eps) * abs(x)), new, x)


def _resolution(eps: float) -> float:
    """A factorisation is trusted with two thirds of the digits."""
    return float(eps ** (2 / 3))


def _diagonalise(definite: Array, other: Array) -> tuple[Array, Array]:
    identity = jnp.eye(len(definite), dtype=definite.dtype)
    inverse = solve_triangular(jnp.linalg.cholesky(definite), identity, lower=True)
    eigenvalues, vectors = jnp.linalg.eigh(matmul(matmul(inverse, other), inverse.T))
    return matmul(vectors.T, inverse), eigenvalues
