"""Newton's method for an equation or a system, kept within a trust region.

See Nocedal and Wright, Numerical Optimization, algorithm 11.5. The region and the norm of the
residuals are those of the equilibrated system (`scaling.py`), so the steps do not depend on units.
This file has the method for a dense Jacobian, and `large_newton.py` that for the other forms.
"""

from collections.abc import Callable
from typing import Any, Literal, Unpack

import jax.numpy as jnp
from jax import Array

from jqn._batching.barriers import barrier
from jqn._linalg.dense import matmul
from jqn._linalg.matrix import DenseMatrix
from jqn._linalg.vectors import dot, inf_norm, norm, pseudorandom
from jqn._loop import Context, Result, State, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.method import Fill
from jqn._loop.roundoff import is_finite, relative_error
from jqn._loop.trial import MOST_REJECTIONS, Trial, TrialCounts
from jqn._problem import Args, Box, Common, Fun, Jac, Point
from jqn._problem.options import SIZE_LIMIT
from jqn._problem.preconditioner import Precond
from jqn._problem.residuals import System, define_system
from jqn._pytree import PyTree, record, select, static
from jqn._steps import trust_region
from jqn._steps.jacobians import checking_pattern, parse_jacobian_options, with_entries
from jqn._steps.linear_model import LinearModelState
from jqn.solvers.roots.large_newton import LargeNewton
from jqn.solvers.roots.newton_krylov import NewtonKrylov
from jqn.solvers.roots.open_method import Advance, Attempt, BoundedOpenMethod, RootState
from jqn.solvers.roots.root_finder import find_root, point_with_jacobian
from jqn.solvers.roots.scaling import STEADY, Equilibration, beyond, reciprocal, sizes_of
from jqn.solvers.roots.sparse_newton import SparseNewton
from jqn.solvers.roots.steps import step_within

__all__ = ["init", "run", "update"]

_FIRST_RADIUS_FACTOR = 100.0  # MINPACK's


@record
class NewtonRaphson(BoundedOpenMethod):
    is_scalar: bool = static()
    xtol: Array | None = None
    box: Box | None = None

    @property
    def is_monotone(self) -> bool:  # type: ignore[override]
        return self.is_scalar  # The weights may change from step to step.

    @property
    def patience(self) -> int:
        return MOST_REJECTIONS

    def initial_state(self, start: Point, previous: Any) -> RootState:
        return RootState.around(LinearModelState.initial(start.x), start.x)

    def next_trial(self, own: LinearModelState) -> Array:
        return own.next.x

    def advance(
        self, system: System, origin: Point, trial: Point, old: RootState, context: Context
    ) -> Advance:
        eps, own, is_first = system.eps, old.own, context.is_first
        step = trial.x - origin.x
        region, reduction = _measure_reduction(origin, trial, old, eps)
        is_undamped, is_plain = map(old.attempts.is_at, (Attempt.UNDAMPED, Attempt.PLAIN))
        is_accepted = reduction.is_sufficient | (is_undamped & is_finite(trial))
        moved = barrier(
            ~is_first & is_accepted & ~old.scaling.is_too_far(origin, trial, context.best, eps)
        )
        reduction = reduction._replace(ratio=jnp.where(moved, reduction.ratio, -1))
        tried = Trial(self, system, context, origin, trial, ~is_first, moved, moved, own.counts)
        radius = trust_region.update_radius(region, reduction, tried).radius
        point = select(barrier(moved | is_first), trial, origin)
        rejections = jnp.where(moved | is_first, 0, own.counts.rejections + 1)

        x, (residuals, columns) = point.x, point.detail
        context = context._replace(distance=context.distance + jnp.where(moved, abs(step), 0))
        scaling = Equilibration.of(DenseMatrix(columns), residuals, sizes_of(x, context))
        if not self.is_scalar:
            plain = Equilibration.plain(DenseMatrix(columns), context.x_scale + 0 * x, eps**0.25)
            scaling = select(is_plain, plain, scaling)
        radius *= scaling.length(step) * reciprocal(region.length, 0)
        radius = jnp.where(is_first | (is_undamped & moved), jnp.inf, radius)
        extent = _FIRST_RADIUS_FACTOR * scaling.length(x)
        radius = jnp.where(is_first & is_plain & (extent > 0), extent, radius)
        following, radius = _next_step(point, scaling, radius, rejections, self.box, eps)
        own = own._replace(
            region=region._replace(radius=radius),
            next=own.next._replace(x=self.project(x + following)),
            counts=TrialCounts(rejections, own.counts.since_probe),
        )

        misfits, slopes = abs(residuals), abs(columns)
        rounding = eps * matmul(abs(x), slopes)
        span = eps * matmul(abs(x) + context.distance, slopes)
        bend = matmul(abs(step), abs(trial.detail.columns - origin.detail.columns))
        is_regular = bend < STEADY * matmul(abs(step), slopes)
        # What is left is rounding, and not the error of the linear model. A pole has not fallen.
        is_solved = (misfits * eps <= relative_error(eps) * rounding) & (bend <= rounding)
        is_solved &= misfits <= STEADY * old.history.highest
        is_stuck = jnp.all(own.next.x == x) | (rejections >= MOST_REJECTIONS)
        is_slow = ~moved | jnp.all(abs(step) <= eps * (abs(x) + context.distance))
        return Advance(
            point,
            old._replace(own=own, scaling=scaling),
            moved,
            is_stuck,
            may_be_root=~is_first & is_slow & jnp.all(misfits * eps <= relative_error(eps) * span),
            is_short=moved & self.is_short(step, x),
            is_close=jnp.all(misfits <= eps ** (-1 / 3) * span),
            is_root=moved & jnp.all((is_solved & is_regular) | (misfits == 0)),
            is_regular=is_regular,
        )

    def evaluate(self, problem: System, x: Array) -> Point:
        return point_with_jacobian(None, x, *problem.with_jacobian(x))

    def with_derivatives(self, problem: System, point: Point, fill: Fill) -> Point:
        return point_with_jacobian(None, point.x, with_entries(point.detail, fill), point.aux)

    def placeholder(self, problem: System, x: Array) -> Point:
        return problem.placeholder(x, with_jacobian=True)


def _excused(point: Point, eps: float) -> Array:
    """The part of each residual to ignore, lest its rounding hide the progress of another."""
    residuals, columns = point.detail
    if residuals.size == 1:
        return jnp.zeros_like(residuals)
    noise = relative_error(eps) * matmul(abs(point.x), abs(columns))
    is_noise = abs(residuals) <= noise
    return jnp.where(is_noise & ~jnp.all(is_noise), noise, 0)


def _measure_reduction(
    origin: Point, trial: Point, state: RootState, eps: float
) -> tuple[trust_region.Region, trust_region.Reduction]:
    """Of the weighted squares, relative to the largest at the origin so that none overflows."""
    step, excused, weights = trial.x - origin.x, _excused(origin, eps), state.scaling.weights
    start = weights * beyond(origin.detail.residuals, excused)
    unit = reciprocal(inf_norm(start), 1)

    def weigh(point: Point) -> Point:
        """As a function of the fraction of the step."""
        misfits = weights * beyond(point.detail.residuals, excused) * unit
        slope = dot(misfits, weights * matmul(step, point.detail.columns) * unit)
        place = jnp.full(1, point is trial, step.dtype)
        return Point(place, dot(misfits, misfits) / 2, slope[None], None, None)

    image = weights * beyond(matmul(step, origin.detail.columns), excused) * unit
    before, after = weigh(origin), weigh(trial)
    predicted = -dot(start * unit + image / 2, image)
    # A guess, made where the model is flat, is taken if it gains anything.
    predicted = jnp.where(jnp.all(image == 0), jnp.finfo(step.dtype).tiny, predicted)
    region = state.own.region._replace(length=state.scaling.length(step), predicted=predicted)
    after = after._replace(value=jnp.where(is_finite(trial), after.value, jnp.inf))
    return region, trust_region.measure_reduction(region, before, after, eps)


def _next_step(
    point: Point,
    scaling: Equilibration,
    radius: Array,
    rejections: Array,
    box: Box | None,
    eps: float,
) -> tuple[Array, Array]:
    """The step, and the radius that is in force."""
    residuals, columns = point.detail
    misfits, limits = beyond(residuals, _excused(point, eps)), jnp.finfo(radius.dtype)
    step, reducible = step_within(DenseMatrix(columns), scaling, point, misfits, radius, box)
    # Where the Jacobian shows no way down, as often at 0, try any way and then its opposite.
    is_flat = (reducible == 0) & jnp.any(scaling.weights * misfits != 0)
    radius = jnp.where(radius < jnp.inf, radius, jnp.where(is_flat, 1, scaling.length(step)))
    guess = pseudorandom(step) * jnp.where(rejections % 2 == 0, radius, -radius)
    step = jnp.where(is_flat, scaling.scales * (guess / norm(pseudorandom(step))), step)
    return jnp.clip(step, -limits.max / 4, limits.max / 4), radius


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    jac: Jac = None,
    bounds: Any = None,
    x_scale: PyTree = None,
    mode: Literal["forward", "reverse"] = "forward",
    jac_sparsity: Any = None,
    matrix_free: bool = False,
    precond: PyTree | Callable[[PyTree], PyTree] = None,
    size_limit: int | None = SIZE_LIMIT,
    **options: Unpack[Common],
) -> Result:
    """Solve F = ``fun(x, *args)`` = 0 by the steps x ← x - J⁻¹·F, where J is the Jacobian.

    A step that does not lower ‖F‖, or a singular J, gives way to the best step within a trust
    region. See Nocedal and Wright, "Numerical Optimization", section 11.2.

    Args:
        fun: It returns a scalar, an array or a pytree, with one residual for each unknown.
        ftol: Stop when no residual exceeds this. By default, when they are zero up to rounding.
        xtol: Give up after a step this short, relative to x. That alone is no success.
        x_scale: The typical size of each variable, shaped like ``x0``. It stands in for the size
            of one that starts at 0.
        bounds: As in `jqn.lbfgsb.run`. ``fun`` is evaluated only within them.
        jac_sparsity: ``"auto"`` or a pattern. J is then sparse, and the host factorises it.
        matrix_free: Never form J, and solve for each step by GMRES and BiCGStab, no more exactly
            than it needs. This is the Newton-Krylov method.
        precond: For those solves, an approximate inverse of J: a diagonal shaped like ``x0``, or a
            linear function from a pytree like the residuals to one like ``x0``.

    The other arguments are those of `jqn.levenberg_marquardt.run`.

    >>> import jqn
    >>> round(float(jqn.newton_raphson.run(lambda x: x**2 - 2, 1.0).x), 4)
    1.4142
    """

    own = {"jac_sparsity": jac_sparsity, "matrix_free": matrix_free, "precond": precond}

    def make_method(system: System) -> BoundedOpenMethod:
        pattern = parse_jacobian_options(
            own | {"size_limit": size_limit}, system, "matrix_free=True or jqn.broyden for any"
        )
        box = None if bounds is None else Box.parse(bounds, system)
        if matrix_free:
            inverse = Precond.parse(precond, system, system.outputs)
            return NewtonKrylov(inverse, box, system.has_transpose())
        return SparseNewton(pattern, box) if pattern else NewtonRaphson(system.size == 1, box=box)

    every = {**options, "jac": jac, "mode": mode, "x_scale": x_scale, "bounds": bounds}
    return find_root(make_method, fun, x0, args, every)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = (), *, jac: Jac = None) -> State:
    """Take one iteration of `run`, as `jqn.lbfgs.update` does.

    >>> import jqn
    >>> def fun(x):
    ...     return x**2 - 2
    >>> float(jqn.newton_raphson.update(fun, jqn.newton_raphson.init(fun, 1.0)).x)
    1.5
    """
    kinds = NewtonRaphson, LargeNewton
    return driver.update(kinds, fun, state, args, jac, checking_pattern, define=define_system)
