"""Libraries that call scipy or optax, run with jqn's functions in their place.

    python -m bench.robustness.clients [client ...]

Each client solves one problem as it is, and again with the swap. The table gives the largest
relative difference of the answers. A client that hands over NumPy code would get scipy's solver
again, so its function is wrapped in `jqn.external`. pyhf does so with either backend, in its
constraints. Install the clients with

    pip install pyhf gpjax numpyro statsmodels lmfit blackjax
"""

import sys
import warnings
from collections.abc import Callable
from typing import Any
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np

import jqn

_X = np.linspace(0, 4, 40)
_Y = 2 * np.exp(-_X) + 0.05 * np.random.default_rng(0).normal(size=40)


def with_pyhf(backend: str = "numpy") -> Any:
    import pyhf

    pyhf.set_backend(backend)
    model = pyhf.simplemodels.uncorrelated_background([12.0, 11.0], [50.0, 52.0], [3.0, 7.0])
    return pyhf.infer.hypotest(1.0, [51, 48, *model.config.auxdata], model, return_expected=True)


def with_gpjax() -> Any:
    import gpjax

    data = gpjax.Dataset(jnp.asarray(_X[:, None]), jnp.asarray(_Y[:, None]))
    prior = gpjax.gps.Prior(mean_function=gpjax.mean_functions.Zero(), kernel=gpjax.kernels.RBF())
    return gpjax.fit_scipy(
        model=prior * gpjax.likelihoods.Gaussian(),
        objective=lambda model, data: -gpjax.objectives.conjugate_mll(model, data),
        train_data=data,
        verbose=False,
    )[1][-1]


def with_numpyro() -> Any:
    import numpyro
    from numpyro import distributions, infer

    def model() -> None:
        height, rate = (numpyro.sample(name, distributions.Normal(0, 5)) for name in "hr")
        numpyro.sample("y", distributions.Normal(height * jnp.exp(-rate * _X), 0.5), obs=_Y)

    guide = infer.autoguide.AutoDelta(model)
    svi = infer.SVI(model, guide, numpyro.optim.Minimize(), infer.Trace_ELBO())
    return list(svi.run(jax.random.key(0), 1, progress_bar=False).params.values())


def with_statsmodels() -> Any:
    from statsmodels import api

    outcomes = _X + 20 * (_Y - 2 * np.exp(-_X)) > 2
    return api.Logit(outcomes, api.add_constant(_X)).fit(method="minimize", disp=False).params


def with_lmfit() -> Any:
    import lmfit

    model = lmfit.models.ExponentialModel()
    fit = model.fit(_Y, model.make_params(amplitude=1, decay=2), x=_X, method="least_squares")
    return [(p.value, p.stderr) for p in fit.params.values()]


def with_pathfinder() -> Any:
    import blackjax

    def log_density(x: Any) -> Any:
        return -jnp.sum(jnp.array([1.0, 4.0]) * (x - 2) ** 2) / 2

    return blackjax.vi.pathfinder.approximate(jax.random.key(0), log_density, jnp.zeros(2))[
        0
    ].position


def _by_jqn(solve: Callable[..., Any], is_numpy: bool = True) -> Callable[..., Any]:
    def swapped(fun: Any, *args: Any, **keywords: Any) -> Any:
        result = solve(jqn.external(fun) if is_numpy else fun, *args, **keywords)
        assert result.solver == "jqn"
        return result

    return swapped


_NUMPY, _JAX = _by_jqn(jqn.optimize.minimize), _by_jqn(jqn.optimize.minimize, is_numpy=False)
# For each: its problem, the name that it calls, and what takes the place of that.
CLIENTS: dict[str, tuple[Callable[[], Any], str, Any]] = {
    "pyhf": (with_pyhf, "scipy.optimize.minimize", _NUMPY),
    "pyhf-jax": (lambda: with_pyhf("jax"), "scipy.optimize.minimize", _NUMPY),
    "gpjax": (with_gpjax, "gpjax.fit.minimize", _NUMPY),
    "numpyro": (with_numpyro, "numpyro.optim.minimize", _JAX),
    "statsmodels": (with_statsmodels, "scipy.optimize.minimize", _NUMPY),
    "lmfit": (with_lmfit, "lmfit.minimizer.least_squares", _by_jqn(jqn.optimize.least_squares)),
    "blackjax": (with_pathfinder, "optax.lbfgs", jqn.optax.lbfgs),
}


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore")
    print("| client | calls of jqn | difference |\n" + "| --- " * 3 + "|")
    for name in sys.argv[1:] or CLIENTS:
        solve, target, swapped = CLIENTS[name]
        own, (module, _, attribute) = np.asarray(solve()), target.rpartition(".")
        with mock.patch.object(sys.modules[module], attribute, side_effect=swapped) as spy:
            jax.clear_caches()
            difference = np.max(abs(np.asarray(solve()) / own - 1))
        print(f"| {name} | {spy.call_count} | {difference:.0e} |", flush=True)


if __name__ == "__main__":
    main()
