"""The columns of a table whose titles are the lab's own, or that has none."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS, Column, Layout, standard_unit
from ccqns_lab.io.grids import Grid, is_comment, split
from ccqns_lab.io.header import Header
from ccqns_lab.io.importing.dataset import Array
from ccqns_lab.io.numbers import is_blank, read_number, readings
from ccqns_lab.io.table import Row, rows_below

_LINES_SEARCHED, _ROWS_SAMPLED, _LINES_IN_A_CELL = 20_000, 200, 10
_DELIMITERS = ("\t", ";", "|", ",", " ")
_COMMENT_MARK = re.compile(r"^\s*(?:#+|%+|//|!)\s*")
_MEANT_AS_NUMBER = re.compile(r"(?<![^\W\d])(?<!_)\d|^[+-]?inf(inity)?$|^#[A-Z]", re.IGNORECASE)
_TITLE_WITH_UNIT = re.compile(r"\S+(?: ?[(\[][^()\[\]]*[)\]])?")


class TooWide(InputError):
    """A table past the limit on columns, whatever its header."""


class _Body(NamedTuple):
    """Where the numbers start, and which columns hold them."""

    start: int
    delimiter: str
    numeric: list[bool]
    share: float


def table_arrays(grid: Grid) -> dict[str, Array]:
    """Empty if the grid has no two columns of numbers. Those without a title are `column1` and so on."""
    opening = [
        line for line in grid.lines[:_ROWS_SAMPLED] if not is_comment(line) and len(line) > caps.TABLE_COLUMNS
    ]
    widths = (
        max(*map(line.count, "\t;|,"), len(line.split()) - 1) + 1
        for line in opening
        if re.search(r"\d", line)
    )
    if (width := max(widths, default=0)) > caps.TABLE_COLUMNS:
        raise TooWide(
            f"{grid.source}: A table must have at most {caps.TABLE_COLUMNS:,} columns, but has {width:,}. "
            "Save one point a row."
        )
    bodies = [body for delimiter in _DELIMITERS if (body := _body(grid, delimiter))]
    if not bodies:
        return {}
    body = max(bodies, key=lambda body: body.share)
    titles, units, above = _titles(grid.lines, body)
    if (
        titles == ["0", "1"]
        and min(readings(_cells(grid.lines[body.start], body.delimiter)[0]).values(), default=0) > 0
    ):
        grid.place(body.start).warn(
            "The line is read as titles that number the columns. If it is a point, write 0.0."
        )
    # Joined files repeat their header.
    lines = ["" if line.strip() in above else line for line in grid.lines]
    keys = [f"column{number}" for number in range(1, len(titles) + 1)]
    # The marks keep a line that titles a column `column1` from passing for a new header.
    columns = [
        Column(f"#{key}#", "real" if numeric else "name", required=key == keys[0])
        for key, numeric in zip(keys, body.numeric, strict=True)
    ]
    header = Header(grid.place(body.start), Layout("data", tuple(columns)), keys, body.delimiter)
    rows = rows_below(replace(grid, lines=lines), header)
    arrays = {}
    for position, (key, title, numeric) in enumerate(zip(keys, titles, body.numeric, strict=True)):
        name = title if title and title not in arrays else key
        read = partial(_numbers if numeric else _texts, rows, position, name)
        if title or any(row.cells[position] for row in rows):
            as_text = partial(_texts, rows, position, name)
            arrays[name] = Array(
                read, (len(rows),), units[position], axes=("row",), is_text=not numeric, read_as_text=as_text
            )
    return arrays


def _numbers(rows: Sequence[Row], position: int, title: str) -> np.ndarray:
    values = np.full(len(rows), np.nan)
    for index, (place, cells, block) in enumerate(rows):
        if not is_blank(cells[position]):
            with place.blamed():
                marks = partial(getattr, block, "decimal_marks")
                values[index] = read_number(title, cells[position], marks, block.header.delimiter)
    return values


def _texts(rows: Sequence[Row], position: int, title: str) -> list[str]:
    return [row.cells[position] for row in rows]


def _cells(line: str, delimiter: str, following: Sequence[str] = ()) -> list[str]:
    try:
        return split(line.partition(" #")[0], delimiter, iter(following))
    except InputError:
        return []


def _body(grid: Grid, delimiter: str) -> _Body | None:
    sample: dict[int, list[str]] = {}
    for index, line in enumerate(grid.lines[:_LINES_SEARCHED]):
        if len(sample) < _ROWS_SAMPLED and not (
            is_comment(line) or line.lstrip().startswith(("%", "//", "!"))
        ):
            cells = _cells(line, delimiter, grid.lines[index + 1 : index + _LINES_IN_A_CELL])
            if len(cells) > 1 and any(map(readings, cells)):
                sample[index] = cells
    widths = Counter(len(cells) for cells in sample.values() if sum(map(bool, map(readings, cells))) > 1)
    if not widths:
        return None
    width = widths.most_common(1)[0][0]
    full = [cells for cells in sample.values() if len(cells) == width]
    numbers = np.array([[bool(readings(cell)) for cell in cells] for cells in full]).sum(axis=0)
    filled = np.array([[not is_blank(cell) for cell in cells] for cells in full]).sum(axis=0)
    numeric = (2 * numbers >= filled).tolist()

    def is_row(cells: list[str]) -> bool:
        own = [cell for cell, holds_numbers in zip(cells, numeric, strict=False) if holds_numbers]
        # pandas titles the columns 0, 1, 2 if they have no names.
        counting = [cell for cell in cells if cell] == list(map(str, range(max(sum(map(bool, cells)), 2))))
        counting = counting and not _begins_decay(cells, full, delimiter)
        # A spoilt number must be reported, and not taken for a title.
        return all(_MEANT_AS_NUMBER.search(cell) or is_blank(cell) for cell in own) and not counting

    start = next((index for index, cells in sample.items() if len(cells) >= width and is_row(cells)), None)
    if start is None:
        return None
    while (
        start - 1 in sample and is_row(sample[start - 1]) and len(sample[start - 1]) >= sum(numeric) - 1 > 0
    ):
        start -= 1
    return _Body(start, delimiter, numeric, len(full) * numbers.sum() / filled.sum())


def _begins_decay(cells: list[str], rows: Sequence[list[str]], delimiter: str) -> bool:
    """Whether a line `0 1` is the point that the next rows fall from, and not pandas' titles."""
    following = rows[rows.index(cells) + 1 :][:2] if cells == ["0", "1"] and cells in rows else []
    values = [[float(min(readings(cell).values(), default=-1)) for cell in row] for row in following]
    if len(values) < 2 or not (delimiter == " " or all(row[0].isdecimal() for row in following)):
        return False
    (first, high), (second, low) = values
    return 0 < first < second and abs(1 - high) <= 3 * abs(high - low) * first / (second - first) + 0.1


def _titles(lines: Sequence[str], body: _Body) -> tuple[list[str], list[str], set[str]]:
    """The titles and units above the numbers, and the lines that they stand in."""
    width = len(body.numeric)
    above = [line.strip() for line in lines[: body.start] if line.strip(' \t,;|-=:#"')][-2:]
    raw = [line for line in lines[: body.start] if line.strip() in above][-2:]
    rows = [_title_cells(line, body.delimiter, width) for line in raw]
    if len(rows) == 2 and rows[0] and rows[1] and _are_units(rows[1]):
        return rows[0], rows[1], set(above)
    if rows and rows[-1]:
        return rows[-1], [""] * width, {above[-1]}
    return [""] * width, [""] * width, set()


def _title_cells(line: str, delimiter: str, width: int) -> list[str]:
    bare = _COMMENT_MARK.sub("", line)
    tries = [_cells(text, each) for each in (delimiter, *_DELIMITERS) for text in (bare, line)]
    tries += [_TITLE_WITH_UNIT.findall(bare), re.split(r"\s{2,}|\t+", bare.strip())]
    for cells in tries:
        if len(cells) >= width and not any(cells[width:]):
            return cells[:width]
    # Rows may end in a separator that the header lacks.
    return [*tries[0], ""] if 1 < len(tries[0]) == width - 1 and delimiter != " " else []


def _are_units(cells: Sequence[str]) -> bool:
    return any(standard_unit(cell) in UNITS["time"] for cell in cells)
