"""Tables of decays, one row a point of a curve."""

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ccqns_lab.core.decays import DECAY_FAMILIES, DecayPoint
from ccqns_lab.io.columns import STDERR, Column, Layout, squashed
from ccqns_lab.io.table import Row, read_table
from ccqns_lab.io.writing import csv_text, write_atomically

_FAMILIES = {squashed(family): family for family in DECAY_FAMILIES} | {"spinlocking": "spin_lock"}
_ALWAYS_WRITTEN = 6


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


_LAYOUTS = (_layout("coherence"), _layout("shots", "ones"), _layout("signal"))


def read_decay(path: str | Path) -> list[DecayPoint]:
    """The points of a table of Ramsey, echo, CPMG, XY, Uhrig, spin-lock or T1 decays.

    Args:
        path: Text or xlsx, with the columns `pulses`, `total_ns`, and one of `coherence`, `signal` and
            `shots,ones`. Times may be in any unit that their title names.

    Returns:
        One point a row, with times in seconds and Rabi rates in rad/s.

    Examples:
        >>> _ = Path("echo.csv").write_text("pulses,total_us,shots,ones\\n1,2.5,1000,100\\n")
        >>> (point,) = read_decay("echo.csv")
        >>> point.total, point.value
        (2.5e-06, 0.8)
    """
    return [point for row in read_table(path, *_LAYOUTS) if (point := _point(row))]


def write_decay(path: str | Path, points: Iterable[DecayPoint]) -> None:
    """Write the table that `read_decay` reads, without the later columns that no point uses."""
    rows = [
        (
            *(
                each.pulses,
                each.total * 1e9,
                each.coherence,
                each.stderr,
                each.pulse_width * 1e9,
                each.family,
            ),
            *(each.signal, each.shots, each.ones, each.curve, each.rabi and each.rabi / math.tau),
        )
        for each in points
    ]
    columns = zip(_LAYOUTS[0].titles, *rows, strict=True)
    used = [
        column
        for index, column in enumerate(columns)
        if index < _ALWAYS_WRITTEN or any(cell is not None for cell in column[1:])
    ]
    write_atomically(path, csv_text(zip(*used, strict=True)))


def _point(row: Row) -> DecayPoint | None:
    """None for a row of no shots."""
    with row.place.blamed():
        family = _FAMILIES.get(squashed(row.text("family") or "cpmg"), row.text("family"))
        if (stderr := row.optional("stderr")) == 0:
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
    """The first kind that the row fills in. If it fills in none, the table's own kind is found empty."""
    held = [
        kind for kind in (("coherence",), ("shots", "ones"), ("signal",)) if {*kind} <= {*row.block.slots}
    ]
    kind = next((each for each in held if row.text(each[-1])), held[0])
    return {name: row.whole(name) if len(kind) > 1 else row.number(name) for name in kind}
