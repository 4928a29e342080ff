"""What every solver promises, whatever its method."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn import Status
from tests.objectives import Spy, bowl, largest_gradient, member, rosenbrock, step_until_stopped

START = np.array([-1.2, 1.0, 0.5])
CENTRE = np.array([0.3, -2.0, 1.5])


def assert_same_nfev(solver, first, second):
    """A subproblem may end at round-off level, where two compilations can differ."""
    assert_allclose(first, second, rtol=0.05 * ("leaps" in solver.traits))


@pytest.mark.needs("trees")
def test_jit_gives_the_plain_answer(solver):
    plain = solver.run(bowl, START, (CENTRE,))
    jitted = jax.jit(lambda x0: solver.run(bowl, x0, (CENTRE,)))(START)
    assert_allclose(plain.x, CENTRE, atol=1e-7)
    assert_allclose(jitted.x, plain.x, atol=1e-10)
    assert (jitted.nit, jitted.status) == (plain.nit, plain.status)
    assert_same_nfev(solver, jitted.nfev, plain.nfev)


@pytest.mark.parametrize(("members", "n"), [(70, 3), (5, 50)])
@pytest.mark.needs("own")
@pytest.mark.quick
def test_vmap_equals_a_loop(solver, members, n):
    starts, centres = np.random.default_rng(0).normal(size=(2, members, n))
    gtols = np.geomspace(1e-2, 1e-7, members)

    def solve(x0, centre, gtol):
        return solver.run(bowl, x0, (centre,), gtol=gtol)

    batch = jax.vmap(solve)(starts, centres, gtols)
    assert len(set(batch.nfev.tolist())) > 1
    for index in range(members):
        alone = solve(starts[index], centres[index], gtols[index])
        if "differences" in solver.traits:
            assert largest_gradient(bowl, batch.x[index], centres[index]) <= gtols[index]
        else:
            assert (batch.nit[index], batch.nfev[index]) == (alone.nit, alone.nfev)
            assert_allclose(batch.x[index], alone.x, atol=1e-9)
        assert largest_gradient(bowl, alone.x, centres[index]) <= gtols[index]


@pytest.mark.needs("trees")
@pytest.mark.quick
def test_update_gives_the_iterates_of_run(solver):
    result = solver.run(bowl, START, (CENTRE,), trace="x", maxiter=40)
    first = solver.init(bowl, START, (CENTRE,), maxiter=40)
    states = step_until_stopped(solver, bowl, first, (CENTRE,))
    moves = states[: result.nit + 1]  # One more update may find that there is nowhere to go.
    assert [int(state.nit) for state in moves] == list(range(result.nit + 1))
    assert_allclose([state.x for state in moves], result.trace.x[: len(moves)], atol=1e-12)
    assert len(states) - len(moves) <= 1
    assert (states[-1].status, states[-1].nfev) == (result.status, result.nfev)
    chex.assert_trees_all_equal(solver.update(bowl, states[-1], (CENTRE,)), states[-1])


@pytest.mark.needs("trees")
def test_a_batch_of_states_steps_as_its_members_do(solver):
    starts = np.stack([START, CENTRE, 2 * START])
    states = jax.vmap(lambda x0: solver.init(bowl, x0, (CENTRE,)))(starts)
    step = jax.jit(jax.vmap(lambda state: solver.update(bowl, state, (CENTRE,))))
    for _ in range(4):
        states = step(states)
    for index, x0 in enumerate(starts):
        assert_allclose(member(states, index).x, solver.run(bowl, x0, (CENTRE,), maxiter=4).x)


@pytest.mark.needs("trees")
def test_a_state_keeps_its_types_so_update_is_traced_once(solver):
    x0 = (0.5, np.float32(2))

    def fun(x):
        return (x[0] - 3) ** 4 + x[1] ** 4, {"count": 1, "half": 0.5}

    traces = []

    @jax.jit
    def step(state):
        traces.append(state)
        return solver.update(fun, state)

    first = state = solver.init(fun, x0, has_aux=True)
    for _ in range(5):
        state = step(state)
    assert len(traces) == 1
    assert state.nit == 5 or ("leaps" in solver.traits and state.nit > 0)
    for other in (state, solver.run(fun, x0, has_aux=True).state):
        assert jax.tree.structure(other) == jax.tree.structure(first)
        assert list(map(jax.typeof, jax.tree.leaves(other))) == list(
            map(jax.typeof, jax.tree.leaves(first))
        )


@pytest.mark.needs("trees", "values")
def test_a_pytree_takes_the_steps_of_its_flat_twin(solver):
    def fun(x):
        return bowl(jnp.concatenate([x["a"][0].ravel(), x["b"][None]]), CENTRE)

    result = solver.run(fun, {"a": (START[:2].reshape(2, 1), None), "b": START[2]}, maxiter=6)
    twin = solver.run(bowl, START, (CENTRE,), maxiter=6)
    expected = {"a": (twin.x[:2].reshape(2, 1), None), "b": twin.x[2]}
    chex.assert_trees_all_close(result.x, expected, atol=1e-12)
    chex.assert_trees_all_close(result.jac, jax.grad(fun)(result.x), atol=1e-12)


@pytest.mark.needs("own")
def test_float32_under_strict_promotion(solver):
    # Decay holds x off the minimum of fun, so that solve rightly reports no success.
    own = {"weight_decay": 0.0} if solver.module is jqn.adamw else {}
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(),
        jax.checking_leaks(),
    ):
        centres = np.float32([CENTRE] * 40)
        result = jax.vmap(lambda c: solver.run(bowl, np.float32(START), (c,), **own))(centres)
        arrays = [a for a in (result.x, result.fun, result.jac) if a is not None]
        assert {array.dtype.name for array in arrays} == {"float32"}
        assert result.success.all()
    assert_allclose(result.x, centres, atol=1e-4)


@pytest.mark.needs("roots", "scalar")
def test_a_scalar_in_float32_under_strict_promotion(solver):
    targets = np.linspace(1, 3, 40, dtype=np.float32)
    with (
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
        jax.debug_nans(),
        jax.checking_leaks(),
    ):
        result = jax.vmap(lambda a: solver.solve(lambda x: x**3 - a, np.float32(0.5)))(targets)
    assert result.success.all()
    assert result.x.dtype == np.float32
    assert_allclose(result.x, np.cbrt(targets), rtol=1e-5)


@pytest.mark.needs("values")
def test_success_means_that_gtol_holds(solver):
    def fun(x):
        return jnp.sum(jnp.exp(x) - jnp.array([0.1, 0.7, 3.0]) * x) + jnp.sum(x) ** 2 / 7

    for gtol in (1e-1, 1e-6, 1e-13, 1e-30):
        result = solver.run(fun, START, gtol=gtol)
        assert result.success == (np.abs(result.jac).max() <= gtol)
        assert_allclose(result.jac, jax.grad(fun)(result.x), atol=1e-14)
        if "search" in solver.traits:
            assert result.success or (gtol < 1e-15 and result.status == Status.NO_PROGRESS)
        assert result.success or gtol < 1e-6


@pytest.mark.needs("adapts", "roundoff")
def test_a_wrong_gradient_is_no_success(solver):
    result = solver.run(bowl, START, (CENTRE,), jac=lambda x, c: -jax.grad(bowl)(x, c))
    assert result.status in (Status.LINE_SEARCH_FAILED, Status.NO_PROGRESS)
    assert_allclose(result.x, START)


@pytest.mark.needs("values")
def test_limits_are_kept_and_named(solver):
    for maxiter in (0,) if "leaps" in solver.traits else (0, 3):
        result = solver.run(bowl, START, (CENTRE,), maxiter=maxiter)
        assert (result.status, result.nit) == (Status.MAX_ITERATIONS, maxiter)
        assert not result.success
        assert "maxiter" in result.message
    for maxfev in range(1, 9):
        result = solver.run(bowl, START, (CENTRE,), maxfev=maxfev)
        assert (result.status, result.nfev <= maxfev) == (Status.MAX_EVALUATIONS, True)
        assert_allclose(result.fun, bowl(result.x, CENTRE))
        assert_allclose(result.jac, jax.grad(bowl)(result.x, CENTRE))
        assert result.fun <= bowl(START, CENTRE) * (1 + 1e-15)


@pytest.mark.needs("own")
def test_nfev_counts_the_evaluations(solver):
    spy = Spy(rosenbrock)
    batch = jax.vmap(lambda x0: solver.run(spy, x0, maxiter=40))(np.stack([START, np.ones(3)]))
    assert batch.nfev.sum() == len(spy.drain())


@pytest.mark.needs("remembers")
def test_warm_start_saves_work(solver):
    earlier = solver.run(bowl, START, (CENTRE,), gtol=1e-8)
    moved = (CENTRE + 0.01,)
    warm = solver.run(bowl, earlier.x, moved, gtol=1e-8, warm_start=earlier.state)
    assert warm.success
    assert warm.nfev < solver.run(bowl, earlier.x, moved, gtol=1e-8).nfev


@pytest.mark.needs("trees", "values")
def test_warm_start_evaluates_afresh(solver):
    earlier = solver.run(bowl, START, (CENTRE,), gtol=1e-8)
    moved = (CENTRE + 0.01,)
    warm = solver.run(bowl, earlier.x, moved, gtol=1e-8, warm_start=earlier.state)
    assert_allclose(warm.x, moved[0], atol=1e-7)
    state = solver.init(bowl, START, moved, warm_start=earlier.state)
    assert (state.nit, state.nfev, state.status) == (
        0,
        1 + ("looks" in solver.traits),
        Status.RUNNING,
    )
    assert_allclose(state.fun, bowl(START, *moved))


@pytest.mark.needs("own", "values")
def test_trace_has_a_true_row_for_each_iteration(solver):
    result = solver.run(bowl, START, (CENTRE,), trace="x", maxiter=40)
    trace, rows = result.trace, int(result.nit) + 1
    iterates = trace.x[:rows]
    assert_array_equal(iterates[np.array([0, -1])], [START, result.x])
    assert_allclose(trace.fun[:rows], jax.vmap(bowl, (0, None))(iterates, CENTRE), atol=1e-14)
    gradients = jax.vmap(jax.grad(bowl), (0, None))(iterates, CENTRE)
    assert_allclose(trace.optimality[:rows], np.abs(gradients).max(1), atol=1e-11)
    assert_allclose(trace.step[1:rows], np.abs(np.diff(iterates, axis=0)).max(1))
    assert np.isnan(trace.fun[rows:]).all()
    assert solver.run(bowl, START, (CENTRE,)).trace is None
