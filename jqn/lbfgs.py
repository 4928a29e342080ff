"""L-BFGS: the limited-memory quasi-Newton method, for smooth problems of any size."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, Unpack

from jax import Array

from jqn._core import driver
from jqn._core.entry import carried_out, init_of
from jqn._core.layout import Layout
from jqn._core.method import Step, Turn
from jqn._core.options import Smooth, checked_memory
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, record, static
from jqn._core.state import State
from jqn._curvature.history import History
from jqn._curvature.operator import InverseHessian, Limited
from jqn._curvature.precond import Precond
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.search import LineSearch

__all__ = ["init", "run", "update"]

_Memory = tuple[History, Course]


@record
class LBFGS(Descender):
    precond: Precond
    memory: int = static()
    linesearch: LineSearch = static()

    @classmethod
    def parse(cls, memory: int, linesearch: str, precond: Any, problem: Problem) -> "LBFGS":
        precond = Precond.parse(precond, problem)
        return cls(precond, checked_memory(memory), LineSearch.named(linesearch))

    def is_valid(self) -> Array:
        return self.precond.is_valid()

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        history = History.empty(self.memory, blank.x, self.precond)
        history = history.filled_from(earlier[0]) if earlier else history
        return history, Course.begin(blank.x.dtype)

    def resumed(self, memory: _Memory) -> _Memory:
        """For the next of several subproblems."""
        return memory[0].resumed(), Course.begin(memory[0].gamma.dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        """One turn of the driver's loop: the two-loop recursion, a line search, and a new pair."""
        history, course = memory
        direction = -history.times(point.grad, self.precond, is_gradient=True)
        step, pair, forget = self.descend(problem, point, direction, course, turn)
        history = history.emptied(forget).pushed(pair, self.precond, turn, step.point.grad)
        return step._replace(memory=(history, step.memory))

    def hess_inv(self, memory: _Memory, layout: Layout) -> InverseHessian:
        return InverseHessian(Limited(memory[0], self.precond), layout)


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    memory: int = 10,
    linesearch: Literal["zoom", "backtracking"] = "zoom",
    precond: PyTree | Callable[[PyTree], PyTree] = None,
    **options: Unpack[Smooth],
) -> driver.Plan:
    """Minimise ``fun(x, *args)`` from ``x0``.

    Each iteration searches along -H·∇f. H is γ times ``precond``, updated with each of the last
    ``memory`` steps s and gradient changes y by the BFGS formula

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
            follows the dtype and the scale of the problem (docs/stopping.md).
        ftol: Stop when a step changes ``fun`` by less than ``ftol · max(1, |fun|)``.
        xtol: Stop when a step changes no entry by as much as ``xtol · (xtol + max|x|)``.
        has_aux: ``fun`` returns ``(value, aux)``.
        jac: ``True`` if ``fun`` also returns its gradient, as ``jax.value_and_grad`` would; or a
            function ``jac(x, *args)``. By default ``fun`` is differentiated.
        mode: ``"forward"`` for a ``fun`` that reverse mode cannot differentiate.
        warm_start: The state of a similar problem, whose curvature is kept.
        trace: ``True`` records each iteration; ``"x"`` records the iterates too.
        progress: Show a tqdm bar, one for a whole batch.
        callback: A Python function, called with a `jqn.Iterate` after each iteration. It stops the
            solve by returning ``True`` or raising ``StopIteration``.
        linear_solver: ``linear_solver(times, b)`` solves ``times(v) = b`` for the derivative of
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
    # `carried_out` hands this plan to `driver.run`, which repeats `LBFGS.step`.
    make_method = functools.partial(LBFGS.parse, memory, linesearch, precond)
    return driver.plan(make_method, fun, x0, args, options)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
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

    def revise(method: LBFGS, problem: Problem) -> LBFGS:
        if precond is None:
            return method
        return dataclasses.replace(method, precond=Precond.parse(precond, problem))

    return driver.update(LBFGS, fun, state, args, jac, revise)
