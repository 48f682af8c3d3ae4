"""The likelihood of the trains of `auto`, which are read along their own axis.

    row = offset + contrast·[Re(reads·(1 + beat)·e^{i·phase})·L + equilibrium·(1 − L) − leaked]

L is the coherence W that the noise leaves, times e^{−decay} and the survival under static errors. `reads`
holds the angle between the prepared state and the measured axis. Each of the other names is a sum of `Term`s,
and the phase also holds those of the detuning and of triggered tones.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Collection, Iterator, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np
from scipy.special import ndtri

from ccqns_lab.control.ladder import CLOSEST, as_point
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.decays import DecayPoint
from ccqns_lab.core.measurements import PREPARED_VECTORS, REFERENCE, Measurements, binomial_variance
from ccqns_lab.forward.coherent_errors import survival, turn_errors
from ccqns_lab.likelihoods.base import Linearisation
from ccqns_lab.likelihoods.batches import Batches
from ccqns_lab.likelihoods.coherences import CoherenceLikelihood, band_of
from ccqns_lab.likelihoods.disagreements import WAYS, Disagreement, best_scatter
from ccqns_lab.likelihoods.effects import Effect, variation_prior
from ccqns_lab.likelihoods.first_look import FirstLook
from ccqns_lab.likelihoods.terms import Multiplet, Place, Term, drift_terms, pulse_terms, readout_terms
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import TriggeredTone
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise
from ccqns_lab.spectra.priors import NONE, Prior
from ccqns_lab.spectra.pulse_errors import PulseErrors

TITLES = {
    "ramsey": "Ramsey",
    "echo": "echo",
    "cpmg": "CPMG",
    "xy8": "XY8",
    "spin_lock": "spin lock",
    "t1": "T1",
}

# By preparation and measured axis, what a row reads of W·e^{i·phase}: its real part is the row's.
_TRANSVERSE = np.outer(PREPARED_VECTORS @ [1, 1j, 0], [1, -1j, 0])
_ALONG_Y, _ALONG_Z = (PREPARED_VECTORS * np.eye(3)[axis] for axis in (1, 2))
_READS = {"ramsey": _TRANSVERSE, "t1": _ALONG_Z, REFERENCE: PREPARED_VECTORS}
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
# The filters hold the mean d, of which about this share is known.
_SPLIT_FILTER, _SPLIT_KNOWN = 0.2, 0.7
# A spin lock's drive dips where its cycles meet, which moves about this share of its filter to the sides.
_LOCK_RIPPLE = 0.02
# The share of the loss to static errors that may be wrong in one train, and the least survival that is used.
_COHERENT_ERROR, _LEAST_SURVIVAL = 0.3, 0.2
# Static errors are averaged over these quantiles, and anew once they have moved by this share. A step near
# the golden section pairs each detuning with a gain that does not follow it.
_NORMAL, _MOVED, _PAIRED = ndtri((np.arange(96) + 0.5) / 96), 0.1, np.arange(96) * 59 % 96
# Timed on the bundled ion: an evaluation with a few lines takes as long as one of tomography for each so many
# entries of its kernel.
_USUAL_KERNEL = 1e6
# A random walk strays from its mean over a span by half of the step between two such means. A train is
# visited twice.
_WITHIN_SPAN = 0.5 / np.sqrt(2)
# A train with this share of its shots in one span was measured at one time.
_ONE_VISIT = 0.9
# Past these, a train's exponent says nothing of how far a disagreement could move it.
_EXPONENTS = 0.05, 3.0


class LadderLikelihood(CoherenceLikelihood):
    """The measured settings that these trains are meant for, and the `reference` rows of each span of time.

    Args:
        bins: By default those that the trains need.

    Attributes:
        ways: For each point, its key in `WAYS`, or "" if it is not driven.
        drifts_far: Whether a fit starts with detunings that differ widely from round to round.
        readout_drifts_fast: Whether each span of time has its own readout, and not only each round.
        pulse_error: As of the last reweighting, like `rms_detuning`, the `drive`, and each point's
            `exponents` and `survival`.
    """

    source, tolerance = "ladder", 1.5
    highest_harmonic = 7
    multiplet: Multiplet | None = None
    disagreements: tuple[Disagreement, ...] = ()
    drifts_far = False
    readout_drifts_fast = False
    pulse_error = rms_detuning = 0.0
    _static_errors: Floats | None = None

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
        self.batches = Batches.of(self.sequences, measurements)
        points = [*map(as_point, self.sequences), DecayPoint(0, 0.0, 1.0)]
        self._read_rows(points, measurements)
        longest = _DECAYED * (look.t2_echo.time or np.inf)
        probing = [p for p in points[:-1] if p.kind != "t1" and (p.flips > 1 or p.rabi or p.total < longest)]
        probing = probing or points[:-1]
        fundamentals, cutoffs = np.array([band_of(point) for point in probing]).T
        top, times = np.minimum(_TOP_HARMONIC * fundamentals, cutoffs).max(), [p.total for p in probing]
        typical = float(np.median([point.total for point in probing if point.flips > 1] or times))
        bins = bins or FrequencyBins.covering(2 * np.pi / max(times), top)
        self._set_filters(points, bins, typical, triggered=True)
        if look.amplitude_error and look.amplitude_error.is_clear:
            self.response.amplitude_error = look.amplitude_error.value
        self.offers = (Effect.DETUNING_DRIFT,) * ("ramsey" in self.kinds)
        self.most_lines = sum(point.flips > 1 for point in points) // 5
        self._sort_trains()
        self.components = (PulseErrors(self.pulse_width),) * bool(self.pulse_width)
        self.exponents, self.survival, self.drive = (
            np.ones(len(points)),
            np.ones(len(points)),
            look.drive(np.zeros(1)),
        )
        self._set_terms()
        self._set_errors(self.variance + (_MODEL_ERROR * look.contrast.value) ** 2)

    def _read_rows(self, points: Sequence[DecayPoint], measurements: Measurements) -> None:
        references = self.batches.references
        kinds = [*(point.kind for point in points[:-1]), *[REFERENCE] * len(references)]
        grids = [*(measurements.grid(sequence.name) for sequence in self.sequences), *references.values()]
        reads = np.stack([_READS.get(kind, _ALONG_Y) for kind in kinds])
        used = np.stack([grid.measured for grid in grids]) & (reads != 0)
        owner, _, axis = np.nonzero(used)
        self.value, self.shots, self.variance = (
            np.stack([getattr(grid, name) for grid in grids])[used] for name in ("mean", "shots", "variance")
        )
        self.point_of, self.kinds = np.minimum(owner, len(self.sequences)), np.array(kinds)[owner]
        self.reads, self.on_z = reads[used], axis == 2
        self.groups = {
            TITLES.get(kind, kind): self.kinds == kind for kind in dict.fromkeys(self.kinds.tolist())
        }
        self.round_of = np.array(
            [*(sequence.purpose.round for sequence in self.sequences), *self.batches.rounds[list(references)]]
        )[owner]
        self.rounds = np.unique(self.round_of)
        self.by_round = self.round_of[:, None] == self.rounds
        self.by_span = np.vstack([self.batches.shares, np.eye(len(self.batches.rounds))[list(references)]])[
            owner
        ]
        self.shares_of_rounds = self.batches.lengths @ (self.batches.rounds[:, None] == self.rounds)

    def _sort_trains(self) -> None:
        points, totals = self.points, self.response.filters.total
        self.train_names = np.array([*(sequence.name for sequence in self.sequences), ""])
        kinds = [*(sequence.purpose.kind for sequence in self.sequences), ""]
        self.ways = np.array(
            ["cpmg" if kind in ("echo", "scan") else kind if kind in WAYS else "" for kind in kinds]
        )
        self.fundamentals = np.array([band_of(p)[0] if p.flips or p.rabi else 0.0 for p in points])
        self.pulse_width = min((point.pulse_width for point in points if point.flips), default=0.0)
        octaves = np.unique(np.floor(np.log2(self.fundamentals + 1e-300)), return_inverse=True)[1]
        middle = np.bincount(octaves, totals) / np.bincount(octaves)
        self.lengths = np.where(totals > middle[octaves], "long trains", "short trains")
        self.precessing = totals[self.point_of] * (self.kinds == "ramsey")
        self._is_own = self.point_of[:, None] == np.unique(self.point_of[self.precessing > 0])
        """Which Ramsey train each row belongs to."""
        seen = self.shares_of_rounds * self.by_round[self.precessing > 0].any(axis=0)
        self.shares_of_ramsey = seen / (seen.sum() or 1)
        """The weight of each round in the mean detuning."""
        self.t1_scale = 1 / (self.look.t1.time_or_longest or np.inf)
        """The 1/T1 that its drift is counted in."""

    @property
    def t1_exponents(self) -> Floats:
        return self.t1_scale * self.response.filters.total[self.point_of] / np.where(self.kinds == "t1", 1, 2)

    @property
    def cost(self) -> float:
        return max(self.response.kernel.size / _USUAL_KERNEL, 1)

    @property
    def has_bands(self) -> bool:
        return True

    @property
    def sources(self) -> Mapping[str, np.ndarray]:
        return {name: np.flatnonzero(rows) for name, rows in self.groups.items()}

    def having(self, **attributes: Any) -> Self:
        """A copy with another `look`, `multiplet` or the like. Its weights follow once it is reweighted."""
        new = copy(self)
        vars(new).update(attributes)
        new._set_terms()
        return new

    def allowing(self, effects: Collection[Effect]) -> Self:
        return self.having(effects=frozenset(effects))

    def variation_prior(self, effect: Effect) -> Prior:
        times = (self.precessing[:, None] * self._is_own).max(axis=0)
        return variation_prior(self.source, effect, times, self.look.t2_star.time_or_longest)

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        (of_points, by_noise), (sums, by_tones) = self.response.coherence(noise), self._sums(noise, nuisance)
        (floor, gain), coherence = self._floor_and_gain(sums), of_points[self.point_of]

        def derivatives() -> Floats:
            left, contrast = coherence * self._kept(sums), sums["contrast"]
            by_beat = contrast * left * self.reads * np.exp(1j * sums["phase"])
            by_place: dict[Place, np.ndarray] = {
                "offset": np.ones(self.rows),
                "contrast": (floor + gain * coherence - sums["offset"]) / contrast,
                "equilibrium": contrast * (1 - left),
                "leaked": -contrast,
                "decay": -gain * coherence,
                "beat": by_beat,
                "phase": -(by_beat * (1 + sums["beat"])).imag,
            }
            of_noise = gain[:, None] * by_noise()[self.point_of] + by_place["phase"][:, None] * by_tones
            of_noise[:, STATIC_PARAMETERS.index("detuning")] = by_place["phase"] * self.precessing
            of_terms = (
                (by_place[term.place][:, None] * term.slopes(own)).real for term, own in self._each(nuisance)
            )
            return np.hstack([of_noise, *of_terms]) / self.stderr[:, None]

        signal = gain * coherence / self.stderr
        return Linearisation(
            (self.value - floor) / self.stderr - signal, derivatives, partial(self._along_boxes, signal)
        )

    def floor_and_gain(self, noise: Noise, nuisance: Floats) -> tuple[Floats, Floats]:
        return self._floor_and_gain(self._sums(noise, nuisance)[0])

    def phasors(self, noise: Noise, nuisance: Floats) -> tuple[Floats, np.ndarray]:
        """Under a further phase φ, each row would read floor + Re(phasor·e^{iφ})."""
        sums = self._sums(noise, nuisance)[0]
        (floor, gain), coherence = (
            self._floor_and_gain(sums),
            self.response.coherence(noise)[0][self.point_of],
        )
        phasor = sums["contrast"] * self._turned(sums) * self._kept(sums) * coherence
        return floor + gain * coherence - phasor.real, phasor

    def reweighted(self, noise: Noise, nuisance: Floats) -> LadderLikelihood:
        """With binomial variances from the fit, and the errors of the model."""
        new = self.near(noise, nuisance)
        coherence, predicted = self.response.coherence(noise)[0], new.predict(noise, nuisance)
        seen = (self.precessing * coherence[self.point_of]) ** 2
        own = self._is_own @ self.own_errors(nuisance, self._is_own.shape[1])[:, 1]
        # The passes over a train meet different detunings, which shortens its mean by about this much.
        between_rounds = self.shares_of_ramsey @ self._detunings_of_rounds(nuisance) ** 2
        drift = seen @ own**2 / (seen.sum() + 1e-300) + between_rounds * (
            self.by_span.max(axis=1) < _ONE_VISIT
        )
        blurred = drift * self.precessing * np.sqrt(seen) / 4
        signal = predicted - new.floor_and_gain(noise, nuisance)[0]
        t1, contrast, offset = (
            self._within_spans(nuisance, name) for name in ("relaxation", "contrast", "offset")
        )
        unfollowed = np.hypot(np.hypot(t1 * new.t1_exponents, contrast) * signal, offset * nuisance[0])
        floor = np.hypot(nuisance[0] * np.hypot(new.model_errors(noise), blurred), unfollowed)
        variance = (
            np.where(self.shots > 0, binomial_variance(predicted, self.shots), self.variance) + floor**2
        )
        misses, disagreements = (self.value - predicted) / nuisance[0], []
        for found in self.disagreements:
            if found.by == "train":
                rows = found.rows(self)
                found = replace(
                    found, scatter=best_scatter(misses[rows], variance[rows] / nuisance[0] ** 2)[0]
                )
                variance = variance + rows * (nuisance[0] * found.scatter) ** 2
            disagreements.append(found)
        new = new.having(disagreements=tuple(disagreements)) if disagreements else new
        new._set_errors(variance)
        return new

    def near(self, noise: Noise, nuisance: Floats) -> LadderLikelihood:
        """With the exponents, the pulse error and the static errors of these values."""
        left, new = np.abs(self.response.coherence(noise)[0]), copy(self)
        new.exponents = np.clip(-np.log(left + 1e-300), *_EXPONENTS) * (self.response.filters.total > 0)
        new.pulse_error = noise.static("pulse_error") if noise.all(PulseErrors) else 0.0
        new.t1_scale = noise.static("relaxation") if "relaxation" in noise.held else self.t1_scale
        now = self._statics(noise, nuisance)
        if self.pulse_width and (
            self._static_errors is None
            or np.abs(now - self._static_errors).max() > _MOVED * np.hypot(*now[:2]) + 1e-3 / self.pulse_width
        ):
            new._static_errors, (mean, spread, splitting) = now, now
            lines, normal = (
                Multiplet(self.multiplet.lines if self.multiplet else 1, splitting).offsets,
                _NORMAL,
            )
            detunings = np.add.outer(mean + lines, spread * normal).ravel()
            new.rms_detuning = float(np.sqrt(np.mean(detunings**2)))
            new.drive = self.look.drive(turn_errors(self.pulse_width, CLOSEST * self.pulse_width, detunings))
            gains = np.tile(1 + new.drive.error + new.drive.spread * normal[_PAIRED], len(lines))
            new.survival = np.maximum(survival(self.points, detunings, gains), _LEAST_SURVIVAL)
        return new.having()

    def model_errors(self, noise: Noise) -> Floats:
        """Of each row, as a share of the contrast."""
        left, bare = (self.response.coherence(own)[0] for own in (noise, noise.without_lines()))
        flips, width, rabi = np.array(
            [(p.flips, p.pulse_width * p.pulses_per_flip, p.rabi or np.inf) for p in self.points]
        ).T
        offset, locked = self.rms_detuning, np.isfinite(rabi)
        tilt, error = (
            offset * (_TILT * width + 1 / rabi),
            np.hypot(self.drive.error - _SPLIT_KNOWN * self.response.amplitude_error, self.drive.spread),
        )
        split = np.minimum(flips * np.hypot(np.pi * error, 2 * tilt) / np.pi, 1) ** 2
        of_lines = (_STRONG_LINE * (flips > 1) + _SPLIT_FILTER * np.maximum(split, locked)) * (bare - left)
        ripple = locked * _LOCK_RIPPLE * left * (1 - left)
        static = (2 * np.minimum(tilt**2, 0.5) * locked + _COHERENT_ERROR * (1 - self.survival)) * left
        return np.sqrt(_MODEL_ERROR**2 + static**2 + of_lines**2 + ripple**2)[self.point_of]

    def _within_spans(self, nuisance: Floats, name: str) -> float:
        """The rms by which a drift strays within a span, from its steps between spans."""
        values = nuisance[[f".{name}_in_span" in own for own in self.nuisance_names]]
        steps = np.diff(values)[np.diff(self.batches.rounds) == 0] if values.size else values
        return _WITHIN_SPAN * float(np.sqrt(np.mean(steps**2))) if steps.size else 0.0

    def _detunings_of_rounds(self, nuisance: Floats) -> Floats:
        own = nuisance[[".detuning_in_round" in name for name in self.nuisance_names]]
        return own - self.shares_of_ramsey @ own

    def _statics(self, noise: Noise, nuisance: Floats) -> Floats:
        """The detuning's mean and spread over the run, and the hyperfine splitting."""
        named = dict(zip(self.nuisance_names, nuisance, strict=True))
        # The fit may hold noise that is too slow for any train in the spectrum, or in the static variance.
        is_slow = self.bins.centres < np.pi / (self.look.t2_echo.time_or_longest or np.inf)
        slow = (
            noise.without(noise.all(TriggeredTone)).on_bins(self.bins)[0]
            @ (self.bins.widths * is_slow)
            / np.pi
        )
        variance = (
            4 * (max(noise.static("static_variance"), 0) + slow)
            + self.shares_of_ramsey @ self._detunings_of_rounds(nuisance) ** 2
        )
        return np.array(
            [noise.static("detuning"), np.sqrt(variance), named.get("ladder.hyperfine_splitting", 0)]
        )

    def _each(self, nuisance: Floats) -> Iterator[tuple[Term, Floats]]:
        first = 0
        for term in self.terms:
            yield term, nuisance[first : (first := first + len(term.prior.names))]

    def _sums(self, noise: Noise, nuisance: Floats) -> tuple[Mapping[Place, np.ndarray], Floats]:
        """Each place's value in each row, and the Jacobian of the triggered tones' phase."""
        sums, (phases, by_tones) = defaultdict[Place, Any](float), self.response.phases(noise)
        sums["phase"] = noise.static("detuning") * self.precessing + phases[self.point_of]
        for term, values in self._each(nuisance):
            sums[term.place] = sums[term.place] + term.at(values)
        return sums, by_tones[self.point_of]

    def _floor_and_gain(self, sums: Mapping[Place, np.ndarray]) -> tuple[Floats, Floats]:
        contrast, settled = sums["contrast"], sums["equilibrium"]
        floor = sums["offset"] + contrast * (settled - sums["leaked"])
        return floor, contrast * (self._turned(sums).real - settled) * self._kept(sums)

    def _turned(self, sums: Mapping[Place, np.ndarray]) -> np.ndarray:
        return self.reads * (1 + sums["beat"]) * np.exp(1j * sums["phase"])

    def _kept(self, sums: Mapping[Place, np.ndarray]) -> Floats:
        return self.survival[self.point_of] * np.exp(-np.clip(sums["decay"], -50, 50))

    def _set_errors(self, variance: Floats) -> None:
        self.stderr = np.sqrt(variance)
        self.log_scale = float(np.log(self.stderr).sum())

    def _set_terms(self) -> None:
        own = (
            Term(self.variation_prior(e), "phase", self.precessing[:, None] * self._is_own)
            for e in self.varied
        )
        doubts = filter(None, (disagreement.term(self) for disagreement in self.disagreements))
        self.terms = (*readout_terms(self), *drift_terms(self), *pulse_terms(self), *doubts, *own)
        self.nuisance_priors = tuple(term.prior for term in self.terms)
        look = self.look
        star, t1 = (
            decay.time or max(decay.longest, 2 * np.pi / self.bins.resolution)
            for decay in (look.t2_star, look.t1)
        )
        # Where one nucleus splits the line, the more distant ones are sure to broaden it.
        whole, sizes = 0.5 / star**2, np.array([3.0] if self.multiplet else [1.5, NONE])
        self.static_priors = (
            Prior.mixture(["detuning"], look.detuning, [(3 / star) ** 2], [1], step=0.5 / star),
            Prior.mixture(["static_variance"], 0, (whole * sizes) ** 2, 1 / len(sizes), step=whole, lower=0),
            Prior.mixture(["relaxation"], 0, [(3 / t1) ** 2], [1], step=0.5 / t1, lower=0),
        )
