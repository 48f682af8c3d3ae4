"""The likelihood of tomography after pulse trains."""

from __future__ import annotations

from collections.abc import Collection, Sequence
from copy import copy
from dataclasses import fields
from typing import Self

import numpy as np

from ccqns_lab.control.channels import DEPHASING, Channel
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import (
    PREPARED_AFFINE,
    REFERENCE,
    Measurements,
    binomial_variance,
)
from ccqns_lab.core.records import Shape
from ccqns_lab.forward.bloch_maps import Evolution, Response, by_spectrum
from ccqns_lab.forward.readout import Readout
from ccqns_lab.forward.slow_noise import DetuningGrid
from ccqns_lab.forward.train import Train
from ccqns_lab.likelihoods.base import Likelihood, Linearisation, LineProbe
from ccqns_lab.likelihoods.effects import VARIATIONS, Effect
from ccqns_lab.likelihoods.trains import MODEL_ERROR, WIDEST, TrainLikelihood
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.lines import SpectralLine
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.priors import Prior
from ccqns_lab.spectra.pulse_errors import PulseErrors

# A Jacobian over few noise realisations is only approximate, so a fit ends at this gain.
_ROUGHLY_SETTLED = 0.15
# An evaluation is that of so many trains. Timed on an ion, a train with noise realisations takes as long as
# 4 without, and as one more for every 70 steps.
_USUAL_TRAINS, _COST_OF_DRAWS, _STEPS_PER_COST = 12, 4, 70

# Only a start, and the centre of a prior that spans a factor of 20 each way.
_OTHER_CHANNELS = 0.3

_THIRD_ORDER, _QUANTUM_SHIFT, _SHIFT_IN_PLANE = 0.05, 0.3, 0.003
# The fourth cumulant of a small bath changes each decay by about this share.
_FOURTH_CUMULANT = 0.03
# The probe acts back on such a bath, which lowers the decay along the drive by up to this share.
_BACK_ACTION = 0.12


class TomographyLikelihood(TrainLikelihood):
    """The nuisance parameters are the fields of `Readout`, and then the trains' own errors.

    Attributes:
        has_model_error: Whether the truncation widens the errors. While strong lines are sought, that would
            let the background stand in for them.
    """

    has_model_error = True

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        measurements: Measurements,
        bins: FrequencyBins | None = None,
    ) -> None:
        grids = [measurements.grid(name) for name in (*(sequence.name for sequence in sequences), REFERENCE)]
        super().__init__(sequences, np.stack([grid.measured.ravel() for grid in grids]))
        self.mean = np.stack([grid.mean.ravel() for grid in grids])
        self.shots = np.stack([grid.shots.ravel() for grid in grids])
        self.variance = np.where(self.measured, np.stack([grid.variance.ravel() for grid in grids]), 1.0)
        self._whiten(self.variance + MODEL_ERROR**2, np.zeros((len(sequences), 18, 0)))
        self.response = Response(sequences, bins)
        self.bins, self.static_priors = self.response.bins, self._static_priors()
        self.nuisance_priors = (self._readout_prior(),)

    @property
    def trains(self) -> Sequence[Train]:
        return self.response.trains

    @property
    def cost(self) -> float:
        drawn = self.response.drawn_trains() if self.response.draws else []
        trains = len(self.response.rotations) + sum(
            _COST_OF_DRAWS + train.steps / _STEPS_PER_COST for train in drawn
        )
        return max(trains / _USUAL_TRAINS, 1)

    @property
    def usual_shots(self) -> int:
        """The median shots of a setting. For expectations, the shots that would match their errors."""
        measured = self.measured[:-1]
        matching = np.clip(1 / self.variance[:-1][measured], 1e3, 1e5)
        return int(np.median(self.shots[:-1][measured]) or np.median(matching))

    def usual_share(self, channel: Channel) -> float:
        """Noise in the drive counts by what it does to the train that is driven hardest."""
        if channel.axis is not None:
            return 1.0 if channel == DEPHASING else _OTHER_CHANNELS
        powers = (
            np.mean(np.abs(sequence.drive(np.linspace(0, sequence.cycle, 1009))) ** 2)
            for sequence in self.sequences
        )
        return _OTHER_CHANNELS * 4 / max(*powers, self.bins.resolution**2)

    def allowing(self, effects: Collection[Effect]) -> Self:
        new = super().allowing(effects)
        new.nuisance_priors, new.response = (
            (new._readout_prior(), *new.nuisance_priors[1:]),
            copy(self.response),
        )
        if Effect.PULSE_ERRORS in effects:
            new.components = (PulseErrors(2 * np.pi / max(train.peak_rabi() for train in self.sequences)),)
        new.response.draws = Effect.STRONG_LINES in effects
        new.shapes = (*Likelihood.shapes, "tone") if new.response.draws else Likelihood.shapes
        new.settled = _ROUGHLY_SETTLED if new.response.draws else Likelihood.settled
        return new

    def with_model_error(self) -> TomographyLikelihood:
        new = copy(self)
        new.has_model_error = True
        return self if self.has_model_error else new

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        rows, by_readout = self._rows(noise, nuisance)
        response, whitening, measured = self.response, self._whitening, self.measured

        def whitened(of_trains: Floats) -> Floats:
            return (whitening @ np.concatenate([of_trains, np.zeros_like(of_trains[:1])]))[measured]

        def derivatives() -> Floats:
            by_calibration = (whitening @ response.mean_rows(by_readout, noise))[measured]
            columns = [whitened(response.by_noise(rows, noise)), by_calibration]
            for effect in self.varied:
                along = np.einsum(
                    "nrij,nij->nr", rows.by_generator, response.turns[:, VARIATIONS.index(effect)]
                )
                is_own = self.owner[:, None] == np.arange(len(self.sequences))
                columns.append(whitened(response.mean(along[..., None], noise)) * is_own)
            return np.hstack(columns)

        def along_boxes(channel: Channel, low: Floats, high: Floats) -> Floats:
            overlaps = self.bins.integrate(response.kernel(channel), low, high)
            return whitened(response.mean(by_spectrum(rows.by_generator, overlaps), noise))

        misses = self.mean - response.mean_rows(rows.values, noise)
        residual = (whitening @ misses[..., None])[measured][:, 0]
        return Linearisation(residual, derivatives, along_boxes)

    def line_probe(self, noise: Noise, nuisance: Floats) -> LineProbe:
        if not self.response.draws:
            return super().line_probe(noise, nuisance)

        def residuals(shape: Shape, center: float, fwhm: float, weights: Floats) -> Floats:
            trials = (
                noise.with_line(SpectralLine(shape), np.r_[center, np.log([fwhm, weight])])
                for weight in weights
            )
            misses = np.stack([self.rough_misses(trial, nuisance) for trial in trials], axis=-1)
            return (self._whitening @ misses)[self.measured]

        return residuals

    def rough_misses(self, noise: Noise, nuisance: Floats) -> Floats:
        """Measured less predicted, from a few realisations. Those of `reference` are left at 0."""
        maps = self.response.rough_maps(self._generators(noise, nuisance), noise)
        rows = nuisance[0] * (PREPARED_AFFINE @ maps.swapaxes(1, 2)).reshape(-1, 18) + nuisance[1]
        return np.pad(self.mean[:-1] - rows, ((0, 1), (0, 0)))

    def predict(self, noise: Noise, nuisance: Floats) -> Floats:
        """All 18 rows of each train, and then of `reference`."""
        return self.response.mean_rows(self._rows(noise, nuisance)[0].values, noise)

    def _rows(self, noise: Noise, nuisance: Floats) -> tuple[Evolution, Floats]:
        return Readout(*nuisance[:3]).rows(self.response, self._generators(noise, nuisance), noise)

    def _generators(self, noise: Noise, nuisance: Floats) -> Floats:
        generators = self.response.generators(noise)
        own = self.response.for_members(self.own_errors(nuisance, len(self.sequences)))
        generators[:, :3] += np.einsum("nk,nkij->nij", own, self.response.turns)
        return generators

    def reweighted(self, noise: Noise, nuisance: Floats) -> TomographyLikelihood:
        """Binomial variances are taken from the fit, which makes its fixed point the likelihood's maximum."""
        new = self.in_frame_of(noise)
        new.response = new.response.with_higher_orders(noise)
        if new.response.draws:
            new.response = new.response.with_more_realisations(new._generators(noise, nuisance), noise)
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
        variance = np.where(self.shots > 0, binomial, self.variance) + MODEL_ERROR**2
        shared, own = (error * self.has_model_error for error in response.truncation_errors(rows, noise))
        variance[:-1] += (nuisance[0] * own[:, None]) ** 2
        largest = np.linalg.norm(shared, axis=-1).max(axis=1, where=self.measured[:-1], initial=0)
        self.truncation = np.hypot(largest / abs(nuisance[0]), own)
        shared /= np.maximum(self.truncation / WIDEST, 1)[:, None, None]
        if Effect.NON_GAUSSIAN in self.effects:
            by_common = response.mean(rows.by_generator, noise).reshape(-1, 18, 12)
            beyond = _beyond_gaussian(response, noise, free_contrast=self._free_contrast)
            shared = np.concatenate([shared, by_common @ beyond], axis=-1)
        self._whiten(variance, shared)

    @property
    def _free_contrast(self) -> bool:
        return self.has_calibration or Effect.CONTRAST_LOSS in self.effects

    def _readout_prior(self) -> Prior:
        stds = [0.2 if self._free_contrast else 1e-4, 0.1, 0.3]
        return Prior.independent([field.name for field in fields(Readout)], [1, 0, 0.3], stds)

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

    def in_frame_of(self, noise: Noise) -> TomographyLikelihood:
        """A copy, in the frames of this noise's static parameters if its own lag too far behind."""
        detuning, error = np.array([noise.static(name) - held for name, held in self.response.frame.items()])
        grid, longest = self.response.grid, max(sequence.duration for sequence in self.sequences)
        stale = self._is_stale(
            detuning * (grid is None), error, np.sqrt(np.median(self.variance[self.measured]))
        )
        new = copy(self)
        if stale or (not grid.serves(noise) if grid else DetuningGrid.of(noise, longest)):
            new.response = Response.in_frame_of(noise, self.sequences, self.bins, draws=self.response.draws)
        if Effect.QUASI_STATIC in self.effects:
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
            new.static_priors = (*(prior for prior in self.static_priors if prior.names != slow.names), slow)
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
