"""Records in and out: the qubit's frequency, or single Ramsey shots, against time."""

import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.coordinates import QUBIT, listed, qubit_key
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.timed import FrequencyRecord, PairShotRecord, Record, ShotRecord
from ccqns_lab.io.columns import Column, Layout
from ccqns_lab.io.dates import is_date, seconds_of_dates
from ccqns_lab.io.frames import is_path, source_name
from ccqns_lab.io.further_columns import fixed_name
from ccqns_lab.io.numbers import is_blank
from ccqns_lab.io.table import Row, read_table
from ccqns_lab.io.text import Place, read_bytes
from ccqns_lab.io.writing import write_atomically

_TIME = Column("time", "clock")
_FREQUENCIES = Layout("a record of frequencies", (_TIME, Column("frequency", "frequency")))
_SHOTS = Layout(
    "timed shots", (_TIME, Column("wait", "time"), Column("phase", "angle"), Column("outcome", "real"))
)
_PAIR = Layout(
    "timed shots of a pair",
    (
        *_SHOTS.columns[:2],
        *(replace(column, name=f"{column.name}{q}") for q in "01" for column in _SHOTS.columns[2:]),
    ),
)
_KINDS: dict[Layout, type[Record]] = {
    _FREQUENCIES: FrequencyRecord,
    _SHOTS: ShotRecord,
    _PAIR: PairShotRecord,
}
# From the units of the columns that we write.
_SCALES = {
    _FREQUENCIES: (1, math.tau),
    _SHOTS: (1, 1e-9, math.pi, 1),
    _PAIR: (1, 1e-9, math.pi, 1, math.pi, 1),
}
_MOST_BLANK = 0.5
# No qubit has so low a frequency, and no detuning is steady to this share of itself.
_LOWEST_QUBIT_HZ, _STEADY = 1e5, 1e-3


def read_record(path: Any) -> Record:
    """Read a record of the qubit against time, whichever kind its header names.

    A frequency in Hz with the two-sided PSD S_f has Re S̃⁽⁺⁾ = π²·S_f. Rows may be in any order, and have
    gaps.

    Args:
        path: A file, a DataFrame or an xarray dataset. Its columns are `time_s` and `frequency_hz`, or for
            single Ramsey shots `time_s`, `wait_ns`, `phase_pi` and `outcome`. An empty or NaN reading is a
            gap. Shots of a pair have `phase0_pi`, `outcome0`, `phase1_pi` and `outcome1`. A title may
            name any other unit, and `time` may hold dates.

    Returns:
        The record in seconds and radians, for `analyze` or `analyze_decay`.

    Raises:
        InputError: If the table cannot be read. The message names the file, and the line if one is at fault.

    Examples:
        >>> _ = Path("record.csv").write_text("time_s,frequency_khz\\n0,1.5\\n0.1,-2\\n")
        >>> (read_record("record.csv").frequencies / math.tau).round().tolist()
        [1500.0, -2000.0]
    """
    place = Place(source_name(path))
    if not is_path(path) or (record := _as_written(Path(path))) is None:
        record = _from_rows(read_table(path, *_KINDS), place)
    if isinstance(record, FrequencyRecord):
        low, middle, high = np.abs(np.quantile(record.frequencies, [0.25, 0.5, 0.75])) / math.tau
        if 0 < middle < _LOWEST_QUBIT_HZ and 0 < abs(high - low) < _STEADY * middle:
            place.warn(
                f"The frequency is read as {middle:.7g} Hz and hardly moves, which suggests a qubit's "
                "frequency in GHz or MHz. If so, name the column frequency_ghz or frequency_mhz."
            )
    return record


def _from_rows(rows: list[Row], place: Place) -> Record:
    layout = rows[0].block.header.layout
    _require_one_qubit(rows, place)
    readings = [column.name for column in layout.columns if column.name.startswith(("frequency", "outcome"))]
    kept = [row for row in rows if not any(is_blank(row.text(name)) for name in readings)]
    if len(kept) <= _MOST_BLANK * len(rows):
        raise place.error(f"Most rows must hold a reading, but only {len(kept):,} of {len(rows):,} do.")
    if is_cut := kept[-1] is not rows[-1] and rows[-1].is_cut_short:
        rows[-1].place.warn("The file is cut short in this row, so any readings after it are lost.")
    if empty := len(rows) - len(kept) - is_cut:
        place.warn(f"Rows with an empty or NaN reading are left out, {empty:,} of {len(rows):,} in all.")
    numbers = np.array([_numbers(row, layout) for row in kept])
    if layout is _FREQUENCIES and _is_millihertz(kept[0]):
        numbers[:, 0] *= 1e-9
    times = _times(kept, place)
    with place.blamed():
        return _record(layout, np.column_stack([times, numbers]))


def _require_one_qubit(rows: list[Row], place: Place) -> None:
    columns = (column for block in dict.fromkeys(row.block for row in rows) for column in block.further())
    named = (values for title, unit, values in columns if fixed_name(title, unit) == (QUBIT, 1))
    qubits = {qubit_key(name): name for values in named for name in dict.fromkeys(values) if name is not None}
    if len(qubits) > 1:
        raise place.error(
            f"A record must be of one qubit, but has {listed(list(qubits.values()))}. Save each as a file of "
            "its own."
        )


def _times(rows: list[Row], place: Place) -> list[float] | Floats:
    if is_date(rows[0].text("time")):
        with place.blamed():
            return seconds_of_dates([row.text("time") for row in rows])
    times = []
    for row in rows:
        with row.place.blamed():
            times.append(row.number("time"))
    return times


def _is_millihertz(row: Row) -> bool:
    """Letter case counts in no other title."""
    slot = row.block.slots["frequency"]
    if is_milli := "mHz" in " ".join([slot.title, *row.block.units[slot.position :][:1]]):
        row.block.header.place.warn("The unit mHz is read as millihertz. For megahertz, write MHz.")
    return is_milli


def write_record(path: str | Path, record: Record) -> None:
    """Write the table that `read_record` reads."""
    layout = next(layout for layout, kind in _KINDS.items() if type(record) is kind)
    table = np.column_stack(list(vars(record).values())) / _SCALES[layout]
    # Times from 1970 need all the digits that there are.
    line = "%r" + ",%.15g" * (len(layout.columns) - 1) + "\n"
    write_atomically(
        path, ",".join(layout.titles) + "\n" + "".join(line % tuple(row) for row in table.tolist())
    )


def _as_written(path: Path) -> Record | None:
    """A table with our own header and nothing but good numbers, which NumPy reads a hundred times faster."""
    header, _, body = read_bytes(path).partition(b"\n")
    for layout, scales in _SCALES.items():
        if header.strip() == ",".join(layout.titles).encode() and body.strip():
            with suppress(ValueError):
                table = np.loadtxt(body.splitlines(), delimiter=",", ndmin=2, comments=None) * np.array(
                    [scales]
                )
                if body.partition(b"\n")[0].count(b",") + 1 == len(scales):
                    record = _record(layout, table)
                    waits = table[:, 1] if layout is not _FREQUENCIES else np.ones(1)
                    return None if any(map(caps.is_unlikely_time, (waits.min(), waits.max()))) else record
    return None


def _numbers(row: Row, layout: Layout) -> list[float]:
    with row.place.blamed():
        numbers = [row.number(column.name) for column in layout.columns[1:]]
        if layout is _SHOTS and numbers[-1] not in (0, 1):
            raise InputError(f"outcome must be 0 or 1, but is {row.text('outcome')}.")
        return numbers


def _record(layout: Layout, table: np.ndarray) -> Record:
    return _KINDS[layout](*table.T)
