"""Find out whether calling a function changes anything, and undo what it has changed.

A trace calls a function once, with no numbers. Its counter would then stay at 1, its list of
iterates would hold a tracer, and its random numbers would be constants. So all that the function
can reach is noted before the trace: what it closes over, the globals that it names, and the
attributes and entries of those, and so on through the functions that it may call.
"""

import collections
import contextlib
import dis
import functools
import random
import sys
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

_MOST_OBJECTS = 2000  # The nearest come first.
_MOST_ENTRIES = 200  # of a container that are followed, or of an array that are compared
_LIBRARIES = {"jax", "jaxlib", "jqn", "numpy", "pandas", "scipy", *sys.stdlib_module_names}


class _Note(NamedTuple):
    read: Callable[[], Any]
    write: Callable[[Any], Any]
    before: Any


def _is_same(first: Any, second: Any) -> bool:
    """Entries are compared by identity, since a tracer has no truth value."""
    if isinstance(first, dict):
        return list(first) == list(second) and _is_same([*first.values()], [*second.values()])
    if isinstance(first, list):
        return len(first) == len(second) and all(a is b for a, b in zip(first, second, strict=True))
    return bool(first == second)


class _Code(NamedTuple):
    names: frozenset[str]
    prints: bool
    may_differ: bool  # It catches errors or updates in place, which a tracer does otherwise.


@functools.lru_cache(1024)
def _summary(code: types.CodeType) -> _Code:
    inner = [_summary(each) for each in code.co_consts if isinstance(each, types.CodeType)]
    steps = [
        (step.opname, step.argrepr if step.opname == "BINARY_OP" else step.argval)
        for step in dis.get_instructions(code)
    ]
    operations = [operation for operation, _ in steps]
    catches = operations.count("PUSH_EXC_INFO") > operations.count("WITH_EXCEPT_START")
    updates = any(name == "BINARY_OP" and sign.endswith("=") for name, sign in steps)
    return _Code(
        frozenset(code.co_names).union(*(each.names for each in inner)),
        ("LOAD_GLOBAL", "print") in steps or any(each.prints for each in inner),
        catches or updates or any(each.may_differ for each in inner),
    )


class Snapshot:
    def __init__(self, *roots: Any) -> None:
        self._notes: list[_Note] = []
        self._names = {"__call__"}
        self._home: str | None = None
        self.may_print = self.may_differ = False
        self._note(random.getstate, random.setstate)
        self._note_generator(np.random.get_bit_generator())
        seen: dict[int, Any] = {}
        waiting = collections.deque(roots)
        while waiting and len(seen) < _MOST_OBJECTS:
            thing = waiting.popleft()
            if id(thing) not in seen and not isinstance(thing, int | float | str | types.NoneType):
                seen[id(thing)] = thing
                waiting.extend(self._visit(thing))

    @property
    def has_changed(self) -> bool:
        return not all(_is_same(note.before, note.read()) for note in self._notes)

    def restore(self) -> None:
        for note in self._notes:
            if not _is_same(note.before, note.read()):
                note.write(note.before)

    def _is_library(self, thing: Any) -> bool:
        """The module of the first function is the caller's own, wherever it is."""
        name = str(thing.__name__ if isinstance(thing, types.ModuleType) else thing.__module__)
        package = name.partition(".")[0]
        if self._home is None and package not in ("jax", "jaxlib", "jqn", "builtins"):
            self._home = name
        return package in _LIBRARIES and name != self._home

    def _note(self, read: Callable[[], Any], write: Callable[[Any], Any]) -> Any:
        self._notes.append(_Note(read, write, read()))
        return self._notes[-1].before

    def _note_generator(self, generator: Any) -> None:
        state = generator.state
        self._note(lambda: _frozen(generator.state), lambda _: setattr(generator, "state", state))

    def _note_attributes(self, owner: Any, names: Any, table: Any = None) -> list[Any]:
        """Those of a module or a class that the code names. Globals come as their ``table``."""
        names = [name for name in names if name in (table or vars(owner))]

        def write(values: list[Any]) -> None:
            for name, value in zip(names, values, strict=True):
                if (table or vars(owner)).get(name) is not value:
                    table.update({name: value}) if table else setattr(owner, name, value)

        return self._note(lambda: [(table or vars(owner)).get(name) for name in names], write)

    def _visit(self, thing: Any) -> Iterator[Any]:
        """Note its state, and give what it refers to."""
        if isinstance(thing, types.FunctionType):
            if str(thing.__module__).startswith("jqn."):  # It is a wrapper around the caller's.
                yield thing.__closure__
            yield from () if self._is_library(thing) else self._visit_function(thing)
        elif isinstance(thing, types.CellType):
            with contextlib.suppress(ValueError):  # It is empty.
                yield from self._note(
                    lambda: [thing.cell_contents], lambda a: setattr(thing, "cell_contents", *a)
                )
        elif isinstance(thing, types.MethodType | types.BuiltinMethodType):
            yield from (getattr(thing, "__func__", None), thing.__self__)
        elif isinstance(thing, functools.partial):
            yield from (thing.func, thing.args, thing.keywords)
        elif isinstance(thing, np.random.Generator | np.random.RandomState):
            self._note_generator(getattr(thing, "bit_generator", None) or thing._bit_generator)  # type: ignore[union-attr]
        elif isinstance(thing, random.Random) and not isinstance(thing, random.SystemRandom):
            self._note(thing.getstate, thing.setstate)
        elif isinstance(thing, np.ndarray):
            if thing.size <= _MOST_ENTRIES and thing.flags.writeable:
                copy = np.array(thing)
                self._note(np.asarray(thing).tobytes, lambda _: np.copyto(thing, copy))
        elif isinstance(thing, tuple):
            yield from thing[:_MOST_ENTRIES]
        elif isinstance(thing, dict):
            before = self._note(lambda: dict(thing), functools.partial(_refill, thing))
            yield from list(before.values())[:_MOST_ENTRIES]
        elif isinstance(thing, list | set | collections.deque):
            before = self._note(lambda: list(thing), functools.partial(_refill, thing))
            yield from before[:_MOST_ENTRIES]
        elif isinstance(thing, types.ModuleType | type):
            if not self._is_library(thing):
                yield from self._note_attributes(thing, self._names)
                yield from getattr(thing, "__bases__", ())
        elif not self._is_library(type(thing)) or type(thing).__name__ in (
            "SimpleNamespace",
            "_local",
        ):
            yield from (getattr(thing, "__dict__", None), type(thing))
            for name in getattr(type(thing), "__slots__", ()):
                if hasattr(thing, name) and not name.startswith("__"):
                    yield from self._note_slot(thing, name)

    def _note_slot(self, owner: Any, name: str) -> list[Any]:
        return self._note(lambda: [getattr(owner, name)], lambda a: setattr(owner, name, *a))

    def _visit_function(self, function: types.FunctionType) -> Iterator[Any]:
        code = _summary(function.__code__)
        self._names |= code.names
        self.may_print |= code.prints
        self.may_differ |= code.may_differ
        yield from (
            function.__closure__,
            function.__defaults__,
            function.__kwdefaults__,
            vars(function),
        )
        yield from self._note_attributes(None, code.names, function.__globals__)


def _refill(container: Any, entries: Any) -> None:
    container.clear()
    if isinstance(container, dict):  # A Counter's update would add.
        for key, value in entries.items():
            container[key] = value
    else:
        (container.update if isinstance(container, set) else container.extend)(entries)


def _frozen(state: Any) -> Any:
    if isinstance(state, dict):
        return tuple(map(_frozen, state.values()))
    return state.tobytes() if isinstance(state, np.ndarray) else state
