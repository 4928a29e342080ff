"""The package as a user meets it."""

import ast
import collections
import graphlib
import importlib
import inspect
import pathlib
import pickle
import re
import subprocess
import sys
import typing

import pytest

import jqn
from docs import outputs

ROOT = pathlib.Path(__file__).parent.parent


def python(*arguments):
    done = subprocess.run([sys.executable, *arguments], capture_output=True, text=True, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_demonstration_finds_the_icosahedron():
    assert "best energy   -44.326801" in python("-m", "jqn", "--starts", "200")


def test_importing_changes_no_setting():
    script = """
import os, jax, jax.custom_batching, jax.extend, jax.scipy.sparse.linalg
before = dict(jax.config.values), dict(os.environ)
from jqn.lbfgs import run
print(before == (dict(jax.config.values), dict(os.environ)))
jax.config.update("jax_num_cpu_devices", 2)  # fails if the import has started a backend
"""
    assert python("-c", script) == "True\n"


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


@pytest.mark.parametrize("page", list(filter(outputs.examples, PAGES)), ids=lambda page: page.name)
def test_the_examples_print_what_the_manual_shows(page):
    printed = [output.text for output in outputs.run(page)]
    assert any(printed)
    for (code, stored), text in zip(outputs.examples(page), printed, strict=True):
        assert outputs.agree(stored, text), f"{code}\nprints\n{text}\nand not\n{stored}"


@pytest.mark.quick
def test_an_output_may_differ_only_by_rounding():
    assert outputs.agree("True [1.  2.5] 40", "True [ 0.9999 2.5001e+00 ] 44")
    for other in ("False [1. 2.5] 40", "True [1. 2.6] 40", "True [1. 2.5] 90", "True [1.] 40", ""):
        assert not outputs.agree("True [1. 2.5] 40", other)


@pytest.mark.quick
def test_one_module_holds_all_that_is_experimental():
    sources = {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("jqn/**/*.py")}
    users = [name for name, text in sources.items() if re.search(r"jax\.(experimental|_src)", text)]
    assert users == ["experimental.py"]


# Each may import those before it, and none after.
LAYERS = ["_storage", "_pytree", "_batching", "_linalg", "_problem", "_external", "_sparse"]
LAYERS += ["_loop", "_steps", "solvers"]


def imports_of(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom) and node.module.partition(".")[0] == "jqn":
            yield from (f"{node.module}.{name.name}".split(".")[1:] for name in node.names)


@pytest.mark.quick
def test_imports_point_one_way():
    families = collections.defaultdict(set)
    for path in ROOT.glob("jqn/**/*.py"):
        layer, *rest = path.relative_to(ROOT / "jqn").with_suffix("").parts
        for target in imports_of(path) if layer in LAYERS else ():
            assert target[0] in LAYERS[: LAYERS.index(layer) + 1], f"{path} imports {target}"
            if target[0] == "solvers" and target[1] != rest[0]:
                families[rest[0]].add(target[1])
    assert families["constrained"] == {"newton", "quasi_newton"}
    graphlib.TopologicalSorter(families).prepare()  # raises on a cycle


MODULES = [name for name in jqn.__all__ if inspect.ismodule(getattr(jqn, name))]
SOLVERS = [name for name in MODULES if hasattr(getattr(jqn, name), "run")]


@pytest.mark.quick
def test_each_public_module_is_imported_by_its_short_name():
    assert len(SOLVERS) == len(MODULES) - len(["optax", "optimize", "plot", "prox"]) >= 34
    for name in MODULES:
        module, scope = getattr(jqn, name), {}
        exec(f"import jqn.{name}\nfrom jqn.{name} import *", scope)
        assert importlib.import_module(f"jqn.{name}") is module
        assert module.__name__ == f"jqn.{name}"
        assert all(scope[public] is getattr(module, public) for public in module.__all__)


@pytest.mark.parametrize("name", SOLVERS)
@pytest.mark.quick
def test_run_is_a_function_that_returns_a_result(name):
    solver = getattr(jqn, name)
    assert typing.get_type_hints(inspect.unwrap(solver.run))["return"] is jqn.Result
    assert inspect.signature(solver.init).return_annotation is jqn.State
    assert "maxiter" in inspect.signature(solver.run).parameters
    for function in (solver.run, solver.init, solver.update):
        assert pickle.loads(pickle.dumps(function)) is function
