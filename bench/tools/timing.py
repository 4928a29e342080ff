"""Timing on a noisy machine: rivals take turns, and each reports its best sample."""

import os
import time
from collections.abc import Callable, Mapping
from typing import Any
from unittest import mock

import jax

from jqn._batching.cores import thread_count

ONE_THREAD = ", one thread"
_ROUNDS = 15
_SHORTEST_SAMPLE = 0.05  # seconds; a quicker call is repeated within one sample
_PATIENCE = 3.0  # seconds after which a slow rival sits the remaining rounds out


def best_seconds(calls: Mapping[str, Callable[[], Any]]) -> dict[str, float]:
    """A call whose name ends with `ONE_THREAD` is made with ``JQN_THREADS=1``."""
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_ROUNDS):
        for name, call in calls.items():
            if sum(samples[name]) < _PATIENCE:
                with mock.patch.dict(
                    os.environ, {"JQN_THREADS": "1"} if ONE_THREAD in name else {}
                ):
                    samples[name].append(_sample(call))
    return {name: min(seconds) for name, seconds in samples.items()}


def summarise(seconds: Mapping[str, float]) -> str:
    """For each of jqn's entrants, the best peer's time over its own."""
    peers = {name: time for name, time in seconds.items() if not name.startswith("jqn")}
    lines = []
    for name in (name for name in seconds if peers and name not in peers):
        best = min(peers, key=peers.__getitem__)
        lines.append(f"{name}: {peers[best] / seconds[name]:.2f} times as fast as {best}")
        if name.endswith(ONE_THREAD):
            share = seconds[name] / seconds[name.removesuffix(ONE_THREAD)] / thread_count()
            lines[-1] += f"; the threads give {share:.0%} of a perfect speed-up"
    return "\n" + "\n".join(lines)


def _sample(call: Callable[[], Any]) -> float:
    _wait_until_idle()
    began, count = time.perf_counter(), 0
    while count == 0 or time.perf_counter() - began < _SHORTEST_SAMPLE:
        jax.block_until_ready(call())
        count += 1
    return (time.perf_counter() - began) / count


def _wait_until_idle() -> None:
    """OpenBLAS's threads spin for a while after a call, on a core that the next rival needs."""
    for _ in range(50):
        before = time.process_time()
        time.sleep(0.01)
        if time.process_time() - before < 0.002:
            return


class CompileCounter:
    """Counts XLA compilations from its creation on."""

    def __init__(self) -> None:
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._listen)

    def _listen(self, event: str, duration_secs: float, **details: Any) -> None:
        self.count += event.endswith("backend_compile_duration")
