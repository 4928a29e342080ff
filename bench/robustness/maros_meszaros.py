"""jqn.qp on the convex quadratic programs of Maros and Mészáros (1999), at default options.

    python -m bench.robustness.maros_meszaros folder [problem ...]

The folder holds .mat files from https://github.com/qpsolvers/maros_meszaros_qpbenchmark. Those with
up to 1,000 unknowns are solved. The reference value is PIQP's, unless the folder has a
reference.csv with the columns name and reference_f. A problem is solved if each constraint holds to
1e-6·(1 + |row|·|x|), and the value is at most the reference plus 1e-6·max(1, |reference|).
"""

import argparse
import csv
import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.io

import jqn

_TOLERANCE, _INFINITE = 1e-6, 9e19


class Task(NamedTuple):
    """Minimise xᵀPx/2 + qᵀx where lower ≤ rows·x ≤ upper. The last n rows are the identity."""

    P: np.ndarray
    q: np.ndarray
    rows: np.ndarray
    lower: np.ndarray
    upper: np.ndarray

    @classmethod
    def read(cls, path: Path) -> "Task":
        data = scipy.io.loadmat(path, spmatrix=False)
        P, rows = (data[name].toarray().astype(float) for name in "PA")
        q, lower, upper = (data[name].ravel().astype(float) for name in "qlu")
        lower, upper = (
            np.where(abs(a) > _INFINITE, np.copysign(np.inf, a), a) for a in (lower, upper)
        )
        return cls(P, q, rows, lower, upper)

    def arguments(self) -> dict[str, Any]:
        n = self.q.size
        rows, lower, upper = self.rows[:-n], self.lower[:-n], self.upper[:-n]
        is_equal = lower == upper
        has_upper, has_lower = ~is_equal & (upper < np.inf), ~is_equal & (lower > -np.inf)
        return {
            "P": self.P,
            "q": self.q,
            "G": np.concatenate([rows[has_upper], -rows[has_lower]]),
            "h": np.concatenate([upper[has_upper], -lower[has_lower]]),
            "A": rows[is_equal],
            "b": upper[is_equal],
            "bounds": (self.lower[-n:], self.upper[-n:]),
        }

    def is_solved_by(self, x: np.ndarray, reference: float) -> bool:
        sides, value = self.rows @ x, x @ self.P @ x / 2 + self.q @ x
        excess = np.maximum(self.lower - sides, sides - self.upper)
        is_feasible = np.all(excess <= _TOLERANCE * (1 + abs(self.rows) @ abs(x)))
        return bool(is_feasible and value <= reference + _TOLERANCE * max(1, abs(reference)))


def _by_piqp(task: Task) -> float:
    import piqp

    data, solver = task.arguments(), piqp.DenseSolver()
    P, A, G = (np.asfortranarray(data[name]) for name in "PAG")
    solver.setup(P, task.q, A, data["b"], G, None, data["h"], *data["bounds"])
    solver.solve()
    return float(solver.result.info.primal_obj)


def references(folder: Path) -> dict[str, float]:
    if not (folder / "reference.csv").is_file():
        paths = sorted(folder.glob("*.mat"))
        small = [p for p in paths if scipy.io.loadmat(p, variable_names="q")["q"].size <= 1000]
        return {path.stem: _by_piqp(Task.read(path)) for path in small}
    with (folder / "reference.csv").open(newline="", encoding="utf-8-sig") as file:
        return {row["name"]: float(row["reference_f"]) for row in csv.DictReader(file)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("problem", nargs="*", help="all by default")
    options = parser.parse_args()
    if not any(options.folder.glob("*.mat")):
        parser.error(f"there is no .mat file in {options.folder}: --help says where to get them")
    values = references(options.folder)
    if unknown := set(options.problem) - set(values):
        parser.error(f"there is no reference for {', '.join(unknown)}")
    jax.config.update("jax_enable_x64", True)
    print("| problem | n | rows | status | solved | nit | time, s |\n" + "| --- " * 7 + "|")
    names, solved, false = options.problem or list(values), 0, 0
    for name in names:
        task = Task.read(options.folder / f"{name}.mat")
        arguments = jax.device_put(task.arguments())
        program = jax.jit(lambda arguments: jqn.qp.run(**arguments)).lower(arguments).compile()
        began = time.perf_counter()
        result = jax.block_until_ready(program(arguments))
        seconds, is_right = (
            time.perf_counter() - began,
            task.is_solved_by(np.asarray(result.x), values[name]),
        )
        solved += is_right and bool(result.success)
        false += not is_right and bool(result.success)
        print(
            f"| {name} | {task.q.size} | {len(task.rows) - task.q.size} "
            f"| {jqn.Status(int(result.status)).name} | {'yes' if is_right else 'NO'} "
            f"| {result.nit} | {seconds:.3f} |",
            flush=True,
        )
        jax.clear_caches()
    print(f"\n{solved} of {len(names)} solved, {false} false successes")


if __name__ == "__main__":
    main()
