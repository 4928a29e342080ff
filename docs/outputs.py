"""Run the examples of pages and notebooks, and store what they print and draw.

    python -m docs.outputs README.md docs/*.md notebooks/*.ipynb

The tests run them in the same way, and compare what they print with what is stored.
"""

import base64
import contextlib
import io
import json
import re
import subprocess
import sys
from pathlib import Path
from typing import Any, NamedTuple

ROOT = Path(__file__).parents[1]
_EXAMPLE = re.compile(r"(```python\n(.*?)```\n)(?:\n```text\n(.*?)```\n)?", re.DOTALL)
_NUMBER = re.compile(r"(?<![\w.])-?\d+\.?\d*(?:e[-+]?\d+)?")
_DOTS_PER_INCH, _COLOURS = 80, 64  # These keep a plot to about 10 kB.


class Output(NamedTuple):
    text: str
    plots: list[str]  # as PNG in base 64


def examples(path: Path) -> list[tuple[str, str]]:
    """The code of each, and its stored text."""
    text = path.read_text(encoding="utf-8")
    if path.suffix == ".md":
        return [(code, shown) for _, code, shown in _EXAMPLE.findall(text)]
    cells = [cell for cell in json.loads(text)["cells"] if cell["cell_type"] == "code"]
    return [
        ("".join(cell["source"]), "".join("".join(o.get("text", "")) for o in cell["outputs"]))
        for cell in cells
    ]


def run(path: Path) -> list[Output]:
    """In a new process, since an example may change JAX's settings."""
    script = f"from docs.outputs import _run_here; _run_here({str(path)!r})"
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, cwd=ROOT)
    if done.returncode:
        raise RuntimeError(f"An example of {path.name} has failed:\n{done.stderr}")
    return [Output(*pair) for pair in json.loads(done.stdout)]


def _run_here(path: str) -> None:
    scope: dict[str, Any] = {"__name__": "__main__"}
    outputs = []
    for code, _ in examples(Path(path)):
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(code, scope)
        outputs.append(Output(printed.getvalue(), _take_plots()))
    print(json.dumps(outputs))


def _take_plots() -> list[str]:
    if (pyplot := sys.modules.get("matplotlib.pyplot")) is None:
        return []
    from PIL import Image  # matplotlib depends on it.

    plots = []
    for number in pyplot.get_fignums():
        full, small = io.BytesIO(), io.BytesIO()
        pyplot.figure(number).savefig(full, dpi=_DOTS_PER_INCH)
        Image.open(full).convert("RGB").quantize(_COLOURS, Image.Quantize.FASTOCTREE).save(
            small, "png", optimize=True
        )
        plots.append(base64.b64encode(small.getvalue()).decode())
    pyplot.close("all")
    return plots


def agree(stored: str, printed: str) -> bool:
    """The words must be the same. Another CPU rounds otherwise, and so counts otherwise too."""

    def words(text: str) -> list[str]:
        return re.findall(r"[^\s\[\]]+|[\[\]]", _NUMBER.sub("#", text))

    def is_close(first: str, second: str) -> bool:
        is_count = first.isdigit() and second.isdigit()
        allowance = 0.5 * int(first) if is_count else 0.01 * abs(float(first)) + 2e-3
        return abs(float(first) - float(second)) <= allowance

    numbers = zip(_NUMBER.findall(stored), _NUMBER.findall(printed), strict=False)
    return words(stored) == words(printed) and all(is_close(*pair) for pair in numbers)


def _store_in_page(path: Path, outputs: list[Output]) -> None:
    rest = iter(outputs)

    def with_output(example: re.Match) -> str:
        text = next(rest).text
        return example[1] + (f"\n```text\n{text}```\n" if text else "")

    path.write_text(_EXAMPLE.sub(with_output, path.read_text(encoding="utf-8")), encoding="utf-8")
    for index, plot in enumerate(plot for output in outputs for plot in output.plots):
        (ROOT / f"docs/images/{path.stem}-{index}.png").write_bytes(base64.b64decode(plot))


def _store_in_notebook(path: Path, outputs: list[Output]) -> None:
    notebook = json.loads(path.read_text(encoding="utf-8"))
    cells = [cell for cell in notebook["cells"] if cell["cell_type"] == "code"]
    for count, (cell, (text, plots)) in enumerate(zip(cells, outputs, strict=True), 1):
        stream = {"output_type": "stream", "name": "stdout", "text": text.splitlines(True)}
        shown = [
            {"output_type": "display_data", "metadata": {}, "data": {"image/png": p}} for p in plots
        ]
        cell.update(execution_count=count, outputs=[stream] * bool(text) + shown)
    path.write_text(json.dumps(notebook, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")


if __name__ == "__main__":
    for page in (Path(name).resolve() for name in sys.argv[1:]):
        if examples(page):
            (_store_in_page if page.suffix == ".md" else _store_in_notebook)(page, run(page))
