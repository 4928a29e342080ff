"""Simulated annealing, for continuous or discrete problems with many local minima."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jqn._box.bounds import Box
from jqn._core import driver
from jqn._core.arithmetic import once
from jqn._core.entry import carried_out, init_of
from jqn._core.floor import is_bottomless, is_finite, relative_error
from jqn._core.layout import split
from jqn._core.method import Step, Turn
from jqn._core.options import Smooth, checked_scalar
from jqn._core.problem import Point, Problem, define_smooth, define_values
from jqn._core.program import Traced, trace
from jqn._core.pytree import PyTree, choose, cond, record, static
from jqn._core.sampling import Key
from jqn._core.state import State
from jqn._core.status import Status, first_that_holds, is_converged
from jqn._core.stopping import DEFAULT_MAXITER
from jqn._core.turns import subsolve
from jqn._search.method import DerivativeFree, unjudged
from jqn._search.proposals import Widths, traced_proposal
from jqn.lbfgsb import LBFGSB

__all__ = ["init", "run", "update"]

_STEPS_PER_UNKNOWN = 1000
# The default schedule measures the objective over this many steps, or a tenth of all if fewer.
_CALIBRATION = 200
# It then cools steadily by the first factor, and by the second in a quench at the end.
_COOLING, _QUENCH = math.log(1e3), math.log(1e12)


class _Chain(NamedTuple):
    widths: Widths
    steps: Array
    log_change: Array  # the mean of log|Δf| during calibration
    changes: Array  # how many that mean is of
    steady: Array  # steps since the temperature last changed


@record
class _Annealing(DerivativeFree):
    box: Box
    key: Key
    schedule: Traced | Array | None
    propose: Traced | None
    is_discrete: bool = static()
    polish: bool = static()

    is_monotone = False
    advice = {  # noqa: RUF012
        Status.NON_FINITE: "x0 or fun(x0) is NaN or infinite: start at a point in fun's domain.",
        Status.INVALID_INPUT: "A temperature is negative or NaN, or traced bounds cross.",
    }

    def stored(self) -> "_Annealing":
        return dataclasses.replace(self, propose=None)

    def evaluate(self, problem: Problem, x: Array) -> Point:
        return problem.evaluate(x)._replace(grad=jnp.zeros_like(x))

    def start(self, blank: Point, earlier: _Chain | None) -> _Chain:
        none = jnp.zeros((), jnp.int32)
        return _Chain(Widths.first(blank.x, self.box), none, blank.value, blank.value, none)

    def step(self, problem: Problem, point: Point, chain: _Chain, turn: Turn) -> Step:
        assert turn.rules is not None
        temperature, is_calibrating = self._temperature(chain, turn.rules.maxiter)
        key = self.key.folded(chain.steps)
        if self.propose is None:
            draws = jax.random.uniform(key, (3,), point.x.dtype)
            x, used = chain.widths.moved(point.x, self.box, chain.steps, draws[1:])
        else:
            own, theirs = jax.random.split(key)
            draws = jax.random.uniform(own, (1,), point.x.dtype)
            x, used = self.propose(jax.random.key_data(theirs), point.x), jnp.zeros((), bool)
        trial = self.evaluate(problem, jnp.where(turn.first, point.x, x))
        change = trial.value - point.value
        is_taken = once(is_finite(trial) & (change <= -temperature * jnp.log1p(-draws[0])))
        reached = choose(turn.first | is_taken, trial, point._replace(detail=None))
        reached = reached._replace(detail=temperature)

        # A move to an equal state may change the value by rounding, which would chill the scale.
        is_real = abs(change) > relative_error(problem.eps) * abs(point.value)
        counts = ~turn.first & is_finite(trial) & is_real
        changes = chain.changes + (counts & is_calibrating).astype(change.dtype)
        excess = jnp.log(abs(jnp.where(counts, change, 1))) - chain.log_change
        steady = jnp.where(temperature == point.detail, chain.steady + 1, 0)
        # At a fixed temperature the adaptation dies away, so that the chain's law is Boltzmann's.
        gain = (1 + jnp.where(is_calibrating, 0, steady).astype(change.dtype) / x.size) ** -0.5
        chain = _Chain(
            chain.widths.adapted(used & ~turn.first & (change != 0), is_taken, gain, self.box),
            chain.steps + (~turn.first).astype(jnp.int32),
            chain.log_change
            + jnp.where(changes > chain.changes, excess / jnp.maximum(changes, 1), 0),
            changes,
            steady,
        )
        is_last = turn.last & ~turn.first
        is_running_away = jnp.any(chain.widths.near * problem.eps**0.5 > chain.widths.reach)
        verdict = first_that_holds(
            (turn.first & ~is_finite(trial), Status.NON_FINITE),
            (~(temperature >= 0), Status.INVALID_INPUT),
            (is_bottomless(problem, reached.value) | (is_last & is_running_away), Status.UNBOUNDED),
            (is_last, Status.SCHEDULE_FINISHED),
            otherwise=Status.RUNNING,
        )
        step = unjudged(reached, chain, 1, ~turn.first, verdict)
        if not self.polish:
            return step
        is_due = verdict == Status.SCHEDULE_FINISHED.value
        return cond(is_due, lambda: self._polished(problem, step, turn), lambda: step)

    def _temperature(self, chain: _Chain, length: Array) -> tuple[Array, Array]:
        """Also whether the default schedule is still measuring the objective, at temperature 0."""
        dtype, no = chain.log_change.dtype, jnp.zeros((), bool)
        if isinstance(self.schedule, Traced):
            return self.schedule(chain.steps), no
        if self.schedule is not None:
            return self.schedule, no
        is_calibrating = (chain.steps < jnp.minimum(_CALIBRATION, length // 10)) | (
            chain.changes == 0
        )
        share = chain.steps.astype(dtype) / jnp.maximum(length, 1).astype(dtype)
        temperature = jnp.exp(chain.log_change - _COOLING * share - _QUENCH * share**12)
        return jnp.where(is_calibrating, 0, temperature), is_calibrating

    def _polished(self, problem: Problem, step: Step, turn: Turn) -> Step:
        assert turn.rules is not None
        assert turn.best is not None
        x = jnp.where(step.point.value < turn.best.value, step.point.x, turn.best.x)
        local = LBFGSB.of(self.box)
        limits = {"maxiter": jnp.int32(DEFAULT_MAXITER), "maxfev": turn.budget - 1}
        rules = dataclasses.replace(turn.rules, **limits)
        end = subsolve(problem, local, rules, x, local.start(problem.unevaluated(x), None))
        point = end.point._replace(grad=step.point.grad, detail=step.point.detail)
        is_told = is_converged(end.status) | (end.status == Status.UNBOUNDED.value)
        verdict = jnp.where(is_told | ~turn.uses_defaults, end.status, step.verdict)
        return step._replace(point=point, nfev=step.nfev + end.nfev, verdict=verdict)


def _parsed_schedule(schedule: Any, problem: Problem) -> Any:
    def temperature(step: Array) -> Array:
        return jnp.asarray(schedule(step), problem.dtype).reshape(())

    if callable(schedule):
        return trace(temperature, problem.typed((), jnp.int32))
    return (
        None if schedule is None else checked_scalar("schedule", schedule, 0).astype(problem.dtype)
    )


@carried_out
def run(
    fun: Callable[..., Any],
    x0: PyTree,
    args: tuple[Any, ...] = (),
    *,
    key: Array,
    bounds: Any = None,
    propose: Callable[[Array, PyTree], PyTree] | None = None,
    schedule: Callable[[Array], ArrayLike] | ArrayLike | None = None,
    polish: bool = False,
    **options: Unpack[Smooth],
) -> driver.Plan:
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
    unused = [name for name in ("gtol", "ftol", "xtol", "jac") if options.get(name) is not None]
    if unused and not polish:
        raise ValueError(
            f"{unused[0]} needs polish=True: annealing ends with its schedule, at maxiter."
        )
    layout, _, held = split(x0, is_discrete)
    chain_key = Key.parse(key, "annealing")

    def make_method(problem: Problem) -> _Annealing:
        moves = traced_proposal(propose, chain_key, held, problem) if is_discrete else None
        box = Box.everywhere(problem) if is_discrete else Box.parse(bounds, problem)
        temperatures = _parsed_schedule(schedule, problem)
        return _Annealing(box, chain_key, temperatures, moves, is_discrete, bool(polish))

    if options.get("maxiter") is None:
        unknowns = sum(math.prod(variable.shape) for variable in layout.variables)
        options["maxiter"] = max(DEFAULT_MAXITER, _STEPS_PER_UNKNOWN * unknowns)
    how = define_smooth if polish else define_values
    return driver.plan(make_method, fun, x0, args, options, define=how, keeps_integers=is_discrete)


init = init_of(run)


def update(
    fun: Callable[..., Any],
    state: State,
    args: tuple[Any, ...] = (),
    *,
    propose: Callable[[Array, PyTree], PyTree] | None = None,
    schedule: Callable[[Array], ArrayLike] | ArrayLike | None = None,
    jac: bool | Callable[..., PyTree] | None = None,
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
    method = driver.method_of(state, _Annealing)
    if method.is_discrete != (propose is not None):
        raise ValueError("propose must be given to both init and update.")

    def revise(method: _Annealing, problem: Problem) -> _Annealing:
        if schedule is not None:
            method = dataclasses.replace(method, schedule=_parsed_schedule(schedule, problem))
        if propose is None:
            return method
        moves = traced_proposal(propose, method.key, state._held, problem)
        return dataclasses.replace(method, propose=moves)

    how = define_smooth if method.polish else define_values
    return driver.update(_Annealing, fun, state, args, jac, revise, define=how)
