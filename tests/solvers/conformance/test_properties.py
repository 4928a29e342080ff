"""What holds on any problem, on seeded random ones. ``--examples 100`` tries 100 times as many."""

import functools
import zlib

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jqn
from jqn import Status
from tests.solvers.conformance.convex import Convex, Form, flat

MEMBERS, ROUNDS_PER_FORM, TOLERANCE = 40, 20, 1e-3


def objective(solver, form):
    if "system" in solver.traits:
        return lambda x, problem: form.tree(problem.gradient(flat(x)))
    return lambda x, problem: problem.value(flat(x))


def arguments(solver, form, tolerance, problem):
    options = {"maxiter": problem.maxiter, "maxfev": problem.maxfev}
    if solver.module is not jqn.annealing:
        options["xtol" if "blind" in solver.traits else "gtol"] = tolerance
    if takes_bounds(solver):
        options["bounds"] = form.tree(problem.lower), form.tree(problem.upper)
    x0 = form.tree(problem.x0)
    if solver.module is jqn.brent:
        x0 = x0, 1.7 * problem.answer[0] - 0.7 * x0
    return (objective(solver, form), x0, (problem,)), options


def takes_bounds(solver):
    return bool(solver.traits & {"bounds", "blind"}) or solver.module is jqn.levenberg_marquardt


def outcome(solved):
    fun = flat(solved.fun)
    return flat(solved.x), fun, solved.status, solved.nit, solved.nfev


def by_run(solver, form, tolerance, problem):
    given, options = arguments(solver, form, tolerance, problem)
    return outcome(solver.direct.run(*given, **options))


def by_updates(solver, form, tolerance, problem):
    (fun, x0, args), options = arguments(solver, form, tolerance, problem)
    again = {k: v for k, v in options.items() if k == "bounds" and solver.is_projected}
    return outcome(
        jax.lax.while_loop(
            lambda state: state.status == Status.RUNNING,
            lambda state: solver.direct.update(fun, state, args, **again),
            solver.direct.init(fun, x0, args, **options),
        )
    )


def check(solver, tolerance, problem, x, fun, status, nit, nfev):
    """In NumPy and float64, whatever the solver worked in."""
    eps, is_system = np.finfo(x.dtype).eps, "system" in solver.traits
    problem, x = Convex(*map(np.float64, problem)), np.float64(x)
    assert status != Status.RUNNING
    assert nit <= problem.maxiter
    assert nfev <= problem.maxfev
    assert np.all((problem.lower <= x) & (x <= problem.upper))

    function = problem.gradient if is_system else problem.value
    start = function(np.clip(problem.x0, problem.lower, problem.upper), np)
    if solver.module is jqn.brent and np.isinf(start).all():  # It has a sign, which is enough.
        if np.isinf(fun).all():
            assert status > Status.SCHEDULE_FINISHED
            return
    elif not np.isfinite(start).all():
        if "blind" not in solver.traits:
            assert status in (Status.NON_FINITE, Status.MAX_EVALUATIONS, Status.INVALID_INPUT)
        return
    inside = problem._replace(radius=problem.radius * (1 + 1e3 * eps))
    gradient, hessian = inside.gradient(x, np), problem.hessian(x)
    blur = 30 * eps * (abs(hessian) @ (abs(x) + abs(problem.answer)) + abs(gradient))
    value = inside.value(x, np)
    sizes = abs(value) + problem.scale * abs(problem.offset) + abs(gradient) @ abs(x)
    value_blur = 30 * eps * sizes + blur @ abs(x - problem.answer)
    underflow = (
        100 * max(1, problem.scale) * float(np.finfo(fun.dtype).tiny)
    )  # Such terms are lost.
    assert np.isfinite(fun).all()
    assert (
        np.all(abs(fun - gradient) <= blur)
        if is_system
        else abs(fun - value) <= value_blur + underflow
    )

    if not Status.CONVERGED_GTOL <= status <= Status.CONVERGED_PRECISION:
        return
    is_fit = is_system and "roots" not in solver.traits
    if tolerance is not None and "blind" not in solver.traits:
        slope, slack = (hessian @ gradient, abs(hessian) @ blur) if is_fit else (gradient, blur)
        projected = np.clip(slope, x - problem.upper, x - problem.lower)
        assert np.all(abs(projected) <= tolerance + slack)
    elif tolerance is None:
        # Half the digits of the value, at the least.
        assert abs(x - problem.answer).max() <= 10 * eps**0.25 * problem.unit


def is_solvable(problem):
    """Its limits are generous, and its start is in the domain."""
    start = np.clip(problem.x0, problem.lower, problem.upper)
    is_finite = np.isfinite(problem.value(start, np))
    return problem.maxiter > 3 and problem.maxfev == 10**6 and is_finite


def is_solved(solver, tolerance, problem, x, fun, status, nit, nfev):
    """A solver that finds its own step must also know that it has. The others may be slow."""
    start = np.clip(problem.x0, problem.lower, problem.upper)
    exact = Convex(*map(np.float64, problem))._replace(offset=0, radius=np.inf)
    if not solver.traits & {"adapts", "system"}:
        return exact.value(x, np) <= 0.01 * exact.value(start, np)
    is_near = abs(x - problem.answer).max() <= 10 * np.finfo(x.dtype).eps ** 0.25 * problem.unit
    # A given tolerance may be beyond the dtype. The solve must then end at the answer.
    is_limit = tolerance is not None and status == Status.NO_PROGRESS and is_near
    return status <= Status.CONVERGED_PRECISION or is_limit


def check_same(problem, first, second):
    """Rounding may part the paths of two long solves, but not their successful ends."""
    eps = np.finfo(first[0].dtype).eps
    if problem.maxiter <= 3:
        assert_allclose(first[0], second[0], rtol=eps**0.5, atol=eps**0.25 * problem.unit)
    elif first[2] == second[2] == Status.CONVERGED_PRECISION:
        assert_allclose(first[0], second[0], rtol=0, atol=20 * eps**0.25 * problem.unit)


@pytest.mark.needs("any", "distinct")
def test_random_convex_problems(solver, request):
    if "map" in solver.traits:
        pytest.skip("a gradient in any units makes no map; bench/honesty.py draws random maps")
    if "global" in solver.traits:
        pytest.skip("it succeeds only at the end of its budget; tests/bench draws such problems")
    rounds, solved, same = request.config.getoption("examples"), [], []
    for index in range(rounds):
        random = np.random.default_rng([zlib.crc32(request.node.callspec.id.encode()), index])
        if index % ROUNDS_PER_FORM == 0:
            form = Form.random(random, "scalar" in solver.traits)
            tolerance = [None, TOLERANCE][random.integers(2)]
            alone, stepped = (
                jax.jit(functools.partial(way, solver, form, tolerance))
                for way in (by_run, by_updates)
            )
        is_unit_scale = not solver.traits & {"adapts", "system", "blind"}
        has_bounds = takes_bounds(solver)
        problems = [Convex.random(random, form, has_bounds, is_unit_scale) for _ in range(MEMBERS)]
        if "system" in solver.traits:
            problems = [problem._replace(tilt=0 * problem.tilt) for problem in problems]
        if solver.module is jqn.nelder_mead:  # An iteration moves one vertex of many.
            problems = [
                p._replace(maxiter=p.maxiter * (4 if p.maxiter > 3 else 1)) for p in problems
            ]
        batch = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *problems)
        for given in (None, TOLERANCE):
            run = functools.partial(by_run, solver, form, given)
            members = zip(*jax.device_get(jax.vmap(run)(batch)), strict=True)
            for problem, member in zip(problems, members, strict=True):
                check(solver, given, problem, *member)
                if is_solvable(problem):
                    solved.append(is_solved(solver, given, problem, *member))
                for way in (alone, stepped) if given == tolerance else ():
                    other = jax.device_get(way(problem))
                    check(solver, given, problem, *other)
                    check_same(problem, member, other)
                    same.append(member[2] == other[2])
    assert len(solved) >= MEMBERS / 2
    assert np.mean(solved) >= 0.95
    assert np.mean(same) >= 0.95
