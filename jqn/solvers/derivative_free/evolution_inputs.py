"""The options of `jqn.differential_evolution`, checked and flattened."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jqn._problem import Box, Layout, Problem
from jqn._problem.layout import is_known
from jqn._pytree import PyTree
from jqn.solvers.derivative_free.population import checked_count
from jqn.solvers.derivative_free.strategies import ADAPTIVE, STRATEGIES, count_others


def parse_strategy(strategy: Any, mutation: Any, recombination: Any) -> tuple[Any, Any]:
    """The range of F, and CR; or nothing if they adapt. The defaults are scipy's."""
    if strategy not in STRATEGIES:
        raise ValueError(f"strategy must be one of {', '.join(STRATEGIES)}; not {strategy!r}.")
    if strategy == ADAPTIVE:
        if mutation is not None or recombination is not None:
            raise ValueError(
                "The default strategy learns mutation and recombination. To fix them, give one "
                'such as strategy="best1bin".'
            )
        return None, None
    xp: Any = np if is_known([mutation, recombination]) else jnp
    factors = xp.asarray((0.5, 1.0) if mutation is None else mutation)
    rate = xp.asarray(0.7 if recombination is None else recombination)
    if factors.shape not in ((), (2,)) or (
        xp is np and not np.all((factors >= 0) & (factors <= 2))
    ):
        raise ValueError(f"mutation must be a number from 0 to 2, or a pair, not {mutation!r}.")
    if rate.shape != () or (xp is np and not 0 <= rate <= 1):
        raise ValueError(f"recombination must be a number from 0 to 1, not {recombination!r}.")
    return xp.broadcast_to(factors, (2,)), rate


def _arrays(members: PyTree) -> PyTree:
    is_table = isinstance(members, list) and all(np.ndim(a) == 0 for a in jax.tree.leaves(members))
    return jnp.asarray(members) if is_table else members


def parse_population(population: Any, members: PyTree, strategy: str, layout: Layout) -> int:
    if members is not None:
        lengths = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(_arrays(members))}
        if len(lengths) != 1 or lengths == {()} or (population and lengths != {(population,)}):
            raise ValueError("initial_population must have a first axis of all the members.")
        population = lengths.pop()[0]
    if population is None:
        population = 20 + 4 * layout.size if strategy == ADAPTIVE else 15 * layout.size
    return checked_count("population", population, max(4, count_others(strategy) + 1))


def parse_members(members: PyTree, problem: Problem) -> Array | None:
    def flat(member: PyTree) -> Array:
        return problem.layout.flat(member, "A member of initial_population", problem.dtype)

    return None if members is None else jax.vmap(flat)(_arrays(members))


def parse_integers(integrality: PyTree, box: Box, problem: Problem) -> tuple[Array | None, Box]:
    """Which variables are integers, and the box with their bounds rounded inward."""
    if integrality is None:
        return None, box
    numbers = jax.tree.map(lambda leaf: leaf * 1.0, integrality)
    leaves = problem.layout.match(numbers, "integrality", broadcast=True, absent=0.0)
    is_integer = problem.layout.flatten_weights(leaves, problem.dtype) != 0
    xp: Any = np if is_known([is_integer, box]) else jnp
    lower = xp.where(is_integer, xp.ceil(box.lower), box.lower)
    upper = xp.where(is_integer, xp.floor(box.upper), box.upper)
    if xp is np and np.any(lower > upper):
        raise ValueError("The bounds of a variable in integrality hold no integer.")
    return is_integer, Box(lower, upper)
