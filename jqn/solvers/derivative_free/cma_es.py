"""The covariance matrix adaptation evolution strategy, restarted with a growing population.

A sample is m + A·z for a standard normal z, so A·Aᵀ is the σ²·C of Hansen (2016), "The CMA
evolution strategy: a tutorial". The update of C is A·M·Aᵀ for a matrix M near the identity, so A is
multiplied by the Cholesky factor of M. That needs no eigenvalues, and in float32 it holds the
square of the condition number that C itself could. See Krause, Arbonès and Igel (2016), "CMA-ES
with optimal covariance update and storage complexity".
"""

import math
from typing import Any, NamedTuple, Unpack

import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._linalg.cholesky import factor_and_forward, products
from jqn._linalg.dense import matvec, plus_diagonal, row_norms
from jqn._linalg.vectors import norm, row, set_row, smallest
from jqn._loop import Context, Result, State, Step, driver
from jqn._loop.arguments import checks_arguments, init_for
from jqn._problem import Args, Box, Common, Fun, Point, Problem
from jqn._problem.objective import define_values
from jqn._problem.options import checked_x_scale
from jqn._problem.sampling import Key
from jqn._pytree import PyTree, cond, record, select, static, stored, while_loop
from jqn.solvers.derivative_free import population as shared
from jqn.solvers.derivative_free.cma_rates import Rates
from jqn.solvers.derivative_free.folding import fold
from jqn.solvers.derivative_free.method import untested_step
from jqn.solvers.derivative_free.population import PopulationMethod, Standing
from jqn.solvers.derivative_free.runs import Generation, Runs

__all__ = ["init", "run", "update"]

_LARGEST_FULL = 200  # unknowns. A full matrix takes about 20·n² evaluations to learn.
_LARGEST_POPULATION, _LEAST_DOUBLINGS = 1024, 3
_LARGEST_UNSORTED = 2048  # Up to this many values, counting the lower ones beats XLA's sort.
_FEW_BATCHES = 4
_FLAT_GENERATIONS = 8


@stored
class Distribution(NamedTuple):
    mean: Array
    scales: Array  # of the variables, at the start of the run
    factor: Array  # A, whose rows are relative to those scales; or its diagonal
    step_path: Array  # p_σ
    path: Array  # A⁻¹·σ·p_c
    age: Array  # in generations

    @property
    def deviations(self) -> Array:
        return self.scales * (self.factor if self.factor.ndim == 1 else row_norms(self.factor))

    def points(self, draws: Array) -> Array:
        steps = draws * self.factor[None] if self.factor.ndim == 1 else products(draws, self.factor)
        return self.mean[None] + self.scales[None] * steps


@stored
class CMAState(NamedTuple):
    distribution: Distribution
    doublings: Array  # of the population
    start: Array
    runs: Runs
    batches: Array  # drawn so far


class _Sample(NamedTuple):
    batches: Array  # so far
    best: Point  # of the whole search
    values: Array  # with a row for each batch. That of a bad point is infinite.
    low: Array  # the lowest of them
    draws: Array  # of the last batch


class _Selection(NamedTuple):
    """Sums over a generation, with the weights w of its ranks."""

    step: Array  # Σ w·z over the better half
    moments: Array  # Σ w·z·zᵀ, or its diagonal
    high: Array  # the highest value in the better half


@record
class CMAES(PopulationMethod):
    box: Box
    key: Key
    sigma0: Array | None
    population: int = static()
    is_diagonal: bool = static()
    is_bounded: bool = static()

    @property
    def _most_doublings(self) -> int:
        return max(_LEAST_DOUBLINGS, int(math.log2(_LARGEST_POPULATION / self.population)))

    def is_valid(self) -> Array:
        is_positive = self.sigma0 is None or jnp.all((self.sigma0 > 0) & (self.sigma0 < np.inf))
        return super().is_valid() & is_positive

    def initial_state(self, start: Point, previous: CMAState | None) -> CMAState:
        x, none = start.x, jnp.int32(0)
        first = self._fresh(x, shared.first_scales(x, self.box, self.sigma0))
        if previous is None:
            return CMAState(first, none, x, Runs.none(x), none)
        if previous.distribution.factor.shape != first.factor.shape:
            raise ValueError("warm_start must come from a solve with the same value of diagonal.")
        doublings = jnp.minimum(previous.doublings, self._most_doublings)
        return previous._replace(doublings=doublings, runs=Runs.none(x))

    def _fresh(self, mean: Array, scales: Array) -> Distribution:
        zeros = jnp.zeros_like(mean)
        factor = (
            zeros + 1 if self.is_diagonal else jnp.eye(mean.size, dtype=mean.dtype) + zeros[None]
        )
        return Distribution(mean, scales, factor, zeros, zeros, jnp.int32(0))

    def step(self, problem: Problem, point: Point, state: CMAState, context: Context) -> Step:
        old, n, is_first = state.distribution, point.x.size, context.is_first
        rates = Rates.at(
            state.doublings, self._most_doublings, self.population, point.x, self.is_diagonal
        )
        # A grown population comes in batches of the first one's size, so that no shape changes.
        batches = jnp.where(is_first, 1, 1 << state.doublings)
        nfev = jnp.where(is_first, 1, jnp.minimum(batches * self.population, context.budget))
        sample = self._sample(problem, point, state, nfev, is_first)
        selection, best, low = self._select(state, sample, batches, rates), sample.best, sample.low
        new = self._adapt(old, selection, rates)
        new = select(low < np.inf, new, _after_no_finite_value(old, best))
        new = self._within_reach(new)

        generation = Generation(low, selection.high, new.mean, new.deviations, new.scales)
        patience = _FLAT_GENERATIONS, (30 + 50 * n**1.5 / rates.population).astype(np.int32)
        runs, is_over, converged = state.runs.after(
            generation, best.value, patience, context, problem.eps
        )
        following = CMAState(
            cond(is_over, lambda: self._restart(state._replace(runs=runs), best), lambda: new),
            jnp.minimum(state.doublings + is_over.astype(np.int32), self._most_doublings),
            state.start,
            runs,
            state.batches + batches,
        )
        is_whole = nfev == batches * self.population
        state = select(is_whole, following, state)
        is_spent = shared.reaches_maxiter(context) | (nfev >= context.budget)
        converged = jnp.where(is_whole, converged, 0)
        status = shared.search_status(
            problem, best, is_spent, state.runs.confirm(best.value), converged
        )
        best = shared.with_size(best, state.distribution.deviations, state.distribution.scales)
        return untested_step(best, state, nfev, ~is_first, status)

    def _draws(self, state: CMAState, index: Array) -> Array:
        shape = self.population, state.start.size
        return self.key.normal(state.batches + index, shape, state.start.dtype)

    def _sample(
        self, problem: Problem, best: Point, state: CMAState, nfev: Array, is_first: Array
    ) -> _Sample:
        def next_batch(last: _Sample) -> _Sample:
            draws, count = self._draws(state, last.batches), nfev - last.batches * self.population
            rows = state.distribution.points(draws)
            rows = fold(rows, self.box, state.distribution.scales) if self.is_bounded else rows
            rows = jnp.where(is_first, best.x[None], rows)
            points = shared.evaluate_rows(problem.evaluate, rows, count, [problem.function])
            is_usable, zeros = shared.is_usable(points, count), jnp.zeros_like(points.value)
            points = points._replace(
                detail=Standing(zeros, jnp.where(is_usable, zeros, np.inf), zeros)
            )
            values = jnp.where(is_usable, points.value, np.inf)
            return _Sample(
                last.batches + 1,
                shared.with_best_of(points, last.best, is_first),
                set_row(last.values, last.batches, values),
                jnp.minimum(last.low, smallest(values)),
                draws,
            )

        values = jnp.full((2**self._most_doublings, self.population), np.inf, best.x.dtype)
        draws = jnp.zeros((self.population, best.x.size), best.x.dtype)
        start = _Sample(jnp.int32(0), best, values, values[0, 0], draws)
        return while_loop(lambda last: last.batches * self.population < nfev, next_batch, start)

    def _select(self, state: CMAState, sample: _Sample, batches: Array, rates: Rates) -> _Selection:
        """Earlier batches are drawn again, which costs less than to hold the largest population."""
        n, factor, values = state.start.size, state.distribution.factor, sample.values
        ranks_of = _ranks(values, batches)

        def add_batch(carry: tuple[Array, _Selection]) -> tuple[Array, _Selection]:
            index, (step, moments, high) = carry
            draws = cond(
                index + 1 < sample.batches, lambda: self._draws(state, index), lambda: sample.draws
            )
            weights = rates.weights(ranks_of(index))
            # A long step with a negative weight could otherwise leave C indefinite.
            active = jnp.where(weights < 0, weights * n / jnp.sum(draws**2, 1), weights)
            if self.is_diagonal:
                moments += matvec(active, draws**2)
            else:
                moments += products((active[:, None] * draws).T, draws.T)
            high = jnp.maximum(high, jnp.max(jnp.where(weights > 0, row(values, index), -np.inf)))
            return index + 1, _Selection(
                step + matvec(jnp.maximum(weights, 0), draws), moments, high
            )

        nothing = _Selection(
            jnp.zeros_like(state.start), jnp.zeros_like(factor), rates.total - np.inf
        )
        return while_loop(lambda carry: carry[0] < batches, add_batch, (jnp.int32(0), nothing))[1]

    def _adapt(self, old: Distribution, selection: _Selection, rates: Rates) -> Distribution:
        n, step = old.mean.size, selection.step

        def cumulate(path: Array, rate: Array, step: Array) -> Array:
            return (1 - rate) * path + jnp.sqrt(rate * (2 - rate) * rates.selected) * step

        step_path, age = cumulate(old.step_path, rates.step_path, step), old.age + 1
        expected = math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n**2))  # the length of a normal z
        growth = rates.step_path / rates.damping * (norm(step_path) / expected - 1)
        # While σ is far too small, the path would stretch C in its place.
        filled = 1 - (1 - rates.step_path) ** (2 * age.astype(step.dtype))
        is_steady = norm(step_path) ** 2 < (2 + 4 / (n + 1)) * n * filled
        path = cumulate(old.path, rates.path, jnp.where(is_steady, step, 0))
        decay = rates.rank_one + rates.rank_mu * rates.total
        if self.is_diagonal:
            change = jnp.exp(
                (rates.rank_one * path**2 + rates.rank_mu * selection.moments - decay) / 2
            )
            factor, path = old.factor * change, path / change
        else:
            matrix = rates.rank_one * jnp.outer(path, path) + rates.rank_mu * selection.moments
            lower, path = factor_and_forward(plus_diagonal(matrix, 1 - decay + 0 * path), path)
            factor = products(old.factor, lower.T)
        factor *= jnp.exp(jnp.minimum(growth, 1))
        return Distribution(old.points(step[None])[0], old.scales, factor, step_path, path, age)

    def _within_reach(self, new: Distribution) -> Distribution:
        """A distribution wider than the box would only see its mirror images."""
        if not self.is_bounded:
            return new
        most, deviations = self.box.upper / 3 - self.box.lower / 3, new.deviations
        shrink = jnp.where(deviations > most, most / jnp.where(deviations > 0, deviations, 1), 1)
        return new._replace(factor=new.factor * (shrink if self.is_diagonal else shrink[:, None]))

    def _restart(self, state: CMAState, best: Point) -> Distribution:
        """Anywhere in a finite box. With none, from x0, with steps that reach the best point."""
        x0, scales = state.start, shared.first_scales(state.start, self.box, self.sigma0)
        is_finite = self.box.upper - self.box.lower < np.inf
        lower, upper = (jnp.where(is_finite, side, x0) for side in (self.box.lower, self.box.upper))
        if self.is_bounded:
            x0 = lower + (upper - lower) * self.key.uniform(~state.batches, x0.shape, x0.dtype)
        least = state.runs.least_scale(x0) if self.sigma0 is None else 0
        reach = jnp.where(is_finite, 0, jnp.maximum(abs(best.x - x0) / 2, least))
        return self._fresh(x0, jnp.maximum(scales, reach))


def _ranks(values: Array, batches: Array) -> Any:
    """A function that gives the ranks of a row. Of equal values, the earlier comes first."""
    places = jnp.arange(values.size, dtype=np.int32).reshape(values.shape)
    if values.size > _LARGEST_UNSORTED:
        ranks = jnp.argsort(jnp.argsort(values.ravel())).reshape(values.shape)
        return lambda index: row(ranks, index).astype(values.dtype)

    def count_lower(index: Array, rows: int) -> Array:
        own, place = row(values, index)[None], row(places, index)[None]
        flat, others = values[:rows].reshape(-1, 1), places[:rows].reshape(-1, 1)
        is_lower = (flat < own) | ((flat == own) & (others < place))
        return jnp.sum(is_lower.astype(values.dtype), 0)

    # Most generations are those of the first runs, whose populations are small.
    return lambda index: cond(
        batches > _FEW_BATCHES,
        lambda: count_lower(index, len(values)),
        lambda: count_lower(index, _FEW_BATCHES),
    )


def _after_no_finite_value(old: Distribution, best: Point) -> Distribution:
    """Go back to where fun is finite, with shorter steps; or look further for such a place."""
    is_known = best.detail.excess == 0
    mean = jnp.where(is_known, best.x, old.mean)
    return old._replace(mean=mean, factor=jnp.where(is_known, old.factor / 4, 1.5 * old.factor))


@checks_arguments
def run(
    fun: Fun,
    x0: PyTree,
    args: Args = (),
    *,
    key: Array,
    bounds: Any = None,
    sigma0: PyTree = None,
    population: int | None = None,
    diagonal: bool | None = None,
    **options: Unpack[Common],
) -> Result:
    """Seek the lowest ``fun(x, *args)`` by sampling from a normal distribution that learns.

    Each iteration draws points from N(m, σ²·C), ranks them, and with weights w that fall with rank

        m ← m + σ·Σ w·y,   C ← (1 - c₁ - c_μ·Σ w)·C + c₁·p·pᵀ + c_μ·Σ w·y·yᵀ,

    where y = (x - m) / σ, and p is the recent path of m. The worse half has negative weights in C.
    A run that has converged starts anew with twice the population, until ``maxfev`` is spent. See
    Hansen (2016), "The CMA evolution strategy: a tutorial".

    Args:
        key: A random key. The same one gives the same result.
        bounds: As in `jqn.lbfgsb.run`. A restart begins anywhere within them.
        sigma0: The first standard deviation: a number, or a pytree like ``x0``. By default it is a
            quarter of the box; with no bounds, half of ``abs(x0)``, or 1 where that is 0.
        population: That of the first run. By default 4 + 3·ln(n).
        diagonal: Learn only the diagonal of C. By default, with more than 200 unknowns.
        maxfev: The budget: by default 10,000 an unknown, and at most a million.
        ftol: Stop, with no restart, once the better half of the values agree within this.
        xtol: The same, once the standard deviations are within this.

    The other arguments are those of `jqn.lbfgs.run`.

    >>> import jax
    >>> import jax.numpy as jnp
    >>> import jqn
    >>> def fun(x):
    ...     return jnp.sum((x - 2) ** 2 - 5 * jnp.cos(6 * (x - 2)))
    >>> result = jqn.cma_es.run(fun, [0.0, 0.0], bounds=(-5, 5), key=jax.random.key(0))
    >>> result.x.round(2).tolist()
    [2.0, 2.0]
    """
    n, own_key = shared.count_unknowns(x0), Key.parse(key, "cma_es")
    size = 4 + int(3 * math.log(n)) if population is None else population
    size = shared.checked_count("population", size, 4)

    def make_method(problem: Problem) -> CMAES:
        first = None if sigma0 is None else checked_x_scale(sigma0, problem, "sigma0")
        is_diagonal = n > _LARGEST_FULL if diagonal is None else bool(diagonal)
        return CMAES(
            Box.parse(bounds, problem), own_key, first, size, is_diagonal, bounds is not None
        )

    every = shared.with_default_budget(options, n, size)
    return driver.run(make_method, fun, x0, args, every, define=define_values)


init = init_for(run)


def update(fun: Fun, state: State, args: Args = ()) -> State:
    """Draw one generation. ``state.x`` is the best point so far.

    >>> import jax
    >>> import jqn
    >>> state = jqn.cma_es.init(abs, 1.0, key=jax.random.key(0), population=10)
    >>> int(jqn.cma_es.update(abs, state).nfev)
    11
    """
    return driver.update(CMAES, fun, state, args, None, define=define_values)
