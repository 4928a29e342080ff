"""Gradient descent, with a fixed step or a line search.

The search starts from the step length of Barzilai and Borwein (1988). A fixed step is optax's.
"""

from typing import NamedTuple, Unpack

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jqn._loop import Context, Method, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun, Jac, Point, Problem, Smooth
from jqn._problem.options import DEFAULTS, Clipped
from jqn._pytree import PyTree, record, stored
from jqn._steps.line_search import LineSearch, LineSearchState, line_search
from jqn._steps.step_length import barzilai_borwein, scaled_gradient
from jqn.solvers.gradient import optax_method
from jqn.solvers.gradient.optax_method import run_optax

__all__ = ["init", "run", "update"]


@stored
class DescentState(NamedTuple):
    gamma: Array  # the step length to try first
    search: LineSearchState


@record
class SteepestDescent(Method):
    linesearch = LineSearch.named("zoom")

    def initial_state(self, start: Point, previous: DescentState | None) -> DescentState:
        gamma = jnp.asarray(previous.gamma if previous else 0, start.x.dtype)
        return DescentState(gamma, LineSearchState.initial(start.x.dtype))

    def step(self, problem: Problem, point: Point, state: DescentState, context: Context) -> Step:
        direction = -state.gamma * scaled_gradient(point.grad, context.x_scale)
        step, search, pair, _ = line_search(self, problem, point, direction, state.search, context)
        gamma = barzilai_borwein(state.gamma, pair, context.x_scale)
        return step._replace(state=DescentState(gamma, search))

    def rescale(self, state: DescentState, x_scale: Array, is_initial: bool) -> DescentState:
        return state if is_initial else state._replace(gamma=jnp.ones_like(state.gamma))


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    learning_rate: ArrayLike | optax.Schedule | None = None,
    **options: Unpack[Clipped],
) -> Result:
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
        return run_optax(optax.sgd, fun, x0, args, options, learning_rate=learning_rate)
    for name, value in options.items():
        if name not in Smooth.__annotations__ and value is not DEFAULTS.get(name, value):
            raise ValueError(f"{name} needs a learning_rate: it does not go with a line search.")
    return driver.run(lambda _: SteepestDescent(), fun, x0, args, options)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.gradient_descent.init(fun, 1.0, learning_rate=0.25)
    >>> float(jqn.gradient_descent.update(fun, state).x)
    2.0
    """
    if isinstance(state, State) and isinstance(state._method, SteepestDescent):
        return driver.update(SteepestDescent, fun, state, args, jac)
    return optax_method.update(fun, state, args, jac=jac)
