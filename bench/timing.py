"""Timing on a noisy machine: rivals take turns, and each reports its median."""

import statistics
import time
from collections.abc import Callable, Mapping
from typing import Any

import jax

_ROUNDS = 9
_SHORTEST_SAMPLE = 0.2  # seconds; a quicker call is repeated within one sample
_PATIENCE = 12.0  # seconds after which a slow rival sits the remaining rounds out


def median_seconds(calls: Mapping[str, Callable[[], Any]]) -> dict[str, float]:
    samples: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(_ROUNDS):
        for name, call in calls.items():
            if sum(samples[name]) < _PATIENCE:
                samples[name].append(_sample(call))
    return {name: statistics.median(seconds) for name, seconds in samples.items()}


def _sample(call: Callable[[], Any]) -> float:
    began, count = time.perf_counter(), 0
    while count == 0 or time.perf_counter() - began < _SHORTEST_SAMPLE:
        jax.block_until_ready(call())
        count += 1
    return (time.perf_counter() - began) / count


class CompileCounter:
    """Counts XLA compilations from its creation on."""

    def __init__(self) -> None:
        self.count = 0
        jax.monitoring.register_event_duration_secs_listener(self._listen)

    def _listen(self, event: str, duration_secs: float, **details: Any) -> None:
        self.count += event.endswith("backend_compile_duration")
