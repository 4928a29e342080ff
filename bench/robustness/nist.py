"""The nonlinear regressions of NIST's Statistical Reference Datasets, at default options.

    python -m bench.robustness.nist path/to/folder

The files are at https://www.itl.nist.gov/div898/strd/nls/nls_main.shtml.
It prints the correct digits of the worst parameter and of the worst standard deviation.
"""

import argparse
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax.numpy import exp, pi

import jqn


def _ratio(b: Any, x: Any) -> Any:
    above = (len(b) + 1) // 2
    return jnp.polyval(b[:above][::-1], x) / (1 + x * jnp.polyval(b[above:][::-1], x))


def _seasons(b: Any, x: Any) -> Any:
    cycles = [(12, b[1], b[2]), b[3:6], b[6:9]]
    return b[0] + sum(
        c * jnp.cos(2 * pi * x / t) + s * jnp.sin(2 * pi * x / t) for t, c, s in cycles
    )


def _peaks(b: Any, x: Any) -> Any:
    return b[0] * exp(-b[1] * x) + sum(
        h * exp(-(((x - c) / w) ** 2)) for h, c, w in (b[2:5], b[5:])
    )


def _decays(b: Any, x: Any) -> Any:
    return sum(size * exp(-rate * x) for size, rate in b.reshape(3, 2))


MODELS: dict[str, Callable[..., Any]] = {
    "Bennett5": lambda b, x: b[0] * (b[1] + x) ** (-1 / b[2]),
    **dict.fromkeys(["BoxBOD", "Misra1a"], lambda b, x: b[0] * (1 - exp(-b[1] * x))),
    **dict.fromkeys(["Chwirut1", "Chwirut2"], lambda b, x: exp(-b[0] * x) / (b[1] + b[2] * x)),
    "DanWood": lambda b, x: b[0] * x ** b[1],
    "ENSO": _seasons,
    "Eckerle4": lambda b, x: b[0] / b[1] * exp(-(((x - b[2]) / b[1]) ** 2) / 2),
    **dict.fromkeys(["Gauss1", "Gauss2", "Gauss3"], _peaks),
    **dict.fromkeys(["Hahn1", "Kirby2", "Thurber"], _ratio),
    **dict.fromkeys(["Lanczos1", "Lanczos2", "Lanczos3"], _decays),
    "MGH09": lambda b, x: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
    "MGH10": lambda b, x: b[0] * exp(b[1] / (x + b[2])),
    "MGH17": lambda b, x: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
    "Misra1b": lambda b, x: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
    "Misra1c": lambda b, x: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
    "Misra1d": lambda b, x: b[0] * b[1] * x / (1 + b[1] * x),
    "Nelson": lambda b, x1, x2: b[0] - b[1] * x1 * exp(-b[2] * x2),
    "Rat42": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)),
    "Rat43": lambda b, x: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
    "Roszman1": lambda b, x: b[0] - b[1] * x - jnp.arctan(b[2] / (x - b[3])) / pi,
}
_FIRST_DATA_LINE = 60


class Regression(NamedTuple):
    residuals: Callable[[Any], Any]
    starts: np.ndarray
    parameters: np.ndarray
    deviations: np.ndarray


def load(folder: Path, name: str) -> Regression:
    lines = (folder / f"{name}.dat").read_text(encoding="utf-8-sig").splitlines()
    rows = [line.split() for line in lines[:_FIRST_DATA_LINE]]
    table = np.array(
        [row[2:] for row in rows if len(row) == 6 and row[0][0] + row[1] == "b="], float
    )
    response, *predictors = np.loadtxt(lines[_FIRST_DATA_LINE:]).T
    response = np.log(response) if name == "Nelson" else response
    return Regression(lambda b: MODELS[name](b, *predictors) - response, table.T[:2], *table.T[2:])


def digits(found: Any, certified: np.ndarray) -> float:
    """Certified values have 11."""
    error = np.nan_to_num(np.max(abs(found / certified - 1)), nan=1)
    return float(-np.log10(np.clip(error, 1e-11, 1)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="it holds Bennett5.dat and the others")
    folder = parser.parse_args().folder
    if missing := [name for name in MODELS if not (folder / f"{name}.dat").is_file()]:
        parser.error(f"there is no file {missing[0]}.dat in {folder}: --help says where to get it")
    jax.config.update("jax_enable_x64", True)
    print("| problem | start | status | nfev | digits | of deviations | gauss_newton | scipy |")
    print("| --- " * 8 + "|")
    table = []
    for name in MODELS:
        residuals, starts, parameters, deviations = load(folder, name)
        for index, x0 in enumerate(starts):
            ours = jqn.levenberg_marquardt.run(residuals, x0)
            with np.errstate(all="ignore"):
                peer = scipy.optimize.least_squares(residuals, x0, jax.jit(jax.jacfwd(residuals)))
            row = [
                digits(x, parameters)
                for x in (ours.x, jqn.gauss_newton.run(residuals, x0).x, peer.x)
            ]
            row.insert(1, digits(np.sqrt(np.diag(np.asarray(ours.covariance))), deviations))
            table.append(row)
            cells = " | ".join(f"{entry:.1f}" for entry in row)
            status = jqn.Status(int(ours.status)).name
            print(f"| {name} | {index + 1} | {status} | {ours.nfev} | {cells} |", flush=True)
    counts = " | ".join(map(str, np.sum(np.array(table) >= [6, 4, 6, 6], axis=0)))
    print(f"| at least 6 digits; 4 of deviations | | | | {counts} |")


if __name__ == "__main__":
    main()
