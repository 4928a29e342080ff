"""``run``, ``init`` and ``update`` for any method.

`run` checks and traces what the caller gave, compiles the loop that calls the method's ``step``
(`loop.iterate`), and gives the solution its derivative.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._batching.dispatch import accelerated
from jqn._loop import externals
from jqn._loop.callback import Callback
from jqn._loop.implicit import differentiable
from jqn._loop.loop import initial_loop, iterate, one_pass, start_counting
from jqn._loop.method import Method
from jqn._loop.progress import with_progress
from jqn._loop.result import Result
from jqn._loop.size import check_state_fits
from jqn._loop.state import LoopState, State
from jqn._loop.stopping import StoppingRules
from jqn._loop.trace import empty_trace, trace_rows
from jqn._loop.verification import resume, with_verification
from jqn._problem import Fun, Layout, Problem
from jqn._problem.layout import Variable, split
from jqn._problem.objective import Signature, define_smooth
from jqn._problem.options import DEFAULTS, checked_x_scale
from jqn._problem.program import call_compiled
from jqn._problem.sharded import layout_for_sharding
from jqn._pytree import PyTree, record, static, vary, varying_axes
from jqn._storage.pickling import FORMAT_VERSION

# Keys that jqn itself adds to the options. `init` stops after the first evaluation, and
# `multistart` expects a few members of its batch to run far longer than the rest. `jqn.optimize`
# gives a function in place of `StoppingRules.parse`.
IS_INIT, IS_UNEVEN, RULES = "_is_init", "_is_uneven", "_rules"

_iterate = functools.partial(iterate, is_outermost=True)

SomeMethod = TypeVar("SomeMethod", bound=Method)
Define = Callable[..., tuple[Problem, list[Array]]]  # traces fun, as `define_smooth` does


class _WarmStart(NamedTuple):
    method_state: PyTree
    scale: Array  # of the default tolerance
    x_scale: Array
    distance: Array
    reduction: Array


@record
class Setup:
    """Everything about a solve that is known before the first evaluation."""

    method: Method
    rules: StoppingRules
    variables: list[Array]
    held: tuple[Array, ...]
    warm_start: _WarmStart | None
    x_scale: Array | None
    may_use_defaults: bool = static()  # No tolerance is known to be given.
    signature: Signature = static()
    trace_rows: int = static()
    trace_iterates: bool = static()
    callback: Callback | None = static()
    progress: bool = static()
    is_uneven: bool = static()  # A batch's slowest members are to finish alone.


def run(
    make_method: Callable[[Any], Method],
    fun: Fun,
    x0: PyTree,
    args: Any,
    options: Mapping[str, Any],
    batch: PyTree = None,
    define: Define = define_smooth,
    keeps_integers: bool = False,
) -> Result:
    """Solve with the method that ``make_method(problem)`` gives."""
    options = DEFAULTS | dict(options)
    jac, warm_start, trace = options["jac"], options["warm_start"], options["trace"]
    limits = {name: options[name] for name in ("gtol", "ftol", "xtol", "maxiter", "maxfev")}
    signature = Signature.parse(options["has_aux"], jac, options["mode"])
    layout, variables, held = split(x0, keeps_integers)
    # A sharded x is padded only for gradient methods, which leave the padding at zero.
    layout = layout_for_sharding(layout, variables, may_pad=define is define_smooth)
    is_scalar = (
        getattr(define, "func", define) is define_smooth
        and not signature.has_aux
        and jac is not True
    )

    def pose(variables: list[Array]) -> tuple[Problem, list[Array], Method]:
        with externals.within(setting):
            problem, variables = define(fun, args, jac, signature, layout, variables, held, batch)
            return problem, variables, make_method(problem)

    setting = externals.first_setting(fun if is_scalar else None, layout, variables, options)
    problem, variables, method = pose(variables)
    if setting.is_used:  # Only now are the bounds known, which its differences must keep within.
        setting = externals.with_bounds_of(method, setting, problem.dtype, layout.size)
        problem, variables, method = pose(variables)
    # Under shard_map, x must vary along every axis that the options vary along.
    rules = options.get(RULES, StoppingRules.parse)(problem.dtype, limits)
    axes = varying_axes([method, rules, warm_start, options["x_scale"]])
    if not axes <= varying_axes(variables):
        problem, variables, method = pose(vary(variables, axes))
    setup = Setup(
        method,
        rules,
        variables,
        held,
        None if warm_start is None else _parse_warm_start(warm_start, method, problem),
        _parse_x_scale(options["x_scale"], method, problem),
        rules.may_use_defaults(),
        signature,
        trace_rows(trace, rules.maxiter),
        trace == "x",
        Callback.parse(options["callback"]),
        bool(options["progress"]),
        options.get(IS_UNEVEN, False),
    )
    if options.get(IS_INIT):
        if setup.progress:
            raise ValueError("progress is for run. A loop of your own can wrap itself in tqdm.")
        return Result(externals.finished(call_compiled(_init, problem, setup), setting))
    solve = functools.partial(call_compiled, _run)
    state = differentiable(solve, problem, setup, options["linear_solver"])
    return Result(externals.finished(state, setting))


def update(
    kind: Any,
    fun: Fun,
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
    signature, layout, x = state._signature, state._layout, state._loop.point.x
    is_scalar = (
        state._outputs is None and not signature.has_aux and signature.gradient != "returned"
    )
    setting = externals.first_setting(fun if is_scalar else None, layout, variables, {})
    setting = externals.with_bounds_of(method, setting, x.dtype, x.size)
    with externals.within(setting):
        problem, _ = define(fun, args, jac, signature, layout, variables, held, batch)
    returns = _types(problem.outputs, problem.value_dtype, problem.function.program.outputs[2])
    holds = _types(state._outputs, state._value_dtype, state.aux)
    if returns != holds:
        raise TypeError(
            f"fun returns (value, aux) = {returns} now, and {holds} in init: "
            "give update the same function, with args of the same types."
        )
    with externals.within(setting):
        method = revise(method, problem) if revise else method
    function = _update if state._rules.may_use_defaults() else _update_to_tolerance
    return externals.finished(call_compiled(function, problem, method, state), setting)


def method_of(state: State, kind: type[SomeMethod]) -> SomeMethod:
    """The options in a state that was given to this kind of solver's ``update``."""
    if not isinstance(state, State):
        raise TypeError(f"state must come from init or update, not be a {type(state).__name__}.")
    if not isinstance(state._method, kind):
        raise ValueError("state comes from another solver: use the update of that one.")
    if state.status.shape != ():
        raise ValueError("state is a batch: map update over it with jax.vmap.")
    return state._method


def _types(outputs: Layout | None, dtype: np.dtype, aux: PyTree) -> PyTree:
    value = outputs.variables if outputs else [Variable((), dtype)]
    treedef: Any
    leaves, treedef = jax.tree.flatten(aux)
    names = [f"{leaf.dtype}{list(leaf.shape) or ''}" for leaf in (*value, *leaves)]
    return " ".join(names[: len(value)]), treedef.unflatten(names[len(value) :])


def _parse_warm_start(state: State, method: Method, problem: Problem) -> _WarmStart:
    if not isinstance(state, State):
        raise TypeError(f"warm_start must be a state, such as result.state, not {type(state)}.")
    if type(state._method) is not type(method):
        raise ValueError("warm_start comes from another solver: give a state of this one.")
    if state._loop.method_state is None:
        raise ValueError("multistart's .all holds no curvature: give warm_start=result.best.state.")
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
    loop: Any = state._loop
    sizes = loop.x_scale, loop.distance, loop.reduction
    return _WarmStart(loop.method_state, loop.measures.scale, *sizes)


def _parse_x_scale(x_scale: PyTree, method: Method, problem: Problem) -> Array | None:
    if x_scale is None:
        return None
    if not method.takes_x_scale:
        raise ValueError("This solver cannot use x_scale: leave it out, or rescale x within fun.")
    return checked_x_scale(x_scale, problem)


def _start(problem: Problem, setup: Setup) -> Array:
    return problem.layout.flatten(setup.variables, problem.dtype)


def _initial_loop(problem: Problem, setup: Setup, x0: Array) -> LoopState:
    method, rows = setup.method, setup.trace_rows
    x = method.project(x0)
    start, warm = method.placeholder(problem, x), setup.warm_start
    method_state = method.initial_state(start, warm and warm.method_state)
    loop = initial_loop(method, start, method_state).with_sizes()
    loop = loop._replace(trace=empty_trace(rows, x, setup.trace_iterates) if rows else None)
    if warm is not None:
        scale, x_scale, distance, reduction = (
            jnp.nan_to_num(size, posinf=0, neginf=0).astype(x.dtype) for size in warm[1:]
        )
        loop = loop._replace(x_scale=x_scale, distance=distance, reduction=reduction)
        loop = loop._replace(measures=loop.measures._replace(scale=scale))
    if setup.x_scale is not None:
        x_scale = setup.x_scale + jnp.zeros_like(x)
        rescaled = method.rescale(method_state, x_scale, is_initial=True)
        loop = loop._replace(x_scale=x_scale, method_state=rescaled or method_state)
    check_state_fits(loop, method)
    is_checked = method.checks_curvature and setup.may_use_defaults
    return vary(with_verification(loop) if is_checked else loop, varying_axes(x))


def _state_without_loop(problem: Problem, setup: Setup) -> State:
    """The parts that never change. `_with_loop` completes it."""
    return State(
        jnp.asarray(FORMAT_VERSION, jnp.int32),
        cast(Any, None),
        setup.method.without_callables(),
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
    loop = _initial_loop(problem, setup, _start(problem, setup))
    is_warm = setup.warm_start is not None

    def first_pass(problem: Problem, method: Method, rules: StoppingRules, loop: Any) -> LoopState:
        loop = start_counting(problem, method, rules, loop)
        return one_pass(problem, method, rules, loop, is_warm, None, setup.may_use_defaults, True)

    loop = accelerated(first_pass, problem, setup.method, setup.rules, loop, is_one_step=True)
    return _with_loop(_state_without_loop(problem, setup), vary(loop, varying_axes(loop)))


@_on_mesh
def _run(problem: Problem, setup: Setup) -> State:
    state, x0 = _state_without_loop(problem, setup), _start(problem, setup)
    is_warm, observer = setup.warm_start is not None, _observer(state)
    setup = dataclasses.replace(setup, method=setup.method.prepare(problem))
    if not (is_warm or setup.progress or setup.is_uneven):
        setup = dataclasses.replace(
            setup, variables=[], held=()
        )  # They would be needless operands.
        return _with_loop(state, accelerated(_from_start, problem, setup, observer, x0))
    # A progress bar and a batch's stragglers resume the loop from a state, and no kernel can hold
    # the set-up of a warm start. So these build the first state outside.
    advance = functools.partial(_iterate, is_warm=is_warm, may_use_defaults=setup.may_use_defaults)
    operands = problem, setup.method, setup.rules, observer, _initial_loop(problem, setup, x0)
    if setup.progress:
        return _with_loop(state, with_progress(advance, setup.rules.maxiter, *operands))
    return _with_loop(state, accelerated(advance, *operands, is_uneven=setup.is_uneven))


def _from_start(problem: Problem, setup: Setup, observer: State | None, x0: Array) -> LoopState:
    """With the set-up inside, a batch holds the first state of only one block at a time."""
    operands = problem, setup.method, setup.rules, observer, _initial_loop(problem, setup, x0)
    return _iterate(*operands, may_use_defaults=setup.may_use_defaults)


@_on_mesh
def _update(problem: Problem, method: Method, state: State, may_use_defaults: bool = True) -> State:
    """Make passes until one moves: a failed search and its retry are one iteration."""
    loop, rules = state._loop, state._rules
    if method.checks_curvature and may_use_defaults:
        loop = resume(method, rules, loop, problem.eps)
    advance = functools.partial(_iterate, may_use_defaults=may_use_defaults)
    operands = problem, method.prepare(problem), rules, _observer(state), loop, state.nit + 1
    return _with_loop(state, accelerated(advance, *operands, is_one_step=True))


def _update_to_tolerance(problem: Problem, method: Method, state: State) -> State:
    return _update(problem, method, state, False)


def _with_loop(state: State, loop: LoopState) -> State:
    status = state._rules.reported(loop.status, loop.measures)
    return dataclasses.replace(state, _loop=loop._replace(status=status, verification=None))


def _observer(state: State) -> State | None:
    """What a callback needs to know, apart from the loop's state."""
    return dataclasses.replace(state, _loop=cast(Any, None)) if state._callback else None
