"""The likelihood of the trains of `auto`, which share one readout and are read along their own axis.

A row reads offset + contrast·W·cos(phase − angle). The phase is the detuning's in a Ramsey train, and
otherwise 0. The angle lies between the prepared state and the measured axis. A state on z relaxes to an
equilibrium.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from copy import copy
from functools import partial

import numpy as np

from ccqns_lab.control.ladder import as_point
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.measurements import PREPARED_VECTORS, REFERENCE, Measurements, binomial_variance
from ccqns_lab.likelihoods.base import Linearisation
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood, band_of
from ccqns_lab.likelihoods.effects import Effect, variation_prior
from ccqns_lab.likelihoods.first_look import FirstLook
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise
from ccqns_lab.spectra.priors import NONE, Prior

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


class LadderLikelihood(CoherenceLikelihood):
    """The measured settings that these trains are meant for, and the `reference` rows.

    Args:
        bins: By default those that the trains need.
    """

    source, tolerance = "ladder", 1.5
    highest_harmonic = 7

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        measurements: Measurements,
        look: FirstLook,
        *,
        bins: FrequencyBins | None = None,
    ) -> None:
        self.look = look
        self.sequences = [sequence for sequence in sequences if sequence.purpose.kind != "turns"]
        points = [*map(as_point, self.sequences), DecayPoint(0, 0.0, 1.0)]
        kinds = [*(point.kind for point in points[:-1]), REFERENCE]
        grids = [
            *(measurements.grid(sequence.name) for sequence in self.sequences),
            measurements.grid(REFERENCE),
        ]
        reads = np.stack([_READS.get(kind, _ALONG_Y) for kind in kinds])
        used = np.stack([grid.measured for grid in grids]) & (reads != 0)
        self.point_of, _, axis = np.nonzero(used)
        self.value, self.shots, self.variance = (
            np.stack([getattr(grid, name) for grid in grids])[used] for name in ("mean", "shots", "variance")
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
        self.offers = (Effect.DETUNING_DRIFT,) * ("ramsey" in self.kinds)
        self.most_lines = sum(point.flips > 1 for point in points) // 5
        self.precessing = self.response.filters.total[self.point_of] * (self.kinds == "ramsey")
        self._is_own = self.point_of[:, None] == np.unique(self.point_of[self.precessing > 0])
        """Which Ramsey train each row belongs to."""
        self._set_priors()
        self._set_errors(self.variance + (_MODEL_ERROR * look.contrast.value) ** 2)

    @property
    def has_bands(self) -> bool:
        return True

    @property
    def sources(self) -> Mapping[str, np.ndarray]:
        return {name: np.flatnonzero(rows) for name, rows in self.groups.items()}

    def variation_prior(self, effect: Effect) -> Prior:
        times = (self.precessing[:, None] * self._is_own).max(axis=0)
        return variation_prior(self.source, effect, times, self.look.t2_star.time_or_longest)

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        (floor, gain), (of_points, by_noise) = (
            self.floor_and_gain(noise, nuisance),
            self.response.coherence(noise),
        )
        coherence, (contrast, _, excess, equilibrium, dead_time) = of_points[self.point_of], nuisance[:5]

        def derivatives() -> Floats:
            turned, relaxing = self._turned(noise, nuisance), self.kinds == "t1"
            scale = 1 + excess * self._on_z
            ideal = turned.real * coherence + relaxing * equilibrium * (1 - coherence)
            by_phase = -contrast * coherence * turned.imag * (self.precessing > 0)
            of_noise = gain[:, None] * by_noise()[self.point_of]
            of_noise[:, STATIC_PARAMETERS.index("detuning")] = by_phase * (self.precessing + dead_time)
            of_nuisance = [
                scale * ideal,
                np.ones(self.rows),
                contrast * self._on_z * ideal,
                contrast * scale * relaxing * (1 - coherence),
                by_phase * noise.static("detuning"),
                *[(by_phase * self.precessing)[:, None] * self._is_own] * len(self.varied),
            ]
            return np.column_stack([of_noise, *of_nuisance]) / self.stderr[:, None]

        signal = gain * coherence / self.stderr
        return Linearisation(
            (self.value - floor) / self.stderr - signal, derivatives, partial(self._along_boxes, signal)
        )

    def reweighted(self, noise: Noise, nuisance: Floats) -> LadderLikelihood:
        """With binomial variances from the fit, and the errors of taking the pulses for perfect."""
        new = copy(self)
        binomial = binomial_variance(self.predict(noise, nuisance), self.shots)
        seen = (self.precessing * self.response.coherence(noise)[0][self.point_of]) ** 2
        drift_squared = seen @ self._own_detunings(nuisance) ** 2 / (seen.sum() + 1e-300)
        # The passes over a train meet different detunings, which shortens its mean by about this much.
        blurred = drift_squared * self.precessing * np.sqrt(seen) / 4
        floor = nuisance[0] * np.hypot(self.model_errors(noise), blurred)
        new._set_errors(np.where(self.shots > 0, binomial, self.variance) + floor**2)
        return new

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
        contrast, offset, excess, equilibrium = nuisance[:4]
        scale, settled = contrast * (1 + excess * self._on_z), equilibrium * (self.kinds == "t1")
        return offset + scale * settled, scale * (self._turned(noise, nuisance).real - settled)

    def _turned(self, noise: Noise, nuisance: Floats) -> np.ndarray:
        times = self.precessing + nuisance[_NUISANCE.index("ladder.dead_time")] * (self.precessing > 0)
        phases = noise.static("detuning") * times + self._own_detunings(nuisance) * self.precessing
        return self.reads * np.exp(1j * phases)

    def _own_detunings(self, nuisance: Floats) -> Floats:
        """For each row."""
        return self._is_own @ self.own_errors(nuisance, self._is_own.shape[1])[:, 1]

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
            Prior.mixture(["relaxation"], 0, [(3 / t1) ** 2], [1], step=0.5 / t1, lower=0),
        )
        # Real gates err, and last about as long as a π pulse. Where they are ideal the evidence says so.
        width = max(point.pulse_width for point in self.points) or star / 100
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
