"""Our table of decays: one row a point of a curve, with any further columns."""

import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import groupby
from typing import Any

import numpy as np

from ccqns_lab.core.coordinates import numbered, values_by_name
from ccqns_lab.core.decays import DECAY_FAMILIES, DecayPoint
from ccqns_lab.io.columns import STDERR, Column, Layout, squashed
from ccqns_lab.io.frames import source_name
from ccqns_lab.io.further_columns import FIXED, doubt_about, standardised
from ccqns_lab.io.importing.dataset import Choices
from ccqns_lab.io.importing.gaps import blank_rows, require_enough, warn_of_unfilled
from ccqns_lab.io.numbers import is_blank
from ccqns_lab.io.table import Row, read_table
from ccqns_lab.io.text import Place
from ccqns_lab.io.writing import Cell, csv_text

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


LAYOUTS = tuple(_layout(*reading) for reading in _READINGS)


def table_points(source: Any, choices: Choices, place: Place | None = None) -> list[DecayPoint]:
    """`place` stands in for the table's own in warnings."""
    rows = read_table(source, *LAYOUTS)
    filled = list(map(_is_filled, rows))
    require_enough(filled, place or rows[filled.index(False) if False in filled else 0].place, "row")
    read = zip(rows, _coordinates(rows), filled, strict=True)
    points = [point for row, own, is_filled in read if is_filled and (point := _point(row, own, choices))]
    if not points:
        raise (place or Place(source_name(source))).error("Some row must have shots, but all have 0.")
    # A column with a value for each row, such as an index, parts no sweeps.
    parting = {name for name, values in values_by_name(points).items() if 2 * len(values) <= len(points)}
    sweeps = numbered(
        (
            point.kind,
            point.flips,
            point.curve,
            *(pair for pair in point.coordinates or () if pair[0] in parting),
        )
        for point in points
    )
    times = np.array([point.total - (choices.time_offset or 0) for point in points])
    unfilled = blank_rows(times, np.array([point.value or point.shots or 0 for point in points]), sweeps)
    warn_of_unfilled(unfilled, place or Place(source_name(source)))
    return [point for point, is_unfilled in zip(points, unfilled, strict=True) if not is_unfilled]


def table_text(points: Iterable[DecayPoint]) -> str:
    """Without the later columns that no point uses."""
    rows, further = list[tuple[Cell, ...]](), []
    for point in points:
        reading = point.coherence, point.stderr, point.pulse_width * 1e9, point.family
        rest = point.signal, point.shots, point.ones, point.curve, point.rabi and point.rabi / math.tau
        rows.append((point.pulses, point.total * 1e9, *reading, *rest))
        further.append(dict(point.coordinates or ()))
    columns: list[Sequence[Cell]] = [
        column
        for index, column in enumerate(zip(LAYOUTS[0].titles, *rows, strict=True))
        if index < _ALWAYS_WRITTEN or any(cell is not None for cell in column[1:])
    ]
    for name in sorted({name for row in further for name in row}, key=lambda name: (name not in FIXED, name)):
        # A coordinate must not pass for one of the table's own columns.
        title = f"file_{name}" if LAYOUTS[0].slots([name]) else " ".join(name.split())
        columns.append([title, *(row.get(name) for row in further)])
    return csv_text(zip(*columns, strict=True))


def _coordinates(rows: Sequence[Row]) -> Iterator[dict[str, Any]]:
    """Each row's further columns."""
    for block, own in groupby(rows, key=lambda row: row.block):
        columns: dict[str, list[Any]] = {}
        for title, unit, values in block.further():
            name, standard = standardised(title, unit, values)
            columns |= {title: values} if name in columns else {name: standard}
            if doubt := doubt_about(name, standard):
                block.header.place.warn(doubt)
        for index, _ in enumerate(own):
            yield {name: values[index] for name, values in columns.items() if values[index] is not None}


def _is_filled(row: Row) -> bool:
    return not is_blank(row.text("total")) and _kind_of_reading(row) is not None


def _kind_of_reading(row: Row) -> tuple[str, ...] | None:
    """The first that the row fills in."""
    return next(
        (kind for kind in _READINGS if {*kind} <= {*row.block.slots} and not is_blank(row.text(kind[-1]))),
        None,
    )


def _point(row: Row, coordinates: Mapping[str, Any], choices: Choices) -> DecayPoint | None:
    """None for a row of no shots."""
    with row.place.blamed():
        family = _FAMILIES.get(squashed(row.text("family") or "cpmg"), row.text("family"))
        if (stderr := None if is_blank(row.text("stderr")) else row.number("stderr")) == 0:
            row.block.warn_once("stderr", row.place, "A stderr of 0 is read as an unknown error bar.")
        if (reading := _reading(row)) == {"shots": 0, "ones": 0}:
            return None
        if choices.decays_to_zero and "signal" in reading:
            reading = {"coherence": reading["signal"]}
        without_pulses = family in ("ramsey", "spin_lock", "t1") and not row.text("pulses")
        return DecayPoint(
            0 if without_pulses else row.whole("pulses"),
            row.number("total") * (choices.time_scale or 1) + (choices.time_offset or 0),
            stderr=stderr or None,
            pulse_width=row.optional("pulse_width") or 0.0,
            family=family,
            curve=row.name("curve") if row.text("curve") else None,
            rabi=row.optional("rabi"),
            coordinates=tuple(coordinates.items()),
            **reading,
        )


def _reading(row: Row) -> dict[str, Any]:
    kind = _kind_of_reading(row) or ()
    return {name: row.whole(name) if len(kind) > 1 else row.number(name) for name in kind}
