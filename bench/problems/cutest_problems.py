"""The CUTEst problems that `cutest.csv` lists, loaded from sif2jax.

A reference value is the lowest at which a peer has passed the gradient test. For a constrained
problem it is the published one, or else SLSQP's.
"""

import csv
import functools
import importlib
import importlib.util
import re
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple


class Listed(NamedTuple):
    name: str
    reference_f: float | None
    problem: Any


def load(kind: str) -> list[Listed]:
    """The kinds are unconstrained, bounded and constrained."""
    with Path(__file__).with_name("cutest.csv").open(newline="", encoding="utf-8") as file:
        rows = [row for row in csv.DictReader(file) if row["kind"] == kind]
    modules = _modules_by_class()
    return [
        Listed(
            row["name"],
            float(row["reference_f"]) if row["reference_f"] else None,
            getattr(importlib.import_module(modules[row["name"]]), row["name"])(),
        )
        for row in rows
    ]


@functools.cache
def _modules_by_class() -> dict[str, str]:
    """Index sif2jax, and stub its packages: importing them builds every problem, for minutes."""
    spec = importlib.util.find_spec("sif2jax")
    if spec is None or spec.origin is None:
        raise SystemExit('The CUTEst problems need sif2jax: pip install ".[bench]"')
    root = Path(spec.origin).parent
    modules = {}
    for path in sorted(root.rglob("*.py")):
        name = ".".join(path.relative_to(root.parent).with_suffix("").parts)
        if "data" in path.relative_to(root).parts:  # Its loaders are quick, and problems need them.
            continue
        if path.name == "__init__.py":
            package = types.ModuleType(name.removesuffix(".__init__"))
            package.__path__ = [str(path.parent)]
            sys.modules[package.__name__] = package
        elif "_nonlinear_equations" not in name:
            classes = re.findall(r"^class (\w+)\(", path.read_text(encoding="utf-8"), re.MULTILINE)
            modules.update(dict.fromkeys(classes, name))
    return modules
