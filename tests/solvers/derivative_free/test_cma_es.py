import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from bench.problems.bbob_functions import Instance, ellipsoid, rastrigin
from jqn import Status, cma_es
from jqn._problem import Box
from jqn.solvers.derivative_free.folding import fold

KEY = jax.random.key(0)


@pytest.mark.quick
def test_it_learns_a_rotated_ellipsoid_as_fast_as_the_literature():
    """Without the active update this takes about 6,000 evaluations (Hansen and Ros, 2010)."""
    case = Instance.draw(10, 0)
    result = cma_es.run(lambda x: case.value(ellipsoid, x, jnp), case.x0, key=KEY, maxfev=5000)
    assert result.fun - case.lowest < 1e-8
    assert (result.status, result.success) == (Status.MAX_EVALUATIONS, False)


def test_growing_populations_find_the_minimum_of_rastrigins_function():
    case = Instance.draw(5, 0)
    # The minimum is at 3.99 in one variable. With a bound at 5, only half of all keys find it.
    result = cma_es.run(
        lambda x: case.value(rastrigin, x, jnp), case.x0, key=KEY, bounds=(-10, 10), maxfev=300_000
    )
    assert result.status == Status.SCHEDULE_FINISHED
    assert_allclose(result.x, case.optimum, atol=1e-6)
    assert result.nfev / result.nit > 100


def test_a_large_problem_keeps_no_matrix():
    scales = np.geomspace(1, 30, 300)
    result = cma_es.run(
        lambda x: jnp.sum((scales * (x - 1)) ** 2), np.zeros(300), key=KEY, xtol=1e-5
    )
    assert result.status == Status.CONVERGED_XTOL
    assert_allclose(result.x, 1, atol=1e-3)
    assert max(leaf.size for leaf in jax.tree.leaves(result.state)) == 300


def test_float32_learns_a_condition_number_beyond_its_precision():
    rotation = np.float32(np.linalg.qr(np.random.default_rng(0).normal(size=(40, 40)))[0])
    scales = np.float32([3e4] + [1] * 39)
    result = cma_es.run(
        lambda x: jnp.sum((scales * (rotation @ x)) ** 2),
        np.ones(40, np.float32),
        key=KEY,
        ftol=1e-12,
    )
    assert result.status == Status.CONVERGED_FTOL
    assert_allclose(result.x, 0, atol=1e-4)


def test_a_generation_is_one_call_of_a_callback_that_takes_batches():
    shapes = []

    def on_host(x):
        shapes.append(x.shape)
        return np.sum(np.asarray(x) ** 2, -1)

    def fun(x):
        like = jax.ShapeDtypeStruct((), x.dtype)
        return jax.pure_callback(on_host, like, x, vmap_method="expand_dims")

    assert cma_es.run(fun, np.ones(2), key=KEY, population=3000, maxfev=6002).nfev == 6002
    assert shapes == [(2,), (3000, 2), (3000, 2), (2,)]


def test_the_fold_is_continuous_stays_inside_and_leaves_the_middle_alone():
    box = Box(np.array([0, -np.inf, 2.0]), np.array([1, 3, 2.0]))
    points = np.linspace(-7, 7, 14_001)[:, None] + np.zeros(3)
    folded = np.asarray(fold(points, box, np.ones(3)))
    assert np.all((folded >= box.lower) & (folded <= box.upper))
    assert abs(np.diff(folded, axis=0)).max() < 1.001e-3
    assert_allclose([folded[:, 0].min(), folded[:, 1].max()], [0, 3], atol=1e-12)
    assert np.all(folded[7200:7800, :2] == points[7200:7800, :2])


@pytest.mark.parametrize(
    ("options", "error", "words"),
    [
        ({"population": 3}, ValueError, "population must be at least 4"),
        ({"population": 8.0}, TypeError, "population sets a shape"),
        ({"sigma0": 0.0}, ValueError, "sigma0 must be positive"),
        ({"key": 0}, TypeError, "jax.random.key"),
    ],
)
@pytest.mark.quick
def test_a_mistake_names_its_cause(options, error, words):
    with pytest.raises(error, match=words):
        cma_es.run(jnp.sum, np.ones(2), **{"key": KEY} | options)
