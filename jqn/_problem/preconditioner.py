"""The caller's ``precond``, checked and presented as a function of a flat vector."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._problem.layout import Layout, is_known
from jqn._problem.objective import Problem
from jqn._problem.program import Traced, trace
from jqn._pytree import PyTree, record


@record
class Precond:
    """An approximate inverse: a diagonal, a traced linear map, or with neither the identity."""

    diagonal: Array | None = None
    function: Traced | None = None

    @classmethod
    def parse(
        cls,
        precond: PyTree | Callable[[PyTree], PyTree],
        problem: Problem,
        residuals: Layout | None = None,
    ) -> "Precond":
        """For a Hessian; or with the layout of the ``residuals``, for their Jacobian."""
        layout = problem.layout
        if precond is None:
            return cls()
        # An Equinox model is callable, and may still be a diagonal shaped like x0.
        if callable(precond) and not layout.has_structure_of(precond):

            def flat_function(vector: Array) -> Array:
                image = precond((residuals or layout).tree(vector))
                return layout.flat(image, "What precond returns", problem.dtype)

            return cls(function=trace(flat_function, problem.typed((layout.size,))))

        leaves: list[Any] = layout.match(precond, "precond", broadcast=True)
        for leaf in map(np.asarray, filter(is_known, leaves)):
            is_real = np.isfinite(leaf) & np.isreal(leaf)
            if residuals is None and not np.all(is_real & (leaf > 0)):
                raise ValueError("precond must be positive and finite: it is an inverse Hessian.")
            if not np.all(is_real & (leaf != 0)):
                raise ValueError("precond must be finite and not 0: it is an inverse Jacobian.")
        return cls(diagonal=layout.flatten_weights(leaves, problem.dtype, fill=1))

    @property
    def is_identity(self) -> bool:
        return self.diagonal is None and self.function is None

    def is_valid(self, is_definite: bool = True) -> Array:
        if self.diagonal is None:
            return jnp.ones((), bool)
        sizes = self.diagonal if is_definite else abs(self.diagonal)
        return jnp.all((sizes > 0) & jnp.isfinite(sizes))

    def __call__(self, vector: Array) -> Array:
        if self.function is not None:
            return self.function(vector)
        return vector if self.diagonal is None else self.diagonal * vector


IDENTITY = Precond()


def revising(precond: Any) -> Callable[[Any, Problem], Any] | None:
    """For ``update``, a function that gives a method this ``precond`` in place of its own."""

    def revise(method: Any, problem: Problem) -> Any:
        return dataclasses.replace(method, precond=Precond.parse(precond, problem))

    return None if precond is None else revise
