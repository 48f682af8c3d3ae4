"""Text and workbooks as numbered lines of cells."""

import csv
import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain
from pathlib import Path
from typing import Any

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.frames import frame_lines, is_path, source_name
from ccqns_lab.io.text import Place, binary_format, decode, read_bytes

DELIMITERS = (",", ";", "\t", "|", " ")
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
# A spreadsheet's error value starts with # too, and its row must not vanish as a comment.
_COMMENT = re.compile(r'\s*"?#(?!#+"?(?:$|[,;\t])|N/A|NAME\?|(?:DIV/0|VALUE|REF|NUM|NULL)!)')


@dataclass(frozen=True)
class Grid:
    """A text file, or a worksheet or a DataFrame, whose rows are turned into comma-separated lines.

    `guessed` names the code page that was assumed, if any.
    """

    source: str
    lines: Sequence[str]
    guessed: str | None = None
    sheet: str = ""
    lines_above_rows: int | None = None

    def place(self, line: int) -> Place:
        return Place(self.source, line, self.lines_above_rows)


def read_grids(path: Any) -> list[Grid]:
    """The file's text, or each of its worksheets. The content tells which, not the file's name."""
    if not is_path(path):
        with Place(source_name(path)).blamed():
            return [Grid(source_name(path), frame_lines(path), lines_above_rows=2)]
    data = read_bytes(path)
    if data.startswith(b"PK\x03\x04") and not binary_format(data):
        with Place(path).blamed():
            return _worksheets(data, path)
    content, guessed = decode(data, path)
    with Place(path).blamed():
        caps.require_at_most("The number of lines", content.count("\n"), caps.TABLE_LINES)
    return [Grid(str(path), content.split("\n"), guessed)]


def is_comment(line: str) -> bool:
    return bool(_COMMENT.match(line))


def split(line: str, delimiter: str, rest: Iterator[str] | None = None) -> list[str]:
    """The line's cells, without padding. A quoted cell may go on in the lines of `rest`."""
    if delimiter == " ":
        return [word or inner.replace('""', '"').strip() for inner, word in _WORD.findall(line)]
    if '"' not in line:
        return [cell.strip() for cell in line.split(delimiter)]
    lines = (f"{each}\n" for each in chain([line], rest or ()))
    try:
        return [cell.strip() for cell in next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True))]
    except csv.Error:
        raise InputError("A quotation mark must be closed, but the one on this line is not.") from None


def _worksheets(data: bytes, path: str | Path) -> list[Grid]:
    import openpyxl

    try:
        unpacked = sum(member.file_size for member in zipfile.ZipFile(io.BytesIO(data)).infolist())
        caps.require_at_most("The workbook's unpacked size in bytes", unpacked, caps.FILE_BYTES)
        with warnings.catch_warnings(action="ignore"):  # openpyxl warns of styles that we do not read.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            grids = []
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # Some programs state a wrong size, which would cut the table.
                lines = [_line(row) for row in sheet.iter_rows(values_only=True)]
                grids.append(Grid(f"{path}, sheet {sheet.title!r}", lines, sheet=sheet.title))
            return grids
    except InputError:
        raise
    except Exception as error:  # A damaged workbook fails in the zip, XML or openpyxl layer, each in its way.
        raise InputError(
            f"The file must be text or an xlsx workbook, but does not open as either: {error}"
        ) from None


def _line(row: Sequence[object]) -> str:
    values = (int(value) if isinstance(value, float) and value.is_integer() else value for value in row)
    texts = ("" if value is None else str(value) for value in values)
    return ",".join('"{}"'.format(text.replace('"', '""')) if text else "" for text in texts)
