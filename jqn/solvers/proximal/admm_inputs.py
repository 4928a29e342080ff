"""ADMM's A and its x-step, the caller's or a subproblem, as functions of flat vectors."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import dot
from jqn._problem import Layout, Point, Problem
from jqn._problem.data import trace_on_data
from jqn._problem.mistakes import check_callable
from jqn._problem.objective import Subproblem, as_tuple
from jqn._problem.program import Traced, trace
from jqn._problem.residuals import checked_residuals
from jqn._problem.tables import plain
from jqn._pytree import PyTree, record, static
from jqn.solvers.proximal.operators import Prox


@record
class LinearMap:
    """A. With no ``function`` it is the identity."""

    function: Traced | None
    outputs: Layout = static()
    kind: str = static()

    @classmethod
    def parse(cls, given: Any, held: Sequence[Array], problem: Problem) -> "LinearMap":
        layout, layouts = problem.layout, []
        if given is None:
            return cls(None, layout, "the identity")
        function = given if callable(given) else _product_with(plain(given, "A"), layout)

        def flat(x: Array) -> Array:
            outputs, leaves = checked_residuals(
                function(layout.assemble(layout.unflatten(x), held)), "A"
            )
            layouts.append(outputs)
            return outputs.flatten(leaves, problem.dtype)

        traced = trace(flat, problem.typed((layout.size,)))
        return cls(traced, layouts[-1], "a function" if callable(given) else "a matrix")

    @property
    def is_identity(self) -> bool:
        return self.kind == "the identity"

    def __call__(self, x: Array) -> Array:
        return x if self.function is None else jnp.asarray(self.function(x))

    def vjp(self, x: Array) -> tuple[Array, Callable[[Array], Array]]:
        """A·x, and the product with Aᵀ."""
        image, rmatvec = jax.vjp(self, x)
        return image, lambda vector: rmatvec(vector)[0]


def _product_with(matrix: Any, layout: Layout) -> Callable[[Array], Array]:
    is_array = jax.tree_util.treedef_is_leaf(layout.treedef)
    matrix = np.asarray(matrix) if isinstance(matrix, list | tuple) else matrix
    shape, x_shape = getattr(matrix, "shape", ()), layout.variables[0].shape
    if not is_array or len(shape) != 2 or shape[1:] != x_shape[:1]:
        raise ValueError(
            f"A has shape {shape}, and x0 {x_shape if is_array else 'is a pytree'}: give a matrix "
            "with a column for each row of x0, or a linear function of x."
        )
    if isinstance(matrix, np.ndarray | Array):
        return lambda x: jnp.matmul(jnp.asarray(matrix), x, precision="highest")
    if not hasattr(matrix, "tocoo"):
        return lambda x: matrix @ x
    entries = matrix.tocoo()  # scipy's sparse matrices cannot multiply a traced array.
    weights = entries.data.reshape(-1, *[1] * (len(x_shape) - 1))
    return lambda x: jax.ops.segment_sum(weights * x[entries.col], entries.row, matrix.shape[0])


@record
class XSubproblem(Subproblem):
    """f(x) + ρ·‖A·x - target‖² / 2."""

    map: LinearMap
    target: Array
    rho: Array

    def evaluate(self, x: Array) -> Point:
        point, (image, rmatvec) = self.objective.evaluate(x), self.map.vjp(x)
        value, slope = self.penalty(image)
        return self.wrap(point, point.value + value, point.grad + rmatvec(slope))

    def penalty(self, image: Array) -> tuple[Array, Array]:
        """Its value, and its gradient by A·x."""
        gap = image - self.target
        return self.rho * dot(gap, gap) / 2, self.rho * gap

    def placeholder(self, x: Array) -> Point:
        point = self.objective.placeholder(x)
        return self.wrap(point, point.value, point.grad)


@record
class GivenStep:
    """argmin f(x) + ‖A·x - v‖² / 2t, from the caller."""

    solve: Traced  # of v, t and the factors
    factorise: Traced  # of t

    @classmethod
    def parse(
        cls, x_step: Any, factorise: Any, args: Any, image: LinearMap, problem: Problem
    ) -> Any:
        if x_step is None:
            if factorise is not None:
                raise ValueError("factorise needs an x_step that uses its factors.")
            return None
        check_callable(x_step, "x_step")
        if isinstance(x_step, Prox) and (not image.is_identity or factorise is not None):
            raise ValueError("A prox is an x_step only with no A and no factorise.")

        def factors(args: tuple, step: Array) -> PyTree:
            return () if factorise is None else (factorise(step, *args),)

        def solve(args: tuple, target: Array, step: Array, factors: tuple) -> Array:
            rest = () if isinstance(x_step, Prox) else (*factors, *args)
            x = x_step(image.outputs.tree(target), step, *rest)
            return problem.layout.flat(x, "What x_step returns", problem.dtype)

        step, target = problem.typed(()), problem.typed((image.outputs.size,))
        factoriser = trace_on_data(factors, as_tuple(args), step)
        types = jax.tree.map(lambda a: problem.typed(a.shape, a.dtype), factoriser.program.outputs)
        return cls(trace_on_data(solve, as_tuple(args), target, step, types), factoriser)

    def placeholder_factors(self) -> PyTree:
        return jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), self.factorise.program.outputs)
