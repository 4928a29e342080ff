"""The caller's initial inverse Hessian, as a function of a flat vector."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core.layout import is_known
from jqn._core.problem import Problem
from jqn._core.program import Traced, trace
from jqn._core.pytree import PyTree, record


@record
class Precond:
    """A positive diagonal, a traced linear map, or with neither the identity."""

    diagonal: Array | None = None
    function: Traced | None = None

    @classmethod
    def parse(cls, precond: PyTree | Callable[[PyTree], PyTree], problem: Problem) -> "Precond":
        layout = problem.layout
        if precond is None:
            return cls()
        # An Equinox model is callable, and may still be a diagonal shaped like x0.
        if callable(precond) and not layout.has_structure_of(precond):

            def flat_function(vector: Array) -> Array:
                image = precond(layout.tree(vector))
                return layout.flat(image, "What precond returns", problem.dtype)

            return cls(function=trace(flat_function, problem.typed((layout.size,))))

        leaves: list[Any] = layout.match(precond, "precond", broadcast=True)
        known = filter(is_known, leaves)
        if not all(np.all((np.asarray(a) > 0) & np.isfinite(a) & np.isreal(a)) for a in known):
            raise ValueError("precond must be positive and finite: it is an inverse Hessian.")
        return cls(diagonal=layout.flatten_weights(leaves, problem.dtype, fill=1))

    @property
    def is_identity(self) -> bool:
        return self.diagonal is None and self.function is None

    def is_valid(self) -> Array:
        if self.diagonal is None:
            return jnp.ones((), bool)
        return jnp.all((self.diagonal > 0) & jnp.isfinite(self.diagonal))

    def __call__(self, vector: Array) -> Array:
        if self.function is not None:
            image: Array = self.function(vector)
            return image
        return vector if self.diagonal is None else self.diagonal * vector
