"""BFGS, DFP, SR1 and self-scaled Broyden."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from sklearn.datasets import load_breast_cancer
from sklearn.preprocessing import StandardScaler

import jqn
from jqn import Result, Status, bfgs, dfp, sr1, ssbroyden
from jqn._batching.jaxprs import equations
from jqn.solvers.quasi_newton.dense import Secant
from tests.objectives import bowl, positive_definite, quadratic, rosenbrock

SOLVERS = {"bfgs": bfgs, "dfp": dfp, "sr1": sr1, "ssbroyden": ssbroyden}
each_family = pytest.mark.parametrize("name", SOLVERS)


def updated(name, inverse, s, y):
    hy, sbs = inverse @ y, s @ np.linalg.solve(inverse, s)
    change = getattr(getattr(jqn, name), f"{name}_update")(
        Secant(*map(jnp.asarray, (s, y, hy, s @ y, sbs)))
    )
    assert change.is_safe
    return np.array(change.scale * inverse + np.outer(change.u, s) + np.outer(change.v, hy))


@given(seed=st.integers(0, 2**32))
def test_the_updates_are_the_textbook_ones(seed):
    random = np.random.default_rng(seed)
    inverse, s = positive_definite(random, 5, 30), random.normal(size=5)
    y, hessian = positive_definite(random, 5, 30) @ s, np.linalg.inv(inverse)
    # Each is stated for the Hessian, which the code never forms.
    bs, error, reflection = hessian @ s, y - hessian @ s, np.eye(5) - np.outer(y, s) / (s @ y)
    expected = {
        "bfgs": hessian - np.outer(bs, bs) / (s @ bs) + np.outer(y, y) / (s @ y),
        "dfp": reflection @ hessian @ reflection.T + np.outer(y, y) / (s @ y),
        "sr1": hessian + np.outer(error, error) / (error @ s),
    }
    for name, matrix in expected.items():
        assert_allclose(updated(name, inverse, s, y) @ matrix, np.eye(5), atol=1e-8)
    assert np.linalg.eigvalsh(updated("ssbroyden", inverse, s, y)).min() > 0


@each_family
def test_every_iteration_meets_the_secant_equation_with_a_symmetric_matrix(name):
    solver, (x0, centre) = SOLVERS[name], np.random.default_rng(0).normal(size=(2, 7))
    state = solver.init(bowl, x0, (centre,))
    for _ in range(6):
        old, state = state, solver.update(bowl, state, (centre,))
        matrix = Result(state).hess_inv.todense()
        assert_allclose(matrix @ (state.jac - old.jac), state.x - old.x, atol=1e-10)
        assert_allclose(matrix, matrix.T, atol=1e-12)


@each_family
def test_exact_searches_end_on_a_quadratic_in_n_steps(name):
    random = np.random.default_rng(0)
    matrix, vector = positive_definite(random, 6, 50), random.normal(size=6)
    x, inverse = np.zeros(6), np.eye(6) / 100
    for _ in range(6):
        gradient = matrix @ x - vector
        direction = inverse @ gradient
        s = -(gradient @ direction) / (direction @ matrix @ direction) * direction
        x, inverse = x + s, updated(name, inverse, s, matrix @ s)
    assert_allclose(x, np.linalg.solve(matrix, vector), atol=1e-9)
    if name != "ssbroyden":  # Its scaling undoes the earlier secant equations.
        assert_allclose(inverse @ matrix, np.eye(6), atol=1e-7)


def test_sr1_ends_on_a_quadratic_in_n_plus_one_steps_with_any_search():
    random = np.random.default_rng(1)
    args = positive_definite(random, 6, 50), random.normal(size=6)
    result = sr1.run(quadratic, np.zeros(6), args, gtol=1e-9)
    assert result.success
    assert result.nit <= 7


def test_sr1_skips_a_pair_whose_denominator_vanishes():
    s, y = jnp.array([1.0, 1.0]), jnp.array([1.0, 0.0])
    assert not jqn.sr1.sr1_update(Secant(s, y, y, s @ y, s @ s)).is_safe


def test_sr1_descends_while_its_matrix_is_indefinite():
    states = [sr1.init(rosenbrock, np.array([-1.2, 1.0]))]
    while states[-1].status == Status.RUNNING:
        states.append(sr1.update(rosenbrock, states[-1]))
    lowest = [np.linalg.eigvalsh(Result(state).hess_inv.todense())[0] for state in states]
    assert min(lowest) < 0
    assert (np.diff([state.fun for state in states]) <= 0).all()
    assert_allclose(states[-1].x, 1, atol=1e-6)


def test_hess_inv_gives_standard_errors_of_a_logistic_fit():
    features, labels = load_breast_cancer(return_X_y=True)
    design = np.c_[StandardScaler().fit_transform(features[:, [0, 1, 4, 8]]), np.ones(len(labels))]
    result = bfgs.run(
        lambda w: jnp.sum(jnp.logaddexp(0, (1 - 2 * labels) * (design @ w))), np.zeros(5)
    )
    p = 1 / (1 + np.exp(-design @ result.x))
    exact = np.diag(np.linalg.inv(design.T * (p * (1 - p)) @ design)) ** 0.5
    assert_allclose(np.diag(result.hess_inv.todense()) ** 0.5, exact, rtol=0.1)


@each_family
def test_an_iteration_has_no_product_of_two_matrices(name):
    solver, n = SOLVERS[name], 40
    jaxpr = jax.make_jaxpr(lambda state: solver.update(rosenbrock, state))(
        jax.eval_shape(lambda: solver.init(rosenbrock, np.zeros(n)))
    )
    (jaxpr,) = (e.params["job"].jaxpr for e in equations(jaxpr) if "job" in e.params)
    products = [e for e in equations(jaxpr) if e.primitive.name == "dot_general"]
    assert products
    assert all(min(atom.aval.ndim for atom in e.invars) == 1 for e in products)
    assert max(atom.aval.size for e in equations(jaxpr) for atom in e.outvars) == n * n


def test_an_exact_hess_inv0_solves_a_quadratic_in_one_step():
    random = np.random.default_rng(0)
    matrix, vector = positive_definite(random, 4, 1e3), random.normal(size=4)
    for hessian, given_as in [(matrix, np.linalg.inv(matrix)), (np.eye(4) * 4, 0.25)]:
        result = bfgs.run(quadratic, np.zeros(4), (hessian, vector), hess_inv0=given_as)
        assert (result.success, result.nit) == (True, 1)


@pytest.mark.parametrize(
    ("hess_inv0", "message"),
    [(-1.0, "positive definite"), ([[1, 0], [0.5, 1]], "symmetric"), (np.ones(3), "shape")],
)
@pytest.mark.quick
def test_a_bad_hess_inv0_names_the_cause(hess_inv0, message):
    with pytest.raises(ValueError, match=message):
        bfgs.run(rosenbrock, np.zeros(2), hess_inv0=hess_inv0)


@pytest.mark.quick
def test_a_large_problem_is_refused_unless_the_limit_is_lifted():
    with pytest.raises(ValueError, match=r"size_limit=5000.*jqn\.lbfgs"):
        bfgs.run(rosenbrock, np.zeros(5001))
    shapes = jax.eval_shape(lambda: bfgs.run(rosenbrock, np.zeros(5001), size_limit=None).x)
    assert shapes.shape == (5001,)
