import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

from bench import honesty
from bench.problems.maps import MAPS, mixture, sinkhorn
from jqn import Status, anderson

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


def plain_limit(g, x0, data):
    return jax.lax.fori_loop(0, 100_000, lambda _, x: g(x, data), x0)


@pytest.mark.quick
def test_no_memory_is_the_plain_iteration():
    def g(x):
        return jnp.array([jnp.cos(x[1]), 1e-30 * jnp.exp(x[0])])

    iterates = [np.array([2.0, 1.0])]
    for _ in range(3):
        iterates.append(g(iterates[-1]))
    result = anderson.run(g, iterates[0], memory=0, maxiter=3, trace="x")
    assert_allclose(result.trace.x, iterates, rtol=1e-15)
    assert_array_equal(result.fun, g(result.x) - result.x)


def test_damping_takes_that_share_of_the_step():
    assert anderson.update(jnp.negative, anderson.init(jnp.negative, 4.0, damping=0.25)).x == 2


@DTYPES
@pytest.mark.parametrize("name", MAPS)
def test_it_finds_the_limit_of_the_plain_iteration_sooner(name, dtype):
    g, x0, data = MAPS[name](12, *[8] * (name != "EM"))
    data = data**0.3 if name == "Sinkhorn" else data  # Few points need a wider kernel.
    limits = jax.vmap(plain_limit, (None, None, 0))(g, x0, data)
    x0, data = dtype(x0), dtype(data)
    fast, plain = (
        jax.vmap(lambda d, m=m: anderson.run(g, x0, (d,), memory=m))(data) for m in (10, 0)
    )
    errors = fast.x - limits
    errors -= errors.mean(1, keepdims=True) * (name == "Sinkhorn")
    assert np.all(fast.success)
    assert abs(errors).max() < 2e4 * np.finfo(dtype).eps
    assert fast.nfev.sum() < plain.nfev.sum()


def test_it_leaves_a_saddle_point_of_em():
    g, _, (data,) = mixture(1)
    x0 = np.array([0, data.mean() - 0.01, data.mean() + 0.01, *[np.log(data.std())] * 2])
    result = anderson.run(g, x0, (data,))
    assert result.success
    assert abs(np.linalg.eigvals(jax.jacobian(g)(result.x, data))).max() < 0.9999


MAPS_OF_ONE = {
    "repelling": (lambda x: 2 * x - 1, 3.0, 1.0),
    "steep": (lambda x: 1001 - 1000 * x, 3.0, 1.0),
    "chaotic": (lambda x: 3.9 * x * (1 - x), 0.5, 1 - 1 / 3.9),
    "cycle": (lambda x: 2 / x, 1.0, 2**0.5),
    "growth": (lambda x: 2 * x / (1 + x), 1e-4, 1.0),
    "zero": (lambda x: jnp.sin(x) / 2, 1.0, 0.0),
    "domain": (lambda x: -jnp.log(x), 0.1, 0.5671432904097838),
    "projection": (lambda x: jnp.clip(x, -1, 1), 5.0, 1.0),
    "at the start": (jnp.sqrt, 1.0, 1.0),
    "cancellation": (lambda x: (x / 2 + 100) - 99.7, 3.0, 0.6),
    "drift": (lambda x: x + 1, 0.0, None),
    "slow drift": (lambda x: x * (1 + 1e-6) + 1e-6 * (1 - x), 1.0, None),
    "tail": (lambda x: x + jnp.exp(-x), 0.0, None),
    "slow tail": (lambda x: x + 1 / x, 1.0, None),
    "jump": (lambda x: 0.4 - 0.2 * (x > 0.3).astype(x.dtype), 1.0, None),
    "near miss": (lambda x: x + x**2 + 1e-4, -0.5, None),
}


@DTYPES
def test_a_success_is_a_fixed_point_in_any_units(dtype):
    maps, starts, answers = zip(*MAPS_OF_ONE.values(), strict=True)

    def solve(index, start, unit):
        result = anderson.run(lambda x: unit * jax.lax.switch(index, maps, x / unit), unit * start)
        return result.x / unit, result.success

    for unit in dtype([1, 2.0**-30, 1e9]):
        points, successes = jax.vmap(solve, (0, 0, None))(np.arange(len(maps)), dtype(starts), unit)
        for name, x, success, answer in zip(MAPS_OF_ONE, points, successes, answers, strict=True):
            assert success == (answer is not None), (name, unit, x)
            assert answer is None or abs(x - answer) < 300 * np.finfo(dtype).eps, (name, unit)


@pytest.mark.parametrize("seed", [1, 2, 20, 21, 106, 130])
def test_a_slow_drift_does_not_pass_for_rounding(seed):
    """These maps contract by as little as 2e-6 a step, so ten roundings hide an error of 0.5."""
    found = honesty.measure("anderson", "narrow valleys", "float32", 3000, seed=seed)
    assert not found.is_false.any()
    assert found.is_solved[found.is_resolvable].mean() > 0.98


def test_a_pytree_with_aux_a_tolerance_and_held_leaves():
    def g(p, shift):
        return {"z": p["z"] / 2 + 1j * shift, "t": jnp.cos(p["t"]), "name": None}, p["t"] ** 2

    x0 = {"z": np.zeros(2, complex), "t": 1.0, "name": "held"}
    result = anderson.run(g, x0, (3.0,), has_aux=True, ftol=1e-9)
    assert result.status == Status.CONVERGED_FTOL
    assert_allclose(result.x["z"], 6j)
    assert_allclose(result.aux, scipy.optimize.fixed_point(np.cos, 1.0) ** 2, rtol=1e-8)
    assert (result.x["name"], result.jac, result.njev) == ("held", None, None)


def test_a_large_derivative_forms_no_matrix():
    n = 20_000

    def total(drive):
        return anderson.run(lambda z: jnp.roll(z, 1) / 2 + jnp.sin(drive), jnp.zeros(n)).x.sum()

    drive = np.linspace(0, 3, n)
    program = jax.jit(jax.grad(total)).lower(drive).compile()
    assert program.memory_analysis().temp_size_in_bytes < 2000 * n
    assert_allclose(program(drive), 2 * np.cos(drive), atol=1e-9)


def test_sinkhorns_plan_has_a_derivative_though_its_potentials_are_not_unique():
    g, x0, (kernel,) = sinkhorn(1, 6)

    def score(power, solve):
        powered = kernel**power
        scaling = jnp.exp(solve(powered))
        return jnp.sum(np.log(kernel) * scaling[:, None] * powered / (scaling @ powered))

    def unrolled(kernel):
        return jax.lax.fori_loop(0, 2000, lambda _, x: g(x, kernel), x0)

    for differentiate in (jax.grad, jax.jacfwd):
        slope = differentiate(score)(0.1, lambda kernel: anderson.run(g, x0, (kernel,)).x)
        assert_allclose(slope, jax.grad(score)(0.1, unrolled), rtol=1e-7)


def test_no_derivative_where_two_fixed_points_meet():
    assert np.isnan(jax.grad(lambda c: anderson.run(lambda x: x**2 + c, 0.0, ftol=1e-9).x)(0.25))


@pytest.mark.parametrize(
    ("g", "options", "error", "words"),
    [
        (jnp.cos, {"memory": -1}, ValueError, "at least 0"),
        (jnp.cos, {"memory": 2.0}, TypeError, "Python integer"),
        (jnp.cos, {"damping": 0}, ValueError, "damping"),
        (jnp.cos, {"has_aux": True}, TypeError, "the next x, aux"),
        (jnp.sum, {}, ValueError, "What g returns has shape"),
        (lambda x: 1j * x, {}, TypeError, "complex x0"),
    ],
)
@pytest.mark.quick
def test_a_mistake_names_its_cause(g, options, error, words):
    with pytest.raises(error, match=words):
        anderson.run(g, np.ones(3), **options)


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
def test_a_tiny_variable_hides_no_other_from_the_derivative(mode):
    rates, shifts = np.float32([0.5, 0.25]), np.float32([1, 1e-8])

    def total(t):
        x = anderson.run(lambda x: x * rates + shifts + t, np.zeros(2, np.float32)).x
        return jnp.append(x, x.sum())

    assert_allclose(mode(total)(np.float32(0)), [2, 4 / 3, 10 / 3], rtol=1e-4)
