"""The one reader of tables: finds the header, and gives each row with its place in the file."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from decimal import Decimal
from functools import cache, cached_property
from typing import Any, NamedTuple

from ccqns_lab.core import caps
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import Layout, Slot, squashed
from ccqns_lab.io.grids import DELIMITERS, Grid, is_comment, split
from ccqns_lab.io.header import Header, find_header, header_in
from ccqns_lab.io.numbers import decimal_marks, is_blank, read_number
from ccqns_lab.io.text import Place, quoted
from ccqns_lab.io.writing import unguarded

Headless = Callable[[str], Sequence[str] | None]
"""Given a line, the titles of its cells if it comes from another file, appended without its header."""

_NO_UNIT = re.compile(r"\d(?!/)|^[-+]?(?:nan|inf|n/a|#)", re.IGNORECASE)
_RULING = " \t,;|-=:"


class Block:
    """The rows under one header. Files that were joined have several."""

    def __init__(self, header: Header, grid: Grid, units: Sequence[str] = ()) -> None:
        self.header, self.grid = header, grid
        self.cells: list[list[str]] = []
        self.units = units
        self._doubted: set[str] = set()
        with header.place.blamed():
            self.slots = header.layout.bind(header.cells, units)
        for column in header.layout.columns:
            if column.name not in self.slots and (
                title := header.layout.lookalike(header.cells, column, cutoff=0.8)
            ):
                header.place.warn(f"The column {quoted(title)} is not read. Did you mean {column.title!r}?")

    @cached_property
    def decimal_marks(self) -> set[str]:
        numeric = [slot for slot in self.slots.values() if slot.column.numeric]
        return decimal_marks(
            (cells[slot.position], slot.column.kind == "whole") for cells in self.cells for slot in numeric
        )

    def further(self) -> Iterator[tuple[str, str, list[str | float | None]]]:
        """The title, unit and values of each titled column that the layout lacks. None is an empty cell."""
        known = {slot.position for slot in self.header.slots}
        for position, title in enumerate(self.header.cells):
            if position not in known and squashed(title):
                texts = [cells[position] for cells in self.cells]
                unit = self.units[position] if position < len(self.units) else ""
                yield unguarded(title), unit, self._values(texts)

    def _values(self, texts: list[str]) -> list[str | float | None]:
        """As numbers if all are, and else as text."""
        filled = {text for text in set(texts) if not is_blank(text)}
        marks = cache(lambda: self.decimal_marks or decimal_marks((text, False) for text in filled))
        values: dict[str, str | float]
        try:
            values = {text: float(read_number("", text, marks, self.header.delimiter)) for text in filled}
        except InputError:
            values = {text: unguarded(unicodedata.normalize("NFC", text)) for text in filled}
        return [values.get(text) for text in texts]

    def add(self, place: Place, cells: list[str]) -> Row:
        self.cells.append(cells)
        return Row(place, cells, self)

    def warn_once(self, topic: str, place: Place, doubt: str) -> None:
        if topic not in self._doubted:
            self._doubted.add(topic)
            place.warn(doubt)


class Row(NamedTuple):
    """One row. Its readers raise InputError without the place: use them inside `place.blamed()`."""

    place: Place
    cells: list[str]
    block: Block

    @property
    def is_cut_short(self) -> bool:
        """Whether the file ends within this row, before its last cell."""
        return self.place.line == len(self.block.grid.lines) and not self.cells[-1]

    def text(self, column: str) -> str:
        """The cell, or nothing if the file lacks the column."""
        slot = self.block.slots.get(column)
        return self.cells[slot.position] if slot else ""

    def name(self, column: str) -> str:
        name = unguarded(unicodedata.normalize("NFC", self.text(column)))
        if not name:
            raise InputError(f"{column} must hold a name, but is empty.")
        if self.block.grid.guessed and not name.isascii():
            self.block.warn_once(
                column,
                self.place,
                f"The file is not Unicode, so its encoding is a guess: {self.block.grid.guessed}, "
                f"which gives the name {quoted(name)}. If that is wrong, save the file as UTF-8.",
            )
        return name

    def whole(self, column: str) -> int:
        value = self._decimal(self.block.slots[column])
        # A count that was computed as probability × shots may be off in its last digits.
        if value < 0 or abs(value - round(value)) > 1e-6:
            raise InputError(f"{column} must be a whole number from 0, but is {quoted(self.text(column))}.")
        return round(value)

    def number(self, column: str) -> float:
        """The cell's value, in seconds, radians or rad/s if the column has a unit."""
        slot = self.block.slots[column]
        if slot.column.units and not slot.unit:
            raise slot.without_unit()
        value = float(self._decimal(slot) * slot.column.units.get(slot.unit, 1))
        if slot.column.kind == "time" and caps.is_unlikely_time(value):
            likely = "seconds" if value < 1 else "nanoseconds"
            self.block.warn_once(
                "unit",
                self.place,
                f"{slot.title} is {self.text(column)}, which is read as {value:g} s. If the values are in "
                f"{likely}, name the column {column}_{'s' if likely == 'seconds' else 'ns'}.",
            )
        return value

    def optional(self, column: str) -> float | None:
        return self.number(column) if self.text(column) else None

    def _decimal(self, slot: Slot) -> Decimal:
        text = self.cells[slot.position]
        value = read_number(slot.title, text, lambda: self.block.decimal_marks, self.block.header.delimiter)
        if math.isinf(value):
            raise InputError(f"{slot.title} must be a finite number, but is {quoted(text)}.")
        return value


def read_table(
    path: Any,
    *layouts: Layout,
    headless: Headless | None = None,
    admit: Callable[[Row], None] = lambda row: None,
) -> list[Row]:
    """The data rows of a table in the first of these layouts that its header fits. There is at least one.

    `admit` sees each row as it is found, so that it can refuse an oversized table early.
    """
    return rows_below(*find_header(path, layouts), headless, admit)


def rows_below(
    grid: Grid,
    header: Header,
    headless: Headless | None = None,
    admit: Callable[[Row], None] = lambda row: None,
) -> list[Row]:
    rows = []
    for row in _rows(grid, header, headless):
        admit(row)
        rows.append(row)
    if rows and _is_total(rows):
        rows[-1].place.warn("The last row is taken for a row of totals, and is not read.")
        rows.pop().block.cells.pop()
    if not rows:
        raise header.place.error("The table must have rows below this header, but has none.")
    return rows


def _rows(grid: Grid, header: Header, headless: Headless | None) -> Iterator[Row]:
    numbered = enumerate(grid.lines[header.place.line :], (header.place.line or 0) + 1)
    rest = (line for _, line in numbered)
    block: Block | None = None
    for number, line in numbered:
        place = grid.place(number)
        if another := header_in(line, place, header.layout):
            if header.commented or not another.commented:
                header, block = another, None
            continue
        if is_comment(line):
            continue
        if headless and (titles := headless(line)) and len(titles) > len(header.cells):
            yield Block(Header(place, header.layout, titles, ","), grid).add(place, split(line, ","))
            continue
        with place.blamed():
            cells = split(line, header.delimiter, rest)
            if not "".join(cells).strip(_RULING):
                continue
            cells = _fitted(cells, line, header)
        if block is None and _are_units(cells, header):
            block = Block(header, grid, cells)
            continue
        block = block or Block(header, grid)
        yield block.add(place, cells)


def _fitted(cells: list[str], line: str, header: Header) -> list[str]:
    """One cell for each of the header's, or an error if the cells may have shifted."""
    width, delimiter = len(header.cells), header.delimiter
    if len(cells) == 1:
        # numpy.savetxt parts the rows with spaces, whatever parts the header that it is given.
        cells = next((tried for other in DELIMITERS if len(tried := split(line, other)) == width), cells)
    if any("\n" in cell and cell.count(delimiter) >= width - 1 for cell in cells):
        raise InputError("A quotation mark must be closed, but the one on this line takes in the next row.")
    cells = _without_remark(cells, header)
    filled = [cell for cell in cells if cell]
    lined_up = delimiter == "\t" and header.cells[0] and (len(cells) != width or not all(header.cells))
    if lined_up and len(filled) == sum(map(bool, header.cells)):
        aligned = iter(filled)  # Runs of tabs that line the columns up.
        return [next(aligned) if title else "" for title in header.cells]
    if any(cells[width:]) and not (delimiter == " " and header.last_read < width - 1):
        hint = " Decimal commas need semicolons or tabs between the cells." if delimiter == "," else ""
        raise InputError(f"A row must have the header's {width} cells, but has {len(cells)}.{hint}")
    if delimiter == " " and header.last_required < len(cells) <= header.last_read:
        raise InputError(
            f"A row must have the header's {width} cells, but has {len(cells)}. "
            "Spaces cannot show which is empty: part the cells with commas or tabs."
        )
    return (cells + [""] * width)[:width]


def _without_remark(cells: list[str], header: Header) -> list[str]:
    """Cut a `# remark` off the end of a row. A name, or a note between columns, may hold a # of its own."""
    last = header.slots[-1]
    first = 1 if header.delimiter == " " else last.position + (last.column.kind == "name")
    for position, cell in enumerate(cells[first:], first):
        # In a further column, a name such as "cooldown #3" is no remark.
        is_further = last.position < position < len(header.cells) and header.delimiter != " "
        start = 0 if is_comment(cell) else cell.find(" # " if is_further else " #")
        if start >= 0:
            return [*cells[:position], cell[:start].strip()][: position + bool(start)]
    return cells


def _are_units(cells: list[str], header: Header) -> bool:
    numeric = [cells[slot.position] for slot in header.slots if slot.column.numeric]
    return any(numeric) and not any(_NO_UNIT.search(cell) for cell in numeric)


def _is_total(rows: list[Row]) -> bool:
    """Whether the last row is labelled as a total, and holds the sum of some column."""
    *above, last = rows
    if len(above) < 2 or not any(squashed(cell) in ("total", "totals", "sum") for cell in last.cells):
        return False
    for column in last.block.slots:
        with suppress(InputError, KeyError):
            total = sum(row.number(column) for row in above)
            if total and math.isclose(total, last.number(column), rel_tol=1e-3):
                return True
    return False
