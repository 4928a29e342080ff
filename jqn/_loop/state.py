"""The state of a solve, in the solver's coordinates, with views in the caller's."""

import dataclasses
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._loop.callback import Callback
from jqn._loop.method import Method
from jqn._loop.stopping import Measures, StoppingRules
from jqn._loop.trace import Trace
from jqn._problem import Layout, Point
from jqn._problem.layout import conjugate
from jqn._problem.objective import Signature
from jqn._pytree import PyTree, keeps_float64, record, static, stored
from jqn._sparse.matrix import SparseMatrix
from jqn._storage import old_names
from jqn._storage.pickling import FORMAT_VERSION, TAGGED


@stored
class LoopState(NamedTuple):
    """All that changes from one pass of the loop to the next."""

    point: Point
    method_state: PyTree
    measures: Measures
    trace: Trace | None
    status: Array
    nit: Array
    nfev: Array
    started: Array
    best: Point | None  # kept for a method whose value may rise
    x_scale: Array | None = None  # each variable's scale: the caller's, or one that was measured
    distance: Array | None = None  # the length of the path that each variable has travelled
    reduction: Array | None = None  # of the value, since the start
    next_check: Array | None = None  # The curvature check waits for an optimality this low.
    verification: Any = None  # a curvature check, which ends before a state is handed out

    def with_sizes(self) -> "LoopState":
        """With the four fields that the default tests need, as they are at a start."""
        x, value = self.point.x, self.point.value
        xp: Any = jnp if isinstance(x, Array) else np
        zeros = 0 * xp.where(xp.isfinite(x), abs(x), 0)  # A constant would not be sharded as x is.
        return self._replace(
            x_scale=zeros + 1,
            distance=zeros,
            reduction=xp.zeros_like(value),
            next_check=xp.full_like(value, np.finfo(value.dtype).max),
        )

    def without_sizes(self) -> "LoopState":
        return self._replace(x_scale=None, distance=None, reduction=None, next_check=None)


@record
class State:
    """A solve in progress, with its options: a pytree of arrays whose types never change.

    Read it through ``x``, ``fun``, ``jac``, ``aux``, ``status``, ``nit`` and ``nfev``, which
    mean what they do in `jqn.Result`.

    >>> import jqn
    >>> state = jqn.lbfgs.init(lambda x: (x - 3) ** 2, 1.0)
    >>> float(state.x), float(state.fun), int(state.nit)
    (1.0, 4.0, 0)
    """

    _version: Array
    _loop: LoopState
    _method: Method
    _rules: StoppingRules
    _held: tuple[Array, ...]
    _layout: Layout = static()
    _signature: Signature = static()
    _value_dtype: np.dtype = static()
    _outputs: Layout | None = static(default=None)  # of the residuals, if fun returns those
    _callback: Callback | None = static(default=None)
    # Its length is the layout's rows, so that a state is never restored with its entries mixed up.
    _rows: Array | None = None

    @property
    @keeps_float64
    def x(self) -> PyTree:
        return self._layout.assemble(self._unflatten(self._loop.point.x), self._held)

    @property
    @keeps_float64
    def fun(self) -> PyTree:
        if self._outputs:
            residuals = _unflatten(self._outputs, self._loop.point.detail.residuals)
            return self._outputs.assemble(residuals, None)
        return self._loop.point.value.astype(self._value_dtype)

    @property
    @keeps_float64
    def jac(self) -> PyTree:
        if not self._method.has_gradient:
            return None
        if pattern := self._method.sparsity():
            return SparseMatrix(pattern, self._loop.point.detail.values).as_bcoo()
        if self._outputs:
            return self._loop.point.detail.jacobian(self._outputs, self._layout)
        return self._layout.assemble(conjugate(self._unflatten(self._loop.point.grad)), None)

    @property
    def aux(self) -> PyTree:
        return self._loop.point.aux

    @property
    def status(self) -> Array:
        return self._loop.status

    @property
    def nit(self) -> Array:
        return self._loop.nit

    @property
    def nfev(self) -> Array:
        return self._loop.nfev

    def _unflatten(self, flat: Array) -> list[Array]:
        return _unflatten(self._layout, flat)

    def __setstate__(self, fields: dict[str, Any]) -> None:
        """Only the first release's pickles come this way. They hold plain tuples."""
        loop = fields["_loop"]
        named = old_names.name_tuples(fields["_method"], loop.method_state, TAGGED)
        vars(self).update(fields, _loop=loop._replace(method_state=named))
        vars(self).update(vars(self._upgraded()))

    def _in_format(self, version: int) -> "State":
        """Without the leaves that later formats have added."""
        loop = self._loop if version >= 2 else self._loop.without_sizes()
        if loop.method_state is not None:
            own = self._method.state_in_format(loop.method_state, version)
            loop = loop._replace(method_state=own)
        return dataclasses.replace(self, _loop=loop)

    def _upgraded(self) -> "State":
        """With those leaves. An unknown distance counts as 0, which only tightens the tests."""
        loop = self._loop
        if loop.x_scale is None and loop.method_state is not None:
            own = self._method.upgraded_state(loop.method_state, loop.point.x)
            loop = loop.with_sizes()._replace(method_state=own)
        version = 0 * self._version + np.int32(FORMAT_VERSION)
        return dataclasses.replace(self, _version=version, _loop=loop)

    def __repr__(self) -> str:
        return f"State(status={self.status}, nit={self.nit}, fun={self.fun})"


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _unflatten(layout: Layout, flat: Array) -> list[Array]:
    return layout.unflatten(flat)
