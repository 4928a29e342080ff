"""Between optax's pytrees and keywords, and a method's flat vectors and turns."""

import functools
import inspect
import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jqn._core.arithmetic import dot, largest
from jqn._core.layout import conjugate, split, working_dtype
from jqn._core.method import Turn
from jqn._core.problem import Point, Problem, Signature, define_smooth
from jqn._core.program import call_compiled
from jqn._core.pytree import PyTree, vary, varying_axes
from jqn._core.stopping import Gauges
from jqn._curvature.history import History, kept_scale
from jqn._linesearch.descent import Descender
from jqn._linesearch.search import MOST_TRIALS
from jqn._speed.dispatch import accelerated


class SearchInfo(NamedTuple):
    num_linesearch_steps: Array
    failed: Array  # No step met the conditions. The update goes to the lowest point tried, if any.


class SearchState(NamedTuple):
    """``value`` and ``grad`` are at the updated parameters, for ``value_and_grad_from_state``."""

    learning_rate: Array
    value: Array
    grad: PyTree
    info: SearchInfo
    memory: PyTree


def posed(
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
        value = jnp.asarray(value_fn(x, **keywords) if value_fn else 0.0)
        value = value.astype(dtype) if jnp.issubdtype(value.dtype, jnp.floating) else value
        return value, value

    problem, variables = define_smooth(
        fun, (), None, Signature(True, "reverse"), layout, variables, held
    )
    return problem, layout.flatten(variables, dtype)


def turn_at(point: Point, first: Array | bool = False) -> Turn:
    no = jnp.zeros((), bool)
    gauges = Gauges.blank(point.x.dtype)._replace(
        optimality=largest(point.grad), x_size=largest(point.x), lowest_value=point.value
    )
    return Turn(no | first, no, jnp.int32(MOST_TRIALS), no, gauges, is_warm=False)


def fast(function: Callable[..., PyTree], *args: PyTree) -> PyTree:
    """``function(*args)`` on the solvers' fast paths, compiled once even outside ``jit``."""
    return call_compiled(_accelerating(function), *args)


@functools.cache
def _accelerating(function: Callable[..., PyTree]) -> Callable[..., PyTree]:
    return functools.partial(accelerated, function)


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


def landing(params: PyTree, problem: Problem, target: Array) -> PyTree:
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


def searching(
    make_method: Callable[[Problem, PyTree], Descender], *, along_updates: bool = False
) -> optax.GradientTransformationExtraArgs:
    """One turn of a method for each update. The incoming updates are its gradient or direction."""

    def init(params: PyTree) -> SearchState:
        problem, x = posed(params)
        memory = make_method(problem, None).start(problem.unevaluated(x), None)
        dtype = jnp.finfo(jnp.result_type(*problem.layout.unflatten(x))).dtype
        info = SearchInfo(jnp.zeros((), jnp.int32), jnp.zeros((), bool))
        grad = problem.layout.tree(jnp.zeros_like(x))
        state = SearchState(jnp.ones((), dtype), jnp.full((), jnp.inf, dtype), grad, info, memory)
        return vary(state, varying_axes(x))

    def update(
        updates: PyTree, state: SearchState, params: PyTree = None, *,
        value: Array, grad: PyTree, value_fn: Callable[..., Any], **extra: Any,
    ) -> tuple[PyTree, SearchState]:  # fmt: skip
        problem, x = posed(params, value_fn, extra)
        layout, value = problem.layout, jnp.asarray(value, x.dtype)
        incoming = layout.flat(updates, "updates", x.dtype)
        gradient = layout.flatten(conjugate(layout.match(grad, "grad")), x.dtype)
        point = Point(x, value, gradient if along_updates else incoming, value)
        method = make_method(problem, state.memory)
        memory = (incoming, *state.memory[1:]) if along_updates else state.memory
        reached, memory, length, info = fast(_take_turn, problem, method, point, memory)
        return landing(params, problem, reached.x), SearchState(
            length.astype(state.learning_rate.dtype),
            reached.aux.astype(state.value.dtype),
            layout.assemble(conjugate(layout.unflatten(reached.grad)), None),
            info,
            (None, *memory[1:]) if along_updates else memory,
        )

    return optax.GradientTransformationExtraArgs(init, update)


def _take_turn(
    problem: Problem, method: Descender, given: Point, memory: Any
) -> tuple[Point, Any, Array, SearchInfo]:
    point = method.penalised(given._replace(x=method.feasible(given.x)))
    point, memory = vary((point, memory), varying_axes((point, memory)))
    steepest = method.steepest(point)

    def scaled(node: Any) -> Any:
        if not _is_history(node):
            return node
        return node._replace(gamma=kept_scale(node.gamma, dot(steepest, steepest)))

    *model, course = jax.tree.map(scaled, memory, is_leaf=_is_history)
    # The caller decides when to stop, so failures never add up to a verdict.
    course = course._replace(
        failures=0 * course.failures,
        start_value=jnp.where(course.start_value == 0, point.value, course.start_value),
    )
    is_flat = largest(steepest) == 0
    step = method.step(problem, point, (*model, course), turn_at(point))
    info = SearchInfo(step.nfev, ~step.complete & ~is_flat)
    return step.point, step.memory, jnp.where(step.moved, step.memory[-1].last_step, 0), info


def _is_history(node: Any) -> bool:
    return isinstance(node, History)
