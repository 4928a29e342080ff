"""L-BFGS-B: the limited-memory quasi-Newton method with bounds on the variables."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jqn._box.bounds import Box
from jqn._box.step import box_step
from jqn._core import driver
from jqn._core.entry import carried_out, init_of
from jqn._core.layout import Layout
from jqn._core.method import Pinned, Step, Turn
from jqn._core.options import checked_memory
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, record, static
from jqn._core.state import State
from jqn._curvature.compact import Compact, Overlaps
from jqn._curvature.history import History
from jqn._curvature.operator import InverseHessian, Limited
from jqn._curvature.precond import Precond
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.path import BentRay
from jqn._linesearch.search import LineSearch

__all__ = ["init", "run", "update"]

_Memory = tuple[History, Overlaps, Course]


@record
class _LBFGSB(Descender):
    box: Box
    memory: int = static()
    linesearch: LineSearch = static()

    @classmethod
    def parse(cls, bounds: Any, memory: int, linesearch: str, problem: Problem) -> "_LBFGSB":
        return cls(Box.parse(bounds, problem), checked_memory(memory), LineSearch.named(linesearch))

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        x = blank.x
        history = History.empty(self.memory, x, Precond())._replace(gram=None)
        if earlier:
            history = history.filled_from(earlier[0])
            return history, Overlaps.of(history), Course.begin(x.dtype)
        square = jnp.zeros((self.memory, self.memory), x.dtype)
        return history, Overlaps(square, square), Course.begin(x.dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        history, overlaps, course = memory
        direction = box_step(Compact.of(history, overlaps), self.box, point)
        step, pair, forget, _ = self.descend(problem, point, direction, course, turn)
        history = history.emptied(forget).pushed(pair, Precond(), turn)
        overlaps = overlaps.with_newest(history)
        if history.scaling is not None:
            revised = history.scaling.is_due(history.ring)
            overlaps = lax.cond(revised, Overlaps.of, lambda _: overlaps, history)
        return step._replace(memory=(history, overlaps, step.memory))

    def is_valid(self) -> Array:
        return self.box.is_valid()

    def feasible(self, x: Array) -> Array:
        return jnp.where(self.is_valid(), self.box.clip(x), x)

    def steepest(self, point: Point) -> Array:
        return self.box.unblocked(point)

    def path(self, point: Point, direction: Array) -> BentRay:
        return BentRay.toward(point.x, direction, self.box.wall(direction))

    def residual(self, point: Point) -> Array:
        return self.box.projected_gradient(point)

    def pinned(self, point: Point) -> Pinned:
        return self.box.active(point)

    def hess_inv(self, memory: _Memory, layout: Layout) -> InverseHessian:
        return InverseHessian(Limited(memory[0], Precond()), layout)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    memory: int = 10,
    linesearch: Literal["zoom", "backtracking"] = "zoom",
    maxiter: ArrayLike | None = None,
    maxfev: ArrayLike | None = None,
    gtol: ArrayLike | None = None,
    ftol: ArrayLike | None = None,
    xtol: ArrayLike | None = None,
    has_aux: bool = False,
    jac: bool | Callable[..., PyTree] | None = None,
    mode: Literal["reverse", "forward"] = "reverse",
    warm_start: State | None = None,
    trace: bool | Literal["x"] = False,
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` subject to lower ≤ x ≤ upper.

    Each iteration takes the model m(z) = ∇fᵀz + zᵀB·z / 2, with B the L-BFGS Hessian. It finds the
    first local minimum of m along clip(x - t·∇f), holds the variables that are then on a bound,
    minimises m over the rest, and searches toward the projection of that point.

    See Byrd, Lu, Nocedal and Zhu (1995), "A limited memory algorithm for bound constrained
    optimization", and the remark on algorithm 778 by Morales and Nocedal (2011).

    Args:
        fun: The objective. It is never evaluated outside the bounds.
        x0: The start. It is first clipped to the bounds.
        bounds: ``(lower, upper)``, each a scalar, an array or a pytree like ``x0``, with ``None``
            or an infinity for no bound; or a ``scipy.optimize.Bounds``.
        gtol: Stop when no entry of the projected gradient, x - clip(x - ∇f), exceeds this.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> target = jnp.array([-1.0, 0.5, 2.0])
    >>> result = jqn.lbfgsb.run(lambda x: jnp.sum((x - target) ** 2), jnp.zeros(3), bounds=(0, 1))
    >>> result.x.round(4).tolist()
    [0.0, 0.5, 1.0]
    """
    make_method = functools.partial(_LBFGSB.parse, bounds, memory, linesearch)
    return driver.plan(
        make_method, fun, x0, args, maxiter=maxiter, maxfev=maxfev, gtol=gtol, ftol=ftol,
        xtol=xtol, has_aux=has_aux, jac=jac, mode=mode, warm_start=warm_start, trace=trace,
    )  # fmt: skip


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does. The state carries the bounds.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.lbfgsb.init(fun, 1.0, bounds=(None, 2))
    >>> float(jqn.lbfgsb.update(fun, state).x)
    2.0
    """
    return driver.update(_LBFGSB, fun, state, args, jac)
