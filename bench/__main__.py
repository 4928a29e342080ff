"""List the benchmarks, each with what it measures."""

import ast
from pathlib import Path

_ROOT = Path(__file__).parent


def main() -> None:
    print('Install the peers with pip install ".[bench]", and run these from the checkout.')
    for path in [_ROOT / "honesty.py", *sorted(_ROOT.glob("[rs]*/[!_]*.py"))]:
        name = ".".join(path.relative_to(_ROOT.parent).with_suffix("").parts)
        summary = str(ast.get_docstring(ast.parse(path.read_text("utf-8")))).splitlines()[0]
        print(f"\npython -m {name}\n    {summary}")


if __name__ == "__main__":
    main()
