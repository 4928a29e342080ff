"""Differential evolution, with integer variables and constraints, restarted until its budget ends.

See Storn and Price (1997), "Differential evolution: a simple and efficient heuristic for global
optimization over continuous spaces". All the trials of a generation come from the old population.
"""

import dataclasses
from typing import Any, NamedTuple, Unpack

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.vectors import smallest
from jqn._loop import Context, Result, State, Status, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._loop.status import is_converged, is_running
from jqn._problem import Args, Box, Common, Fun, Point, Problem
from jqn._problem.bounds import ActiveSet
from jqn._problem.layout import split
from jqn._problem.objective import define_values
from jqn._problem.options import checked_x_scale
from jqn._problem.program import Traced
from jqn._problem.sampling import Key
from jqn._pytree import PyTree, cond, record, static, stored
from jqn.solvers.constrained.constraints import Constraints
from jqn.solvers.derivative_free import evolution_inputs as inputs
from jqn.solvers.derivative_free import feasibility, strategies
from jqn.solvers.derivative_free import population as shared
from jqn.solvers.derivative_free.evolution_polish import kept_for_polish, polished, trace_polish
from jqn.solvers.derivative_free.feasibility import Infeasibility
from jqn.solvers.derivative_free.method import untested_step
from jqn.solvers.derivative_free.population import PopulationMethod, Standing
from jqn.solvers.derivative_free.runs import FirstRunRules, Generation, Runs
from jqn.solvers.derivative_free.strategies import ADAPTIVE, Adaptation

__all__ = ["init", "run", "update"]

_TOURNAMENT = 6  # The best of so many is in the top seventh on average, as JADE's leaders are.
_IDLE_GENERATIONS = 100


@stored
class EvolutionState(NamedTuple):
    members: Array  # in rows, before integer variables are rounded
    values: Array
    errors: Infeasibility
    is_new: Array  # The members have yet to be evaluated.
    adaptation: Adaptation
    level: Array  # within which an equality holds for now
    sizes: Array  # of the constraints
    start: Array
    runs: Runs
    generation: Array


@record
class DifferentialEvolution(PopulationMethod):
    box: Box
    key: Key
    x_scale: Array | None
    mutation: Array | None  # the least F and the greatest
    recombination: Array | None
    is_integer: Array | None
    initial_population: Array | None
    constraints: Constraints | None
    local: Traced | None
    strategy: str = static()
    population: int = static()
    polish: bool = static()

    def without_callables(self) -> "DifferentialEvolution":
        constraints = self.constraints and self.constraints.without_callables()
        return dataclasses.replace(self, constraints=constraints, local=None)

    def is_valid(self) -> Array:
        valid = super().is_valid()
        if self.mutation is not None and self.recombination is not None:
            valid &= jnp.all((self.mutation >= 0) & (self.mutation <= 2))
            valid &= (self.recombination >= 0) & (self.recombination <= 1)
        return valid

    def project(self, x: Array) -> Array:
        x = x if self.is_integer is None else jnp.where(self.is_integer, jnp.round(x), x)
        return self.box.project(x)

    def initial_state(self, start: Point, previous: EvolutionState | None) -> EvolutionState:
        x, zeros = start.x, jnp.zeros(self.population, start.x.dtype)
        sizes = jnp.ones(self.constraints.size if self.constraints else 1, x.dtype)
        adaptation, generation, members = (
            Adaptation.initial(x.dtype),
            jnp.int32(0),
            self.initial_population,
        )
        if previous is not None:
            if len(previous.members) != self.population:
                raise ValueError("warm_start must come from a solve with the same population.")
            adaptation, generation, members = (
                previous.adaptation,
                previous.generation,
                previous.members,
            )
        if members is None:
            members = self._scatter(x, 0.0, generation)
        members = jax.vmap(self.box.project)(members).at[0].set(x)
        errors, is_new, runs = Infeasibility(zeros, zeros), jnp.ones((), bool), Runs.none(x)
        start_x = x if previous is None else previous.start
        return EvolutionState(
            members,
            zeros,
            errors,
            is_new,
            adaptation,
            zeros[0] + 1,
            sizes,
            start_x,
            runs,
            generation,
        )

    def step(self, problem: Problem, point: Point, state: EvolutionState, context: Context) -> Step:
        trials, factors, rates = self._trials(state)
        trials = jnp.where(state.is_new, state.members, trials)
        budget = jnp.maximum(1, context.budget - (kept_for_polish(context) if self.polish else 0))
        nfev = jnp.where(jnp.all(jnp.isfinite(point.x)), jnp.minimum(self.population, budget), 1)
        points, errors, sizes = self._evaluate(problem, trials, nfev, state, context.is_first)
        best = shared.with_best_of(points, point, context.is_first)

        values = jnp.where(errors.inequalities < np.inf, points.value, np.inf)
        state, gains, has_gained = self._select(state, trials, values, errors, problem.eps)
        state = state._replace(
            adaptation=state.adaptation.learn(factors, rates, gains), sizes=sizes
        )

        generation = self._measure(state, has_gained, problem.eps)
        patience = 3, _IDLE_GENERATIONS
        runs, is_over, converged = state.runs.after(
            generation, best.value, patience, context, problem.eps
        )
        state = state._replace(runs=runs, is_new=is_over)
        is_spent = shared.reaches_maxiter(context) | (nfev >= budget)
        if isinstance(context.rules, FirstRunRules):
            converged = context.rules.status(self._feasible_values(state, problem.eps), runs)
        status = shared.search_status(problem, best, is_spent, runs.confirm(best.value), converged)
        restarts = is_over & is_running(status) & ~is_spent
        state = cond(restarts, lambda: self._restart(state, best), lambda: state)
        best = shared.with_size(best, generation.sizes, generation.scales)
        step = untested_step(best, state, nfev, ~context.is_first, status)
        if not self.polish:
            return step
        is_due = (is_spent | is_converged(status)) & (best.detail.excess < np.inf)
        is_due &= context.budget > nfev + 1
        assert self.local is not None
        operands = step, self.local, self.box, self.is_integer, context.budget
        step = cond(is_due, lambda: polished(*operands), lambda: step)
        is_cut = is_spent & is_running(step.status) & ~context.is_last
        return step._replace(status=jnp.where(is_cut, Status.MAX_EVALUATIONS.value, step.status))

    def _select(
        self, state: EvolutionState, trials: Array, values: Array, errors: Infeasibility, eps: float
    ) -> tuple[EvolutionState, Array, Array]:
        """Keep the better of each pair. Also the gains, and whether any is toward feasibility."""
        new, old = errors.excess(state.level), state.errors.excess(state.level)
        wins = state.is_new | (new < old) | ((new == old) & (values <= state.values))
        is_gain = wins & ~state.is_new & (old < np.inf)
        before, after = (jnp.where(old > 0, *pair) for pair in ((old, state.values), (new, values)))
        gains = jnp.where(is_gain, before, 0) - jnp.where(is_gain, after, 0)
        errors = Infeasibility(
            *(jnp.where(wins, *pair) for pair in zip(errors, state.errors, strict=True))
        )
        level = errors.next_level(state.level, eps) if self.constraints else state.level
        has_gained = jnp.any(is_gain & (new < old)) | (level < state.level)
        state = state._replace(
            members=jnp.where(wins[:, None], trials, state.members),
            values=jnp.where(wins, values, state.values),
            errors=errors,
            level=level,
            generation=state.generation + 1,
        )
        return state, gains, has_gained

    @property
    def _range(self) -> Box:
        """An integer on a bound gets as much room as any other."""
        half = 0 if self.is_integer is None else jnp.where(self.is_integer, 0.5, 0)
        return Box(self.box.lower - half, self.box.upper + half)

    def _scatter(self, x0: Array, least: Array | float, generation: Array) -> Array:
        """A Latin hypercube in the box; around x0 for a variable with an infinite bound."""
        box, shape = self._range, (self.population, x0.size)
        reach = 2 * jnp.maximum(shared.first_scales(x0, box, self.x_scale), least)
        is_finite = box.upper - box.lower < np.inf
        lower = jnp.where(is_finite, box.lower, jnp.maximum(box.lower, x0 - reach))
        upper = jnp.where(is_finite, box.upper, jnp.minimum(box.upper, x0 + reach))
        order, within = self.key.uniform(~generation, (2, *shape), x0.dtype)
        cells = jnp.argsort(order, 0).astype(x0.dtype)
        return lower[None] + (upper - lower)[None] * ((cells + within) / self.population)

    def _restart(self, state: EvolutionState, best: Point) -> EvolutionState:
        least = state.runs.least_scale(best.x) if self.x_scale is None else 0
        least = jnp.maximum(abs(best.x - state.start), least)
        return state._replace(
            members=self._scatter(state.start, least, state.generation),
            adaptation=Adaptation.initial(best.x.dtype),
            level=jnp.ones_like(state.level),
        )

    def _trials(self, state: EvolutionState) -> tuple[Array, Array, Array]:
        """With the F and the CR of each."""
        members, (size, n), others = (
            state.members,
            state.members.shape,
            strategies.count_others(self.strategy),
        )
        rows = 4 + others + _TOURNAMENT * (self.strategy == ADAPTIVE)
        draws = self.key.uniform(2 * state.generation, (rows, size), members.dtype)
        for_entries = self.key.uniform(2 * state.generation + 1, (size, n), members.dtype)
        excess = state.errors.excess(state.level)
        if self.mutation is None or self.recombination is None:
            factors, rates = state.adaptation.draw(draws[1:4])
            rivals = strategies.as_index(draws[4 + others :], size)
            winners = shared.best_index(
                *(strategies.rows_at(a, rivals) for a in (state.values, excess))
            )
            is_winner = jnp.arange(_TOURNAMENT, dtype=np.int32)[:, None] == winners[None]
            leaders = jnp.where(is_winner, rivals, 0).max(0)
        else:
            least, most = self.mutation
            factors, rates = (least + (most - least) * draws[1, 0])[None], self.recombination[None]
            leaders = shared.best_index(state.values, excess)[None]
        mutants = strategies.mutate(self.strategy, members, leaders, factors, draws[4 : 4 + others])
        # Halfway to the bound that it crosses, so that a minimum on a bound is reached fast.
        inside = jax.vmap(self._range.clip)(mutants)
        mutants = jnp.where(inside == mutants, mutants, members + (inside - members) / 2)
        is_taken = strategies.crossover(self.strategy, rates, draws[0], for_entries)
        return jnp.where(is_taken, mutants, members), factors, rates

    def _evaluate(
        self, problem: Problem, trials: Array, count: Array, state: EvolutionState, is_first: Array
    ) -> tuple[Point, Infeasibility, Array]:
        """Also the sizes of the constraints, which the first generation measures."""
        constraints, rows = self.constraints, jax.vmap(self.project)(trials)

        def evaluate(x: Array) -> tuple[Point, Any]:
            return problem.evaluate(x), constraints and constraints.system.residuals(x)[0]

        functions = [problem.function, *([constraints.system.function] if constraints else [])]
        points, values = shared.evaluate_rows(evaluate, rows, count, functions)
        is_usable, zeros, sizes = (
            shared.is_usable(points, count),
            jnp.zeros_like(points.value),
            state.sizes,
        )
        if constraints is None:
            errors, violation = Infeasibility(zeros, jnp.where(is_usable, zeros, np.inf)), zeros
        else:
            is_usable &= jnp.all(jnp.isfinite(values), 1)
            sizes = cond(
                is_first, lambda: feasibility.typical_sizes(values, is_usable), lambda: sizes
            )
            violations = jax.vmap(constraints.violations)(values)
            errors = Infeasibility.of(violations, sizes, constraints.is_equality, is_usable)
            violation = violations.max(1)
        standing = Standing(zeros, errors.excess(feasibility.tolerance(problem.eps)), violation)
        return points._replace(detail=standing), errors, sizes

    def _feasible_values(self, state: EvolutionState, eps: float) -> Array:
        return jnp.where(state.errors.excess(feasibility.tolerance(eps)) == 0, state.values, np.inf)

    def _measure(self, state: EvolutionState, has_gained: Array, eps: float) -> Generation:
        values, members = self._feasible_values(state, eps), state.members
        least, most = members.min(0), members.max(0)
        if self.is_integer is not None:
            least, most = self.project(least), self.project(most)
        scales = shared.first_scales(state.start, self.box, self.x_scale)
        sizes = most / 2 - least / 2
        return Generation(
            smallest(values), jnp.max(values), least + sizes, sizes, scales, has_gained
        )

    def violation(self, point: Point) -> Array | None:
        return point.detail.violation if self.constraints else None

    def is_stationary(self, status: Array) -> Array:
        """The conditions of a constrained minimum would need its multipliers."""
        return super().is_stationary(status) & (self.constraints is None)

    def active_set(self, point: Point) -> ActiveSet:
        mask, position = super().active_set(point)
        if self.is_integer is None:
            return ActiveSet(mask, position)
        return ActiveSet(mask | self.is_integer, jnp.where(self.is_integer, point.x, position))


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    key: Array,
    bounds: Any = None,
    strategy: str = "adaptive",
    population: int | None = None,
    mutation: Any = None,
    recombination: Any = None,
    integrality: PyTree = None,
    eq: Fun | None = None,
    ineq: Fun | None = None,
    polish: bool = False,
    initial_population: PyTree = None,
    x_scale: PyTree = None,
    **options: Unpack[Common],
) -> Result:
    """Seek the lowest ``fun(x, *args)`` with a population whose differences are its steps.

    Each member x gets a trial, whose entries come with probability CR from a mutant such as

        x + F·(b - x) + F·(r₁ - r₂),

    where b is a good member and the r are any others. The better of the two stays. A population
    that has converged is drawn anew, until ``maxfev`` is spent. See Storn and Price (1997), and
    Zhang and Sanderson (2009), "JADE: adaptive differential evolution".

    Args:
        x0: It gives the structure of x, and is one member of the first population.
        key: A random key. The same one gives the same result.
        bounds: As in `jqn.lbfgsb.run`. The population starts spread over them.
        strategy: ``"adaptive"`` learns F and CR. scipy's names, such as ``"best1bin"``, fix them.
        population: The number of members. By default 20 + 4·n, or scipy's 15·n for its strategies.
        mutation: F for those strategies, or a range from which each generation draws it: (0.5, 1).
        recombination: CR for those strategies: 0.7.
        integrality: Booleans like ``x0``, for the variables that take whole values alone.
        eq: ``eq(x, *args)`` must be 0, as in `jqn.sqp.run`.
        ineq: ``ineq(x, *args)`` must be at least 0.
        polish: End with `jqn.lbfgsb`, or `jqn.sqp`. Only this differentiates ``fun``.
        initial_population: Like ``x0``, with a first axis of members. ``x0`` replaces the first.
        x_scale: How far from ``x0`` a variable with an infinite bound starts.
        maxfev: The budget: by default 10,000 an unknown, and at most a million.
        ftol: Stop, with no restart, once the members' values agree within this.
        xtol: The same for their points.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return jnp.sum((x - 2.2) ** 2)
    >>> options = {"bounds": (-5, 5), "integrality": [True, False], "key": jax.random.key(0)}
    >>> [round(float(a), 2) for a in jqn.differential_evolution.run(fun, [0, 0], **options).x]
    [2.0, 2.2]
    """
    layout, _, held = split(x0)
    own_key = Key.parse(key, "differential_evolution")
    factors, rate = inputs.parse_strategy(strategy, mutation, recombination)
    size = inputs.parse_population(population, initial_population, strategy, layout)

    def make_method(problem: Problem) -> DifferentialEvolution:
        is_integer, box = inputs.parse_integers(integrality, Box.parse(bounds, problem), problem)
        has_constraints, has_aux = eq is not None or ineq is not None, options.get("has_aux", False)
        return DifferentialEvolution(
            box,
            own_key,
            None if x_scale is None else checked_x_scale(x_scale, problem),
            factors if factors is None else factors.astype(problem.dtype),
            rate if rate is None else rate.astype(problem.dtype),
            is_integer=is_integer,
            initial_population=inputs.parse_members(initial_population, problem),
            constraints=Constraints.parse(eq, ineq, "forward", args, held, problem)
            if has_constraints
            else None,
            local=trace_polish(fun, args, eq, ineq, has_aux, problem, held) if polish else None,
            strategy=strategy,
            population=size,
            polish=bool(polish),
        )

    every = shared.with_default_budget(options, layout.size, size) | {"bounds": bounds}
    return driver.run(make_method, fun, x0, args, every, define=define_values)


init = init_for(run)


def update(
    fun: Fun, state: State, args: Args = (), *, eq: Fun | None = None, ineq: Fun | None = None
) -> State:
    """Make one generation, with any constraints of `init`. ``state.x`` is the best point so far.

    >>> import jax
    >>> import jqn
    >>> state = jqn.differential_evolution.init(abs, 1.0, key=jax.random.key(0), population=10)
    >>> int(jqn.differential_evolution.update(abs, state).nfev)
    20
    """

    def revise(method: DifferentialEvolution, problem: Problem) -> DifferentialEvolution:
        held, has_aux = state._held, state._signature.has_aux
        if method.constraints is None and (eq is not None or ineq is not None):
            raise ValueError("Give update the eq and ineq that init was given.")
        constraints = method.constraints and method.constraints.given_again(
            eq, ineq, args, held, problem
        )
        local = trace_polish(fun, args, eq, ineq, has_aux, problem, held) if method.polish else None
        return dataclasses.replace(method, constraints=constraints, local=local)

    return driver.update(
        DifferentialEvolution, fun, state, args, None, revise, define=define_values
    )
