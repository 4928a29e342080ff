"""Problems with known solutions, rewritten in other units and with other origins."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jqn


class Known(NamedTuple):
    """In four natural variables. ``functions`` gives the objective, eq and ineq."""

    functions: Callable
    start: Any
    solution: Any
    lower: Any = -np.inf
    upper: Any = np.inf


WEIGHTS = np.array([1.0, 2, 3, 4])
RADIUS = np.cbrt(5 / np.pi)
NEAR_SADDLE = "a product from near its saddle point"
PROBLEMS = {
    "Hock and Schittkowski's 71": Known(
        lambda u: (u[0] * u[3] * u[:3].sum() + u[2], u @ u - 40, u.prod() - 25),
        [1, 5, 5, 1],
        [1, 4.74299963, 3.82114998, 1.37940829],
        1,
        5,
    ),
    "a linear objective on a sphere": Known(
        lambda u: (u.sum(), u @ u - 3, u[0]), [1, 0, 1, -1], [0, -1, -1, -1]
    ),
    "a product that outruns the penalty": Known(
        lambda u: (-u[:3].prod(), u[3] - u[0], 6 - u[:3].sum()), [1, 2, 1.5, 1], [2, 2, 2, 2], 0
    ),
    "a tank": Known(
        lambda u: (
            2 * np.pi * u[0] * (u[0] + u[1]) + jnp.sum((u[2:] - 1) ** 2),
            np.pi * u[0] ** 2 * u[1] - 10,
            u[2] - 2,
        ),
        [1.46, 0.9, 3, 3],
        [RADIUS, 2 * RADIUS, 2, 1],
        0.01,
    ),
    "a linear program": Known(
        lambda u: (jnp.sum(WEIGHTS.astype(u.dtype) * u), u.sum() - 3, 1 - u[0]),
        [0, 0, 0, 0],
        [1, 2, 0, 0],
        0,
    ),
    "an infinite slope on a bound": Known(
        lambda u: (-jnp.sum(WEIGHTS.astype(u.dtype) * jnp.sqrt(u)), u.sum() - 3, 5 - u[0]),
        [3, 0, 0, 0],
        WEIGHTS**2 / 10,
        0,
        3,
    ),
    "a variable that ends where it began": Known(
        lambda u: (jnp.sum((u - WEIGHTS.astype(u.dtype)) ** 2), u[0] + u[1] - 1, u[1] - u[0] - 1),
        [0, 0, 0, 0],
        [0, 1, 3, 4],
    ),
    "a variable that a constraint holds at its start": Known(
        lambda u: (jnp.sum((u - WEIGHTS.astype(u.dtype)) ** 2), u[1], 2 - u[2]),
        [0, 0, 0, 0],
        [1, 0, 2, 4],
    ),
    NEAR_SADDLE: Known(
        lambda u: (-u[:3].prod(), u[3] - u[0], 6 - u[:3].sum()), [0.7, 1, 0.7, 0.7], [2] * 4, 0
    ),
    "a bowl with slack constraints": Known(
        lambda u: (jnp.sum((u - 1) ** 2), u[2] - u[3], 9 - u[0]), [0, 0, 0, 0], [1, 1, 1, 1]
    ),
}
CHANGES = "none", "one unit", "mixed units", "offsets"


@functools.cache
def batched(solver, polish):
    options = {} if polish is None else {"polish": polish}

    def solve(index, x0, lower, upper, units, origin, factors):
        def part(which, x):
            branches = [lambda u, p=p: p.functions(u)[which] for p in PROBLEMS.values()]
            return factors[which] * jax.lax.switch(index, branches, (x - origin) / units)

        fun, eq, ineq = (functools.partial(part, which) for which in range(3))
        return solver.run(fun, x0, eq=eq, ineq=ineq, bounds=(lower, upper), **options)

    # Under vmap every branch would run, and one's NaN would spoil the others' derivatives.
    return jax.jit(lambda *arrays: jax.lax.map(lambda member: solve(*member), arrays))


def solve_changed(solver, polish, dtype, name, change, count):
    """The results, and their errors in the natural variables."""
    index, random = list(PROBLEMS).index(name), np.random.default_rng(0)
    decades, far = (7, 2) if dtype == np.float32 else (9, 8)
    units = 10 ** random.uniform(-decades, decades, (count, 4))
    units = {"one unit": units[:, [0] * 4], "mixed units": units}.get(change, units**0)
    origin = np.round(10 ** random.uniform(1, far, (count, 4))) * (change == "offsets")
    factors = 10 ** (random.uniform(-decades, decades, (count, 3)) * (change != "none"))
    problem = PROBLEMS[name]
    points = (origin + units * np.array(u) for u in (problem.start, problem.lower, problem.upper))
    arrays = map(dtype, (*points, units, origin, factors))
    result = batched(solver, polish)(np.full(count, index), *arrays)
    return result, abs((np.float64(result.x) - origin) / units - problem.solution).max(axis=1)


@pytest.mark.parametrize(
    ("solver", "polish", "dtype"),
    [
        (jqn.augmented_lagrangian, True, np.float32),
        (jqn.augmented_lagrangian, False, np.float64),
        (jqn.sqp, None, np.float32),
        (jqn.sqp, None, np.float64),
    ],
    ids=["polished in float32", "unpolished in float64", "sqp in float32", "sqp in float64"],
)
def test_neither_units_nor_origins_matter(solver, polish, dtype):
    for name in PROBLEMS.keys() - {NEAR_SADDLE}:
        for change in CHANGES:
            result, errors = solve_changed(solver, polish, dtype, name, change, 10)
            assert result.success.all(), (name, change)
            assert errors.max() < (2e-3 if dtype == np.float32 else 1e-5), (name, change)


def test_a_saddle_point_above_a_feasible_start_is_no_success():
    """A subproblem's first step may land in the corner at 0, where the KKT conditions hold."""
    for change in CHANGES:
        solver = jqn.augmented_lagrangian
        result, errors = solve_changed(solver, False, np.float64, NEAR_SADDLE, change, 10)
        assert result.success.any()
        assert errors[np.array(result.success)].max() < 1e-5, change


def test_sqp_comes_back_from_a_far_excursion():
    """With a far origin, the first step may be 10,000 times as long as the problem is wide."""
    name = "a linear objective on a sphere"
    result, errors = solve_changed(jqn.sqp, None, np.float64, name, "offsets", 1000)
    assert result.success.all()
    assert errors.max() < 1e-5
