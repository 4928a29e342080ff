"""The quasi-Newton method with a dense inverse Hessian H, for any formula that updates H.

This is algorithm 6.1 of Nocedal and Wright, Numerical Optimization. The formulas are in `bfgs.py`,
`dfp.py`, `sr1.py` and `ssbroyden.py`. Each costs O(n²), and makes H·y = s.
"""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._batching.barriers import barrier
from jqn._linalg.dense import diagonal_of, inner
from jqn._linalg.vectors import dot, inf_norm, total
from jqn._loop import Context, Method, Result, State, Step, driver
from jqn._problem import Args, Fun, Jac, Layout, Point, Problem, Smooth
from jqn._problem.layout import is_known
from jqn._problem.options import DEFAULTS, check_size
from jqn._pytree import PyTree, record, static, stored
from jqn._steps.line_search import CURVATURE, LineSearch, LineSearchState, line_search
from jqn._steps.step_length import Pair, default_scale, scaled_gradient
from jqn.solvers.quasi_newton.inverse_hessian import InverseHessian

# A step of fewer roundings of x than this has a y that is largely noise. Such pairs put float32
# standard errors off by a factor of three.
_FEWEST_ROUNDINGS = 300


class DenseOptions(Smooth, total=False):
    hess_inv0: ArrayLike | InverseHessian | None
    linesearch: Literal["zoom", "backtracking"]
    size_limit: int | None


class Secant(NamedTuple):
    """A pair, and its products with the old H."""

    s: Array
    y: Array
    hy: Array  # H·y
    sy: Array  # sᵀy, or 0 if it is not clearly positive
    sbs: Array  # sᵀH⁻¹s


class RankTwoUpdate(NamedTuple):
    """H ← scale·H + u·sᵀ + v·(H·y)ᵀ."""

    scale: Array | float
    u: Array
    v: Array
    is_safe: Array  # If not, the update is skipped.


def broyden_family(pair: Secant, phi: Array | float, tau: Array | float = 1.0) -> RankTwoUpdate:
    """(H - Hy·Hyᵀ/yᵀHy + φ·yᵀHy·w·wᵀ)/τ + s·sᵀ/sᵀy, with w = s/sᵀy - Hy/yᵀHy."""
    s, hy, sy, yhy = pair.s, pair.hy, pair.sy, dot(pair.y, pair.hy)
    u = ((1 + phi / tau * yhy / sy) * s - phi / tau * hy) / sy
    v = ((phi - 1) * (hy / yhy) - phi * (s / sy)) / tau
    return RankTwoUpdate(1 / tau, u, v, (sy > 0) & (yhy > 0))


@stored
@dataclasses.dataclass(frozen=True)
class Variant:
    """What sets one dense method apart."""

    rule: Callable[[Secant], RankTwoUpdate]
    flatness: float = CURVATURE  # the line search's c₂
    may_be_indefinite: bool = False


@stored
class Matrix(NamedTuple):
    entries: Array
    gamma: Array  # the multiple of the identity that fits the last pair; 0 before any gradient
    is_set: Array  # If not, the entries mean nothing yet, and H is γ times the identity.

    def matvec(self, vector: Array) -> Array:
        return jnp.where(self.is_set, inner(self.entries, vector), self.gamma * vector)

    def update(
        self, variant: Variant, pair: Pair, sbs: Array, is_wanted: Array, restart: Array,
        x_scale: Array | float,
    ) -> "Matrix":  # fmt: skip
        """With ``restart``, it is a multiple of the identity, in the scaled x, that is updated."""
        s, y, sy = pair
        diagonal = jnp.ones_like(s) * x_scale**2
        yy = dot(y, diagonal * y)
        is_convex = barrier((sy / yy > 0) & jnp.isfinite(sy / yy))
        gamma = jnp.where(is_convex, sy / yy, default_scale(self.gamma, yy))
        restart = barrier(is_wanted & is_convex & (restart | ~self.is_set))
        # Updates correct too large an H in a step or two, but too small a one slowly. So start
        # from the identity, unless it is below γ or so far above that it would drown it.
        scale = jnp.clip(1, gamma, gamma / float(jnp.finfo(sy.dtype).eps) ** 0.5)

        hy = jnp.where(restart, scale * diagonal * y, inner(self.entries, y))
        sbs = jnp.where(restart, dot(s, s / diagonal) / scale, sbs)
        change = variant.rule(Secant(s, y, hy, sy, sbs))
        finite = jnp.isfinite(total(change.u * s + change.v * hy))
        is_made = barrier(is_wanted & (self.is_set | restart) & change.is_safe & finite)
        initial = jnp.where(jnp.eye(s.size, dtype=bool), scale * diagonal[None], 0)
        old = jnp.where(restart, initial, self.entries)
        new = change.scale * old + jnp.outer(change.u, s) + jnp.outer(change.v, hy)
        return Matrix(jnp.where(is_made, new, old), gamma, self.is_set | restart)


@stored
class DenseState(NamedTuple):
    matrix: Matrix
    failures: Array  # of searches along -H·∇f, since the last that succeeded
    search: LineSearchState


@record
class Dense(Method):
    hess_inv0: Array | None
    family: Variant = static()
    linesearch: LineSearch = static()

    def initial_state(self, start: Point, previous: DenseState | None) -> DenseState:
        x, given = start.x, self.hess_inv0
        entries = jnp.zeros((x.size, x.size), x.dtype) if given is None else given
        is_set = jnp.asarray(given is not None)
        if previous:
            old = previous.matrix
            entries = jnp.where(old.is_set, old.entries.astype(x.dtype), entries)
            is_set |= old.is_set
        matrix = Matrix(entries, jnp.zeros((), x.dtype), is_set)
        return DenseState(matrix, jnp.zeros((), jnp.int32), LineSearchState.initial(x.dtype))

    def step(self, problem: Problem, point: Point, state: DenseState, context: Context) -> Step:
        matrix, failures, search = state
        direction, descends = self._direction(matrix, point.grad)
        # The retry after a failure sets H aside but keeps it, since the cause may be round-off.
        uses_matrix = barrier(descends & (search.failures == 0))
        downhill = -matrix.gamma * scaled_gradient(point.grad, context.x_scale)
        direction = jnp.where(uses_matrix & matrix.is_set, direction, downhill)
        step, search, pair, failed = line_search(self, problem, point, direction, search, context)

        failures = jnp.where(uses_matrix, jnp.where(failed, failures + 1, 0), failures)
        restart = ~descends | (~uses_matrix & (failures >= 2))
        is_wanted = step.moved & ~_is_noise(pair, point, context, problem.eps)
        is_wanted &= uses_matrix | restart | ~matrix.is_set
        sbs = -search.last_step * dot(pair.s, point.grad)
        matrix = matrix.update(self.family, pair, sbs, is_wanted, restart, context.x_scale)
        return step._replace(state=DenseState(matrix, failures, search))

    def rescale(self, state: DenseState, x_scale: Array, is_initial: bool) -> DenseState:
        if is_initial:
            return state
        entries, gamma, is_set = state.matrix
        return state._replace(matrix=Matrix(entries, jnp.ones_like(gamma), jnp.zeros_like(is_set)))

    def _direction(self, matrix: Matrix, gradient: Array) -> tuple[Array, Array]:
        """-H·∇f, and whether it descends. If its curvature is negative, its opposite does."""
        direction = -matrix.matvec(gradient)
        slope = dot(direction, gradient)
        if self.family.may_be_indefinite:
            direction, slope = jnp.where(slope > 0, -direction, direction), -abs(slope)
        return direction, slope < 0

    def is_valid(self) -> Array:
        if self.hess_inv0 is None:
            return super().is_valid()
        return jnp.all(diagonal_of(self.hess_inv0) > 0) & jnp.all(jnp.isfinite(self.hess_inv0))

    def hess_inv(self, state: DenseState, layout: Layout) -> InverseHessian:
        return InverseHessian(state.matrix, layout)


def _is_noise(pair: Pair, point: Point, context: Context, eps: float) -> Array:
    is_short = inf_norm(pair.s) <= _FEWEST_ROUNDINGS * eps * context.measures.x_size
    return is_short & (pair.curvature <= eps * abs(point.value))


def solve(variant: Variant, fun: Fun, x0: PyTree, args: Args, options: Mapping[str, Any]) -> Result:
    given = DEFAULTS | dict(options)

    def make_method(problem: Problem) -> Dense:
        check_size(problem.layout.size, given["size_limit"], "jqn.lbfgs")
        first = None if given["hess_inv0"] is None else _checked_matrix(given["hess_inv0"], problem)
        return Dense(first, variant, LineSearch.named(given["linesearch"], variant.flatness))

    return driver.run(make_method, fun, x0, args, options)


def _checked_matrix(given: Any, problem: Problem) -> Array:
    size = problem.layout.size
    problem.layout.check_order("hess_inv0")
    given = given.todense() if hasattr(given, "todense") else given
    xp: Any = np if is_known(given) else jnp
    try:
        matrix = xp.asarray(given, problem.dtype)
    except (TypeError, ValueError):
        raise TypeError(f"hess_inv0 must be an array, not a {type(given).__name__}.") from None
    if matrix.shape in ((), (size,)):
        matrix = xp.diag(xp.broadcast_to(matrix, (size,)))
    if matrix.shape != (size, size):
        raise ValueError(
            f"hess_inv0 has shape {matrix.shape}: give a scalar, a diagonal of shape ({size},) "
            f"or a matrix of shape ({size}, {size})."
        )
    if xp is np and not _is_positive_definite(matrix):
        raise ValueError("hess_inv0 must be symmetric and positive definite.")
    return (matrix + matrix.T) / 2


def _is_positive_definite(matrix: np.ndarray) -> bool:
    try:
        roots = np.linalg.norm(np.linalg.cholesky(matrix), axis=1)
    except np.linalg.LinAlgError:
        return False
    # This is loose enough for an inverse that was computed in float32.
    is_symmetric = np.all(abs(matrix - matrix.T) <= 1e-3 * np.outer(roots, roots))
    return bool(np.isfinite(matrix).all() and is_symmetric)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of the dense method that began this state, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return (x - 3) ** 2
    >>> state = jqn.bfgs.init(fun, 1.0, hess_inv0=0.5)
    >>> float(jqn.bfgs.update(fun, state).x)
    3.0
    """
    return driver.update(Dense, fun, state, args, jac)
