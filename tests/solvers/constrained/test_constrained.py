"""Constrained solvers against closed forms and scipy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jqn
from jqn import Status
from jqn import augmented_lagrangian as al
from tests.objectives import Spy, positive_definite, quadratic, rosenbrock, step_until_stopped

both = pytest.mark.parametrize("solver", [al, jqn.penalty], ids=["lagrangian", "penalty"])
every = pytest.mark.parametrize(
    "solver", [al, jqn.penalty, jqn.sqp], ids=["lagrangian", "penalty", "sqp"]
)
with_sqp = pytest.mark.parametrize("solver", [al, jqn.sqp], ids=["lagrangian", "sqp"])


def squared(x, *args):
    return jnp.sum(x**2)


# Hock and Schittkowski's problem 71.
def product_cost(x):
    return x[0] * x[3] * jnp.sum(x[:3]) + x[2]


HS71 = {"eq": lambda x: x @ x - 40, "ineq": lambda x: jnp.prod(x) - 25, "bounds": (1, 5)}
START = np.array([1.0, 5, 5, 1])


@both
@pytest.mark.parametrize("polish", [True, False])
def test_a_published_solution_with_its_multipliers(solver, polish):
    result = solver.run(product_cost, START, polish=polish, **HS71)
    x, (eq, ineq) = result.x, result.multipliers
    assert result.success
    assert_allclose(x, [1, 4.7429994, 3.8211503, 1.3794082], atol=1e-5)
    assert_allclose(result.violation, max(abs(HS71["eq"](x)), -HS71["ineq"](x)), atol=1e-13)
    assert result.violation < 1e-7
    balance = jax.grad(product_cost)(x) - eq * 2 * x - ineq * jnp.prod(x) / x
    assert_allclose(balance[1:], 0, atol=1e-7 if polish else 1e-4)
    assert min(balance[0], ineq) > 0
    assert_allclose(result.jac, jax.grad(product_cost)(x))


@with_sqp
def test_random_quadratic_programs_agree_with_slsqp(solver):
    def eq(x, matrix, vector, rows):
        return rows[:2] @ x - 1

    def ineq(x, matrix, vector, rows):
        return rows[2:] @ x + 1

    def fun(x, matrix, vector, rows):
        return quadratic(x, matrix, vector)

    random = np.random.default_rng(0)
    for _ in range(20):
        args = (
            positive_definite(random, 8, 100),
            30 * random.normal(size=8),
            random.normal(size=(7, 8)),
        )
        result = solver.run(fun, np.zeros(8), args, eq=eq, ineq=ineq, bounds=(-2, 2), gtol=1e-9)
        constraints = [{"type": f.__name__, "fun": f, "args": args} for f in (eq, ineq)]
        reference = scipy.optimize.minimize(
            fun,
            np.zeros(8),
            args,
            "SLSQP",
            bounds=[(-2, 2)] * 8,
            constraints=constraints,
            tol=1e-13,
        )
        assert result.success
        assert_allclose(result.x, reference.x, atol=1e-4)
        given = jqn.kkt(
            fun, result.x, args, eq=eq, ineq=ineq, bounds=(-2, 2), multipliers=result.multipliers
        )
        assert given.error <= 1.01e-9
        estimated = jqn.kkt(fun, result.x, args, eq=eq, ineq=ineq, bounds=(-2, 2))
        assert_allclose(np.hstack(estimated.multipliers), np.hstack(result.multipliers), atol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@with_sqp
def test_it_scales_the_objective_and_each_constraint(solver, dtype):
    def fun(x, scales):
        return scales[0] * jnp.sum(x)

    def eq(x, scales):
        return scales[1] * (x @ x - 3)

    def ineq(x, scales):
        return scales[2] * x[0]

    extremes = (1e-12, 1, 1e12) if dtype == np.float64 else (1e-6, 1, 1e6)
    scales = dtype(np.meshgrid(*[extremes] * 3)).reshape(3, -1).T
    result = jax.vmap(lambda s: solver.run(fun, dtype([1, 0, 2]), (s,), eq=eq, ineq=ineq))(scales)
    assert result.success.all()
    assert_allclose(result.x, np.tile([0, -(1.5**0.5), -(1.5**0.5)], (27, 1)), atol=1e-4)
    assert_allclose(result.multipliers.ineq, scales[:, 0] / scales[:, 2], rtol=1e-3)


@every
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_infeasible(solver, dtype):
    result = solver.run(squared, dtype([3, 2]), ineq=lambda x: jnp.array([x[0] - 1, -x[0]]))
    assert (result.status, result.success) == (Status.INFEASIBLE, False)
    if solver is jqn.sqp:  # It minimises the sum of the violations, which is 1 all along [0, 1].
        assert -1e-4 <= result.x[0] <= 1 + 1e-4
    else:
        assert_allclose(result.violation, 0.5, atol=0.01)
    assert_allclose(result.violation, max(1 - result.x[0], result.x[0]), rtol=1e-6)


@with_sqp
def test_other_ways_to_be_infeasible(solver):
    assert solver.run(jnp.sum, [1.0, 2.0], eq=lambda x: x @ x + 1).status == Status.INFEASIBLE
    beyond = solver.run(squared, [0.0, 0.0], eq=lambda x: jnp.sum(x) - 3, bounds=(0, 1), ftol=1e-3)
    assert (beyond.status, beyond.violation) == (Status.INFEASIBLE, 1)


@with_sqp
def test_unbounded_along_the_constraints(solver):
    result = solver.run(lambda x: -x[0], [1.0, 0.0], ineq=lambda x: x[0] - x[1])
    assert result.status == Status.UNBOUNDED
    assert np.isfinite(result.x).all()


@with_sqp
def test_an_objective_that_outruns_the_penalty(solver):
    result = solver.run(
        lambda x: -jnp.prod(x), [1.0, 2, 3], ineq=lambda x: jnp.append(x, 30 - x.sum())
    )
    assert result.success
    assert_allclose(result.x, 10)


@with_sqp
def test_a_start_where_every_gradient_vanishes(solver):
    matrix = positive_definite(np.random.default_rng(0), 5, 10)
    result = solver.run(lambda x: x @ matrix @ x, np.zeros(5), eq=lambda x: x @ x - 1)
    assert result.success
    assert_allclose([result.fun, result.multipliers.eq], np.linalg.eigvalsh(matrix)[0])


@with_sqp
def test_redundant_constraints_and_no_objective(solver):
    def eq(x):
        return jnp.array([1, 2, 0]) * (x @ x - 4)

    result = solver.run(lambda x: 0.0, [0.3, 0.1], eq=eq)
    assert result.success
    assert_allclose(result.x @ result.x, 4)


@with_sqp
def test_no_multipliers_exist_so_gtol_is_not_claimed_early(solver):
    def ineq(x):
        return (1 - x[0]) ** 3 - x[1]

    result = solver.run(
        lambda x: (x[0] - 2) ** 2 + x[1] ** 2, [0.0, 0.0], ineq=ineq, bounds=(0, None)
    )
    assert_allclose(result.x, [1, 0], atol=0.01)
    assert not result.success or -ineq(result.x) < 2e-8


def test_many_unknowns_need_no_matrix():
    target = np.random.default_rng(0).normal(size=3000)
    result = al.run(
        lambda x: squared(x - target) / 2,
        np.zeros(3000),
        eq=lambda x: x.sum() - 10,
        ineq=lambda x: x,
    )
    shift = scipy.optimize.brentq(lambda s: np.maximum(target + s, 0).sum() - 10, -9, 9, xtol=1e-14)
    assert result.success
    assert_allclose(result.x, np.maximum(target + shift, 0), atol=1e-6)
    assert_allclose(result.multipliers.eq, shift, atol=1e-6)


@every
def test_the_derivative_of_the_value_by_a_right_hand_side_is_its_multiplier(solver):
    def solve(sides):
        return solver.run(
            product_cost,
            START,
            eq=lambda x: x @ x - sides[0],
            ineq=lambda x: jnp.array([jnp.prod(x), x[1]]) - sides[1:3],
            bounds=(sides[3], 5),
        )

    def outputs(sides):
        result = solve(sides)
        return jnp.hstack([result.fun, result.x, *result.multipliers])

    sides, outputs = np.array([40.0, 25, 2, 1]), jax.jit(outputs)
    slopes = jax.jacrev(outputs)(sides)
    assert_allclose(slopes[0, :3], outputs(sides)[5:], atol=1e-8)
    differences = [(outputs(sides + h) - outputs(sides - h)) / 2e-4 for h in 1e-4 * np.eye(4)]
    assert_allclose(slopes, np.transpose(differences), atol=1e-5)


@with_sqp
def test_pytrees_of_unknowns_and_constraints(solver):
    result = solver.run(
        lambda p: squared(p["a"]) + p["b"] ** 2,
        {"a": np.zeros(2), "b": 0},
        eq=lambda p: {"sum": p["a"].sum() - 2},
        ineq=lambda p: [p["b"] - 3, p["b"] + 3],
    )
    assert_allclose(result.multipliers.eq["sum"], 2)
    assert_allclose(result.multipliers.ineq, [6, 0], atol=1e-8)
    assert solver.run(squared, [1.0], ineq=lambda x: x).multipliers.eq.size == 0


def test_update_takes_the_constraints_again():
    callables = {"eq": HS71["eq"], "ineq": HS71["ineq"]}
    first = al.init(product_cost, START, **HS71)
    states = step_until_stopped(al, product_cost, first, **callables)
    result = al.run(product_cost, START, **HS71)
    assert (states[-1].nit, states[-1].nfev) == (result.nit, result.nfev)
    assert_allclose(states[-1].x, result.x)
    with pytest.raises(ValueError, match="the eq and ineq that init was given"):
        al.update(product_cost, first, eq=HS71["eq"])


def test_a_warm_start_keeps_the_multipliers():
    earlier = al.run(product_cost, START, polish=False, **HS71)
    warm = al.run(
        product_cost, earlier.x, polish=False, warm_start=earlier.state, gtol=1e-5, **HS71
    )
    assert (warm.success, warm.nit) == (True, 0)


def test_budgets_and_bounds_hold_for_every_evaluation():
    spy = Spy(product_cost)
    for maxfev in range(1, 50, 3):
        result = al.run(spy, START, maxfev=maxfev, **HS71)
        points = np.array(spy.drain())
        assert len(points) == result.nfev <= maxfev
        assert 1 <= points.min() <= points.max() <= 5
        assert_allclose(result.fun, product_cost(result.x))


@with_sqp
def test_a_black_box_with_its_own_gradient(solver):
    def fun(x):
        types = jax.ShapeDtypeStruct((), x.dtype), jax.ShapeDtypeStruct(x.shape, x.dtype)
        return jax.pure_callback(
            lambda x: (scipy.optimize.rosen(np.array(x)), scipy.optimize.rosen_der(np.array(x))),
            types,
            x,
        )

    result = solver.run(fun, [0.0, 0.0], jac=True, ineq=lambda x: 1 - x @ x)
    assert result.success
    assert_allclose(result.x, [0.7864151, 0.6176983], atol=1e-6)


@with_sqp
def test_forward_mode_for_a_constraint_with_a_loop(solver):
    def ineq(x):
        return (
            1
            - jax.lax.while_loop(
                lambda c: c[0] < 2, lambda c: (c[0] + 1, c[1] * x), (0, 0 * x + 1)
            )[1].sum()
        )

    result = solver.run(rosenbrock, [0.0, 0.0], ineq=ineq, mode="forward")
    assert_allclose(result.x, [0.7864151, 0.6176983], atol=1e-6)


@with_sqp
def test_a_constraint_that_is_nan_at_the_start(solver):
    result = solver.run(squared, [-1.0], ineq=jnp.log)
    assert (result.status, result.nfev) == (Status.NON_FINITE, 1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ineq": lambda x: x[0] >= 1}, "not a comparison"),
        ({"eq": [squared]}, "eq must be a function"),
        ({"eq": lambda x: None}, "eq must return"),
        ({"ineq": lambda x: 1j * x}, "real"),
    ],
)
@pytest.mark.quick
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(TypeError, match=message):
        al.run(squared, [1.0, 2.0], **options)


def test_kkt_reports_each_condition():
    problem = {"eq": lambda x: x[0] - 1, "ineq": lambda x: jnp.array([x[1] - 2, 7 - x[1]])}
    report = jqn.kkt(squared, [1.5, 2.0], multipliers=(1.0, [4.25, -0.125]), **problem)
    assert_allclose(report[:4], [2, 0.5, 0.125, 0.625])
    solution = jax.jit(lambda x: jqn.kkt(squared, x, **problem))(np.array([1.0, 2]))
    assert solution.error < 1e-12
    assert_allclose(np.hstack(solution.multipliers), [2, 4, 0], atol=1e-12)
    assert jqn.kkt(squared, [1.0, 7.0], **problem).error > 1  # A maximum has the wrong sign.
    with pytest.raises(ValueError, match="ineq has 2 constraints"):
        jqn.kkt(squared, [1.0, 2.0], multipliers=(1.0, 1.0), **problem)


def test_kkt_with_bounds_alone():
    points = np.array([[1.0, 1], [1, 2], [0.5, 1], [np.nan, 1]])
    report = jax.vmap(lambda x: jqn.kkt(squared, x, bounds=(1, None)))(points)
    assert_allclose(report.error, [0, 1, 0.5, np.nan])
    assert_allclose(report.feasibility[:3], [0, 0, 0.5])


@every
def test_variables_in_very_different_units(solver):
    def fun(x, unit):
        return (x[0] / unit - 1) ** 2 + (x[1] - 1) ** 2

    def eq(x, unit):
        return x[0] / unit + x[1] - 1

    for unit in np.float32([1e-9, 1e-6, 1e-3, 1, 1e3, 3e4, 1e5, 1e6, 1e7]):
        result = solver.run(fun, np.zeros(2, "f4"), (unit,), eq=eq)
        assert result.success, unit
        assert_allclose(result.x / np.array([unit, 1]), 0.5, atol=2e-3)


def tank_area(x, units):
    radius, height = x / units
    return 2 * np.pi * radius * (radius + height)


def tank_volume(x, units):
    radius, height = x / units
    return np.pi * radius**2 * height - 10


@pytest.mark.parametrize(
    ("start", "units"),
    [([1e-5, 1], [1, 1]), ([1.46, 0.9], [1e3, 1e-3]), ([0.56, 0.52], [1e-3, 1e3])],
)
@with_sqp
def test_a_tank_from_a_tiny_start_or_in_mixed_units(solver, start, units):
    """The first subproblem may end in the corner at 0, where the constraint has no slope."""
    units = np.array(units, float)
    given = {"eq": tank_volume, "bounds": (1e-5 * units, None)}
    result = solver.run(tank_area, start * units, (units,), **given)
    assert result.success
    assert_allclose(result.x / units, np.cbrt(5 / np.pi) * np.array([1, 2]), rtol=1e-6)


def test_a_length_guessed_where_the_constraint_is_flat_does_not_last():
    """At the corner, the slope puts the tank's radius at 1e10. Rounding decides the way out."""
    units = np.ones(2)
    given = {"eq": tank_volume, "bounds": (1e-5 * units, None)}
    for height in np.linspace(0.5, 2, 100):
        start = np.array([1e-5, height])
        result = jqn.augmented_lagrangian.run(tank_area, start, (units,), **given)
        assert result.success, height
        assert result.nit < 25, height
        assert_allclose(result.x, np.cbrt(5 / np.pi) * np.array([1, 2]), rtol=1e-6)
