"""The package as a user meets it."""

import collections
import graphlib
import json
import pathlib
import re
import subprocess
import sys

import pytest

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


def examples(path):
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return re.findall(r"```python\n(.*?)```", text, re.DOTALL)
    cells = json.loads(text)["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == "code"]


PAGES = [
    ROOT / "README.md",
    *sorted(ROOT.glob("docs/*.md")),
    *sorted(ROOT.glob("notebooks/*.ipynb")),
]


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.name)
@pytest.mark.slow
def test_the_examples_in_the_manual_run(page):
    assert python("-c", "\n".join(examples(page)))


def test_one_module_holds_all_that_is_experimental():
    sources = {path.name: path.read_text(encoding="utf-8") for path in ROOT.glob("jqn/**/*.py")}
    users = [name for name, text in sources.items() if re.search(r"jax\.(experimental|_src)", text)]
    assert users == ["kernel.py"]


def test_imports_point_one_way():
    package, graph = ROOT / "jqn", collections.defaultdict(set)
    for path in set(package.rglob("*.py")) - {package / "__init__.py"}:
        part, text = path.relative_to(package).parts[0].removesuffix(".py"), path.read_text("utf-8")
        lines = re.findall(r"^from jqn(?:\.(\w+)| import (.*))", text, re.MULTILINE)
        graph[part] |= set(re.findall(r"\w+", str(lines))) - {part}
    graphlib.TopologicalSorter(graph).prepare()  # raises on a cycle
    assert (graph["_core"], graph["_speed"]) == ({"_speed"}, set())
