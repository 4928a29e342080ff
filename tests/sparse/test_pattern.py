"""What ``jac_sparsity`` accepts and refuses, and the Jacobian that it gives."""

import pickle
import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from numpy.testing import assert_allclose, assert_array_equal

import jqn
from jqn import Status, gauss_newton, levenberg_marquardt, newton_raphson

SOLVERS = pytest.mark.parametrize("solver", [levenberg_marquardt, newton_raphson])
N = 40
BAND = abs(np.arange(N)[:, None] - np.arange(N)) <= 1


def tridiagonal(x):
    """Problem 30 of Moré, Garbow and Hillstrom."""
    padded = jnp.pad(x, 1)
    return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1


def arrow(x):
    """It has a full row and a full column."""
    return jnp.append(x[:-1] ** 3 + x[:-1] - x[-1] * jnp.linspace(1, 2, x.size - 1), x.mean() - 1)


@pytest.mark.quick
def test_every_form_of_a_pattern_gives_the_jacobian():
    stored_zeros = scipy.sparse.csr_array(BAND, dtype=float)
    stored_zeros.data[:] = 0
    forms = ["auto", BAND, BAND.tolist(), jnp.asarray(BAND), 2 * BAND, stored_zeros]
    forms += [scipy.sparse.lil_matrix(BAND), BCOO.fromdense(BAND, nse=200), BCSR.fromdense(BAND)]
    x = np.linspace(-1, 2, N)
    for form in forms:
        state = gauss_newton.init(tridiagonal, x, jac_sparsity=form)
        assert state.jac.nse == BAND.sum()
        assert_allclose(state.jac.todense(), jax.jacobian(tridiagonal)(x))


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"jac_sparsity": "yes"}, ValueError, '"auto" or a pattern'),
        ({"jac_sparsity": True}, TypeError, "a BCOO or a Boolean array"),
        ({"jac_sparsity": BAND[1:]}, ValueError, r"must have shape \(40, 40\)"),
        ({"jac_sparsity": "auto", "matrix_free": True}, ValueError, "not both"),
        ({"jac_sparsity": "auto", "jac": jax.jacobian(tridiagonal)}, ValueError, "leave jac out"),
        ({"precond": 1.0}, ValueError, "matrix_free=True"),
        ({"precond": 0.0, "matrix_free": True}, ValueError, "precond must be"),
        ({"size_limit": 39}, ValueError, 'jac_sparsity="auto"'),
    ],
)
@SOLVERS
@pytest.mark.quick
def test_a_mistake_names_its_cause(solver, options, error, words):
    with pytest.raises(error, match=words):
        solver.run(tridiagonal, np.zeros(N), **options)


def test_what_jit_hides_is_named():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda p: newton_raphson.run(tridiagonal, np.zeros(N), jac_sparsity=p))(BAND)

    def solve(order):
        return newton_raphson.run(lambda x: x[order] - 1, np.zeros(5000), jac_sparsity="auto")

    with pytest.raises(ValueError, match=r"gather.*close over those"):
        jax.jit(solve)(np.arange(5000))
    with pytest.raises(ValueError, match="matrix_free=True"):
        newton_raphson.run(lambda x: x - x.mean(), np.zeros(5000), jac_sparsity="auto")


@SOLVERS
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_any_missing_entry_is_reported(solver, dtype):
    """Some are dropped, and others spoil an entry of the same colour."""
    units = np.geomspace(1e-6, 1e6, N, dtype=dtype)

    def solve(row, column, weight):
        def fun(x):
            return tridiagonal(x / units).at[row].add(weight * (x / units)[column] ** 2)

        return solver.run(fun, -units, jac_sparsity=BAND)

    rows, columns = np.nonzero(~BAND)
    statuses = jax.vmap(solve, (0, 0, None))(rows[::13], columns[::13], dtype(0.05)).status
    assert_array_equal(statuses, Status.INVALID_INPUT)
    assert "misses an entry" in solve(0, 9, dtype(0.05)).message
    assert solve(0, 9, dtype(0)).success


def test_an_entry_that_appears_on_the_way_is_reported_even_with_a_tolerance():
    def fun(x):
        return tridiagonal(x) + jnp.maximum(x[::-1] + 0.8, 0) ** 2

    result = levenberg_marquardt.run(fun, -np.ones(N), jac_sparsity=BAND, gtol=1e-3)
    assert result.status == Status.INVALID_INPUT
    assert result.nit > 0


@SOLVERS
def test_other_indices_are_detected_anew_and_update_notices_them(solver):
    def fun(x, order):
        return x**3 + 3 * x - x[order] - np.arange(N)

    first, second = np.roll(np.arange(N), 1), np.roll(np.arange(N), -1)
    for order in (first, second):
        result = solver.run(fun, np.ones(N), (order,), jac_sparsity="auto")
        assert_allclose(fun(result.x, order), 0, atol=1e-12)
    state = pickle.loads(pickle.dumps(solver.init(fun, np.ones(N), (first,), jac_sparsity="auto")))
    update = jax.jit(lambda order: solver.update(fun, state, (order,)))
    assert update(first).status == Status.RUNNING
    assert update(second).status == Status.INVALID_INPUT


def test_new_data_compiles_nothing(compilations):
    def solve(load):
        return newton_raphson.run(lambda x: tridiagonal(x) + load, -np.ones(N), jac_sparsity="auto")

    solve(np.zeros(N))
    before = compilations()
    assert solve(np.ones(N)).success
    assert compilations() == before


@SOLVERS
def test_a_full_row_and_column_take_no_square_of_memory(solver):
    n = 20_000
    tracemalloc.start()
    try:
        solve = jax.jit(lambda x: solver.run(arrow, x, jac_sparsity="auto"))
        program = solve.lower(np.ones(n)).compile()
        result = jax.block_until_ready(program(np.ones(n)))
        on_host = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.success
    assert_allclose(arrow(result.x), 0, atol=1e-12)
    assert on_host + program.memory_analysis().temp_size_in_bytes < n**2 / 4


def test_many_colours_with_no_reverse_mode():
    """The products are then taken a few at a time."""

    def fun(x):
        return arrow(lax.while_loop(lambda y: y[0] < 9, lambda y: 2 * y, x))

    x = np.linspace(1, 2, 100)
    state = gauss_newton.init(fun, x, jac_sparsity="auto")
    assert_allclose(state.jac.todense(), jax.jacfwd(fun)(x))


def test_pytrees_complex_numbers_and_a_batch():
    def fun(p, shift):
        return {"a": p["z"] ** 2 - shift * 1j, "b": p["t"] - abs(p["z"][:2]) ** 2}, p["t"].sum()

    def solve(shift):
        x0 = {"z": np.full(3, 1 + 0.5j), "t": np.zeros(2), "name": "held"}
        result = newton_raphson.run(fun, x0, (shift,), jac_sparsity="auto", has_aux=True)
        return result.x["z"], result.aux, result.jac.todense()

    z, total, jacobians = jax.vmap(solve)(np.array([2.0, 8.0]))
    assert_allclose(z, np.outer([1 + 1j, 2 + 2j], np.ones(3)))
    assert_allclose(total, [4, 16])
    assert jacobians.shape == (2, 8, 8)


def test_least_squares_takes_the_pattern():
    result = jqn.optimize.least_squares(
        tridiagonal, -jnp.ones(N), jac_sparsity=scipy.sparse.csr_array(BAND)
    )
    assert result.jac.nnz == BAND.sum()
    assert_allclose(tridiagonal(result.x), 0, atol=1e-9)


@SOLVERS
def test_it_runs_where_the_callback_must_copy(solver, monkeypatch):
    """That is so on an accelerator, whose callback's thread need not have x64 on."""
    monkeypatch.setattr("jqn._batching.experimental.own_cpu_sharding", lambda: None)
    result = solver.run(lambda x: 2 * tridiagonal(x), -np.ones(N + 1), jac_sparsity="auto")
    assert_allclose(tridiagonal(result.x), 0, atol=1e-13)


def test_an_infinite_entry_hides_no_missing_one():
    def fun(x):
        return jnp.stack([jnp.sqrt(x[0]) - 1, x[1] + x[2] - 3, x[2] - 1])

    state = newton_raphson.init(fun, np.zeros(3), jac_sparsity=np.eye(3))
    assert state.status == Status.INVALID_INPUT


def test_a_zero_that_a_banded_pattern_stores_counts():
    pattern = scipy.sparse.dia_array((np.zeros((3, 5)), [-1, 0, 1]), (5, 5))
    assert newton_raphson.run(tridiagonal, np.zeros(5), jac_sparsity=pattern).success


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(6))
    ref[...] = jnp.roll(x, 1)
    return x + ref[...] ** 2 / 8 - 1


def through_an_iterative_solve(x):
    return jax.scipy.sparse.linalg.cg(lambda v: 3 * v + v[::-1], x)[0] - 1


def with_random_indices(x):
    keys = jax.random.split(jax.random.key(0), 2)
    return x + x[jax.random.permutation(keys[1], 6)] ** 2 / 8 - 1


@pytest.mark.parametrize("fun", [through_a_ref, through_an_iterative_solve, with_random_indices])
def test_an_unusual_program_gets_its_whole_jacobian(fun):
    result = newton_raphson.run(fun, np.ones(6), jac_sparsity="auto")
    assert result.success
    assert_allclose(result.jac.todense(), jax.jacfwd(fun)(result.x), atol=1e-6)
