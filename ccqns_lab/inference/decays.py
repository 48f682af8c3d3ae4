"""Decay points as data for a fit."""

from collections.abc import Iterator, Sequence

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.forward.decays import decay_kernel
from ccqns_lab.inference.likelihood import Linear
from ccqns_lab.spectra.cells import Cells

# 95% of a square wave's weight lies below this multiple of its fundamental.
_HIGHEST_HARMONIC = 8
# The filters are computed to about this share of the contrast.
_MODEL_ERROR = 1e-3
# A curve's estimated noise is pulled towards that of all curves, as if by this many points.
_POOLING = 5


class DecayData:
    """Points that read contrast·exp(−K @ S), sorted by curve and then by time.

    A point without an error bar gets its curve's scatter from one residual to the next. A smooth misfit
    hardly adds to that, so it still shows in χ².
    """

    def __init__(self, points: Sequence[DecayPoint]) -> None:
        self.points = sorted(
            points, key=lambda point: (point.pulses, point.family, point.pulse_width, point.total)
        )
        labels = [_curve_label(point) for point in self.points]
        self.curves = {label: np.array(labels) == label for label in dict.fromkeys(labels)}
        self.total = np.array([point.total for point in self.points])
        self.coherence = np.array([point.coherence for point in self.points])
        self.given = np.array([point.stderr or np.nan for point in self.points])

        timed = [point for point in self.points if point.total > 0]
        self.cells = Cells.covering(2 * np.pi / self.total.max(), max(map(_band_end, timed)))
        self.kernel = decay_kernel(self.points, self.cells)
        self.typical_resolution = 2 * np.pi / float(np.median([point.total for point in timed]))
        self.most_lines = len(timed) // 10
        contrast = float(np.quantile(self.coherence, 0.95))
        self.nuisance_mean, self.nuisance_std = np.array([contrast]), np.array([contrast / 2])
        self._set_errors(self.coherence)

    def starts(self) -> Iterator[tuple[float, Floats]]:
        timed = self.total > 0
        decay = -np.log(np.clip(self.coherence / self.nuisance_mean, 0.05, 0.99))
        yield float(np.median(decay[timed] / (2 * self.total[timed]))), self.nuisance_mean

    def predict(self, spectrum: Floats, nuisance: Floats) -> Floats:
        return nuisance[0] * np.exp(-np.clip(self.kernel @ spectrum, -50, 50))

    def linearise(self, spectrum: Floats, nuisance: Floats) -> Linear:
        scaled = self.predict(spectrum, nuisance) / self.stderr
        residual = self.coherence / self.stderr - scaled
        return Linear(residual, scaled[:, None] / nuisance[0], lambda overlaps: -scaled[:, None] * overlaps)

    def refresh(self, spectrum: Floats, nuisance: Floats) -> None:
        self._set_errors(self.coherence - self.predict(spectrum, nuisance))

    def _set_errors(self, residual: Floats) -> None:
        # Held below the data's own roughness, or a jagged fit would excuse itself.
        scatter = np.minimum(self._scatter(residual), self._scatter(self.coherence))
        variance = np.where(np.isnan(self.given), scatter, self.given**2)
        self.stderr = np.sqrt(variance + (_MODEL_ERROR * self.nuisance_mean[0]) ** 2)

    def _scatter(self, values: Floats) -> Floats:
        """Each curve's variance, from second differences, which a slope does not enter."""
        squares = [np.diff(values[rows], 2) ** 2 / 6 for rows in self.curves.values()]
        every = np.concatenate(squares)
        pooled = np.mean(every if len(every) >= _POOLING else np.diff(values, 2) ** 2 / 6)
        variance = np.empty(len(values))
        for rows, own in zip(self.curves.values(), squares, strict=True):
            variance[rows] = (own.sum() + _POOLING * pooled) / (len(own) + _POOLING)
        return variance


def _curve_label(point: DecayPoint) -> str:
    if point.pulses < 2:
        return "echo" if point.pulses else "Ramsey"
    return f"{point.family.upper()}, {point.pulses} pulses"


def _band_end(point: DecayPoint) -> float:
    """Where the point's filter has all but ended. Wide pulses cut off the harmonics."""
    fundamental = np.pi * max(point.pulses, 1) / point.total
    cutoff = 4 * np.pi / point.pulse_width if point.pulses and point.pulse_width else np.inf
    return min(_HIGHEST_HARMONIC * fundamental, cutoff)
