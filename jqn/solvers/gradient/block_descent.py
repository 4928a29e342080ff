"""Block coordinate descent: a line search in each block of variables in turn.

See Wright (2015), algorithm 1. A pass searches in one block, and a sweep counts as an iteration.
"""

import functools
import numbers
from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, Unpack, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._linalg.vectors import inf_norm, row, set_row, smallest
from jqn._loop import Context, Method, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.method import Check
from jqn._loop.status import is_running
from jqn._problem import Args, Fun, Jac, Layout, Point, Problem, Smooth
from jqn._problem.sampling import Key
from jqn._pytree import PyTree, cond, record, static, stored
from jqn._steps.line_search import LineSearch, LineSearchState, line_search
from jqn._steps.step_length import barzilai_borwein

__all__ = ["init", "run", "update"]


@stored
class _Sweep(NamedTuple):
    number: Array
    places: Array  # of each variable's block in this sweep's order
    done: Array  # the last place visited
    origin: Point  # where it began, without its gradient
    is_sound: Array  # No search in it has failed.


@stored
class BlockState(NamedTuple):
    sweep: _Sweep
    gammas: Array  # the step length to try first in each block
    search: LineSearchState


@record
class BlockDescent(Method):
    owners: Array  # each variable's block
    key: Key | None
    count: int = static()

    linesearch = LineSearch.named("zoom")

    @classmethod
    def parse(cls, blocks: Any, order: str, key: Array | None, problem: Problem) -> "BlockDescent":
        if order not in ("cyclic", "random"):
            raise ValueError(f'order must be "cyclic" or "random", not {order!r}.')
        owners: Any = _owners(blocks, problem.layout).astype(np.int32)
        order_key = Key.parse(key, "a random order") if order == "random" else None
        return cls(owners, order_key, int(owners.max()) + 1)

    def initial_state(self, start: Point, previous: BlockState | None) -> BlockState:
        dtype = start.x.dtype
        gammas = jnp.zeros(self.count, dtype)
        if previous and len(previous.gammas) == self.count:
            gammas = previous.gammas.astype(dtype)
        return BlockState(self._sweep(jnp.int32(0), start), gammas, LineSearchState.initial(dtype))

    def step(self, problem: Problem, point: Point, state: BlockState, context: Context) -> Step:
        sweep, gammas, search = state
        scale, is_checking = context.x_scale, context.is_checking
        place = self._next_place(sweep, scale * point.grad, problem.eps)
        block = smallest(jnp.where(sweep.places == place, self.owners, self.count - 1))
        # A block may be at its own round-off level, so only the whole gradient can really fail.
        moving = (sweep.places == place) | (search.failures > 0)
        gradient = jnp.where(moving, scale * point.grad, 0)
        gamma = jnp.where(row(gammas, block) > 0, row(gammas, block), 1 / inf_norm(gradient))
        # The driver updates its measures only between sweeps.
        measures = context.measures._replace(
            optimality=inf_norm(point.grad),
            lowest_value=jnp.minimum(context.measures.lowest_value, point.value),
        )
        direction, context = -gamma * scale * gradient, context._replace(measures=measures)
        step, search, pair, _ = line_search(self, problem, point, direction, search, context)
        pair = pair._replace(y=jnp.where(moving, pair.y, 0))
        gamma = barzilai_borwein(search.last_step * gamma, pair, scale)
        gamma = jnp.where(step.moved & ~is_checking, gamma, row(gammas, block))
        gammas = set_row(gammas, block, gamma)

        sweep = sweep._replace(done=place, is_sound=sweep.is_sound & step.is_full)
        is_over = self._next_place(sweep, scale * step.point.grad, problem.eps) == self.count
        is_over |= is_checking
        ends = context.is_first | is_over | ~is_running(step.status) | (step.nfev >= context.budget)
        moved = ends & ~context.is_first & (inf_norm(step.point.x - sweep.origin.x) > 0)
        check, is_full = Check(ends, sweep.origin), moved & is_over & sweep.is_sound
        sweep = cond(ends, lambda: self._sweep(sweep.number + 1, step.point), lambda: sweep)
        state = BlockState(sweep, gammas, search)
        return step._replace(state=state, moved=moved, is_full=is_full, check=check)

    def rescale(self, state: BlockState, x_scale: Array, is_initial: bool) -> BlockState:
        return state if is_initial else state._replace(gammas=jnp.ones_like(state.gammas))

    def _sweep(self, number: Array, origin: Point) -> _Sweep:
        places = jnp.asarray(self.owners)
        if self.key:
            order = jnp.arange(self.count, dtype=jnp.int32)
            places = jax.random.permutation(self.key.fold_in(number), order)[places]
        origin = Point(origin.x, origin.value, cast(Array, None), None)
        return _Sweep(number, places, jnp.full((), -1, jnp.int32), origin, jnp.ones((), bool))

    def _next_place(self, sweep: _Sweep, gradient: Array, eps: float) -> Array:
        """Blocks whose gradient is negligible relative to the others' are passed over."""
        matters = abs(gradient) > eps**0.5 * inf_norm(gradient)
        return smallest(jnp.where(matters & (sweep.places > sweep.done), sweep.places, self.count))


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


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    blocks: int | Sequence[ArrayLike | Sequence[int] | slice] | None = None,
    order: Literal["cyclic", "random"] = "cyclic",
    key: Array | None = None,
    **options: Unpack[Smooth],
) -> Result:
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
    make_method = functools.partial(BlockDescent.parse, blocks, order, key)
    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one sweep of `run`, as `jqn.lbfgs.update` takes one iteration.

    >>> import jqn
    >>> def fun(x):
    ...     return (x[0] - 1) ** 2 + (x[1] + 1) ** 2
    >>> jqn.block_descent.update(fun, jqn.block_descent.init(fun, [0, 0], blocks=2)).x.tolist()
    [1.0, -1.0]
    """
    return driver.update(BlockDescent, fun, state, args, jac)
