"""Between optax's pytrees and keywords, and a method's flat vectors and steps."""

import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jqn._batching.dispatch import accelerated
from jqn._linalg.vectors import dot, inf_norm
from jqn._loop import Context, Method
from jqn._loop.stopping import Measures
from jqn._problem import Point, Problem
from jqn._problem.layout import conjugate, split, working_dtype
from jqn._problem.objective import Signature, define_smooth
from jqn._problem.program import call_compiled
from jqn._pytree import PyTree, stored, vary, varying_axes
from jqn._steps.line_search import MOST_TRIALS
from jqn._steps.step_length import default_scale
from jqn.solvers.quasi_newton.history import History


@stored
class SearchInfo(NamedTuple):
    num_linesearch_steps: Array
    failed: Array  # No step met the conditions. The update goes to the lowest point tried, if any.


@stored
class SearchState(NamedTuple):
    """``value`` and ``grad`` are at the updated parameters, for ``value_and_grad_from_state``."""

    learning_rate: Array
    value: Array
    grad: PyTree
    info: SearchInfo
    memory: tuple  # the method's state. Flax stores a named tuple under other keys.


def as_problem(
    params: PyTree, value_fn: Callable[..., Any] | None = None, extra: Mapping[str, Any] = {}
) -> tuple[Problem, Array]:
    """The problem and the flat parameters. Its aux is its value, to which no penalty is added."""
    if params is None:
        raise ValueError("This transformation needs params: call update(grad, state, params).")
    layout, variables, held = split(params)
    dtype = working_dtype(variable.dtype for variable in layout.variables)
    names = inspect.signature(value_fn).parameters if value_fn and extra else {}
    takes_all = any(name.kind == name.VAR_KEYWORD for name in names.values())
    keywords = {name: entry for name, entry in extra.items() if takes_all or name in names}

    def fun(x: PyTree) -> tuple[Array, Array]:
        value = jnp.asarray(_call_value_fn(value_fn, x, keywords) if value_fn else 0.0)
        value = value.astype(dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value
        return value, value

    problem, variables = define_smooth(
        fun, (), None, Signature(True, "reverse"), layout, variables, held
    )
    return problem, layout.flatten(variables, dtype)


def _call_value_fn(value_fn: Callable[..., Any], params: PyTree, keywords: Mapping) -> Any:
    """The usual mistake is to give the loss of a whole model for a part of its parameters."""
    try:
        return value_fn(params, **keywords)
    except (AttributeError, TypeError, ValueError) as error:
        if "MaskedNode" in str(error):
            raise TypeError(
                "value_fn failed on params in which optax.partition or optax.masked has hidden "
                f"some leaves ({error}). Give a value_fn that puts those leaves back."
            ) from error
        has_gaps = any(a is None for a in jax.tree.leaves(params, is_leaf=lambda a: a is None))
        if has_gaps and "None" in str(error):
            raise TypeError(
                f"value_fn failed on params that hold None in place of some leaves ({error}). It "
                "is called with params alone. After eqx.filter or eqx.partition, give "
                "value_fn=lambda params: loss(eqx.combine(params, model))."
            ) from error
        error.add_note("jqn called value_fn(params), with any further keywords that it takes.")
        raise


def context_at(point: Point, first: Array | bool = False) -> Context:
    no = jnp.zeros((), bool)
    measures = Measures.initial(point.x.dtype)._replace(
        optimality=inf_norm(point.grad), x_size=inf_norm(point.x), lowest_value=point.value
    )
    return Context(no | first, no, jnp.int32(MOST_TRIALS), no, measures, is_warm=False)


def call_step(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``function(*args)`` as a solver's ``update`` runs it, compiled once even outside ``jit``."""
    return call_compiled(_accelerating(function), *args)


@functools.cache
def _accelerating(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return functools.partial(accelerated, function, is_one_step=True)


def memory_of(memory_size: Any, state: PyTree = None) -> int:
    """``inject_hyperparams`` makes an array of it, and traces that in ``update``."""
    if state is not None:
        nodes = jax.tree.leaves(state, is_leaf=_is_history)
        return len(next(filter(_is_history, nodes)).ring.rho)
    if isinstance(memory_size, jax.core.Tracer):
        raise TypeError(
            'memory_size sets a shape: give inject_hyperparams static_args="memory_size".'
        )
    if operator.index(memory_size) < 1:
        raise ValueError(f"memory_size must be at least 1, not {memory_size}.")
    return operator.index(memory_size)


def transformation(
    init: Callable[..., PyTree], update: Callable[..., PyTree]
) -> optax.GradientTransformationExtraArgs:
    """It does nothing to an empty tree, which ``optax.partition`` gives for an unused label."""

    def is_empty(tree: PyTree) -> bool:
        return all(getattr(leaf, "size", 1) == 0 for leaf in jax.tree.leaves(tree))

    def init_any(params: PyTree) -> PyTree:
        return optax.EmptyState() if is_empty(params) else init(params)

    @functools.wraps(update)
    def update_any(updates: PyTree, state: PyTree, params: PyTree = None, **extra: Any) -> PyTree:
        is_idle = is_empty(updates) and is_empty(state)
        return (updates, state) if is_idle else update(updates, state, params, **extra)

    return optax.GradientTransformationExtraArgs(init_any, update_any)


def update_toward(params: PyTree, problem: Problem, target: Array) -> PyTree:
    """The update that takes ``params`` to ``target`` and, for all its rounding, not past it."""

    def step(start: Any, end: Array) -> Array:
        change = end - jnp.asarray(start, end.dtype)
        if jnp.iscomplexobj(change):
            return change
        is_past = jnp.sign((start + change) - end) * jnp.sign(change) > 0
        return jnp.where(is_past, change * (1 - float(jnp.finfo(change.dtype).eps)), change)

    layout = problem.layout
    steps = map(step, layout.match(params, "params"), layout.unflatten(target))
    return layout.assemble(list(steps), None)


def with_line_search(
    make_method: Callable[[Problem, PyTree], Method], kind: Any, *, along_updates: bool = False
) -> optax.GradientTransformationExtraArgs:
    """One step of a method for each update. Its state is of this ``kind``.

    The incoming updates are its gradient, or else its direction.
    """

    def init(params: PyTree) -> SearchState:
        problem, x = as_problem(params)
        memory = tuple(make_method(problem, None).initial_state(problem.placeholder(x), None))
        dtype = jnp.finfo(jnp.result_type(*problem.layout.unflatten(x))).dtype
        info = SearchInfo(jnp.zeros((), jnp.int32), jnp.zeros((), bool))
        grad = problem.layout.tree(jnp.zeros_like(x))
        state = SearchState(jnp.ones((), dtype), jnp.full((), jnp.inf, dtype), grad, info, memory)
        return vary(state, varying_axes(x))

    def update(
        updates: PyTree, state: SearchState, params: PyTree = None, *,
        value: Array, grad: PyTree, value_fn: Callable[..., Any], **extra: Any,
    ) -> tuple[PyTree, SearchState]:  # fmt: skip
        problem, x = as_problem(params, value_fn, extra)
        layout, value = problem.layout, jnp.asarray(value, x.dtype)
        incoming = layout.flat(updates, "updates", x.dtype)
        gradient = layout.flatten(conjugate(layout.match(grad, "grad")), x.dtype)
        point = Point(x, value, gradient if along_updates else incoming, value)
        method = make_method(problem, state.memory)
        memory = kind(*state.memory)
        memory = memory._replace(direction=incoming) if along_updates else memory
        reached, memory, length, info = call_step(_step, problem, method, point, memory)
        return update_toward(params, problem, reached.x), SearchState(
            length.astype(state.learning_rate.dtype),
            reached.aux.astype(state.value.dtype),
            layout.assemble(conjugate(layout.unflatten(reached.grad)), None),
            info,
            tuple(memory),
        )

    return transformation(init, update)


def _step(
    problem: Problem, method: Method, given: Point, memory: Any
) -> tuple[Point, Any, Array, SearchInfo]:
    point = method.add_penalty(given._replace(x=method.project(given.x)))
    point, memory = vary((point, memory), varying_axes((point, memory)))
    steepest = method.steepest_ascent(point)

    def scaled(node: Any) -> Any:
        if not _is_history(node):
            return node
        return node._replace(gamma=default_scale(node.gamma, dot(steepest, steepest)))

    state = jax.tree.map(scaled, memory, is_leaf=_is_history)
    # The caller decides when to stop, so failed searches are not counted.
    start_value = jnp.where(state.search.start_value == 0, point.value, state.search.start_value)
    search = state.search._replace(failures=0 * state.search.failures, start_value=start_value)
    step = method.step(problem, point, state._replace(search=search), context_at(point))
    info = SearchInfo(step.nfev, ~step.is_full & ~(inf_norm(steepest) == 0))
    return step.point, step.state, jnp.where(step.moved, step.state.search.last_step, 0), info


def _is_history(node: Any) -> bool:
    return isinstance(node, History)
