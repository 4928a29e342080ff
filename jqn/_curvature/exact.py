"""The true Hessian: the caller's, or the derivative of the gradient."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jqn._core.layout import conjugate
from jqn._core.linalg import apply, columns_of
from jqn._core.mistakes import check_callable
from jqn._core.problem import Problem, as_tuple, trace_on_data
from jqn._core.program import Traced, derivative_key
from jqn._core.pytree import record, static


@record
class Hessian:
    matrix: Traced | None  # of the flat x
    product: Traced | None  # of the flat x and a flat vector
    key: Hashable = static()

    @classmethod
    def parse(
        cls, hess: Any, hessp: Any, args: Any, held: Sequence[Array], problem: Problem
    ) -> "Hessian":
        layout, flat = problem.layout, problem.typed((problem.layout.size,))

        def whole(x: Array) -> Any:
            return layout.assemble(layout.unflatten(x), held)

        def matrix(args: tuple, x: Array) -> Array:
            return layout.matrix(layout, hess(whole(x), *args), "hess", problem.dtype)

        def product(args: tuple, x: Array, vector: Array) -> Array:
            leaves = layout.match(hessp(whole(x), layout.tree(vector), *args), "hessp's product")
            return layout.flatten(conjugate(leaves), problem.dtype)

        if hess is not None and hessp is not None:
            raise ValueError("Give hess or hessp, and not both.")
        if hess is not None:
            check_callable(hess, "hess")
            return cls(trace_on_data(matrix, as_tuple(args), flat), None, None)
        if hessp is not None:
            check_callable(hessp, "hessp")
            return cls(None, trace_on_data(product, as_tuple(args), flat, flat), None)
        return cls(None, None, derivative_key(problem.function, lambda f, x: jax.jvp(f, [x], [x])))

    @property
    def evaluations(self) -> int:
        """Of ``fun``, for each `linear` or `dense`."""
        return int(self.matrix is None and self.product is None)

    def linear(self, problem: Problem, x: Array) -> Callable[[Array], Array]:
        if self.matrix is not None:
            matrix = self.dense(problem, x)
            return lambda vector: apply(matrix, vector)
        if (product := self.product) is not None:
            return lambda vector: _finite(product(x, vector))
        _, times = jax.linearize(lambda x: problem.evaluate(x).grad, x)
        return lambda vector: _finite(times(vector))

    def dense(self, problem: Problem, x: Array) -> Array:
        given = self.matrix
        matrix = columns_of(self.linear(problem, x), x) if given is None else _finite(given(x))
        return (matrix + matrix.T) / 2


def _finite(array: Array) -> Array:
    """At a cusp, a model with no curvature still gives a way down."""
    return jnp.where(jnp.isfinite(array), array, 0)
