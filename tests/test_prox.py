"""Each prox against its definition: no point does better on g(x) + ‖x - v‖² / 2t."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

from jqn import prox

SHAPE = (3, 4)
WEIGHTS, LABELS = np.linspace(0, 2, 12).reshape(SHAPE), np.arange(12).reshape(SHAPE) % 5


def indicator(holds):
    return 0 if holds else np.inf


# Each with its value, written apart in NumPy.
PROXES = {
    "l1": (prox.l1(WEIGHTS), lambda x: np.sum(WEIGHTS * abs(x))),
    "squared_l2": (prox.squared_l2(1.5), lambda x: 0.75 * np.sum(abs(x) ** 2)),
    "elastic_net": (prox.elastic_net(0.5, 2), lambda x: np.sum(abs(x) / 2 + abs(x) ** 2)),
    "one group": (prox.group_lasso(2.0), lambda x: 2 * np.linalg.norm(x)),
    "rows": (prox.group_lasso(1.0, axis=1), lambda x: np.linalg.norm(x, axis=1).sum()),
    "labels": (
        prox.group_lasso(1.0, LABELS),
        lambda x: sum(np.linalg.norm(x[k == LABELS]) for k in range(5)),
    ),
    "nuclear_norm": (prox.nuclear_norm(0.7), lambda x: 0.7 * np.linalg.norm(x, "nuc")),
}
SETS = {
    "box": (prox.box(-0.5, WEIGHTS), lambda x: indicator(np.all((x >= -0.5) & (x <= WEIGHTS)))),
    "non_negative": (prox.non_negative(), lambda x: indicator(np.all(x >= 0))),
    "ball": (
        prox.projection(optax.projections.projection_l2_ball, 2.0),
        lambda x: indicator(np.linalg.norm(x) <= 2 + 1e-12),
    ),
}


@pytest.mark.parametrize(
    ("name", "unit"), [(name, 0) for name in PROXES | SETS] + [(name, 1j) for name in PROXES]
)
@given(seed=st.integers(0, 2**32), step=st.floats(0.01, 10))
def test_definition(name, unit, seed, step):
    operator, value = (PROXES | SETS)[name]
    random = np.random.default_rng(seed)

    def draw():
        return random.normal(size=SHAPE) + unit * random.normal(size=SHAPE)

    def objective(x):
        return value(x) + np.sum(abs(x - v) ** 2) / (2 * step)

    v = draw()
    best = np.array(operator(v, step))
    assert_allclose([operator.value(best), operator.value(v)], [value(best), value(v)], atol=1e-12)
    assert np.isfinite(value(best))
    for distance in np.geomspace(1e-4, 1, 5):
        nearby = best + distance * draw()
        for rival in (
            nearby,
            np.array(operator(v + distance * draw(), step)),
            (1 + distance) * best,
        ):
            # The objective is strongly convex, so a rival loses by at least this.
            margin = np.sum(abs(rival - best) ** 2) / (2 * step)
            assert objective(rival) >= objective(best) + margin - 1e-10


def test_parameters_follow_the_pytree():
    x = {"w": (np.array([3.0, -0.5]), np.float32(2)), "bias": 0.25}
    shrunk = prox.l1({"w": 1.0, "bias": 0})(x)
    assert_array_equal([*shrunk["w"][0], shrunk["w"][1], shrunk["bias"]], [2, 0, 1, 0.25])
    assert shrunk["w"][1].dtype == np.float32
    assert prox.box({"w": None, "bias": 1})(x)["bias"] == 1


def test_a_group_at_zero_has_a_finite_derivative():
    assert_array_equal(jax.jacrev(prox.group_lasso(1.0))(jnp.zeros(3)), 0)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda: prox.l1(-1), "at least 0"),
        (lambda: prox.box(1, np.array([2, 0])), "no room"),
        (lambda: prox.l1(np.ones(3))(np.ones(2)), "shape"),
        (lambda: prox.l1({"a": 1})({"b": 1.0}), "structure of x"),
        (lambda: prox.group_lasso(1, [0, 1])(np.ones(3)), "groups has shape"),
        (lambda: prox.group_lasso(1, [[0, 1], [2]]), "not lists of indices"),
        (lambda: prox.nuclear_norm()(np.ones(3)), "needs a matrix"),
    ],
)
def test_bad_input_names_the_cause(use, message):
    with pytest.raises(ValueError, match=message):
        use()
