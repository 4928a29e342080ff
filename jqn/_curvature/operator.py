"""An inverse Hessian as the caller sees it."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core.layout import Layout
from jqn._core.program import call_compiled
from jqn._core.pytree import PyTree, record, static
from jqn._curvature.history import History
from jqn._curvature.precond import Precond


@record
class InverseHessian:
    """An n-by-n operator that is never formed unless ``todense`` is called.

    Its coordinates are the leaves of ``x``, each ravelled, in order; a complex leaf gives its
    real parts and then its imaginary ones.
    """

    _history: History
    _precond: Precond
    _layout: Layout = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._history.gamma.shape, self._layout.size, self._layout.size)

    def __matmul__(self, other: PyTree) -> PyTree:
        """Multiply a pytree shaped like ``x``, or a vector or matrix with n rows."""
        layout, dtype = self._layout, self._history.gamma.dtype
        if self._history.gamma.ndim:
            raise ValueError("hess_inv is a batch: map the product over it with jax.vmap.")
        like_x = layout.treedef.num_nodes == 1 and np.shape(other) == layout.variables[0].shape
        if isinstance(other, Array | np.ndarray) and not like_x:
            if other.ndim > 2 or other.shape[:1] != (layout.size,):
                raise ValueError(
                    f"hess_inv has shape {self.shape}, and cannot multiply {other.shape}."
                )
            return call_compiled(_times, self, jnp.asarray(other, dtype))
        flat = layout.flatten(layout.match(other, "What hess_inv multiplies"), dtype)
        return layout.assemble(layout.unflatten(call_compiled(_times, self, flat)), None)

    def todense(self) -> Array:
        """The matrix, or for a batched result one for each member."""
        matrix: Array = call_compiled(_dense, self)
        return matrix


def _times(operator: InverseHessian, columns: Array) -> Array:
    times = functools.partial(operator._history.times, precond=operator._precond)
    return times(columns) if columns.ndim == 1 else jax.vmap(times, 1, 1)(columns)


def _dense(operator: InverseHessian) -> Array:
    gamma = operator._history.gamma
    if gamma.ndim:
        return jax.vmap(_dense)(operator)
    return _times(operator, jnp.eye(operator._layout.size, dtype=gamma.dtype))
