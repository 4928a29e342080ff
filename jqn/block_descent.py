"""Block coordinate descent: a line search in each block of variables in turn."""

import functools
import numbers
from collections.abc import Callable, Sequence
from typing import Any, Literal, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._core import driver
from jqn._core.arithmetic import largest, least, row, with_row
from jqn._core.entry import carried_out, init_of
from jqn._core.layout import Layout
from jqn._core.method import Check, Step, Turn
from jqn._core.options import Smooth
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, cond, record, static
from jqn._core.sampling import Key
from jqn._core.state import State
from jqn._core.status import is_running
from jqn._curvature.history import fitted_scale
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.search import LineSearch

__all__ = ["init", "run", "update"]


class _Sweep(NamedTuple):
    number: Array
    places: Array  # of each variable's block in this sweep's order
    done: Array  # the last place visited
    origin: Point  # where it began, without its gradient
    is_sound: Array  # No search in it has failed.


_Memory = tuple[_Sweep, Array, Course]  # with the scale of each block's step


@record
class _Blocks(Descender):
    owners: Array  # each variable's block
    key: Key | None
    count: int = static()

    linesearch = LineSearch.named("zoom")

    @classmethod
    def parse(cls, blocks: Any, order: str, key: Array | None, problem: Problem) -> "_Blocks":
        if order not in ("cyclic", "random"):
            raise ValueError(f'order must be "cyclic" or "random", not {order!r}.')
        owners: Any = _owners(blocks, problem.layout).astype(np.int32)
        return cls(
            owners,
            Key.parse(key, "a random order") if order == "random" else None,
            int(owners.max()) + 1,
        )

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        dtype, zero = blank.x.dtype, jnp.zeros((), jnp.int32)
        fits = earlier is not None and len(earlier[1]) == self.count
        gammas = earlier[1].astype(dtype) if earlier and fits else jnp.zeros(self.count, dtype)
        return self._sweep(zero, blank), gammas, Course.begin(dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        sweep, gammas, course = memory
        place = self._next_place(sweep, point, problem.eps)
        block = least(jnp.where(sweep.places == place, self.owners, self.count - 1))
        # A block may be at its own rounding floor, so only the whole gradient can really fail.
        moving = (sweep.places == place) | (course.failures > 0)
        gradient = jnp.where(moving, point.grad, 0)
        gamma = jnp.where(row(gammas, block) > 0, row(gammas, block), 1 / largest(gradient))
        # The driver reads its gauges only between sweeps.
        gauges = turn.gauges._replace(
            optimality=largest(point.grad),
            lowest_value=jnp.minimum(turn.gauges.lowest_value, point.value),
        )
        step, pair, _ = self.descend(
            problem, point, -gamma * gradient, course, turn._replace(gauges=gauges)
        )
        taken = step.memory.last_step * gamma
        fitted = fitted_scale(taken, pair._replace(y=jnp.where(moving, pair.y, 0)))
        gammas = with_row(gammas, block, jnp.where(step.moved, fitted, row(gammas, block)))

        sweep = sweep._replace(done=place, is_sound=sweep.is_sound & step.complete)
        is_over = self._next_place(sweep, step.point, problem.eps) == self.count
        ends = turn.first | is_over | ~is_running(step.verdict) | (step.nfev >= turn.budget)
        moved = ends & ~turn.first & (largest(step.point.x - sweep.origin.x) > 0)
        check, complete = Check(ends, sweep.origin), moved & is_over & sweep.is_sound
        sweep = cond(
            ends,
            lambda: self._sweep(sweep.number + 1, step.point),
            lambda: sweep,
        )
        memory = sweep, gammas, step.memory
        return Step(step.point, memory, step.nfev, moved, complete, step.verdict, check)

    def _sweep(self, number: Array, origin: Point) -> _Sweep:
        places = jnp.asarray(self.owners)
        if self.key:
            order = jnp.arange(self.count, dtype=jnp.int32)
            places = jax.random.permutation(self.key.folded(number), order)[places]
        return _Sweep(
            number, places, jnp.full((), -1, jnp.int32), _bare(origin), jnp.ones((), bool)
        )

    def _next_place(self, sweep: _Sweep, point: Point, eps: float) -> Array:
        """Blocks whose gradient is lost beside the others' are passed over."""
        matters = abs(point.grad) > eps**0.5 * largest(point.grad)
        return least(jnp.where(matters & (sweep.places > sweep.done), sweep.places, self.count))


def _bare(point: Point) -> Point:
    nothing: Any = None
    return Point(point.x, point.value, nothing, None)


def _owners(blocks: Any, layout: Layout) -> np.ndarray:
    size = layout.size
    if blocks is None:
        sizes = [variable.size for variable in layout.variables]
        return np.repeat(np.arange(len(sizes)), sizes)
    if isinstance(blocks, numbers.Integral):
        if not 1 <= int(blocks) <= size:
            raise ValueError(f"blocks must be from 1 to x0's {size} unknowns, not {blocks}.")
        return np.arange(size) * int(blocks) // size
    indices = [np.ravel(np.arange(size)[b] if isinstance(b, slice) else b) for b in blocks]
    listed = np.concatenate([np.zeros(0, int), *indices])
    if not np.array_equal(np.sort(listed), np.arange(size)):
        raise ValueError(f"blocks must hold each index from 0 to {size - 1} exactly once.")
    return np.repeat(np.arange(len(indices)), list(map(len, indices)))[np.argsort(listed)]


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    blocks: int | Sequence[ArrayLike | Sequence[int] | slice] | None = None,
    order: Literal["cyclic", "random"] = "cyclic",
    key: Array | None = None,
    **options: Unpack[Smooth],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` one block b at a time: x[b] ← x[b] - η·∇f[b].

    A line search finds each η, and an iteration is one sweep over the blocks. See Wright (2015),
    "Coordinate descent algorithms".

    Args:
        blocks: By default, the leaves of ``x0``. Or a number of equal blocks; or a list of known
            index arrays or slices that divide up the flattened ``x0``.
        order: ``"random"`` shuffles the blocks for each sweep, with ``key``.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jqn
    >>> def fun(p):
    ...     return (p["a"] - 1) ** 2 + 1e6 * (p["b"] - 2) ** 2
    >>> result = jqn.block_descent.run(fun, {"a": 0.0, "b": 0.0})
    >>> round(float(result.x["a"]), 4), round(float(result.x["b"]), 4)
    (1.0, 2.0)
    """
    return driver.plan(functools.partial(_Blocks.parse, blocks, order, key), fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one sweep of `run`, as `jqn.lbfgs.update` takes one iteration.

    >>> import jqn
    >>> def fun(x):
    ...     return (x[0] - 1) ** 2 + (x[1] + 1) ** 2
    >>> jqn.block_descent.update(fun, jqn.block_descent.init(fun, [0, 0], blocks=2)).x.tolist()
    [1.0, -1.0]
    """
    return driver.update(_Blocks, fun, state, args, jac)
