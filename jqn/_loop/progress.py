"""A progress bar, fed from outside the hot loop so that the loop keeps its fast form.

One solve runs in rounds of iterations, and reports between them. A batch on a CPU is solved a few
members at a time anyway, so its bar counts members.
"""

import functools
import math
import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_batching import custom_vmap

from jqn._batching.dispatch import accelerated, has_own_batching
from jqn._loop.state import LoopState
from jqn._loop.status import is_running
from jqn._pytree import while_loop

_ROUND_SECONDS = 0.25
# The cost of an iteration may change, so a round is at most this many times the last.
_MOST_GROWTH = 8


class Bar:
    """The host's side. It opens a new tqdm bar each time that the program runs."""

    def __init__(self, unit: str) -> None:
        self.unit, self.began = unit, 0.0
        self.shown: Any = None

    def open(self, total: int) -> None:
        from tqdm.auto import tqdm

        self.close()
        self.shown = tqdm(total=total, desc="jqn", unit=self.unit)

    def show(self, done: int, total: int, note: str = "") -> None:
        if self.shown is None:
            return
        self.shown.total = total
        self.shown.set_postfix_str(note, refresh=False)
        self.shown.update(done - self.shown.n)
        if done >= total:
            self.close()

    def close(self) -> None:
        if self.shown is not None:
            self.shown.close()
            self.shown = None

    def count(self, done: int, total: int) -> None:
        if done == 0:
            self.open(total)
        self.show(done, total)

    def _next_round(self, shape: tuple[int, ...], summary: tuple[Any, ...]) -> np.int32:
        last, running, done, maxiter, value = (np.asarray(a).item() for a in summary)
        if last == 0:
            self.open(maxiter)
        note = f"running={running}/{math.prod(shape)}" if shape else f"fun={value:.6g}"
        self.show(done, max(maxiter, 1) if running else done, note)
        seconds, self.began = time.perf_counter() - self.began, time.perf_counter()
        growth = min(_MOST_GROWTH, _ROUND_SECONDS / max(seconds, 1e-9))
        return np.int32(np.clip(last * growth, 1, 2**29))

    def report(self, length: Array, loop: LoopState, maxiter: Array) -> Array:
        """Show where the solve is, and get the length of its next round."""

        @custom_vmap
        def ask(length: Array, running: Array, nit: Array, maxiter: Array, value: Array) -> Array:
            summary = length.max(), running.sum(), nit.max(), maxiter.max(), value.min()
            on_host = functools.partial(self._next_round, running.shape)
            following = jax.pure_callback(on_host, jax.ShapeDtypeStruct((), np.int32), summary)
            return jnp.broadcast_to(following, running.shape)

        @ask.def_vmap
        def ask_once(size: int, mapped: list[bool], *arrays: Array) -> tuple[Array, bool]:
            """The batch is summed up where it is, so a sharded one sends five numbers."""
            pairs = zip(arrays, mapped, strict=True)
            return ask(*(a if m else jnp.broadcast_to(a, (size, *a.shape)) for a, m in pairs)), True

        return ask(length, is_running(loop.status), loop.nit, maxiter, loop.point.value)


class _Round(NamedTuple):
    loop: LoopState
    length: Array  # in iterations, of the next round


def with_progress(advance: Callable[..., LoopState], maxiter: Array, *args: Any) -> LoopState:
    """``advance(*args, until)`` iterates its last argument up to a ``nit``, or to the end."""

    def in_rounds(maxiter: Array, *args: Any) -> LoopState:
        bar, (*fixed, start) = Bar("it"), args

        def one_round(last: _Round) -> _Round:
            loop = accelerated(advance, *fixed, last.loop, last.loop.nit + last.length)
            return _Round(loop, bar.report(last.length, loop, maxiter))

        # The last length is read, so that the last report is not dropped as unused.
        first = _Round(start, bar.report(jnp.zeros((), np.int32), start, maxiter))
        end = while_loop(lambda r: is_running(r.loop.status) & (r.length > 0), one_round, first)
        return end.loop

    def by_members(size: int, mapped: list[Any], *operands: Any) -> tuple[LoopState, Any]:
        def solve(maxiter: Array, *args: Any) -> LoopState:
            return accelerated(advance, *args, count=Bar("solve").count)

        axes = jax.tree.map(lambda flag: 0 if flag else None, tuple(mapped))
        loop = jax.vmap(solve, axes, axis_size=size)(*operands)
        return loop, jax.tree.map(lambda _: True, loop)

    if jax.default_backend() != "cpu" or not has_own_batching(args):
        return in_rounds(maxiter, *args)
    solve = custom_vmap(in_rounds)
    solve.def_vmap(by_members)
    return solve(maxiter, *args)
