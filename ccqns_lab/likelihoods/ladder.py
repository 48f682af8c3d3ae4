"""The likelihood of the trains of `auto`, which share one readout and are read along their own axis.

A row reads offset + contrast·W·cos(phase − angle). The phase is the detuning's in a Ramsey train, and
otherwise 0. The angle lies between the prepared state and the measured axis. A state on z relaxes to an
equilibrium.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np

from ccqns_lab.control.ladder import as_point
from ccqns_lab.control.requests import kind_of
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.measurements import PREPARED_VECTORS, REFERENCE, Measurements, binomial_variance
from ccqns_lab.fitting.guesses.decay_priors import NONE
from ccqns_lab.likelihoods.base import Linearisation, Start
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood, band_of
from ccqns_lab.likelihoods.first_look import FirstLook
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import STATICS, Noise
from ccqns_lab.spectra.priors import Prior
from ccqns_lab.spectra.telegraph import telegraph_coherence

TITLES = {"ramsey": "Ramsey", "echo": "echo", "cpmg": "CPMG", "spin_lock": "spin lock", "t1": "T1"}

# By preparation and measured axis, what a row reads of W·e^{i·phase}: its real part is the row's.
_TRANSVERSE = np.outer(PREPARED_VECTORS @ [1, 1j, 0], [1, -1j, 0])
_ALONG_Y, _ALONG_Z = (PREPARED_VECTORS * np.eye(3)[axis] for axis in (1, 2))
_READS = {"ramsey": _TRANSVERSE, "t1": _ALONG_Z, REFERENCE: PREPARED_VECTORS}
_NUISANCE = tuple(f"ladder.{name}" for name in ("contrast", "offset", "z_excess", "equilibrium", "dead_time"))
# Trains this many decay times long show only the offset, and need no bins of their own.
_DECAYED = 3.0
_TOP_HARMONIC = 3
# Shares of the contrast, and of the signal, to which the filters are computed.
_MODEL_ERROR = 1e-3
# ∫sin φ dt/2 over a cosine π pulse, in widths. A detuning times this tilts the axis that CPMG locks.
_TILT = 0.19
# The share of a line's dip that may be wrong: what wide pulses turn across z is right to second order only.
_STRONG_LINE = 0.02
# Pulses that each turn by d too far split a filter in two. That lowers its peak by up to half, as (N·d)²/12.
_SPLIT_FILTER = 0.2
# A spin lock's drive dips where its cycles meet, which moves about this share of its filter to the sides.
_LOCK_RIPPLE = 0.02
# A fluctuator's rate is first tried at these multiples of 1/T2, if there are this many Ramsey trains.
_SWITCHES, _FEWEST_FOR_BEATS, _ROUGHLY, _FALLEN = np.array([0.3, 2.0]), 6, 0.05, 0.8
# A drift must gain this log evidence, as a line must, from phases that are known to 1/3 rad.
_DRIFT_EVIDENCE, _PHASE_SEEN = 4.0, 9.0


class LadderLikelihood(CoherenceLikelihood):
    """The measured settings that these trains are meant for, and the `reference` rows.

    Args:
        t1: In seconds, if it is known. It is then held.
        bins: By default those that the trains need.

    Attributes:
        drift: The standard deviation of each Ramsey train's own detuning, in rad/s.
    """

    tolerance = 1.5
    highest_harmonic = 7
    # Phases that follow the data would hide a beat from the first fits.
    _may_drift = False

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        measurements: Measurements,
        look: FirstLook,
        *,
        t1: float | None = None,
        bins: FrequencyBins | None = None,
    ) -> None:
        self.look, self.t1 = look, t1
        self.sequences = [each for each in sequences if kind_of(each.name) != "turns"]
        points = [*map(as_point, self.sequences), DecayPoint(0, 0.0, 1.0)]
        kinds = [*(each.kind for each in points[:-1]), REFERENCE]
        grids = [*(measurements.grid(each.name) for each in self.sequences), measurements.grid(REFERENCE)]
        reads = np.stack([_READS.get(kind, _ALONG_Y) for kind in kinds])
        used = np.stack([each.measured for each in grids]) & (reads != 0)
        self.point_of, _, axis = np.nonzero(used)
        self.value, self.shots, self._variance = (
            np.stack([getattr(each, name) for each in grids])[used] for name in ("mean", "shots", "variance")
        )
        self.kinds, self.reads, self._on_z = np.array(kinds)[self.point_of], reads[used], axis == 2
        self.groups = {
            TITLES.get(kind, kind): self.kinds == kind for kind in dict.fromkeys(self.kinds.tolist())
        }

        longest = _DECAYED * (look.t2_echo.time or np.inf)
        probing = [p for p in points[:-1] if p.kind != "t1" and (p.flips > 1 or p.rabi or p.total < longest)]
        probing = probing or points[:-1]
        fundamentals, cutoffs = np.array([band_of(each) for each in probing]).T
        top, times = np.minimum(_TOP_HARMONIC * fundamentals, cutoffs).max(), [p.total for p in probing]
        typical = float(np.median([each.total for each in probing if each.flips > 1] or times))
        self._set_filters(points, bins or FrequencyBins.covering(2 * np.pi / max(times), top), typical)
        self.most_lines = sum(each.flips > 1 for each in points) // 5
        self._precessing = self.response.filters.total[self.point_of] * (self.kinds == "ramsey")
        self.drift, self._own_phases = 0.0, np.zeros(len(self.value))
        self._set_priors()
        self._set_errors(self._variance + (_MODEL_ERROR * look.contrast.value) ** 2)

    @property
    def has_bands(self) -> bool:
        return True

    @property
    def sources(self) -> Mapping[str, np.ndarray]:
        return {name: np.flatnonzero(rows) for name, rows in self.groups.items()}

    def starts(self) -> Iterator[Sequence[Start]]:
        look, nuisance = self.look, np.concatenate([each.means[0] for each in self.nuisance_priors])
        rate = 1 / (self.t1 or look.t1.time or np.inf)
        star, echo = (each.time or 3 * each.longest for each in (look.t2_star, look.t2_echo))
        statics = {
            "detuning": look.detuning,
            "relaxation": rate,
            "static_variance": 0.4 * max(star**-2 - echo**-2, 0),
        }
        # A power law through the first harmonics of the trains that have decayed neither little nor fully.
        left = (self.value - look.offset) * self.reads.real / look.contrast.value
        rows = np.flatnonzero(np.isin(self.kinds, ("echo", "cpmg")) & (left > 0.15) & (left < 0.85))
        total = self.response.filters.total[self.point_of[rows]]
        x = np.log([np.pi / echo, *(band_of(self.points[each])[0] for each in self.point_of[rows])])
        decay = np.append(1 / echo, -np.log(left[rows]) / total)
        y = np.log(np.maximum(decay - rate / 2, decay / 10) / 2)
        slope = np.clip((x - x.mean()) @ y / ((x - x.mean()) @ (x - x.mean()) + 1), -2, 0)
        values = np.array([statics.get(name, 0.0) for name in STATICS])
        start = Start(self, values, nuisance, float(np.exp(y.mean())), float(np.exp(x.mean())), float(slope))
        yield [start]
        yield list(self._with_fluctuator(start, echo))

    def _with_fluctuator(self, start: Start, echo: float) -> Iterator[Start]:
        """The one that suits the Ramsey trains best. They beat, so no fit could feel its way there."""
        rows, contrast = np.flatnonzero(self._precessing), self.look.contrast.value
        trains, first, owner = np.unique(self.point_of[rows], return_index=True, return_inverse=True)
        if len(trains) < _FEWEST_FOR_BEATS:
            return
        # The lengths of the Bloch vectors do not depend on how well the detuning is known.
        times, each_axis = self._precessing[rows[first]], np.bincount(owner) / 2
        lengths = (
            np.sqrt(np.bincount(owner, (self.value[rows] - self.look.offset) ** 2) / each_axis) / contrast
        )
        variances = self._variance[rows[first]] / contrast**2 + _ROUGHLY**2
        envelopes, trials = np.exp(-times / echo * np.array([[0.0], [0.5], [1.0]])), []
        # The signal first falls within a radian or two of the beat.
        fall = times[lengths + 2 * np.sqrt(variances) < _FALLEN].min(initial=times.max())
        amplitudes = np.exp(
            np.arange(np.log(0.1 / fall), np.log(1.5 / fall), np.clip(fall / times.max() / 2, 0.007, 0.05))
        )
        for values in product(np.log(amplitudes), np.log(_SWITCHES / echo), [0.0]):
            beat = np.abs(telegraph_coherence(np.array(values), np.zeros(len(times), dtype=int), times))
            trials.append((((lengths - envelopes * beat) ** 2 / variances).sum(axis=1).min(), values))
        best, detunings = np.array(min(trials)[1]), self.look.mean_detuning + np.linspace(-1, 1, 401) / fall
        beat = telegraph_coherence(best, np.zeros(len(times), dtype=int), times)[owner]
        waves = (self.reads[rows] * np.exp(1j * np.outer(detunings, times[owner]))).real
        agreement = waves @ (beat * (self.value[rows] - self.look.offset) / variances[owner])
        statics = start.statics.copy()
        statics[[STATICS.index("detuning"), STATICS.index("static_variance")]] = (
            detunings[agreement.argmax()],
            0,
        )
        yield replace(start, statics=statics, level=start.level / 3, slope=0.0, fluctuator=best)

    def wary(self) -> LadderLikelihood:
        new = copy(self)
        new._may_drift = True
        return self if self._may_drift else new

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        (floor, gain), (of_points, by_noise) = (
            self.floor_and_gain(noise, nuisance),
            self.response.coherence(noise),
        )
        coherence, (contrast, _, excess, equilibrium, dead_time) = of_points[self.point_of], nuisance

        def derivatives() -> Floats:
            turned, relaxing = self._turned(noise, dead_time), self.kinds == "t1"
            scale = 1 + excess * self._on_z
            ideal = turned.real * coherence + relaxing * equilibrium * (1 - coherence)
            by_phase = -contrast * coherence * turned.imag * (self._precessing > 0)
            of_noise = gain[:, None] * by_noise()[self.point_of]
            of_noise[:, STATICS.index("detuning")] = by_phase * (self._precessing + dead_time)
            of_nuisance = [
                scale * ideal,
                np.ones(self.rows),
                contrast * self._on_z * ideal,
                contrast * scale * relaxing * (1 - coherence),
                by_phase * noise.static("detuning"),
            ]
            return np.column_stack([of_noise, *of_nuisance]) / self.stderr[:, None]

        signal = gain * coherence / self.stderr
        return Linearisation(
            (self.value - floor) / self.stderr - signal, derivatives, partial(self._along_boxes, signal)
        )

    def refreshed(self, noise: Noise, nuisance: Floats) -> LadderLikelihood:
        """With binomial variances from the fit, and the errors of taking the pulses for perfect."""
        new = copy(self)
        if self._may_drift:
            new._follow_drift(noise, nuisance)
        binomial = binomial_variance(new.predict(noise, nuisance), self.shots)
        # The passes over a train meet different detunings, which shortens its mean by about this much.
        blurred = (new.drift * self._precessing) ** 2 / 4 * self.response.coherence(noise)[0][self.point_of]
        floor = nuisance[0] * np.hypot(self.model_errors(noise), blurred)
        new._set_errors(np.where(self.shots > 0, binomial, self._variance) + floor**2)
        return new

    def _follow_drift(self, noise: Noise, nuisance: Floats) -> None:
        """Give each Ramsey train a phase of its own, if they scatter by more than their errors."""
        self.drift, self._own_phases = 0.0, np.zeros(self.rows)
        (floor, _), ramsey = self.floor_and_gain(noise, nuisance), self._precessing > 0
        expected = (
            nuisance[0] * self._turned(noise, nuisance[-1]) * self.response.coherence(noise)[0][self.point_of]
        )
        along = np.zeros(len(self.points), dtype=complex)
        np.add.at(along, self.point_of, ramsey * expected.conj() * (self.value - floor))
        # Only the row across the Bloch vector reads its phase. The one along it may have far less shot noise.
        power, across = (
            np.bincount(self.point_of, ramsey * each, len(self.points))
            for each in (np.abs(expected) ** 2 / 2, expected.imag**2 * self._variance)
        )
        information = power**2 / (across + 1e-300)
        phases, seen, times = np.angle(along), information > _PHASE_SEEN, self.response.filters.total
        spreads = np.append(0, np.geomspace(0.01, 1, 30)) / times[seen].max(initial=1e-30)
        variances = 1 / information[seen] + (spreads[:, None] * times[seen]) ** 2
        costs = (phases[seen] ** 2 / variances + np.log(variances)).sum(axis=1) / 2
        if costs.min() < costs[0] - _DRIFT_EVIDENCE:
            self.drift = float(spreads[costs.argmin()])
            shares = 1 - 1 / (1 + information * (self.drift * times) ** 2)
            self._own_phases = (shares * phases)[self.point_of]

    def model_errors(self, noise: Noise) -> Floats:
        """Of each row, as a share of the contrast."""
        left, bare = (
            self.response.coherence(each)[0] for each in (noise, noise.without_lines(range(len(noise.lines))))
        )
        offset = np.hypot(noise.static("detuning"), 2 * np.sqrt(max(noise.static("static_variance"), 0)))
        flips, width, rabi = np.array([(p.flips, p.pulse_width, p.rabi or np.inf) for p in self.points]).T
        tilt = offset * (_TILT * width + 1 / rabi)
        error = self.look.amplitude_error.value if self.look.amplitude_error else 0.0
        split = np.minimum(flips * np.hypot(np.pi * error, 2 * tilt) / np.pi, 1) ** 2
        locked = np.isfinite(rabi)
        of_lines = (_STRONG_LINE * (flips > 1) + _SPLIT_FILTER * np.maximum(split, locked)) * (bare - left)
        ripple = locked * _LOCK_RIPPLE * left * (1 - left)
        return np.sqrt(_MODEL_ERROR**2 + (2 * tilt**2 * left) ** 2 + of_lines**2 + ripple**2)[self.point_of]

    def floor_and_gain(self, noise: Noise, nuisance: Floats) -> tuple[Floats, Floats]:
        contrast, offset, excess, equilibrium, dead_time = nuisance
        scale, settled = contrast * (1 + excess * self._on_z), equilibrium * (self.kinds == "t1")
        return offset + scale * settled, scale * (self._turned(noise, dead_time).real - settled)

    def _turned(self, noise: Noise, dead_time: float) -> np.ndarray:
        times = self._precessing + dead_time * (self._precessing > 0)
        return self.reads * np.exp(1j * noise.static("detuning") * times + 1j * self._own_phases)

    def _set_errors(self, variance: Floats) -> None:
        self.stderr = np.sqrt(variance)
        self.log_scale = float(np.log(self.stderr).sum())

    def _set_priors(self) -> None:
        look, contrast = self.look, self.look.contrast.value
        star, t1 = (
            each.time or max(each.longest, 2 * np.pi / self.bins.resolution)
            for each in (look.t2_star, look.t1)
        )
        whole = 0.5 / star**2
        self.static_priors = (
            Prior.mixture(["detuning"], look.detuning, [(3 / star) ** 2], [1], step=0.5 / star),
            Prior.mixture(
                ["static_variance"], 0, (whole * np.array([1.5, NONE])) ** 2, [0.5, 0.5], step=whole, lower=0
            ),
            *(
                []
                if self.t1
                else [Prior.mixture(["relaxation"], 0, [(3 / t1) ** 2], [1], step=0.5 / t1, lower=0)]
            ),
        )
        # Real gates err, and last about as long as a π pulse. Where they are ideal the evidence says so.
        width = max(each.pulse_width for each in self.points) or star / 100
        self.nuisance_priors = (
            Prior.independent(_NUISANCE[:2], [contrast, look.offset], 0.3 * contrast),
            _none_or(_NUISANCE[2], 0.0, 0.03),
            _none_or(_NUISANCE[3], 1.0, 0.05, 0.7),
            _none_or(_NUISANCE[4], 0.0, width),
        )


def _none_or(name: str, ideal: float, *stds: float) -> Prior:
    """A value that is as likely to be the ideal one as to depart from it by any of these."""
    sizes = np.array([NONE * stds[0], *stds])
    return Prior.mixture(
        [name], ideal, sizes**2, np.full(len(sizes), 1 / len(sizes)), step=stds[-1], first=len(stds)
    )
