"""Basin hopping: a Metropolis chain whose states are local minima.

See Wales and Doye (1997), "Global optimization by basin-hopping and the lowest energy structures of
Lennard-Jones clusters containing up to 110 atoms".
"""

import dataclasses
import inspect
from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jqn._loop import Context, Result, State, Status, Step, driver, first_that_holds
from jqn._loop.arguments import checks_arguments, init_for, run_of
from jqn._loop.status import is_success
from jqn._problem import Args, Box, Fun, Jac, Point, Problem, Smooth
from jqn._problem.layout import is_known, split
from jqn._problem.objective import define_values
from jqn._problem.options import checked_scalar, checked_x_scale, with_default_maxiter
from jqn._problem.program import Traced
from jqn._problem.residuals import define_system
from jqn._problem.sampling import Key
from jqn._pytree import PyTree, record, select, static, stored
from jqn.solvers.derivative_free import population as shared
from jqn.solvers.derivative_free.local import Minimum, trace_local
from jqn.solvers.derivative_free.method import DerivativeFree, untested_step
from jqn.solvers.derivative_free.proposals import trace_proposal
from jqn.solvers.quasi_newton import lbfgs, lbfgsb

__all__ = ["init", "run", "update"]

_HOPS = 100  # as in scipy
_NUMERIC = "gtol", "ftol", "xtol", "x_scale"
_FOR_THE_SOLVER = *_NUMERIC, "jac", "mode", "has_aux"
_TARGET_ACCEPTANCE = 0.5  # Wales and Doye's
_FIRST_RATE, _LEAST_RATE = 1.0, 0.05  # at which the logarithm of the step adapts
_MOST_GROWTH = 1e3  # of the step. With one minimum, every hop comes back and is accepted.
_COLDNESS = 0.4  # The default temperature, relative to the typical gap between two minima
_GAPS_REMEMBERED = 50
_LONG_EVERY = 4  # With no step given, one hop in so many may cross the whole box.


@stored
class Basin(NamedTuple):
    """The ``detail`` of a point."""

    residuals: Array | None
    excess: Array  # 0 if feasible, the violation if not, and infinite if the point is not finite
    violation: Array | None
    has_converged: Array
    temperature: Array


@stored
class Chains(NamedTuple):
    x: Array  # in rows
    values: Array  # infinite where no feasible minimum has been found yet
    reach: Array  # of a hop, along each variable, before any growth
    growth: Array
    log_gap: Array  # the mean of log|Δf| between two minima
    gaps: Array  # how many that mean is of
    hops: Array
    failures: Array  # of the local solver


@record
class BasinHopping(DerivativeFree):
    box: Box
    key: Key
    reach: Array | None
    temperature: Array | None
    tolerances: dict[str, Any]  # and x_scale, which `update` hands to the local solver again
    local: Traced | None
    propose: Traced | None
    chains: int = static()
    has_own_step: bool = static()
    is_bounded: bool = static()
    is_constrained: bool = static()

    messages: ClassVar[Mapping[Status, str]] = {
        Status.SCHEDULE_FINISHED: (
            "The hops are done: x is the lowest minimum found, and need not be the global one."
        ),
        Status.MAX_ITERATIONS: (
            "The hops are done, but the local solver did not converge at the best point seen: "
            "run it from result.x to see why."
        ),
        Status.NON_FINITE: "x0 is NaN or infinite, or fun was so where each local solve began.",
    }

    def without_callables(self) -> "BasinHopping":
        return dataclasses.replace(self, local=None, propose=None)

    def is_valid(self) -> Array:
        valid = super().is_valid() & (self.temperature is None or self.temperature >= 0)
        return valid & (self.reach is None or jnp.all(self.reach > 0))

    def placeholder(self, problem: Problem, x: Array) -> Point:
        point = problem.placeholder(x)
        residuals, zero = point.detail.residuals if problem.outputs else None, point.value
        violation = zero if self.is_constrained else None
        return point._replace(detail=Basin(residuals, zero, violation, zero > 0, zero))

    def initial_state(self, start: Point, previous: Chains | None) -> Chains:
        x, zero = start.x, jnp.zeros_like(start.value)
        # A start at 0, or nearly so, says nothing of a variable's size if others do.
        typical = jnp.where(x == 0, jnp.mean(abs(x)), x)
        reach = shared.first_scales(typical, self.box, self.reach)
        rows, values = jnp.tile(x[None], (self.chains, 1)), jnp.full(self.chains, np.inf, x.dtype)
        if previous is None:
            return Chains(rows, values, reach, zero + 1, zero, zero, jnp.int32(0), jnp.int32(0))
        return previous._replace(x=rows, values=values)

    def step(self, problem: Problem, point: Point, chains: Chains, context: Context) -> Step:
        assert self.local is not None
        local, is_first, temperature = self.local, context.is_first, self._temperature(chains)
        hop, accept = jax.random.split(self.key.fold_in(chains.hops))
        starts = jax.vmap(self._hop, (None, 0, 0))(
            chains, jax.random.split(hop, self.chains), chains.x
        )
        starts = starts.at[0].set(jnp.where(is_first, point.x, starts[0]))
        budget = jnp.maximum(context.budget // self.chains, 1)
        if self.chains == 1:  # A lone solve has a faster form than a batch of one.
            ends = jax.tree.map(lambda leaf: leaf[None], local(starts[0], self.box, budget))
        else:
            ends = jax.vmap(lambda x: local(x, self.box, budget))(starts)
        points = _as_points(ends, temperature)

        values = jnp.where(points.detail.excess == 0, points.value, np.inf)
        draws = jax.random.uniform(accept, values.shape, values.dtype)
        is_accepted = values <= chains.values - temperature * jnp.log1p(-draws)
        adapted = _adapt(chains, values, is_accepted, problem.eps)
        chains = select(self._is_long(chains), chains, adapted)._replace(
            hops=chains.hops + 1,
            failures=chains.failures + jnp.sum(~points.detail.has_converged, dtype=np.int32),
            x=jnp.where((is_accepted & (values < np.inf))[:, None], points.x, chains.x),
            values=jnp.where(is_accepted, values, chains.values),
        )
        best, nfev = _keep_best(points, point, is_first, problem.eps), ends.nfev.sum(dtype=np.int32)
        best = best._replace(detail=best.detail._replace(temperature=temperature))
        is_done = shared.reaches_maxiter(context)
        is_cut = ~is_done & (context.budget - nfev < self.chains)
        status = first_that_holds(
            (jnp.all(ends.status == Status.INVALID_INPUT.value), Status.INVALID_INPUT),
            (jnp.any(ends.status == Status.UNBOUNDED.value), Status.UNBOUNDED),
            otherwise=Status.RUNNING,
        )
        is_confirmed = is_done & best.detail.has_converged
        status = shared.search_status(problem, best, is_done | is_cut, is_confirmed, status)
        is_cut &= status == Status.RUNNING.value
        status = first_that_holds((is_cut, Status.MAX_EVALUATIONS), otherwise=status)
        return untested_step(best, chains, nfev, ~is_first, status)

    def _hop(self, chains: Chains, key: Array, x: Array) -> Array:
        if self.propose is not None:
            return self.box.clip(self.propose(jax.random.key_data(key), x))
        reach = jnp.where(self._is_long(chains), 4 * jnp.maximum(1, chains.growth), chains.growth)
        reach *= chains.reach
        lower, upper = self.box.clip(x - reach), self.box.clip(x + reach)
        return lower + (upper - lower) * jax.random.uniform(key, x.shape, x.dtype)

    def _is_long(self, chains: Chains) -> Array:
        return (chains.hops % _LONG_EVERY == _LONG_EVERY - 1) & (self.reach is None)

    def _temperature(self, chains: Chains) -> Array:
        measured = jnp.where(chains.gaps > 0, _COLDNESS * jnp.exp(chains.log_gap), 0)
        return measured if self.temperature is None else self.temperature + 0 * measured

    def optimality(self, point: Point) -> Array:
        return jnp.reshape(point.detail.temperature, 1)

    def cost(self, point: Point) -> Array | None:
        return None if point.detail.residuals is None else point.value

    def violation(self, point: Point) -> Array | None:
        return point.detail.violation

    def conditions(self, problem: Problem, solution: Point, z: Array) -> tuple[Array, Array]:
        """Only the local solver knows them. No status is a converged one: a derivative is NaN."""
        return z, solution.value

    def point_at(self, problem: Problem, solution: Point, z: Array) -> Point:
        return solution._replace(x=z)


def _as_points(ends: Minimum, temperature: Array) -> Point:
    points, has_converged = ends.point, is_success(ends.status)
    excess = jnp.zeros_like(points.value)
    if ends.violation is not None:
        excess = jnp.where(has_converged, excess, ends.violation)
    is_finite = shared.is_usable(points, jnp.int32(len(excess))) & (excess == excess)
    excess = jnp.where(is_finite, excess, np.inf)
    temperatures = jnp.broadcast_to(temperature, excess.shape)
    return points._replace(
        detail=Basin(ends.residuals, excess, ends.violation, has_converged, temperatures)
    )


def _keep_best(points: Point, old: Point, is_first: Array, eps: float) -> Point:
    """A solve that has failed displaces a minimum only if it is lower by more than rounding."""

    def handicapped(point: Point) -> Point:
        handicap = jnp.where(point.detail.has_converged, 0, eps**0.75 * abs(point.value))
        return point._replace(value=point.value + handicap, aux=(point.value, point.aux))

    best = shared.with_best_of(handicapped(points), handicapped(old), is_first)
    return best._replace(value=best.aux[0], aux=best.aux[1])


def _adapt(chains: Chains, values: Array, is_accepted: Array, eps: float) -> Chains:
    """Lengthen the hops while most are accepted, and measure the gaps between minima."""
    dtype, is_pair = values.dtype, (values < np.inf) & (chains.values < np.inf)
    new, old = (jnp.where(is_pair, a, 0) for a in (values, chains.values))
    gaps, typical = abs(new - old), jnp.where(chains.gaps > 0, jnp.exp(chains.log_gap), 0)
    # A hop that comes back ends at a value that differs by the error of the local solve.
    is_gap = gaps > jnp.maximum(eps**0.5 * abs(old), 1e-3 * typical)
    count = jnp.minimum(chains.gaps, _GAPS_REMEMBERED) + jnp.sum(is_gap, dtype=dtype)
    excess = jnp.where(is_gap, jnp.log(jnp.where(is_gap, gaps, 1)) - chains.log_gap, 0)
    rate = jnp.maximum(_FIRST_RATE * (1 + chains.hops.astype(dtype)) ** -0.5, _LEAST_RATE)
    growth = chains.growth * jnp.exp(
        rate * (jnp.mean(is_accepted.astype(dtype)) - _TARGET_ACCEPTANCE)
    )
    return chains._replace(
        growth=jnp.clip(growth, 1 / _MOST_GROWTH, _MOST_GROWTH),
        log_gap=chains.log_gap + jnp.sum(excess) / jnp.maximum(count, 1),
        gaps=count,
    )


class _Callables(NamedTuple):
    """What `run` and `update` are both given."""

    solver: Any
    options: Mapping[str, Any]
    step: Any

    @classmethod
    def parse(
        cls, solver: Any, own: Any, shared: Mapping[str, Any], step: Any, is_bounded: bool
    ) -> "_Callables":
        solver = (lbfgsb if is_bounded else lbfgs) if solver is None else solver
        if is_bounded and "bounds" not in inspect.signature(run_of(solver)).parameters:
            raise ValueError("This solver takes no bounds: give one that does, such as jqn.lbfgsb.")
        if "bounds" in (own or {}):
            raise ValueError(
                "Give bounds to basinhopping itself, so that its hops keep to them too."
            )
        return cls(solver, {**shared, **(own or {})}, step)

    @property
    def define(self) -> driver.Define:
        family = inspect.unwrap(run_of(self.solver)).__module__.split(".")[-2]
        return define_system if family in ("least_squares", "roots") else define_values

    def trace(
        self,
        fun: Fun,
        args: Any,
        key: Key,
        problem: Problem,
        held: Sequence[Array],
        is_bounded: bool,
    ) -> dict[str, Any]:
        return {
            "local": trace_local(self.solver, fun, args, self.options, problem, held, is_bounded),
            "propose": trace_proposal(self.step, key, held, problem, "step")
            if callable(self.step)
            else None,
        }


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    key: Array,
    bounds: Any = None,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    step: PyTree | Callable[[Array, PyTree], PyTree] = None,
    temperature: ArrayLike | None = None,
    chains: int = 1,
    **options: Unpack[Smooth],
) -> Result:
    """Seek the lowest of many local minima of ``fun(x, *args)``, by hopping from one to the next.

    Each iteration moves x at random, runs a local solver from there, and keeps the new minimum
    with probability

        min(1, exp(-Δf / T)).

    See Wales and Doye (1997), "Global optimization by basin-hopping".

    Args:
        key: A random key. The same one gives the same result.
        bounds: As in `jqn.lbfgsb.run`. They hold for the hops and for the local solver.
        solver: The local solver's module: by default `jqn.lbfgs`, or `jqn.lbfgsb` with bounds.
            ``fun`` is what that solver takes, so for a fit it returns residuals.
        solver_options: That solver's own, such as its ``maxiter`` or its constraints. It also gets
            any ``gtol``, ``ftol``, ``xtol``, ``jac``, ``mode`` and ``x_scale``.
        step: The most that a hop moves each variable at first: a number, or a pytree like ``x0``.
            It adapts until half the hops are accepted. Or a function ``step(key, x)`` that hops.
        temperature: T. By default it follows the typical gap between two minima.
        chains: How many chains hop side by side, as one batch of local solves.
        maxiter: The number of hops of each chain: by default 100, or 10,000 with ``maxfev``.
        maxfev: A limit on the evaluations of all the local solves together.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return (x - 2) ** 2 - 5 * jnp.cos(6 * (x - 2))
    >>> round(float(jqn.basinhopping.run(fun, -4.0, key=jax.random.key(0)).x), 2)
    2.0
    """
    own_key, held, is_bounded = Key.parse(key, "basinhopping"), split(x0)[2], bounds is not None
    count, maxfev = shared.checked_count("chains", chains, 1), options.get("maxfev")
    if maxfev is not None and is_known(maxfev) and 1 <= np.min(maxfev) < count:
        raise ValueError(f"maxfev must allow each of the {count} chains an evaluation.")
    given: dict[str, Any] = dict(options)
    theirs = {name: given[name] for name in _FOR_THE_SOLVER if given.get(name) is not None}
    callables = _Callables.parse(solver, solver_options, theirs, step, is_bounded)

    def make_method(problem: Problem) -> BasinHopping:
        reach = given.get("x_scale") if step is None or callable(step) else step
        traced = callables.trace(fun, args, own_key, problem, held, is_bounded)
        heat = temperature if temperature is None else checked_scalar("temperature", temperature, 0)
        return BasinHopping(
            Box.parse(bounds, problem),
            own_key,
            None if reach is None else checked_x_scale(reach, problem, "step"),
            None if heat is None else heat.astype(problem.dtype),
            {name: jax.tree.map(jnp.asarray, a) for name, a in theirs.items() if name in _NUMERIC},
            **traced,
            chains=count,
            has_own_step=callable(step),
            is_bounded=is_bounded,
            is_constrained=traced["local"].program.outputs.violation is not None,
        )

    every = with_default_maxiter(given, _HOPS) if maxfev is None else given
    every = every | dict.fromkeys(_NUMERIC) | {"bounds": bounds}
    every |= {
        name: callables.options[name]
        for name in ("jac", "has_aux", "mode")
        if name in callables.options
    }
    return driver.run(make_method, fun, x0, args, every, define=callables.define)


init = init_for(run)


def update(
    fun: Fun,
    state: State,
    args: Args = (),
    *,
    solver: Any = None,
    solver_options: Mapping[str, Any] | None = None,
    step: Callable[[Array, PyTree], PyTree] | None = None,
    jac: Jac = None,
) -> State:
    """Make one hop in each chain. ``state.x`` is the best point so far.

    Give it the ``solver``, the ``solver_options`` and any callable ``step`` of `init` again.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import jqn
    >>> state = jqn.basinhopping.init(jnp.cos, 1.0, key=jax.random.key(0))
    >>> int(jqn.basinhopping.update(jnp.cos, state).nit)
    1
    """
    method = driver.method_of(state, BasinHopping)
    if method.has_own_step != callable(step):
        raise ValueError("A callable step must be given to both init and update.")
    signature, theirs = state._signature, {**method.tolerances, "has_aux": state._signature.has_aux}
    if signature.is_given:
        theirs["jac"] = jac if signature.gradient == "callable" else True
    elif signature.gradient == "forward":
        theirs["mode"] = "forward"
    callables = _Callables.parse(solver, solver_options, theirs, step, method.is_bounded)

    def revise(method: BasinHopping, problem: Problem) -> BasinHopping:
        traced = callables.trace(fun, args, method.key, problem, state._held, method.is_bounded)
        return dataclasses.replace(method, **traced)

    jac = callables.options.get("jac")
    return driver.update(BasinHopping, fun, state, args, jac, revise, define=callables.define)
