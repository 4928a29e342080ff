"""The one driver: the loop, stopping, states, results, callbacks and the implicit derivative."""

from jqn._loop.method import Context, Method, Step
from jqn._loop.result import Result
from jqn._loop.state import State
from jqn._loop.status import Status, first_that_holds

__all__ = ["Context", "Method", "Result", "State", "Status", "Step", "first_that_holds"]
