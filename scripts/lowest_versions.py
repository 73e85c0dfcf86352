"""Prints pip constraints that hold each dependency to the lower bound in setup.cfg."""

import configparser
import re
from pathlib import Path

# No user's program meets these.
TOOLS = "hypothesis", "mypy", "pytest", "pytest-xdist", "pytorch-optimizer", "ruff"


def main() -> None:
    setup = configparser.ConfigParser()
    setup.read(Path(__file__).resolve().parent.parent / "setup.cfg")
    lists = setup["options"]["install_requires"], *setup["options.extras_require"].values()
    bounds = re.findall(r"^([\w-]+)(?:\[.*\])?>=([\d.]+)", "\n".join(lists), re.MULTILINE)
    for name, version in dict(bounds).items():
        if name not in TOOLS:
            print(f"{name}=={version}")


if __name__ == "__main__":
    main()
