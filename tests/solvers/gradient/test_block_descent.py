import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jqn import block_descent
from tests.objectives import Spy, bowl, positive_definite, quadratic

RANDOM = np.random.default_rng(0)
CENTRE = RANDOM.normal(size=6)


def blocks_visited(**options):
    """The variables that each trial point moves, with repeats dropped."""
    spy = Spy(bowl)
    block_descent.run(spy, np.zeros(6), (CENTRE,), maxiter=3, **options)
    moves = [tuple(np.flatnonzero(step)) for step in np.diff(spy.drain(), axis=0)]
    return [move for move, before in zip(moves, [None, *moves], strict=False) if move != before]


def test_blocks_are_visited_one_at_a_time_in_order():
    assert blocks_visited(blocks=[[4, 1], slice(2, 4), np.array([0, 5])]) == 3 * [
        (1, 4),
        (2, 3),
        (0, 5),
    ]
    assert blocks_visited(blocks=2) == 3 * [(0, 1, 2), (3, 4, 5)]


def test_a_random_order_is_a_new_shuffle_for_each_sweep():
    visited = blocks_visited(blocks=6, order="random", key=jax.random.key(0))
    first, second = np.reshape(visited[:12], (2, 6))
    assert_array_equal(np.sort([first, second]), [np.arange(6)] * 2)
    assert (first != second).any()


def test_leaves_of_very_different_scales_each_get_their_own_step():
    def fun(p):
        return 1e-3 * bowl(p["a"], CENTRE) + 1e5 * bowl(p["b"], -CENTRE)

    result = block_descent.run(fun, {"a": np.zeros(6), "b": np.zeros(6)}, gtol=1e-7)
    assert result.success
    assert result.nit < 100
    assert_allclose(result.x["a"], CENTRE, atol=1e-4)


@pytest.mark.parametrize("order", ["cyclic", "random"])
def test_coordinate_descent_solves_a_quadratic(order):
    args = positive_definite(RANDOM, 6, 30), CENTRE
    result = block_descent.run(
        quadratic, np.zeros(6), args, blocks=6, order=order, key=jax.random.key(1)
    )
    assert result.success
    assert_allclose(result.x, np.linalg.solve(*args), atol=1e-7)


def test_one_idle_block_does_not_meet_xtol():
    result = block_descent.run(lambda x: x[0] ** 2 + jnp.cosh(x[1]), [1e-7, 9], blocks=2, xtol=1e-3)
    assert abs(result.x[1]) < 1e-2


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"blocks": [[0, 1], [1, 2, 3, 4, 5]]}, ValueError, "exactly once"),
        ({"blocks": 7}, ValueError, "from 1 to"),
        ({"order": "greedy"}, ValueError, "cyclic"),
        ({"order": "random"}, TypeError, "key"),
    ],
)
@pytest.mark.quick
def test_bad_input_names_the_cause(options, error, message):
    with pytest.raises(error, match=message):
        block_descent.run(bowl, np.zeros(6), (CENTRE,), **options)
