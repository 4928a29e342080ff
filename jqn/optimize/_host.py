"""The caller's Python functions, behind objects that stay the same from one call to the next.

A compiled program is tied to the very functions that it calls back. So it calls those of a `Relay`,
which the next plain call takes over, and a new lambda then compiles nothing.
"""

import contextlib
import threading
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

from jqn._loop.callback import Iterate
from jqn.optimize._call import Call


class Relay:
    target: Any = None

    def __call__(self, *inputs: Any) -> Any:
        return self.target(*inputs)

    def report(self, iterate: Iterate) -> None:
        self.target(iterate)


_relays: list[Relay] = []
_lock = threading.Lock()


@contextlib.contextmanager
def _borrowed(target: Callable[..., Any]) -> Iterator[Relay]:
    with _lock:
        if all(relay.target is not None for relay in _relays):
            _relays.append(Relay())
        relay = next(relay for relay in _relays if relay.target is None)
        relay.target = target
    try:
        yield relay
    finally:
        relay.target = None


def relayed(call: Call, function: Callable[..., Any]) -> Relay:
    """Under ``jit`` the program outlives the call, and so gets a relay of its own."""
    has_x64, errors = jax.config.values["jax_enable_x64"], np.geterr()

    def as_the_caller_would(*inputs: Any) -> Any:
        """XLA may call from a thread of its own, which has other settings."""
        with jax.enable_x64(has_x64), np.errstate(**errors):
            return function(*inputs)

    if call.is_plain:
        return call.enter_context(_borrowed(as_the_caller_would))
    relay = Relay()
    relay.target = as_the_caller_would
    return relay


class Counted:
    """It counts its calls, and can repeat the last result without one."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.calls, self._is_unused = function, 0, False
        self._last: tuple[Any, Any] = None, None

    def __call__(self, *inputs: Any) -> Any:
        may_repeat, self._is_unused = self._is_unused, False
        return self.again(*inputs) if may_repeat else self._evaluate(inputs)

    def again(self, *inputs: Any) -> Any:
        return self._last[1] if self._last[0] == _key(inputs) else self._evaluate(inputs)

    def probe(self, *inputs: Any) -> Any:
        """A call before the solve, which then serves as its first."""
        self._is_unused = True
        return self.again(*inputs)

    def _evaluate(self, inputs: tuple) -> Any:
        self.calls += 1
        self._last = _key(inputs), self.function(*(np.array(a)[()] for a in inputs))
        return self._last[1]


def _key(inputs: tuple) -> list[bytes]:
    return [np.asarray(a).tobytes() for a in inputs]
