"""Convex quadratic and linear programs, by an interior-point method that ends on the active set.

`iteration.py` takes the steps, in the units of `equilibration.py`, and `certificates.py` decides
how the solve ends. This file presents the best point so far in the caller's terms.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, TypedDict, Unpack, cast

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._batching.dispatch import accelerated
from jqn._linalg.dense import matvec
from jqn._loop import Context, Result, State, Status, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Box, Point, Problem
from jqn._problem.bounds import ActiveSet
from jqn._problem.options import with_default_maxiter
from jqn._pytree import cond, record, static
from jqn.solvers.constrained.constraints import ConstrainedMethod, Constraints, Duals
from jqn.solvers.constrained.quadratic.active_set import Guess
from jqn.solvers.constrained.quadratic.inputs import Inputs
from jqn.solvers.constrained.quadratic.iteration import QPState, iterate
from jqn.solvers.constrained.quadratic.program import Program
from jqn.solvers.constrained.quadratic.sensitivity import solve_linearised

__all__ = ["init", "run", "update"]

_DEFAULT_MAXITER = 200


class _Options(TypedDict, total=False):
    maxiter: ArrayLike | None
    maxfev: ArrayLike | None
    gtol: ArrayLike | None
    ftol: ArrayLike | None
    xtol: ArrayLike | None
    warm_start: Any
    trace: bool | Literal["x"]
    progress: bool
    callback: Callable[[Any], Any] | None
    linear_solver: Callable[[Callable[[Array], Array], Array], Array] | None


@record
class QP(ConstrainedMethod):
    inputs: Inputs | None  # A state keeps none.
    box: Box
    constraints: Constraints  # their number and shapes
    eps: float = static()

    is_monotone = True
    messages = ConstrainedMethod.messages | {
        Status.INFEASIBLE: "The constraints contradict each other: check their signs and bounds.",
        Status.UNBOUNDED: (
            "The objective falls without limit along a feasible ray: "
            "check the sign of q, or add the constraint that is missing."
        ),
        Status.NON_FINITE: (
            "P, q, G, A or b holds a NaN or an infinity, or h holds a NaN or -inf: check the data."
        ),
        Status.INVALID_INPUT: (
            "P is not positive semidefinite, or else traced bounds cross or a traced option is "
            "negative. For a program that is not convex, jqn.sqp finds a local minimum."
        ),
        Status.MAX_ITERATIONS: "Reached maxiter: raise it.",
        Status.MAX_EVALUATIONS: "Reached maxfev: raise it.",
        Status.NO_PROGRESS: (
            "No further progress is possible at this precision: "
            "loosen any gtol, or use float64 (jax_enable_x64)."
        ),
    }

    @property
    def program(self) -> Program:
        return cast(Inputs, self.inputs).program(self.box)

    def initial_state(self, start: Point, previous: QPState | None) -> QPState:
        if previous is None:
            return QPState.initial(self.program)
        if previous.best.y.shape != start.detail.multipliers.shape:
            raise ValueError("warm_start comes from a program with another number of constraints.")
        x, y = (a.astype(start.x.dtype) for a in previous.solution)
        return QPState.initial(self.program, Guess(x, y, previous.guess.is_active))

    def step(self, problem: Problem, old: Point, state: QPState, context: Context) -> Step:
        state = cond(context.is_first, lambda: state, lambda: iterate(self.program, state))
        x, multipliers = state.solution
        point = self._evaluate(problem, self.box.project(x), multipliers)
        is_sound = ~state.has_ray & (state.status != Status.INVALID_INPUT.value)
        is_near = is_sound & (state.best.error <= self.eps**0.5) & (point.value != old.value)
        nfev, is_unsolved = jnp.ones((), np.int32), context.uses_defaults | ~is_sound
        return Step(point, state, nfev, ~context.is_first, is_near, state.status, None, is_unsolved)

    def _evaluate(self, problem: Problem, x: Array, multipliers: Array) -> Point:
        point, (_, _, C, d, _, _) = problem.evaluate(x), self.program
        values = jnp.where(d == jnp.inf, 1, d - matvec(C, x))
        return point._replace(
            detail=Duals(values, multipliers, point.grad + matvec(multipliers, C))
        )

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        return self._evaluate(problem, *jnp.split(z, [solution.x.size]))

    def active_set(self, point: Point) -> ActiveSet:
        """An active bound is met exactly, so the test needs no units."""
        mask, positions = ConstrainedMethod.active_set(self, point)
        is_on_bound = point.x == positions[: point.x.size]
        return ActiveSet(jnp.concatenate([is_on_bound, mask[point.x.size :]]), positions)

    def own_solver(self, point: Point) -> Callable[[Array, bool], Array]:
        def solve(transposed: bool, method: QP, is_held: Array, target: Array) -> Array:
            # The conditions hold d - C·x, so their Jacobian is symmetric but for these signs.
            signs = jnp.where(is_held | (jnp.arange(target.size) < point.x.size), 1, -1)
            signs = signs.astype(target.dtype)
            if transposed:
                return signs * solve_linearised(method.program, is_held, target)
            return solve_linearised(method.program, is_held, signs * target)

        is_held = self.active_set(point).mask
        return lambda target, transposed: accelerated(
            functools.partial(solve, transposed), self, is_held, target
        )

    def without_callables(self) -> "QP":
        return dataclasses.replace(self, inputs=None)


@checks_arguments
def run(
    P: Any,
    q: Any,
    *,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    bounds: Any = None,
    **options: Unpack[_Options],
) -> Result:
    """Solve the convex quadratic program

        minimise xᵀPx/2 + qᵀx   where   G·x ≤ h,   A·x = b   and   lower ≤ x ≤ upper.

    An interior-point method on the homogeneous embedding finds the active constraints, or a proof
    that there is no solution. See Goulart and Chen (2024), "Clarabel: an interior-point solver for
    conic programs with quadratic objectives". The last steps solve for those constraints exactly.

    Args:
        P: A positive semidefinite matrix of shape (n, n), of which only the symmetric part counts.
            ``None`` gives a linear program.
        q: A vector of shape (n,).
        G: A matrix of shape (m, n), or one row.
        h: A vector of shape (m,). An entry of +∞ switches its row off.
        A: A matrix of shape (p, n), or one row. The rows need not be independent.
        b: A vector of shape (p,).
        bounds: ``(lower, upper)``, as in `jqn.lbfgsb.run`.
        gtol: Stop when no measure of `jqn.kkt` exceeds this. By default, the solve goes on until
            the KKT conditions hold up to rounding.
        maxiter: The limit on factorisations; 200 by default.
        warm_start: The state of a program of the same shapes, whose active set is tried first.

    The other arguments are those of `jqn.lbfgs.run`.

    Returns:
        A `jqn.Result`, with ``violation``, and ``multipliers`` for A·x - b and h - G·x.

    >>> import numpy as np
    >>> import jqn
    >>> result = jqn.qp.run(np.eye(3), [-2.0, -1.5, 1.0], A=np.ones(3), b=1.0, bounds=(0, None))
    >>> result.x.round(4).tolist(), round(float(result.multipliers.eq), 4)
    ([0.75, 0.25, 0.0], -1.25)
    """
    inputs = Inputs.parse(P, q, A, b, G, h)

    def make_method(problem: Problem) -> QP:
        constraints = Constraints(cast(Any, None), *inputs.layouts, "reverse")
        return QP(inputs, _box(bounds, problem), constraints, problem.eps)

    given = with_default_maxiter(options, _DEFAULT_MAXITER) | {"jac": True}
    return driver.run(
        make_method, inputs.objective, np.zeros(len(inputs.q), inputs.q.dtype), (), given
    )


init = init_for(run)
init.__doc__ = "Check and scale the program, and return the first state. `update` has an example."


def update(
    P: Any,
    q: Any,
    state: State,
    *,
    G: Any = None,
    h: Any = None,
    A: Any = None,
    b: Any = None,
    bounds: Any = None,
) -> State:
    """Take one iteration, on the matrices and vectors that `init` was given.

    The state holds the bounds, so they may be left out.

    >>> import jqn
    >>> state = jqn.qp.init([[2.0]], [-6.0], G=[1.0], h=2.0)
    >>> while state.status == jqn.Status.RUNNING:
    ...     state = jqn.qp.update([[2.0]], [-6.0], state, G=[1.0], h=2.0)
    >>> round(float(state.x[0]), 4)
    2.0
    """
    inputs, old = Inputs.parse(P, q, A, b, G, h), driver.method_of(state, QP)
    shapes = inputs.q.shape, inputs.q.dtype, *inputs.layouts
    if shapes != (state.x.shape, state.x.dtype, old.constraints.eq, old.constraints.ineq):
        raise ValueError("Give update the P, q, G, h, A and b that init was given.")

    def revise(method: QP, problem: Problem) -> QP:
        box = method.box if bounds is None else _box(bounds, problem)
        return dataclasses.replace(method, inputs=inputs, box=box)

    return driver.update(QP, inputs.objective, state, (), True, revise)


def _box(bounds: Any, problem: Problem) -> Box:
    try:
        return Box.parse(bounds, problem)
    except ValueError as error:  # A program has no x0, and q gives x its shape.
        raise ValueError(str(error).replace("x0", "q")) from None
