"""From a dataset's arrays, and settled choices, to decay points."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS
from ccqns_lab.io.importing import readout
from ccqns_lab.io.importing.asking import Unsaid, listed_arrays
from ccqns_lab.io.importing.dataset import Array, Choices, Dataset
from ccqns_lab.io.importing.meaning import is_word_for, plays
from ccqns_lab.io.numbers import is_blank, readings
from ccqns_lab.io.text import Place, quoted

Columns = dict[str, np.ndarray]

_ROLES = ("signal", "ones", "time", "quadrature", "phase", "minus", "stderr", "shots", "pulses")
_SPACINGS_SWEPT = {"spacing": 1, "half-spacing": 2}
# With so many repeats of each point, their mean and its standard error stand in for them.
_MANY_REPEATS = 20


def decay_points(dataset: Dataset, choices: Choices, given: Choices, place: Place) -> list[DecayPoint]:
    columns = _selected(dataset, choices, given, place)
    complete = np.all([np.isfinite(column) for role, column in columns.items() if role != "stderr"], axis=0)
    require_enough(complete, place, "point")
    columns = {role: values[complete] for role, values in columns.items()}
    columns["time"] = columns["time"] * float(UNITS["time"][str(choices.time_unit)])
    if odd := [
        time for time in (columns["time"].min(), columns["time"].max()) if caps.is_unlikely_time(time)
    ]:
        place.warn(f"A time is read as {odd[0]:g} s, which suggests another unit than {choices.time_unit}.")
    if "signal" in columns:
        columns = _real_signal(_averaged(_combined(columns, choices)), dataset, choices, place)
    return list(_points(columns, choices, place))


def require_enough(complete: Sequence[bool] | np.ndarray, place: Place, word: str) -> None:
    """Warn of empty points, or refuse if most are. A sweep that was broken off may end in many."""
    missing, filled = np.flatnonzero(np.logical_not(complete)), np.flatnonzero(complete)
    if not len(filled) or filled[-1] + 1 > 2 * len(filled):
        raise place.error(
            f"Most {word}s must hold a reading, but {len(missing)} of {len(complete)} are empty or NaN."
        )
    if len(missing):
        place.warn(f"Empty or NaN {word}s are left out, {len(missing)} of {len(complete)} in all.")


def aligned(array: Array, name: str, lead: Array) -> np.ndarray:
    """One value for each of the leading array's. Axes are matched by name, or else by length."""
    values, shape = array.values, lead.values.shape
    if array.axes and set(array.axes) <= set(lead.axes):
        sizes, positions = values.shape, [lead.axes.index(axis) for axis in array.axes]
    elif values.shape == shape:
        return values.ravel()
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


def _selected(dataset: Dataset, choices: Choices, given: Choices, place: Place) -> Columns:
    """Each role's values, in the rows that `where` keeps. They must be of one sweep for each pulse count."""
    names = {role: name for role in _ROLES if isinstance(name := getattr(choices, role), str)}
    arrays = {role: dataset.array(name) for role, name in names.items()}
    lead = next(iter(arrays.values()))
    columns = {role: _numeric(aligned(arrays[role], name, lead), name, role) for role, name in names.items()}
    for role in {"pulses", "shots" if choices.ones else "pulses"} - columns.keys():
        columns[role] = np.full(lead.values.size, float(getattr(choices, role)))
    kept = np.ones(lead.values.size, dtype=bool)
    for name, value in (choices.where or {}).items():
        kept &= _equal(aligned(dataset.array(name), name, lead), value, name)
    columns = {role: values[kept] for role, values in columns.items()}
    if not given.average:
        timed = np.isfinite(columns["time"])
        repeats = _groups(columns).max(initial=-1) + 1 < 0.75 * timed.sum() if timed.any() else False
        for name, value in _other_sweeps(dataset, list(arrays.values()), lead, kept, repeats=repeats):
            cause = (
                f"The points must be of one sweep, but differ in {quoted(name)}. --where picks one value, "
                "--pulses takes an array of pulse counts, and --average pools repeats of one experiment."
            )
            where = {"where": {**(choices.where or {}), name: value}}
            raise Unsaid(f"{place}: {cause}\n{listed_arrays(dataset)}", given.made | where)
        if repeats and not choices.average and _has_unknown_axis(dataset, lead, arrays["time"]):
            cause = (
                f"The signal must have one value for each time, but its shape is {lead.values.shape}. Name a "
                "part, as in 'signal[0]', or give --average if all are repeats of one experiment."
            )
            raise Unsaid(f"{place}: {cause}\n{listed_arrays(dataset)}", given.made)
    return columns


def _has_unknown_axis(dataset: Dataset, lead: Array, time: Array) -> bool:
    """Whether the signal has an axis that neither has coordinates nor is named as one of repeats."""
    if not lead.axes:
        return np.squeeze(lead.values).ndim > 1
    others = (
        axis for axis, size in zip(lead.axes, lead.extent, strict=True) if size > 1 and axis not in time.axes
    )
    return any(axis not in dataset.arrays and not is_word_for(axis, "repeat") for axis in others)


def _other_sweeps(
    dataset: Dataset, used: Sequence[Array], lead: Array, kept: np.ndarray, *, repeats: bool
) -> Iterator[tuple[str, Any]]:
    """The unused arrays that part the points into groups, such as a flux or a qubit, each with a value."""
    for name, array in dataset.arrays.items():
        suspect = repeats or array.is_text or array.is_swept or plays(dataset, name, "pulses")
        if not suspect or any(array is each for each in used) or plays(dataset, name, "repeat"):
            continue
        try:
            values = aligned(array, name, lead)[kept]
        except InputError:
            continue
        distinct = list(
            dict.fromkeys(
                _words(values) if values.dtype.kind in "OSUT" else values[values == values].tolist()
            )
        )
        if 1 < len(distinct) <= len(values) / 3 and "" not in distinct and not plays(dataset, name, "stderr"):
            yield name, distinct[0]


def _words(values: np.ndarray) -> list[str]:
    return [
        value.decode(errors="replace") if isinstance(value, bytes) else str(value)
        for value in values.tolist()
    ]


def _equal(values: np.ndarray, wanted: Any, name: str) -> np.ndarray:
    if values.dtype.kind in "OSUT":
        equal = np.array(_words(values)) == str(wanted)
    else:
        number = _numeric(np.array(wanted), name, "where")
        nearest = np.nanmin(np.abs(values - number))
        equal = np.abs(values - number) <= min(nearest, 1e-6 * np.nanmax(np.abs(values)))
    if not equal.any():
        held = ", ".join(list(dict.fromkeys(_words(values)))[:12])
        raise InputError(f"{quoted(name)} must be {wanted} somewhere, but its values are {held}.")
    return equal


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


def _groups(columns: Columns) -> np.ndarray:
    """For each row, the number of its point. Points are numbered in order of first appearance."""
    keys = np.nan_to_num(columns["time"] + 1j * columns["pulses"], nan=-1.0)
    _, first, group = np.unique(keys, return_index=True, return_inverse=True)
    return np.argsort(np.argsort(first))[group]


def _combined(columns: Columns, choices: Choices) -> Columns:
    signal = columns["signal"]
    if "quadrature" in columns:
        signal = signal + 1j * columns["quadrature"]
    elif "phase" in columns:
        signal = signal * np.exp(1j * columns["phase"] * float(UNITS["angle"][str(choices.phase_unit)]))
    elif "minus" in columns:
        signal = signal - columns["minus"]
    return {role: columns[role] for role in ("time", "pulses", "stderr") if role in columns} | {
        "signal": signal
    }


def _averaged(columns: Columns) -> Columns:
    """Single shots as counts, or as their means."""
    group, signal = _groups(columns), columns["signal"]
    repeats = np.bincount(group)
    if np.median(repeats) < _MANY_REPEATS or "stderr" in columns:
        return columns

    def mean(values: np.ndarray) -> np.ndarray:
        imaginary = 1j * np.bincount(group, values.imag) if np.iscomplexobj(values) else 0
        return (np.bincount(group, values.real) + imaginary) / repeats

    first = np.unique(group, return_index=True)[1]
    pooled = {role: columns[role][first] for role in ("time", "pulses")}
    for one, other in ((1, 0), (-1, 1)):
        if np.isin(signal, (one, other)).all():
            return pooled | {"shots": repeats, "ones": np.bincount(group, signal == one)}
    pooled["signal"] = mean(signal)
    if np.iscomplexobj(signal):
        return pooled  # The error along the signal's axis is left to the scatter between the points.
    return pooled | {
        "stderr": np.sqrt(mean((signal - pooled["signal"][group]) ** 2) / np.maximum(repeats - 1, 1))
    }


def _real_signal(columns: Columns, dataset: Dataset, choices: Choices, place: Place) -> Columns:
    """One real value for each point, sweep by sweep, without the calibration points."""
    if "signal" not in columns:
        return columns
    sweeps = [np.flatnonzero(columns["pulses"] == pulses) for pulses in np.unique(columns["pulses"])]
    if min(map(len, sweeps)) < 4:  # The number of pulses is what was swept.
        sweeps = [np.arange(len(columns["time"]))]
    parts = [
        _real_sweep({role: column[rows] for role, column in columns.items()}, dataset, choices, place)
        for rows in sweeps
    ]
    return {role: np.concatenate([part[role] for part in parts]) for role in parts[0]}


def _real_sweep(sweep: Columns, dataset: Dataset, choices: Choices, place: Place) -> Columns:
    signal, count = sweep["signal"], choices.calibration_points
    if count is None and (dataset.may_end_in_calibration or np.iscomplexobj(signal)):
        count = readout.calibration_points(signal + 0j)
        if count and not dataset.may_end_in_calibration:
            place.warn(
                f"The last {count} points are read as the calibration of |0⟩ and |1⟩, as they do not "
                "continue the curve. --calibration-points 0 keeps them."
            )
    if count:
        gap = abs(np.diff(signal[-count:].reshape(2, -1).mean(axis=1))[0]) if count < len(signal) else 0
        if not gap:
            raise InputError(f"The last {count} points must follow a sweep and read two states, but do not.")
        # T1 ends in |0⟩, and all else half-way between the two states.
        scale, floor = (1, 0.0) if choices.family == "t1" else (2, 0.5)
        sweep = {
            role: each[:-count] * (scale / gap if role == "stderr" else 1) for role, each in sweep.items()
        }
        signal = scale * (readout.excited_population(signal, count) - floor)
    elif np.iscomplexobj(signal):
        signal = readout.on_signal_axis(signal, place.warn, polar=bool(choices.phase))
    if count or choices.minus:
        signal = readout.oriented(signal, sweep["time"], fringes=choices.family == "ramsey")
    ends_at_zero = count or choices.minus or " coherence " in dataset.words(str(choices.signal))
    return sweep | {"signal": signal, "is_coherence": np.full(len(signal), bool(ends_at_zero))}


def _points(columns: Columns, choices: Choices, place: Place) -> Iterator[DecayPoint]:
    caps.require_at_most("The number of points", len(columns["time"]), caps.TABLE_LINES)
    spacings, width = _SPACINGS_SWEPT.get(str(choices.swept)), choices.pulse_width or 0.0
    totals = columns["time"] * (spacings * np.maximum(columns["pulses"], 1 / spacings) if spacings else 1)
    # A sweep from 0 starts with times too short for its pulses, which the instrument has then stretched.
    short = (totals >= 0) & (totals * (1 + 1e-6) < columns["pulses"] * width)
    if 0 < short.sum() <= len(short) / 4:
        place.warn(f"{short.sum()} of the points are shorter than their pulses, and are left out.")
        columns, totals = {role: values[~short] for role, values in columns.items()}, totals[~short]
    for index, total in enumerate(totals):
        row: Mapping[str, Any] = {role: values[index] for role, values in columns.items()}
        if "ones" in row:
            read = {"shots": row["shots"], "ones": row["ones"]}
        else:
            stderr, reading = row.get("stderr", math.nan), "coherence" if row["is_coherence"] else "signal"
            read = {reading: row["signal"], "stderr": stderr if stderr and math.isfinite(stderr) else None}
        if row.get("shots", 1):
            yield DecayPoint(
                row["pulses"], total, pulse_width=width, family=str(choices.family), rabi=choices.rabi, **read
            )
