"""The solvers that the tests in this folder run on. A new one joins with one line.

A test marked ``needs(trait, ...)`` runs on the solvers that have those traits:

    search   Its line search and curvature cope with a narrow valley at any scale.
    adapts   It finds its own step. The others get one that suits a bowl of unit scale.
    floor    It tells a minimum that is blurred by rounding from a failure.
    bounds   It takes ``bounds``, or a box.
    parses   It takes ``bounds`` in all their spellings.
    l1       It takes ``l1``, or that prox.

Two more traits save time, by leaving out solvers for which a test would repeat another's code.
``pytest --every-solver`` grants them to all.

    own      It has a loop of its own: it is no variant of another solver.
    trees    It handles the caller's pytrees itself, or stands for those that leave it to the core.
"""

import jax
import numpy as np
import optax

import jqn


class Solver:
    """A solver module with some options set, behind the interface of `jqn.lbfgs`."""

    def __init__(self, module, traits, **options):
        self.module, self.traits, self.options = module, set(traits.split()), options

    def run(self, fun, x0, args=(), **options):
        return self.module.run(fun, x0, args, **self.spelt(self.options | options))

    def init(self, fun, x0, args=(), **options):
        return self.module.init(fun, x0, args, **self.spelt(self.options | options))

    def update(self, fun, state, args=()):
        again = self.spelt(self.options).items()
        callables = {k: v for k, v in again if k in ("optimizer", "projection", "prox")}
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


def _past_batch(fun):
    return lambda x, batch, *args: fun(x, *args)


def _with_jac_past_batch(options):
    return options | {"jac": _past_batch(options["jac"])} if "jac" in options else options


MOMENTUM = optax.chain(optax.clip_by_global_norm(100.0), optax.sgd(0.003, 0.9))
SEARCH = "search adapts floor"
SOLVERS = {
    "lbfgs": Solver(jqn.lbfgs, f"{SEARCH} own trees"),
    "lbfgs_armijo": Solver(jqn.lbfgs, SEARCH, linesearch="backtracking"),
    "lbfgsb": Solver(jqn.lbfgsb, f"{SEARCH} own bounds parses"),
    "owlqn": Solver(jqn.owlqn, f"{SEARCH} own l1", l1=0.0),
    "olbfgs": OnOneRow(jqn.olbfgs, "own adapts", learning_rate=1.0, decay_steps=np.inf),
    "bfgs": Solver(jqn.bfgs, f"{SEARCH} own"),
    "dfp": Solver(jqn.dfp, SEARCH),
    "sr1": Solver(jqn.sr1, SEARCH),
    "ssbroyden": Solver(jqn.ssbroyden, SEARCH),
    "gradient_descent": Solver(jqn.gradient_descent, "adapts floor"),
    "block_descent": Solver(jqn.block_descent, "adapts floor own"),
    "subgradient": Solver(jqn.subgradient, "own"),
    "first_order": Solver(jqn.first_order, "floor own trees", optimizer=MOMENTUM),
    "sgd": OnOneRow(jqn.sgd, "own", learning_rate=0.003, momentum=0.9, clip_norm=100),
    "adagrad": Solver(jqn.adagrad, "floor", learning_rate=1.0),
    "rmsprop": Solver(jqn.rmsprop, "floor", learning_rate=0.01, eps=1.0),
    "adadelta": Solver(jqn.adadelta, "floor", learning_rate=0.02, eps=1.0),
    "adam": Solver(jqn.adam, "floor own", learning_rate=0.1),
    "adamw": Solver(jqn.adamw, "floor", learning_rate=0.1),
    "proximal_gradient": Proximal(jqn.proximal_gradient, "adapts floor own trees l1"),
    "projected_gradient": Proximal(jqn.projected_gradient, "adapts floor bounds"),
}


def pytest_generate_tests(metafunc):
    needed = {trait for mark in metafunc.definition.iter_markers("needs") for trait in mark.args}
    if metafunc.config.getoption("every_solver"):
        needed -= {"own", "trees"}
    fit = {name: solver for name, solver in SOLVERS.items() if needed <= solver.traits}
    assert fit, f"no solver has the traits {needed}"
    metafunc.parametrize("solver", fit.values(), ids=fit)
