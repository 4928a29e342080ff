"""Gradient descent, with a fixed step or a line search."""

from collections.abc import Callable
from typing import Any, Unpack

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jqn._core import driver
from jqn._core.entry import carried_out, init_of
from jqn._core.method import Step, Turn
from jqn._core.options import DEFAULTS, Smooth, Tamed
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, record
from jqn._core.state import State
from jqn._curvature.history import fitted_scale
from jqn._gradient import driven
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.search import LineSearch

__all__ = ["init", "run", "update"]

_Memory = tuple[Array, Course]


@record
class _Steepest(Descender):
    linesearch = LineSearch.named("zoom")

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        gamma = jnp.asarray(earlier[0] if earlier else 0, blank.x.dtype)
        return gamma, Course.begin(blank.x.dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        gamma, course = memory
        step, pair, _ = self.descend(problem, point, -gamma * point.grad, course, turn)
        return step._replace(memory=(fitted_scale(gamma, pair), step.memory))


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    learning_rate: ArrayLike | optax.Schedule | None = None,
    **options: Unpack[Tamed],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` by the steps x ← x - η·∇f.

    With no ``learning_rate``, a line search finds η, starting from sᵀy / yᵀy of the last step. See
    Barzilai and Borwein (1988), "Two-point step size gradient methods".

    Args:
        learning_rate: η: a number or an optax schedule. The options below need one.
        clip_value: Clip each entry of the gradient to this size.
        clip_norm: Then scale the gradient down to this Euclidean norm.
        plateau_factor: Multiply the steps by this whenever ``fun`` has reached no new low for
            ``plateau_patience`` iterations or, with ``data``, epochs.

    The other arguments are those of `jqn.first_order.run`.

    >>> import jqn
    >>> round(float(jqn.gradient_descent.run(lambda x: (x - 3) ** 2, 0.0).x), 4)
    3.0
    """
    if learning_rate is not None:
        return driven.plan(optax.sgd, fun, x0, args, options, learning_rate=learning_rate)
    for name, value in options.items():
        if name not in Smooth.__annotations__ and value is not DEFAULTS[name]:
            raise ValueError(f"{name} needs a learning_rate: it does not go with a line search.")
    return driver.plan(lambda _: _Steepest(), fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.gradient_descent.init(fun, 1.0, learning_rate=0.25)
    >>> float(jqn.gradient_descent.update(fun, state).x)
    2.0
    """
    if isinstance(state, State) and isinstance(state._method, _Steepest):
        return driver.update(_Steepest, fun, state, args, jac)
    return driven.update(fun, state, args, jac=jac)
