"""The `ccqns` command. It alone joins the simulator, the drivers and the experiments."""

import sys
from collections.abc import Sequence
from io import TextIOWrapper

from ccqns_experiments.cli.app import app


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command. Returns 0 on a result, 2 on bad input and 1 on any other failure."""
    if isinstance(sys.stdout, TextIOWrapper):
        # For the help texts, which do not pass through `printable`.
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        app(arguments, prog_name="ccqns")
    except SystemExit as end:
        return int(end.code or 0)
    return 0
