import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import jqn
from jqn import Status

CENTRE = np.array([1.0, -2.0])
KEY = jax.random.key(0)


class Simulator:
    """It notes its calls, and works on NumPy arrays alone."""

    def __init__(self, fun):
        self.fun, self.points = fun, []

    def __call__(self, x, *args):
        assert type(x) in (np.ndarray, np.float64)
        self.points.append(np.copy(x))
        return self.fun(x, *args)


def bowl(x):
    return float(np.sum(np.cosh(x - CENTRE)))


def residuals(x):
    return [np.sinh(x[0] - 1) + (x[1] + 2) / 4, np.arctan(x[1] + 2)]


@pytest.mark.parametrize(
    ("solver", "fun", "options"),
    [
        pytest.param(jqn.lbfgs, bowl, {}, marks=pytest.mark.quick),
        (jqn.newton, bowl, {}),
        (jqn.newton_cg, bowl, {}),
        (jqn.adam, bowl, {"learning_rate": 0.1}),
        (jqn.nelder_mead, bowl, {}),
        (jqn.cma_es, bowl, {"key": KEY, "xtol": 1e-5}),
        (jqn.basinhopping, bowl, {"key": KEY, "maxiter": 2, "chains": 2}),
        (jqn.levenberg_marquardt, residuals, {}),
        (jqn.newton_raphson, residuals, {}),
        (jqn.broyden, residuals, {}),
        (jqn.anderson, lambda x: (x + CENTRE) / 2, {}),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_each_family_solves_it_and_counts_every_call(solver, fun, options):
    simulator = Simulator(fun)
    result = solver.run(jqn.external(simulator), np.zeros(2, np.float32), **options)
    assert result.success
    assert_allclose(result.x, CENTRE, atol=2e-3)
    assert result.nfev == len(simulator.points)


@pytest.mark.parametrize(
    ("solver", "fun", "options"),
    [
        (jqn.lbfgsb, bowl, {"bounds": (0, 0.5)}),
        (jqn.projected_gradient, bowl, {"projection": jqn.prox.box(0, 0.5)}),
        (jqn.levenberg_marquardt, lambda x: x - CENTRE, {"bounds": (0, 0.5)}),
        (
            jqn.differential_evolution,
            bowl,
            {"bounds": (0, 0.5), "key": KEY, "polish": True, "maxfev": 900},
        ),
    ],
    ids=lambda item: getattr(item, "__name__", ""),
)
def test_no_call_is_outside_the_bounds(solver, fun, options):
    simulator = Simulator(fun)
    result = solver.run(jqn.external(simulator), [-1.0, 0.2], **options)
    assert result.success
    assert_allclose(result.x, [0.5, 0], atol=1e-7)
    assert 0 <= np.min(simulator.points) <= np.max(simulator.points) <= 0.5
    assert result.nfev == len(simulator.points)


def test_external_constraints_keep_to_the_bounds_too():
    fun, disc = Simulator(bowl), Simulator(lambda x: 0.25 - x @ x)
    result = jqn.sqp.run(jqn.external(fun), [0.1, 0.1], ineq=jqn.external(disc), bounds=(0, None))
    assert result.success
    assert_allclose(result.x, [0.5, 0], atol=1e-7)
    assert np.min(fun.points + disc.points) >= 0
    assert result.nfev == len(fun.points)


def test_a_given_jac_saves_the_differences_and_maxfev_holds():
    fun, x0 = Simulator(scipy.optimize.rosen), np.zeros(4)
    result = jqn.lbfgs.run(jqn.external(fun, scipy.optimize.rosen_der), x0)
    assert_allclose(result.x, 1, atol=1e-6)
    assert result.nfev == len(fun.points) < 80
    fun = Simulator(scipy.optimize.rosen)
    result = jqn.lbfgs.run(jqn.external(fun), x0, maxfev=100)
    assert result.status == Status.MAX_EVALUATIONS
    assert result.nfev == len(fun.points) <= 100


@pytest.mark.filterwarnings("ignore:overflow encountered")
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("solver", [jqn.lbfgs, jqn.levenberg_marquardt])
def test_default_tolerances_hold_in_any_units(solver, dtype):
    def fun(x, units, mix, scale, offset):
        misfits = np.append(np.sinh(mix @ (x / units - 1)), offset)
        return scale * (misfits @ misfits if solver is jqn.lbfgs else misfits)

    random, external = np.random.default_rng(0), jqn.external(fun)
    for _ in range(30):
        units, mix = 10 ** random.uniform(-8, 8, 3), np.eye(3) + random.normal(size=(3, 3)) / 4
        args = units, mix, 10 ** random.uniform(-6, 6), random.choice([0.0, 3.0])
        result = solver.run(external, dtype(units * random.uniform(0.2, 2, 3)), args)
        assert result.success
        assert_allclose(result.x, units, rtol=2e-2 if dtype is np.float32 else 1e-5)


def test_it_works_under_jit_vmap_and_grad_with_pytrees_and_any_args(compilations):
    calls = []

    @jqn.external
    def fun(x, centre, name):
        calls.append(centre)
        return np.cosh(x[name] - centre**2)

    def solve(centre):
        return jqn.lbfgs.run(fun, {"a": 0.0}, (centre, "a"))

    batch = jax.jit(jax.vmap(solve))(np.array([1.0, 2.0]))
    assert_allclose(batch.x["a"], [1, 4], atol=1e-6)
    assert batch.nfev.tolist() == [calls.count(1.0), calls.count(2.0)]
    assert_allclose(jax.grad(lambda c: solve(c).x["a"])(1.5), 3, rtol=1e-4)
    solve(1.0)
    before = compilations()
    solve(0.5)
    assert compilations() == before


def test_update_counts_as_run_does():
    simulator = Simulator(residuals)
    fun = jqn.external(simulator)
    state = jqn.levenberg_marquardt.init(fun, np.zeros(2))
    for _ in range(2):
        state = jqn.levenberg_marquardt.update(fun, state)
    assert state.nfev == len(simulator.points)


class Crash(Exception):
    pass


@pytest.mark.parametrize("n", [2, 5000])
@pytest.mark.parametrize("error", [Crash("diverged"), KeyboardInterrupt()])
def test_an_exception_reaches_the_caller_as_itself(error, n):
    def crash(*_):
        raise error

    with pytest.raises(type(error)) as caught:
        jqn.lbfgs.run(jqn.external(crash), jnp.zeros(n))
    assert caught.value is error
    with pytest.raises(type(error)) as caught:
        jqn.lbfgs.run(lambda x: jnp.sum(jnp.cosh(x - 3)), jnp.zeros(n), callback=crash)
    assert caught.value is error
    with pytest.raises(type(error)):
        jqn.multistart(jqn.nelder_mead, jqn.external(crash), np.zeros((3, 2)))
    with pytest.raises(type(error)):
        jax.vmap(lambda x0: jqn.nelder_mead.run(jqn.external(crash), x0))(np.zeros((3, 2)))


@pytest.mark.parametrize(
    ("fun", "error", "words"),
    [
        (lambda x: None, TypeError, "real numbers, not None"),
        (lambda x: 1j, TypeError, "real numbers"),
        (lambda x: x, ValueError, "returns shapes"),
    ],
)
def test_a_wrong_result_is_named(fun, error, words):
    with pytest.raises(error, match=words):
        jqn.nelder_mead.run(jqn.external(fun), np.zeros(2))


def test_a_float_in_args_keeps_its_digits_with_x64_off():
    seen = set()
    with jax.enable_x64(False):
        fun = jqn.external(lambda x, day: seen.add(day) or x**2)
        jqn.nelder_mead.run(fun, 1.0, (2459000.123,), maxfev=3)
    assert seen == {2459000.123}


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["plain", "jit"])
def test_it_gets_the_callers_own_args(transform):
    weights, log, counts = {"z": 1.0, "a": 2.0, 0: 3}, [], np.zeros(1)
    stamp = np.array([1_700_000_000_001])

    @jqn.external
    def fun(x, *args):
        assert all(a is b for a, b in zip(args, (weights, log, counts, stamp), strict=True))
        log.append(x)
        counts[0] += 1
        return np.sum((x - list(args[0].values())) ** 2)

    with jax.enable_x64(False):
        solve = transform(lambda: jqn.lbfgs.run(fun, np.zeros(3), (weights, log, counts, stamp)))
        for _ in range(2):
            result = solve()
    assert_allclose(result.x, [1, 2, 3], atol=1e-5)
    assert len(log) == counts[0] == 2 * result.nfev


def test_a_dict_of_traced_arrays_keeps_its_order_and_new_data_compile_nothing(compilations):
    fun = jqn.external(lambda x, parts: np.concatenate([x - a for a in parts.values()]))

    def solve(first, second):
        return jqn.levenberg_marquardt.run(fun, np.zeros(1), ({"z": first, "a": second},)).fun

    assert_allclose(jax.jit(lambda a: solve(a, np.array([3.0])))(np.ones(1)), [1, -1])
    solve(np.ones(1), np.zeros(1))
    before = compilations()
    assert_allclose(solve(np.ones(1), np.full(1, 5.0)), [2, -2])
    assert compilations() == before
    assert solve(np.ones(1), np.ones(2)).shape == (3,)


@pytest.mark.parametrize("wrap", [jqn.external, None])
def test_a_jacobian_is_read_by_rows(wrap):
    def solve(matrix, jac):
        fun, given = (lambda x: matrix @ x - 1), (lambda x: jac)
        if wrap:
            return jqn.levenberg_marquardt.run(wrap(fun, given), np.zeros(2))
        return jqn.levenberg_marquardt.run(fun, np.zeros(2), jac=given)

    tall = np.array([[1.0, 5], [0, 1], [2, 3]])
    for matrix in (tall, tall[:2]):
        for rows in (list(matrix), matrix.tolist(), tuple(matrix)):
            assert_allclose(solve(matrix, rows).jac, matrix)
    for wrong in (tall.T, list(tall.T), tall.ravel()):
        with pytest.raises(ValueError, match=r"jac (returns|must return)"):
            solve(tall, wrong)


def test_a_float_keeps_its_digits_in_a_container_that_a_wrapper_makes():
    seen = set()
    fun = jqn.external(lambda x, data: seen.add(data["day"]) or x**2)
    with jax.enable_x64(False):
        jqn.nelder_mead.run(lambda x, day: fun(x, {"day": day}), 1.0, (2459000.123,), maxfev=3)
    assert seen == {2459000.123}


def test_x_may_hold_leaves_that_are_no_numbers():
    fun = jqn.external(lambda x: x["shape"](x[x["name"]] - 1))
    result = jqn.lbfgs.run(fun, {"a": 0.0, "name": "a", "shape": np.cosh})
    assert_allclose(result.x["a"], 1, atol=1e-6)
