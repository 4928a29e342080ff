"""``run``, ``init`` and ``update`` for any method.

`plan` checks and traces what the caller gave. `run` then compiles `turns.advance`, the loop that
calls the method's ``step``, and gives the solution its derivative.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._core import trace as traces
from jqn._core import turns
from jqn._core.callback import Callback
from jqn._core.implicit import differentiable
from jqn._core.layout import Layout, Variable, split
from jqn._core.linear.inverse import LinearSolver
from jqn._core.method import Method
from jqn._core.options import DEFAULTS
from jqn._core.problem import Problem, Signature, define_smooth
from jqn._core.program import call_compiled
from jqn._core.progress import with_progress
from jqn._core.pytree import PyTree, record, static, vary, varying_axes
from jqn._core.result import Result
from jqn._core.sharded import spread
from jqn._core.state import FORMAT_VERSION, State
from jqn._core.stopping import Rules
from jqn._speed.dispatch import accelerated

SomeMethod = TypeVar("SomeMethod", bound=Method)
Define = Callable[..., tuple[Problem, list[Array]]]  # `define_smooth`, or one of its kin


@record
class Setup:
    """Everything about a solve that is known before the first evaluation."""

    method: Method
    rules: Rules
    variables: list[Array]
    held: tuple[Array, ...]
    earlier: tuple[PyTree, Array] | None  # a warm start's memory and scale
    signature: Signature = static()
    trace_rows: int = static()
    trace_iterates: bool = static()
    callback: Callback | None = static()
    progress: bool = static()
    is_uneven: bool = static(default=False)  # A batch's slowest members are to finish alone.


class Plan(NamedTuple):
    problem: Problem
    setup: Setup
    linear_solver: LinearSolver | None


def plan(
    make_method: Callable[[Problem], Method],
    fun: Callable[..., Any],
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
    batch: PyTree = None,
    define: Define = define_smooth,
    keeps_integers: bool = False,
) -> Plan:
    """Check the caller's input and trace it. This is the only Python that a repeated call runs."""
    options = DEFAULTS | dict(options)
    jac, warm_start, trace = options["jac"], options["warm_start"], options["trace"]
    limits = {name: options[name] for name in ("gtol", "ftol", "xtol", "maxiter", "maxfev")}
    signature = Signature.parse(options["has_aux"], jac, options["mode"])
    layout, variables, held = split(x0, keeps_integers)
    # Only a plain gradient keeps the padding of a sharded x at zero.
    layout = spread(layout, variables, may_pad=define is define_smooth)
    problem, variables = define(fun, args, jac, signature, layout, variables, held, batch)
    method = make_method(problem)
    # A start shared by all devices of a shard_map parts ways if the options differ.
    axes = varying_axes([method, limits, warm_start])
    if not axes <= varying_axes(variables):
        variables = vary(variables, axes)
        problem, variables = define(fun, args, jac, signature, layout, variables, held, batch)
        method = make_method(problem)
    rules = Rules.parse(problem.dtype, **limits)
    earlier = None if warm_start is None else _inheritance(warm_start, method, problem)
    rows = traces.rows_needed(trace, rules.maxiter)
    setup = Setup(
        method,
        rules,
        variables,
        held,
        earlier,
        signature,
        rows,
        trace == "x",
        Callback.parse(options["callback"]),
        bool(options["progress"]),
    )
    return Plan(problem, setup, options["linear_solver"])


def init(plan: Plan) -> State:
    if plan.setup.progress:
        raise ValueError("progress is for run. A loop of your own can wrap itself in tqdm.")
    state: State = call_compiled(_init, plan.problem, plan.setup)
    return state


def update(
    kind: type[Method],
    fun: Callable[..., Any],
    state: State,
    args: Any,
    jac: Any,
    revise: Callable[[Any, Problem], Method] | None = None,
    batch: PyTree = None,
    define: Define = define_smooth,
) -> State:
    """Take one iteration. ``revise`` gives the method with any callables passed anew."""
    method = method_of(state, kind)
    if callable(jac) != (state._signature.gradient == "callable"):
        raise ValueError("A callable jac must be given to both init and update.")
    variables, held = state._unflatten(state._loop.point.x), state._held
    problem, _ = define(fun, args, jac, state._signature, state._layout, variables, held, batch)
    returns = _types(problem.outputs, problem.value_dtype, problem.function.program.outputs[2])
    holds = _types(state._outputs, state._value_dtype, state.aux)
    if returns != holds:
        raise TypeError(
            f"fun returns (value, aux) = {returns} now, and {holds} in init: "
            "give update the same function, with args of the same types."
        )
    method = revise(method, problem) if revise else method
    following: State = call_compiled(_iterate, problem, method, state)
    return following


def method_of(state: State, kind: type[SomeMethod]) -> SomeMethod:
    """The options in a state that was given to this kind of solver's ``update``."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or update, not be a {type(state).__name__}.")
    if not isinstance(state._method, kind):
        raise ValueError("state comes from another solver: use the update of that one.")
    if state.status.shape != ():
        raise ValueError("state is a batch: map update over it with jax.vmap.")
    return state._method


def run(plan: Plan) -> Result:
    if obstacle := plan.setup.method.obstacle_to_run():
        raise ValueError(obstacle)

    def solve(problem: Problem, setup: Setup) -> State:
        state: State = call_compiled(_run, problem, setup)
        return state

    return Result(differentiable(solve, *plan))


def _types(outputs: Layout | None, dtype: np.dtype, aux: PyTree) -> PyTree:
    value = outputs.variables if outputs else [Variable((), dtype)]
    treedef: Any
    leaves, treedef = jax.tree.flatten(aux)
    names = [f"{leaf.dtype}{list(leaf.shape) or ''}" for leaf in (*value, *leaves)]
    return " ".join(names[: len(value)]), treedef.unflatten(names[len(value) :])


def _inheritance(state: State, method: Method, problem: Problem) -> tuple[PyTree, Array]:
    if not isinstance(state, State):
        raise TypeError(f"warm_start must be a state, such as result.state, not {type(state)}.")
    if type(state._method) is not type(method):
        raise ValueError("warm_start comes from another solver: give a state of this one.")
    if state._loop.memory is None:
        raise ValueError("multistart keeps no memory in .all: give warm_start=result.best.state.")
    if state._layout != problem.layout and not (
        state._layout.is_in_order and problem.layout.is_in_order
    ):
        raise ValueError("warm_start must come from an x that is sharded as x0 is.")
    shape = state._loop.point.x.shape
    if shape != (problem.layout.size,):
        raise ValueError(
            f"warm_start holds unknowns of shape {shape}, and x0 holds {problem.layout.size}: "
            "give the state of one problem of the same size."
        )
    return state._loop.memory, state._loop.gauges.scale


def _unstarted(problem: Problem, setup: Setup) -> State:
    x = setup.method.feasible(problem.layout.flatten(setup.variables, problem.dtype))
    earlier_memory, scale = setup.earlier or (None, jnp.zeros(()))
    blank = setup.method.unevaluated(problem, x)
    loop = turns.before_first_turn(setup.method, blank, setup.method.start(blank, earlier_memory))
    loop = loop._replace(
        gauges=loop.gauges._replace(scale=jnp.nan_to_num(scale, posinf=0).astype(x.dtype)),
        trace=traces.blank(setup.trace_rows, x, setup.trace_iterates) if setup.trace_rows else None,
    )
    return State(
        jnp.asarray(FORMAT_VERSION, jnp.int32),
        vary(loop, varying_axes(x)),
        setup.method.stored(),
        setup.rules,
        setup.held,
        problem.layout,
        setup.signature,
        problem.value_dtype,
        problem.outputs,
        setup.callback,
        None if problem.layout.is_in_order else jnp.zeros(problem.layout.rows, bool),
    )


def _on_mesh(function: Callable[..., State]) -> Callable[..., State]:
    return lambda problem, *args: problem.layout.on_mesh(function, problem, *args)


@_on_mesh
def _init(problem: Problem, setup: Setup) -> State:
    state = _unstarted(problem, setup)
    is_warm = setup.earlier is not None
    loop = turns.take_turn(problem, setup.method, setup.rules, state._loop, is_warm)
    return dataclasses.replace(state, _loop=vary(loop, varying_axes(loop)))


@_on_mesh
def _run(problem: Problem, setup: Setup) -> State:
    state = _unstarted(problem, setup)
    advance = functools.partial(turns.advance, is_warm=setup.earlier is not None)
    operands = problem, setup.method, setup.rules, _viewer(state), state._loop
    if setup.progress:
        loop = with_progress(advance, setup.rules.maxiter, *operands)
    else:
        loop = accelerated(advance, *operands, is_uneven=setup.is_uneven)
    return dataclasses.replace(state, _loop=loop)


@_on_mesh
def _iterate(problem: Problem, method: Method, state: State) -> State:
    """Take turns until one moves: a failed search and its retry are one iteration."""
    operands = problem, method, state._rules, _viewer(state), state._loop, state.nit + 1
    # JAX's own vmap would show a callback the turns that it throws away.
    loop = accelerated(turns.advance, *operands) if state._callback else turns.advance(*operands)
    return dataclasses.replace(state, _loop=loop)


def _viewer(state: State) -> State | None:
    """What a callback needs beside the loop."""
    nothing: Any = None
    return dataclasses.replace(state, _loop=nothing) if state._callback else None
