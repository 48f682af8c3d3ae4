"""How a command ends: its warnings, its one message on failure, and its exit code."""

import logging
import os
import sys
import time
import traceback
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import Any, ParamSpec

from typer import Exit

from ccqns_experiments.cli.spelling import spelled_for
from ccqns_experiments.storage.interrupts import handling_stop_signals
from ccqns_lab.core.errors import DoubtfulResult, InputError

Flags = ParamSpec("Flags")

doubts: list[str] = []
"""The warnings that the running command has shown."""
_notices: set[str] = set()

_BAD_INPUT = (InputError, FileNotFoundError, FileExistsError, IsADirectoryError, NotADirectoryError)
# A second Ctrl-C this soon would break into the clean-up that switches outputs off.
_GRACE_SECONDS = 10.0
# What these say is about the account and the queue, and casts no doubt on a result.
_SERVICES = ("qiskit_ibm_runtime",)
_INSTRUMENTS = ("laboneq", "zhinst", "qblox_instruments", "qm", "qibolab")
_OWN_ERRORS = ("FunctionError", "IncompleteResult")
_LAB_FUNCTION = "ccqns_drivers.function.deadline"
_FOR_PROGRAMMERS = (
    DeprecationWarning,
    PendingDeprecationWarning,
    FutureWarning,
    ImportWarning,
    ResourceWarning,
)


def printable(text: object) -> str:
    """Text that cannot steer a terminal, in characters that both output streams have."""
    safe = "".join(each if each.isprintable() or each == "\n" else repr(each)[1:-1] for each in str(text))
    for stream in (sys.stdout, sys.stderr):
        safe = spelled_for(getattr(stream, "encoding", None) or "utf-8", safe)
    return safe


def warn(message: object) -> None:
    if str(message) not in doubts:
        doubts.append(str(message))
        print(f"Warning: {printable(message)}", file=sys.stderr)


def reported(command: Callable[Flags, None]) -> Callable[Flags, None]:
    """Turn whatever the command raises into one message and an exit code."""

    @wraps(command)
    def guarded(*args: Flags.args, **kwargs: Flags.kwargs) -> None:
        stop = _Stop()
        try:
            with handling_stop_signals(stop), _showing_warnings():
                command(*args, **kwargs)
        except (Exception, KeyboardInterrupt) as error:
            if os.environ.get("CCQNS_TRACEBACK"):
                traceback.print_exc()
            cause = "Stopped before the end." if stop.asked else _describe(error)
            print(f"Error: {printable(' '.join([cause, *getattr(error, '__notes__', ())]))}", file=sys.stderr)
            raise Exit(2 if isinstance(error, _BAD_INPUT) and not stop.asked else 1) from None

    return guarded


class _Stop:
    """Makes every stop signal a KeyboardInterrupt, so that all clean-up runs."""

    asked = 0.0

    def __call__(self, *_: object) -> None:
        if not self.asked or time.monotonic() - self.asked > _GRACE_SECONDS:
            self.asked = time.monotonic()
            raise KeyboardInterrupt


def _describe(error: BaseException) -> str:
    if isinstance(error, InputError) or type(error).__name__ in _OWN_ERRORS:
        return str(error)
    if isinstance(error, OSError) and error.strerror:
        return f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return f"{type(error).__name__}: {error}".rstrip(": .") + "."


class _LogRecords(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        if record.name.startswith("ccqns"):
            warn(record.getMessage())
        else:
            _pass_on(record.getMessage(), record.name)


def _pass_on(message: object, logger: str = "") -> None:
    """Show it if it comes from a vendor's package or a lab's function, or from anything that those called."""
    modules = [logger, *(frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(None))]
    packages = [module.partition(".")[0] for module in modules]
    if vendor := next((name for name in packages if name in _SERVICES), None):
        if (text := f"{vendor}: {message}") not in _notices:
            _notices.add(text)
            print(f"Warning: {printable(text)}", file=sys.stderr)
    elif vendor := next((name for name in packages if name in _INSTRUMENTS), None):
        warn(f"{vendor}: {message}")
    elif _LAB_FUNCTION in modules:
        warn(f"The function: {message}")


@contextmanager
def _showing_warnings() -> Iterator[None]:
    """Show our doubts and the vendors' as they arise. Other libraries' warnings mean nothing to the user."""

    def show(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
        if issubclass(category, DoubtfulResult):
            warn(message)
        elif not issubclass(category, _FOR_PROGRAMMERS):
            _pass_on(message)

    _notices.clear()
    doubts.clear()
    handler = _LogRecords(logging.WARNING)
    logging.root.addHandler(handler)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", DoubtfulResult)
            warnings.showwarning = show
            yield
    finally:
        logging.root.removeHandler(handler)
