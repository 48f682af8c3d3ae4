"""A dataset's arrays as one row for each reading, with every coordinate that tells the rows apart."""

import math
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.coordinates import QUBIT, Selection, crossed, names_working_point
from ccqns_lab.core.decays import Coordinate
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.further_columns import doubt_about, fixed_name, standardised
from ccqns_lab.io.importing.asking import Unsaid, listed_arrays
from ccqns_lab.io.importing.dataset import Array, Choices, Dataset
from ccqns_lab.io.importing.meaning import family_in, is_word_for, plays
from ccqns_lab.io.numbers import is_blank, readings
from ccqns_lab.io.text import Place, quoted

MANY_REPEATS = 20
"""With so many repeats of each point, their mean and its standard error stand in for them."""

_ROLES = ("signal", "ones", "time", "quadrature", "phase", "minus", "stderr", "shots", "pulses")


class Labels(NamedTuple):
    """A coordinate: its distinct values, and each row's place among them. None is an empty cell.

    Attributes:
        is_marked: Whether the file calls it a coordinate or a dimension.
    """

    values: list[Coordinate | None]
    codes: np.ndarray
    unit: str = ""
    is_marked: bool = False

    @property
    def present(self) -> list[Coordinate | None]:
        return [self.values[code] for code in np.flatnonzero(np.bincount(self.codes))]


@dataclass(frozen=True)
class Rows:
    """`columns` holds the numbers of each role, such as `time` and `signal`."""

    columns: dict[str, np.ndarray]
    coordinates: dict[str, Labels]

    def __len__(self) -> int:
        return len(self.columns["pulses"])

    def __getitem__(self, kept: np.ndarray) -> "Rows":
        return Rows(
            {role: values[kept] for role, values in self.columns.items()},
            {name: own._replace(codes=own.codes[kept]) for name, own in self.coordinates.items()},
        )

    def numbering(self, *names: str, roles: tuple[str, ...] = ()) -> np.ndarray:
        """For each row, the number of its combination of these coordinates and roles."""
        numbers = np.zeros(len(self), dtype=int)
        for role in roles:
            numbers = crossed(numbers, np.unique(self.columns[role], return_inverse=True)[1])
        for name in names:
            numbers = crossed(numbers, self.coordinates[name].codes)
        return numbers


def rows_of(dataset: Dataset, choices: Choices, given: Choices, selection: Selection, place: Place) -> Rows:
    """Those that the selection keeps. Raises `Unsaid` if they differ in what no column can carry."""
    names = {role: name for role in _ROLES if isinstance(name := getattr(choices, role), str)}
    arrays = {role: dataset.array(name) for role, name in names.items()}
    lead, columns = next(iter(arrays.values())), {}
    if not (choices.average or selection.wanted or any(is_word_for(axis, "repeat") for axis in lead.axes)):
        _require_few_points(lead)
    for role, array in arrays.items():
        if role in given.made and not _shares_axes(array, lead) and array.extent == lead.extent:
            place.warn(
                f"{quoted(names[role])} is paired with the readings in order, though its axis is another."
            )
            array = replace(array, axes=())
        columns[role] = _numeric(aligned(array, names[role], lead), names[role], role)
    for role in {"pulses", "shots" if choices.ones else "pulses"} - columns.keys():
        columns[role] = np.full(lead.values.size, float(getattr(choices, role) or 0))
    columns.setdefault("time", columns["pulses"] * (choices.spacing or 0))
    rows = Rows(columns, {})
    rows.coordinates.update(_coordinates(dataset, list(arrays.values()), lead, rows))
    unnamed = _add_axes(rows, lead)
    filled = np.isfinite(columns["signal" if choices.signal else "ones"])
    for name, labels in _standardised(rows.coordinates).items():
        if doubt := doubt_about(name, labels._replace(codes=labels.codes[filled]).present):
            place.warn(doubt)
    kept = _selected(dataset, lead, rows, selection)
    if not (choices.average or all(np.ptp(index[kept]) == 0 for index in unnamed.values() if kept.any())):
        part = ",".join("0" if axis in unnamed else ":" for axis in range(lead.values.ndim))
        parts = {role: f"{names[role]}[{part}]" for role, own in arrays.items() if own.extent == lead.extent}
        cause = (
            f"The signal must have one value for each time, but its shape is {lead.values.shape}, and "
            "nothing names the other axis. Name a part, or give --average if all are repeats of one "
            "experiment."
        )
        raise Unsaid(f"{place}: {cause}\n{listed_arrays(dataset)}", given.made | parts)
    rows = rows[kept]
    for name, labels in rows.coordinates.items() if not given.average else ():
        if cause := _other_sequences(name, labels):
            where = {"where": {**(given.where or {}), name: labels.present[0]}}
            raise Unsaid(f"{place}: {cause}\n{listed_arrays(dataset)}", given.made | where)
    return Rows(rows.columns, _standardised(_without_pooled(rows, given, place)))


def aligned(array: Array, name: str, lead: Array) -> np.ndarray:
    """One value for each of the leading array's. Axes are matched by name, or by length if they have none."""
    values, shape = array.values, lead.values.shape
    if array.axes and set(array.axes) <= set(lead.axes):
        sizes, positions = values.shape, [lead.axes.index(axis) for axis in array.axes]
    elif not _shares_axes(array, lead):
        raise InputError(
            f"{quoted(name)} must run along the signal's axes {', '.join(map(quoted, lead.axes))}, but runs "
            f"along {', '.join(map(quoted, array.axes))}. Nothing says which of their values belong together."
        )
    else:
        sizes = tuple(size for size in values.shape if size != 1)
        positions = [at for size in sizes for at, own in enumerate(shape) if own == size]
        if sizes == tuple(size for size in shape if size != 1):
            return values.ravel()
    if len(positions) != len(sizes) or any(
        shape[at] != size for at, size in zip(positions, sizes, strict=True)
    ):
        raise InputError(
            f"{quoted(name)} must run along one axis of the signal, whose shape is {shape}, but its own is "
            f"{values.shape}. A part of an array is named as in 'signal[0]' or 'signal[:,0]'."
        )
    spread = [shape[at] if at in positions else 1 for at in range(len(shape))]
    return np.broadcast_to(
        values.reshape(sizes).transpose(np.argsort(positions)).reshape(spread), shape
    ).ravel()


def _require_few_points(lead: Array) -> None:
    """Nothing pools the named dimensions of a grid, so too large a one is refused before any work."""
    if len(lead.axes) > 1 and (count := np.count_nonzero(lead.values == lead.values)) > caps.TABLE_LINES:
        raise InputError(
            f"The number of points must be at most {caps.TABLE_LINES:,}, but is {count:,}. "
            "--where picks a part, and --average pools repeats."
        )


def _shares_axes(array: Array, lead: Array) -> bool:
    own = {axis for axis, size in zip(array.axes, array.extent, strict=False) if size > 1}
    return not lead.axes or own <= set(lead.axes)


def _labels(array: Array, name: str, lead: Array) -> Labels:
    try:
        values = array.values
    except InputError:
        if array.read_as_text is None:
            raise
        values = np.array(array.read_as_text())
    if values.dtype.kind == "c":
        raise InputError(f"{quoted(name)} must be real to tell points apart, but is complex.")
    distinct: list[Coordinate | None]
    if values.dtype.kind in "OSUT":
        words, codes = np.unique(_words(values.ravel()), return_inverse=True)
        distinct = [word.strip() or None for word in words.tolist()]
    else:
        numbers, codes = np.unique(values, return_inverse=True)
        # A float32 would otherwise show its rounding, as in 0.10000000149.
        distinct = [float(str(number + 0)) if np.isfinite(number) else None for number in numbers]
    coded = Array.of(codes.astype(np.int32).reshape(values.shape), axes=array.axes)
    return Labels(distinct, aligned(coded, name, lead), array.unit, array.is_swept)


def _coordinates(
    dataset: Dataset, used: list[Array], lead: Array, rows: Rows
) -> Iterator[tuple[str, Labels]]:
    """The arrays that the file marks or that have a fixed name, and others with few values."""
    points = rows.numbering(roles=("time", "pulses"))
    count = points.max(initial=-1) + 1
    for path, array in dataset.arrays.items():
        name = path.rpartition("/")[2]
        is_named = array.is_swept or bool(fixed_name(name, array.unit)) or names_working_point(name)
        if any(array is own for own in used):
            continue
        # Only arrays that could belong to the readings are read.
        if not (set(array.extent) <= {1, *lead.extent} and (is_named or math.prod(array.extent) > 1)):
            continue
        with suppress(InputError):
            labels = _labels(array, path, lead)
            is_constant = len(labels.values) == 1
            is_role = any(
                plays(dataset, path, role) for role in ("stderr", "shots", "pulses")[: 1 + 2 * is_constant]
            )
            # One that follows from the time alone, such as a fitted curve, tells nothing apart.
            tells = is_constant or count == len(rows) or crossed(points, labels.codes).max() >= count
            if is_named or (tells and not is_role and len(labels.values) <= len(rows) / 3):
                yield path if name in rows.coordinates else name, labels
    for name, value in dataset.coordinates.items():
        if name not in {
            (fixed_name(own, labels.unit) or (own,))[0] for own, labels in rows.coordinates.items()
        }:
            yield name, Labels([value], np.zeros(len(rows), dtype=np.int32))


def _add_axes(rows: Rows, lead: Array) -> dict[int, np.ndarray]:
    """Number the named axes that lack a coordinate. Returns each row's index on those without a name."""
    shape, unnamed = lead.values.shape, {}

    def changes(values: np.ndarray, axis: int) -> int:
        return int(np.count_nonzero(np.diff(np.nan_to_num(values).reshape(shape), axis=axis)))

    axes = [axis for axis, size in enumerate(shape) if size > 1]
    if len(axes) < 2:
        return {}
    times = np.nan_to_num(rows.columns["time"]).reshape(shape)
    swept = max(axes, key=lambda axis: times.std(axis=axis).mean())
    telling = [rows.columns["pulses"], *(labels.codes for labels in rows.coordinates.values())]
    for axis in (axis for axis in axes if axis != swept):
        name = lead.axes[axis].rpartition("/")[2] if lead.axes else ""
        along = [own for own in telling if not any(changes(own, other) for other in axes if other != axis)]
        if name in rows.coordinates or any(len(np.unique(own)) == shape[axis] for own in along):
            continue
        index: np.ndarray = np.broadcast_to(np.indices(shape, np.int32, sparse=True)[axis], shape).ravel()
        if name:
            rows.coordinates[name] = Labels(list(map(float, range(shape[axis]))), index, is_marked=True)
        elif not any(changes(own, axis) and not changes(own, swept) for own in telling):
            unnamed[axis] = index
    return unnamed


def _selected(dataset: Dataset, lead: Array, rows: Rows, selection: Selection) -> np.ndarray:
    kept, offered = np.ones(len(rows), dtype=bool), _standardised(rows.coordinates) | rows.coordinates
    selection.offer(offered)
    for name in selection.wanted:
        labels = next((own for title, own in offered.items() if title.casefold() == name.casefold()), None)
        if labels is None and dataset.holds(name):
            labels = _labels(dataset.array(name), name, lead)
        if labels is not None:
            kept &= np.array(selection.keeps(name, labels.values))[labels.codes]
    return kept


def _other_sequences(name: str, labels: Labels) -> str:
    """The cause, if this coordinate changes the sequence, which a further column would not say."""
    present = labels.present
    families = {family_in([value]) for value in present if isinstance(value, str)} - {None}
    if len(families) > 1 or (
        len(present) > 1 and is_word_for(name, "pulses") and not is_word_for(name, "repeat")
    ):
        return (
            f"The points must be of one sequence, but differ in {quoted(name)}. --where picks one value, "
            "--pulses takes an array of pulse counts, and --average pools repeats of one experiment."
        )
    return ""


def _without_pooled(rows: Rows, given: Choices, place: Place) -> dict[str, Labels]:
    """The coordinates but those that count shots, or that the user calls repeats. Qubits are never pooled."""
    are_shots = len(rows) > caps.TABLE_LINES or len(np.unique(rows.columns.get("signal", ()))) == 2
    kept = {}
    for name, labels in rows.coordinates.items():
        count, counts_repeats = len(labels.present), is_word_for(name, "repeat")
        if given.average and count > 1 and (fixed_name(name) or ("",))[0] != QUBIT:
            if labels.is_marked and not counts_repeats:
                place.warn(
                    f"The readings at all {count} values of {quoted(name)} are pooled, as --average asks."
                )
        elif count < MANY_REPEATS or not (is_word_for(name, "shot") or (counts_repeats and are_shots)):
            kept[name] = labels
    return kept


def _standardised(coordinates: Mapping[str, Labels]) -> dict[str, Labels]:
    found: dict[str, Labels] = {}
    for title, labels in coordinates.items():
        name, values = standardised(title, labels.unit, labels.values)
        is_taken = name != title and (name in coordinates or name in found)
        found |= {title: labels} if is_taken else {name: labels._replace(values=values, unit="")}
    return found


def _words(values: np.ndarray) -> list[str]:
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values.tolist()
    ]


def _numeric(values: np.ndarray, name: str, role: str) -> np.ndarray:
    if values.dtype.kind == "c" and role not in ("signal", "minus"):
        raise InputError(f"{quoted(name)} must be real to serve as {role}, but is complex.")
    if values.dtype.kind in "biufc":
        return values.astype(complex if values.dtype.kind == "c" else float)
    words = _words(values.ravel())
    numbers = {word: math.nan if is_blank(word) else readings(word).get(".") for word in set(words)}
    if strays := [word for word in words if numbers[word] is None]:
        raise InputError(f"{quoted(name)} must hold numbers, but holds {quoted(strays[0])}.")
    return np.array([numbers[word] for word in words], dtype=float)
