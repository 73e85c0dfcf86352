"""Measures nothing: writes the manual's tables from scripts/recorded.json."""

import sys
from argparse import Namespace

from tools import pages, recorded


def run(options: Namespace) -> None:
    if faults := pages.write_tables(recorded.load()):
        sys.exit("\n".join(faults))
