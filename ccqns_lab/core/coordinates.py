"""The further columns of decay points, such as a qubit or a flux, and which of them tell sweeps apart."""

import re
from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from typing import Any

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import FEWEST_TIMES, Coordinate, DecayPoint, sweep_labels
from ccqns_lab.core.errors import InputError, suggest

QUBIT, CLOCK, FREQUENCY, FLUX = "qubit", "time_s", "qubit_hz", "flux_phi0"
FILE = "file"
"""The column that tells the points of several files apart."""

_REPEAT = re.compile(
    r"(?<![a-z])(reps?|repeats?|repetitions?|shots?|averages?|avgs?|iterations?|trials?)(?![a-z])"
)
_WORKING_POINT = re.compile("flux|bias|field")
_QUBIT_NUMBER = re.compile(r"(?:qubit|qb|q)?[ _]?0*(\d+)")
# So many of the rows must lie in sweeps for a column to be taken for what parts them.
_IN_SWEEPS = 0.8
# A qubit's frequency drifts by less than this share, and is tuned by more.
_DRIFT = 1e-4
_MOST_NAMED = 6


class Mixed(InputError):
    """Points of several qubits or working points, which have no spectrum in common.

    Attributes:
        explanation: The cause, without the advice for Python.
        where: A choice that would leave one of them.
    """

    def __init__(self, explanation: str, where: Mapping[str, Coordinate]) -> None:
        super().__init__(explanation, where)
        self.explanation, self.where = explanation, where

    def __str__(self) -> str:
        return f"{self.explanation} Pick one, as in import_decay(source, where={self.where!r})."


def values_by_name(points: Iterable[DecayPoint]) -> dict[str, list[Coordinate]]:
    """The distinct values of each coordinate, in order of first appearance."""
    values: dict[str, dict[Coordinate, None]] = defaultdict(dict)
    for coordinates in dict.fromkeys(point.coordinates or () for point in points):
        for name, value in coordinates:
            values[name][value] = None
    return {name: list(own) for name, own in values.items()}


def as_text(value: Coordinate) -> str:
    return value if isinstance(value, str) else f"{value:z.15g}"


def listed(values: Sequence[Coordinate]) -> str:
    more = f" and {len(values) - _MOST_NAMED:,} more" * (len(values) > _MOST_NAMED)
    return ", ".join(map(as_text, values[:_MOST_NAMED])) + more


def qubit_key(name: Coordinate) -> str:
    """The same for `q3`, `Q3`, `qubit 3` and 3."""
    text = as_text(name).casefold().strip()
    return number[1] if (number := _QUBIT_NUMBER.fullmatch(text)) else text


def names_repeats(name: str) -> bool:
    return bool(_REPEAT.search(re.sub("(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def names_working_point(name: str) -> bool:
    return bool(_WORKING_POINT.search(name.lower()))


def one_working_point(points: Sequence[DecayPoint]) -> dict[str, Coordinate]:
    """The values that would leave the points of one qubit at one flux and frequency. Empty if they are."""
    where: dict[str, Coordinate] = {}
    for name in (QUBIT, FLUX, FREQUENCY):
        if len(values := _differing(points, name)) > 1:
            where[name] = values[0]
            points = Selection({name: values[0]}).among(points)
    return where


def require_one_qubit(points: Sequence[DecayPoint]) -> None:
    if where := one_working_point(points):
        values = _differing(points, name := next(iter(where)))
        raise Mixed(
            f"A spectrum must be of one qubit at one working point, but the decays have {len(values):,} "
            f"values of {name!r}: {listed(values)}.",
            where,
        )


def _differing(points: Sequence[DecayPoint], name: str) -> list[Coordinate]:
    values = values_by_name(points).get(name, [])
    if name == QUBIT:
        return list({qubit_key(value): value for value in values}.values())
    return values if name != FREQUENCY or is_tuned(values) else []


def is_tuned(frequencies: Sequence[Coordinate]) -> bool:
    """Whether a qubit's frequencies differ by more than a drift."""
    hertz = [value for value in frequencies if not isinstance(value, str)] or [0.0]
    return bool(np.ptp(hertz) > _DRIFT * np.abs(hertz).max())


class Selection:
    """The values that a user asks of coordinates, and what the data have offered so far.

    Data that lack a coordinate altogether are kept, such as a T1 beside echoes at several fluxes.
    """

    def __init__(self, wanted: Mapping[str, Any] | None) -> None:
        self.wanted = {str(name): value for name, value in (wanted or {}).items()}
        self._offered: dict[str, None] = {}
        self._seen: dict[str, dict[Coordinate, None]] = {}
        self._met: set[str] = set()

    def offer(self, names: Iterable[str]) -> None:
        self._offered |= dict.fromkeys(names)

    def keeps(self, name: str, values: Sequence[Coordinate | None]) -> list[bool]:
        """Which of a coordinate's distinct values the user means."""
        present = [value for value in values if value is not None]
        found = _matching(present, self.wanted[name], is_qubit=name.casefold().startswith(QUBIT))
        self._seen.setdefault(name, {}).update(dict.fromkeys(present))
        self._met |= {name} if found else set()
        return [value in found for value in values]

    def admits(self, coordinates: Mapping[str, Coordinate]) -> bool:
        """Whether data that have these values throughout may hold a point that is asked for."""
        self.offer(coordinates)
        own = {title.casefold(): value for title, value in coordinates.items()}
        verdicts = [
            self.keeps(name, [own[key]])[0] for name in self.wanted if (key := name.casefold()) in own
        ]
        return all(verdicts)

    def among(self, points: Sequence[DecayPoint]) -> list[DecayPoint]:
        values = values_by_name(points)
        self.offer(values)
        for name, title in product(self.wanted, values):
            if name.casefold() == title.casefold():
                kept = {(title, value) for value in compress(values[title], self.keeps(name, values[title]))}
                points = [point for point in points if kept.intersection(point.coordinates or ())]
        return list(points)

    def require_met(self, *, any_left: bool) -> None:
        for name, wanted in self.wanted.items():
            if name not in self._seen:
                held = f" ({listed(list(self._offered))})" * bool(self._offered)
                raise InputError(
                    f"--where must name a coordinate{held}, but names {name!r}.{suggest(name, self._offered)}"
                )
            if name not in self._met:
                values = listed(list(self._seen[name]))
                raise InputError(f"{name!r} must be {wanted} somewhere, but its values are {values}.")
        if not (any_left or self.wanted):
            raise InputError("The data must hold some points, but are empty.")
        if not any_left:
            raise InputError(
                f"Some point must have all the values of {listed(list(self.wanted))}, but none has."
            )


def _matching(values: Sequence[Coordinate], wanted: Any, *, is_qubit: bool) -> set[Coordinate]:
    """A number may be rounded to six digits."""
    text = str(wanted).strip()
    found = {value for value in values if as_text(value) == text}
    numbers = np.array([value for value in values if not isinstance(value, str)], dtype=float)
    if not found and numbers.size and re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?", text):
        distances = np.abs(numbers - float(text))
        # A date's seconds are large, but two dates are no closer for that.
        tolerance = 1e-6 * min(np.abs(numbers).max(), 1e3 * (np.ptp(numbers) or 1e3))
        found = set(numbers[distances <= min(distances.min(), tolerance)].tolist())
    return found | {value for value in values if is_qubit and qubit_key(value) == qubit_key(text)}


def numbered(keys: Iterable[Hashable]) -> np.ndarray:
    """For each key, its place among the distinct ones."""
    places: dict[Hashable, int] = {}
    return np.array([places.setdefault(key, len(places)) for key in keys], dtype=int)


def crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """From two numberings of the rows, one of their combinations."""
    return np.unique(first * (second.max(initial=0) + 1) + second, return_inverse=True)[1]


def parts_sweeps(values: np.ndarray, sequences: np.ndarray, times: Floats) -> bool:
    """Whether one sequence was swept over the same times at several values. Both come as numberings."""
    groups = crossed(sequences, values)
    count = groups.max(initial=-1) + 1
    distinct = np.unique(crossed(groups, np.unique(times, return_inverse=True)[1]), return_index=True)[1]
    is_sweep = np.bincount(groups[distinct], minlength=count) >= FEWEST_TIMES
    if not count or is_sweep[groups].mean() < _IN_SWEEPS:
        return False
    first, last, owner = np.full(count, np.inf), np.full(count, -np.inf), np.zeros(count, dtype=int)
    np.minimum.at(first, groups, times)
    np.maximum.at(last, groups, times)
    owner[groups] = sequences
    order = np.flatnonzero(is_sweep)[np.lexsort((first[is_sweep], owner[is_sweep]))]
    return bool(((np.diff(owner[order]) == 0) & (first[order][1:] < last[order][:-1])).any())


def _short(value: Coordinate) -> str:
    return value if isinstance(value, str) else f"{value:z.6g}"


def _parts_repeats(values: np.ndarray, places: np.ndarray) -> bool:
    """Whether rows that would be pooled differ in a setting, which unlike a reading recurs."""
    return bool(crossed(places, values).max() > places.max() and 2 * (values.max() + 1) <= len(values))


def in_own_curves(points: Sequence[DecayPoint]) -> tuple[list[DecayPoint], list[str]]:
    """The points with a curve for each sweep that their coordinates tell apart, and the names of those.

    Rows that differ only in a count of repeats stay one curve.
    """
    require_one_qubit(points)
    values = {name: own for name, own in values_by_name(points).items() if len(own) > 1}
    if not values:
        return list(points), []
    labels, rows = sweep_labels(points), [dict(point.coordinates or ()) for point in points]
    sequences, times = numbered(labels), np.array([point.total for point in points])
    curves = crossed(sequences, numbered(point.curve for point in points))
    differing, naming = list[str](), list[str]()
    places = crossed(curves, numbered((point.flips, point.rabi, point.total) for point in points))
    for name in sorted(name for name in values if not names_repeats(name)):
        column = numbered(row.get(name) for row in rows)
        if parts_sweeps(column, sequences, times):
            differing.append(name)
            if (finer := crossed(curves, column)).max() > curves.max():
                curves, naming = finer, [*naming, name]
        elif names_working_point(name) or (name != CLOCK and _parts_repeats(column, places)):
            differing.append(name)

    short = {name: {value: _short(value) for value in values[name]} for name in naming}
    texts = {
        name: own if len(set(own.values())) == len(own) else {value: as_text(value) for value in own}
        for name, own in short.items()
    }

    def curve(point: DecayPoint, label: str, row: Mapping[str, Coordinate]) -> str:
        return ", ".join(
            [point.curve or label, *(f"{name}={texts[name][row[name]]}" for name in naming if name in row)]
        )

    named = zip(points, labels, rows, strict=True)
    return [replace(own[0], curve=curve(*own)) if naming else own[0] for own in named], differing
