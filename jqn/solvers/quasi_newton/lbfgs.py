"""L-BFGS: the limited-memory quasi-Newton method, for smooth problems of any size.

This is algorithm 7.5 of Nocedal and Wright, Numerical Optimization. `history.py` keeps the pairs,
`twoloop.py` multiplies by the matrix that they define, and `_steps/line_search.py` finds the step.
"""

import functools
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Unpack

from jax import Array

from jqn._loop import Context, Method, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Fun, Jac, Layout, Point, Problem, Smooth
from jqn._problem.options import checked_memory
from jqn._problem.preconditioner import Precond, revising
from jqn._pytree import PyTree, record, static, stored
from jqn._steps.line_search import LineSearch, LineSearchState, line_search
from jqn.solvers.quasi_newton.history import History
from jqn.solvers.quasi_newton.inverse_hessian import InverseHessian, LimitedModel

__all__ = ["init", "run", "update"]


@stored
class LBFGSState(NamedTuple):
    history: History
    search: LineSearchState


@record
class LBFGS(Method):
    precond: Precond
    memory: int = static()
    linesearch: LineSearch = static()

    adapts_scaling = True

    @classmethod
    def parse(cls, memory: int, linesearch: str, precond: Any, problem: Problem) -> "LBFGS":
        precond = Precond.parse(precond, problem)
        return cls(precond, checked_memory(memory), LineSearch.named(linesearch))

    def initial_state(self, start: Point, previous: LBFGSState | None) -> LBFGSState:
        history = History.empty(self.memory, start.x, self.precond)
        history = history.fill_from(previous.history) if previous else history
        return LBFGSState(history, LineSearchState.initial(start.x.dtype))

    def step(self, problem: Problem, point: Point, state: LBFGSState, context: Context) -> Step:
        history, search = state.history.for_pass(context), state.search
        direction = -history.matvec(point.grad, self.precond, is_gradient=True)
        step, search, pair, failed = line_search(self, problem, point, direction, search, context)
        history = history.clear_if(failed).update(pair, context, self.precond, step.point.grad)
        return step._replace(state=LBFGSState(history.after_pass(state.history, context), search))

    def rescale(self, state: LBFGSState, x_scale: Array, is_initial: bool) -> LBFGSState | None:
        if is_initial and not self.precond.is_identity:
            raise ValueError("Give precond or x_scale, and not both: each sets the initial matrix.")
        history = state.history.rescale(x_scale, is_initial)
        return history and state._replace(history=history)

    def for_next_problem(self, state: LBFGSState) -> LBFGSState:
        history = state.history.for_next_problem()
        return LBFGSState(history, LineSearchState.initial(history.gamma.dtype))

    def is_valid(self) -> Array:
        return self.precond.is_valid()

    def hess_inv(self, state: LBFGSState, layout: Layout) -> InverseHessian:
        return InverseHessian(LimitedModel(state.history, self.precond), layout)


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    memory: int = 10,
    linesearch: Literal["zoom", "backtracking"] = "zoom",
    precond: PyTree | Callable[[PyTree], PyTree] = None,
    **options: Unpack[Smooth],
) -> Result:
    """Minimise ``fun(x, *args)`` from ``x0``.

    Each iteration searches along -H·∇f. H is γ times ``precond`` (by default the identity, or in a
    long solve a fitted diagonal), updated with each of the last ``memory`` steps s and gradient
    changes y by the BFGS formula

        H ← (I - ρ·s·yᵀ) H (I - ρ·y·sᵀ) + ρ·s·sᵀ,   ρ = 1 / yᵀs,   γ = sᵀy / yᵀ·precond·y.

    See Liu and Nocedal (1989), "On the limited memory BFGS method for large scale optimization".

    Args:
        fun: The objective, written in JAX. It returns a real scalar.
        x0: The start: an array, a number, or any pytree of them, real or complex.
        args: Further arguments of ``fun``.
        memory: How many pairs to keep.
        linesearch: ``"zoom"`` for the strong Wolfe conditions, ``"backtracking"`` for Armijo's.
        precond: The initial inverse Hessian: a positive diagonal shaped like ``x0``, or a
            symmetric positive definite linear function of such a pytree.
        maxiter: The limit on iterations; 10,000 by default.
        maxfev: The limit on evaluations; none by default.
        gtol: Stop when no entry of the gradient exceeds this. With no tolerance given, the test
            is one that no choice of units affects (docs/solvers.md).
        ftol: Stop when a step changes ``fun`` by less than ``ftol · max(1, |fun|)``.
        xtol: Stop when a step changes no entry by as much as ``xtol · (xtol + max|x|)``.
        has_aux: ``fun`` returns ``(value, aux)``.
        jac: ``True`` if ``fun`` also returns its gradient, as ``jax.value_and_grad`` would; or a
            function ``jac(x, *args)``. By default ``fun`` is differentiated.
        mode: ``"forward"`` for a ``fun`` that reverse mode cannot differentiate.
        x_scale: The typical size of each variable, shaped like ``x0``. It can save iterations
            where the units differ widely. The status is honest without it.
        warm_start: The state of a similar problem, whose curvature is kept.
        trace: ``True`` records each iteration; ``"x"`` records the iterates too.
        progress: Show a tqdm bar, one for a whole batch.
        callback: A Python function, called with a `jqn.Iterate` after each iteration. It stops the
            solve by returning ``True`` or raising ``StopIteration``.
        linear_solver: ``linear_solver(matvec, b)`` solves ``matvec(v) = b`` for the derivative of
            the solution, in place of the default (docs/derivatives.md).

    Returns:
        A `jqn.Result`. A numerical failure is reported in its ``status``, never raised.

    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def rosenbrock(x):
    ...     return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
    >>> result = jqn.lbfgs.run(rosenbrock, [-1.2, 1.0])
    >>> bool(result.success), bool(jnp.allclose(result.x, 1.0, atol=1e-3))
    (True, True)
    """
    make_method = functools.partial(LBFGS.parse, memory, linesearch, precond)
    return driver.run(make_method, fun, x0, args, options)


init = init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    jac: Jac = None,
    precond: PyTree | Callable[[PyTree], PyTree] = None,
) -> State:
    """Take one iteration of `run`. A state that has stopped comes back unchanged.

    Args:
        fun: The objective that `init` was given.
        state: From `init` or `update`. It carries the options.
        args: The arguments that `init` was given.
        jac: The callable that `init` was given, if any.
        precond: Stands in for the one that `init` was given, in this iteration.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.lbfgs.init(fun, 1.0)
    >>> while state.status == jqn.Status.RUNNING:
    ...     state = jqn.lbfgs.update(fun, state)
    >>> round(float(state.x), 4)
    3.0
    """
    return driver.update(LBFGS, fun, state, args, jac, revising(precond))
