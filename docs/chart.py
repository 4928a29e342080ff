"""Draw the README's chart from the table of times in `benchmarks.md`.

python -m docs.chart
"""

import re
from pathlib import Path

from matplotlib import pyplot

_FOLDER = Path(__file__).parent
# The rows of that table, each with a shorter label. They include one where jqn loses.
_SHOWN = {
    "L-BFGS, 4,096 starts of Rosenbrock, n = 10": "L-BFGS, 4,096 starts, n = 10",
    "L-BFGS, 1,024 logistic fits of 100 × 8": "L-BFGS, 1,024 logistic fits",
    "`owlqn`, 1,024 logistic fits of 100 × 8": "L1 penalty, 1,024 logistic fits",
    "10,000 fits of a Gaussian peak": "Least squares, 10,000 peaks",
    "10,000 systems of equations, n = 5": "Roots, 10,000 systems",
    "L-BFGS, one problem, n = 100,000": "L-BFGS, one problem, n = 100,000",
    "L-BFGS, one problem, n = 10": "L-BFGS, one problem, n = 10",
}


def main() -> None:
    text = (_FOLDER / "benchmarks.md").read_text(encoding="utf-8")
    table = text.split("\n## ")[1]
    rows = {
        cells[0]: cells
        for row in re.findall(r"^\| (.*) \|$", table, re.M)
        if (cells := row.split(" | "))
    }
    peers, ratios = [rows[name][2] for name in _SHOWN], [float(rows[name][3]) for name in _SHOWN]
    figure, ax = pyplot.subplots(figsize=(7.6, 2.9), layout="constrained")
    bars = ax.barh(list(_SHOWN.values()), ratios, color=["C0" if r >= 1 else "C1" for r in ratios])
    labels = [f"{ratio:.1f} × {peer}" for ratio, peer in zip(ratios, peers, strict=True)]
    ax.bar_label(bars, labels, padding=4, bbox={"color": "white", "pad": 1})
    ax.axvline(1, color="0.3", linewidth=1, linestyle=":", zorder=0)
    ax.set(
        xlim=(0, 1.4 * max(ratios)), xlabel="jqn's speed, as a multiple of the fastest JAX peer's"
    )
    ax.invert_yaxis()
    ax.spines[["top", "right"]].set_visible(False)
    figure.savefig(_FOLDER / "images/speed.png", dpi=90)


if __name__ == "__main__":
    main()
