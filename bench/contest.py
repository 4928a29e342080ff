"""Rivals on the same work, in a table with one measure of how well each did it."""

import argparse
import functools
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import jax

from bench.timing import median_seconds


class Entrant(NamedTuple):
    call: Callable[[], Any]
    compile_seconds: float | None = None
    share: float = 1.0  # of the work that a call does; its time is scaled up

    @classmethod
    def jitted(cls, function: Callable[..., Any], *args: Any) -> "Entrant":
        began = time.perf_counter()
        program = jax.jit(function).lower(*args).compile()
        return cls(functools.partial(program, *args), time.perf_counter() - began)

    def given(self, *args: Any) -> "Entrant":
        """The same compiled program on other arguments."""
        assert isinstance(self.call, functools.partial)
        return self._replace(call=functools.partial(self.call.func, *args))


class Contest(NamedTuple):
    title: str
    entrants: Mapping[str, Entrant]  # the first is jqn's
    measure: str
    quality: Callable[[Any], Any]  # of what a call returns


def report(contest: Contest) -> None:
    seconds = median_seconds({name: entrant.call for name, entrant in contest.entrants.items()})
    seconds = {name: time / contest.entrants[name].share for name, time in seconds.items()}
    ours = next(iter(seconds.values()))
    print(f"\n### {contest.title}\n")
    print(f"| solver | time, ms | × jqn | {contest.measure} | compile, s |\n" + "| --- " * 5 + "|")
    for name, entrant in contest.entrants.items():
        compiled = "" if entrant.compile_seconds is None else f"{entrant.compile_seconds:.1f}"
        print(
            f"| {name} | {seconds[name] * 1e3:,.2f} | {seconds[name] / ours:.2f} "
            f"| {float(contest.quality(entrant.call())):.3g} | {compiled} |",
            flush=True,
        )


def main(description: str, groups: Mapping[str, Callable[[], Iterable[Contest]]]) -> None:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("group", nargs="*", help=f"any of {', '.join(groups)}; all by default")
    chosen = parser.parse_args().group or list(groups)
    if unknown := set(chosen) - set(groups):
        parser.error(f"unknown group {', '.join(unknown)}: choose from {', '.join(groups)}")
    jax.config.update("jax_enable_x64", True)
    for name in chosen:
        for contest in groups[name]():
            report(contest)
