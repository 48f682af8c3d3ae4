"""Finding a table's header among titles, comments and worksheets."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import Layout, Slot
from ccqns_lab.io.frames import source_name
from ccqns_lab.io.grids import DELIMITERS, Grid, is_comment, read_grids, split
from ccqns_lab.io.numbers import plain
from ccqns_lab.io.text import Place, quoted

_LINES_SEARCHED = 2000
_LONGEST_HEADER = 20_000


class NoHeader(InputError):
    """The file is a table of some other kind, or no table."""


@dataclass(frozen=True)
class Header:
    """A line that names columns. numpy.savetxt writes it as a comment."""

    place: Place
    layout: Layout
    cells: Sequence[str]
    delimiter: str
    commented: bool = False

    @cached_property
    def slots(self) -> list[Slot]:
        return self.layout.slots(self.cells)

    @cached_property
    def last_read(self) -> int:
        return self.slots[-1].position

    @cached_property
    def last_required(self) -> int:
        return max(slot.position for slot in self.slots if slot.column.required)


def find_header(path: Any, layouts: Sequence[Layout]) -> tuple[Grid, Header]:
    grids = read_grids(path)
    for layout in layouts:
        found = [(grid, header) for grid in grids if (header := _first_header(grid, layout))]
        if len(found) > 1:
            raise InputError(
                f"One sheet must hold the {layout.kind}, but {found[0][0].source} and {found[1][0].source} "
                "both do. Save the one to read as a file of its own."
            )
        if found:
            return found[0]
    raise NoHeader(str(_no_header(source_name(path), grids, layouts)))


def header_in(line: str, place: Place, layout: Layout) -> Header | None:
    """The line as a header, if it names all the columns that the layout requires."""
    if layout.columns[0].name not in plain(line[:_LONGEST_HEADER]):
        return None
    complete = (header for header in _candidates(line, place, layout) if not layout.missing(header.cells))
    return next(complete, None)


def _first_header(grid: Grid, layout: Layout) -> Header | None:
    headers = (header_in(line, place, layout) for place, line in _opening(grid))
    return next(filter(None, headers), None)


def _opening(grid: Grid) -> Iterator[tuple[Place, str]]:
    return ((grid.place(number), line) for number, line in enumerate(grid.lines[:_LINES_SEARCHED], 1))


def _candidates(line: str, place: Place, layout: Layout) -> Iterator[Header]:
    line, commented = line[:_LONGEST_HEADER], is_comment(line)
    for delimiter in DELIMITERS:
        cells = split(line, delimiter)
        # A lone # before commas titles a column of row numbers. Before spaces it marks a comment.
        if commented and delimiter == " ":
            cells = split(line.lstrip("# \t"), delimiter)
        # Else a title like "pulses, total (ns) and coherence" would pass for a header parted by spaces.
        if delimiter != " " or not any("," in cell or ";" in cell for cell in cells):
            yield Header(place, layout, cells, delimiter, commented)


def _no_header(path: str, grids: Sequence[Grid], layouts: Sequence[Layout]) -> InputError:
    candidates = (
        header
        for layout in layouts
        for grid in grids
        for place, line in _opening(grid)
        if any(column.name[:4] in plain(line[:_LONGEST_HEADER]) for column in layout.columns)
        for header in _candidates(line, place, layout)
    )
    nearest = max(candidates, key=lambda header: len(header.slots), default=None)
    if nearest is None or not nearest.slots:
        wanted = " or ".join(",".join(layout.required_titles) for layout in layouts)
        return Place(path).error(f"A table of {layouts[0].kind} must have the header {wanted}, but has none.")
    layout, missing = nearest.layout, nearest.layout.missing(nearest.cells)
    hints = "".join(
        f" Did you mean {column.title!r} by {quoted(title)}?"
        for column in missing
        if (title := layout.lookalike(nearest.cells, column, cutoff=0.6))
    )
    return nearest.place.error(
        f"A table of {layout.kind} must have the columns {', '.join(layout.required_titles)}, "
        f"but this header lacks {', '.join(column.title for column in missing)}.{hints}"
    )
