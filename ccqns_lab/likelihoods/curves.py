"""Decay points as arrays: pooled where they repeat, and sorted into sweeps and curves."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.coordinates import in_own_curves
from ccqns_lab.core.decays import DecayPoint, Reading, sweep_labels
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.measurements import binomial_variance

_FEWEST_POINTS = 5
# With fewer rows, two distinct values could be a coincidence of rounding.
_FEWEST_SINGLE_SHOTS = 20
# A sweep's estimated variance is pulled towards that of all, as if by this many points.
_POOLING = 5
# Sweeps whose variances differ by more than this factor are in other units, or had other shots.
_ALIKE = 10.0
# A sweep that begins this far into its longest time scans for dips, and cannot show its own contrast.
_SCAN = 0.4
# Beyond these sizes of a reading, the squares and inverses of a fit overflow.
_SMALLEST, _LARGEST = 1e-50, 1e50


@dataclass(frozen=True, eq=False)
class Sweep:
    """The rows of one sequence family in one curve, which follow one smooth function or its fringes.

    Attributes:
        sequence: The label without the curve's name.
    """

    label: str
    sequence: str
    rows: np.ndarray
    curve: int
    kind: str
    reading: Reading


class Curves:
    """One row for each distinct point. Rows of one curve share a contrast and an offset.

    Attributes:
        stderr: As given, or NaN.
        shots: 0 where the readings are not counts.
        repeats: How many readings each value is the mean of.
        curve: The index of each row's curve, whose name is in `labels`.
        differ_in: The coordinates that tell sweeps of one sequence apart, or name a working point.
    """

    def __init__(self, points: Sequence[DecayPoint]) -> None:
        points, self.differ_in = in_own_curves(points)
        if (
            size := max((abs(point.value) for point in points), default=0)
        ) and not _SMALLEST < size < _LARGEST:
            raise InputError(
                f"The largest reading must lie between {_SMALLEST:g} and {_LARGEST:g} in size, but is "
                f"{size:g}. Leave out any value that stands for a missing one, or change the unit."
            )
        grouped: dict[tuple, list[DecayPoint]] = defaultdict(list)
        for point, label in zip(points, sweep_labels(points), strict=True):
            grouped[point.curve or label, point.reading, label].append(point)
        pooled, self.sweeps = list[list[DecayPoint]](), list[Sweep]()
        curves, titles = dict[tuple[str, Reading], int](), set[str]()
        for (name, _, label), own in sorted(grouped.items(), key=lambda item: (item[1][0].flips, item[0])):
            own, repeats = _as_single_shots(own), defaultdict(list)
            for point in own:
                key = point.flips, point.rabi or 0, point.total, point.pulse_width, point.stderr is None
                repeats[key].append(point)
            rows, first = np.arange(len(pooled), len(pooled) + len(repeats)), own[0]
            pooled += [repeats[key] for key in sorted(repeats)]
            curve = curves.setdefault((name, first.reading), len(curves))
            title = name if label.casefold() in name.casefold() else f"{name}: {label}"
            if title in titles:
                title = f"{title} ({first.reading})"
            titles.add(title)
            self.sweeps.append(Sweep(title, label, rows, curve, first.kind, first.reading))
        self.points, self.labels = [repeats[0] for repeats in pooled], [name for name, _ in curves]
        self._given = pooled
        timed = {
            (point.flips, point.rabi, point.total, point.kind) for point in self.points if point.total > 0
        }
        if len(timed) < _FEWEST_POINTS:
            raise InputError(
                f"A spectrum needs at least {_FEWEST_POINTS} different decay points, "
                f"but there are {len(timed)}."
            )
        self.total = np.array([point.total for point in self.points], dtype=float)
        self.curve = np.concatenate([np.full(len(sweep.rows), sweep.curve) for sweep in self.sweeps])
        self.repeats = np.array(list(map(len, pooled)))
        self.value, self.stderr, self.shots, self._within = np.array(list(map(_pooled, pooled))).T
        if not self.value.any():
            raise InputError("Some decay point must show a signal, but all are 0.")

    @property
    def without_errors(self) -> np.ndarray:
        return np.isnan(self.stderr) & (self.shots == 0)

    def given(self, sweep: Sweep) -> list[DecayPoint]:
        """The sweep's points before they were pooled."""
        return [point for row in sweep.rows for point in self._given[row]]

    def variance(self, residual: Floats) -> Floats:
        """Of each row, under a fit that leaves this residual: as given, binomial, or from the scatter."""
        variance = self.stderr**2
        if self.without_errors.any():
            # Held below the data's own roughness, or a jagged fit would excuse itself.
            estimated = np.minimum(self.scatter(residual), self.scatter(self.value))
            variance = np.where(np.isnan(self.stderr), estimated, variance)
        return np.where(self.shots > 0, binomial_variance(self.value - residual, self.shots), variance)

    def scatter(self, residual: Floats) -> Floats:
        """Each row's variance, from its sweep's repeats and second differences, blind to a smooth misfit."""
        sums, counts = np.zeros((2, len(self.sweeps)))
        for index, sweep in enumerate(self.sweeps):
            share, within = 1 / self.repeats[sweep.rows], self._within[sweep.rows]
            squares = np.diff(residual[sweep.rows], 2) ** 2 / (share[:-2] + 4 * share[1:-1] + share[2:])
            # Rows that agree to the last digit are copies, not repeats.
            freedom = (self.repeats[sweep.rows] - 1) @ (within > 0)
            sums[index], counts[index] = squares.sum() + within.sum(), len(squares) + freedom
        overall = (
            sums.sum() / counts.sum() if counts.sum() >= _POOLING else np.mean(np.diff(residual, 2) ** 2) / 6
        )
        own = sums / np.maximum(counts, 1)
        usual = np.where(counts >= _POOLING, np.clip(overall, own / _ALIKE, own * _ALIKE), overall)
        variances = (sums + _POOLING * usual) / (counts + _POOLING)
        return np.repeat(variances, [len(sweep.rows) for sweep in self.sweeps]) / self.repeats


def is_scan(times: Floats) -> bool:
    return bool(times.min() > _SCAN * times.max())


def _as_single_shots(points: list[DecayPoint]) -> list[DecayPoint]:
    """The points as counts, if each is the outcome of one shot: ±1, or 0 and 1."""
    values = {point.value for point in points}
    plain = not any(point.stderr or point.shots for point in points)
    if not (plain and len(points) >= _FEWEST_SINGLE_SHOTS and values in ({-1, 1}, {0, 1})):
        return points
    one = -1 if -1 in values else 1
    return [
        replace(point, coherence=None, signal=None, shots=1, ones=int(point.value == one)) for point in points
    ]


def _pooled(repeats: Sequence[DecayPoint]) -> tuple[float, float, float, float]:
    """Their mean, its given error or NaN, their shots, and their sum of squares about the mean."""
    values = np.array([repeat.value for repeat in repeats])
    if repeats[0].shots:
        shots = np.array([repeat.shots for repeat in repeats], dtype=float)
        return values @ shots / shots.sum(), np.nan, shots.sum(), 0.0
    if repeats[0].stderr is None:
        return values.mean(), np.nan, 0.0, ((values - values.mean()) ** 2).sum() * (np.ptp(values) > 0)
    weights = np.array([repeat.stderr for repeat in repeats], dtype=float) ** -2
    return values @ weights / weights.sum(), weights.sum() ** -0.5, 0.0, 0.0
