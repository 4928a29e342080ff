"""How many of scipy's own tests pass with the functions of `jqn.optimize` in place of scipy's.

    python -m bench.robustness.scipy_tests [pytest's options, such as -k curve or --tb=short]

It runs eight files from the installed scipy, with up to eight cases of each parametrised test, and
counts the tests that call a swapped function. The functions are swapped wherever a test can name
them. The tests are NumPy code, which would go back to scipy, so each objective is wrapped in
`jqn.external`, with x64 on. A test in which scipy's solver runs all the same counts as failed.
Those files need `pytest` and `hypothesis`.
"""

import collections
import functools
import inspect
import os
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax
import pytest
import scipy.optimize

import jqn
from jqn.optimize import _door

_FILES = "least_squares minpack _root slsqp minimize_constrained lbfgsb_hessinv optimize zeros"
_MOST_CASES = 8
_calls: list[str] = []
_outcomes: dict[str, collections.Counter] = collections.defaultdict(collections.Counter)


def _by_jqn(function: Any) -> Any:
    first = next(iter(inspect.signature(function).parameters))

    def wrapped(fun: Any) -> Any:
        return jqn.external(fun) if callable(fun) else fun

    @functools.wraps(function)
    def swapped(*args: Any, **keywords: Any) -> Any:
        if callable(keywords.get("method")):  # No solver of either library runs.
            return function(*args, **keywords)
        _calls.append(function.__name__)
        keywords |= {first: wrapped(keywords[first])} if first in keywords else {}
        return function(*map(wrapped, args[:1]), *args[1:], **keywords)

    return swapped


def _refuse(found: Any, reason: str) -> Any:
    pytest.fail(f"scipy's solver has run. {reason}")


def pytest_configure(config: Any) -> None:
    jax.config.update("jax_enable_x64", True)
    _door._from_scipy, optimize = _refuse, jqn.optimize
    for name in filter(str.islower, optimize.__all__):
        function = _by_jqn(getattr(optimize, name))
        for module in (scipy.optimize, scipy.optimize._zeros_py, scipy.optimize._minpack_py):
            if hasattr(module, name):
                setattr(module, name, function)


def pytest_collection_modifyitems(items: list[Any]) -> None:
    """The cases are taken at even intervals."""
    cases = collections.defaultdict(list)
    for item in items:
        cases[item.nodeid.partition("[")[0]].append(item)
    kept = [
        group[k * len(group) // count]
        for group in cases.values()
        for count in [min(len(group), _MOST_CASES)]
        for k in range(count)
    ]
    items[:] = kept


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item: Any, call: Any) -> Iterator[None]:
    report: Any = yield
    if call.when == "call":
        report.calls_jqn = bool(_calls)
    _calls.clear()
    if (
        len(Path("/proc/self/maps").read_text().splitlines() if sys.platform == "linux" else ())
        > 25_000
    ):
        jax.clear_caches()  # A process may hold only so many compiled programs.
    return report


def pytest_runtest_logreport(report: Any) -> None:
    if getattr(report, "calls_jqn", False) and not report.skipped:
        _outcomes[Path(report.nodeid.partition("::")[0]).stem][report.outcome] += 1


def pytest_terminal_summary(terminalreporter: Any) -> None:
    rows = {**_outcomes, "all": sum(_outcomes.values(), collections.Counter())}
    terminalreporter.write_line("| file | passed | of | share |\n" + "| --- " * 4 + "|")
    for name, counts in rows.items():
        passed, total = counts["passed"], counts.total()
        terminalreporter.write_line(
            f"| {name} | {passed} | {total} | {passed / max(total, 1):.0%} |"
        )


def main() -> None:
    folder = Path(scipy.optimize.__file__).with_name("tests")
    files = [str(folder / f"test_{name}.py") for name in _FILES.split()]
    os.environ["PYTHONPATH"] = os.pathsep.join([str(Path(__file__).parents[2]), *sys.path])
    with tempfile.NamedTemporaryFile("w", suffix=".ini") as settings:
        options = [
            "-c",
            settings.name,
            f"--rootdir={folder}",
            "-p",
            "bench.robustness.scipy_tests",
            "-p",
            "no:cacheprovider",
        ]
        pytest.main([*files, *options, "-q", "--tb=no", "-rf", "--disable-warnings", *sys.argv[1:]])


if __name__ == "__main__":
    main()
