"""Measures what the docs claim, and prints their tables. Timings need a quiet machine."""

import argparse
import ast
import importlib
import warnings
from pathlib import Path

HERE = Path(__file__).resolve().parent
CASES = {
    path.stem: (ast.get_docstring(ast.parse(path.read_text("utf-8"))) or "").splitlines()[0]
    for path in sorted((HERE / "cases").glob("[a-z]*.py"))
}


def main() -> None:
    parser = argparse.ArgumentParser(
        description=__doc__,
        epilog="cases:\n" + "\n".join(f"  {name:<9}{text}" for name, text in CASES.items()),
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    parser.add_argument("case", choices=list(CASES), metavar="CASE")
    parser.add_argument("only", nargs="*", metavar="PART", help="by default, all of the case")
    public = HERE.parent.parent / "shared" / "data"
    parser.add_argument("--data", type=Path, default=public, help="the public files' folder")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmark"), help="for kept runs")
    parser.add_argument("--seed", type=int, default=0, help="the first")
    parser.add_argument("--seeds", type=int, default=3, help="how many, where several are run")
    parser.add_argument("--jobs", type=int, default=1, help="fits at a time, on one core each")
    parser.add_argument("--python", help="the interpreter of the peers' environment")
    parser.add_argument("--verbose", action="store_true", help="show each fit's search")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    importlib.import_module(f"cases.{options.case}").run(options)


if __name__ == "__main__":
    main()
