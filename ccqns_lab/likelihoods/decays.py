"""The likelihood of decay curves as labs measure them.

A row reads offset + contrast·W·m, for the coherence W that the noise leaves. m is 1 except in a Ramsey sweep
with fringes, where it is Σ share·cos(frequency·t + phase).
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import chain

import numpy as np

from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.measurements import binomial_variance
from ccqns_lab.fitting.guesses.decay_priors import NONE, fringe_priors, level_priors
from ccqns_lab.fitting.guesses.decay_shapes import Sketch, sketches
from ccqns_lab.fitting.guesses.revivals import strongest_line
from ccqns_lab.likelihoods.base import Linearisation, Start
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood, band_of
from ccqns_lab.likelihoods.curves import Curves, Sweep
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import STATICS, Noise
from ccqns_lab.spectra.priors import Prior

# 95% of a square wave's weight lies below this multiple of its fundamental.
_BULK_HARMONIC = 8
# Lines are looked for up to this harmonic of a typical point.
_HIGHEST_HARMONIC = 52
# The filters are computed to about this share of the contrast.
_MODEL_ERROR = 1e-3


class DecayLikelihood(CoherenceLikelihood):
    """The nuisance parameters are each curve's initial level and offset, then those of the fringes.

    A point without an error bar gets its sweep's scatter from one residual to the next. A smooth misfit
    hardly adds to that, so it still shows in χ².

    Args:
        t1: In seconds, if it is known. It is then held. Otherwise `t1` curves give it, or it counts as noise.
    """

    # Error bars on lab data are often somewhat small, so it takes more to refute a fit than with tomography.
    tolerance = 2.0
    highest_harmonic = _HIGHEST_HARMONIC - 1
    # A floor and a bend of the spectrum can cancel, and then look simpler than either. This value gave 95%
    # intervals their share on seeds from 1000 of benchmarks/decays.py, which is judged on seeds from 0.
    hedge = 0.5

    def __init__(self, points: Sequence[DecayPoint], *, t1: float | None = None) -> None:
        self.curves, self.t1 = (curves := Curves(points)), t1
        self.groups = {each.label: np.isin(np.arange(len(curves.total)), each.rows) for each in curves.sweeps}
        timed = [point for point in curves.points if point.total > 0]
        fundamentals, cutoffs = np.array([band_of(point) for point in timed]).T
        top = max(
            np.minimum(_BULK_HARMONIC * fundamentals, cutoffs).max(),
            np.median(np.minimum(_HIGHEST_HARMONIC * fundamentals, cutoffs)),
        )
        bins = FrequencyBins.covering(2 * np.pi / curves.total.max(), top)
        self._set_filters(curves.points, bins, float(np.median([point.total for point in timed])))
        self.value, self.point_of = curves.value, np.arange(len(curves.points))
        self.most_lines = sum(point.kind != "t1" for point in timed) // 10
        self.static_priors = self.nuisance_priors = ()
        self.fringes: dict[Sweep, np.ndarray] = {}
        """For each sweep with fringes, the indices of their frequencies, phases and shares, shape (3, k)."""

    def sweeps_of(self, kind: str) -> list[Sweep]:
        return [each for each in self.curves.sweeps if each.kind == kind]

    def starts(self) -> Iterator[Sequence[Start]]:
        groups = sketches(self.curves)
        _, plain = (first := next(groups))[0]
        for group in chain([first], groups):
            yield [copy(self)._start(own, free_offsets=free) for free, own in group]
        if not all(each.scans for each in plain) and (found := strongest_line(self.curves, self.response)):
            own = [new or old for new, old in zip(found.sketches, plain, strict=True)]
            line = found.shape, found.center, found.weight
            yield [replace(copy(self)._start(own, free_offsets=True), line=line)]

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

    def refreshed(self, noise: Noise, nuisance: Floats) -> DecayLikelihood:
        new = copy(self)
        new._set_errors(self.curves.value - self.predict(noise, nuisance), nuisance)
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

    def _set_errors(self, residual: Floats, nuisance: Floats) -> None:
        curves = self.curves
        # Held below the data's own roughness, or a jagged fit would excuse itself.
        estimated = np.minimum(curves.scatter(residual), curves.scatter(curves.value))
        variance = np.where(np.isnan(curves.stderr), estimated, curves.stderr**2)
        variance = np.where(
            curves.shots > 0, binomial_variance(curves.value - residual, curves.shots), variance
        )
        floor = _MODEL_ERROR * np.abs(self._levels(nuisance)[1]) + 1e-9 * np.abs(curves.value).max()
        self.stderr = np.sqrt(variance + floor**2)
        self.log_scale = float(np.log(self.stderr).sum())

    def _start(self, sketched: Sequence[Sketch], *, free_offsets: bool) -> Start:
        """Give this copy the priors and errors that go with the sketches."""
        pairs = list(zip(self.curves.sweeps, sketched, strict=True))
        leading = {
            sweep.curve: (sweep, sketch) for sweep, sketch in sorted(pairs, key=lambda p: len(p[0].rows))
        }
        # Curves may share their readout if they are read alike. A T1 curve spans twice the range.
        alike = defaultdict(list)
        for curve, (sweep, _) in sorted(leading.items()):
            alike[sweep.reading, sweep.kind == "t1"].append(curve)
        priors, values = list[Prior](), list[float]()
        self._initials, self._offsets = np.zeros((2, len(leading)), dtype=int)
        for (reading, _), own in alike.items():
            shown, free = [leading[curve][1] for curve in own], free_offsets or reading == "signal"
            self._initials[own], self._offsets[own] = len(values) + np.arange(2 * len(own)).reshape(2, -1)
            # A sweep that shows no decay at all still needs a scale.
            read = self.curves.value[np.isin(self.curves.curve, own)]
            least = 0.1 * np.ptp(read) + 1e-6 * np.abs(self.curves.value).max()
            times = (self.curves.total[self.curves.curve == curve] for curve in own)
            spans = np.array([(each.min(), each.max()) for each in times])
            priors += level_priors(own, shown, spans, least, natural=reading != "signal", free=free)
            values += [
                *(each.contrast + each.offset for each in shown),
                *(each.offset * free for each in shown),
            ]
        self.fringes = {}
        for sweep, sketch in pairs:
            if count := len(sketch.frequencies):
                self.fringes[sweep] = len(values) + np.arange(3 * count).reshape(3, count)
                priors += fringe_priors(len(self.fringes) - 1, sketch, self.curves.total[sweep.rows])
                values += [*sketch.frequencies, *np.angle(sketch.amplitudes), *np.abs(sketch.amplitudes)]
        self.nuisance_priors, nuisance = tuple(priors), np.array(values)
        self._set_errors(np.concatenate([each.residual for each in sketched]), nuisance)
        statics = self._start_statics(pairs)
        return Start(self, statics, nuisance, *self._start_spectrum(pairs, statics))

    def _start_statics(self, pairs: Sequence[tuple[Sweep, Sketch]]) -> Floats:
        statics, priors = dict.fromkeys(STATICS, 0.0), []
        if self.t1:
            statics["relaxation"] = 1 / self.t1
        elif rates := [1 / sketch.time for sweep, sketch in pairs if sweep.kind == "t1"]:
            statics["relaxation"] = rate = float(np.median(rates))
            priors.append(Prior.mixture(["relaxation"], rate, [(3 * rate) ** 2], [1], step=rate / 2, lower=0))
        if ramsey := [sketch for sweep, sketch in pairs if sweep.kind == "ramsey"]:
            # A static variance this large gives the whole Ramsey decay. The evidence says if there is one.
            whole = 0.5 / ramsey[0].time ** 2
            statics["static_variance"] = whole * float(np.clip(ramsey[0].power - 1, 0, 0.9))
            variances = (whole * np.array([1, NONE])) ** 2
            priors.append(Prior.mixture(["static_variance"], 0, variances, [0.5, 0.5], step=whole, lower=0))
        self.static_priors = tuple(priors)
        return np.array(list(statics.values()))

    def _start_spectrum(
        self, pairs: Sequence[tuple[Sweep, Sketch]], statics: Floats
    ) -> tuple[float, float, float]:
        """A power law through each sweep's first-harmonic estimate: its level, pivot and slope."""
        pulsed = [pair for pair in pairs if pair[0].kind not in ("ramsey", "t1")]
        estimates = []
        for sweep, sketch in pulsed or [pair for pair in pairs if pair[0].kind == "ramsey"] or pairs:
            middle = self.curves.points[
                sweep.rows[np.abs(self.curves.total[sweep.rows] - sketch.time).argmin()]
            ]
            rate = 1 / sketch.time - statics[1] / 2 - (not pulsed) * 2 * statics[3] * sketch.time
            omega = band_of(middle)[0] if middle.total else self.bins.resolution
            estimates.append((omega, max(rate, 0.1 / sketch.time) / 2, sketch.power))
        omega, level, power = np.transpose(estimates)
        x, y = np.log(omega) - np.log(omega).mean(), np.log(level)
        # A stretched exponential of power p comes from a spectrum that falls as ω^(1 − p).
        slope = (x @ y + bool(pulsed) * (1 - power.mean())) / (x @ x + 1)
        return float(np.exp(y.mean())), float(np.exp(np.log(omega).mean())), float(np.clip(slope, -2, 0))
