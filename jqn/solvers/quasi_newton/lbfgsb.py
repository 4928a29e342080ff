"""L-BFGS-B: the limited-memory quasi-Newton method with bounds on the variables.

See Byrd, Lu, Nocedal and Zhu (1995), sections 4 and 5.1. `compact.py` has the model's Hessian B in
the form that they use, `history.py` keeps its pairs, and `_steps/line_search.py` finds the step.
For a few variables, `small_box.py` solves the same two subproblems with B as a matrix.
"""

import functools
from typing import Any, Literal, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.platforms import only_if
from jqn._linalg.dense import inner
from jqn._linalg.vectors import dot, row, smallest
from jqn._loop import Context, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.method import BoundedMethod
from jqn._problem import Args, Box, Fun, Jac, Layout, Point, Problem, Smooth
from jqn._problem.options import checked_memory
from jqn._pytree import PyTree, cond, record, select, static, stored
from jqn._steps.line_search import LineSearch, LineSearchState, line_search
from jqn._steps.paths import ProjectedRay, breakpoints_of
from jqn.solvers.quasi_newton import small_box
from jqn.solvers.quasi_newton.compact import Compact, set_row_and_column
from jqn.solvers.quasi_newton.history import History
from jqn.solvers.quasi_newton.inverse_hessian import InverseHessian, LimitedModel
from jqn.solvers.quasi_newton.priority_queue import fold_in_order
from jqn.solvers.quasi_newton.twoloop import combine

__all__ = ["init", "run", "update"]


@stored
class LBFGSBState(NamedTuple):
    model: Compact
    subspace: "Subspace"
    search: LineSearchState


@record
class LBFGSB(BoundedMethod):
    box: Box
    memory: int = static()
    linesearch: LineSearch = static()

    adapts_scaling = True

    @classmethod
    def parse(cls, bounds: Any, memory: int, linesearch: str, problem: Problem) -> "LBFGSB":
        return cls(Box.parse(bounds, problem), checked_memory(memory), LineSearch.named(linesearch))

    def initial_state(self, start: Point, previous: LBFGSBState | None) -> LBFGSBState:
        history = History.empty(self.memory, start.x)._replace(gram=None)
        square = jnp.zeros((self.memory, self.memory), start.x.dtype)
        model = Compact(history, square, square)
        if previous:
            history = history.fill_from(previous.model.history)
            model = model._replace(history=history) if _is_small(history) else Compact.of(history)
        return LBFGSBState(model, Subspace.none_free(model), LineSearchState.initial(start.x.dtype))

    def step(self, problem: Problem, point: Point, state: LBFGSBState, context: Context) -> Step:
        model = state.model._replace(history=state.model.history.for_pass(context))
        subspace, search = state.subspace, state.search
        cauchy, subspace, minimiser = minimise_model(model, subspace, self.box, point)
        direction = _project_step(minimiser, cauchy, self.box, point)
        step, search, pair, failed = line_search(
            self, problem, point, direction, search, context, self._projected_ray
        )
        history = model.history.clear_if(failed).update(pair, context)
        model, subspace = _update_model(model, subspace, history)
        return step._replace(
            state=_after_pass(state, LBFGSBState(model, subspace, search), context)
        )

    def rescale(self, state: LBFGSBState, x_scale: Array, is_initial: bool) -> LBFGSBState | None:
        if (history := state.model.history.rescale(x_scale, is_initial)) is None:
            return None
        if _is_small(history):
            return state._replace(model=state.model._replace(history=history))
        model = Compact.of(history)
        return LBFGSBState(model, Subspace.none_free(model), state.search)

    def _projected_ray(self, x: Array, direction: Array) -> ProjectedRay:
        return ProjectedRay.toward(x, direction, self.box.bound_toward(direction))

    def for_next_problem(self, state: LBFGSBState) -> LBFGSBState:
        model = state.model._replace(history=state.model.history.for_next_problem())
        return LBFGSBState(model, state.subspace, LineSearchState.initial(model.ss.dtype))

    def hess_inv(self, state: LBFGSBState, layout: Layout) -> InverseHessian:
        return InverseHessian(LimitedModel(state.model.history), layout)


class CauchyPoint(NamedTuple):
    """It is x + z, where z is ``t·direction`` for a free variable, and ``direction`` otherwise."""

    t: Array
    is_free: Array
    direction: Array  # -B₀⁻¹·gradient for a free variable; the way to its bound for an active one


def minimise_model(
    model: Compact, subspace: "Subspace", box: Box, point: Point
) -> tuple[CauchyPoint, "Subspace", Array]:
    """Find the Cauchy point, and the model's minimum over the variables that are free there."""
    path = _Path.of(model.history, box, point)
    if _is_small(model.history):
        matrices = small_box.Matrices.of(model.history)
        cauchy = path.at(matrices.first_minimum(point.grad, path.direction, path.breakpoints))
        return cauchy, subspace, matrices.minimise(point.grad, cauchy.is_free, cauchy.direction)
    cauchy, coordinates = _cauchy_point(model, path, point.grad)
    subspace = subspace.update(model, cauchy.is_free)
    return cauchy, subspace, subspace.minimise(model, cauchy.direction, coordinates)


def _is_small(history: History) -> bool:
    """Whether it takes `small_box.py`'s form, which neither reads nor keeps the compact sums."""
    return history.ring.s.shape[1] <= small_box.MOST_VARIABLES


class _Path(NamedTuple):
    """z(t) = clip(-t·B₀⁻¹·gradient)."""

    direction: Array
    room: Array  # the way to each variable's bound
    breakpoints: Array
    is_resting: Array  # on a bound, from the start

    @classmethod
    def of(cls, history: History, box: Box, point: Point) -> "_Path":
        direction = -history.gamma * history.diagonal * box.reduced_gradient(point)
        room = box.bound_toward(direction) - point.x
        is_resting = (direction == 0) & ((point.x == box.lower) | (point.x == box.upper))
        return cls(direction, room, breakpoints_of(room, direction), is_resting)

    def at(self, t: Array) -> CauchyPoint:
        is_free = ~self.is_resting & (self.breakpoints > t)
        direction = jnp.where(is_free | self.is_resting, self.direction, self.room)
        return CauchyPoint(t, is_free, direction)


class _Segment(NamedTuple):
    """The model along one straight piece of the projected path, from its beginning."""

    t: Array
    slope: Array
    curvature: Array
    position: Array  # Wᵀz
    velocity: Array  # Wᵀz′

    @property
    def minimiser(self) -> Array:
        return self.t + jnp.where(self.slope < 0, -self.slope / self.curvature, 0)


def _cauchy_point(model: Compact, path: _Path, gradient: Array) -> tuple[CauchyPoint, Array]:
    """Algorithm CP: the model's first local minimum along the path. Also give Wᵀ·direction."""
    direction = path.direction
    middle, velocity, slope = model.middle(), model.coordinates(direction), dot(gradient, direction)
    # The curvature is a difference, and so are its updates: what is left may be all round-off.
    least_curvature = -jnp.finfo(slope.dtype).eps * slope
    curvature = jnp.maximum(-slope - dot(velocity, middle.matvec(velocity)), least_curvature)
    first = _Segment(jnp.zeros_like(slope), slope, curvature, jnp.zeros_like(velocity), velocity)
    # With no pairs the model is separable, and its minimum is at t = 1 whatever lies between.
    keys = jnp.where(jnp.any(model.used), path.breakpoints, jnp.inf)
    fixed = model, middle, gradient, least_curvature
    last = fold_in_order(keys, _is_before_minimum, _next_segment, first, fixed)  # by breakpoint
    return path.at(last.minimiser), last.position + (1 - last.t) * last.velocity


def _is_before_minimum(breakpoint: Array, segment: _Segment) -> Array:
    return (breakpoint <= segment.minimiser) & (breakpoint < jnp.inf)


def _next_segment(t: Array, index: Array, segment: _Segment, fixed: tuple) -> _Segment:
    """The segment after the breakpoint at which this variable stops, in O(m²)."""
    model, middle, gradient, least_curvature = fixed
    span = t - segment.t
    position = segment.position + span * segment.velocity
    y, s, weight = model.variable(index)
    speed = -model.history.gamma * weight * row(gradient, index)
    # These are the variable's terms in the first slope, and in Wᵀz′.
    fall, lost = -speed * row(gradient, index), speed * model.join(y, s / weight)
    weighted = middle.matvec(lost)
    slope = segment.slope + span * segment.curvature + (1 - t) * fall + dot(weighted, position)
    curvature = segment.curvature - fall + dot(weighted, 2 * segment.velocity - lost)
    curvature = jnp.maximum(curvature, least_curvature)
    return _Segment(t, slope, curvature, position, segment.velocity - lost)


@stored
class Subspace(NamedTuple):
    """The free variables, and the sums that give the minimum of the model over them in O(mn).

    With Z selecting them, the Sherman-Morrison-Woodbury formula gives the step from x

        q + Z·B₀⁻¹·W·v,   K·v = Wᵀq,   K = M⁻¹ - WᵀZ·B₀⁻¹·W,

    where q is the step that B₀ alone would give. Forming K costs O(m²n), so it is kept between
    iterations, and updated for the newest pair and for each variable that becomes free or active.
    """

    free: Array
    yy: Array  # over the free variables
    sy: Array  # sᵢ·yⱼ over the active ones if i is newer than j; else -sᵢ·yⱼ over the free
    ss: Array  # over the active variables

    @classmethod
    def none_free(cls, model: Compact) -> "Subspace":
        free = jnp.zeros(model.history.ring.s.shape[1], bool)
        return cls(free, jnp.zeros_like(model.ss), model.sy, model.ss)

    def update(self, model: Compact, free: Array) -> "Subspace":
        """For these free variables, and a model that has at most one new pair."""
        ring, zeros = model.history.ring, jnp.zeros_like(model.history.ring.rho)
        is_new = ring.slots == ring.newest
        # Active variables seldom move, so the newest s is summed over them one by one too.
        is_changed = (free != self.free) | (~free & (row(ring.s, ring.newest) != 0))
        keys = jnp.where(is_changed & jnp.any(model.used), 0, np.float32(np.inf))  # 0 is visited.
        sy, ss = (set_row_and_column(sums, is_new, zeros, zeros) for sums in (self.sy, self.ss))
        sums, fixed = (self.yy, sy, ss), (model, self.free, free)
        yy, sy, ss = fold_in_order(keys, lambda key, _: key == 0, _move_variable, sums, fixed)

        y = jnp.where(free, row(ring.y, ring.newest), 0)
        new_yy = inner(ring.y, y * model.history.diagonal)
        sy = jnp.where(is_new[None, :], -inner(ring.s, y)[:, None], sy)
        return Subspace(free, set_row_and_column(yy, is_new, new_yy, new_yy), sy, ss)

    def minimise(self, model: Compact, q: Array, coordinates: Array) -> Array:
        history = model.history
        of_y, of_s = model.solve_reduced(self.yy, self.sy, self.ss, coordinates)
        change = history.diagonal * combine(history.gamma * of_y, history.ring.y)
        return jnp.where(self.free, q + change + combine(of_s, history.ring.s), q)


def _move_variable(key: Array, index: Array, sums: tuple, fixed: tuple) -> tuple:
    (yy, sy, ss), (model, was_free, is_free) = sums, fixed
    y, s, weight = model.variable(index)
    was, now = (row(free, index).astype(s.dtype) for free in (was_free, is_free))
    is_new = model.history.ring.slots == model.history.ring.newest
    yy += jnp.outer((now - was) * weight * y, y)
    # The sums of the newest s have no term of this variable yet.
    sy += jnp.outer(jnp.where(is_new, 1 - now, was - now) * s, y)
    ss += jnp.where(is_new[:, None] | is_new[None], 1 - now, was - now) * jnp.outer(s / weight, s)
    return yy, sy, ss


def _project_step(step: Array, cauchy: CauchyPoint, box: Box, point: Point) -> Array:
    """Morales and Nocedal (2011): project the step, and truncate it only if that points uphill.

    These are displacements from x, so that a step far smaller than x keeps its digits.
    """

    def project(step: Array) -> Array:
        return Box(box.lower - point.x, box.upper - point.x).clip(step)

    def truncate() -> Array:
        to_cauchy = jnp.where(cauchy.is_free, cauchy.t * cauchy.direction, cauchy.direction)
        onward = step - to_cauchy
        fraction = smallest(breakpoints_of(box.bound_toward(onward) - point.x - to_cauchy, onward))
        return project(to_cauchy + jnp.minimum(1, fraction) * onward)

    projected = project(step)
    return only_if(dot(point.grad, projected) > 0, truncate, projected)


def _after_pass(old: LBFGSBState, new: LBFGSBState, context: Context) -> LBFGSBState:
    """A pass of the curvature check leaves the sums over the pairs as they were."""
    if context.probe is None:
        return new
    history = new.model.history.after_pass(old.model.history, context)
    if _is_small(history):
        return new._replace(model=new.model._replace(history=history))
    sums = [(each.model.sy, each.model.ss, each.subspace) for each in (old, new)]
    sy, ss, subspace = select(context.is_checking, *sums)
    return LBFGSBState(Compact(history, sy, ss), subspace, new.search)


def _update_model(old: Compact, subspace: Subspace, history: History) -> tuple[Compact, Subspace]:
    if _is_small(history):
        return old._replace(history=history), subspace
    model = old.update(history)
    if history.scaling is None:
        return model, subspace

    def sum_again() -> tuple[Array, Array, Subspace]:  # A new diagonal changes every sum.
        new = Compact.of(history)
        return new.sy, new.ss, Subspace.none_free(new)

    is_due = history.scaling.is_due(history.ring)
    sy, ss, subspace = cond(is_due, sum_again, lambda: (model.sy, model.ss, subspace))
    return Compact(history, sy, ss), subspace


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    bounds: Any = None,
    memory: int = 10,
    linesearch: Literal["zoom", "backtracking"] = "zoom",
    **options: Unpack[Smooth],
) -> Result:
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
    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does. The state carries the bounds.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.lbfgsb.init(fun, 1.0, bounds=(None, 2))
    >>> float(jqn.lbfgsb.update(fun, state).x)
    2.0
    """
    return driver.update(LBFGSB, fun, state, args, jac)
