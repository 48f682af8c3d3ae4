"""The likelihood of tomography after pulse trains."""

from __future__ import annotations

from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, fields, replace
from functools import cached_property
from itertools import product

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import (
    PREPARED_AFFINE,
    PREPARED_VECTORS,
    REFERENCE,
    Measurements,
    binomial_variance,
)
from ccqns_lab.core.records import Shape
from ccqns_lab.fitting.guesses.rotations import DetuningScan, rough_statics, white_level
from ccqns_lab.forward.bloch_maps import TURNING, Evolution, Response, by_spectrum
from ccqns_lab.forward.readout import Readout
from ccqns_lab.forward.slow_noise import DetuningGrid
from ccqns_lab.likelihoods.base import Likelihood, Linearisation, LineProbe, Start
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import STRONG_SHAPES, SpectralLine
from ccqns_lab.spectra.noise import STATICS, Given, Noise
from ccqns_lab.spectra.priors import Prior

LOST = 0.1
"""A train is lost once the model errs by this share of the contrast, or no setting is left with as much."""

# The response is computed to about this, so no row is trusted further.
_MODEL_ERROR, _WIDEST = 3e-4, 30.0
# The frames are rebuilt when they lag the fit by this angle over a train, per unit of a row's error.
_STALE_ANGLE = 25.0
_ROUGHLY_SETTLED, _LEAST_CONTRAST = 0.15, 0.01
_TURNING_STEPS, _LARGEST_TURN, _SETTLED_TURN = 8, 0.5, 0.02
# A fluctuator's rate starts at this share of the resolution: about one switch in three shots.
_USUAL_SWITCHING = 0.1
# The scan for a strong line: its rms 2B·T in radians, and the background as a share of the white level.
_SCANNED_CENTRES, _STRONG_STARTS, _PHASES, _WEAK = 30, 2, (4.0, 8.0, 16.0, 30.0), 0.3

# Only a start, and the centre of a prior that spans a factor of 20 each way.
_OTHER_CHANNELS = 0.3

_THIRD_ORDER, _QUANTUM_SHIFT, _SHIFT_IN_PLANE = 0.05, 0.3, 0.003
# The fourth cumulant of a small bath changes each decay by about this share.
_FOURTH_CUMULANT = 0.03
# The probe acts back on such a bath, which lowers the decay along the drive by up to this share.
_BACK_ACTION = 0.12


@dataclass(frozen=True, kw_only=True)
class Assumptions:
    """What a fit takes for granted.

    Attributes:
        classical: The noise is classical and Gaussian. Otherwise the channels that other noise fills
            carry little weight.
        full_contrast: Preparation and readout lose no contrast. `reference` rows override this.
        unevenness: The standard deviation of each train's own relative amplitude error.
        drift: That of each train's own detuning, in rad/s.
        no_slow_noise: No part of the noise holds still during a shot.
        weak_lines: There is no slow fluctuator, and each line is Gaussian noise for which a series holds.
    """

    classical: bool = True
    full_contrast: bool = True
    unevenness: float = 0.0
    drift: float = 0.0
    no_slow_noise: bool = True
    weak_lines: bool = True

    @property
    def spreads(self) -> Floats:
        """Of the `TURNING` terms between trains."""
        return np.array([self.unevenness, self.drift])


class TomographyLikelihood(Likelihood):
    """All measured settings of the sequences, and the `reference` rows, which come last.

    The nuisance parameters are the fields of `Readout`.

    Args:
        t1: In seconds, if it is known. It is then held.
    """

    tolerance = 1.5
    # Errors that widen with the background would let it stand in for the strong lines that are being sought.
    _widens = True

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        measurements: Measurements,
        assumptions: Assumptions,
        bins: FrequencyBins | None = None,
        *,
        t1: float | None = None,
    ) -> None:
        self.sequences = tuple(sequences)
        self._assume(assumptions)
        self._along_own_errors = np.zeros((len(sequences), 18, len(TURNING)))
        self._own_errors = np.zeros((len(sequences), len(TURNING)))
        self._turned = np.zeros((len(sequences) + 1, 18))
        names = [*(each.name for each in sequences), REFERENCE]
        grids = [measurements.grid(name) for name in names]
        self.measured = np.stack([grid.measured.ravel() for grid in grids])
        self.mean = np.stack([grid.mean.ravel() for grid in grids])
        self.shots = np.stack([grid.shots.ravel() for grid in grids])
        self.variance = np.where(self.measured, np.stack([grid.variance.ravel() for grid in grids]), 1.0)
        self.owner = np.nonzero(self.measured)[0]
        self.groups = {repr(names[index]): self.owner == index for index in np.unique(self.owner)}
        self._whiten(self.variance + _MODEL_ERROR**2, np.zeros((len(sequences), 18, 0)))

        self.response = Response(sequences, bins, draws=not assumptions.weak_lines)
        self.truncation = np.zeros(len(sequences))
        """For each train, the error that the orders left out may give a row, as a share of the contrast."""
        self.bins = self.response.bins
        typical = float(np.median([each.duration for each in sequences]))
        self.typical_resolution = 2 * np.pi / typical
        # A sequence gives about two numbers. A line takes three, and the background some.
        self.most_lines = (3 * len(sequences) + 4) // 8
        self._relaxation = 1 / t1 if t1 else 0.0
        stds = {"detuning": 10 / typical, "amplitude_error": 0.01} | (
            {} if t1 else {"relaxation": 1 / typical}
        )
        self.static_priors = tuple(Prior.independent([name], 0.0, std) for name, std in stds.items())
        self._free_contrast = REFERENCE in measurements or not assumptions.full_contrast
        readout = [1, 0, 0.3], [0.2 if self._free_contrast else 1e-4, 0.1, 0.3]
        self.nuisance_priors = (Prior.independent([each.name for each in fields(Readout)], *readout),)

    @property
    def usual_shots(self) -> int:
        """The median shots of a setting. For expectations, the shots that would match their errors."""
        measured = self.measured[:-1]
        matching = np.clip(1 / self.variance[:-1][measured], 1e3, 1e5)
        return int(np.median(self.shots[:-1][measured]) or np.median(matching))

    @property
    def hides_misfit(self) -> bool:
        return not self.assumptions.weak_lines and self.truncation.max() > LOST

    def usual_share(self, channel: Channel) -> float:
        """Noise in the drive counts by what it does to the train that is driven hardest."""
        if channel.axis is not None:
            return 1.0 if channel == DEPHASING else _OTHER_CHANNELS
        powers = (
            np.mean(np.abs(each.drive(np.linspace(0, each.cycle, 1009))) ** 2) for each in self.sequences
        )
        return _OTHER_CHANNELS * 4 / max(*powers, self.bins.resolution**2)

    def rows_of(self, names: Collection[str]) -> np.ndarray:
        """The indices of these sequences' rows."""
        return np.flatnonzero(np.array([each.name in names for each in self.sequences] + [False])[self.owner])

    def starts(self) -> Iterator[Sequence[Start]]:
        nuisance = self.nuisance_priors[0].means[0].copy()
        nuisance[0] = self._rough_contrast()
        means = self.mean[:-1] / nuisance[0]
        level = white_level(self.sequences, means, self.measured[:-1])
        statics = rough_statics(self.response, level, means, self.measured[:-1])
        if self.assumptions.unevenness and statics[0][1]:
            # The scan takes all trains to share one error, and may have chosen it to suit their own.
            statics = [(0.0, 0.0), *statics]
        assumptions, scan = (
            self.assumptions,
            DetuningScan(self.sequences, {0.0, statics[0][0]}, means, self.measured[:-1]),
        )
        if assumptions.no_slow_noise:
            first = self._start(nuisance, level, detuning=statics[0][0], amplitude_error=statics[0][1])
        else:
            slow = scan.gaussian
            first = self._start(nuisance, slow.level, detuning=slow.mean, static_variance=slow.spread**2 / 4)
        if not assumptions.weak_lines:
            pair = scan.two_levels
            jumping = [self._start(nuisance, pair.level, pair.spread, detuning=pair.mean)] if pair else []
            yield [first, *jumping] if pair else list(self._with_strong_line(nuisance, level)) or [first]
            yield list(self._with_strong_line(nuisance, level)) if pair else []
            return
        yield [first]
        for detuning, error in statics[1:] if assumptions.no_slow_noise else ():
            yield [self._start(nuisance, level, detuning=detuning, amplitude_error=error)]

    @cached_property
    def detuning_scan(self) -> DetuningScan:
        return DetuningScan(
            self.sequences, [0.0], self.mean[:-1] / self._rough_contrast(), self.measured[:-1]
        )

    def _rough_contrast(self) -> float:
        along = PREPARED_VECTORS.ravel() * self.measured[-1]
        return max(along @ self.mean[-1] / (along @ along), _LEAST_CONTRAST) if along.any() else 1.0

    def _with_strong_line(self, nuisance: Floats, level: float) -> Iterator[Start]:
        """The best of a scan. A strong line takes the signal from most trains, so no fit can feel its way."""
        statics, trials = self._start(nuisance, level).statics, []
        white, resolution = Noise(statics, given=(Given(lambda _: _WEAK * level),)), self.typical_resolution
        # The lowest lines turn the qubit furthest, so the scan is finest there.
        centers = self.bins.top * np.linspace(0, 1, _SCANNED_CENTRES + 1)[1:] ** 1.5
        for center, phase, shape in product(centers[centers > resolution], _PHASES, STRONG_SHAPES):
            weight = (phase * resolution) ** 2 / (16 * np.pi)
            noise = white.with_line(SpectralLine(shape), np.r_[center, np.log([resolution / 30, weight])])
            misses = self._rough_misses(noise, nuisance) * self.measured
            trials.append((float((misses**2).sum()), shape, center, weight))
        trusting = copy(self)
        trusting._widens = False
        for _ in range(_STRONG_STARTS):
            if trials:
                line = min(trials)[1:]
                yield replace(trusting._start(nuisance, _WEAK * level), line=line)
                trials = [each for each in trials if abs(each[2] - line[1]) > resolution]

    def wary(self) -> TomographyLikelihood:
        new = copy(self)
        new._widens = True
        return self if self._widens else new

    def _start(self, nuisance: Floats, level: float, jump: float = 0.0, **statics: float) -> Start:
        """With a fluctuator if the detuning takes two values, each a `jump` from the mean."""
        white = Noise(np.zeros(len(STATICS)), given=(Given(lambda _: level),))
        white, slope = (
            white.with_statics(relaxation=self._relaxation, **statics),
            -0.5 * ("static_variance" in statics),
        )
        fluctuator = (
            np.array([np.log(jump / 2), np.log(_USUAL_SWITCHING * self.bins.resolution), 0]) if jump else None
        )
        started = (
            self.refreshed(white, nuisance)
            if self.assumptions.spreads.any() and not jump
            else self._following(white)
        )
        return Start(started, white.statics, nuisance, level, self.bins.top / 3, slope, fluctuator=fluctuator)

    def assuming(self, assumptions: Assumptions) -> TomographyLikelihood:
        """With other spreads, or with slow noise or strong lines. They take effect once it is refreshed."""
        new = copy(self)
        new._assume(assumptions)
        new.response, new._turned = copy(self.response), 0 * self._turned
        new.response.draws = not assumptions.weak_lines
        new._own_errors = self._own_errors * (assumptions.spreads > 0)
        return new

    def _assume(self, assumptions: Assumptions) -> None:
        self.assumptions = assumptions
        if not assumptions.weak_lines:
            self.shapes, self.settled = (*Likelihood.shapes, "tone"), _ROUGHLY_SETTLED

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        rows, by_readout = self._rows(noise, nuisance)
        response, whitening, measured = self.response, self._whitening, self.measured

        def whitened(of_trains: Floats) -> Floats:
            return (whitening @ np.concatenate([of_trains, np.zeros_like(of_trains[:1])]))[measured]

        def derivatives() -> Floats:
            by_noise = whitened(response.by_noise(rows, noise))
            return np.hstack([by_noise, (whitening @ response.mean_rows(by_readout, noise))[measured]])

        def along_boxes(channel: Channel, low: Floats, high: Floats) -> Floats:
            overlaps = self.bins.integrate(response.kernel(channel), low, high)
            return whitened(response.mean(by_spectrum(rows.by_generator, overlaps), noise))

        misses = self.mean - response.mean_rows(rows.values, noise) + self._turned
        residual = (whitening @ misses[..., None])[measured][:, 0]
        return Linearisation(residual, derivatives, along_boxes)

    def line_probe(self, noise: Noise, nuisance: Floats) -> LineProbe:
        if not self.response.draws:
            return super().line_probe(noise, nuisance)

        def residuals(shape: Shape, center: float, fwhm: float, weights: Floats) -> Floats:
            trials = (
                noise.with_line(SpectralLine(shape), np.r_[center, np.log([fwhm, each])]) for each in weights
            )
            misses = np.stack([self._rough_misses(each, nuisance) + self._turned for each in trials], axis=-1)
            return (self._whitening @ misses)[self.measured]

        return residuals

    def _rough_misses(self, noise: Noise, nuisance: Floats) -> Floats:
        """Measured less predicted, from a few histories. Those of `reference` are left at 0."""
        maps = self.response.rough_maps(self._generators(noise), noise)
        rows = nuisance[0] * (PREPARED_AFFINE @ maps.swapaxes(1, 2)).reshape(-1, 18) + nuisance[1]
        return np.pad(self.mean[:-1] - rows, ((0, 1), (0, 0)))

    def predict(self, noise: Noise, nuisance: Floats) -> Floats:
        """All 18 rows of each train, and then of `reference`."""
        return self.response.mean_rows(self._rows(noise, nuisance)[0].values, noise)

    def _rows(self, noise: Noise, nuisance: Floats) -> tuple[Evolution, Floats]:
        return Readout(*nuisance).rows(self.response, self._generators(noise), noise)

    def _generators(self, noise: Noise) -> Floats:
        generators, own = self.response.generators(noise), self.response.for_members(self._own_errors)
        generators[:, :3] += np.einsum("nk,nkij->nij", own, self.response.turns)
        return generators

    def refreshed(self, noise: Noise, nuisance: Floats) -> TomographyLikelihood:
        """Binomial variances are taken from the fit, which makes its fixed point the likelihood's maximum."""
        new = self._following(noise)
        new.response = new.response.with_higher_orders(noise)
        if self.assumptions.spreads.any():
            new._turn_to_data(noise, nuisance)
        if new.response.draws:
            new.response = new.response.with_more_histories(new._generators(noise), noise)
        new._reweigh(noise, nuisance)
        return new

    def with_shots(self, shots: int, noise: Noise, nuisance: Floats) -> TomographyLikelihood:
        """As if each of these settings had this many shots."""
        new = copy(self)
        new.shots = self.measured * float(shots)
        new._reweigh(noise, nuisance)
        return new

    def _reweigh(self, noise: Noise, nuisance: Floats) -> None:
        rows, response = self._rows(noise, nuisance)[0], self.response
        binomial = binomial_variance(response.mean_rows(rows.values, noise), self.shots)
        variance = np.where(self.shots > 0, binomial, self.variance) + _MODEL_ERROR**2
        shared, own = (each * self._widens for each in response.truncation_errors(rows, noise))
        variance[:-1] += (nuisance[0] * own[:, None]) ** 2
        largest = np.linalg.norm(shared, axis=-1).max(axis=1, where=self.measured[:-1], initial=0)
        self.truncation = np.hypot(largest / abs(nuisance[0]), own)
        # Far past the contrast, a wider error says no more, and would spoil the factorisation.
        shared /= np.maximum(self.truncation / _WIDEST, 1)[:, None, None]
        free, by_common = [shared], response.mean(rows.by_generator, noise).reshape(-1, 18, 12)
        if not self.assumptions.classical:
            free.append(by_common @ _beyond_gaussian(response, noise, free_contrast=self._free_contrast))
        along = self._along_own_errors = self._by_own_errors(rows, noise)
        # The residuals count from no error of a train's own, which is where their distribution is centred.
        self._turned = np.pad((along * self._own_errors[:, None]).sum(axis=-1), ((0, 1), (0, 0)))
        self._whiten(variance, np.concatenate([*free, self.assumptions.spreads * along], axis=-1))

    def by_own_errors(self, kind: int) -> Floats:
        """The whitened rows' derivatives by each train's own `TURNING[kind]`, shape (rows, trains)."""
        along = self._along_own_errors[..., kind]
        whitened = (self._whitening[:-1] @ along[..., None])[..., 0]
        columns = np.zeros((*self.measured.shape, len(along)))
        columns[np.arange(len(along)), :, np.arange(len(along))] = whitened
        return columns[self.measured]

    def _by_own_errors(self, rows: Evolution, noise: Noise) -> Floats:
        of_members = np.einsum("nrij,nkij->nrk", rows.by_generator, self.response.turns)
        return self.response.mean(of_members, noise) * self.measured[:-1, :, None]

    def _turn_to_data(self, noise: Noise, nuisance: Floats) -> None:
        """Linearise each train about the errors of its own that suit it best, which may be large angles."""
        response, spreads = self.response, self.assumptions.spreads
        largest = _LARGEST_TURN / (response.mean(np.abs(response.turns), noise).max(axis=(2, 3)) + 1e-30)
        for _ in range(_TURNING_STEPS):
            rows = self._rows(noise, nuisance)[0]
            along, misses = (
                self._by_own_errors(rows, noise) * spreads,
                self.mean - response.mean_rows(rows.values, noise),
            )
            weighted = along.swapaxes(1, 2) / self.variance[:-1, None]
            gradient = weighted @ misses[:-1, :, None] - (self._own_errors / (spreads + 1e-300))[..., None]
            steps = spreads * np.linalg.solve(weighted @ along + np.eye(len(spreads)), gradient)[..., 0]
            self._own_errors = self._own_errors + np.clip(steps, -largest, largest)
            if (np.abs(steps) < _SETTLED_TURN * largest).all():
                break

    def _whiten(self, variance: Floats, extra: Floats) -> None:
        """Set the matrices that turn each train's rows into independent ones of unit variance.

        Each column of `extra` is an error that the rows of a train share.
        """
        covariance = np.eye(18) * variance[:, None]
        extra = extra * self.measured[:-1, :, None]
        covariance[:-1] += extra @ extra.transpose(0, 2, 1)
        factor = np.linalg.cholesky(covariance)
        self._whitening = np.linalg.inv(factor) * self.measured[:, None]
        # A fit that widens its own errors must pay for that in its evidence.
        self.log_scale = float(np.log(np.diagonal(factor, axis1=1, axis2=2))[self.measured].sum())

    def _following(self, noise: Noise) -> TomographyLikelihood:
        """A copy, in the frames of this noise's static terms if its own lag too far behind."""
        detuning, error = (abs(noise.static(name) - held) for name, held in self.response.frame.items())
        grid, longest = self.response.grid, max(each.duration for each in self.sequences)
        # An amplitude error moves each filter by the angle that it adds.
        lag = max(
            detuning * each.sequence.duration / 4 * (grid is None) + error * np.linalg.norm(each.drive)
            for each in self.response.trains
        )
        stale = lag > _STALE_ANGLE * np.clip(np.sqrt(np.median(self.variance[self.measured])), 1e-3, 1e-2)
        new = copy(self)
        if stale or (not grid.serves(noise) if grid else DetuningGrid.of(noise, longest)):
            new.response = Response.in_frame_of(noise, self.sequences, self.bins, draws=self.response.draws)
        if not self.assumptions.no_slow_noise:
            # The grid holds only near the variance that it was made for, so the fit moves in stages.
            variance, has_grid = noise.static("static_variance"), new.response.grid is not None
            scale = max(variance, longest**-2)
            slow = Prior.mixture(
                ["static_variance"],
                variance,
                (3 * scale) ** 2,
                [1],
                step=scale / 2,
                lower=has_grid * variance / 3,
            )
            new.static_priors = (*(each for each in self.static_priors if each.names != slow.names), slow)
        return new


def _beyond_gaussian(response: Response, noise: Noise, *, free_contrast: bool) -> Floats:
    """Quantum and non-Gaussian noise, shape (n, 12, 12): each entry of the generator varies by itself.

    Under y pulses, odd orders mix y with x and z, and the commutator spectrum shifts the state along y.
    """
    decay = response.decays(noise)
    sizes = np.empty((len(decay), 3, 4))
    sizes[..., :3] = _FOURTH_CUMULANT * decay[:, None, None]
    sizes[:, [0, 1, 1, 2], [1, 0, 2, 1]] = _THIRD_ORDER
    # With a fixed contrast, the decay along y is the one sign of a readout error, and must stay in use.
    if free_contrast:
        sizes[_about_y(response), 1, 1] *= _BACK_ACTION / _FOURTH_CUMULANT
    sizes[..., 3] = _QUANTUM_SHIFT
    sizes[_about_y(response), ::2, 3] = _SHIFT_IN_PLANE
    return sizes.reshape(-1, 1, 12) * np.eye(12)


def _about_y(response: Response) -> np.ndarray:
    return np.array([train.sequence.drives_y_only for train in response.trains])
