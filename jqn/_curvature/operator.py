"""An inverse Hessian as the caller sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core.layout import Layout
from jqn._core.program import call_compiled
from jqn._core.pytree import PyTree, record, static
from jqn._curvature.history import History
from jqn._curvature.precond import Precond


class Limited(NamedTuple):
    """A history with its initial matrix, as the model of an `InverseHessian`."""

    history: History
    precond: Precond

    @property
    def gamma(self) -> Array:
        return self.history.gamma

    def times(self, vector: Array) -> Array:
        return self.history.times(vector, self.precond)


@record
class InverseHessian:
    """An n-by-n operator that is never formed unless ``todense`` is called.

    Its coordinates are the leaves of ``x``, each ravelled, in order; a complex leaf gives its
    real parts and then its imaginary ones.
    """

    _model: Any  # a pytree with a scale, gamma, and a function of a flat vector, times
    _layout: Layout = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._model.gamma.shape, self._layout.size, self._layout.size)

    def __matmul__(self, other: PyTree) -> PyTree:
        """Multiply a pytree shaped like ``x``, or a vector or matrix with n rows."""
        layout, dtype = self._layout, self._model.gamma.dtype
        if self._model.gamma.ndim:
            raise ValueError("hess_inv is a batch: map the product over it with jax.vmap.")
        like_x = layout.treedef.num_nodes == 1 and np.shape(other) == layout.variables[0].shape
        if isinstance(other, Array | np.ndarray) and not like_x:
            layout.check_order("hess_inv @ vector")
            if other.ndim > 2 or other.shape[:1] != (layout.size,):
                raise ValueError(
                    f"hess_inv has shape {self.shape}, and cannot multiply {other.shape}."
                )
            return call_compiled(_times, self, jnp.asarray(other, dtype))
        flat = layout.flat(other, "What hess_inv multiplies", dtype)
        return layout.tree(call_compiled(_times, self, flat))

    def todense(self) -> Array:
        """The matrix, or for a batched result one for each member."""
        self._layout.check_order("todense")
        matrix: Array = call_compiled(_dense, self)
        return matrix

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def __jax_array__(self) -> Array:
        return self.todense()

    def __getitem__(self, index: Any) -> Array:
        return self.todense()[index]

    def __repr__(self) -> str:
        return f"InverseHessian(shape={self.shape})"


def _times(operator: InverseHessian, columns: Array) -> Array:
    times = operator._model.times
    if columns.ndim > 1:
        return jax.vmap(times, 1, 1)(columns)
    image: Array = operator._layout.on_mesh(
        lambda model, v: model.times(v), operator._model, columns
    )
    return image


def _dense(operator: InverseHessian) -> Array:
    gamma = operator._model.gamma
    if gamma.ndim:
        return jax.vmap(_dense)(operator)
    return _times(operator, jnp.eye(operator._layout.size, dtype=gamma.dtype))
