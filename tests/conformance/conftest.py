"""The solvers that the tests in this folder run on. A new one joins with one line.

A test marked ``needs(trait, ...)`` runs on the solvers that have those traits:

    own      The solver has code of its own for states and batches: it is no variant of another.
    search   It searches along lines, so it copes with any scale and converges to rounding.
    bounds   It takes ``bounds``.
    l1       It takes ``l1``.
"""

import jax
import numpy as np

import jqn


class Solver:
    """A solver module with some options set, behind the interface of `jqn.lbfgs`."""

    def __init__(self, module, traits, **options):
        self.module, self.traits, self.options = module, set(traits.split()), options

    def run(self, fun, x0, args=(), **options):
        return self.module.run(fun, x0, args, **self.options | options)

    def init(self, fun, x0, args=(), **options):
        return self.module.init(fun, x0, args, **self.options | options)

    def update(self, fun, state, args=()):
        return self.module.update(fun, state, args)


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


SOLVERS = {
    "lbfgs": Solver(jqn.lbfgs, "own search"),
    "lbfgs-backtracking": Solver(jqn.lbfgs, "search", linesearch="backtracking"),
    "lbfgsb": Solver(jqn.lbfgsb, "own search bounds"),
    "owlqn": Solver(jqn.owlqn, "own search l1", l1=0.0),
    "olbfgs": OnOneRow(jqn.olbfgs, "own", learning_rate=1.0, decay_steps=np.inf),
    "bfgs": Solver(jqn.bfgs, "own search"),
    "dfp": Solver(jqn.dfp, "search"),
    "sr1": Solver(jqn.sr1, "search"),
    "ssbroyden": Solver(jqn.ssbroyden, "search"),
}


def pytest_generate_tests(metafunc):
    needed = {trait for mark in metafunc.definition.iter_markers("needs") for trait in mark.args}
    fit = {name: solver for name, solver in SOLVERS.items() if needed <= solver.traits}
    assert fit, f"no solver has the traits {needed}"
    metafunc.parametrize("solver", fit.values(), ids=fit)
