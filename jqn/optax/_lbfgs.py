"""L-BFGS as a chain of optax transformations: a direction, a scale and a line search."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array
from jax.typing import ArrayLike

from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Context, Method, Step
from jqn._problem import Point, Problem
from jqn._problem.layout import split, working_dtype
from jqn._pytree import PyTree, record, static, stored, vary, varying_axes
from jqn._steps.line_search import LineSearch, LineSearchState, line_search
from jqn._steps.step_length import Pair
from jqn.optax._adapter import call_step, context_at, memory_of, transformation, with_line_search
from jqn.solvers.quasi_newton.history import History


@stored
class ScaleByLBFGSState(NamedTuple):
    count: Array  # type: ignore[assignment]  # optax's name for it hides a method of tuple
    last_params: Array
    last_updates: Array
    history: History

    @property
    def diff_params_memory(self) -> Array:
        """The changes of the flattened parameters, under optax's name and in its order."""
        return self._in_optax_order(self.history.ring.s)

    @property
    def diff_updates_memory(self) -> Array:
        """The same for the gradient."""
        return self._in_optax_order(self.history.ring.y)

    @property
    def weights_memory(self) -> Array:
        """1 / sᵀy for each pair, and 0 for one that was skipped."""
        return self._in_optax_order(self.history.ring.rho)

    def _in_optax_order(self, rows: Array) -> Array:
        return jnp.roll(rows, self.count - 1 - self.history.ring.taken, 0)


def scale_by_lbfgs(
    memory_size: int = 10, scale_init_precond: bool = True
) -> optax.GradientTransformationExtraArgs:
    """Turn a gradient g into +H·g, where H is the inverse Hessian of `jqn.lbfgs.run`.

    Its pairs are the changes of the parameters and of g between calls. One without positive
    curvature is skipped, and if the parameters have not moved, H starts afresh.

    Args:
        memory_size: How many pairs to keep.
        scale_init_precond: Scale the initial matrix by γ = sᵀy / yᵀy, at first by min(1, 1/‖g‖).

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> scale = jqn.optax.scale_by_lbfgs()
    >>> _, state = scale.update(jnp.array(8.0), scale.init(jnp.array(2.0)), jnp.array(2.0))
    >>> float(scale.update(jnp.array(4.0), state, jnp.array(1.0))[0])  # a Newton step on 2x²
    1.0
    """
    return _scaling(memory_size, scale_init_precond, learns_diagonal=False)


def lbfgs(
    learning_rate: ArrayLike | optax.Schedule | None = None,
    memory_size: int = 10,
    scale_init_precond: bool = True,
    linesearch: Any = "zoom",
) -> optax.GradientTransformationExtraArgs:
    """The update -t·H·g of `jqn.lbfgs.run`, with the arguments and keywords of ``optax.lbfgs``.

    Args:
        learning_rate: Scales the direction, and so the first t that a search tries.
        memory_size: How many pairs to keep.
        scale_init_precond: As in `scale_by_lbfgs`.
        linesearch: ``"zoom"``, ``"backtracking"``, an optax line search, or ``None`` for none.

    >>> import jax.numpy as jnp
    >>> import optax
    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> optimizer, x = jqn.optax.lbfgs(), jnp.array(0.0)
    >>> state = optimizer.init(x)
    >>> for _ in range(2):
    ...     value, grad = optax.value_and_grad_from_state(fun)(x, state=state)
    ...     step, state = optimizer.update(grad, state, x, value=value, grad=grad, value_fn=fun)
    ...     x = optax.apply_updates(x, step)
    >>> round(float(x), 4), bool(optax.tree.get(state, "failed"))
    (3.0, False)
    """
    is_own = isinstance(linesearch, str)
    if is_own:
        method = _SearchAlong(LineSearch.named(linesearch))
        linesearch = with_line_search(lambda *_: method, _Direction, along_updates=True)
    return optax.chain(
        _scaling(memory_size, scale_init_precond, learns_diagonal=is_own and scale_init_precond),
        optax.scale(-1.0) if learning_rate is None else optax.scale_by_learning_rate(learning_rate),
        optax.identity() if linesearch is None else linesearch,
    )


class _Direction(NamedTuple):
    direction: Array | None  # None between updates
    search: LineSearchState


@record
class _SearchAlong(Method):
    linesearch: LineSearch = static()

    def initial_state(self, start: Point, previous: None) -> _Direction:
        return _Direction(None, LineSearchState.initial(start.x.dtype))

    def step(self, problem: Problem, point: Point, state: Any, context: Context) -> Step:
        found = line_search(self, problem, point, state.direction, state.search, context)
        return found.step._replace(state=_Direction(None, found.search))


def _scaling(
    memory_size: int, is_scaled: bool, learns_diagonal: bool
) -> optax.GradientTransformationExtraArgs:
    def flat(params: PyTree) -> tuple[Any, Array]:
        if params is None:
            raise ValueError("L-BFGS needs params: call update(grad, state, params).")
        layout, variables, _ = split(params)
        return layout, layout.flatten(variables, working_dtype(v.dtype for v in variables))

    def init(params: PyTree) -> ScaleByLBFGSState:
        _, x = flat(params)
        history = History.empty(memory_of(memory_size), x)
        history = history if learns_diagonal else history._replace(scaling=None)
        state = ScaleByLBFGSState(jnp.zeros((), jnp.int32), 0 * x, 0 * x, history)
        return vary(state, varying_axes(x))

    def update(
        updates: PyTree, state: ScaleByLBFGSState, params: PyTree = None, **extra: Any
    ) -> tuple[PyTree, ScaleByLBFGSState]:
        layout, x = flat(params)
        gradient = layout.flat(updates, "updates", x.dtype)
        product, history = call_step(_PRODUCTS[bool(is_scaled)], state, x, gradient)
        count = optax.safe_increment(state.count)
        return layout.tree(product), ScaleByLBFGSState(count, x, gradient, history)

    return transformation(init, update)


def _product(
    is_scaled: bool, state: ScaleByLBFGSState, x: Array, gradient: Array
) -> tuple[Array, History]:
    first, s, y = state.count == 0, x - state.last_params, gradient - state.last_updates
    pair = Pair(s, y, jnp.where(first, 0, dot(s, y)))
    context = context_at(Point(x, pair.curvature, gradient, None), first)
    history = state.history.clear_if(inf_norm(s) == 0).update(pair, context, gradient=gradient)
    gamma = jnp.where(first, jnp.minimum(1, history.gamma), history.gamma)
    history = history._replace(gamma=gamma if is_scaled else 1 + 0 * gamma)
    return history.matvec(gradient, is_gradient=True), history


_PRODUCTS = {is_scaled: functools.partial(_product, is_scaled) for is_scaled in (False, True)}
