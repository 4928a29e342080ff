"""The root finders, against closed forms and scipy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jqn import Status, brent, broyden, newton_raphson, secant
from jqn._linalg.damped import pseudo_inverse
from tests.objectives import Spy

OPEN = pytest.mark.parametrize("solver", [newton_raphson, secant, broyden])


@OPEN
def test_arctan_from_where_newton_diverges(solver):
    for x0 in (3.0, -40.0, 1e4):
        result = solver.run(jnp.arctan, x0)
        assert result.success
        assert abs(result.x) < 1e-10


@OPEN
def test_a_start_with_no_slope_and_roots_at_any_scale(solver):
    for root in (1.0, 1e-7, 1e9):
        for x0 in (0.0, 1.0):
            result = solver.run(lambda x, c: x**2 - c, x0, (root**2,))
            assert result.success
            assert_allclose(abs(result.x), root, rtol=1e-9)


@OPEN
def test_a_complex_root(solver):
    result = solver.run(lambda z: z**2 + 4, 1 + 1j)
    assert result.success
    assert_allclose(result.x, 2j, atol=1e-9)


@pytest.mark.parametrize("solver", [newton_raphson, broyden])
def test_a_singular_jacobian(solver):
    result = solver.run(lambda p: {"u": (p[0] - 1) ** 2, "v": (p[1] - 2) ** 2}, (2.0, 2.0))
    assert result.success
    assert_allclose(result.x, [1, 2], atol=1e-5)
    assert set(result.fun) == {"u", "v"}


@pytest.mark.parametrize("solver", [newton_raphson, broyden])
def test_a_steep_equation_does_not_excuse_the_others(solver):
    def fun(x):
        return jnp.append(x[:-1] + x.sum() - 41, x.prod() - 1)

    result = solver.run(fun, np.full(40, 5.0))
    assert result.success == (np.abs(fun(result.x)).max() < 1e-9)


@pytest.mark.parametrize("solver", [newton_raphson, broyden])
def test_the_derivative_of_a_system_that_is_not_symmetric(solver):
    matrix = np.array([[0.0, 2.0], [-1.0, 0.5]])
    slopes = jax.jacrev(lambda b: solver.run(lambda x: matrix @ x - b, np.zeros(2)).x)(np.ones(2))
    assert_allclose(slopes, np.linalg.inv(matrix), atol=1e-12)


@pytest.mark.parametrize("solver", [newton_raphson, broyden])
def test_equations_of_very_different_scales_in_float32(solver):
    def fun(p, scales):
        return scales * jnp.array([p[0] + p[1] - 3, p[0] * p[1] - 2])

    for scales in np.float32([[1, 1e-7], [1e-7, 1], [1e7, 1]]):
        result = solver.run(fun, np.float32([0, 5]), (scales,))
        assert result.success
        assert_allclose(result.x, [1, 2], atol=1e-5)


@pytest.mark.parametrize("solver", [newton_raphson, secant, brent])
def test_a_root_blurred_by_cancellation_in_large_units(solver):
    x0, targets = (
        np.float32([0, 1] if solver is brent else 0.5),
        np.linspace(1001, 1050, 200, dtype="f4"),
    )
    results = jax.vmap(lambda c: solver.run(lambda x: 1000 * jnp.exp(x) - c, x0))(targets)
    assert results.success.all()
    assert_allclose(results.x, np.log(np.float64(targets) / 1000), atol=1e-5)


@OPEN
def test_a_near_miss_or_a_start_on_a_pole_is_no_root(solver):
    for centre, height in np.float32([[0, 1e-6], [1e5, 1]]):
        result = solver.run(
            lambda x, c, h: (x - c) ** 2 + h, centre + np.float32(1), (centre, height)
        )
        assert not result.success
    result = solver.run(lambda x: jnp.tan(x) - 1, np.float32(np.pi / 2))
    assert not result.success or abs(result.fun) < 1e-4


def test_a_root_with_an_infinite_slope_or_a_custom_vjp():
    assert newton_raphson.run(jnp.sqrt, 0.0).success
    square = jax.custom_vjp(jnp.square)
    square.defvjp(lambda x: (x**2, x), lambda x, cotangent: (2 * x * cotangent,))
    assert_allclose(
        jax.grad(lambda a: newton_raphson.run(lambda x: square(x) - a, 1.0).x)(4.0), 0.25
    )


def test_brent_takes_no_fading_tail_for_a_root():
    assert abs(brent.run(lambda x: x * jnp.exp(-x * x), (-1, 10)).x) < 1e-20
    assert brent.run(lambda x: jnp.exp(-x), (0, 100)).status == Status.INVALID_INPUT
    assert abs(brent.run(lambda x: (x - 1) ** 5, (0, 3), xtol=1e-12).x - 1) <= 1e-12


def test_newton_raphson_takes_newtons_steps():
    result = newton_raphson.run(lambda x: x**2 - 2, 1.0, trace="x", maxiter=9)
    assert_allclose(result.trace.x[:4], [1, 3 / 2, 17 / 12, 577 / 408], rtol=1e-14)
    assert_allclose(result.jac, 2 * result.x)
    assert result.cost is None


def test_secant_takes_the_secants_steps():
    spy = Spy(lambda x: x**2 - 2)
    assert secant.run(spy, 2.0, x1=1.0).success
    assert_allclose(spy.drain()[:5], [2, 1, 4 / 3, 10 / 7, 41 / 29], rtol=1e-14)


def test_broyden_solves_a_black_box():
    def fun(x):
        return jax.pure_callback(lambda x: np.cos(x)[::-1] - [1, 2] * np.asarray(x), x, x)

    result = broyden.run(fun, np.zeros(2))
    assert (result.success, result.jac) == (True, None)
    assert np.abs(fun(result.x)).max() < 1e-10


@pytest.mark.parametrize("n", [100, 100_000], ids=["dense", "limited"])
def test_broyden_on_a_large_system(n):
    def fun(x):
        padded = jnp.pad(x, 1)
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    result = broyden.run(fun, -np.ones(n))
    assert result.success
    assert result.nfev < 300
    assert np.abs(fun(result.x)).max() < 1e-10


@pytest.mark.parametrize(
    ("fun", "bracket", "root"),
    [
        (lambda x: jnp.cos(x) - x, (0, 1), 0.7390851332151607),
        (lambda x: jnp.exp(x) - 1e5, (50, -50), np.log(1e5)),
        (lambda x: jnp.cbrt(x**2 - 2), (0, 9), 2**0.5),
        (lambda x: jnp.tanh(1e6 * (x**2 - 2)), (0, 9), 2**0.5),
        (lambda x: (x**2 - 2) ** 9, (0, 9), 2**0.5),
        (lambda x: jnp.log(x) + 30, (0, 1e9), np.exp(-30)),
    ],
)
def test_brent_closes_on_a_root_as_quickly_as_scipy(fun, bracket, root):
    result = brent.run(fun, bracket=bracket)
    _, theirs = scipy.optimize.brentq(fun, *bracket, xtol=1e-300, maxiter=999, full_output=True)
    assert result.success
    assert abs(result.x - root) <= 1e-14 * root
    assert result.nfev <= 1.2 * theirs.function_calls + 2


def test_brent_with_a_loose_xtol_still_tells_a_root_from_a_pole():
    result = brent.run(lambda x: jnp.cbrt(x**2 - 2), (0, 9), xtol=1e-2)
    assert result.status == Status.CONVERGED_XTOL
    assert 1e-9 < abs(result.x - 2**0.5) <= 1e-2
    pole = brent.run(lambda x: jnp.tan(x), (1, 2), xtol=1e-2)
    assert pole.status == Status.NO_PROGRESS
    assert "pole" in pole.message


def test_brent_at_the_ends_of_its_bracket():
    def fun(x):
        return x - 5

    missed = brent.run(fun, (0, 2))
    assert (missed.status, missed.x) == (Status.INVALID_INPUT, 2)
    assert "same sign" in missed.message
    for bracket in [(5, 9), (9, 5), (0, 5), np.array([-1e300, 1e300])]:
        result = brent.run(fun, bracket)
        assert result.success
        assert_allclose(result.x, 5, rtol=1e-15)


def test_keplers_equation_under_vmap():
    anomaly, eccentricity = np.random.default_rng(0).uniform(0, [[6], [0.99]], (2, 1000))

    def solve(mean, e):
        def fun(x):
            return x - e * jnp.sin(x) - mean

        bracket = (mean - 1, mean + 1)
        return newton_raphson.run(fun, mean), secant.run(fun, mean), brent.run(fun, bracket)

    for result in jax.vmap(solve)(anomaly - eccentricity * np.sin(anomaly), eccentricity):
        assert result.success.all()
        assert_allclose(result.x, anomaly, atol=1e-9)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda: newton_raphson.run(jnp.sum, np.ones(3)), ValueError, "levenberg_marquardt"),
        (lambda: newton_raphson.run(jnp.sin, np.ones(3), size_limit=2), ValueError, "broyden"),
        (lambda: newton_raphson.run(jnp.sin, 1.0, ftol=-1), ValueError, "ftol"),
        (lambda: broyden.run(jnp.sin, 1.0, memory=0), ValueError, "memory"),
        (lambda: broyden.run(jnp.sin, 1.0, gtol=1e-3), TypeError, "gtol"),
        (lambda: secant.run(jnp.sin, np.ones(3)), ValueError, "vmap"),
        (lambda: brent.run(jnp.sin, 1.0), ValueError, "pair"),
        (lambda: brent.run(jnp.sin, (np.ones(3), np.ones(3))), ValueError, "vmap"),
    ],
)
@pytest.mark.quick
def test_mistakes_are_named(call, error, message):
    with pytest.raises(error, match=message):
        call()


@pytest.mark.parametrize(("n", "rank"), [(5, 5), (5, 3), (20, 17)])
def test_the_pseudo_inverse_is_numpys(n, rank):
    random = np.random.default_rng(0)
    matrix = random.normal(size=(n, rank)) @ random.normal(size=(rank, n))
    matrix /= np.linalg.norm(matrix, axis=0)
    assert_allclose(jax.jit(pseudo_inverse)(matrix.T), np.linalg.pinv(matrix), atol=1e-7)
