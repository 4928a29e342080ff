"""The dense quasi-Newton method, of which BFGS, DFP, SR1 and self-scaled Broyden are cases."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._core import driver
from jqn._core.arithmetic import dot, largest, once
from jqn._core.entry import carried_out
from jqn._core.layout import Layout
from jqn._core.linalg import diagonal_of
from jqn._core.method import Step, Turn
from jqn._core.options import SIZE_LIMIT, Smooth, check_size
from jqn._core.problem import Point, Problem
from jqn._core.pytree import PyTree, record, static
from jqn._core.state import State
from jqn._curvature.matrix import Matrix, Rule, checked_matrix
from jqn._curvature.operator import InverseHessian
from jqn._linesearch.descent import Course, Descender
from jqn._linesearch.search import FLATNESS, LineSearch

# A step of fewer roundings of x than this has a y that is largely noise. Such pairs put float32
# standard errors off by a factor of three.
_BLUR = 300


@dataclasses.dataclass(frozen=True)
class Family:
    """What sets one dense method apart."""

    rule: Rule
    flatness: float = FLATNESS
    may_be_indefinite: bool = False


# The number counts failed searches along -H·g since the last that succeeded.
_Memory = tuple[Matrix, Array, Course]


@record
class _Dense(Descender):
    hess_inv0: Array | None
    family: Family = static()
    linesearch: LineSearch = static()

    @classmethod
    def parse(
        cls, family: Family, hess_inv0: Any, linesearch: str, limit: int | None, problem: Problem
    ) -> "_Dense":
        check_size(problem.layout.size, limit, "jqn.lbfgs")
        matrix = None if hess_inv0 is None else checked_matrix(hess_inv0, problem)
        return cls(matrix, family, LineSearch.named(linesearch, family.flatness))

    def is_valid(self) -> Array:
        if self.hess_inv0 is None:
            return super().is_valid()
        return jnp.all(diagonal_of(self.hess_inv0) > 0) & jnp.all(jnp.isfinite(self.hess_inv0))

    def start(self, blank: Point, earlier: _Memory | None) -> _Memory:
        matrix = Matrix.first(self.hess_inv0, blank.x)
        matrix = matrix.filled_from(earlier[0]) if earlier else matrix
        return matrix, jnp.zeros((), jnp.int32), Course.begin(blank.x.dtype)

    def step(self, problem: Problem, point: Point, memory: _Memory, turn: Turn) -> Step:
        matrix, setbacks, course = memory
        direction = -matrix.times(point.grad)
        slope = dot(direction, point.grad)
        if self.family.may_be_indefinite:  # The model bends down along it: its opposite descends.
            direction, slope = jnp.where(slope > 0, -direction, direction), -abs(slope)
        # The retry after a failure sets H aside but keeps it, since the cause may be rounding.
        trusted = once((slope < 0) & (course.failures == 0))
        direction = jnp.where(trusted, direction, -matrix.gamma * point.grad)
        step, pair, failed = self.descend(problem, point, direction, course, turn)

        setbacks = jnp.where(trusted, jnp.where(failed, setbacks + 1, 0), setbacks)
        afresh = ~(slope < 0) | (~trusted & (setbacks >= 2))
        blurred = (pair.curvature <= problem.eps * abs(point.value)) & (
            largest(pair.s) <= _BLUR * problem.eps * turn.gauges.x_size
        )
        wanted = step.moved & ~blurred & (trusted | afresh | ~matrix.is_set)
        sbs = -step.memory.last_step * dot(pair.s, point.grad)
        matrix = matrix.updated(self.family.rule, pair, sbs, wanted, afresh)
        return step._replace(memory=(matrix, setbacks, step.memory))

    def hess_inv(self, memory: _Memory, layout: Layout) -> InverseHessian:
        return InverseHessian(memory[0], layout)


_ARGUMENTS = """
    Args:
        hess_inv0: The first H, on the flattened ``x0``: a positive scalar, diagonal or matrix, or
            an earlier ``hess_inv``. By default it is a multiple of the identity.
        size_limit: More unknowns than this are refused. ``None`` lifts the limit.

    The other arguments are those of `jqn.lbfgs.run`.
"""


def run_of(family: Family, module: str, description: str):  # type: ignore[no-untyped-def]
    """The ``run`` of one family. Its type is left to inference, so editors see the options."""

    @carried_out
    def run(
        fun: Callable[..., Any],
        x0: PyTree,
        args: tuple[Any, ...] = (),
        *,
        hess_inv0: ArrayLike | InverseHessian | None = None,
        linesearch: Literal["zoom", "backtracking"] = "zoom",
        size_limit: int | None = SIZE_LIMIT,
        **options: Unpack[Smooth],
    ) -> driver.Plan:
        make_method = functools.partial(_Dense.parse, family, hess_inv0, linesearch, size_limit)
        return driver.plan(make_method, fun, x0, args, options)

    run.__module__, run.__qualname__, run.__doc__ = module, "run", description + _ARGUMENTS
    return run


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    jac: bool | Callable[..., PyTree] | None = None,
) -> State:
    """Take one iteration of the dense method that began this state, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.bfgs.init(fun, 1.0, hess_inv0=0.5)
    >>> float(jqn.bfgs.update(fun, state).x)
    3.0
    """
    return driver.update(_Dense, fun, state, args, jac)
