"""A seeded share of `bench.honesty`: no success is false, and nearly every problem is solved."""

import numpy as np
import pytest

from bench import honesty
from bench.problems.known_answers import FAMILIES, draw

# One of each kind of step, in the harder precision; and the default solvers in the other too.
NAMES = ["lbfgs", "bfgs", "newton_cg", "lbfgsb", "owlqn", "admm", "augmented_lagrangian"]
NAMES += ["levenberg_marquardt", "newton_raphson", "nelder_mead"]
NAMES += ["levenberg_marquardt, sparse", "newton_raphson, sparse and bounded"]
CASES = [*((name, "float32") for name in NAMES), ("lbfgs", "float64")]


@pytest.mark.parametrize(("name", "dtype"), CASES)
def test_success_means_solved(name, dtype, request):
    count = 40 * request.config.getoption("examples")
    found = [honesty.measure(name, family, dtype, count, seed=1) for family in FAMILIES]
    assert [int(outcomes.is_false.sum()) for outcomes in found] == [0] * len(FAMILIES)
    solved = np.concatenate([outcomes.is_solved[outcomes.is_resolvable] for outcomes in found])
    assert solved.size > 4 * count
    assert solved.mean() >= 0.99


@pytest.mark.parametrize("name", ["cma_es", "differential_evolution"])
def test_a_search_that_two_runs_confirm_has_found_the_minimum(name):
    found = [honesty.measure(name, family, "float32", 10, seed=1) for family in FAMILIES]
    assert not any(outcomes.is_false.any() for outcomes in found)
    assert np.mean([outcomes.is_solved for outcomes in found]) > 0.8


@pytest.mark.parametrize("family", FAMILIES)
def test_the_judge_tells_the_answer_from_the_start(family):
    cases = draw("smooth", family, "float32", 20)
    assert honesty.judge("smooth", cases, cases.solution, True).is_right.all()
    assert honesty.judge("smooth", cases, cases.x0, True).is_false.all()


def test_a_system_that_runs_off_along_its_valley_is_no_success():
    """A few starts in a thousand end at 1e8, where rounding x explains every residual."""
    found = honesty.measure("newton_raphson", "far starts", "float32", 2000, seed=1)
    assert not found.is_false.any()
    assert found.is_solved.mean() > 0.95


@pytest.mark.parametrize(
    ("name", "family", "dtype", "count"),
    [
        ("admm", "narrow valleys", "float64", 200),
        ("augmented_lagrangian", "far starts", "float32", 400),
    ],
)
def test_a_small_residual_that_costs_much_is_no_success(name, family, dtype, count):
    found = honesty.measure(name, family, dtype, count)
    assert not found.is_false.any()
    assert found.is_solved.mean() >= 0.99
