"""An inverse Hessian as the caller sees it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._problem import Layout
from jqn._problem.preconditioner import IDENTITY, Precond
from jqn._problem.program import call_compiled
from jqn._pytree import PyTree, keeps_float64, record, static, stored
from jqn.solvers.quasi_newton.history import History


@stored
class LimitedModel(NamedTuple):
    """A history with its initial matrix, as the model of an `InverseHessian`."""

    history: History
    precond: Precond = IDENTITY

    @property
    def gamma(self) -> Array:
        return self.history.gamma

    def matvec(self, vector: Array) -> Array:
        return self.history.matvec(vector, self.precond)


@record
class InverseHessian:
    """An n-by-n operator that is never formed unless ``todense`` is called.

    Its coordinates are the leaves of ``x``, each ravelled, in order; a complex leaf gives its
    real parts and then its imaginary ones.
    """

    _model: Any  # a pytree with a scale, gamma, and a function of a flat vector, matvec
    _layout: Layout = static()

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self._model.gamma.shape, self._layout.size, self._layout.size)

    @keeps_float64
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
            return call_compiled(_matvec, self, jnp.asarray(other, dtype))
        flat = layout.flat(other, "What hess_inv multiplies", dtype)
        return layout.tree(call_compiled(_matvec, self, flat))

    @keeps_float64
    def todense(self) -> Array:
        """The matrix, or for a batched result one for each member."""
        self._layout.check_order("todense")
        return call_compiled(_dense, self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.array(self.todense(), dtype)

    def __jax_array__(self) -> Array:
        return self.todense()

    def __getitem__(self, index: Any) -> Array:
        return self.todense()[index]

    def __repr__(self) -> str:
        return f"InverseHessian(shape={self.shape})"


def _matvec(operator: InverseHessian, columns: Array) -> Array:
    matvec = operator._model.matvec
    if columns.ndim > 1:
        return jax.vmap(matvec, 1, 1)(columns)
    return operator._layout.on_mesh(lambda model, v: model.matvec(v), operator._model, columns)


def _dense(operator: InverseHessian) -> Array:
    gamma = operator._model.gamma
    if gamma.ndim:
        return jax.vmap(_dense)(operator)
    return _matvec(operator, jnp.eye(operator._layout.size, dtype=gamma.dtype))
