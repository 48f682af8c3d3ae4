"""Writes that a crash cannot leave half done, and CSV that a spreadsheet opens without running anything."""

import errno
import math
import os
import re
from collections.abc import Iterable
from pathlib import Path
from uuid import uuid4

from ccqns_lab.io.system import patiently, remove_if_free

Cell = str | int | float | None

# What starts a formula in a spreadsheet, or a comment for our own reader. Wide forms are folded by some.
_ACTIVE = re.compile(r"'*[=+\-@#\s＝＋－＠]")
# More would show the rounding of a change of units, as in 11.000000000000002.
_DIGITS = 14


def unguarded(text: str) -> str:
    """The text without the apostrophe that `csv_text` puts before a would-be formula."""
    return text[1:] if text.startswith("'") and _ACTIVE.match(text) else text


def csv_text(rows: Iterable[Iterable[Cell]]) -> str:
    """Lines of CSV. None and numbers that are not finite become empty cells."""
    return "".join(",".join(map(_cell, row)) + "\n" for row in rows)


def number_text(value: float) -> str:
    return f"{value:z.{_DIGITS}g}"


def _cell(value: Cell) -> str:
    if value is None:
        return ""
    if not isinstance(value, str):
        return number_text(value) if math.isfinite(value) else ""
    text = f"'{value}" if _ACTIVE.match(value) else value
    # Spreadsheets in many countries split at semicolons, where a formula could start a cell of its own.
    return '"{}"'.format(text.replace('"', '""')) if re.search(r'[",;\t\r\n]', text) else text


def write_atomically(path: str | Path, content: str | bytes) -> None:
    """Replace the file in one step, making its folder if need be. Text is written as UTF-8."""
    data = content.encode() if isinstance(content, str) else content
    path = Path(path)
    if path.exists() and not path.is_file():
        path.write_bytes(data)  # A pipe or a terminal cannot be replaced.
        return
    path = path.resolve()
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{uuid4().hex}.partial")
    try:
        with partial.open("wb") as stream:
            stream.write(data)
            stream.flush()
            _sync(stream.fileno())
        patiently(lambda: partial.replace(path))
    except OSError as error:
        raise OSError(error.errno, error.strerror, str(path)) from error
    finally:
        remove_if_free(partial)


def append(path: Path, text: str, *, durably: bool = False) -> None:
    """Add text to a file's end. `durably` waits until it is on the disk."""
    with path.open("ab") as stream:
        stream.write(text.encode())
        if durably:
            stream.flush()
            _sync(stream.fileno())


def _sync(descriptor: int) -> None:
    try:
        os.fsync(descriptor)
    except OSError as error:
        if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):  # Some shares do not offer it.
            raise
