import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose, assert_array_equal

from jqn import external, levenberg_marquardt, optimize
from jqn.optimize import OptimizeWarning, curve_fit

RANDOM = np.random.default_rng(0)
T = np.arange(12.0)
Y = np.round(50 * np.exp(-0.3 * T) + 5 + RANDOM.normal(size=12))
COVARIANCE = 0.5 ** abs(T[:, None] - T)
P0 = [40, 0.5, 1]
TIGHT = {"xtol": 1e-14, "ftol": 1e-14}


def decay(t, height, rate, floor, xp=jnp):
    return height * xp.exp(-rate * t) + floor


def numpy_decay(t, height, rate, floor):
    return decay(t, height, rate, floor, np)


def assert_same_fit(ours, theirs, rtol=1e-4):
    assert_allclose(ours[0], theirs[0], rtol=rtol / 10)
    assert_allclose(ours[1], theirs[1], rtol=rtol)


@pytest.mark.parametrize(
    "call",
    [
        pytest.param({}, marks=pytest.mark.quick),
        {"sigma": 1 + T, "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"bounds": (0, [45, 1, 9])},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.5},
    ],
)
def test_curve_fit_agrees_with_scipy(call):
    with np.errstate(over="ignore"):
        theirs = scipy.optimize.curve_fit(numpy_decay, T, Y, P0, **call, **TIGHT)
    assert_same_fit(curve_fit(decay, T, Y, P0, **call), theirs)


def test_a_numpy_model_and_the_full_output():
    ours = curve_fit(external(numpy_decay), T, Y, P0, full_output=True)
    theirs = scipy.optimize.curve_fit(numpy_decay, T, Y, P0, full_output=True, **TIGHT)
    assert_same_fit(ours, theirs)
    assert (ours[2].keys(), ours[4] in (1, 2, 3, 4)) == (theirs[2].keys(), True)
    assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], atol=1e-5)


def test_data_comes_as_it_is():
    clean = curve_fit(decay, T, Y, P0)
    t, y = np.append(T, 3.0), np.append(Y, 1e6)
    table = pd.DataFrame(
        {"t": t, "y": pd.array([*Y.astype(int), None], "Int64")}, index=np.arange(13)[::-1]
    )
    for data, options in [
        ((range(12), Y.astype(int).tolist()), {}),
        ((T.astype(">i2"), Y.astype(np.uint8)), {}),
        ((t, np.ma.masked_greater(y, 100)), {}),
        ((np.ma.masked_invalid(np.append(T, np.inf)), y), {}),
        ((table.t, table.y), {"nan_policy": "omit"}),
    ]:
        for ours, theirs in zip(curve_fit(decay, *data, P0, **options), clean, strict=True):
            assert_array_equal(ours, theirs)
    with pytest.raises(ValueError, match="nan_policy"):
        curve_fit(decay, table.t, table.y, jnp.array(P0))


@pytest.mark.parametrize("sigma", [1 + T, COVARIANCE])
def test_a_batch_leaves_out_missing_points_and_a_failure_is_nan(sigma):
    ts, ys = np.tile(T, (4, 1)), Y + RANDOM.normal(size=(4, 12))
    ys[0, [2, 5]] = ts[1, 0] = ys[2] = np.nan
    p, covariance = jax.vmap(lambda t, y: curve_fit(decay, t, y, P0, sigma, nan_policy="omit"))(
        ts, ys
    )
    assert np.isnan([*p[2], *covariance[2].ravel()]).all()
    for k in (0, 1, 3):
        theirs = scipy.optimize.curve_fit(
            numpy_decay, ts[k], ys[k], P0, sigma, nan_policy="omit", **TIGHT
        )
        assert_same_fit((p[k], covariance[k]), theirs)


def test_the_derivative_of_a_line_by_its_data_is_the_pseudoinverse():
    slopes = jax.jacrev(lambda y: curve_fit(lambda t, a, b: a * t + b, T, y)[0])(Y)
    assert_allclose(slopes, np.linalg.pinv(np.stack([T, 1 + 0 * T], 1)), atol=1e-12)


def test_it_raises_and_warns_where_scipy_does():
    with pytest.raises(RuntimeError, match="Optimal parameters not found"):
        curve_fit(decay, T, Y, P0, maxfev=2)
    with pytest.warns(OptimizeWarning, match="could not be estimated"):
        assert np.isinf(curve_fit(lambda t, a, b: (a + b) * jnp.asarray(t), T, Y)[1]).all()


def cube_root_loss(z):
    return jnp.stack([3 * jnp.cbrt(1 + z) - 3, (1 + z) ** (-2 / 3), -2 / 3 * (1 + z) ** (-5 / 3)])


@pytest.mark.parametrize("loss", ["linear", "cauchy", cube_root_loss])
def test_least_squares_has_scipys_fields(loss):
    call = {"bounds": (0, [45, 1, 9]), "loss": loss, "f_scale": 2.0}
    ours = optimize.least_squares(lambda p: decay(T, *p) - Y, P0, **call)
    call["loss"] = (lambda z: np.array(loss(z))) if callable(loss) else loss
    theirs = scipy.optimize.least_squares(
        lambda p: numpy_decay(T, *p) - Y, P0, **call, **TIGHT, gtol=1e-14
    )
    assert (ours.keys(), ours.success, ours.status > 0) == (theirs.keys(), True, True)
    for name in ("x", "cost", "fun", "jac", "grad", "active_mask"):
        assert_allclose(ours[name], theirs[name], rtol=1e-4, atol=1e-4, err_msg=name)


def test_a_sparse_numpy_function_takes_a_few_calls_for_each_jacobian():
    calls = []

    def fun(x):
        calls.append(1)
        return (3 - x) * x + 1 - np.append(0, x[:-1]) - 2 * np.append(x[1:], 0)

    pattern = scipy.sparse.diags_array([1.0, 1, 1], offsets=[-1, 0, 1], shape=(6000, 6000))
    result = optimize.least_squares(external(fun), -np.ones(6000), jac_sparsity=pattern)
    assert (result.success, scipy.sparse.issparse(result.jac), len(calls) < 200) == (
        True,
        True,
        True,
    )
    assert abs(fun(result.x)).max() < 1e-12


@pytest.mark.parametrize("shape", [(12, 5), (5, 12), (60, 30)])
def test_linear_problems_agree_with_scipy(shape):
    for seed in range(10):
        random = np.random.default_rng(seed)
        A, b = (
            random.normal(size=shape) * 10 ** random.uniform(-3, 3, shape[1]),
            random.normal(size=shape[0]),
        )
        A[:, 0] *= seed % 2
        (x, norm), (_, least) = optimize.nnls(jnp.array(A), b), scipy.optimize.nnls(A, b)
        assert x.min() >= 0
        assert_allclose([norm, np.linalg.norm(A @ x - b)], least, atol=1e-9)
        ours = optimize.lsq_linear(jnp.array(A), b, (-0.1, 1))
        assert ours.success
        assert ours.cost <= scipy.optimize.lsq_linear(A, b, (-0.1, 1), "bvls").cost + 1e-9


def test_linprog_agrees_with_highs():
    call = {"A_ub": [[-3, 1, 0], [1, 2, 1]], "b_ub": [6, 4], "A_eq": [[0, 1, 1]], "b_eq": [-1]}
    call["bounds"] = [(None, None), (-3, None), (0, 5)]
    ours, theirs = (m.linprog(jnp.array([-1, 4, 0]), **call) for m in (optimize, scipy.optimize))
    assert (ours.status, ours.success) == (0, True)
    for name in ("x", "fun", "slack", "con"):
        assert_allclose(ours[name], theirs[name], atol=1e-9)
    for name in ("lower", "upper", "eqlin", "ineqlin"):
        assert_allclose(ours[name].marginals, theirs[name].marginals, atol=1e-9)
    assert_allclose(
        jax.grad(lambda c: optimize.linprog(c, **call).fun)(jnp.array([-1.0, 4, 0])), theirs.x
    )
    failures = [
        optimize.linprog(jnp.ones(1), [[1]], [-1]),
        optimize.linprog(-jnp.ones(1)),
        optimize.linprog(jnp.ones(1), bounds=(2, 1)),
    ]
    assert [(result.status, result.x) for result in failures] == [(2, None), (3, None), (2, None)]
    with pytest.warns(optimize.TracingWarning, match="no integer"):
        assert optimize.linprog(-jnp.ones(1), [[2]], [5], integrality=1).x == 2


def test_a_table_a_column_vector_and_traced_bounds():
    table, clean = pd.DataFrame({"t": T, "y": Y}), curve_fit(decay, T, Y, P0)
    assert_same_fit(
        curve_fit(lambda at, *p: decay(at["t"], *p), table, table[["y"]], P0), clean, 1e-9
    )
    with pytest.raises(ValueError, match="12 values, for 11 points"):
        curve_fit(decay, T, Y[1:], P0)
    height = jax.jit(lambda most: curve_fit(decay, T, Y, P0, bounds=(0, [most, 1, 9]))[0][0])
    assert 0 < 45 - height(45.0) < 2e-14  # As in scipy, "trf" stays inside.


@pytest.mark.parametrize("front", ["curve_fit", "levenberg_marquardt"])
def test_a_covariance_has_a_gradient(front):
    t = np.linspace(0, 1, 12)
    y = 2 * np.exp(-t) + 0.05 * np.sin(50 * t)

    def decay(t, height, rate):
        return height * jnp.exp(-rate * t)

    def variance(y):
        if front == "curve_fit":
            return optimize.curve_fit(decay, t, y, p0=np.ones(2))[1][1, 1]
        fit = levenberg_marquardt.run(lambda p: decay(t, *p) - y, np.ones(2))
        return fit.covariance[1, 1]

    def by_scipy(y):
        tight = {"ftol": 1e-14, "xtol": 1e-14}
        return scipy.optimize.curve_fit(decay, t, y, p0=np.ones(2), **tight)[1][1, 1]

    expected = [(by_scipy(y + step) - by_scipy(y - step)) / 2e-3 for step in 1e-3 * np.eye(12)]
    assert_allclose(jax.grad(variance)(y), expected, rtol=1e-3, atol=1e-6)


def test_a_zero_in_sigma_is_named():
    with pytest.raises(ValueError, match="`sigma` holds a 0"):
        curve_fit(decay, T, Y, jnp.array(P0), sigma=T)


def test_dates_that_float32_cannot_hold_are_refused():
    def fit(dates):
        return jax.eval_shape(lambda y: curve_fit(decay, dates, y, P0), Y)

    with jax.enable_x64(False):
        fit(T + 2000.1)
        with pytest.raises(ValueError, match="xdata"):
            fit(T + 2460000.1)
    fit(T + 2460000.1)


# Float32 rounds all of these to one value, so the solver itself sees nothing amiss.
DATES = 2460000.01 + np.linspace(0, 0.1, 12)


@pytest.mark.parametrize(
    "dates",
    [
        DATES[:5],
        np.append(np.nan, DATES),
        np.append(DATES, np.nan),
        DATES[None],
        np.stack([np.arange(12.0), DATES]),
        np.stack([np.arange(12.0), DATES], 1),
    ],
    ids=["few", "first missing", "last missing", "one row", "two rows", "two columns"],
)
def test_such_dates_are_refused_in_any_layout(dates):
    size = max(dates.shape)

    def line(x, slope):
        return slope * x.reshape(-1)[-size:]

    def fit(y):
        return curve_fit(line, dates, y, [1.0], nan_policy="omit")

    with jax.enable_x64(False), pytest.raises(ValueError, match="xdata"):
        jax.eval_shape(fit, np.ones(size))


def test_a_numpy_model_works_under_vmap():
    with pytest.warns(optimize.TracingWarning, match="numpy_decay"):
        found = jax.vmap(lambda y: curve_fit(numpy_decay, T, y, P0))(np.stack([Y, Y]))
    assert_same_fit([part[1] for part in found], curve_fit(decay, T, Y, P0))


def test_traced_bounds_work_in_float32():
    t, y = T.copy(), Y.copy()  # JAX remembers the precision in which it first met an array.

    def height(most):
        return curve_fit(lambda t, a, b: decay(t, a, b, 5), t, y, bounds=(0, [most, 1]))[0][0]

    with jax.enable_x64(False):
        assert_allclose(jax.value_and_grad(height)(45.0), [45, 1], 1e-6)
