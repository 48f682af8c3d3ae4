"""Shows the search for a model: every move on standard error, or now and then a line of progress."""

import logging
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager

from ccqns_experiments.cli.outcome import printable

_QUIET_SECONDS = 15.0


class _Moves(logging.Handler):
    def __init__(self, verbose: bool) -> None:
        super().__init__()
        self._verbose, self._shown = verbose, -float("inf")

    def emit(self, record: logging.LogRecord) -> None:
        seconds = getattr(record, "seconds", 0.0)
        if self._verbose or min(seconds, time.monotonic() - self._shown) >= _QUIET_SECONDS:
            self._shown = time.monotonic()
            line = printable(f"Search, {seconds:.1f} s: {record.getMessage()}.")
            print(line, file=sys.stderr if self._verbose else sys.stdout, flush=True)


@contextmanager
def search_log(*, verbose: bool) -> Iterator[None]:
    logger, handler = logging.getLogger("ccqns_lab.search"), _Moves(verbose)
    level = logger.level
    logger.setLevel(logging.DEBUG if verbose else logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
