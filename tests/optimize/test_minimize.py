"""`jqn.optimize.minimize` and the global searches."""

import inspect
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

from jqn import optimize
from jqn.optimize import OptimizeResult, OptimizeWarning, TracingWarning, minimize
from jqn.optimize._minimize_methods import METHODS
from tests.objectives import rosenbrock

START = [-1.2, 1.0]
DISC = {"type": "ineq", "fun": lambda x: 1 - x @ x}


@pytest.mark.parametrize("name", [name for name in optimize.__all__ if name.islower()])
@pytest.mark.quick
def test_the_signature_is_scipys(name):
    def parameters(module):
        found = inspect.signature(getattr(module, name)).parameters
        # scipy 1.17 marks the atol of nnls with a bare object. It is unused, and gone in 1.18.
        return {
            p.name: (p.kind, p.default) for p in found.values() if type(p.default) is not object
        }

    ours, theirs = parameters(optimize), parameters(scipy.optimize)
    assert list(ours.items())[: len(theirs)] == list(theirs.items())


@pytest.mark.quick
def test_any_other_name_is_scipys_own():
    assert optimize.milp is scipy.optimize.milp
    assert not hasattr(optimize, "maximize")


@pytest.mark.parametrize("method", METHODS)
def test_every_method_gives_scipys_answer_fields_and_types(method):
    def fun(x):
        return jnp.square(x[0] - 1) + 3 * (x[1] - x[0]) ** 2 + (x[0] - 1) ** 4

    takes, call = METHODS[method].takes.split(), {}
    call |= {"jac": jax.jit(jax.grad(fun))} if "jac" in takes else {}
    call |= {"hess": jax.jit(jax.hessian(fun))} if "hess" in takes else {}
    call |= {"bounds": [(None, 0.6), (-2, 2)]} if "bounds" in takes else {}
    ours, theirs = (
        m.minimize(fun, START, method=method, **call) for m in (optimize, scipy.optimize)
    )
    assert (type(ours), ours.success, type(ours.x), type(ours.nit)) == (
        OptimizeResult,
        True,
        np.ndarray,
        int,
    )
    assert ours.status == theirs.status or method in ("tnc", "trust-constr")
    assert_allclose(ours.x, 0.6 if "bounds" in takes else 1, atol=1e-6)
    assert ours.fun <= theirs.fun + 1e-9
    assert (
        theirs.keys() & {"jac", "hess_inv", "njev", "final_simplex", "maxcv", "multipliers"}
        <= ours.keys()
    )
    ours.x[0] = ours.fun = 0


def test_constraints_and_their_multipliers():
    ours, theirs = (
        m.minimize(rosenbrock, START, constraints=DISC, tol=1e-12)
        for m in (optimize, scipy.optimize)
    )
    assert_allclose([*ours.x, *ours.multipliers], [*theirs.x, *theirs.multipliers], atol=1e-5)
    apart = [DISC, {"type": "ineq", "fun": lambda x: x[0] - 2}]
    assert minimize(rosenbrock, START, constraints=apart).status == 4


def test_the_same_call_works_under_jit_vmap_and_grad():
    def solve(a):
        return minimize(lambda x: jnp.sum(jnp.cosh(x - a**2)), [0.0, 0.0])

    plain, batch = solve(2.0), jax.jit(jax.vmap(solve))(np.array([1.0, 2.0]))
    assert list(batch) == list(plain)
    assert (batch.status.tolist(), batch.message) == ([0, 0], plain.message)
    assert_allclose(batch.x[1], plain.x)
    assert_allclose(jax.grad(lambda a: solve(a).x[0])(2.0), 4)
    assert type(pickle.loads(pickle.dumps(batch))) is OptimizeResult


def test_a_numpy_function_works_under_vmap():
    def solve(centre):
        return minimize(lambda x, c: np.sum(np.cosh(x - c)), [0.0], (centre,), "L-BFGS-B").x[0]

    with pytest.warns(TracingWarning):
        assert_allclose(jax.vmap(solve)(np.array([1.0, 2.0])), [1, 2], atol=1e-6)


def test_options_have_scipys_meaning_or_warn():
    seen = []
    result = minimize(
        rosenbrock, START, callback=seen.append, options={"maxiter": 3, "return_all": True}
    )
    assert (result.status, result.success, len(seen)) == (1, False, 3)
    assert_allclose(result.allvecs, [START, *seen])
    with pytest.warns(OptimizeWarning, match="No effect.*: eps"):
        minimize(rosenbrock, START, options={"eps": 1e-3})
    with pytest.warns(OptimizeWarning, match="Unknown solver options: maxitr"):
        minimize(rosenbrock, jnp.array(START), options={"maxitr": 3})
    with pytest.warns(RuntimeWarning, match="cannot handle bounds"):
        minimize(rosenbrock, START, method="BFGS", bounds=[(0, 1)] * 2)


def ripples(x):
    return jnp.sum((x - 1) ** 2 - 3 * jnp.cos(6 * (x - 1)))


@pytest.mark.parametrize("name", ["differential_evolution", "dual_annealing", "basinhopping"])
def test_a_global_search_takes_a_seed_or_a_key(name):
    search, start = (
        getattr(optimize, name),
        [3.0, -2.0] if name == "basinhopping" else [(-5, 5)] * 2,
    )
    result = search(ripples, start, rng=0)
    assert (result.success, result.nfev) == (True, search(ripples, start, rng=0).nfev)
    assert_allclose(result.x, 1, atol=1e-6)
    keys = jax.random.split(jax.random.key(0))
    assert_allclose(jax.vmap(lambda key: search(ripples, start, rng=key).x)(keys), 1, atol=1e-6)


def test_basinhopping_with_hooks_and_evolution_with_constraints():
    seen = []
    result = optimize.basinhopping(
        ripples, [3.0], 40, callback=lambda *hop: seen.append(hop), rng=0
    )
    assert (len(seen), round(result.x[0], 6)) == (41, 1)
    limit = optimize.LinearConstraint([1, 1], ub=3.5)
    options = {"constraints": limit, "integrality": [True, False], "polish": False, "rng": 0}
    result = optimize.differential_evolution(
        lambda x: -jnp.dot(x, jnp.array([2, 1])), [(0, 5)] * 2, **options
    )
    assert_allclose(result.x, [3, 0.5], atol=1e-9)
