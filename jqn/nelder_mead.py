"""The simplex method of Nelder and Mead, for a few unknowns and no derivative."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._box.bounds import Box
from jqn._core import driver
from jqn._core.arithmetic import largest, once, total
from jqn._core.entry import carried_out, init_of
from jqn._core.floor import is_bottomless
from jqn._core.method import Step, Turn
from jqn._core.options import Common, checked_scalar
from jqn._core.problem import Point, Problem, define_values
from jqn._core.pytree import PyTree, choose, cond, record
from jqn._core.state import State
from jqn._core.status import Status, first_that_holds, is_running
from jqn._core.stopping import Change
from jqn._search.method import DerivativeFree, unjudged
from jqn._search.simplex import Simplex

__all__ = ["init", "run", "update"]

# The first edges are this share of each entry, which counts as no smaller than the second number.
# Shares from 0.05 to 0.5 did equally well on CUTEst. Shorter edges are lost in float32's rounding.
_EDGE, _LEAST_SIZE = 0.25, 0.1
# A new simplex is this many times the collapsed one: room enough to turn into a narrow valley.
_REGROWTH = 1000.0
# Its edges that leave a bound are this share of the rest, so still longer than the collapsed ones.
_INWARD = 0.01
# One whose values differ by fewer roundings than this shows no way down, and grows by this factor.
_FAINT = 64.0


class _Memory(NamedTuple):
    simplex: Simplex
    first_value: Array  # that is finite
    restart_x: Array  # where the simplex last collapsed
    restart_value: Array  # infinite until it has
    share: Array  # of the usual edges, in a simplex that is being built; otherwise 0


@record
class _NelderMead(DerivativeFree):
    box: Box
    initial: Array | None
    absolute: tuple[Array, Array] | None  # xatol and fatol

    advice = {  # noqa: RUF012
        Status.CONVERGED_XTOL: "Converged: the simplex is small, and a new one gained no more.",
        Status.CONVERGED_FTOL: "Converged: the simplex is flat, and a new one gained no more.",
        Status.NON_FINITE: "x0 is not finite, or fun is not at any vertex of the first simplex.",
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

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        simplex = Simplex.around(blank.x, _edges(blank.x), self.box)
        if self.initial is not None:
            simplex = Simplex.of(self.initial)
        elif earlier is not None:
            offsets = (earlier.simplex.vertices - earlier.simplex.vertices[:1]).astype(
                blank.x.dtype
            )
            simplex = Simplex.of(blank.x[None] + jnp.nan_to_num(offsets, posinf=0, neginf=0))
        share = blank.value + float(self.initial is None)
        return _Memory(simplex, blank.value - jnp.inf, blank.x, blank.value + jnp.inf, share)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        x = memory.simplex.candidate(point.x, self.box)
        trial = problem.evaluate(x)._replace(detail=point.detail)
        is_inside = jnp.isfinite(total(x - x))
        value = jnp.where(is_inside & jnp.isfinite(trial.value), trial.value, jnp.inf)
        is_best = turn.first | (value < jnp.min(memory.simplex.values)) & ~(value >= point.value)
        best = choose(once(is_best), trial, point)
        simplex, must_shrink = memory.simplex.told(x, value)
        extents = simplex.extents(best.x)
        best = best._replace(detail=largest(extents))
        is_new = turn.first | ~jnp.isfinite(memory.first_value)
        memory = memory._replace(first_value=jnp.where(is_new, best.value, memory.first_value))

        moved = once(simplex.is_at_rest & ~must_shrink)
        judged = functools.partial(self._judged, problem, best, memory, turn)
        highest, built = jnp.max(simplex.values), memory.share
        is_faint = highest - best.value <= _FAINT * problem.eps * abs(best.value)
        grows = moved & is_faint & (built > 0) & (built * problem.eps < 1)
        has_collapsed = moved & ~grows & ~is_running(judged(highest, extents))
        memory = memory._replace(share=jnp.where(moved, 0, built))

        def reshaped() -> tuple[_Memory, Array]:
            verdict = judged(memory.restart_value, abs(best.x - memory.restart_x), is_restart=True)
            edges = _edges(best.x)
            share = jnp.clip(_REGROWTH * largest(extents / edges), problem.eps ** (1 / 3), 1)
            share = jnp.where(grows, _FAINT * built, share)
            edges = jnp.where(grows, share * edges, self._short_at_bounds(best.x, share * edges))
            fresh = Simplex.around(best.x, edges, self.box).with_first_value(best.value)
            last = choose(grows, (memory.restart_x, memory.restart_value), (best.x, best.value))
            restarted = _Memory(fresh, memory.first_value, *last, share)
            shrunk = memory._replace(simplex=simplex.shrunk(best.x))
            # However little it has gained, a variable that is leaving a bound has more to give.
            is_leaving = jnp.any(self._room(best.x) > 2 * self._room(memory.restart_x))
            is_confirmed = has_collapsed & jnp.isfinite(memory.restart_value) & ~is_leaving
            verdict = first_that_holds((is_confirmed, verdict), otherwise=Status.RUNNING)
            return choose(must_shrink, shrunk, restarted), verdict

        memory, verdict = cond(
            must_shrink | has_collapsed | grows,
            reshaped,
            lambda: (memory._replace(simplex=simplex), jnp.int32(Status.RUNNING)),
        )
        is_finite = jnp.isfinite(best.value)
        is_far = is_bottomless(problem, jnp.minimum(best.value, -largest(best.x)))
        verdict = first_that_holds(
            ((turn.first & ~is_inside) | (moved & ~is_finite), Status.NON_FINITE),
            (is_finite & is_best & ~turn.first & is_far, Status.UNBOUNDED),
            otherwise=verdict,
        )
        memory = memory._replace(simplex=memory.simplex.aimed())
        return unjudged(best, memory, 1, moved & is_finite, verdict)

    def _short_at_bounds(self, x: Array, edges: Array) -> Array:
        """A long edge may overshoot. Clipping its reflection then flattens the simplex again."""
        short = _INWARD * jnp.minimum(edges, self.box.upper - self.box.lower)
        return jnp.where(self._room(x) < short, short, edges)

    def _room(self, x: Array) -> Array:
        return jnp.minimum(x - self.box.lower, self.box.upper - x)

    def _judged(
        self,
        problem: Problem,
        best: Point,
        memory: _Memory,
        turn: Turn,
        highest: Array,
        extents: Array,
        is_restart: bool = False,
    ) -> Array:
        """The test that these differences from the best point pass: a simplex's or a restart's."""
        assert turn.rules is not None
        eps, spread, size = problem.eps, highest - best.value, largest(extents)
        cases = turn.rules.small_changes(
            Change(jnp.bool(True), highest, best.value, size), largest(best.x)
        )
        if self.absolute:
            cases.append(
                ((size <= self.absolute[0]) & (spread <= self.absolute[1]), Status.CONVERGED_XTOL)
            )
        defaults = turn.uses_defaults & jnp.asarray(self.absolute is None)
        is_level = spread <= eps**0.5 * abs(best.value) + eps * (memory.first_value - best.value)
        is_small = is_restart | jnp.all(extents <= eps**0.5 * _edges(best.x) / _EDGE)
        is_blurred = jnp.all(extents <= 2 * eps * (abs(best.x) + eps * _LEAST_SIZE))
        is_blurred |= defaults & (spread <= eps * abs(best.value))
        return first_that_holds(
            *cases,
            (defaults & is_level & is_small, Status.CONVERGED_XTOL),
            (defaults & is_blurred, Status.CONVERGED_PRECISION),
            (is_blurred, Status.NO_PROGRESS),
            otherwise=Status.RUNNING,
        )


def _edges(x: Array) -> Array:
    return _EDGE * jnp.maximum(abs(x), _LEAST_SIZE)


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


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    bounds: Any = None,
    initial_simplex: PyTree = None,
    xatol: ArrayLike | None = None,
    fatol: ArrayLike | None = None,
    **options: Unpack[Common],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` from its values alone.

    Each iteration moves the worst of n + 1 vertices v through the centroid c of the others,

        v ← c + k·(v - c),   k = -1, and then perhaps 1 + 2/n or 3/4 - 1/2n,

    or else shrinks the simplex by 1 - 1/n. A simplex that has collapsed is built anew, and the
    solve ends once that gains nothing. See Gao and Han (2012), "Implementing the Nelder-Mead
    simplex algorithm with adaptive parameters".

    Args:
        fun: It may be NaN or infinite in places, and may call ``jax.pure_callback``.
        bounds: As in `jqn.lbfgsb.run`. Trial points are clipped to them.
        initial_simplex: Like ``x0``, with a first axis of n + 1 vertices. ``x0`` is then not tried.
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
    make_method = functools.partial(_NelderMead.parse, bounds, initial_simplex, xatol, fatol)
    return driver.plan(make_method, fun, x0, args, options, define=define_values)


init = init_of(run)


def update(fun: Callable[..., Any], state: State, args: tuple[Any, ...] = ()) -> State:
    """Take one iteration of `run`. The first evaluates the rest of the simplex.

    >>> import jqn
    >>> state = jqn.nelder_mead.init(abs, -1.0)
    >>> round(float(jqn.nelder_mead.update(abs, state).x), 4)
    -0.75
    """
    return driver.update(_NelderMead, fun, state, args, None, define=define_values)
