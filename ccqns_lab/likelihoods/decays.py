"""The likelihood of decay curves as labs measure them.

A row reads offset + contrast·W·m, for the coherence W that the noise leaves. m is 1 except in a Ramsey sweep
with fringes, where it is Σ share·cos(frequency·t + phase).
"""

from __future__ import annotations

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import partial

import numpy as np

from ccqns_lab.core import caps
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.likelihoods.base import Linearisation
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood, band_of
from ccqns_lab.likelihoods.curves import Curves, Sweep, is_scan
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.priors import Prior
from ccqns_lab.spectra.pulse_errors import PulseErrors

# 95% of a square wave's weight lies below this multiple of its fundamental.
_BULK_HARMONIC = 8
# Lines are looked for up to this harmonic of a typical point.
_HIGHEST_HARMONIC = 52
# Lines are looked for over at least so many times the resolution.
_FEWEST_RESOLUTIONS = 4
# From so many pulses on, an ordinary loss of 10⁻³ each is more than the error of a point.
_MANY_PULSES = 32
# The filters are computed to about this share of the contrast.
MODEL_ERROR = 1e-3


class DecayLikelihood(CoherenceLikelihood):
    """The nuisance parameters are each curve's initial level and offset, then those of the fringes.

    A point without an error bar gets its sweep's scatter from one residual to the next. A smooth misfit
    hardly adds to that, so it still shows in χ².

    An initial guess brings the nuisance parameters, as the fringes and free offsets follow from the data.
    """

    # Error bars on lab data are often somewhat small, so it takes more to refute a fit than with tomography.
    source, tolerance = "decays", 2.0
    highest_harmonic = _HIGHEST_HARMONIC - 1
    # A floor and a bend of the spectrum can cancel, and then look simpler than either. This value gave 95%
    # intervals their share on seeds from 1000 of benchmarks/decays.py, which is judged on seeds from 0.
    tempering = 0.5
    _initials: np.ndarray
    _offsets: np.ndarray

    def __init__(self, points: Sequence[DecayPoint] | Curves) -> None:
        self.curves = curves = points if isinstance(points, Curves) else Curves(points)
        caps.require_at_most("The number of different decay points", len(curves.total), caps.DECAY_POINTS)
        self.groups = {
            sweep.label: np.isin(np.arange(len(curves.total)), sweep.rows) for sweep in curves.sweeps
        }
        timed = [point for point in curves.points if point.total > 0]
        fundamentals, cutoffs = np.array([band_of(point) for point in timed]).T
        seen = max(_highest_line(curves, sweep) for sweep in curves.sweeps)
        # A finely sampled decay that begins late shows lines far above the harmonics of its typical point.
        fine = [
            _highest_line(curves, sweep) for sweep in curves.sweeps if not is_scan(curves.total[sweep.rows])
        ]
        top = max(
            min(max(fine, default=0), np.minimum(_HIGHEST_HARMONIC * fundamentals, cutoffs).max()),
            np.minimum(_BULK_HARMONIC * fundamentals, cutoffs).max(),
            np.median(np.minimum(_HIGHEST_HARMONIC * fundamentals, cutoffs)),
        )
        bins = FrequencyBins.covering(2 * np.pi / curves.total.max(), top)
        self._set_filters(curves.points, bins, float(np.median([point.total for point in timed])))
        self._line_bins = bins
        if 0 < seen < bins.top:
            top = max(seen, _FEWEST_RESOLUTIONS * bins.resolution)
            self._line_bins = replace(bins, edges=bins.edges[: bins.edges.searchsorted(top) + 2], top=top)
        self.value, self.point_of = curves.value, np.arange(len(curves.points))
        self.most_lines = sum(point.kind != "t1" for point in timed) // 10
        self.static_priors = self.nuisance_priors = ()
        if many := [point for point in timed if point.flips >= _MANY_PULSES]:
            self.components = (
                PulseErrors(min(point.pulse_width or point.total / point.flips for point in many)),
            )
        self.fringes: dict[Sweep, np.ndarray] = {}
        """For each sweep with fringes, the indices of their frequencies, phases and shares, shape (3, k)."""

    def sweeps_of(self, kind: str) -> list[Sweep]:
        return [sweep for sweep in self.curves.sweeps if sweep.kind == kind]

    def moving(self, sweep: Sweep) -> np.ndarray:
        """Which of the sweep's fringes oscillate. The prior holds the others at a frequency of 0."""
        return self.usual_nuisance[self.fringes[sweep][0]] > 0

    def at(self, omega: float) -> DecayLikelihood:
        """With bins that end where the sampling stops seeing a line, so that none is sought beyond."""
        if self._line_bins is self.bins:
            return self
        near = copy(self)
        near.bins = self._line_bins
        return near

    def usual_weight(self, center: Floats, fwhm: Floats, level: float) -> Floats:
        whole = copy(self)
        whole.bins = self.response.bins
        return CoherenceLikelihood.usual_weight(whole, center, fwhm, level)

    def aliases(self, noise: Noise, nuisance: Floats, index: int) -> Floats:
        others = super().aliases(noise, nuisance, index)
        return others[others < self._line_bins.top]

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        (offset, contrast), (modulation, by_fringes) = self._levels(nuisance), self._modulation(nuisance)
        coherence, by_noise = self.response.coherence(noise)
        left, gain = modulation * coherence, contrast * modulation / self.stderr

        def derivatives() -> Floats:
            rows, by_nuisance = np.arange(self.rows), by_fringes * (contrast * coherence)[:, None]
            by_nuisance[rows, self._initials[self.curves.curve]] = left
            by_nuisance[rows, self._offsets[self.curves.curve]] = 1 - left
            return np.hstack([gain[:, None] * by_noise(), by_nuisance / self.stderr[:, None]])

        along_boxes = partial(self._along_boxes, gain * coherence)
        return Linearisation(
            (self.curves.value - offset - contrast * left) / self.stderr, derivatives, along_boxes
        )

    def reweighted(self, noise: Noise, nuisance: Floats) -> DecayLikelihood:
        new = copy(self)
        new.set_errors(self.curves.value - self.predict(noise, nuisance), nuisance)
        return new

    def floor_and_gain(self, noise: Noise, nuisance: Floats) -> tuple[Floats, Floats]:
        offset, contrast = self._levels(nuisance)
        return offset, contrast * self._modulation(nuisance)[0]

    def _levels(self, nuisance: Floats) -> tuple[Floats, Floats]:
        """Each row's offset and contrast."""
        offset = nuisance[self._offsets[self.curves.curve]]
        return offset, nuisance[self._initials[self.curves.curve]] - offset

    def _modulation(self, nuisance: Floats) -> tuple[Floats, Floats]:
        """m of each row, and its Jacobian in the nuisance parameters."""
        modulation, jacobian = np.ones(self.rows), np.zeros((self.rows, len(nuisance)))
        for sweep, indices in self.fringes.items():
            (frequency, phase, share), times = nuisance[indices], self.curves.total[sweep.rows, None]
            cos, sin = np.cos(frequency * times + phase), np.sin(frequency * times + phase)
            modulation[sweep.rows] = cos @ share
            jacobian[sweep.rows[:, None], indices.ravel()] = np.hstack(
                [-share * sin * times, -share * sin, cos]
            )
        return modulation, jacobian

    def set_errors(self, residual: Floats, nuisance: Floats) -> None:
        curves = self.curves
        floor = MODEL_ERROR * np.abs(self._levels(nuisance)[1]) + 1e-9 * np.abs(curves.value).max()
        self.stderr = np.sqrt(curves.variance(residual) + floor**2)
        self.log_scale = float(np.log(self.stderr).sum())

    def with_readout(
        self, priors: Sequence[Prior], levels: np.ndarray, fringes: dict[Sweep, np.ndarray]
    ) -> DecayLikelihood:
        """With these nuisance parameters.

        `levels` holds where each curve's initial level and offset stand.
        """
        new = copy(self)
        new.nuisance_priors, (new._initials, new._offsets), new.fringes = tuple(priors), levels, fringes
        return new


def _highest_line(curves: Curves, sweep: Sweep) -> float:
    """Nyquist's limit for the dips of a line in this sweep, or twice its highest fundamental if that is more.

    A line at f dips a train at spacings 1/f apart, and an echo at times 2/f apart.
    """
    points = [point for row in sweep.rows if (point := curves.points[row]).total > 0]
    if not points or sweep.kind == "t1":
        return 0.0
    direct = 2 * max(band_of(point)[0] for point in points)
    steps = np.diff(np.unique([point.total / max(point.flips, 1) for point in points]))
    if sweep.kind == "spin_lock" or not steps.size:
        return direct
    return max(direct, float((1 + (sweep.kind == "echo")) * np.pi / np.quantile(steps, 0.1)))
