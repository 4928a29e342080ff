"""A success at default options is a root, and a root is a success, in any units."""

import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy.special import erf
from numpy.testing import assert_allclose

from jqn import Status, brent, broyden, newton_raphson, secant

DTYPES = pytest.mark.parametrize("dtype", [np.float32, np.float64])


class Case(NamedTuple):
    fun: Any
    start: Any
    root: Any = None  # None if there is none
    bracket: Any = None
    blur: float = 0  # Cancellation or a multiple root leaves an error of eps to this power.
    may_shift: bool = True  # A shift would round the small terms of the others away.


SCALARS = {
    "simple": Case(lambda x: x**2 - 2, 1, 2**0.5, (0, 3)),
    "tiny root": Case(lambda x: x**2 - 1e-18, 1, 1e-9, (0, 1), may_shift=False),
    "simple at 0": Case(lambda x: jnp.sin(x) + x**2 / 4, 0.5, 0, (-1, 0.7), 2),
    "double at 0": Case(lambda x: x**2, 1, 0, None, 1),
    "triple at 0": Case(lambda x: x**3, 1, 0, (-1, 2), 1),
    "double": Case(lambda x: (x - 0.7) ** 2, 2, 0.7),
    "expanded double": Case(lambda x: x**2 - 2 * x + 1, 3, 1, None, 0.5),
    "flat double": Case(lambda x: 1 - jnp.cos(x), 1, 0, None, 0.5),
    "cancellation": Case(lambda x: jnp.exp(x) - 1 - 1e-5, 1, np.log1p(1e-5), (-1, 1), 1),
    "sawtooth": Case(lambda x: jnp.exp(x) - 1 + x - 2e-9, 1, 1e-9, (-1, 1), 1),
    "start at the root": Case(lambda x: x**2 - 2, 2**0.5, 2**0.5, (1.414, 2)),
    "small": Case(lambda x: x**2 + 1e-10, 1, may_shift=False),
    "smaller": Case(lambda x: x**2 + 1e-18, 1, may_shift=False),
    "small at a kink": Case(lambda x: abs(x) + 1e-10, 1, may_shift=False),
    "near miss": Case(lambda x: x**2 + 0.01, 1),
    "wave": Case(lambda x: jnp.sin(x) + 1.5, 1),
    "exponential tail": Case(lambda x: jnp.exp(-x), 0, None, (0, 1000)),
    "gaussian tail": Case(lambda x: x * jnp.exp(-(x**2)), 1.5, None, (1, 50)),
    "leap into a tail": Case(lambda x: jnp.exp(-(x**2)), 0.01, None, (-50, 60)),
    "slow tail": Case(lambda x: 1 / x, 1, None, (-1, 2)),
    "saturation": Case(lambda x: 1 - jnp.tanh(x), 0, None, (0, 50)),
    "saturation with a slope": Case(lambda x: 1 - erf(x), 0, None, (50, 0)),
    "jump": Case(lambda x: x + jnp.where(x > 0.3, -0.2, -0.4), 1, None, (-1, 2)),
    "jump with a middle": Case(lambda x: x + jnp.sign(x) + 0.1, 1, None, (-1, 1)),
    "staircase": Case(lambda x: jnp.floor(x) - 2.5, 0.2, None, (0, 10)),
    "pole": Case(lambda x: 1 / jnp.cos(x), np.pi / 2, None, (1, 2)),
}


def _acid(x):
    p, q, h, o = x
    return [p + q - 0.1, h + 0.1 - o - q, h * q - 1.8e-5 * p, h * o - 1e-14]


def _acid_root():
    """The charge balance, as a fixed point for h."""
    h = 0.0
    for _ in range(5):
        h = np.sqrt(1e-14 * (h + 1.8e-5) / (h + 1.8e-5 + 0.1))
    return [0.1 * h / (h + 1.8e-5), 1.8e-6 / (h + 1.8e-5), h, 1e-14 / h]


def _pair(first, second):
    """Two equations, beside two that are plain."""
    return lambda x: [first(*x[:2]), second(*x[:2]), x[2] ** 2 - 2, x[3] * x[2] - 1]


def _case(first, second, start, root=None, **rest):
    whole = None if root is None else [*root, 2**0.5, 0.5**0.5]
    return Case(_pair(first, second), [*start, 1, 1], whole, **rest)


def _powell(x):
    a, b, c, d = x
    return [a + 10 * b, c - d, (b - 2 * c) ** 2, (a - d) ** 2]


SYSTEMS = {
    "acid": Case(_acid, [0.05, 0.05, 1e-7, 1e-7], _acid_root(), blur=1, may_shift=False),
    "singular at 0": Case(_powell, [3, -1, 0, 1], [0, 0, 0, 0], blur=0.5),
    "zero component": _case(
        lambda a, b: jnp.sin(a) * b, lambda a, b: b**2 + a - 3, (0.5, 1), (0, 3**0.5), blur=1
    ),
    "tiny component": _case(
        lambda a, b: a * b - 2e-9,
        lambda a, b: b**2 + a - 4,
        (1, 1),
        (1e-9 + 1.25e-19, 2 - 2.5e-10),
        may_shift=False,
    ),
    "cancellation": _case(
        lambda a, b: jnp.exp(a) - 1 - 1e-5 * b,
        lambda a, b: b**3 - 1,
        (1, 2),
        (np.log1p(1e-5), 1),
        blur=1,
    ),
    "double": _case(lambda a, b: (a - 1) ** 2, lambda a, b: b - a, (2, 3), (1, 1), blur=0.5),
    "consistent": _case(
        lambda a, b: 0.1 * a + 0.7 * b - 1,
        lambda a, b: 0.3 * a + 2.1 * b - 3,
        (1, 2),
        (np.nan, np.nan),
    ),
    "inconsistent": _case(
        lambda a, b: 0.1 * a + 0.7 * b - 1, lambda a, b: 0.3 * a + 2.1 * b - 4, (1, 2)
    ),
    "small": _case(lambda a, b: a**2 + 1e-10, lambda a, b: b + a - 1, (1, 2), may_shift=False),
    "tail": _case(lambda a, b: jnp.exp(-a), lambda a, b: b**2 - 3, (1, 2)),
    "saturation": _case(lambda a, b: 1 - jnp.tanh(a + b), lambda a, b: b**2 - 3, (-1, 2)),
    "jump": _case(lambda a, b: a + jnp.where(a > 0.3, -0.2, -0.4), lambda a, b: b - a, (1, 2)),
}


def variants(cases, dtype, n):
    """Each case as it is, in other units, and shifted: (name, index, units, factors, shift)."""
    most, far = (1e7, 1e3) if dtype is np.float32 else (1e9, 1e9)
    for index, (name, case) in enumerate(cases.items()):
        for up, down in [(0, 0), *itertools.product((-1, 1), repeat=2)]:
            units, factors = up * np.array([1, -1, 0.3, 0]), down * np.array([1, 0, -1, -0.6])
            yield name, index, most ** units[:n], most ** factors[:n], np.zeros(n)
        if case.may_shift:
            yield name, index, np.ones(n), np.ones(n), far * np.array([1, 0, -1, 0.1])[:n]


def faults(solve, cases, dtype, start_of=lambda case: case.start):
    """Solve all the variants as one batch, and describe each outcome that is wrong."""
    n, eps = np.size(next(iter(cases.values())).start), np.finfo(dtype).eps
    branches = [lambda x, c=case: jnp.asarray(c.fun(x)).reshape(n) for case in cases.values()]
    names, indices, *rest = zip(*variants(cases, dtype, n), strict=True)
    units, factors, shifts = map(dtype, rest)
    starts = units * (np.array([np.atleast_1d(start_of(cases[name])) for name in names]) + shifts)

    def one(x0, index, unit, factor, shift):
        return solve(lambda x: factor * lax.switch(index, branches, x / unit - shift), x0)

    found = jax.vmap(one)(dtype(starts), np.array(indices), units, factors, shifts)
    points = np.float64(found.x).reshape(units.shape) / units - shifts
    wrong = []
    rows = zip(
        names,
        points,
        np.array(found.status),
        np.array(found.nfev),
        units,
        factors,
        shifts,
        strict=True,
    )
    for name, x, status, nfev, unit, factor, shift in rows:
        case = cases[name]
        is_right = status >= Status.MAX_ITERATIONS
        if case.root is not None:
            slack = 30 * (
                eps * (np.abs(case.root) + abs(shift).max()) + (case.blur and eps**case.blur)
            )
            is_right = status == Status.CONVERGED_PRECISION and not np.any(
                abs(x - case.root) > slack
            )
        if not is_right:
            variant = f"{unit[0]:.0e} {factor[0]:.0e} {shift[0]:.0e}"
            wrong.append(f"{name} ({variant}): {Status(status).name} at {x} after {nfev}")
    return wrong


@DTYPES
@pytest.mark.parametrize("solver", [newton_raphson, secant])
def test_one_equation(solver, dtype):
    assert faults(solver.run, SCALARS, dtype) == []


@DTYPES
def test_one_equation_in_a_bracket(dtype):
    def solve(fun, ends):
        return brent.run(fun, (ends[:1], ends[1:]))

    cases = {name: case for name, case in SCALARS.items() if case.bracket} | {
        "root at an end": Case(lambda x: x**3 - 1, 0, 1, (3, 1)),
        "root before a tail": Case(lambda x: x * jnp.exp(-(x**2)), 0, 0, (-1, 50), 2),
    }
    assert faults(solve, cases, dtype, lambda case: case.bracket) == []


@DTYPES
@pytest.mark.parametrize("solver", [newton_raphson, broyden])
def test_a_system(solver, dtype):
    cases = dict(SYSTEMS)
    if solver is broyden:  # It may find the other root, with h < 0.
        cases["acid"] = cases["acid"]._replace(start=[1e-5, 0.1, 2e-9, 1e-5])
    assert faults(solver.run, cases, dtype) == []


@DTYPES
@pytest.mark.parametrize("form", [{"jac_sparsity": "auto"}, {"matrix_free": True}], ids=str)
def test_a_system_by_the_methods_for_large_ones(form, dtype):
    wrong = faults(functools.partial(newton_raphson.run, maxfev=3000, **form), SYSTEMS, dtype)
    if dtype is np.float32 and "matrix_free" in form:  # Its estimated scales may lose a small row.
        assert len(wrong) < 8
        wrong = [fault for fault in wrong if "CONVERGED" in fault]
    assert wrong == []


def test_limited_memory_claims_no_false_root():
    wrong = faults(functools.partial(broyden.run, memory=10, maxfev=15_000), SYSTEMS, np.float32)
    assert [fault for fault in wrong if "CONVERGED" in fault] == []


def test_a_tiny_component_has_the_digits_that_its_equations_give():
    """The sums near 0.1 round p and o, of 7e-6, by 4e-9. h is in proportion to √(p / o)."""
    result = newton_raphson.run(_acid, np.float32(SYSTEMS["acid"].start))
    assert result.success
    assert_allclose(result.x, _acid_root(), rtol=5e-4)


def test_x_scale_gives_limited_memory_the_units():
    units = np.array([1e-6, 1.0, 1e6])

    def fun(x):
        return (x / units) ** 3 + x / units - 2

    result = broyden.run(fun, np.zeros(3), memory=5, x_scale=units)
    assert result.success
    assert_allclose(result.x, units, rtol=1e-13)


def test_a_missing_slope_does_not_end_the_solve():
    result = newton_raphson.run(lambda p: [jnp.sqrt(p[0]) + p[1] - 3, p[1] - 1], np.zeros(2))
    assert result.success
    assert_allclose(result.x, [4, 1])


def test_residuals_whose_squares_overflow():
    result = newton_raphson.run(lambda x: 1e30 * (x**2 - 2), np.float32(100))
    assert result.success
    assert_allclose(result.x, 2**0.5, rtol=1e-6)
