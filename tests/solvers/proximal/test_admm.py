"""ADMM against other solvers and scikit-learn."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from jax.scipy.linalg import cho_solve
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.linear_model import Lasso

import jqn
from jqn import Status, admm, prox
from tests.objectives import Spy, positive_definite, quadratic, step_until_stopped

RANDOM = np.random.default_rng(0)
DESIGN = RANDOM.normal(size=(60, 25))
TARGETS = DESIGN[:, :4] @ [3, -2, 1, 0.5] + 0.3 * RANDOM.normal(size=60)
SIGNAL = np.repeat([0.0, 2, -1, 1], 20) + 0.4 * RANDOM.normal(size=80)
DIFFERENCES = np.diff(np.eye(80), axis=0)


def misfit(w):
    return jnp.mean((DESIGN @ w - TARGETS) ** 2) / 2


def distance(x, target):
    return jnp.sum((x - target) ** 2) / 2


def factorise(step):
    return jnp.linalg.cholesky(DESIGN.T @ DESIGN / 60 + jnp.eye(25) / step)


def ridge(v, step, factor):
    return cho_solve((factor, True), DESIGN.T @ TARGETS / 60 + v / step)


def denoised(strength):
    """By the dual, which is a least-squares problem with bounds."""
    dual = scipy.optimize.lsq_linear(DIFFERENCES.T, SIGNAL, (-strength, strength), "bvls", 1e-15)
    return SIGNAL - DIFFERENCES.T @ dual.x


@pytest.mark.parametrize("options", [{}, {"x_step": ridge, "factorise": factorise}])
def test_a_lasso_agrees_with_owlqn_and_scikit_learn(options):
    result = admm.run(misfit, np.zeros(25), prox=prox.l1(0.1), **options)
    reference = Lasso(0.1, fit_intercept=False, tol=1e-14).fit(DESIGN, TARGETS).coef_
    other = jqn.owlqn.run(misfit, np.zeros(25), l1=0.1)
    assert result.success
    assert result.nit < 200
    assert_allclose(result.x, reference, atol=1e-7)
    assert_array_equal(result.x == 0, reference == 0)
    assert_allclose(result.fun, other.fun, rtol=1e-12)


def test_a_quadratic_in_a_box_agrees_with_lbfgsb():
    random = np.random.default_rng(1)
    args = positive_definite(random, 30, 1e3), 100 * random.normal(size=30)
    result = admm.run(quadratic, np.zeros(30), args, prox=prox.box(-1, 1))
    assert (result.success, result.violation) == (True, 0)
    assert_allclose(
        result.x, jqn.lbfgsb.run(quadratic, np.zeros(30), args, bounds=(-1, 1)).x, atol=1e-7
    )


@pytest.mark.parametrize(
    "A",
    [jnp.diff, DIFFERENCES, scipy.sparse.csr_array(DIFFERENCES)],
    ids=["function", "dense", "sparse"],
)
def test_total_variation_agrees_with_its_dual(A):
    result = admm.run(distance, SIGNAL, (SIGNAL,), prox=prox.l1(1.5), A=A)
    assert result.success
    assert_allclose(result.x, denoised(1.5), atol=1e-6)
    assert_allclose(result.fun, distance(result.x, SIGNAL) + 1.5 * abs(np.diff(result.x)).sum())


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_penalty_adapts_to_any_scale(dtype):
    def solve(scale):
        def fun(x):
            return scale * distance(x, dtype(SIGNAL))

        return admm.run(fun, np.zeros(80, dtype), prox=prox.l1(1.5 * scale), A=jnp.diff)

    result = jax.vmap(solve)(dtype([1e-10, 1e-4, 1, 1e4, 1e10]))
    assert result.success.all()
    assert_allclose(
        result.x, np.tile(denoised(1.5), (5, 1)), atol=1e-3 if dtype == np.float32 else 1e-5
    )


def test_it_takes_the_textbook_steps():
    rho, relaxation, z, u = 2.0, 1.5, np.zeros(25), np.zeros(25)
    options = {"rho": rho, "relaxation": relaxation, "adaptive": False, "maxiter": 10, "trace": "x"}
    result = admm.run(misfit, z, prox=prox.l1(0.1), x_step=ridge, factorise=factorise, **options)
    for row in result.trace.x[1:10]:
        x = relaxation * ridge(z - u, 1 / rho, factorise(1 / rho)) + (1 - relaxation) * z
        z = np.sign(x + u) * np.maximum(abs(x + u) - 0.1 / rho, 0)
        u = u + x - z
        assert_allclose(row, z, atol=1e-12)


def test_factors_are_kept_until_rho_changes():
    spy = Spy(factorise)
    result = admm.run(
        misfit, np.zeros(25), prox=prox.l1(0.1), x_step=ridge, factorise=spy, rho=1e-4
    )
    steps = np.array(spy.drain())
    assert result.success
    assert 1 < len(steps) < result.nit / 3
    assert np.diff(steps).all()


def test_neither_part_need_be_smooth():
    """Basis pursuit: the least |x| with matrix @ x = b."""
    matrix, sparse = DESIGN[:15], np.eye(25)[3] - 2 * np.eye(25)[7]
    inverse = np.linalg.pinv(matrix)
    plane = prox.projection(lambda v: v - inverse @ (matrix @ (v - sparse)))
    result = admm.run(lambda x: jnp.sum(abs(x)), np.zeros(25), prox=plane, x_step=prox.l1(1.0))
    assert (result.success, result.jac) == (True, None)
    assert_allclose(result.x, sparse, atol=1e-6)


def test_a_constraint_on_a_linear_map():
    result = admm.run(distance, np.zeros(80), (SIGNAL,), prox=prox.non_negative(), A=jnp.diff)
    assert result.success
    assert_allclose(result.x, scipy.optimize.isotonic_regression(SIGNAL).x, atol=1e-6)
    assert -np.diff(result.x).min() <= result.violation + 1e-15 < 1e-7


def test_constraints_that_disagree_are_no_success():
    sides = prox.box([1, None], [None, 0])
    result = admm.run(
        distance, [0.0], (0.0,), prox=sides, A=np.ones((2, 1)), ftol=1e-6, maxiter=500
    )
    assert not result.success
    assert result.violation >= 0.5


def test_a_map_onto_a_pytree():
    image = np.kron(np.eye(2), np.ones((3, 3)))
    result = admm.run(
        distance, image, (image,), prox=prox.l1(0.1), A=lambda x: (jnp.diff(x, axis=0), jnp.diff(x))
    )
    assert result.success
    assert_allclose(result.x, 0.2 / 3 + image * (1 - 0.4 / 3), atol=1e-6)


def test_derivatives_follow_finite_differences():
    @jax.jit
    def outputs(strength):
        result = admm.run(distance, SIGNAL, (SIGNAL,), prox=prox.l1(strength), A=jnp.diff)
        return jnp.append(result.x, result.fun)

    slopes = jax.jacfwd(outputs)(1.5)
    assert_allclose(slopes[:-1], (denoised(1.5001) - denoised(1.4999)) / 2e-4, atol=1e-6)
    assert_allclose(slopes[-1], abs(np.diff(denoised(1.5))).sum(), rtol=1e-6)


def test_derivatives_through_the_callers_x_step():
    def solve(target):
        return admm.run(
            distance,
            np.zeros(2),
            (target,),
            prox=prox.l1(0.5),
            x_step=lambda v, t, c: (v + t * c) / (1 + t),
        ).x

    assert_allclose(jax.jacrev(solve)(np.array([2.0, 0.2])), np.diag([1, 0]), atol=1e-8)


def test_update_keeps_a_matrix_and_needs_a_function_again():
    options = {"prox": prox.l1(1.5), "A": DIFFERENCES, "maxiter": 12}
    first = admm.init(distance, SIGNAL, (SIGNAL,), **options)
    last = step_until_stopped(admm, distance, first, (SIGNAL,), prox=prox.l1(1.5))[-1]
    assert last.status == Status.MAX_ITERATIONS
    assert_allclose(last.x, admm.run(distance, SIGNAL, (SIGNAL,), **options).x, atol=1e-9)
    state = admm.init(distance, SIGNAL, (SIGNAL,), prox=prox.l1(1.5), A=jnp.diff)
    with pytest.raises(ValueError, match="the A that init was given"):
        admm.update(distance, state, (SIGNAL,), prox=prox.l1(1.5))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"A": np.ones((3, 4))}, r"A has shape \(3, 4\), and x0 \(25,\)"),
        ({"relaxation": 2}, "below 2"),
        ({"rho": 0}, "rho"),
        ({"factorise": factorise}, "needs an x_step"),
        ({"x_step": prox.l1(), "A": jnp.diff}, "only with no A"),
    ],
)
@pytest.mark.quick
def test_mistakes_name_their_cause(options, message):
    with pytest.raises(ValueError, match=message):
        admm.run(misfit, np.zeros(25), prox=prox.l1(), **options)


@pytest.mark.parametrize("A", [None, np.diff(np.eye(25), axis=0)])
def test_a_quadratic_is_factorised_and_needs_no_inner_iterations(A):
    def disguised(w):
        return jnp.exp(jnp.log(misfit(w)))

    options = {"prox": prox.l1(0.1), "A": A, "gtol": 1e-7}
    direct, iterative = (admm.run(fun, np.zeros(25), **options) for fun in (misfit, disguised))
    assert direct.success
    assert direct.nfev <= 1 + direct.nit * (2 if A is None else 1) < iterative.nfev / 2
    assert_allclose(direct.x, iterative.x, atol=1e-6)


def test_a_quadratic_whose_gradient_comes_from_outside_jax():
    def jac(x):
        return jax.pure_callback(lambda x: np.asarray(x) - 3, x, x)

    result = admm.run(lambda x: distance(x, 3), np.zeros(2), prox=prox.l1(1.0), jac=jac, gtol=1e-8)
    assert_allclose(result.x, 2, atol=1e-7)


def test_a_quadratic_that_cannot_be_factorised_is_still_solved():
    """Neither f nor A sees the last variable, so H + ρ·AᵀA is singular."""
    result = admm.run(
        lambda x: distance(x[:3], np.array([3, 0.5, -2])),
        np.ones(4),
        prox=prox.l1(1.0),
        A=np.eye(3, 4),
    )
    assert result.success
    assert_allclose(result.x, [2, 0, -1, 1], atol=1e-7)


def test_no_success_far_out_along_a_direction_that_neither_f_nor_A_sees():
    def solve(design, targets):
        return admm.run(
            lambda x: distance(design @ x, targets), np.zeros(6), prox=prox.l1(0.1), A=jnp.diff
        )

    random = np.random.default_rng(0)
    designs, targets = random.normal(size=(200, 12, 6)), random.normal(size=(200, 12))
    designs -= designs.mean(2, keepdims=True)
    results = jax.vmap(solve)(designs, targets)
    assert results.success.mean() > 0.9
    # In terms of the differences, it is a lasso with a unique answer.
    for index in np.flatnonzero(results.success):
        steps = np.cumsum(designs[index, :, :0:-1], axis=1)[:, ::-1]
        lasso = Lasso(0.1 / 12, fit_intercept=False, tol=1e-14, max_iter=10**6)
        assert_allclose(
            np.diff(results.x[index]), lasso.fit(steps, targets[index]).coef_, atol=1e-4
        )


def test_total_variation_so_strong_that_the_answer_is_the_mean():
    """z stays 0, which asks for an ever larger ρ."""

    def solve(signal):
        return admm.run(distance, signal, (signal,), prox=prox.l1(1000.0), A=jnp.diff)

    signals = np.random.default_rng(0).normal(1, 2, (200, 12)).astype("float32")
    results = jax.vmap(solve)(signals)
    assert results.success.all()
    assert_allclose(results.x - signals.mean(1, keepdims=True), 0, atol=1e-3)
