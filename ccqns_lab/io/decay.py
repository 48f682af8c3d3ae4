"""Tables of ordinary decoupling data, one row a point of a decay curve."""

from collections.abc import Iterable
from pathlib import Path

from ccqns_lab.core.decays import DECAY_FAMILIES, DecayPoint
from ccqns_lab.io.columns import STDERR, Column, Layout, squashed
from ccqns_lab.io.table import Row, read_table
from ccqns_lab.io.writing import csv_text, write_atomically

_LAYOUT = Layout(
    "decay data",
    (
        Column("pulses", "whole"),
        Column("total", "time"),
        Column("coherence", "real"),
        STDERR,
        Column("pulse_width", "time", required=False, kin=("width",)),
        Column("family", "word", required=False),
    ),
)


def read_decay(path: str | Path) -> list[DecayPoint]:
    """The points of a table of Ramsey, echo, CPMG or XY decays."""
    return [_point(row) for row in read_table(path, _LAYOUT)]


def write_decay(path: str | Path, points: Iterable[DecayPoint]) -> None:
    """Write the table that `read_decay` reads."""
    rows = (
        (
            point.pulses,
            point.total * 1e9,
            point.coherence,
            point.stderr,
            point.pulse_width * 1e9,
            point.family,
        )
        for point in points
    )
    write_atomically(path, csv_text([_LAYOUT.titles, *rows]))


def _point(row: Row) -> DecayPoint:
    with row.place.blamed():
        family, stderr = squashed(row.text("family") or "cpmg"), row.optional("stderr")
        if stderr == 0:
            row.block.warn_once("stderr", row.place, "A stderr of 0 is read as an unknown error bar.")
        return DecayPoint(
            row.whole("pulses"),
            row.number("total"),
            row.number("coherence"),
            stderr or None,
            row.optional("pulse_width") or 0.0,
            family if family in DECAY_FAMILIES else row.text("family"),
        )
