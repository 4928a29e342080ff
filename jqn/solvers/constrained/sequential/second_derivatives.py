"""The Hessian of the Lagrangian: by JAX if it can, and otherwise by differences of gradients."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jqn._linalg.cholesky import Cholesky, products
from jqn._linalg.dense import columns_of, diagonal_of, plus_diagonal, solve_unpivoted
from jqn._problem import Box, Point, Problem
from jqn._pytree import record, static
from jqn.solvers.constrained.constraints import Constraints
from jqn.solvers.constrained.polish import second_derivative_key
from jqn.solvers.constrained.sequential.evaluation import lagrangian_gradient
from jqn.solvers.constrained.sequential.model import Model
from jqn.solvers.newton.hessian import Hessian


@record
class SecondDerivatives:
    given: Hessian | None  # the caller's, of the objective alone
    key: Hashable | None = static()  # of JAX's; None if there are none

    @classmethod
    def parse(
        cls, hess: Any, args: Any, held: Sequence[Array], problem: Problem, constraints: Constraints
    ) -> "SecondDerivatives":
        given = Hessian.parse({"hess": hess}, args, held, problem) if callable(hess) else None
        return cls(given, second_derivative_key(problem, constraints))

    @property
    def are_differences(self) -> bool:
        return self.key is None

    def evaluations(self, size: int) -> int:
        """Of ``fun``, for each Hessian."""
        return 0 if self.given is not None else size if self.are_differences else 1

    def measure(
        self,
        problem: Problem,
        constraints: Constraints,
        point: Point,
        multipliers: Array,
        box: Box,
        model: Model,
    ) -> Array:
        def gradient(x: Array) -> Array:
            own = problem.evaluate(x).grad if self.given is None else point.grad
            return own - constraints.vjp(x)[1](multipliers)

        if self.are_differences:
            at_x = lagrangian_gradient(point, multipliers)
            hessian = _by_differences(gradient, point.x, at_x, box, model, problem.eps)
        else:
            hessian = columns_of(jax.linearize(gradient, point.x)[1], point.x)
        return hessian if self.given is None else hessian + self.given.dense(problem, point.x)


def _by_differences(
    gradient: Callable[[Array], Array], x: Array, at_x: Array, box: Box, model: Model, eps: float
) -> Array:
    """The steps are conjugate in the model, since steps along the axes miss a narrow valley.

    Each is as long as balances truncation against the rounding of x, and stays within the bounds.
    """
    identity, lengths = jnp.eye(x.size, dtype=x.dtype), model.lengths
    directions = Cholesky.of(model.hessian).forward_rows(identity).T
    directions = jnp.where(jnp.isfinite(jnp.sum(directions)), directions, identity)
    most = jnp.sqrt(eps * lengths) * jnp.sqrt(lengths + abs(x))
    steps = directions / jnp.max(abs(directions) / most[None], 1, keepdims=True)
    # The steps form a triangle, which stays regular if each moves its last variable.
    last = jnp.maximum(diagonal_of(steps), 4 * eps * abs(x))
    steps = jnp.where(identity == 1, last[None], steps)
    goes_up = box.upper - x >= jnp.minimum(last, x - box.lower)
    points = jax.vmap(box.clip)(x[None] + jnp.where(goes_up[:, None], steps, -steps))
    steps, changes = points - x[None], lax.map(gradient, points) - at_x[None]
    conjugate = products(steps, changes)
    steps = plus_diagonal(steps, jnp.where(diagonal_of(steps) == 0, lengths, 0))
    half = solve_unpivoted(steps, (conjugate + conjugate.T) / 2)
    return solve_unpivoted(steps, half.T)
