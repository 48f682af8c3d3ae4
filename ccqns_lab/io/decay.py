"""Decays in and out: our tables, one row a point of a curve, and the files of other programs."""

import math
from collections.abc import Iterable
from contextlib import suppress
from itertools import compress
from pathlib import Path
from typing import Any

from ccqns_lab.core.decays import DECAY_FAMILIES, DecayPoint, joined_tables
from ccqns_lab.core.errors import InputError, require_one_of
from ccqns_lab.io.columns import STDERR, Column, Layout, squashed
from ccqns_lab.io.frames import is_path, source_name
from ccqns_lab.io.header import NoHeader
from ccqns_lab.io.importing.dataset import Choices, Dataset
from ccqns_lab.io.importing.formats import blamed_on, data_file, datasets_in, is_plain_table
from ccqns_lab.io.importing.points import aligned, decay_points, require_enough
from ccqns_lab.io.importing.settling import chosen_datasets, settled
from ccqns_lab.io.numbers import is_blank
from ccqns_lab.io.table import Row, read_table
from ccqns_lab.io.text import Place
from ccqns_lab.io.writing import csv_text, write_atomically

_FAMILIES = {squashed(family): family for family in DECAY_FAMILIES} | {"spinlocking": "spin_lock"}
_ALWAYS_WRITTEN = 6
_READINGS = (("coherence",), ("shots", "ones"), ("signal",))


def _layout(*reading: str) -> Layout:
    """A table needs the columns of one kind of reading, and may hold rows of the others too."""
    return Layout(
        "decay data",
        (
            Column("pulses", "whole"),
            Column("total", "time"),
            Column("coherence", "real", required="coherence" in reading),
            STDERR,
            Column("pulse_width", "time", required=False, kin=("width",)),
            Column("family", "word", required=False),
            Column("signal", "real", required="signal" in reading),
            Column("shots", "whole", required="shots" in reading),
            Column("ones", "whole", required="ones" in reading),
            Column("curve", "name", required=False),
            Column("rabi", "frequency", required=False),
        ),
    )


_LAYOUTS = tuple(_layout(*reading) for reading in _READINGS)


def read_decay(path: Any) -> list[DecayPoint]:
    """The points of a table of Ramsey, echo, CPMG, XY, Uhrig, spin-lock or T1 decays.

    Args:
        path: Text, xlsx, a DataFrame or an xarray dataset, with the columns `pulses`, `total_ns`, and one of
            `coherence`, `signal` and `shots,ones`. Times may be in any unit that their title names. Or
            anything that `import_decay` reads without being told more.

    Returns:
        One point a row, with times in seconds and Rabi rates in rad/s. Rows with an empty or NaN reading
        are left out, with a warning.

    Examples:
        >>> _ = Path("echo.csv").write_text("pulses,total_us,shots,ones\\n1,2.5,1000,100\\n")
        >>> (point,) = read_decay("echo.csv")
        >>> point.total, point.value
        (2.5e-06, 0.8)
    """
    source = data_file(path)
    if not is_plain_table(source):
        return import_decay(source)
    try:
        return _table_points(source)
    except NoHeader as error:
        try:
            datasets = datasets_in(source)
        except InputError:
            raise error from None
        # With some of our titles it is more likely a table of ours with a slip in it.
        arrays = datasets[0].arrays
        is_foreign = len(_LAYOUTS[0].slots(list(arrays))) < 2 and all(
            array.extent > (2,) for array in arrays.values()
        )
        if not (datasets[0].said.time or is_foreign):
            raise
    return import_decay(source)


def import_decay(source: Any, **choices: Any) -> list[DecayPoint]:
    """The decay points in another program's file or object.

    Quantify, QCoDeS, qibocal, Qudi and qiskit-experiments mark most of what is needed. Give only what the
    source does not say. If something is missing, the error lists its arrays and the call to complete.

    I and Q are projected onto the line on which they lie. With calibration points z₀ and z₁ at the end of
    the sweep, a point z has the population p = Re[(z − z₀)/(z₁ − z₀)], and the coherence p for T1 and
    ±(2p − 1) otherwise.

    Args:
        source: A file of those programs, any HDF5, netCDF, npz, npy, mat or JSON file, or a table. Or a
            DataFrame, an xarray or QCoDeS dataset, an `ExperimentData`, or a dict of arrays.
        **choices: The flags of `ccqns import`, with underscores:

            - `time`, `signal`, `stderr`: Names of arrays. A part of one is named as in `data[:,0]`.
            - `quadrature`, `phase` or `minus`: The signal's Q, its phase, or its opposite projection.
            - `ones`, `shots`: Counts in place of a signal. `shots` may be a number.
            - `time_unit`, `phase_unit`: `ns`, `us`, `ms` or `s`, and `deg` or `rad`.
            - `family`, `pulses`: As in `DecayPoint`. `pulses` may name an array.
            - `swept`: Whether the time is the `total`, the pulses' `spacing`, or the `half-spacing`.
            - `pulse_width`, `rabi`: In seconds, and in rad/s.
            - `dataset`: The run, qubit or sheet, if there are several.
            - `where`: The value that other arrays must have, as in `{"flux": 0.1}`.
            - `average`: Whether readings at one time are repeats, whatever else they differ in.
            - `calibration_points`: How many of the last points read |0⟩ and then |1⟩.

    Returns:
        The points, with times in seconds. Empty and NaN ones are left out, with a warning.

    Raises:
        InputError: If the source cannot be read, or does not say enough.

    Examples:
        Eight pulses at a spacing of 2 µs take 16 µs:

        >>> scan = {"tau_us": [1, 2, 3], "counts": [980, 850, 700]}
        >>> sequence = {"family": "xy8", "pulses": 8, "swept": "spacing"}
        >>> points = import_decay(scan, time="tau_us", signal="counts", **sequence)
        >>> points[1].total, points[1].signal
        (1.6e-05, 850.0)
    """
    for name in choices:
        require_one_of("A choice", name, Choices.__dataclass_fields__)
    source, given = data_file(source), Choices(**choices)
    if not given.made and is_plain_table(source):
        with suppress(NoHeader):
            return _table_points(source)
    place, datasets, tables = (
        Place(Path(source) if is_path(source) else source_name(source)),
        datasets_in(source),
        {},
    )
    with blamed_on(source):
        for dataset in chosen_datasets(datasets, given, place):
            own = _own_columns(dataset) if given.made.keys() <= {"dataset"} else None
            tables[dataset.name] = (
                _table_points(own, place)
                if own is not None
                else decay_points(dataset, settled(dataset, given, place), given, place)
            )
    return joined_tables(tables)


def write_decay(path: str | Path, points: Iterable[DecayPoint]) -> None:
    """Write the table that `read_decay` reads, without the later columns that no point uses."""
    rows = [
        (
            *(
                point.pulses,
                point.total * 1e9,
                point.coherence,
                point.stderr,
                point.pulse_width * 1e9,
                point.family,
            ),
            *(point.signal, point.shots, point.ones, point.curve, point.rabi and point.rabi / math.tau),
        )
        for point in points
    ]
    columns = zip(_LAYOUTS[0].titles, *rows, strict=True)
    used = [
        column
        for index, column in enumerate(columns)
        if index < _ALWAYS_WRITTEN or any(cell is not None for cell in column[1:])
    ]
    write_atomically(path, csv_text(zip(*used, strict=True)))


def _table_points(source: Any, place: Place | None = None) -> list[DecayPoint]:
    rows = read_table(source, *_LAYOUTS)
    filled = [_is_filled(row) for row in rows]
    first_empty = next(
        (row.place for row, is_filled in zip(rows, filled, strict=True) if not is_filled), None
    )
    require_enough(filled, place or first_empty or rows[0].place, "row")
    return [point for row in compress(rows, filled) if (point := _point(row))]


def _own_columns(dataset: Dataset) -> Any:
    """The arrays as a table, if they have the names of our columns."""
    import xarray

    names = list(dataset.arrays)
    titles = [name.rpartition("/")[2] for name in names]
    if dataset.program in ("Quantify", "qibocal", "Qudi") or all(
        layout.missing(titles) for layout in _LAYOUTS
    ):
        return None
    slots = _LAYOUTS[0].slots(titles)
    if len({slot.title for slot in slots}) < len(slots):
        return None
    arrays = {slot.title: dataset.arrays[names[slot.position]] for slot in slots}
    lead = max(arrays.values(), key=lambda array: array.values.size)
    return xarray.Dataset(
        {
            title: ("row", aligned(array, title, lead), {"units": array.unit})
            for title, array in arrays.items()
        }
    )


def _is_filled(row: Row) -> bool:
    return not is_blank(row.text("total")) and _kind_of_reading(row) is not None


def _kind_of_reading(row: Row) -> tuple[str, ...] | None:
    """The first that the row fills in."""
    return next(
        (kind for kind in _READINGS if {*kind} <= {*row.block.slots} and not is_blank(row.text(kind[-1]))),
        None,
    )


def _point(row: Row) -> DecayPoint | None:
    """None for a row of no shots."""
    with row.place.blamed():
        family = _FAMILIES.get(squashed(row.text("family") or "cpmg"), row.text("family"))
        if (stderr := None if is_blank(row.text("stderr")) else row.number("stderr")) == 0:
            row.block.warn_once("stderr", row.place, "A stderr of 0 is read as an unknown error bar.")
        if (reading := _reading(row)) == {"shots": 0, "ones": 0}:
            return None
        without_pulses = family in ("ramsey", "spin_lock", "t1") and not row.text("pulses")
        return DecayPoint(
            0 if without_pulses else row.whole("pulses"),
            row.number("total"),
            stderr=stderr or None,
            pulse_width=row.optional("pulse_width") or 0.0,
            family=family,
            curve=row.name("curve") if row.text("curve") else None,
            rabi=row.optional("rabi"),
            **reading,
        )


def _reading(row: Row) -> dict[str, Any]:
    kind = _kind_of_reading(row) or ()
    return {name: row.whole(name) if len(kind) > 1 else row.number(name) for name in kind}
