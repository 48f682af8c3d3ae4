"""The likelihood of the joint counts of two qubits."""

from __future__ import annotations

from collections.abc import Collection, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cache
from typing import Self, cast

import numpy as np

from ccqns_lab.control.channels import Channel
from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import AXES, PREPARATIONS, PREPARED_VECTORS, REFERENCE, Measurements
from ccqns_lab.core.pairs import PairCount
from ccqns_lab.forward.bloch_maps import TURNING
from ccqns_lab.forward.pair_maps import PairResponse
from ccqns_lab.forward.pair_readout import CROSSTALK, OWN, PairReadout
from ccqns_lab.forward.pair_train import COEFFICIENTS
from ccqns_lab.forward.train import Train
from ccqns_lab.likelihoods.base import Linearisation
from ccqns_lab.likelihoods.effects import VARIATIONS, Effect
from ccqns_lab.likelihoods.trains import MODEL_ERROR, WIDEST, TrainLikelihood
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pair import MATRIX, PAIR_STATIC_PARAMETERS, matrix_on_bins
from ccqns_lab.spectra.priors import Prior
from ccqns_lab.spectra.pulse_errors import PulseErrors

# The two outcomes and their product, for the bits 00, 01, 10 and 11.
_SIGNS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
# As for one qubit, the orders past the fourth grow as |𝒢₄|^(3/2).
_TRUNCATION = 0.3
_CROSSTALK_STDS = np.array([0.03, 0.003, 0.15])
# For each of the `VARIATIONS`, the static parameter of each qubit that it moves.
_VARIED = np.array(
    [[PAIR_STATIC_PARAMETERS.index(qubit + name) for qubit in ("", "qubit1.")] for name in TURNING]
)
# Each qubit's coefficients that shorten its Bloch vector, and the name of its loss in a turn by π.
_DIAGONALS = np.array([[0, 4, 8], [9, 13, 17]])
_PULSE_LOSSES = ("pulse_error", "qubit1.pulse_error")


class PairLikelihood(TrainLikelihood):
    """Three rows for each setting. Arrays are padded to the most settings that a sequence has.

    The nuisance parameters are those of `PairReadout`, any pulse losses, and then the trains' own errors.
    """

    tempering, settled, offers = 0.5, 0.03, (Effect.PULSE_ERRORS, *VARIATIONS, Effect.QUASI_STATIC)

    def __init__(self, sequences: Sequence[PairSequence], measurements: Measurements) -> None:
        names = [*(sequence.name for sequence in sequences), REFERENCE]
        pooled: dict[str, dict[tuple[str, str], Floats]] = {name: {} for name in names}
        for row in cast(Sequence[PairCount], measurements.rows):
            if row.shots and (own := pooled.get(row.sequence)) is not None:
                own[row.prepare, row.measure] = own.get((row.prepare, row.measure), 0.0) + np.array(
                    row.outcomes
                )
        shape = len(names), max(map(len, pooled.values()))
        counts, self.prepared = np.zeros((*shape, 4)), np.zeros((*shape, 2, 3))
        self.axes = np.zeros((*shape, 2), dtype=int)
        for index, own in enumerate(pooled.values()):
            for place, ((prepare, measure), outcomes) in enumerate(own.items()):
                states = [PREPARATIONS.index(each) for each in (prepare[:2], prepare[2:])]
                counts[index, place], self.prepared[index, place] = outcomes, PREPARED_VECTORS[states]
                self.axes[index, place] = [AXES.index(each) for each in measure]
        first, second = np.moveaxis(self.axes, -1, 0)
        self._picked = np.stack([4 * first + 3, 12 + second, 4 * first + second, np.full(shape, 15)], axis=-1)
        self.shots = counts.sum(axis=-1)
        self.mean = counts @ _SIGNS.T / np.maximum(self.shots, 1)[..., None]
        super().__init__(sequences, np.repeat(self.shots > 0, 3, axis=1))
        self._weigh(self.mean)
        self.response = PairResponse(sequences)
        # A pair's trains are nearly all spin locks, so one loss stands for all that a drive costs.
        self._half_turns = np.array(
            [
                [
                    own.repetitions * sum(abs(pulse.area) for pulse in own.pulses) / np.pi
                    for own in pair.trains
                ]
                for pair in sequences
            ]
        )
        self.bins, zz = self.response.bins, Prior.independent(["zz"], 0.0, 10 / self.typical)
        self.static_priors = (*self._static_priors(), *self._static_priors("qubit1."), zz)
        crosstalk = _CROSSTALK_STDS[:, None, None] ** 2 * np.eye(len(CROSSTALK))
        self.nuisance_priors = (
            Prior.independent(OWN, [1, 0, 0.3] * 2, [0.2, 0.1, 0.3] * 2),
            Prior.mixture(CROSSTALK, 0.0, crosstalk, 1 / len(crosstalk), step=0.3),
        )

    @property
    def usual_shots(self) -> int:
        return int(np.median(self.shots[:-1][self.shots[:-1] > 0]))

    @property
    def trains(self) -> Sequence[Train]:
        return [train for pair in self.response.pairs for train in pair.trains]

    def allowing(self, effects: Collection[Effect]) -> Self:
        new, scale = super().allowing(effects), self.typical**-2
        new.static_priors = tuple(prior for prior in self.static_priors if "variance" not in prior.names[0])
        loss = PulseErrors(0.0).priors()[0]
        losses = [replace(loss, names=(name,)) for name in _PULSE_LOSSES if Effect.PULSE_ERRORS in effects]
        new.nuisance_priors = (*self.nuisance_priors[:2], *losses, *map(new.variation_prior, new.varied))
        if Effect.QUASI_STATIC in effects:
            new.static_priors += tuple(
                Prior.mixture([name], 0, scale**2, [1], step=scale / 4, lower=-np.inf if "cov" in name else 0)
                for name in PAIR_STATIC_PARAMETERS
                if "variance" in name
            )
        return new

    def predict(self, spectra: Floats, static_values: Floats, nuisance: Floats) -> Floats:
        """The three means of each setting, shape (n + 1, settings, 3)."""
        rows = self._rows_of(
            self.response.generators(spectra, self._of_trains(static_values, nuisance)) + self._lost(nuisance)
        )
        return self.readout(nuisance).read(rows, self.prepared)

    def readout(self, nuisance: Floats) -> PairReadout:
        return PairReadout(nuisance[: len(OWN) + len(CROSSTALK)])

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        response, readout = self.response, self.readout(nuisance)
        (spectra, by_values), count = matrix_on_bins(noise, self.bins), len(self.sequences)
        generators = response.generators(spectra, self._of_trains(noise.values, nuisance)) + self._lost(
            nuisance
        )
        rows = self._rows_of(generators)

        @cache
        def by_generator() -> Floats:
            return self._whitened(self._by_generator(generators, readout, response.static_values))

        def derivatives() -> Floats:
            by_noise = by_generator()[:-1, :, :27] @ response.coefficients(by_values)
            by_noise[..., : len(PAIR_STATIC_PARAMETERS)] = by_generator()[:-1, :, 27:]
            columns = [np.pad(by_noise, ((0, 1), (0, 0), (0, 0)))]
            columns.append(self._whitened(readout.derivatives(rows, self.prepared)))
            if Effect.PULSE_ERRORS in self.effects:
                half_turns = np.pad(self._half_turns, ((0, 1), (0, 0)))[:, None]
                columns.append(-by_generator()[..., _DIAGONALS].sum(axis=-1) * half_turns)
            is_own = np.eye(count + 1, count).repeat(2, axis=1)[:, None]
            for effect in self.varied:
                columns.append(
                    np.tile(by_generator()[..., 27 + _VARIED[VARIATIONS.index(effect)]], count) * is_own
                )
            return np.concatenate(columns, axis=-1)[self.measured]

        def along_boxes(channel: Channel, low: Floats, high: Floats) -> Floats:
            kernel, first = response.kernel[MATRIX.index(channel)], 9 * min(MATRIX.index(channel), 2)
            overlaps = self.bins.integrate(kernel.reshape(9 * count, -1), low, high)
            padded = np.pad(overlaps.reshape(count, 9, -1), ((0, 1), (0, 0), (0, 0)))
            return (by_generator()[..., first : first + 9] @ padded)[self.measured]

        misses = self.mean - readout.read(rows, self.prepared)
        residual = self._whitened(misses[..., None])[self.measured][:, 0]
        return Linearisation(residual, derivatives, along_boxes)

    def reweighted(self, noise: Noise, nuisance: Floats) -> PairLikelihood:
        """With the frames, the higher orders and the multinomial covariances that these values imply."""
        new = self.in_frame_of(dict(zip(PAIR_STATIC_PARAMETERS, noise.values, strict=False)))
        spectra, static_values = matrix_on_bins(noise, self.bins)[0], self._of_trains(noise.values, nuisance)
        readout = self.readout(nuisance)
        new.response = response = new.response.with_higher_orders(spectra, static_values)
        generators = response.generators(spectra, static_values) + self._lost(nuisance)
        # What the orders past the fourth may add: some of each coefficient, and more along 𝒢₄.
        size = np.abs(response.fourth).max(axis=(1, 2))
        errors = new._by_generator(generators, readout, response.fourth[:, None])
        scales = np.column_stack([np.outer(_TRUNCATION * size**1.5, np.repeat([1, 1, 0.25], 9)), size**0.5])
        errors[:-1] *= scales[:, None, None]
        new.truncation = np.linalg.norm(errors[:-1], axis=-1).reshape(len(size), -1).max(axis=1)
        errors[:-1] /= np.maximum(new.truncation / WIDEST, 1)[:, None, None, None]
        new._weigh(readout.read(new._rows_of(generators), self.prepared), errors)
        return new

    def in_frame_of(self, static_values: Mapping[str, float]) -> PairLikelihood:
        """A copy, in the frames of these static parameters if its own lag too far behind."""
        new, values = copy(self), np.array([static_values.get(name, 0.0) for name in PAIR_STATIC_PARAMETERS])
        errors, detunings = np.tile((values - self.response.frame)[_VARIED], len(self.sequences))
        # Both qubits' lags enter the product of their outcomes.
        if self._is_stale(2 * detunings, errors, self.usual_shots**-0.5 / 2):
            new.response = PairResponse(cast(Sequence[PairSequence], self.sequences), self.bins, values)
        return new

    def _of_trains(self, values: Floats, nuisance: Floats) -> Floats:
        """The `PAIR_STATIC_PARAMETERS` of each sequence, from the noise's values."""
        count = len(self.sequences)
        every = np.tile(values[: len(PAIR_STATIC_PARAMETERS)], (count, 1))
        every[:, _VARIED.T] += self.own_errors(nuisance, 2 * count).reshape(count, 2, -1)
        return every

    def _lost(self, nuisance: Floats) -> Floats | float:
        """The generators of the pulses' depolarisation."""
        if Effect.PULSE_ERRORS not in self.effects:
            return 0.0
        losses = nuisance[len(OWN) + len(CROSSTALK) :][:2]
        return -np.tensordot(self._half_turns * losses, COEFFICIENTS[_DIAGONALS].sum(axis=1), 1)

    def _rows_of(self, generators: Floats) -> Floats:
        """The rows of each map that a setting reads, shape (n + 1, settings, 4, 16)."""
        maps = np.concatenate([self.response.maps(generators), np.eye(16)[None]])
        return maps[np.arange(len(maps))[:, None, None], self._picked]

    def _by_generator(self, generators: Floats, readout: PairReadout, directions: Floats) -> Floats:
        """The means' derivatives by the coefficients and along the directions: (n + 1, settings, 3, k)."""
        changes, states = self.response.derivatives(generators, directions), readout.states(self.prepared)
        count, columns = changes.shape[:2]
        evolved = states[:-1] @ changes.transpose(0, 3, 2, 1).reshape(count, 16, -1)
        picked = self._picked[:-1, :, :3]
        true = evolved.reshape(count, -1, 16, columns)[(*np.indices(picked.shape, sparse=True)[:2], picked)]
        true *= (self.shots[:-1] > 0)[..., None, None]
        return np.pad(readout.assignment[:, :3] @ true, ((0, 1), (0, 0), (0, 0), (0, 0)))

    def _weigh(self, means: Floats, shared: Floats | None = None) -> None:
        """Set what turns the rows into independent ones. Each column of `shared` errs on a whole train."""
        shots = np.maximum(self.shots, 1)[..., None]
        # The covariance stays open where an outcome hardly occurs, as one count could differ.
        chances = np.maximum((1 + means @ _SIGNS) / 4, 1 / (shots + 3))
        chances /= chances.sum(axis=-1, keepdims=True)
        centred = _SIGNS - (chances @ _SIGNS.T)[..., None]
        covariance = (centred * chances[..., None, :]) @ centred.swapaxes(-1, -2) / shots[..., None]
        factor = np.linalg.cholesky(covariance + MODEL_ERROR**2 * np.eye(3))
        self._whitening = np.linalg.inv(factor) * (self.shots > 0)[..., None, None]
        self._shared = None
        self.log_scale = float(np.log(np.diagonal(factor, axis1=2, axis2=3))[self.shots > 0].sum())
        if shared is not None:
            directions, sizes, _ = np.linalg.svd(self._whitened(shared), full_matrices=False)
            self._shared = directions * np.sqrt(1 - 1 / np.hypot(1, sizes))[:, None]
            # A fit that widens its own errors must pay for that in its evidence.
            self.log_scale += float(np.log(np.hypot(1, sizes)).sum())

    def _whitened(self, columns: Floats) -> Floats:
        """From shape (n + 1, settings, 3, k) to (n + 1, rows, k)."""
        rows = (self._whitening @ columns).reshape(*self.measured.shape, -1)
        return rows if self._shared is None else rows - self._shared @ (self._shared.swapaxes(1, 2) @ rows)
