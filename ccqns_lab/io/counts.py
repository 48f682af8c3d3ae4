"""Tables of counts or of expectation values, one row a setting."""

import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ccqns_lab.core.errors import InputError, require_one_of, suggest
from ccqns_lab.core.measurements import AXES, PREPARATIONS, REFERENCE, Count, Expectation, Measurements
from ccqns_lab.core.pairs import PairCount
from ccqns_lab.io.columns import STDERR, Column, Layout
from ccqns_lab.io.frames import source_name
from ccqns_lab.io.numbers import plain
from ccqns_lab.io.table import Row, read_table
from ccqns_lab.io.text import Place, decode, quoted
from ccqns_lab.io.writing import Cell, csv_text, write_atomically

_SETTING = (Column("sequence", "name"), Column("prepare", "word"), Column("measure", "word"))
# Tables have always been free to hold a column of dates, so this one need not be numeric.
_TIME = Column("time_s", "word", required=False)
_COUNTS = Layout("counts", (*_SETTING, Column("shots", "whole"), Column("ones", "whole"), _TIME))
_EXPECTATIONS = Layout("expectations", (*_SETTING, Column("expectation", "real"), STDERR))
_PAIR = Layout(
    "counts of a pair",
    (
        _SETTING[0],
        *(Column(name, "word") for name in ("prepare0", "prepare1", "measure0", "measure1")),
        *(Column(name, "whole") for name in ("shots", "ones0", "ones1", "both")),
        _TIME,
    ),
)
_SIGNED_AXIS = re.compile(r"=?([+-]?) ?([xyz])\.?|([xyz]) ?([+-])\.?")


def read_measurements(path: Any, *, sequences: Iterable[str] | None = None) -> Measurements:
    """Read a table of counts or of expectations, whichever its header names.

    Args:
        path: A file, a DataFrame or an xarray dataset with one row a setting. Its columns are `sequence`,
            `prepare` and `measure`, and then either `shots` and `ones`, or `expectation` and optionally
            `stderr`. Those of a pair are `sequence`, `prepare0`, `prepare1`, `measure0`, `measure1`, `shots`,
            `ones0`, `ones1` and `both`. Counts may say under `time_s` when they were measured.
        sequences: The names of the known sequences. If they are given, a row of any other but `reference`
            is refused, and letter case is forgiven.

    Returns:
        The rows, in the file's order.

    Raises:
        InputError: If the table cannot be read. The message names the file, and the line if one is at fault.

    Examples:
        250 ones in 1000 shots are a mean of 1 − 2·250/1000:

        >>> with open("counts.csv", "w") as file:
        ...     print("sequence,prepare,measure,shots,ones", file=file)
        ...     print("Echo,x+,x,1000,250", file=file)
        >>> measurements = read_measurements("counts.csv", sequences=["echo"])
        >>> measurements.names, float(measurements.grid("echo").mean[0, 0])
        (('echo',), 0.5)
    """
    known = None if sequences is None else {*sequences, REFERENCE}
    rows = read_table(path, _COUNTS, _EXPECTATIONS, _PAIR)
    with_errors = any(row.text("stderr") for row in rows)
    read: list[Count | Expectation] = []
    for row in rows:
        with row.place.blamed():
            setting = _known_name(row.name("sequence"), known), _prepare(row), _measure(row)
            if row.block.header.layout is _PAIR:
                read.append(_pair_count(setting[0], row))
            elif row.block.header.layout is _COUNTS:
                read.append(Count(*setting, row.whole("shots"), row.whole("ones"), time_s=_time(row)))
            else:
                read.append(Expectation(*setting, row.number("expectation"), _stderr(row, with_errors)))
    measurements = Measurements(read)
    if not measurements.names:
        raise Place(source_name(path)).error("Some row must have shots, but all have 0.")
    return measurements


def write_measurements(path: str | Path, measurements: Measurements) -> None:
    """Write the table that `read_measurements` reads."""
    write_atomically(path, csv_text(_table(measurements)))


def append_counts(path: str | Path, rows: Sequence[Count]) -> None:
    """Add rows to a table, or start one. After a crash it holds all of them or none."""
    path, (titles, *cells) = Path(path), _table(Measurements(rows))
    earlier, header = path.read_bytes() if path.exists() else b"", csv_text([titles]).encode()
    headers = (
        line for line in reversed(earlier.splitlines(keepends=True)) if line.startswith(b"sequence,prepare")
    )
    if not (next(headers, None) == header and earlier.endswith(b"\n")):
        # A file that a spreadsheet has saved may have another encoding, separator or order of columns.
        earlier = f"{decode(earlier, path).content}\n".lstrip().encode() + header
    write_atomically(path, earlier + csv_text(cells).encode())


def _table(measurements: Measurements) -> list[Sequence[Cell]]:
    """The header, and then the rows. The column of times is left out if none has one."""
    if measurements.rows and not measurements.are_counts:
        return [_EXPECTATIONS.titles, *map(_cells, measurements.rows)]
    titles = (_PAIR if measurements.are_of_pair else _COUNTS).titles
    end = None if any(getattr(row, "time_s", None) is not None for row in measurements.rows) else -1
    return [titles[:end], *(_cells(row)[:end] for row in measurements.rows)]


def _cells(row: Count | Expectation) -> list[Cell]:
    if isinstance(row, PairCount):
        setting = row.prepare[:2], row.prepare[2:], *row.measure
        return [row.sequence, *setting, row.shots, row.ones, row.ones1, row.both, row.time_s]
    values = (
        (row.shots, row.ones, row.time_s) if isinstance(row, Count) else (row.expectation, row.stderr or 0)
    )
    return [row.sequence, row.prepare, row.measure, *values]


def _time(row: Row) -> float | None:
    try:
        return row.optional("time_s")
    except InputError as reason:
        row.block.warn_once("time_s", row.place, f"{reason} The order of the rows stands for time instead.")
        return None


def _known_name(name: str, known: set[str] | None) -> str:
    if known is None:
        return REFERENCE if name.casefold() == REFERENCE else name
    if name in known:
        return name
    alike = [each for each in known if plain(each) == plain(name)]
    if len(alike) == 1:
        return alike[0]
    raise InputError(
        f"sequence must be {REFERENCE!r} or a name in the table of sequences, but is {quoted(name)}."
        f"{suggest(name, sorted(known))}"
    )


def _pair_count(name: str, row: Row) -> PairCount:
    prepare, measure = (
        [read(row, f"{key}{q}") for q in "01"] for read, key in ((_prepare, "prepare"), (_measure, "measure"))
    )
    for qubit in range(2):
        require_one_of(f"prepare{qubit}", prepare[qubit], PREPARATIONS)
        require_one_of(f"measure{qubit}", measure[qubit], AXES)
    return PairCount(
        name,
        "".join(prepare),
        "".join(measure),
        *map(row.whole, ("shots", "ones0", "ones1", "both")),
        time_s=_time(row),
    )


def _prepare(row: Row, column: str = "prepare") -> str:
    """The state in our spelling. Any other text is passed on, to be refused with the list of states."""
    match = _SIGNED_AXIS.fullmatch(plain(row.text(column)))
    return (match[2] or match[3]) + (match[1] or match[4] or "+") if match else row.text(column)


def _measure(row: Row, column: str = "measure") -> str:
    match = _SIGNED_AXIS.fullmatch(plain(row.text(column)))
    return (match[2] or match[3]) if match and "-" not in match[0] else row.text(column)


def _stderr(row: Row, with_errors: bool) -> float | None:
    if with_errors and not row.text("stderr"):
        # A row without one counts as exact, and would outweigh all the others.
        raise InputError("stderr must be given in every row or in none, but is missing here.")
    return row.optional("stderr") or None
