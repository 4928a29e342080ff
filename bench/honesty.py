"""How often a success at default options is false, and how often a problem is solved.

    python -m bench.honesty [solver ...] [--count 60] [--size 4] [--seed 0]

The problems are those of `known_answers.py`. A result is judged in float64, by its excess over the
known minimum in the problem's natural units, where a start is about 1 too high. It is right if that
is within 1e-4 in float32 or 1e-8 in float64, plus ten times the excess that rounding x can cause.
For a fixed point, it is g(x) that is rounded. A problem counts as resolvable if that allowance for
rounding is the smaller part.
"""

import argparse
import collections
import functools
import warnings
from collections.abc import Callable
from types import ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import scipy.optimize

import jqn
from bench.problems.known_answers import FAMILIES, Case, draw

TOLERANCES = {"float32": 1e-4, "float64": 1e-8}
_ROUNDINGS = 10

Entry = tuple[str, Callable[[Case], jqn.Result]]  # the kind of problem, and a solve of one


def _smooth(module: ModuleType, **options: Any) -> Entry:
    return "smooth", lambda case: module.run(case.smooth, case.x0, **options)


def _on_one_row(module: ModuleType, **options: Any) -> Entry:
    options |= {"data": np.zeros(1), "batch_size": 1, "key": jax.random.key(0)}
    return "smooth", lambda case: module.run(lambda x, _: case.smooth(x), case.x0, **options)


def _bounded(module: ModuleType) -> Entry:
    return "bounded", lambda case: module.run(case.bounded, case.x0, bounds=case.bounds)


def _with_prox(module: ModuleType) -> Entry:
    return "l1", lambda case: module.run(case.with_l1, case.x0, prox=jqn.prox.l1(case.l1))


def _constrained(module: ModuleType) -> Entry:
    return "constrained", lambda c: module.run(c.constrained, c.x0, eq=c.eq, ineq=c.ineq)


def _fit(module: ModuleType, **options: Any) -> Entry:
    return "fit", lambda case: module.run(case.fit, case.x0, **options)


def _root(module: ModuleType, kind: str = "root", **options: Any) -> Entry:
    return kind, lambda case: module.run(case.root, case.x0, **options)


def _fixed_point(**options: Any) -> Entry:
    return "fixed point", lambda case: jqn.anderson.run(case.contraction, case.x0, **options)


def _root_in_bounds(**options: Any) -> Entry:
    """Some variables of the root lie on their bounds."""

    def solve(case: Case) -> jqn.Result:
        return jqn.newton_raphson.run(case.root, case.x0, bounds=case.bounds, **options)

    return "bounded root", solve


def _bracket(case: Case) -> tuple[Any, Any]:
    return case.x0, case.x0 + 2.5 * (case.solution - case.x0)


def _projected(case: Case) -> jqn.Result:
    projection = jqn.prox.box(*case.bounds)
    return jqn.projected_gradient.run(case.bounded, case.x0, projection=projection)


# These choose their own steps, so they should solve the problems.
ADAPTIVE: dict[str, Entry] = {
    **{
        name: _smooth(getattr(jqn, name))
        for name in "lbfgs bfgs dfp sr1 ssbroyden newton newton_cg saddle_free_newton".split()  # noqa: SIM905
    },
    "gradient_descent": _smooth(jqn.gradient_descent),
    "nonlinear_cg": _smooth(jqn.nonlinear_cg),
    "block_descent": _smooth(jqn.block_descent, blocks=2),
    "nelder_mead": _smooth(jqn.nelder_mead),
    "nelder_mead, bounded": _bounded(jqn.nelder_mead),
    **{
        name: _smooth(getattr(jqn, name), key=np.zeros(2, np.uint32))
        for name in ("cma_es", "differential_evolution", "basinhopping")
    },
    "lbfgsb": _bounded(jqn.lbfgsb),
    "projected_gradient": ("bounded", _projected),
    "owlqn": ("l1", lambda case: jqn.owlqn.run(case.with_l1, case.x0, l1=case.l1)),
    "proximal_gradient": _with_prox(jqn.proximal_gradient),
    "admm": _with_prox(jqn.admm),
    "augmented_lagrangian": _constrained(jqn.augmented_lagrangian),
    "sqp": _constrained(jqn.sqp),
    "penalty": _constrained(jqn.penalty),
    "levenberg_marquardt": _fit(jqn.levenberg_marquardt),
    "levenberg_marquardt, matrix-free": _fit(jqn.levenberg_marquardt, matrix_free=True),
    "levenberg_marquardt, sparse": _fit(jqn.levenberg_marquardt, jac_sparsity="auto"),
    "gauss_newton": _fit(jqn.gauss_newton),
    "gauss_newton, sparse": _fit(jqn.gauss_newton, jac_sparsity="auto"),
    "newton_raphson": _root(jqn.newton_raphson),
    "newton_raphson, bounded": _root_in_bounds(),
    "newton_raphson, sparse": _root(jqn.newton_raphson, jac_sparsity="auto"),
    "newton_raphson, sparse and bounded": _root_in_bounds(jac_sparsity="auto"),
    "newton_raphson, matrix-free": _root(jqn.newton_raphson, matrix_free=True),
    "newton_raphson, matrix-free and bounded": _root_in_bounds(matrix_free=True),
    "anderson": _fixed_point(),
    "broyden": _root(jqn.broyden),
    "secant": _root(jqn.secant, "scalar root"),
    "brent": ("scalar root", lambda case: jqn.brent.run(case.root, _bracket(case))),
}
# A learning rate has units, and these get one that suits the plain problems alone.
WITH_A_RATE = {
    "anderson, no memory": _fixed_point(memory=0),
    "sgd": _smooth(jqn.sgd, learning_rate=0.01, momentum=0.9),
    "adagrad": _smooth(jqn.adagrad, learning_rate=1.0),
    "rmsprop": _smooth(jqn.rmsprop, learning_rate=0.01, eps=1.0),
    "adadelta": _smooth(jqn.adadelta, learning_rate=0.02, eps=1.0),
    "adam": _smooth(jqn.adam, learning_rate=0.1),
    "adamw": _smooth(jqn.adamw, learning_rate=0.1, weight_decay=0.0),
    "first_order": _smooth(jqn.first_order, optimizer=optax.lbfgs()),
    "subgradient": _smooth(jqn.subgradient),
    "olbfgs": _on_one_row(jqn.olbfgs, learning_rate=1.0, decay_steps=np.inf),
}
SOLVERS = ADAPTIVE | WITH_A_RATE
SCIPY = {
    "scipy L-BFGS-B": "smooth",
    "scipy BFGS": "smooth",
    "scipy Nelder-Mead": "smooth",
    "scipy L-BFGS-B, bounded": "bounded",
    "scipy SLSQP": "constrained",
    "scipy trf": "fit",
    "scipy hybr": "root",
    "scipy brentq": "scalar root",
}


class Outcomes(NamedTuple):
    excess: np.ndarray
    is_right: np.ndarray
    is_resolvable: np.ndarray
    success: np.ndarray

    @property
    def is_false(self) -> np.ndarray:
        return self.success & ~self.is_right

    @property
    def is_solved(self) -> np.ndarray:
        return self.success & self.is_right


@functools.cache
def _batched(name: str) -> Callable[[Case], jqn.Result]:
    return jax.jit(jax.vmap(SOLVERS[name][1]))


def solve(name: str, cases: Case) -> SimpleNamespace:
    """The results of one of jqn's solvers on a batch, with JAX in the precision of the cases."""
    with jax.enable_x64(cases.x0.dtype == np.float64):
        results = _batched(name)(cases)
        fields = "x", "success", "status", "nit", "nfev"
        return SimpleNamespace(**{field: np.asarray(getattr(results, field)) for field in fields})


@functools.partial(jax.jit, static_argnums=(0, 1))
def _call(name: str, is_derivative: bool, case: Case, x: Any) -> Any:
    function = getattr(case, name)
    return (jax.jacfwd(function) if is_derivative else function)(x.astype(case.x0.dtype))


def _with_scipy(name: str, case: Case) -> tuple[Any, bool]:
    """scipy gets the same function, in the same precision, and its exact derivative."""

    def of(field: str, is_derivative: bool = False) -> Callable[[Any], Any]:
        return lambda x: np.asarray(_call(field, is_derivative, case, np.atleast_1d(x)), float)

    kind, method, x0 = SCIPY[name], name.split()[1].rstrip(","), np.asarray(case.x0, float)
    if kind == "scalar root":
        ends = [float(end[0]) for end in _bracket(case)]
        found = scipy.optimize.root_scalar(lambda x: of("root")(x)[0], bracket=ends)
        return [found.root], found.converged
    if kind == "root":
        found = scipy.optimize.root(of("root"), x0, jac=of("root", True))
    elif kind == "fit":
        found = scipy.optimize.least_squares(of("fit"), x0, jac=of("fit", True))
    else:
        options: dict[str, Any] = {} if method == "Nelder-Mead" else {"jac": of(kind, True)}
        if kind == "bounded":
            options["bounds"] = scipy.optimize.Bounds(*np.asarray(case.bounds, float))
        if kind == "constrained":
            types = ("eq", "ineq")
            options["constraints"] = [{"type": t, "fun": of(t), "jac": of(t, True)} for t in types]
        found = scipy.optimize.minimize(of(kind), x0, method=method, **options)
    return found.x, found.success


@functools.partial(jax.jit, static_argnums=0)
def _excesses(kind: str, cases: Case, x: Any, eps: float) -> Any:
    """At x; and the most at the solution, with its entries each moved by one rounding."""

    def for_one(case: Case, x: Any) -> Any:
        signs = jax.random.rademacher(jax.random.key(0), (16, x.size), float)
        sizes = abs(case.solution) + case.units * abs(case.shift)
        moves = eps * signs * sizes
        if kind == "fixed point":  # Rounding g(x) moves its fixed point by so much.
            slopes = jax.jacfwd(case.contraction)(case.solution) * case.units / case.units[:, None]
            moves = (
                case.units * jnp.linalg.solve(jnp.eye(x.size) - slopes, (moves / case.units).T).T
            )
        rounded = jax.vmap(functools.partial(case.excess, kind))(case.solution + moves)
        penalty = jnp.sum(case.pull * abs(case.shift)) if kind == "l1" else 0
        return case.excess(kind, x), rounded.max() + eps * (case.constant + penalty)

    return jax.vmap(for_one)(cases, x)


def judge(kind: str, cases: Case, x: Any, success: Any) -> Outcomes:
    dtype = cases.x0.dtype
    with jax.enable_x64(True):
        exact, x = jax.tree.map(lambda a: np.asarray(a, float), (cases, x))
        excess, rounding = map(np.asarray, _excesses(kind, exact, x, float(np.finfo(dtype).eps)))
    tolerance, allowance = TOLERANCES[dtype.name], _ROUNDINGS * rounding
    is_right = excess <= tolerance + allowance
    return Outcomes(excess, is_right, allowance <= tolerance, np.asarray(success))


def measure(
    name: str, family: str, dtype: str, count: int, size: int = 4, seed: int = 0
) -> Outcomes:
    kind = SCIPY.get(name) or SOLVERS[name][0]
    cases = draw(kind, family, dtype, count, size, seed)
    if name in SOLVERS:
        results = solve(name, cases)
        return judge(kind, cases, results.x, results.success)
    with jax.enable_x64(dtype == "float64"), warnings.catch_warnings(action="ignore"):
        members = [jax.tree.map(lambda a, i=i: jnp.asarray(a[i]), cases) for i in range(count)]
        x, success = zip(*(_with_scipy(name, case) for case in members), strict=True)
    return judge(kind, cases, np.array(x), success)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("solver", nargs="*", help="the start of a name; all by default")
    parser.add_argument("--count", type=int, default=60, help="problems in each cell")
    parser.add_argument("--size", type=int, default=4, help="unknowns")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    names = [name for name in SOLVERS | SCIPY if name.startswith(tuple(options.solver) or "")]
    if not names:
        parser.error(f"no solver fits: choose from {', '.join(SOLVERS | SCIPY)}")

    print("Each cell gives the false successes, and the share solved of the resolvable problems.\n")
    print("| solver | precision | " + " | ".join(FAMILIES) + " |\n" + "| --- " * 8 + "|")
    totals: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)
    for name in names:
        group = "scipy" if name in SCIPY else "adaptive" if name in ADAPTIVE else "with a rate"
        for dtype in TOLERANCES:
            cells = []
            for family in FAMILIES:
                found = measure(name, family, dtype, options.count, options.size, options.seed)
                solved = found.is_solved[found.is_resolvable]
                share = f"{solved.mean():.0%}" if solved.size else "none resolvable"
                cells.append(f"{found.is_false.sum()}, {share}")
                totals[group].update(
                    solves=options.count,
                    false=int(found.is_false.sum()),
                    resolvable=solved.size,
                    solved=int(solved.sum()),
                )
            print(f"| {name} | {dtype} | " + " | ".join(cells) + " |", flush=True)
        jax.clear_caches()
    for group, total in totals.items():
        print(
            f"\n{group}: {total['false']} false successes in {total['solves']} solves; "
            f"{total['solved'] / total['resolvable']:.1%} of {total['resolvable']} solved"
        )


if __name__ == "__main__":
    main()
