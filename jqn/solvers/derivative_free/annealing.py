"""Simulated annealing, for continuous or discrete problems with many local minima.

This is the Metropolis chain of Kirkpatrick, Gelatt and Vecchi (1983), with symmetric moves.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._batching.barriers import barrier
from jqn._loop import Context, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.roundoff import is_finite, is_unbounded, relative_error
from jqn._loop.status import is_converged
from jqn._loop.stopping import DEFAULT_MAXITER
from jqn._loop.subproblems import solve_subproblem
from jqn._problem import Args, Box, Fun, Jac, Point, Problem, Smooth
from jqn._problem.layout import split
from jqn._problem.objective import define_smooth, define_values
from jqn._problem.options import checked_scalar
from jqn._problem.program import Traced, trace
from jqn._problem.sampling import Key
from jqn._pytree import PyTree, cond, record, select, static, stored
from jqn._steps.line_search import LineSearch
from jqn.solvers.derivative_free.method import DerivativeFree, untested_step
from jqn.solvers.derivative_free.proposals import Axes, Widths, trace_proposal
from jqn.solvers.quasi_newton.lbfgsb import LBFGSB

__all__ = ["init", "run", "update"]

_STEPS_PER_UNKNOWN = 1000
# The default schedule measures the objective over this many steps, or a tenth of all if fewer.
_CALIBRATION = 200
# Near moves count for this many sweeps. By then they are too small to tell of any barrier.
_NEAR_SWEEPS = 15
# It then cools steadily by the first factor, and by the second in a quench at the end.
_COOLING, _QUENCH = math.log(1e3), math.log(1e12)


@stored
class Chain(NamedTuple):
    widths: Widths
    steps: Array
    log_change: Array  # the mean of log|Δf| during calibration
    changes: Array  # how many that mean is of
    steady: Array  # steps since the temperature last changed
    axes: Axes | None = None  # for the default proposals of several variables


class _Proposal(NamedTuple):
    x: Array
    draw: Array  # a uniform one, to accept it by
    variable: Array  # the mask of any variable whose near width it used
    axis: Array  # the same for the axes


@record
class Annealing(DerivativeFree):
    box: Box
    key: Key
    schedule: Traced | Array | None
    propose: Traced | None
    is_discrete: bool = static()
    polish: bool = static()

    is_monotone = False
    messages = {  # noqa: RUF012
        Status.NON_FINITE: "x0 or fun(x0) is NaN or infinite: start at a point in fun's domain.",
        Status.INVALID_INPUT: "A temperature is negative or NaN, or traced bounds cross.",
    }

    def without_callables(self) -> "Annealing":
        return dataclasses.replace(self, propose=None)

    def evaluate(self, problem: Problem, x: Array) -> Point:
        return problem.evaluate(x)._replace(grad=jnp.zeros_like(x))

    def initial_state(self, start: Point, previous: Chain | None) -> Chain:
        none = jnp.zeros((), jnp.int32)
        chain = Chain(Widths.initial(start.x, self.box), none, start.value, start.value, none)
        return self.upgraded_state(chain, start.x)

    def state_in_format(self, state: Chain, version: int) -> Chain:
        return state if version >= 2 else state._replace(axes=None)

    def upgraded_state(self, state: Chain, x: Any) -> Chain:
        has_axes = not self.is_discrete and x.shape[-1] > 1
        return state._replace(axes=Axes.initial(x) if has_axes else None)

    def step(self, problem: Problem, point: Point, chain: Chain, context: Context) -> Step:
        assert context.rules is not None
        is_first, eps = context.is_first, problem.eps
        temperature, is_calibrating = self._temperature(chain, context.rules.maxiter)
        widths = Widths.initial(point.x, self.box, context.x_scale)
        chain = chain._replace(widths=select(is_first, widths, chain.widths))
        proposal = self._propose(point.x, chain)
        x, draw = proposal.x, proposal.draw
        trial = self.evaluate(problem, jnp.where(is_first, point.x, x))
        change = trial.value - point.value
        is_accepted = barrier(is_finite(trial) & (change <= -temperature * jnp.log1p(-draw)))
        reached = select(is_first | is_accepted, trial, point._replace(detail=None))

        # A move to an equal state may change the value by round-off, which tells nothing of T.
        is_real = is_finite(trial) & (abs(change) > relative_error(eps) * abs(point.value))
        is_far = ~jnp.any(proposal.variable) & ~jnp.any(proposal.axis)
        is_telling = is_far | (chain.steps < _NEAR_SWEEPS * x.size)
        chain = _calibrate(chain, change, is_real & is_telling & is_calibrating & ~is_first)
        steady = jnp.where(temperature == point.detail, chain.steady + 1, 0)
        settled = jnp.where(is_calibrating, 0, steady)
        # At a fixed temperature the adaptation dies away, so that the chain's law is Boltzmann's.
        rate = (1 + settled.astype(change.dtype) / x.size) ** -0.5
        counts = ~is_first & (change != 0)
        widths = chain.widths.adapt(proposal.variable & counts, is_accepted, rate, self.box)
        axes = chain.axes and chain.axes.adapt(proposal.axis & counts, is_accepted, rate)
        axes = axes and axes.learn(reached.x, chain.steps, settled)
        steps = chain.steps + (~is_first).astype(jnp.int32)
        chain = chain._replace(widths=widths, steps=steps, steady=steady, axes=axes)

        is_last = context.is_last & ~is_first
        is_running_away = is_last & jnp.any(widths.near * eps**0.5 > widths.reach)
        status = first_that_holds(
            (is_first & ~is_finite(trial), Status.NON_FINITE),
            (~(temperature >= 0), Status.INVALID_INPUT),
            (is_unbounded(problem, reached.value) | is_running_away, Status.UNBOUNDED),
            (is_last, Status.SCHEDULE_FINISHED),
            otherwise=Status.RUNNING,
        )
        step = untested_step(reached._replace(detail=temperature), chain, 1, ~is_first, status)
        if not self.polish:
            return step
        is_due = status == Status.SCHEDULE_FINISHED.value
        return cond(is_due, lambda: self._polish(problem, step, context), lambda: step)

    def _propose(self, x: Array, chain: Chain) -> _Proposal:
        key, no = self.key.fold_in(chain.steps), jnp.zeros((), bool)
        if self.propose is not None:
            own, theirs = jax.random.split(key)
            draw = jax.random.uniform(own, (1,), x.dtype)[0]
            return _Proposal(self.propose(jax.random.key_data(theirs), x), draw, no, no)
        draws = jax.random.uniform(key, (5,), x.dtype)
        single, variable = chain.widths.propose(x, self.box, chain.steps, draws[1:])
        if chain.axes is None:
            return _Proposal(single, draws[0], variable, no)
        joint, is_joint, axis = chain.axes.propose(x, self.box, chain.widths, draws[1:])
        x = jnp.where(is_joint, joint, single)
        return _Proposal(x, draws[0], variable & ~is_joint, axis & is_joint)

    def _temperature(self, chain: Chain, length: Array) -> tuple[Array, Array]:
        """Also whether the default schedule is still measuring the objective, at temperature 0."""
        dtype, no = chain.log_change.dtype, jnp.zeros((), bool)
        if isinstance(self.schedule, Traced):
            return self.schedule(chain.steps), no
        if self.schedule is not None:
            return self.schedule, no
        is_early = chain.steps < jnp.minimum(_CALIBRATION, length // 10)
        is_calibrating = is_early | (chain.changes == 0)
        fraction = chain.steps.astype(dtype) / jnp.maximum(length, 1).astype(dtype)
        temperature = jnp.exp(chain.log_change - _COOLING * fraction - _QUENCH * fraction**12)
        return jnp.where(is_calibrating, 0, temperature), is_calibrating

    def _polish(self, problem: Problem, step: Step, context: Context) -> Step:
        assert context.rules is not None
        assert context.best is not None
        x = jnp.where(step.point.value < context.best.value, step.point.x, context.best.x)
        local = LBFGSB(self.box, 10, LineSearch.named("zoom"))
        limits = {"maxiter": jnp.int32(DEFAULT_MAXITER), "maxfev": context.budget - 1}
        rules = dataclasses.replace(context.rules, **limits)
        state = local.initial_state(problem.placeholder(x), None)
        x_scale = context.x_scale + jnp.zeros_like(x)
        scaled = local.rescale(state, x_scale, is_initial=True) or state
        end = solve_subproblem(problem, local, rules, x, scaled, {"x_scale": x_scale})
        point = end.point._replace(grad=step.point.grad, detail=step.point.detail)
        is_decisive = is_converged(end.status) | (end.status == Status.UNBOUNDED.value)
        status = jnp.where(is_decisive | ~context.uses_defaults, end.status, step.status)
        return step._replace(point=point, nfev=step.nfev + end.nfev, status=status)


def _calibrate(chain: Chain, change: Array, counts: Array) -> Chain:
    changes = chain.changes + counts.astype(change.dtype)
    excess = jnp.log(abs(jnp.where(counts, change, 1))) - chain.log_change
    log_change = chain.log_change + jnp.where(counts, excess / jnp.maximum(changes, 1), 0)
    return chain._replace(log_change=log_change, changes=changes)


def _parse_schedule(schedule: Any, problem: Problem) -> Any:
    def temperature(step: Array) -> Array:
        return jnp.asarray(schedule(step), problem.dtype).reshape(())

    if callable(schedule):
        return trace(temperature, problem.typed((), jnp.int32))
    return (
        None if schedule is None else checked_scalar("schedule", schedule, 0).astype(problem.dtype)
    )


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    key: Array,
    bounds: Any = None,
    propose: Callable[[Array, PyTree], PyTree] | None = None,
    schedule: Callable[[Array], ArrayLike] | ArrayLike | None = None,
    polish: bool = False,
    **options: Unpack[Smooth],
) -> Result:
    """Seek the lowest ``fun(x, *args)`` with a random walk that cools, and return the best seen.

    Each iteration proposes a point, and moves there with probability

        min(1, exp(-Δf / T)).

    See Kirkpatrick, Gelatt and Vecchi (1983), "Optimization by simulated annealing".

    Args:
        key: A random key. The same one gives the same result; ``vmap`` over keys for many chains.
        bounds: As in `jqn.lbfgsb.run`. They also set the reach of the default proposals.
        propose: ``propose(key, x)`` gives a neighbour, and must be as likely to lead back.
            Integers and Booleans in ``x0`` then keep their types.
        schedule: T as a function of the iteration, such as an optax schedule; or a fixed T.
            By default T starts at the typical change of ``fun``, and falls over ``maxiter``.
        polish: End with `jqn.lbfgsb` from the best point. Only this differentiates ``fun``, and
            ``gtol``, ``ftol``, ``xtol``, ``jac`` and ``mode`` are for it alone.
        x_scale: Each variable's typical size. Without bounds, the reach of the default proposals
            is ``10 · max(x_scale, |x0|)``.
        maxiter: The length of the schedule: by default 1,000 an unknown, and at least 10,000.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return (x - 2) ** 2 - 5 * jnp.cos(6 * (x - 2))
    >>> result = jqn.annealing.run(fun, -4.0, bounds=(-5, 5), key=jax.random.key(0))
    >>> round(float(result.x), 2), jqn.Status(int(result.status)).name
    (2.0, 'SCHEDULE_FINISHED')
    """
    is_discrete = propose is not None
    if is_discrete and (bounds is not None or polish):
        raise ValueError(
            "bounds and polish do not go with propose, which alone decides where x goes."
        )
    if is_discrete and options.get("x_scale") is not None:
        raise ValueError("x_scale does not go with propose, which alone decides where x goes.")
    unused = [name for name in ("gtol", "ftol", "xtol", "jac") if options.get(name) is not None]
    if unused and not polish:
        raise ValueError(
            f"{unused[0]} needs polish=True: annealing ends with its schedule, at maxiter."
        )
    layout, _, held = split(x0, is_discrete)
    chain_key = Key.parse(key, "annealing")

    def make_method(problem: Problem) -> Annealing:
        moves = trace_proposal(propose, chain_key, held, problem) if is_discrete else None
        box = Box.everywhere(problem) if is_discrete else Box.parse(bounds, problem)
        temperatures = _parse_schedule(schedule, problem)
        return Annealing(box, chain_key, temperatures, moves, is_discrete, bool(polish))

    if options.get("maxiter") is None:
        unknowns = sum(math.prod(variable.shape) for variable in layout.variables)
        options["maxiter"] = max(DEFAULT_MAXITER, _STEPS_PER_UNKNOWN * unknowns)
    how = define_smooth if polish else define_values
    return driver.run(make_method, fun, x0, args, options, define=how, keeps_integers=is_discrete)


init = init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    propose: Callable[[Array, PyTree], PyTree] | None = None,
    schedule: Callable[[Array], ArrayLike] | ArrayLike | None = None,
    jac: Jac = None,
) -> State:
    """Make one proposal, with any ``propose`` that `init` was given.

    While it runs, ``state.x`` is where the chain is. Once it has stopped, it is the best point.
    A ``schedule`` stands in for that of `init`, in this iteration.

    >>> import jax
    >>> import jqn
    >>> state = jqn.annealing.init(abs, 1.0, key=jax.random.key(0))
    >>> int(jqn.annealing.update(abs, state).nit)
    1
    """
    method = driver.method_of(state, Annealing)
    if method.is_discrete != (propose is not None):
        raise ValueError("propose must be given to both init and update.")

    def revise(method: Annealing, problem: Problem) -> Annealing:
        if schedule is not None:
            method = dataclasses.replace(method, schedule=_parse_schedule(schedule, problem))
        if propose is None:
            return method
        moves = trace_proposal(propose, method.key, state._held, problem)
        return dataclasses.replace(method, propose=moves)

    how = define_smooth if method.polish else define_values
    return driver.update(Annealing, fun, state, args, jac, revise, define=how)
