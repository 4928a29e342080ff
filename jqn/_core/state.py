"""The state of a solve, in the solver's coordinates, with views in the caller's."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jqn._core.callback import Callback
from jqn._core.layout import Layout, conjugate
from jqn._core.method import Method
from jqn._core.problem import Point, Signature
from jqn._core.pytree import PyTree, record, static
from jqn._core.stopping import Gauges, Rules
from jqn._core.trace import Trace

# Saved states are read back by their leaves' paths and order. A change to those, here or in a
# method's memory, takes a new version and a migration (docs/architecture.md).
FORMAT_VERSION = 1


class Loop(NamedTuple):
    """All that changes from turn to turn."""

    point: Point
    memory: PyTree
    gauges: Gauges
    trace: Trace | None
    status: Array
    nit: Array
    nfev: Array
    started: Array
    best: Point | None  # kept for a method whose value may rise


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
    _loop: Loop
    _method: Method
    _rules: Rules
    _held: tuple[Array, ...]
    _layout: Layout = static()
    _signature: Signature = static()
    _value_dtype: np.dtype = static()
    _outputs: Layout | None = static(default=None)  # of the residuals, if fun returns those
    _callback: Callback | None = static(default=None)
    # Its length is the layout's rows, so that a state is never restored with its entries mixed up.
    _rows: Array | None = None

    @property
    def x(self) -> PyTree:
        return self._layout.assemble(self._unflatten(self._loop.point.x), self._held)

    @property
    def fun(self) -> PyTree:
        if self._outputs:
            residuals = _unflatten(self._outputs, self._loop.point.detail.residuals)
            return self._outputs.assemble(residuals, None)
        return self._loop.point.value.astype(self._value_dtype)

    @property
    def jac(self) -> PyTree:
        if not self._method.has_gradient:
            return None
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

    def __repr__(self) -> str:
        return f"State(status={self.status}, nit={self.nit}, fun={self.fun})"


@functools.partial(jax.jit, static_argnums=0, inline=True)
def _unflatten(layout: Layout, flat: Array) -> list[Array]:
    return layout.unflatten(flat)
