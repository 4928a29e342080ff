"""Any solver from many starts, in bounded memory and over any number of devices."""

import dataclasses
import functools
import math
import numbers
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, PartitionSpec

from jqn._batching.forms import Reporter
from jqn._loop import Result, driver
from jqn._loop.arguments import call_unchecked, check_call, run_of
from jqn._loop.progress import Bar
from jqn._problem import Args, Fun
from jqn._problem.layout import is_known
from jqn._problem.program import Traced, call_compiled, trace
from jqn._problem.sampling import Key
from jqn._problem.tables import plain
from jqn._pytree import PyTree, record, select, static, stored

# The states of one chunk take about this much. It is small relative to any machine's memory, and
# large enough that choosing the chunk's best costs nothing.
_CHUNK_BYTES = 2**25
_CHUNKS_FOR_A_BAR, _LEAST_CHUNK_FOR_A_BAR = 20, 256


@stored
class Starts(NamedTuple):
    """What `jqn.multistart` returns.

    Attributes:
        best: The lowest of the members that succeeded; if none did, of those that are finite.
        all: Every member, along the first axis. To save memory it has no ``hess_inv``, and its
            state serves no ``warm_start``.
    """

    best: Result
    all: Result

    def __repr__(self) -> str:
        return f"best:\n{self.best!r}\n\nall:\n{self.all!r}"


@record
class _Search:
    solve: Traced  # of one start's leaves and its index
    starts: list[Array]
    chunk: int = static()
    mesh: Mesh | None = static()
    progress: bool = static()


def multistart(
    solver: Any,
    fun: Fun,
    x0s: PyTree,
    args: Args = (),
    *,
    chunk_size: int | None = None,
    mesh: Mesh | None = None,
    progress: bool = False,
    **options: Any,
) -> Starts:
    """Run ``solver.run(fun, x0, args, **options)`` from each start, and pick the best.

    If a share p of starts leads to the global minimum, k of them miss it with probability
    (1 - p)ᵏ. See Rinnooy Kan and Timmer (1987), "Stochastic global optimization methods".

    Args:
        solver: A solver's module, such as `jqn.lbfgs`.
        x0s: Like ``x0``, with a first axis of starts in each array. A list of vectors is a
            list of starts.
        chunk_size: How many starts are in memory at once. By default their states take 32 MB.
        mesh: Share the starts among all its devices.
        progress: Show one bar that counts starts.
        **options: The solver's. A ``key`` is split, so that each start gets its own.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return (x**2 - 1) ** 2 + x / 10
    >>> found = jqn.multistart(jqn.lbfgs, fun, jnp.linspace(-2, 2, 100))
    >>> round(float(found.best.x), 2), found.all.x.shape
    (-1.01, (100,))
    """
    run = run_of(solver)
    if chunk_size is not None and not (isinstance(chunk_size, numbers.Integral) and chunk_size > 0):
        raise ValueError(f"chunk_size must be a Python integer above 0, not {chunk_size!r}.")
    starts, rebuilt = _starts(plain(x0s, "x0s"))
    key = None if options.get("key") is None else Key.parse(options["key"], "multistart")

    def solve(start: list[Array], index: Array) -> Result:
        own: Any = {} if key is None else {"key": key.fold_in(index)}
        check_call(run, (fun, start, args), options)
        own[driver.IS_UNEVEN] = True
        return call_unchecked(run, fun, rebuilt(start), args, **options | own)

    member = [jax.ShapeDtypeStruct(leaf.shape[1:], leaf.dtype) for leaf in starts]
    traced = trace(solve, member, jax.ShapeDtypeStruct((), np.int32))
    if chunk_size is None:
        size = sum(a.size * a.dtype.itemsize for a in jax.tree.leaves(traced.program.outputs))
        chunk_size = max(1, _CHUNK_BYTES // size)
        if progress:
            piece = max(_LEAST_CHUNK_FOR_A_BAR, len(starts[0]) // _CHUNKS_FOR_A_BAR)
            chunk_size = min(chunk_size, piece)
    search = _Search(traced, starts, int(chunk_size), mesh, bool(progress))
    # A cached program could serve the derivative rule of an earlier, equal one.
    return call_compiled(_run_search, search) if is_known(search) else _run_search(search)


def _starts(x0s: PyTree) -> tuple[list[Array], Callable[[list[Array]], PyTree]]:
    """The arrays that hold the starts, and the function that makes one start of their rows."""
    if isinstance(x0s, list) and all(map(_is_vector, x0s)) and len(set(map(np.shape, x0s))) == 1:
        x0s = (np if is_known(x0s) else jnp).asarray(x0s)
    treedef: Any
    leaves, treedef = jax.tree.flatten(x0s)
    places = [i for i, leaf in enumerate(leaves) if isinstance(leaf, Array | np.ndarray | float)]
    shapes = [np.shape(leaves[place]) for place in places]
    if len({shape[:1] for shape in shapes}) != 1 or shapes[0][:1] in ((), (0,)):
        raise ValueError(f"The arrays in x0s must share a first axis of starts, not be {shapes}.")

    def rebuilt(start: list[Array]) -> PyTree:
        rows = dict(zip(places, start, strict=True))
        return treedef.unflatten(rows.get(place, leaf) for place, leaf in enumerate(leaves))

    return [jnp.asarray(leaves[place]) for place in places], rebuilt


def _is_vector(item: Any) -> bool:
    if isinstance(item, list | tuple):
        return all(isinstance(leaf, numbers.Number) for leaf in jax.tree.leaves(item))
    return isinstance(item, numbers.Number) or getattr(item, "ndim", 2) < 2


def _run_search(search: _Search) -> Starts:
    mesh, count = search.mesh, len(search.starts[0])
    if mesh is None:
        return _in_chunks(search, jnp.arange(count, dtype=np.int32), 1)
    mesh = Mesh(mesh.devices, mesh.axis_names, (jax.sharding.AxisType.Auto,) * mesh.devices.ndim)
    # The last start is repeated to fill the devices evenly.
    indices = jnp.minimum(jnp.arange(count + -count % mesh.size, dtype=np.int32), count - 1)
    split = PartitionSpec(mesh.axis_names)

    def on_device(solve: Traced, starts: list[Array], indices: Array) -> Starts:
        best, members = _in_chunks(
            dataclasses.replace(search, solve=solve, starts=starts), indices, mesh.size
        )
        return Starts(jax.tree.map(lambda leaf: leaf[None], best), members)

    with jax.sharding.use_abstract_mesh(mesh.abstract_mesh):
        solve, starts = jax.reshard((search.solve, search.starts), PartitionSpec())
        starts = starts if len(indices) == count else [leaf[indices] for leaf in starts]
        specs: Any = {"in_specs": (PartitionSpec(), split, split), "out_specs": split}
        # With no types of varying values, each device's share takes the fast path.
        on_mesh = jax.shard_map(on_device, mesh=mesh, check_vma=False, **specs)
        bests, members = on_mesh(solve, starts, indices)
        return Starts(_best_of(bests), jax.tree.map(lambda leaf: leaf[:count], members))


def _in_chunks(search: _Search, indices: Array, devices: int) -> Starts:
    """The last chunk overlaps the one before it, so that one program serves them all."""
    count = len(indices)
    reporter = Reporter(Bar("start").count, count * devices)
    trips = math.ceil(count / search.chunk)
    size = math.ceil(count / trips)

    def report(done: Array | int, *after: Array) -> None:
        if search.progress:  # The first device speaks for all.
            lax.cond(indices[0] == 0, lambda: reporter.report(done * devices, *after), lambda: None)

    def solve_chunk(trip: Array, found: Starts) -> Starts:
        first = jnp.minimum(trip * size, count - size)
        report(first, found.best.status)
        rows = jax.tree.map(
            lambda a: lax.dynamic_slice_in_dim(a, first, size), (search.starts, indices)
        )
        results = jax.vmap(search.solve)(*rows)
        best = _best_of(results)
        pair = jax.tree.map(lambda *leaves: jnp.stack(leaves), found.best, best)
        write = functools.partial(lax.dynamic_update_slice_in_dim, start_index=first, axis=0)
        return Starts(
            select(trip == 0, best, _best_of(pair)), jax.tree.map(write, found.all, _slim(results))
        )

    types = search.solve.program.outputs
    placeholders = Starts(
        jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), types),
        jax.tree.map(lambda a: jnp.zeros((count, *a.shape), a.dtype), _slim(types)),
    )
    found: Starts = lax.fori_loop(0, trips, solve_chunk, placeholders)
    report(count, found.best.status)
    return found


def _best_of(results: Result) -> Result:
    point, violation = results.state._loop.point, results.violation
    is_finite = jnp.isfinite(point.value) & jnp.isfinite(point.x).all(1)
    rank = jnp.where(is_finite, jnp.where(results.success, 0, 1), 2)
    is_candidate = rank == rank.min()
    if violation is not None:  # Of failures, a low value far outside the constraints is no good.
        excess = jnp.where(results.success, 0, jnp.nan_to_num(violation, nan=jnp.inf))
        is_candidate &= excess == jnp.where(is_candidate, excess, jnp.inf).min()
    index = jnp.argmin(jnp.where(is_candidate & is_finite, point.value, jnp.inf))
    return jax.tree.map(lambda leaf: leaf[index], results)


def _slim(result: Result) -> Result:
    """With only what its fields read."""
    state, nothing = result.state, lambda tree: jax.tree.map(lambda _: None, tree)
    loop = state._loop.without_sizes()._replace(method_state=None, best=None)
    loop = loop._replace(measures=nothing(loop.measures))
    parts = {"_loop": loop, "_method": nothing(state._method), "_rules": nothing(state._rules)}
    return Result(dataclasses.replace(state, **parts))
