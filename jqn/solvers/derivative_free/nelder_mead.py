"""The simplex method of Nelder and Mead, for a few unknowns and no derivative.

A pass makes one move of `simplex.py`. A simplex that has collapsed may have missed the minimum, so
it is built anew (`restarts.py`), with edges that fit the objective (`edges.py`), until that gains
nothing more.
"""

import functools
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._batching.barriers import barrier
from jqn._linalg.vectors import inf_norm, total
from jqn._loop import Context, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import is_near_overflow, is_unbounded
from jqn._loop.status import is_running
from jqn._loop.stopping import Change
from jqn._problem import Args, Box, Common, Fun, Point, Problem
from jqn._problem.objective import define_values
from jqn._problem.options import checked_scalar
from jqn._pytree import PyTree, cond, record, select, stored
from jqn.solvers.derivative_free.edges import ROUNDINGS, EdgeSearch
from jqn.solvers.derivative_free.method import DerivativeFree, untested_step
from jqn.solvers.derivative_free.restarts import REGROWTH, Collapse, Restarts, is_round_off
from jqn.solvers.derivative_free.simplex import Simplex

__all__ = ["init", "run", "update"]

# The first edges are this fraction of each entry. From 0.05 to 0.5, all do equally well on CUTEst.
_EDGE = 0.25
# An entry of 0 counts as this much of its `x_scale`, until the objective's response says otherwise.
_GUESSED_SIZE = 0.1
# With a caller's tolerance, the new edges that leave a bound are this fraction of the rest.
_INWARD = 0.01


@stored
class NelderMeadState(NamedTuple):
    simplex: Simplex
    first_value: Array  # that is finite
    restart_x: Array  # where the simplex last collapsed
    restart_value: Array  # infinite until it has
    size: Array  # positive while a simplex is being built along the axes
    restarts: Any = None  # a `Restarts`, which format 1 lacks


@record
class NelderMead(DerivativeFree):
    box: Box
    initial: Array | None
    absolute: tuple[Array, Array] | None  # xatol and fatol

    messages = {  # noqa: RUF012
        Status.CONVERGED_XTOL: "Converged: the simplex is small, and a new one did no better.",
        Status.CONVERGED_FTOL: "Converged: the simplex is flat, and a new one did no better.",
        Status.NON_FINITE: "x0 is not finite, or fun is not finite anywhere on the first simplex; "
        "or the simplex has jammed against a region where it is not, and x may be no minimum. "
        "Give that region as bounds or constraints.",
    }

    @classmethod
    def parse(cls, bounds: Any, initial: Any, xatol: Any, fatol: Any, problem: Problem) -> Any:
        def tolerance(name: str, value: Any) -> Any:
            return checked_scalar(name, np.inf if value is None else value, 0).astype(problem.dtype)

        is_absolute = xatol is not None or fatol is not None
        return cls(
            Box.parse(bounds, problem),
            None if initial is None else _flat_vertices(initial, problem),
            (tolerance("xatol", xatol), tolerance("fatol", fatol)) if is_absolute else None,
        )

    def is_valid(self) -> Array:
        valid = self.box.is_valid()
        return valid & (jnp.minimum(*self.absolute) >= 0) if self.absolute else valid

    def state_in_format(self, state: NelderMeadState, version: int) -> NelderMeadState:
        return state if version >= 2 else state._replace(restarts=None)

    def upgraded_state(self, state: NelderMeadState, x: Any) -> NelderMeadState:
        zero = (jnp if isinstance(x, Array) else np).zeros_like(state.size)
        return state._replace(size=zero, restarts=Restarts.initial(x, zero))

    def initial_state(self, start: Point, previous: NelderMeadState | None) -> NelderMeadState:
        x, zero = start.x, start.value
        simplex = Simplex.around(x, _EDGE * jnp.where(x == 0, _GUESSED_SIZE, abs(x)), self.box)
        if self.initial is not None:
            simplex = Simplex.of(jax.vmap(self.box.clip)(self.initial))
        elif previous is not None:
            offsets = (previous.simplex.vertices - previous.simplex.vertices[:1]).astype(x.dtype)
            simplex = Simplex.of(x[None] + jnp.nan_to_num(offsets, posinf=0, neginf=0))
        size = zero + float(self.initial is None and previous is None)
        return NelderMeadState(
            simplex, zero - jnp.inf, x, zero + jnp.inf, size, Restarts.initial(x, zero)
        )

    def rescale(self, state: NelderMeadState, x_scale: Array, is_initial: bool) -> NelderMeadState:
        x = state.restart_x
        edges = jnp.maximum(_EDGE * x_scale, ROUNDINGS * jnp.finfo(x.dtype).eps * abs(x))
        simplex = select(state.size > 0, Simplex.around(x, edges, self.box), state.simplex)
        return state._replace(simplex=simplex)

    def step(self, problem: Problem, point: Point, old: NelderMeadState, context: Context) -> Step:
        is_first, eps = context.is_first, problem.eps
        # The simplex keeps its shape outside the bounds. Clipped vertices would crawl along them.
        vertex = old.simplex.candidate(point.x)
        x = self.box.clip(vertex)
        trial = problem.evaluate(x)._replace(detail=point.detail)
        x_is_finite = jnp.isfinite(total(x - x))
        value = jnp.where(x_is_finite & jnp.isfinite(trial.value), trial.value, jnp.inf)
        is_best = is_first | (value < jnp.min(old.simplex.values)) & ~(value >= point.value)
        best = select(barrier(is_best), trial, point)
        simplex, must_shrink = old.simplex.update(vertex, value)
        extents = simplex.extents(best.x, self.box)
        best = best._replace(detail=inf_norm(extents))

        spread = jnp.max(simplex.values) - best.value
        is_new = is_first | ~jnp.isfinite(old.first_value)
        state = old._replace(
            simplex=simplex,
            first_value=jnp.where(is_new, best.value, old.first_value),
            size=jnp.where(jnp.any(simplex.pending), old.size, 0),
            restarts=old.restarts._replace(domain=old.restarts.domain.update(x, value, spread)),
        )
        rests = barrier(simplex.is_at_rest & ~must_shrink)
        collapse = self._test_convergence(best, context, eps, jnp.max(simplex.values), extents)
        has_collapsed = rests & ~is_running(collapse)
        running = jnp.int32(Status.RUNNING)

        def reshape() -> tuple[NelderMeadState, Array, Array]:
            shrunk = state._replace(simplex=simplex.shrink(best.x, self.box))
            retried, retries = self._fit_edge(old, state, x, value, context, eps)
            restarted, status = self._restart(retried, best, context, eps)
            restarts = has_collapsed & ~retries
            new = select(restarts, restarted, select(must_shrink, shrunk, retried))
            return new, jnp.where(restarts, status, running), rests & ~retries

        is_due = must_shrink | has_collapsed | (old.size > 0)
        new, status, moved = cond(is_due, reshape, lambda: (state, running, rests))
        finite = jnp.isfinite(best.value)
        is_far = is_unbounded(problem, best.value) | is_near_overflow(problem, best.x)
        status = first_that_holds(
            ((is_first & ~x_is_finite) | (moved & ~finite), Status.NON_FINITE),
            (finite & is_best & ~is_first & is_far, Status.UNBOUNDED),
            otherwise=status,
        )
        new = new._replace(simplex=new.simplex.choose_target())
        return untested_step(best, new, 1, moved & finite, status)

    def _uses_defaults(self, context: Context) -> Array:
        return context.uses_defaults & jnp.asarray(self.absolute is None)

    def _fit_edge(
        self,
        old: NelderMeadState,
        state: NelderMeadState,
        x: Array,
        value: Array,
        context: Context,
        eps: float,
    ) -> tuple[NelderMeadState, Array]:
        """In a simplex that is being built, try the edge to x again if its length is unfit."""
        origin, values = old.simplex.vertices[0], (old.simplex.values[0], value)
        is_building, restarts = old.size > 0, state.restarts
        search, retries, end = restarts.search.advance(
            origin, x, values, restarts.response, self.box, eps
        )
        retries &= is_building & ~context.is_first
        simplex = old.simplex.retry_edge(end, value < values[0], value)
        retried = state._replace(simplex=simplex, size=old.size)
        # The caller's tolerances have units, and a first simplex is not to meet them by its size.
        edges = jnp.maximum(
            state.simplex.extents(x, self.box), _EDGE * _GUESSED_SIZE * context.x_scale
        )
        widened = Simplex.around(x, edges, self.box).with_first_value(value)
        widens = is_building & context.is_first & ~self._uses_defaults(context)
        state = state._replace(simplex=select(widens, widened, state.simplex))
        search = select(retries, search, EdgeSearch.initial(0 * old.size))
        state = select(retries, retried, state)
        return state._replace(restarts=restarts._replace(search=search)), retries

    def _restart(
        self, state: NelderMeadState, best: Point, context: Context, eps: float
    ) -> tuple[NelderMeadState, Array]:
        """A new simplex around the best point; and the status, if enough have gained nothing."""
        values, extents = state.simplex.values, state.simplex.extents(best.x, self.box)
        spread = jnp.max(jnp.where(values < jnp.inf, values - best.value, 0))
        collapse = Collapse(
            best.x,
            best.value,
            extents,
            noise=jnp.maximum(spread, 2 * eps * abs(best.value)),
            moves=abs(best.x - state.restart_x),
            gain=state.restart_value - best.value,
            fall=state.first_value - best.value,
        )
        restarts, edges = state.restarts.after(collapse, context, eps)
        # An edge from bound to bound may have level ends, and could not grow to show more.
        longest = _EDGE * (self.box.upper - self.box.lower)
        edges = jnp.clip(edges, -longest, longest)
        status = first_that_holds(
            (restarts.is_confirmed & restarts.is_jammed, Status.NON_FINITE),
            (restarts.is_confirmed, Status.CONVERGED_XTOL),
            otherwise=Status.RUNNING,
        )

        # However little f has fallen, a variable that is leaving a bound has more to give.
        is_leaving = jnp.any(self._room(best.x) > 2 * self._room(state.restart_x))
        met = self._test_convergence(best, context, eps, state.restart_value, collapse.moves)
        is_met = jnp.isfinite(state.restart_value) & ~is_leaving
        met = first_that_holds((is_met, met), otherwise=Status.RUNNING)
        restarts, edges, status = select(
            self._uses_defaults(context),
            (restarts, edges, status),
            (state.restarts, self._regrown(best.x, extents, context, eps), met),
        )
        straddling = Simplex.of(restarts.domain.straddling_vertices(best.x))
        simplex = select(
            restarts.must_try_edge, straddling, Simplex.around(best.x, edges, self.box)
        )
        simplex, size = simplex.with_first_value(best.value), ~restarts.must_try_edge
        new = NelderMeadState(
            simplex, state.first_value, best.x, best.value, size.astype(values.dtype), restarts
        )
        return new, status

    def _regrown(self, x: Array, extents: Array, context: Context, eps: float) -> Array:
        """The edges after a collapse to the caller's tolerance."""
        edges = _EDGE * jnp.maximum(abs(x), _GUESSED_SIZE * context.x_scale)
        edges *= jnp.clip(REGROWTH * inf_norm(extents / edges), eps ** (1 / 3), 1)
        # A long edge may overshoot, and its reflection then leads back to the bound.
        short = _INWARD * jnp.minimum(edges, self.box.upper - self.box.lower)
        return jnp.where(self._room(x) < short, short, edges)

    def _room(self, x: Array) -> Array:
        return jnp.minimum(x - self.box.lower, self.box.upper - x)

    def _test_convergence(
        self, best: Point, context: Context, eps: float, highest: Array, extents: Array
    ) -> Array:
        """The test that these differences from the best point pass: a simplex's or a restart's."""
        assert context.rules is not None
        spread, size = highest - best.value, inf_norm(extents)
        change = Change(jnp.bool(True), highest, best.value, size)
        cases = context.rules.small_changes(change, inf_norm(best.x))
        if self.absolute:
            xatol, fatol = self.absolute
            cases.append(((size <= xatol) & (spread <= fatol), Status.CONVERGED_XTOL))
        defaults = self._uses_defaults(context)
        at_round_off = is_round_off(extents, best.x, context, eps)
        is_level = spread <= 2 * eps * abs(best.value)
        return first_that_holds(
            *cases,
            (defaults & (is_level | at_round_off), Status.CONVERGED_XTOL),
            (at_round_off, Status.NO_PROGRESS),
            otherwise=Status.RUNNING,
        )


def _flat_vertices(simplex: PyTree, problem: Problem) -> Array:
    layout, count = problem.layout, problem.layout.size + 1
    if jax.tree_util.treedef_is_leaf(layout.treedef):
        simplex = jnp.asarray(simplex)
    shapes = [np.shape(leaf) for leaf in jax.tree.leaves(simplex)]
    if any(shape[:1] != (count,) for shape in shapes):
        raise ValueError(
            f"initial_simplex must be like x0 with a first axis of {count} vertices, not {shapes}."
        )
    return jax.vmap(lambda vertex: layout.flat(vertex, "initial_simplex", problem.dtype))(simplex)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    bounds: Any = None,
    initial_simplex: PyTree = None,
    xatol: ArrayLike | None = None,
    fatol: ArrayLike | None = None,
    x_scale: PyTree = None,
    **options: Unpack[Common],
) -> Result:
    """Minimise ``fun(x, *args)`` from its values alone.

    Each iteration moves the worst of n + 1 vertices v through the centroid c of the others,

        v ← c + k·(v - c),   k = -1, and then perhaps 1 + 2/n or 3/4 - 1/2n,

    or else shrinks the simplex by 1 - 1/n. A simplex that has collapsed is built anew, and the
    solve ends once that does no better. See Gao and Han (2012), "Implementing the Nelder-Mead
    simplex algorithm with adaptive parameters".

    Args:
        fun: It may be NaN or infinite in places.
        bounds: As in `jqn.lbfgsb.run`. A vertex outside them has the value of the nearest point
            inside, and only that point is evaluated.
        initial_simplex: Like ``x0``, with a first axis of n + 1 vertices. ``x0`` is then not tried.
        x_scale: Each variable's typical size. The first edges are a quarter of it, not of ``x0``.
        xatol: With ``fatol``, scipy's test: stop when the vertices are this close to the best,
        fatol: and their values are this close. Either may be given alone.
        ftol: Stop when the values differ by less than ``ftol · max(1, |fun|)``.
        xtol: Stop when the vertices differ by less than ``xtol · (xtol + max|x|)``.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> result = jqn.nelder_mead.run(lambda x: jnp.max(abs(x - 2)), [0.0, 1.0])
    >>> result.x.round(3).tolist()
    [2.0, 2.0]
    """
    make_method = functools.partial(NelderMead.parse, bounds, initial_simplex, xatol, fatol)
    shared = {**options, "x_scale": x_scale}
    return driver.run(make_method, fun, x0, args, shared, define=define_values)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = ()) -> State:
    """Take one iteration of `run`. The first evaluates the rest of the simplex.

    >>> import jqn
    >>> state = jqn.nelder_mead.init(abs, -1.0)
    >>> round(float(jqn.nelder_mead.update(abs, state).x), 4)
    -0.75
    """
    return driver.update(NelderMead, fun, state, args, None, define=define_values)
