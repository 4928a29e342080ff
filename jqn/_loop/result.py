"""What every solver returns."""

import textwrap
from typing import Any

import jax
import numpy as np
from jax import Array

from jqn._loop.diagnosis import diagnosis
from jqn._loop.state import State
from jqn._loop.status import Status, is_success
from jqn._loop.trace import Trace, padded
from jqn._problem.layout import coarsest_eps
from jqn._pytree import PyTree, keeps_float64, record

_MOST_SHOWN, _WIDTH = 6, 200


@record
class Result:
    """The outcome of a solve: a pytree, so it passes through ``jit``, ``vmap`` and ``scan``.

    A field that a solver does not have is ``None``.

    >>> import jqn
    >>> result = jqn.lbfgs.run(lambda x: (x - 3) ** 2, 1.0)
    >>> round(float(result.x), 4), bool(result.success)
    (3.0, True)
    >>> result.message
    'Converged: the gradient is within gtol.'
    """

    state: State
    """The last state, for ``warm_start``."""

    @property
    def x(self) -> PyTree:
        """The solution, shaped like ``x0``; after a failure, the best finite point reached."""
        return self.state.x

    @property
    def fun(self) -> PyTree:
        """The objective at ``x``; for roots and least squares, the residuals."""
        return self.state.fun

    @property
    def jac(self) -> PyTree:
        """The gradient at ``x``, as ``jax.grad`` gives it; or the residuals' Jacobian."""
        return self.state.jac

    @property
    def aux(self) -> PyTree:
        """With ``has_aux=True``, the second output of ``fun`` at ``x``."""
        return self.state.aux

    @property
    def status(self) -> Array:
        """A `jqn.Status` code."""
        return self.state.status

    @property
    def success(self) -> Array:
        """Whether a stopping test in force holds at ``x``."""
        return is_success(self.status)

    @property
    @keeps_float64
    def message(self) -> str:
        """What happened and what to try; for a batch, a counted line for each status."""
        if isinstance(self.status, jax.core.Tracer):
            raise TypeError("message needs a known status: read it outside jit and vmap.")
        codes, counts = np.unique(self.status, return_counts=True)
        messages = [self.state._method.messages.get(s, s.message) for s in map(Status, codes)]
        if np.ndim(self.status) == 0:
            return messages[0] + diagnosis(self.state)
        lines = zip(counts, messages, strict=True)
        return "\n".join(f"{n} of {self.status.size}: {message}" for n, message in lines)

    @property
    def nit(self) -> Array:
        """The number of iterations."""
        return self.state.nit

    @property
    def nfev(self) -> Array:
        """The number of evaluations of ``fun``; a value with its gradient is one."""
        return self.state.nfev

    @property
    def njev(self) -> Array | None:
        """scipy's count of gradients. Each evaluation gives one, so it is ``nfev``."""
        return self.nfev if self.state._method.has_gradient else None

    @property
    def hess_inv(self) -> Any:
        """A quasi-Newton method's inverse Hessian: an operator with ``@`` and ``todense()``."""
        state, learnt = self.state, self.state._loop.method_state
        return None if learnt is None else state._method.hess_inv(learnt, state._layout)

    @property
    @keeps_float64
    def cost(self) -> Array | None:
        """What least squares minimises: half the residuals' squared norm, or their loss."""
        return self.state._method.cost(self.state._loop.point)

    @property
    @keeps_float64
    def covariance(self) -> Array | None:
        """A least-squares fit's s²·(JᵀJ)⁻¹, on the flattened ``x``; infinite if undetermined."""
        state = self.state
        leaves = state._layout.variables + (state._outputs.variables if state._outputs else [])
        eps = coarsest_eps(leaf.dtype for leaf in leaves)
        return state._method.covariance(state._loop.point, eps)

    @property
    @keeps_float64
    def multipliers(self) -> Any:
        """A constrained solver's multipliers, ``.eq`` and ``.ineq``, for the Lagrangian f - λ·c."""
        return self.state._method.multipliers(self.state._loop.point)

    @property
    @keeps_float64
    def violation(self) -> Array | None:
        """A constrained solver's largest violation."""
        return self.state._method.violation(self.state._loop.point)

    @property
    @keeps_float64
    def trace(self) -> Trace | None:
        """With ``trace=True`` or ``"x"``, the ``fun``, ``optimality`` and ``step`` by iteration."""
        state = self.state
        trace = state._loop.trace and padded(state._loop.trace, self.nit)
        if trace is None or trace.x is None:
            return trace
        with jax.debug_nans(False):
            return trace._replace(x=state._layout.assemble(state._unflatten(trace.x), None))

    def __repr__(self) -> str:
        if not isinstance(self.status, Array | np.ndarray) or isinstance(
            self.status, jax.core.Tracer
        ):
            return f"Result(status={self.status})"
        names = ["fun" if self.cost is None else "cost", "x", "nit", "nfev"]
        names[2:2] = ["violation"] * (self.violation is not None)
        lines = [f"{name:>9}: {_summary(getattr(self, name), self.status.ndim)}" for name in names]
        return "\n".join([self.message, *lines])


def _summary(field: PyTree, batch_axes: int) -> str:
    """One line: a few entries of a single result, or the range of a batch."""
    leaves = [leaf for leaf in jax.tree.leaves(field) if isinstance(leaf, Array | np.ndarray)]
    if len(leaves) > _MOST_SHOWN:
        return f"{type(field).__name__} of {len(leaves)} arrays"

    def text(leaf: Any) -> Any:
        if not any(leaf is array for array in leaves):
            return leaf
        is_readable = getattr(leaf, "is_fully_addressable", True) and not jax.dtypes.issubdtype(
            leaf.dtype, jax.dtypes.prng_key
        )
        if not is_readable or leaf.size == 0 or leaf.ndim > (batch_axes or 1):
            return _Text(f"{leaf.dtype}{list(leaf.shape)}")
        array = np.asarray(leaf)
        if batch_axes == 0 or array.size <= _MOST_SHOWN:
            return _Text(
                np.array2string(array, 200, precision=6, threshold=_MOST_SHOWN).replace("\n", "")
            )
        finite = np.sort(array[np.isfinite(array)].astype(float))
        if finite.size == 0:
            return _Text("none is finite")
        return _Text(f"{finite[0]:.6g} to {finite[-1]:.6g}, median {finite[finite.size // 2]:.6g}")

    return textwrap.shorten(repr(jax.tree.map(text, field)), _WIDTH, placeholder=" ...")


class _Text(str):
    __repr__ = str.__str__
