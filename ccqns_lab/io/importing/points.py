"""From rows of readings, and settled choices, to decay points."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.coordinates import CLOCK, QUBIT, as_text, crossed, listed, names_repeats, parts_sweeps
from ccqns_lab.core.decays import FEWEST_TIMES, DecayPoint
from ccqns_lab.core.errors import InputError
from ccqns_lab.io.columns import UNITS
from ccqns_lab.io.importing import readout
from ccqns_lab.io.importing.dataset import Choices, Dataset
from ccqns_lab.io.importing.gaps import blank_rows, require_enough, trailing_zeros, warn_of_unfilled
from ccqns_lab.io.importing.rows import MANY_REPEATS, Rows
from ccqns_lab.io.importing.timing import timed
from ccqns_lab.io.text import Place, quoted

# Calibration points are the last of a sweep, up to so many unless the user says otherwise.
_MOST_CALIBRATION_POINTS = 4


def decay_points(rows: Rows, dataset: Dataset, choices: Choices, place: Place) -> list[DecayPoint]:
    if not len(rows):
        return []
    filled = [np.isfinite(column) for role, column in rows.columns.items() if role != "stderr"]
    complete = np.all(filled, axis=0) & (rows.columns.get("shots", 1) != 0)
    require_enough(complete, place, "point")
    qubits = rows.coordinates[QUBIT].present if QUBIT in rows.coordinates else []
    rows = _without_unfilled(rows[complete], place)
    if qubits and (
        lost := [name for name in qubits if name is not None and name not in rows.coordinates[QUBIT].present]
    ):
        place.warn(f"No point is left of the qubit {listed(lost)}.")
    rows = _combined(rows, choices)
    rows = _pooled(timed(rows, choices, place), choices, place)
    caps.require_at_most("The number of points", len(rows), caps.TABLE_LINES)
    if "signal" in rows.columns:
        rows = _real_signal(rows, dataset, choices, place)
    return list(_points(rows, choices, place))


def _parting(rows: Rows) -> list[str]:
    """The coordinates of which each value has a sweep of its own."""
    pulses, times = rows.numbering(roles=_sequence(rows)), rows.columns["time"]
    return [
        name
        for name, labels in rows.coordinates.items()
        if np.ptp(labels.codes) and (name == QUBIT or parts_sweeps(labels.codes, pulses, times))
    ]


def _sequence(rows: Rows) -> tuple[str, ...]:
    """The role that tells sequences apart, or none if the number of pulses is what was swept."""
    times = np.unique(rows.numbering(roles=("pulses", "time")), return_index=True)[1]
    counts = np.unique(rows.columns["pulses"][times], return_counts=True)[1]
    return ("pulses",) if np.median(counts) >= FEWEST_TIMES else ()


def _sweeps(rows: Rows, names: Sequence[str]) -> list[np.ndarray]:
    """The rows of each, in the file's order."""
    numbers = rows.numbering(*names, roles=_sequence(rows))
    return np.split(np.argsort(numbers, kind="stable"), np.cumsum(np.bincount(numbers))[:-1])


def _without_unfilled(rows: Rows, place: Place) -> Rows:
    columns, names = rows.columns, _parting(rows)
    read = [columns[role] for role in ("signal", "quadrature", "minus", "ones") if role in columns]
    readings = np.sum(np.abs(read), axis=0)
    unfilled = blank_rows(columns["time"], readings, rows.numbering(*names, roles=_sequence(rows)))
    if "signal" in columns:
        unfilled |= trailing_zeros(columns["time"], readings, _sweeps(rows, names))
    warn_of_unfilled(unfilled, place)
    return rows[~unfilled]


def _combined(rows: Rows, choices: Choices) -> Rows:
    columns = dict(rows.columns)
    if "quadrature" in columns:
        columns["signal"] = columns["signal"] + 1j * columns.pop("quadrature")
    elif "phase" in columns:
        angles = columns.pop("phase") * float(UNITS["angle"][str(choices.phase_unit)])
        columns["signal"] = columns["signal"] * np.exp(1j * angles)
    elif "minus" in columns:
        columns["signal"] = columns["signal"] - columns.pop("minus")
    return Rows(columns, rows.coordinates)


def _pooled(rows: Rows, choices: Choices, place: Place) -> Rows:
    """Single shots as counts, or as their means."""
    group = rows.numbering(*rows.coordinates, roles=("pulses", "time"))
    # Points stay in the order of their first readings.
    group = np.argsort(np.argsort(np.unique(group, return_index=True)[1]))[group]
    repeats = np.bincount(group)
    if np.median(repeats) > 1 and not choices.average:
        place.warn(
            f"Each time has about {np.median(repeats):.0f} readings, which are pooled as repeats of one "
            "experiment. --average says that they are."
        )
    if np.median(repeats) < MANY_REPEATS or rows.columns.keys() & {"stderr", "ones"}:
        return rows
    signal, pooled = rows.columns["signal"], rows[np.unique(group, return_index=True)[1]]
    for one, other in ((1, 0), (-1, 1)):
        if np.isin(signal, (one, other)).all():
            del pooled.columns["signal"]
            pooled.columns.update(shots=repeats, ones=np.bincount(group, signal == one))
            return pooled
    pooled.columns["signal"] = readout.means(signal, group)
    # The error along a complex signal's axis is left to the scatter between the points.
    if not np.iscomplexobj(signal):
        variance = readout.means((signal - pooled.columns["signal"][group]) ** 2, group)
        pooled.columns["stderr"] = np.sqrt(variance / np.maximum(repeats - 1, 1))
    return pooled


def _real_signal(rows: Rows, dataset: Dataset, choices: Choices, place: Place) -> Rows:
    """One real value for each point, sweep by sweep, without the calibration points."""
    names, times, signal = _parting(rows), rows.columns["time"], rows.columns["signal"].copy()
    for name, labels in rows.coordinates.items():
        is_free = crossed(rows.numbering(roles=("time", "pulses")), labels.codes).max() + 1 > len(
            np.unique(times)
        )
        if labels.is_marked and is_free and name not in (*names, CLOCK) and not names_repeats(name):
            place.warn(
                f"{quoted(name)} changes within the sweeps. It is kept as a column, and parts no curves."
            )
    sweeps = [_in_measured_order(sweep, times, choices.calibration_points) for sweep in _sweeps(rows, names)]
    count = _calibration_count([signal[sweep] for sweep in sweeps], dataset, choices, place)
    kept, scale = np.ones(len(rows), dtype=bool), np.ones(len(rows))
    for sweep in sweeps if count else ():
        kept[sweep[-count:]] = False
        signal[sweep[:-count]], scale[sweep] = readout.calibrated(
            signal[sweep], count, t1=choices.family == "t1"
        )
    doubts = defaultdict(list)
    # Repeats share a curve, so they must share its axis and its sign.
    names = [name for name in names if not names_repeats(name)]
    for sweep in (sweep[kept[sweep]] for sweep in _sweeps(rows, names)):
        if np.iscomplexobj(signal) and not count:
            signal[sweep], doubt = readout.on_signal_axis(
                signal[sweep], times[sweep], polar=bool(choices.phase)
            )
            doubts[doubt].append(_name_of(rows, sweep[0], names))
        if count or choices.minus:
            signal[sweep] = readout.oriented(
                signal[sweep].real, times[sweep], fringes=choices.family == "ramsey"
            )
    for doubt, which in ((doubt, which) for doubt, which in doubts.items() if doubt):
        place.warn(f"At {listed(which)}: {doubt}" if any(which) else doubt)
    ends_at_zero = (
        count
        or choices.minus
        or choices.decays_to_zero
        or " coherence " in dataset.words(str(choices.signal))
    )
    columns = {role: values * (scale if role == "stderr" else 1) for role, values in rows.columns.items()}
    del columns["signal"]
    return Rows(columns | {"coherence" if ends_at_zero else "signal": signal.real}, rows.coordinates)[kept]


def _name_of(rows: Rows, row: int, names: Sequence[str]) -> str:
    values = ((name, rows.coordinates[name].values[rows.coordinates[name].codes[row]]) for name in names)
    return " ".join(f"{name}={as_text(value)}" for name, value in values if value is not None)


def _in_measured_order(sweep: np.ndarray, times: np.ndarray, calibration_points: int | None) -> np.ndarray:
    """As the file has them if they rise up to any calibration points, whose own times mean nothing."""
    steps = np.diff(times[sweep[: -max(calibration_points or 0, _MOST_CALIBRATION_POINTS)]])
    if calibration_points or (steps >= 0).all():
        return sweep
    return sweep[np.argsort(times[sweep], kind="stable")]


def _calibration_count(sweeps: Sequence[np.ndarray], dataset: Dataset, choices: Choices, place: Place) -> int:
    """As given, or as most sweeps show. All sweeps of one experiment have the same."""
    if choices.calibration_points is not None or not (
        dataset.may_end_in_calibration or np.iscomplexobj(sweeps[0])
    ):
        return choices.calibration_points or 0
    ((count, _),) = Counter(readout.calibration_points(sweep + 0j) for sweep in sweeps).most_common(1)
    if count and not dataset.may_end_in_calibration:
        place.warn(
            f"The last {count} points are read as the calibration of |0⟩ and |1⟩, as they do not "
            "continue the curve. --calibration-points 0 keeps them."
        )
    return count


def _points(rows: Rows, choices: Choices, place: Place) -> Iterator[DecayPoint]:
    totals, width, family = rows.columns["time"], choices.pulse_width or 0.0, str(choices.family)
    if choices.decays_to_zero and "ones" in rows.columns:
        raise InputError("--decays-to-zero must not be given for counts, whose scale is known.")
    # A sweep from 0 starts with times too short for its pulses, which the instrument has then stretched.
    short = (totals >= 0) & (totals * (1 + 1e-6) < rows.columns["pulses"] * width)
    if 0 < short.sum() <= len(short) / 4:
        place.warn(f"{short.sum()} of the points are shorter than their pulses, and are left out.")
        rows = rows[~short]
    cells = [[labels.values[code] for code in labels.codes] for labels in rows.coordinates.values()]
    # The first echo of a train would otherwise be a curve of its own.
    curve = f"{family.upper()} train" if choices.spacing else None
    for index, numbers in enumerate(zip(*(values.tolist() for values in rows.columns.values()), strict=True)):
        row: dict[str, Any] = dict(zip(rows.columns, numbers, strict=True))
        stderr = row.pop("stderr", math.nan)
        own = zip(rows.coordinates, (column[index] for column in cells), strict=True)
        yield DecayPoint(
            total=row.pop("time"),
            stderr=stderr if stderr and math.isfinite(stderr) else None,
            pulse_width=width,
            family=family,
            rabi=choices.rabi,
            curve=curve,
            coordinates=tuple((name, value) for name, value in own if value is not None),
            **row,
        )
