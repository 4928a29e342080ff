"""Rivals on the same work, in a table with one measure of how well each did it."""

import argparse
import functools
import itertools
import time
from collections.abc import Callable, Collection, Iterable, Mapping
from typing import Any, NamedTuple

import jax

from bench.tools.timing import ONE_THREAD, best_seconds, summarise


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
    is_batch: bool = False  # jqn's entrants are then also timed with one thread.


def report(contest: Contest) -> None:
    entrants = dict(contest.entrants)
    if contest.is_batch:
        entrants |= {name + ONE_THREAD: e for name, e in entrants.items() if name.startswith("jqn")}
    seconds = best_seconds({name: entrant.call for name, entrant in entrants.items()})
    seconds = {name: time / entrants[name].share for name, time in seconds.items()}
    ours = next(iter(seconds.values()))
    print(f"\n### {contest.title}\n")
    print(f"| solver | time, ms | × jqn | {contest.measure} | compile, s |\n" + "| --- " * 5 + "|")
    for name, entrant in entrants.items():
        compiled = "" if entrant.compile_seconds is None else f"{entrant.compile_seconds:.1f}"
        print(
            f"| {name} | {seconds[name] * 1e3:,.2f} | {seconds[name] / ours:.2f} "
            f"| {float(contest.quality(entrant.call())):.3g} | {compiled} |",
            flush=True,
        )
    print(summarise(seconds))


def loosest(
    solve: Callable[..., Any],
    mapping: str,
    data: Any,
    tolerances: Any,
    is_accurate: Callable[[Any], bool],
) -> Entrant:
    """``solve(tolerance, member)`` over the data, at the first tolerance that suffices."""

    def mapped(tolerance: Any, data: Any) -> Any:
        one = functools.partial(solve, tolerance)
        return jax.vmap(one)(data) if mapping == "vmap" else jax.lax.map(one, data)

    tolerances, data = jax.device_put((list(tolerances), data))
    entrant = Entrant.jitted(mapped, tolerances[0], data)
    tries = (entrant.given(tolerance, data) for tolerance in tolerances)
    return next((e for e in tries if is_accurate(e.call())), entrant.given(tolerances[-1], data))


def at_equal_accuracy(
    ours: Mapping[str, Callable[..., Any]], peers: Mapping[str, Callable[..., Any]], *rest: Any
) -> dict[str, Entrant]:
    """jqn under ``vmap``, and each peer under both mappings. The ``rest`` is as for `loosest`."""
    entrants = {name: loosest(solve, "vmap", *rest) for name, solve in ours.items()}
    for (name, solve), mapping in itertools.product(peers.items(), ("vmap", "lax.map")):
        entrants[f"{name} {mapping}"] = loosest(solve, mapping, *rest)
    return entrants


def chosen_works(description: str, names: Collection[str]) -> list[str]:
    """The names that the command line gives, or all of them."""
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("work", nargs="*", help=f"any of {', '.join(names)}; all by default")
    chosen = parser.parse_args().work or list(names)
    if unknown := set(chosen) - set(names):
        parser.error(f"unknown work {', '.join(unknown)}: choose from {', '.join(names)}")
    return chosen


def main(description: str, groups: Mapping[str, Callable[[], Iterable[Contest]]]) -> None:
    chosen = chosen_works(description, groups)
    jax.config.update("jax_enable_x64", True)
    for name in chosen:
        for contest in groups[name]():
            report(contest)
