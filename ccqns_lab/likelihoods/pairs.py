"""The likelihood of the joint counts of two qubits."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np

from ccqns_lab.control.channels import Channel
from ccqns_lab.control.pairs import PairSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import AXES, PREPARATIONS, PREPARED_VECTORS, REFERENCE, Measurements
from ccqns_lab.core.pairs import PairCount
from ccqns_lab.forward.pair_maps import FRAMED, PairResponse
from ccqns_lab.forward.pair_readout import CROSSTALK, OWN, PairReadout
from ccqns_lab.likelihoods.base import Likelihood, Linearisation, Start
from ccqns_lab.spectra.noise import Noise
from ccqns_lab.spectra.pair import BOTH, PAIR_STATICS, QUBITS, PairNoise
from ccqns_lab.spectra.priors import Prior

# The two outcomes and their product, for the bits 00, 01, 10 and 11.
_SIGNS = np.array([[1, 1, -1, -1], [1, -1, 1, -1], [1, -1, -1, 1]])
# As for one qubit: the response is computed to about this, and the orders past the fourth grow as |𝒢₄|^(3/2).
_MODEL_ERROR, _TRUNCATION, _WIDEST = 3e-4, 0.3, 30.0
# The frames are rebuilt when they lag the fit by this angle over a train, per unit of a row's error.
_STALE_ANGLE = 25.0
_CROSSTALK_STDS = np.array([0.03, 0.003, 0.15])
_UNEVENNESSES, _DRIFTS = np.array([3e-3, 3e-4, 1e-5]), np.array([0.3, 0.03, 1e-3])


@dataclass(frozen=True, eq=False)
class PairLinearisation(Linearisation):
    """`by_coefficient` gives the rows' derivatives by each sequence's own 27 coefficients: (n, rows, 27)."""

    by_coefficient: Callable[[], Floats]


class PairLikelihood(Likelihood):
    """Three rows for each setting of the sequences, and then for those of `reference`.

    The nuisance parameters are those of `PairReadout`. If it is `unsteady`, each sequence also has its own
    detuning and amplitude error on each qubit. Arrays are padded to the most settings that a sequence has.

    Attributes:
        truncation: For each sequence, the error that the orders left out may give a row.
    """

    tolerance = 1.5
    hedge = 0.5
    settled = 0.03
    unsteady = False

    def __init__(self, sequences: Sequence[PairSequence], measurements: Measurements) -> None:
        self.sequences, self.has_reference = tuple(sequences), REFERENCE in measurements
        names = [*(each.name for each in sequences), REFERENCE]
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
        self.measured = np.repeat(self.shots > 0, 3, axis=1)
        self.owner = np.nonzero(self.measured)[0]
        self.groups = {repr(names[index]): self.owner == index for index in np.unique(self.owner)}
        self._weigh(self.mean)

        self.response, self.truncation = PairResponse(sequences), np.zeros(len(sequences))
        self.bins = self.response.bins
        typical = float(np.median([each.duration for each in sequences]))
        self.typical_resolution, self.most_lines = 2 * np.pi / typical, (3 * len(sequences) + 4) // 8
        stds = (*(10 / typical, 1 / typical, 0.01) * 2, 10 / typical)
        statics = [Prior.independent([name], 0.0, std) for name, std in zip(PAIR_STATICS, stds, strict=True)]
        self.static_priors, self.pair_priors = tuple(statics[:3]), tuple(statics[3:])
        crosstalk = _CROSSTALK_STDS[:, None, None] ** 2 * np.eye(len(CROSSTALK))
        self.nuisance_priors = (
            Prior.independent(OWN, [1, 0, 0.3] * 2, [0.2, 0.1, 0.3] * 2),
            Prior.mixture(CROSSTALK, 0.0, crosstalk, 1 / len(crosstalk), step=0.3),
        )

    @property
    def usual_shots(self) -> int:
        return int(np.median(self.shots[:-1][self.shots[:-1] > 0]))

    def with_unsteady_drive(self) -> PairLikelihood:
        """With a detuning and an amplitude error of each train's own, which start at 0."""
        new, count = copy(self), 2 * len(self.sequences)
        families = {"detuning": _DRIFTS * self.typical_resolution / (2 * np.pi), "amplitude": _UNEVENNESSES}
        new.unsteady = True
        new.nuisance_priors += tuple(
            Prior.mixture(
                [f"own_{kind}{index}" for index in range(count)],
                0.0,
                stds[:, None, None] ** 2 * np.eye(count),
                1 / len(stds),
                step=2 * stds[0],
            )
            for kind, stds in families.items()
        )
        return new

    def starts(self) -> Iterator[Sequence[Start]]:
        """None, as a `Start` is of one qubit. `pair_search` reads a pair's from the data."""
        yield from ()

    def predict(self, spectra: Floats, statics: Floats, nuisance: Floats) -> Floats:
        """The three means of each setting, shape (n + 1, settings, 3)."""
        rows = self._rows_of(self.response.generators(spectra, self._of_trains(statics, nuisance)))
        return self.readout(nuisance).read(rows, self.prepared)

    def readout(self, nuisance: Floats) -> PairReadout:
        return PairReadout(nuisance[: len(OWN) + len(CROSSTALK)])

    def linearise(self, noise: Noise, nuisance: Floats) -> PairLinearisation:
        pair, response, readout = cast(PairNoise, noise), self.response, self.readout(nuisance)
        (spectra, by_values), count = pair.matrix_on_bins(self.bins), len(self.sequences)
        generators = response.generators(spectra, self._of_trains(pair.pair_statics, nuisance))
        rows = self._rows_of(generators)

        @cache
        def by_generator() -> Floats:
            return self._whitened(self._by_generator(generators, readout, response.statics))

        def derivatives() -> Floats:
            by_noise = by_generator()[:-1, :, :27] @ response.coefficients(by_values)
            by_noise[..., pair.static_indices] = by_generator()[:-1, :, 27:]
            jacobian = np.zeros((*self.measured.shape, len(pair.values) + len(nuisance)))
            first = len(pair.values) + len(readout.values)
            jacobian[:-1, :, : len(pair.values)] = by_noise
            jacobian[..., len(pair.values) : first] = self._whitened(readout.derivatives(rows, self.prepared))
            for kind, qubit in np.ndindex(2 * self.unsteady, 2):
                columns = first + (2 * kind + qubit) * count + np.arange(count)
                jacobian[np.arange(count), :, columns] = by_generator()[:-1, :, 27 + 3 * qubit + 2 * kind]
            return jacobian[self.measured]

        def along_boxes(channel: Channel, low: Floats, high: Floats) -> Floats:
            """For `BOTH`, along Re S₀₁."""
            part = (*QUBITS, BOTH).index(channel)
            overlaps = self.bins.integrate(response.kernel[part].reshape(9 * count, -1), low, high)
            padded = np.pad(overlaps.reshape(count, 9, -1), ((0, 1), (0, 0), (0, 0)))
            return (by_generator()[..., 9 * part : 9 * part + 9] @ padded)[self.measured]

        misses = self.mean - readout.read(rows, self.prepared)
        residual = self._whitened(misses[..., None])[self.measured][:, 0]
        return PairLinearisation(residual, derivatives, along_boxes, lambda: by_generator()[:-1, :, :27])

    def refreshed(self, noise: Noise, nuisance: Floats) -> PairLikelihood:
        """With the frames, the higher orders and the multinomial covariances that these values imply."""
        pair, new, readout = cast(PairNoise, noise), copy(self), self.readout(nuisance)
        spectra, statics = pair.matrix_on_bins(self.bins)[0], self._of_trains(pair.pair_statics, nuisance)
        if self._is_stale(pair.pair_statics):
            new.response = PairResponse(self.sequences, self.bins, pair.pair_statics)
        new.response = response = new.response.with_higher_orders(spectra, statics)
        generators = response.generators(spectra, statics)
        # What the orders past the fourth may add: some of each coefficient, and more along 𝒢₄.
        size = np.abs(response.fourth).max(axis=(1, 2))
        errors = new._by_generator(generators, readout, response.fourth[:, None])
        scales = np.column_stack([np.outer(_TRUNCATION * size**1.5, np.repeat([1, 1, 0.25], 9)), size**0.5])
        errors[:-1] *= scales[:, None, None]
        new.truncation = np.linalg.norm(errors[:-1], axis=-1).reshape(len(size), -1).max(axis=1)
        errors[:-1] /= np.maximum(new.truncation / _WIDEST, 1)[:, None, None, None]
        new._weigh(readout.read(new._rows_of(generators), self.prepared), errors)
        return new

    def _is_stale(self, statics: Floats) -> bool:
        lags = np.abs(statics - self.response.frame)[FRAMED].reshape(2, 2)
        angle = max(
            detuning * train.sequence.duration / 2 + error * np.linalg.norm(train.drive)
            for each in self.response.pairs
            for train, (detuning, error) in zip(each.trains, lags, strict=True)
        )
        return bool(angle > _STALE_ANGLE * np.clip(self.usual_shots**-0.5 / 2, 1e-3, 1e-2))

    def _of_trains(self, statics: Floats, nuisance: Floats) -> Floats:
        """The static terms of each sequence, shape (n, 7)."""
        every = np.tile(statics, (len(self.sequences), 1))
        if self.unsteady:
            every[:, [0, 3, 2, 5]] += nuisance[len(OWN) + len(CROSSTALK) :].reshape(4, -1).T
        return every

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
        factor = np.linalg.cholesky(covariance + _MODEL_ERROR**2 * np.eye(3))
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
