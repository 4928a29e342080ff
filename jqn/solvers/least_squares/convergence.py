"""When a fit ends at default tolerances, and whether that is a success. No test here has units.

Most fits end at once, when the Gauss-Newton model of a well-conditioned J has nothing left to gain.
A fit that is stuck, or whose J is ill-conditioned, is first checked by further trials:

1. The probes of `plateau.py`, for any variable that has lost its effect.
2. The whole Gauss-Newton step, with every direction that J can resolve.
3. Unless the model agrees that x is a minimum, ever shorter steps down to the level of rounding.

If one of these lowers the cost, the fit goes on from there. The count of rejections in a row runs
on through the check, and so tells how far it has come.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from jqn._linalg.vectors import dot, inf_norm, norm
from jqn._loop import Context, Status, Step, first_that_holds
from jqn._loop.roundoff import is_finite, relative_error, round_off
from jqn._loop.status import is_converged, is_running
from jqn._loop.trial import MOST_REJECTIONS, Trial, TrialCounts
from jqn._pytree import cond, static
from jqn._sparse.jacobian import SparseResiduals
from jqn._steps.linear_model import LinearModelState, Solution
from jqn._steps.trust_region import Reduction, Region
from jqn.solvers.least_squares import plateau
from jqn.solvers.least_squares.plateau import Site
from jqn.solvers.least_squares.scaling import unlimited_radius

# A fit has converged once a step could remove only this multiple of √eps·‖r‖ from r. That bounds
# x's error in standard deviations, and leaves six digits of a parameter as small as its deviation.
_RELATIVE_OFFSET = 1 / 8

# The counts of rejections at which the stages of the check begin, and at which it gives up.
_FIRST_PROBE = MOST_REJECTIONS
_ON_PLATEAU = 2**29  # is added once a probe has shown one. The others may yet find a way off it.
_WHOLE_STEP = 2**30  # Each variable has its own numbers for probes below this.
_LAST_STEP = _WHOLE_STEP + 40
_SHORTER = 0.1  # With this factor, those 40 steps span any scale.
# The last step changes the cost by up to so many roundings, so its slopes tell a kink from a bowl.
_LEAST_CHANGE = 256
_LEAST_RATIO = 0.25  # of a gain to its prediction, for it to be more than luck in rounding
_LEAP = 10  # times a variable's size


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Check:
    """What the next pass is to try."""

    rejections: Array
    probe: Array
    radius: Array
    noise: Array  # of the cost, with any that the trials have revealed
    status: Array  # RUNNING, unless the last trial has settled it
    is_enabled: bool = static(default=True)  # If not, it never runs, and XLA leaves it out.

    @property
    def is_running(self) -> Array:
        return (self.rejections >= _FIRST_PROBE) & self.is_enabled

    @property
    def is_probing(self) -> Array:
        return self.is_running & ~self.is_scanning

    @property
    def is_scanning(self) -> Array:
        return (self.rejections >= _WHOLE_STEP) & self.is_enabled

    @property
    def is_whole_step(self) -> Array:
        return (self.rejections == _WHOLE_STEP) & self.is_enabled


def ordinary_rejections(state: LinearModelState) -> Array:
    rejections = state.counts.rejections
    return jnp.where(rejections < _FIRST_PROBE, rejections, 1)


def accepts(old: LinearModelState, trial: Trial, reduction: Reduction) -> Array:
    """Near the end, only a gain in the cost itself counts, and it must be a new low."""
    origin, point, context, eps = trial.origin, trial.point, trial.context, trial.problem.eps
    rejections, gain = old.counts.rejections, context.measures.lowest_value - point.value
    # A bound on the noise is often far too high, so a gain as predicted counts even below it.
    is_predicted = (old.region.predicted > 0) & (gain > _LEAST_RATIO * old.region.predicted)
    is_predicted &= (rejections < _FIRST_PROBE) | (rejections >= _WHOLE_STEP)
    gains = is_predicted | (gain > old.region.noise + round_off(origin, eps))
    # A leap that gains far more than predicted has landed by chance, most likely on a plateau.
    leaps = jnp.any(abs(point.x - origin.x) > _LEAP * (abs(origin.x) + context.distance))
    gains &= ~(leaps & (rejections >= _WHOLE_STEP) & (_LEAST_RATIO * gain > old.region.predicted))
    gains &= is_finite(point) & (gain > relative_error(eps) * origin.value)
    is_ending = (rejections >= _FIRST_PROBE) | (old.next.at_round_off & context.uses_defaults)
    usually = reduction.is_sufficient | old.accepts_at_round_off(origin, point, eps)
    return jnp.where(is_ending, gains, usually)


def count_trial(
    old: LinearModelState, counts: TrialCounts, step: Step, context: Context
) -> TrialCounts:
    """Begin the check where the fit is stuck, and keep its place while it runs."""
    is_stalled = context.is_stalled & ~(step.point.value < context.measures.lowest_value)
    is_stuck = is_stalled | (old.next.at_round_off & context.uses_defaults & ~step.moved)
    rejections = jnp.where(is_stuck & ~context.is_first, _FIRST_PROBE, counts.rejections)
    goes_on = (old.counts.rejections >= _FIRST_PROBE) & ~step.moved
    return old.counts._replace(rejections=jnp.where(goes_on, old.counts.rejections + 1, rejections))


def is_creeping(region: Region, solution: Solution, check: Check, context: Context) -> Array:
    """Whether the least damping holds back most of a step, which the check then takes whole."""
    is_held = ~solution.on_boundary & (region.predicted < solution.reducible**2 / 4)
    return is_held & solution.is_ill_conditioned & ~check.is_running & context.uses_defaults


def advance_check(site: Site, state: LinearModelState, trial: Trial) -> Check:
    """Take in the last trial, and choose the next."""
    point, region, rejections = site.point, state.region, state.counts.rejections
    zero, running = jnp.zeros_like(region.radius), jnp.full_like(rejections, Status.RUNNING.value)
    idle = Check(rejections, point.x, zero, zero, running)
    if not trial.context.may_use_defaults:  # With a tolerance, a fit that is stuck has failed.
        status = first_that_holds((rejections >= _FIRST_PROBE, _failure(trial)), otherwise=running)
        return dataclasses.replace(idle, status=status, is_enabled=False)

    def advance() -> Check:
        last, usual = rejections - 1, round_off(point, site.eps)
        was_probe, was_step = (last >= _FIRST_PROBE) & (last < _WHOLE_STEP), last >= _WHOLE_STEP
        # The part of a step's effect that left no trace in the residuals is below their resolution.
        image = site.model.matvec(trial.point.x - point.x)
        lost = jnp.where(trial.point.detail.residuals == point.detail.residuals, image, 0)
        hidden = relative_error(site.eps) / site.eps * dot(abs(site.model.target), abs(lost))
        hidden = jnp.where(was_step & (hidden < jnp.inf), hidden, 0)
        noise = jnp.where(last >= _FIRST_PROBE, jnp.maximum(region.noise, hidden), 0)
        is_lost = (last <= _WHOLE_STEP + 2) & (2 * norm(lost) > norm(image))
        agrees = state.next.at_round_off | is_lost
        after_step = _after_step(site, region, trial, agrees, noise + usual, last)

        probes = plateau.Probes.at(site)
        mark = jnp.where(last >= _ON_PLATEAU, _ON_PLATEAU, jnp.zeros_like(last))
        is_plateau, number = probes.read(trial.point, last - mark - _FIRST_PROBE, noise + usual)
        is_plateau = was_probe & (is_plateau | (mark > 0))
        number = jnp.where(was_probe, number, 0)
        probe, number, has_probe = probes.locate(number, trial.context.x_scale)
        # If rounding explains the residuals, no point is better.
        is_inexact = point.value > region.noise
        has_probe &= is_inexact & ~was_step
        # The whole step has failed, though J promised much of it.
        is_curved = (region.predicted > point.value / 4) & plateau.have_grown_and_cancel(site)
        has_run_off = is_inexact & (is_curved | plateau.have_grown_and_faded(site))
        status = first_that_holds(
            (~jnp.asarray(trial.context.uses_defaults), _failure(trial)),
            (is_plateau & ~has_probe, Status.PLATEAU),
            ((last == _WHOLE_STEP) & has_run_off, Status.PLATEAU),
            (was_step, after_step),
            otherwise=Status.RUNNING,
        )
        far = unlimited_radius(site.model)
        radius = jnp.where(was_step, _SHORTER * jnp.fmin(region.length, far), far)
        radius = jnp.maximum(radius, site.eps**3 * far + float(jnp.finfo(far.dtype).tiny))
        number = _FIRST_PROBE + jnp.where(is_plateau, number + _ON_PLATEAU, number)
        following = jnp.where(has_probe, number, jnp.maximum(rejections, _WHOLE_STEP))
        return Check(following, probe, radius, noise, status)

    return cond(idle.is_running, advance, lambda: idle)


def _after_step(
    site: Site, region: Region, trial: Trial, agrees: Array, noise: Array, number: Array
) -> Array:
    """The status after a step of the check has gained nothing."""
    step = trial.point.x - site.point.x
    slope, rise = dot(site.point.grad, step), dot(trial.point.grad - site.point.grad, step)
    agrees |= ~region.on_boundary & (abs(region.predicted) <= noise)
    # Where J is singular at a minimum, the curvature that the model lacks stops the descent.
    is_bowl = (rise > 0) & (slope / rise * slope / 2 <= noise)
    change = jnp.where(is_finite(trial.point), trial.point.value - site.point.value, 0)
    is_last = ~(jnp.maximum(region.predicted, change) > _LEAST_CHANGE * noise)
    is_near = jnp.all(abs(step) <= site.eps**0.5 * site.sizes)
    is_last &= (number > _WHOLE_STEP) & (is_finite(trial.point) | is_near)
    is_last |= number >= _LAST_STEP
    return first_that_holds(
        (agrees | (is_last & is_bowl), Status.CONVERGED_PRECISION),
        (is_last, _failure(trial)),
        otherwise=Status.RUNNING,
    )


def _failure(trial: Trial) -> Array:
    return first_that_holds(
        (is_finite(trial.point), Status.NO_PROGRESS), otherwise=Status.NON_FINITE
    )


def assess(
    site: Site, solution: Solution, check: Check, was_at_round_off: Array
) -> tuple[Array, Array]:
    """Whether rounding hides all that the model could gain; and the default test's status."""
    point, model, eps = site.point, site.model, site.eps
    step, is_whole = solution.x - point.x, ~solution.on_boundary
    # The relative offset of Bates and Watts (1981).
    offset = _RELATIVE_OFFSET * eps**0.5 * norm(model.weights * model.target)
    sizes = abs(point.x)
    is_still = abs(step) <= eps * sizes
    is_settled = (solution.reducible <= offset) | (is_whole & jnp.all(is_still))
    noise = relative_error(eps) * model.weights * model.sensitivity(sizes)
    image = model.matvec(step)
    is_noise = jnp.all(abs(image) <= noise / 2)
    if isinstance(point.detail, SparseResiduals):
        # Among so many rows, some always have more noise than x explains. So each variable's rows
        # are taken together, and may be within the relative offset instead.
        allowance = model.local_norms(noise / 2) + eps**0.5 * site.misfits
        is_noise = jnp.all(model.local_norms(image) <= allowance)
    at_round_off = is_settled | (is_whole & is_noise)
    # Conjugate gradients may have missed a valley, whereas a factorisation misses only rounding.
    is_renewed = ~check.is_running | (check.is_whole_step & (not site.is_dense))
    at_round_off = jnp.where(is_renewed, at_round_off & is_finite(point), was_at_round_off)

    is_done = ~check.is_running & is_settled & jnp.all(site.norms > 0)
    is_done |= check.is_whole_step & at_round_off
    # Toward a multiple root at 0, each step takes up to half of x, and rounding never ends that.
    is_shrinking = (sizes <= eps**2 * site.distance) & (abs(step) <= 0.6 * sizes)
    is_zero = is_whole & jnp.all(is_still | is_shrinking) & ~check.is_running
    is_zero &= jnp.any(~is_still) & (norm(model.target) <= 2 * solution.reducible)
    is_zero |= point.value < float(jnp.finfo(point.x.dtype).tiny)
    is_done = (is_done & ~solution.is_ill_conditioned) | is_zero
    status = first_that_holds(
        (~is_running(check.status), check.status),
        (is_done & is_finite(point), Status.CONVERGED_PRECISION),
        otherwise=Status.RUNNING,
    )
    return at_round_off, status


def conclude(step: Step, status: Array, context: Context) -> Step:
    """The step, with the status that `assess` found where that is in force."""
    # If the first residuals' squares underflow, every point would pass for a minimum.
    size, limits = inf_norm(step.point.detail.residuals), jnp.finfo(step.point.x.dtype)
    underflows = context.is_first & (size > 0) & (size < float(limits.tiny / limits.eps) ** 0.5)
    status = first_that_holds(
        (underflows, Status.NO_PROGRESS),
        (~is_running(step.status), step.status),
        (is_converged(status) & ~jnp.asarray(context.uses_defaults), Status.RUNNING),
        otherwise=status,
    )
    # A gradient of exactly 0 would otherwise end the fit, even on a plateau.
    return step._replace(status=status, is_unsolved=context.uses_defaults & ~is_converged(status))
