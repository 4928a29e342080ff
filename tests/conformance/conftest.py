"""The solvers that every test in this folder runs on. A new one joins with one line."""

import functools
import types

import pytest

import jqn


def _with_options(module, **options):
    return types.SimpleNamespace(
        run=functools.partial(module.run, **options),
        init=functools.partial(module.init, **options),
        update=module.update,
    )


SOLVERS = {
    "lbfgs": _with_options(jqn.lbfgs),
    "lbfgs-backtracking": _with_options(jqn.lbfgs, linesearch="backtracking"),
}


@pytest.fixture(params=SOLVERS)
def solver(request):
    return SOLVERS[request.param]
