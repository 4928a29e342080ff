"""L-BFGS-B: the limited-memory quasi-Newton method with bounds on the variables."""

import functools
from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._box.bounds import Box
from jqn._box.cauchy import Cauchy, cauchy_point
from jqn._box.subspace import Subspace
from jqn._core import driver
from jqn._core.arithmetic import dot, least
from jqn._core.entry import carried_out, init_of
from jqn._core.layout import Layout
from jqn._core.method import Pinned, Step, Turn
from jqn._core.options import Smooth, checked_memory
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, cond, record, static
from jqn._core.state import State
from jqn._curvature.compact import Compact
from jqn._curvature.history import History
from jqn._curvature.operator import InverseHessian, Limited
from jqn._curvature.precond import Precond
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.path import BentRay, arrivals
from jqn._linesearch.search import LineSearch

__all__ = ["init", "run", "update"]

_Memory = tuple[Compact, Subspace, Course]


@record
class LBFGSB(Descender):
    box: Box
    memory: int = static()
    linesearch: LineSearch = static()

    @classmethod
    def parse(cls, bounds: Any, memory: int, linesearch: str, problem: Problem) -> "LBFGSB":
        return cls(Box.parse(bounds, problem), checked_memory(memory), LineSearch.named(linesearch))

    @classmethod
    def of(cls, box: Box) -> "LBFGSB":
        return cls(box, 10, LineSearch.named("zoom"))

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        history = History.empty(self.memory, blank.x, Precond())._replace(gram=None)
        square = jnp.zeros((self.memory, self.memory), blank.x.dtype)
        model = Compact(history, square, square)
        if earlier:
            model = Compact.of(history.filled_from(earlier[0].history))
        return model, Subspace.none_free(model), Course.begin(blank.x.dtype)

    def resumed(self, memory: _Memory) -> _Memory:
        """For the next of several subproblems."""
        model, subspace, _ = memory
        history = model.history.resumed()
        return model._replace(history=history), subspace, Course.begin(history.gamma.dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        model, subspace, course = memory
        cauchy = cauchy_point(model, self.box, point)
        subspace = subspace.moved(model, cauchy.free)
        ideal = subspace.minimiser(model, cauchy.plain, cauchy.coordinates)
        direction = self._within_box(ideal, cauchy, point)
        step, pair, forget = self.descend(problem, point, direction, course, turn)

        history = model.history.emptied(forget).pushed(pair, Precond(), turn)
        model = model.following(history)
        if history.scaling is not None:  # A new diagonal changes every sum.
            sums = cond(
                history.scaling.is_due(history.ring),
                lambda: _summed_afresh(history),
                lambda: (model.sy, model.ss, subspace),
            )
            model, subspace = Compact(history, *sums[:2]), sums[2]
        return step._replace(memory=(model, subspace, step.memory))

    def _within_box(self, ideal: Array, cauchy: Cauchy, point: Point) -> Array:
        """Morales and Nocedal: project the step, and cut it short only if that points uphill.

        These are displacements from x, so that a step far smaller than x keeps its digits.
        """

        def projected(step: Array) -> Array:
            return Box(self.box.lower - point.x, self.box.upper - point.x).clip(step)

        def cut_short() -> Array:
            first = jnp.where(cauchy.free, cauchy.time * cauchy.plain, cauchy.plain)
            onward = ideal - first
            share = least(arrivals(self.box.wall(onward) - point.x - first, onward))
            return projected(first + jnp.minimum(1, share) * onward)

        step = projected(ideal)
        return cond(dot(point.grad, step) > 0, cut_short, lambda: step)

    def is_valid(self) -> Array:
        return self.box.is_valid()

    def feasible(self, x: Array) -> Array:
        return self.box.entered(x)

    def steepest(self, point: Point) -> Array:
        return self.box.unblocked(point)

    def path(self, point: Point, direction: Array) -> BentRay:
        return BentRay.toward(point.x, direction, self.box.wall(direction))

    def residual(self, point: Point) -> Array:
        return self.box.projected_gradient(point)

    def pinned(self, point: Point) -> Pinned:
        return self.box.active(point)

    def hess_inv(self, memory: _Memory, layout: Layout) -> InverseHessian:
        return InverseHessian(Limited(memory[0].history, Precond()), layout)


def _summed_afresh(history: History) -> tuple[Array, Array, Subspace]:
    model = Compact.of(history)
    return model.sy, model.ss, Subspace.none_free(model)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    memory: int = 10,
    linesearch: Literal["zoom", "backtracking"] = "zoom",
    **options: Unpack[Smooth],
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
    make_method = functools.partial(LBFGSB.parse, bounds, memory, linesearch)
    return driver.plan(make_method, fun, x0, args, options)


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
    return driver.update(LBFGSB, fun, state, args, jac)
