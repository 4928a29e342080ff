"""Quadratic programs against closed forms, scipy and programs built around their solutions."""

import json
import pathlib
import pickle

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from bench.robustness import known_programs, maros_meszaros
from jqn import Status, qp
from tests.objectives import member, operations, positive_definite

MAROS = pathlib.Path(__file__).parents[4] / "shared" / "maros_meszaros"


def small(**changes):
    """Its solution is (0.5, 0.4, 0.1, 0): one row of G and two bounds are active."""
    return {
        "P": np.eye(4) + 0.1,
        "q": np.array([-2.0, -1.5, -0.3, 1.0]),
        "G": np.array([[0.0, 1, 0, 0], [1, 0, 1, 0]]),
        "h": np.array([0.4, 2.0]),
        "A": np.ones((1, 4)),
        "b": np.ones(1),
        "bounds": (np.zeros(4), np.full(4, 0.5)),
    } | changes


SOLUTION = np.array([0.5, 0.4, 0.1, 0])


@pytest.mark.quick
def test_a_closed_form_with_its_multipliers():
    data = small()
    result = qp.run(**data)
    assert result.success
    assert_allclose(result.x, SOLUTION, atol=1e-15)
    assert (result.x[0], result.x[3]) == (0.5, 0)
    gradient = data["P"] @ SOLUTION + data["q"]
    assert_allclose(result.jac, gradient)
    assert_allclose(result.fun, (gradient + data["q"]) @ SOLUTION / 2)
    assert_allclose(result.multipliers.eq, gradient[2:3])
    assert_allclose(result.multipliers.ineq, [gradient[2] - gradient[1], 0])
    assert result.violation < 1e-15


@pytest.mark.parametrize(
    ("dtype", "n", "count"), [("float64", 8, 60), ("float32", 8, 60), ("float64", 40, 6)]
)
def test_known_programs_of_every_kind(dtype, n, count):
    """The larger ones are factorised by LAPACK."""
    shares = []
    for kind in known_programs.KINDS:
        for family in known_programs.FAMILIES:
            programs = known_programs.draw(kind, family, dtype, count, n)
            is_right, is_false = known_programs.judge(
                kind, programs, *known_programs.solve(programs)
            )
            assert not is_false.any(), (kind, family)
            assert is_right.mean() >= 0.6, (kind, family)
            shares.append(is_right.mean())
    assert np.mean(shares) >= 0.97


@pytest.mark.skipif(not MAROS.is_dir(), reason="the programs of Maros and Mészáros are absent")
@pytest.mark.parametrize("name", ["DUALC8", "QBORE3D", "QGROW7"])
def test_degenerate_programs_of_maros_and_meszaros(name):
    task = maros_meszaros.Task.read(MAROS / f"{name}.mat")
    result = qp.run(**task.arguments())
    assert result.success
    assert task.is_solved_by(np.asarray(result.x), maros_meszaros.references(MAROS)[name])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_non_negative_least_squares_has_scipys_zeros(dtype):
    random = np.random.default_rng(0)
    for _ in range(10):
        design, target = random.normal(size=(30, 12)), random.normal(size=30)
        result = qp.run(dtype(design.T @ design), dtype(-target @ design), bounds=(0, None))
        expected = scipy.optimize.nnls(design, target)[0]
        assert (result.success, result.x.dtype) == (True, dtype)
        assert_array_equal(result.x == 0, expected == 0)
        assert_allclose(result.x, expected, atol=100 * np.finfo(dtype).eps)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_least_squares_of_deficient_rank_is_not_unbounded(dtype):
    """Rounding leaves P slightly indefinite, and q slightly outside its range."""
    random = np.random.default_rng(0)
    for _ in range(40):
        design = dtype(random.normal(size=(30, 5)) @ random.normal(size=(5, 12)))
        target = dtype(random.normal(size=30))
        result = qp.run(design.T @ design, -target @ design, bounds=(-np.inf, np.inf))
        best = design @ np.linalg.lstsq(design, target, rcond=1e-5)[0]
        assert result.success
        assert_allclose(design @ result.x, best, atol=1e3 * np.finfo(dtype).eps)


def test_linear_programs_end_as_scipys_do():
    random, seen = np.random.default_rng(0), set()
    for _ in range(100):
        q, G, h = (np.round(random.normal(size=shape) * 2) for shape in (4, (5, 4), 5))
        result = qp.run(None, q, G=G, h=h, bounds=(0, None))
        expected = scipy.optimize.linprog(q, G, h, options={"presolve": False})
        statuses = {0: Status.CONVERGED_PRECISION, 2: Status.INFEASIBLE, 3: Status.UNBOUNDED}
        assert result.status == statuses[expected.status]
        seen.add(expected.status)
        if expected.success:
            assert_allclose(result.fun, expected.fun, atol=1e-10)
        if expected.status != 2:
            assert (G @ result.x - h).max() < 1e-10
    assert seen == {0, 2, 3}


@pytest.mark.parametrize(
    ("changes", "status"),
    [
        ({"P": np.diag([1.0, 1, 1, -1e-6])}, Status.INVALID_INPUT),
        ({"P": np.eye(4)[::-1]}, Status.INVALID_INPUT),
        ({"P": np.full((4, 4), np.nan)}, Status.NON_FINITE),
        ({"q": np.array([0, 0, np.inf, 0])}, Status.NON_FINITE),
        ({"G": np.full((2, 4), np.nan)}, Status.NON_FINITE),
        ({"h": np.array([np.nan, 0])}, Status.NON_FINITE),
        ({"b": np.array([np.inf])}, Status.NON_FINITE),
        ({"b": np.array([2.1])}, Status.INFEASIBLE),
        ({"G": np.zeros((2, 4)), "h": np.array([0.0, -1])}, Status.INFEASIBLE),
        ({"A": np.zeros((1, 4))}, Status.INFEASIBLE),
    ],
)
def test_a_program_with_no_solution_says_why(changes, status):
    result = qp.run(**small(**changes))
    assert (result.status, result.success) == (status, False)
    assert np.all((result.x >= 0) & (result.x <= 0.5))
    assert qp.run(**small(**changes), gtol=1e-3).status == status


def test_float32_claims_nothing_false_at_the_edge_of_its_range():
    def solve(P, q, **arrays):
        return qp.run(P and np.float32(P), np.float32(q), **jax.tree.map(np.float32, arrays))

    beside_a_huge_variable = {
        "G": np.array([[-1, 0], [0, 1], [0, -1]]),
        "h": np.array([-1e9, 0, -1]),
    }
    assert not solve(None, [1, 1], **beside_a_huge_variable).success
    wedge = solve(None, [-1, 0], G=np.array([[1, -1], [-0.9999, 1]]), h=np.array([0, 1]))
    assert_allclose(wedge.x, 1e4, rtol=1e-2)
    for size in (1e-20, 1e-30):  # The objective underflows.
        tiny = solve([[2, 0], [0, 1]], [size, -size], G=np.ones(2), h=np.array(0))
        assert tiny.success
        assert_allclose(tiny.x, np.array([-2, 2]) / 3 * size, rtol=1e-5)


def test_rows_and_bounds_that_say_nothing():
    fixed = qp.run(**small(bounds=(SOLUTION, SOLUTION)))
    assert fixed.success
    assert_array_equal(fixed.x, SOLUTION)
    for G, h in (
        ([1e9, 0, 0, 0], np.inf),
        ([0, 0, 0, 0], 0),
        ([1, 0, 0, 0], 1e20),
        ([0, 1, 0, 0], 0.4),
    ):
        result = qp.run(**small(G=np.array([[0.0, 1, 0, 0], G]), h=np.array([0.4, h])))
        assert result.success
        assert_allclose(result.x, SOLUTION, atol=1e-15)
    skew = np.triu(np.ones((4, 4)), 1)
    assert_allclose(qp.run(**small(P=small()["P"] + skew - skew.T)).x, SOLUTION, atol=1e-15)


def test_no_constraint_at_all():
    matrix, vector = positive_definite(np.random.default_rng(0), 3, 1e6), np.array([1.0, 2, 3])
    assert_allclose(qp.run(matrix, vector).x, -np.linalg.solve(matrix, vector), rtol=1e-8)
    assert qp.run(np.diag([1.0, 1, 0]), vector).status == Status.UNBOUNDED
    assert qp.run(0 * matrix, 0 * vector).success


def test_data_as_people_hold_it():
    data = small()
    for changes in (
        {"P": scipy.sparse.csc_array(data["P"]), "G": scipy.sparse.csr_matrix(data["G"])},
        {"P": pd.DataFrame(data["P"]), "q": pd.Series(data["q"]), "h": data["h"].astype(">f8")},
        {"q": data["q"].tolist(), "A": [[1, 1, 1, 1]], "b": [1], "G": data["G"] > 0},
        {"bounds": scipy.optimize.Bounds(0, 0.5)},
    ):
        assert_allclose(qp.run(**small(**changes)).x, SOLUTION, atol=1e-15)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"P": np.eye(3)}, r"P must have shape \(4, 4\)"),
        ({"q": np.ones((4, 1))}, r"q must be a vector of shape \(n,\).*vmap"),
        ({"G": np.ones((4, 2))}, r"G must have shape \(2, 4\)"),
        ({"h": np.ones(3)}, r"h must have shape \(2,\)"),
        ({"b": np.ones((1, 1))}, r"b must have shape \(1,\)"),
        ({"h": None}, "both G and h"),
        ({"A": [[1, 2], [3]]}, "A must be a rectangular array"),
        ({"q": np.ones(4, complex)}, "q must be .* real numbers"),
        ({"bounds": (np.zeros(3), 1)}, r"bounds has shape \(3,\) where q has \(4,\)"),
        ({"bounds": (1, 0)}, "no room"),
        ({"P": None, "q": np.zeros(10**6)}, "1,000,000 unknowns needs"),
        ({"tol": 1e-6}, "jqn.qp has no option 'tol'"),
    ],
)
def test_mistakes_name_their_cause(changes, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qp.run(**small(**changes))


def test_limits_and_tolerances():
    whole = qp.run(**small())
    first, second = qp.run(**small(), maxiter=2), qp.run(**small(), maxfev=2)
    assert (first.status, first.nit) == (Status.MAX_ITERATIONS, 2)
    assert (second.status, second.nfev) == (Status.MAX_EVALUATIONS, 2)
    loose = qp.run(**small(), gtol=0.3)
    assert (loose.status, loose.nit < whole.nit) == (Status.CONVERGED_GTOL, True)
    data = small()
    report = jqn.kkt(
        lambda x: x @ data["P"] @ x / 2 + data["q"] @ x,
        loose.x,
        eq=lambda x: data["A"] @ x - data["b"],
        ineq=lambda x: data["h"] - data["G"] @ x,
        bounds=data["bounds"],
        multipliers=loose.multipliers,
    )
    assert 0 < report.error <= 0.3


def test_update_gives_the_iterates_of_run():
    data = small()
    result = qp.run(**data, trace="x", maxiter=30)
    step = jax.jit(lambda state: qp.update(state=state, **data))
    states = [qp.init(**data, trace="x", maxiter=30)]
    while states[-1].status == Status.RUNNING:
        states.append(step(states[-1]))
    assert_allclose([state.x for state in states], result.trace.x[: result.nit + 1], atol=1e-12)
    chex.assert_trees_all_equal(step(states[-1]), states[-1])
    assert step._cache_size() == 1
    with pytest.raises(ValueError, match="that init was given"):
        qp.update(state=states[0], **small(G=None, h=None))


def test_a_warm_start_tries_the_old_active_set():
    earlier = pickle.loads(pickle.dumps(qp.run(**small())))
    for change, most in ((0.01, 1), (3.0, 20)):
        moved = small(q=small()["q"] + change * np.array([1, 1, 0, -1]))
        warm = qp.run(**moved, warm_start=earlier.state)
        assert (warm.success, warm.nit <= most) == (True, True)
        assert_allclose(warm.x, qp.run(**moved).x, atol=1e-15)
    for failed in (small(b=np.array([9.0])), small(q=np.full(4, np.nan))):
        assert_allclose(
            qp.run(**small(), warm_start=qp.run(**failed).state).x, SOLUTION, atol=1e-15
        )
    with pytest.raises(ValueError, match="another number of constraints"):
        qp.run(**small(G=None, h=None), warm_start=earlier.state)


def test_a_batch_equals_a_loop_and_a_bad_member_stays_alone():
    vectors = np.random.default_rng(0).normal(size=(70, 4))
    solve = jax.jit(jax.vmap(lambda q: qp.run(**small(q=q))))
    healthy, spoiled = solve(vectors), solve(np.where(np.arange(70)[:, None] == 7, np.nan, vectors))
    assert healthy.success.all()
    assert spoiled.status[7] == Status.NON_FINITE
    assert_array_equal(np.delete(spoiled.x, 7, 0), np.delete(healthy.x, 7, 0))
    for index, q in enumerate(vectors):
        assert_allclose(member(healthy, index).x, qp.run(**small(q=q)).x, atol=1e-14)


def test_derivatives_by_every_input_in_both_modes():
    def outputs(data):
        result = qp.run(**data)
        return jnp.hstack([result.x, result.fun, *result.multipliers])

    data, random = small(), np.random.default_rng(0)
    forward, reverse = (jax.jit(mode(outputs))(data) for mode in (jax.jacfwd, jax.jacrev))
    chex.assert_trees_all_close(forward, reverse, atol=1e-12)
    leaves, tree = jax.tree.flatten(data)
    for index, jacobian in enumerate(jax.tree.leaves(forward)):
        change = 1e-6 * random.normal(size=leaves[index].shape)
        above, below = (
            outputs(tree.unflatten([*leaves[:index], leaves[index] + c, *leaves[index + 1 :]]))
            for c in (change, -change)
        )
        assert abs(above - below).max() > 1e-8
        assert_allclose(
            np.tensordot(jacobian, change, change.ndim), (above - below) / 2, atol=1e-13
        )


def test_derivatives_with_dependent_rows_in_a_batch_and_of_second_order():
    def first(t):
        """x = (1, 1/t) / (1 + 1/t), so the first entry is t / (1 + t)."""
        A, G = np.array([[1.0, 1], [2, 2]]), np.eye(2)
        return qp.run(
            jnp.diag(jnp.array([1, t])), np.zeros(2), A=A, b=[1, 2], G=G, h=[np.inf, 5]
        ).x[0]

    t = np.array([0.5, 2, -1])
    slope, bend = jax.jit(jax.vmap(jax.value_and_grad(jax.grad(first))))(t)
    assert_allclose(slope[:2], (1 + t[:2]) ** -2)
    assert_allclose(bend[:2], -2 * (1 + t[:2]) ** -3)
    assert np.isnan(slope[2])


def test_a_solution_that_is_not_unique_has_no_derivative():
    slope = jax.jacfwd(lambda q: qp.run(None, q, A=np.ones(2), b=1.0, bounds=(0, None)).x)
    assert np.isnan(slope(np.ones(2))).all()
    assert_array_equal(slope(np.array([1.0, 2])), 0)


def test_float32_under_strict_settings_on_a_mesh_and_for_accelerators():
    data = jax.tree.map(np.float32, small())
    vectors = np.tile(data.pop("q"), (8, 1))
    solve = jax.vmap(lambda q: qp.run(q=q, **data).x)
    mesh, split = jax.make_mesh((4,), ("a",), (jax.sharding.AxisType.Auto,)), PartitionSpec("a")
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"), jax.debug_nans():
        x = jax.jit(jax.shard_map(solve, mesh=mesh, in_specs=split, out_specs=split))(vectors)
        gradient = jax.jit(jax.grad(lambda q: solve(q).sum()))
        text = operations(jax.export.export(gradient, platforms=["cuda", "tpu"])(vectors))
    assert x.dtype == np.float32
    assert_allclose(x, np.tile(SOLUTION, (8, 1)), atol=1e-6)
    assert not any(word in text for word in ("callback", "lapack", "xla_cpu"))


def test_a_stored_state_goes_on():
    """No line of the file changes: that takes a new format."""
    stored = json.loads(pathlib.Path(__file__).with_name("qp_state_format_2.json").read_text())
    blank = jax.eval_shape(lambda: qp.init(**small()))
    paths = [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(blank)]
    assert paths == [entry[0] for entry in stored]
    state = jqn.restore([np.array(a, dtype).reshape(shape) for _, dtype, shape, a in stored], blank)
    assert state.nit == 2
    while state.status == Status.RUNNING:
        state = qp.update(state=state, **small())
    assert_allclose(state.x, SOLUTION, atol=1e-15)
