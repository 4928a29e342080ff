"""The solvers that the tests in this folder run on. A new one joins with one line.

A test marked ``needs(trait, ...)`` runs on the solvers that have those traits:

    values   It minimises a value. The others solve for a zero gradient here.
    system   It takes residuals; ``roots`` if it must zero them, and ``scalar`` if there is but one.
    search   It has a line search, which uses its budget to the last evaluation.
    valley   Its curvature copes with a narrow valley at any scale.
    adapts   It finds its own step. The others get one that suits a bowl of unit scale.
    roundoff    It tells a minimum at round-off level from a failure.
    remembers  A warm start keeps its curvature.
    looks    It linearises at the start, which is a second evaluation.
    differences  It takes finite differences, which magnify rounding: two forms part ways.
    bounds   It takes ``bounds``, or a box.
    parses   It takes ``bounds`` in all their spellings.
    leaps    One iteration is a whole subproblem, and may be all that it takes.
    blind    It uses no gradient. It has no ``gtol`` and finds half the digits, so its tests differ.
    global   It spends a budget on a search of the whole space. It is blind, with tests of its own.
    map      It takes a map, and finds its fixed point.
    host     It factorises on the host, so its program cannot be exported.
    l1       It takes ``l1``, or that prox.
    each     As ``any``, and the quick suite runs it on them all.
    any      All have this. Other tests leave out the blind and the scalar, unless they ask.

Three more traits save time, by leaving out solvers for which a test would repeat another's code.
``pytest --every-solver`` leaves none out.

    own      It has a loop of its own: it is no variant of another solver.
    trees    It handles the caller's pytrees itself, or stands for those that leave it to the core.
    twin     It differs from another in one formula. It runs only the tests that need ``each``,
             or ``any`` alone. A test of any solver but a twin needs ``any`` and ``distinct``.

A test marked ``quick`` is so only on the first solver that it fits, unless it needs ``each``.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import jqn


class Solver:
    """A solver module with some options set, behind the interface of `jqn.lbfgs`."""

    def __init__(self, module, traits, **options):
        self.module, self.traits, self.options = module, set(traits.split()), options
        self.traits |= set() if "system" in self.traits else {"values"}

    def run(self, fun, x0, args=(), **options):
        return self.module.run(fun, x0, args, **self.spelt(self.options | options))

    def init(self, fun, x0, args=(), **options):
        return self.module.init(fun, x0, args, **self.spelt(self.options | options))

    @property
    def direct(self):
        """The same solver, with no gradient taken for it."""
        return self

    @property
    def is_projected(self):
        return self.module is jqn.projected_gradient

    def update(self, fun, state, args=(), **options):
        again = self.spelt(self.options | options).items()
        callables = {k: v for k, v in again if k in ("ineq", "optimizer", "projection", "prox")}
        return self.module.update(fun, state, args, **callables)

    def spelt(self, options):
        return options


class Proximal(Solver):
    def spelt(self, options):
        options = dict(options)
        if self.module is jqn.projected_gradient:
            return {"projection": jqn.prox.box(*options.pop("bounds", ()))} | options
        return {"prox": jqn.prox.l1(options.pop("l1", 0.0))} | options


class OnOneRow(Solver):
    """A minibatch solver whose one row of data changes nothing."""

    def __init__(self, module, traits, **options):
        key = jax.random.key(0)
        super().__init__(module, traits, data=np.zeros(1), batch_size=1, key=key, **options)

    def run(self, fun, x0, args=(), **options):
        return super().run(_past_batch(fun), x0, args, **_with_jac_past_batch(options))

    def init(self, fun, x0, args=(), **options):
        return super().init(_past_batch(fun), x0, args, **_with_jac_past_batch(options))

    def update(self, fun, state, args=()):
        return super().update(_past_batch(fun), state, args)


class System(Solver):
    """A solver for residuals, which finds a minimum as a zero of the gradient."""

    def __init__(self, module, traits, **options):
        super().__init__(module, f"system {traits}", **options)

    def run(self, fun, x0, args=(), **options):
        return self.solve(_gradient(fun), x0, args, **options)

    def solve(self, residuals, x0, args=(), **options):
        return super().run(residuals, self.started(x0), args, **options)

    def init(self, fun, x0, args=(), **options):
        return super().init(_gradient(fun), self.started(x0), args, **options)

    def update(self, fun, state, args=()):
        return super().update(_gradient(fun), state, args)

    @property
    def direct(self):
        solver = Solver(self.module, "system", **self.options)
        solver.spelt = self.spelt
        return solver

    def started(self, x0):
        return (x0, x0 + 8) if self.module is jqn.brent else x0

    def spelt(self, options):
        name = "ftol" if "roots" in self.traits else "gtol"
        return {name if key == "gtol" else key: value for key, value in options.items()}


class FixedPoint(Solver):
    """It finds a minimum as the fixed point of a step of gradient descent."""

    RATE = 0.01

    def __init__(self, module, traits):
        super().__init__(module, traits)
        self.traits -= {"values"}

    def run(self, fun, x0, args=(), **options):
        return super().run(self.descent(fun), x0, args, **options)

    def init(self, fun, x0, args=(), **options):
        return super().init(self.descent(fun), x0, args, **options)

    def update(self, fun, state, args=()):
        return super().update(self.descent(fun), state, args)

    def spelt(self, options):
        pairs = options.items()
        return dict(("ftol", self.RATE * a) if key == "gtol" else (key, a) for key, a in pairs)

    def descent(self, fun):
        def g(x, *args):
            has_aux = isinstance(jax.eval_shape(lambda: fun(x, *args)), tuple)
            slopes, *aux = _gradient(fun)(x, *args) if has_aux else [_gradient(fun)(x, *args)]
            x = jax.tree.map(lambda leaf, slope: leaf - self.RATE * slope, x, slopes)
            return (x, *aux) if has_aux else x

        return g


def _gradient(fun):
    def residuals(x, *args):
        return jax.grad(fun, has_aux=isinstance(jax.eval_shape(lambda: fun(x, *args)), tuple))(
            x, *args
        )

    return residuals


def _past_batch(fun):
    return lambda x, batch, *args: fun(x, *args)


def _with_jac_past_batch(options):
    return options | {"jac": _past_batch(options["jac"])} if "jac" in options else options


def _slack(x, *args):
    """A constraint that holds everywhere."""
    return 2 + jnp.tanh(jnp.real(jnp.sum(jax.tree.leaves(eqx.filter(x, eqx.is_inexact_array))[0])))


MOMENTUM = optax.chain(optax.clip_by_global_norm(100.0), optax.sgd(0.003, 0.9))
SEARCH = "search valley adapts roundoff"
SOLVERS = {
    "lbfgs": Solver(jqn.lbfgs, f"{SEARCH} own trees remembers"),
    "lbfgs_armijo": Solver(jqn.lbfgs, f"{SEARCH} twin", linesearch="backtracking"),
    "lbfgsb": Solver(jqn.lbfgsb, f"{SEARCH} own bounds parses remembers"),
    "owlqn": Solver(jqn.owlqn, f"{SEARCH} own l1 remembers", l1=0.0),
    "olbfgs": OnOneRow(jqn.olbfgs, "own adapts remembers", learning_rate=1.0, decay_steps=np.inf),
    "bfgs": Solver(jqn.bfgs, f"{SEARCH} own remembers"),
    "dfp": Solver(jqn.dfp, f"{SEARCH} twin"),
    "sr1": Solver(jqn.sr1, f"{SEARCH} twin"),
    "ssbroyden": Solver(jqn.ssbroyden, f"{SEARCH} twin"),
    "gradient_descent": Solver(jqn.gradient_descent, "adapts roundoff"),
    "nonlinear_cg": Solver(jqn.nonlinear_cg, "search adapts roundoff own"),
    "block_descent": Solver(jqn.block_descent, "adapts roundoff own"),
    "subgradient": Solver(jqn.subgradient, "own"),
    "first_order": Solver(jqn.first_order, "roundoff own trees", optimizer=MOMENTUM),
    "sgd": OnOneRow(jqn.sgd, "own", learning_rate=0.003, momentum=0.9, clip_norm=100),
    "adagrad": Solver(jqn.adagrad, "roundoff twin", learning_rate=1.0),
    "rmsprop": Solver(jqn.rmsprop, "roundoff twin", learning_rate=0.01, eps=1.0),
    "adadelta": Solver(jqn.adadelta, "roundoff twin", learning_rate=0.02, eps=1.0),
    "adam": Solver(jqn.adam, "roundoff own", learning_rate=0.1),
    "adamw": Solver(jqn.adamw, "roundoff twin", learning_rate=0.1),
    "proximal_gradient": Proximal(jqn.proximal_gradient, "adapts roundoff own trees l1"),
    "projected_gradient": Proximal(jqn.projected_gradient, "adapts roundoff bounds"),
    "newton": Solver(jqn.newton, f"{SEARCH} own"),
    "newton_damped": Solver(jqn.newton, "roundoff twin", learning_rate=0.5),
    "newton_cg": Solver(jqn.newton_cg, "valley adapts roundoff own"),
    "saddle_free_newton": Solver(jqn.saddle_free_newton, "valley adapts roundoff own looks"),
    "augmented_lagrangian": Solver(
        jqn.augmented_lagrangian, "adapts roundoff own bounds leaps", ineq=_slack
    ),
    "sqp": Solver(jqn.sqp, "adapts roundoff own bounds valley", ineq=_slack),
    "penalty": Solver(jqn.penalty, "leaps twin", ineq=_slack, polish=False),
    "admm": Proximal(jqn.admm, "adapts roundoff own l1 leaps"),
    "nelder_mead": Solver(jqn.nelder_mead, "blind"),
    "annealing": Solver(jqn.annealing, "blind", key=jax.random.key(0)),
    "cma_es": Solver(jqn.cma_es, "blind global", key=jax.random.key(0)),
    "differential_evolution": Solver(
        jqn.differential_evolution, "blind global", key=jax.random.key(0)
    ),
    "basinhopping": Solver(jqn.basinhopping, "blind global", key=jax.random.key(0)),
    "gauss_newton": System(jqn.gauss_newton, ""),
    "levenberg_marquardt": System(jqn.levenberg_marquardt, "own trees"),
    "matrix_free": System(jqn.levenberg_marquardt, "own looks", matrix_free=True),
    "sparse_fit": System(jqn.levenberg_marquardt, "host", jac_sparsity="auto"),
    "newton_raphson": System(jqn.newton_raphson, "roots"),
    "sparse_newton": System(jqn.newton_raphson, "roots own host", jac_sparsity="auto"),
    "newton_krylov": System(jqn.newton_raphson, "roots looks", matrix_free=True),
    "anderson": FixedPoint(jqn.anderson, "map own differences"),
    "broyden": System(jqn.broyden, "roots own differences"),
    "limited_broyden": System(jqn.broyden, "roots differences", memory=10),
    "secant": System(jqn.secant, "roots scalar"),
    "brent": System(jqn.brent, "roots scalar own"),
}


def _fits(traits, needed):
    """Whether a test can run on a solver."""
    if not needed - {"any", "each", "distinct", "own", "trees"} <= traits:
        return False
    if needed & {"any", "each"} or "global" in needed:
        return True
    is_blind = "blind" in traits and "blind" not in needed
    is_scalar = "scalar" in traits and not needed & {"system", "roots"}
    return not (is_blind or is_scalar or "global" in traits)


def _repeats_another(traits, needed):
    if "twin" in traits and needed not in ({"any"}, {"each"}):
        return True
    return not needed & {"own", "trees"} <= traits


def pytest_generate_tests(metafunc):
    needed = {trait for mark in metafunc.definition.iter_markers("needs") for trait in mark.args}
    fit = {name: solver for name, solver in SOLVERS.items() if _fits(solver.traits, needed)}
    if not metafunc.config.getoption("every_solver"):
        fit = {name: s for name, s in fit.items() if not _repeats_another(s.traits, needed)}
    assert fit, f"no solver has the traits {needed}"
    first, *others = fit.values()
    marks = [] if "each" in needed else [pytest.mark.slow]
    others = [pytest.param(solver, marks=marks) for solver in others]
    metafunc.parametrize("solver", [first, *others], ids=fit)
