"""Decay points, sorted into series and into their places along one column."""

import math
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import groupby
from typing import NamedTuple

import numpy as np

from ccqns_lab.core import coordinates as columns
from ccqns_lab.core.coordinates import CLOCK, FILE, FLUX, FREQUENCY, QUBIT
from ccqns_lab.core.decays import FEWEST_TIMES, Coordinate, DecayPoint
from ccqns_lab.core.errors import InputError, suggest
from ccqns_lab.core.series import Group
from ccqns_lab.io.further_columns import fixed_name
from ccqns_lab.targets.curve_times import stem_of


class Visit(NamedTuple):
    """One curve at one place. `beside` has its qubit's frequency and flux, if the table gives them."""

    at: float
    points: list[DecayPoint]
    beside: Mapping[str, float]


class Places(NamedTuple):
    """The visits of each series in order of place, by group and quantity. `unplaced` counts points."""

    column: str
    names: tuple[str, ...]
    visits: dict[Group, dict[str, list[Visit]]]
    unplaced: int


def places_along(points: Sequence[DecayPoint], asked: str) -> Places:
    values = columns.values_by_name(points)
    column = _column(asked, values)
    names = _names(column, values[column])
    number = {name: float(index) for index, name in enumerate(values[column])} if names else {}
    rows = {own: dict(own or ()) for own in {point.coordinates for point in points}}
    rows = {own: row for own, row in rows.items() if column in row}
    parting = _parting(column, list(rows.values()), values)
    curves: dict[tuple[Group, str], list[tuple[float, DecayPoint]]] = defaultdict(list)
    for point in points:
        if (row := rows.get(point.coordinates)) is not None:
            group = tuple((name, row[name]) for name in parting if name in row)
            at = number[row[column]] if names else float(row[column])
            curves[group, _quantity(point)].append((at, point))
    visits: dict[Group, dict[str, list[Visit]]] = defaultdict(dict)
    for (group, quantity), own in curves.items():
        visits[group][quantity] = sorted(_visits(own, column), key=lambda visit: visit.at)
    return Places(column, names, dict(visits), len(points) - sum(map(len, curves.values())))


def _column(asked: str, values: Mapping[str, Sequence[Coordinate]]) -> str:
    """A column with a unit in its title has its fixed name by now."""
    folded = {name.casefold(): name for name in values}
    fixed = (fixed_name(asked) or ("",))[0]
    column = asked if asked in values else folded.get(asked.casefold()) or (fixed if fixed in values else "")
    if not column and FILE in values and columns.names_repeats(asked):
        column = FILE
    varying = [name for name, own in values.items() if len(own) > 1]
    advice = f" These vary: {columns.listed(varying)}." if varying else " No further column varies."
    if not column:
        raise InputError(
            f"--along must name a further column of the decays, but there is no {asked!r}."
            f"{suggest(asked, values)}{advice}"
        )
    if len(values[column]) < 2:
        raise InputError(
            f"--along must name a column that varies, but {column!r} is constant, at "
            f"{columns.as_text(values[column][0])}.{advice}"
        )
    return column


def _names(column: str, values: Sequence[Coordinate]) -> tuple[str, ...]:
    """Qubits and files stand in the order in which they first appear."""
    if not (texts := [value for value in values if isinstance(value, str)]):
        return ()
    if column not in (QUBIT, FILE):
        stray = next((text for text in texts if not text.lstrip("+-")[:1].isdigit()), texts[0])
        raise InputError(f"--along must name a column of numbers, but {column!r} holds {stray!r}.")
    return tuple(map(columns.as_text, values))


def _parting(
    column: str, rows: Sequence[Mapping[str, Coordinate]], values: Mapping[str, Sequence[Coordinate]]
) -> list[str]:
    """The qubit, and the settings that were swept across the column. Other columns tell repeats apart."""
    parting = [QUBIT] * (column != QUBIT and len(values.get(QUBIT, ())) > 1)
    for name in sorted(values.keys() - {column, QUBIT, CLOCK, FILE}):
        if len(values[name]) < 2 or columns.names_repeats(name):
            continue
        pairs = {(*map(row.get, parting), row[column], row[name]) for row in rows if name in row}
        places, settings = {pair[:-1] for pair in pairs}, {(*pair[:-2], pair[-1]) for pair in pairs}
        recurs = len(pairs) >= 2 * len(settings)
        # Curves at several working points in turn have a time each, so no place holds two of those.
        if recurs and (
            len(pairs) >= 1.5 * len(places) or (column == CLOCK and _is_setting(name, values[name]))
        ):
            parting.append(name)
    return parting


def _is_setting(name: str, values: Sequence[Coordinate]) -> bool:
    """Whether it is a working point. A frequency that only drifts is none."""
    return columns.is_tuned(values) if name == FREQUENCY else columns.names_working_point(name)


def _quantity(point: DecayPoint) -> str:
    rate = f"_at_{(point.rabi or 0) / math.tau:.6g}hz" if point.kind == "spin_lock" else ""
    return f"{stem_of(point)}{rate}_s"


def _visits(placed: list[tuple[float, DecayPoint]], column: str) -> Iterator[Visit]:
    curves: dict[tuple[float, str | None, str], list[DecayPoint]] = defaultdict(list)
    for at, point in placed:
        curves[at, point.curve, point.reading].append(point)
    if column == CLOCK and len(curves) * FEWEST_TIMES > len(placed):
        yield from _timed_by_row(placed)
        return
    for (at, *_), points in curves.items():
        yield _visit(at, points)


def _timed_by_row(placed: list[tuple[float, DecayPoint]]) -> Iterator[Visit]:
    """Where each row has its own time, a curve ends when a delay comes again, and lies at its mean time."""
    ordered = sorted(placed, key=lambda own: (own[1].curve or "", own[0]))
    for _, rows in groupby(ordered, lambda own: own[1].curve):
        sweeps: list[dict[float, tuple[float, DecayPoint]]] = [{}]
        for at, point in rows:
            if point.total in sweeps[-1]:
                sweeps.append({})
            sweeps[-1][point.total] = at, replace(point, coordinates=None)
        for sweep in sweeps:
            times, points = zip(*sweep.values(), strict=True)
            yield _visit(float(np.mean(times)), list(points))


def _visit(at: float, points: list[DecayPoint]) -> Visit:
    values = columns.values_by_name(points)
    numbers = {
        name: [own for own in values.get(name, ()) if not isinstance(own, str)] for name in (FREQUENCY, FLUX)
    }
    return Visit(at, points, {name: float(np.mean(own)) for name, own in numbers.items() if own})
