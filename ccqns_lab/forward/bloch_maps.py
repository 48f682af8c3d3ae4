"""The Bloch maps of trains under a noise model."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import expm

from ccqns_lab.control.channels import DEPHASING, Channel, CrossChannel
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.forward.draws import Drawn, drawn_parts, share_of
from ccqns_lab.forward.fourth_order import FourthOrder, held_below
from ccqns_lab.forward.quadrature import quadrature_kernel
from ccqns_lab.forward.realisations import DrawnTrain, Shares
from ccqns_lab.forward.slow_noise import DetuningGrid
from ccqns_lab.forward.train import Train
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.coherency import Coherency
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise
from ccqns_lab.spectra.pulse_errors import PulseErrors

TURNING = ("amplitude_error", "detuning")
"""The static terms that may differ from train to train."""

_SIMPSON = np.array([1, 4, 2, 4, 2, 4, 2, 4, 1]) / 24
_FOURTH_ORDER_FRAMES, _WEAK_COHERENCY = 5, 0.2
# Sized on a line under spin locks. `benchmarks/truncation.py` judges them on other noise.
_TRUNCATION, _TRUNCATION_ALONG_DRIVE, _BREAKDOWN_ERROR = 0.3, 2.5, 0.05


class Evolution(NamedTuple):
    """Values for each member, their derivatives by its generator, and by the drawn parts' parameters."""

    values: Floats
    by_generator: Floats
    by_drawn: Floats


class Response:
    """Affine Bloch maps R·exp(𝒢) of n trains, of shape (3, 4), with 𝒢 = Σ_channels K·S + static_values + 𝒢₄.

    The rotations R and kernels K hold a `detuning` and an `amplitude_error` exactly, and a departure from
    them to first order. 𝒢₄ stays as `with_higher_orders` set it, and so do T1's
    orders past the first.

    With a `grid`, every train has a member for each of its detunings. Arrays then run through the trains once
    for each detuning, and `mean` averages them.

    Args:
        bins: By default, bins that resolve the trains' filters.
        refine: Make the given bins as fine and as wide as the trains need.
        draws: Take narrow lines and fluctuators out of 𝒢, and average over their realisations.
    """

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        bins: FrequencyBins | None = None,
        *,
        detuning: float = 0.0,
        amplitude_error: float = 0.0,
        grid: DetuningGrid | None = None,
        refine: bool = False,
        draws: bool = False,
    ) -> None:
        self.sequences, self.grid, self.draws = tuple(sequences), grid, draws
        self.frame = {"detuning": detuning, "amplitude_error": amplitude_error}
        self._members = tuple(self._trains_on(DEPHASING))
        middle = len(self._members) // len(sequences) // 2 * len(sequences)
        self.trains = self._members[middle : middle + len(sequences)]
        if bins is None or refine:
            resolution = 2 * np.pi / max(sequence.duration for sequence in sequences)
            top = 1.3 * max(train.weight_quantile(0.6) for train in self.trains)
            bins = FrequencyBins.covering(
                min(resolution, bins.resolution if bins else np.inf), max(top, bins.top if bins else 0.0)
            )
        self.bins = bins
        self.rotations = np.stack([train.rotation for train in self._members])
        self.static_generators = np.stack([train.static_generators() for train in self._members])
        self.turns = self.static_generators[:, [STATIC_PARAMETERS.index(name) for name in TURNING], :3]
        """The generators of the `TURNING` terms, shape (members, 2, 3, 4)."""
        if grid:
            self.static_generators[
                :, [STATIC_PARAMETERS.index("detuning"), STATIC_PARAMETERS.index("static_variance")]
            ] = 0
        self.fourth, self._relaxed = (
            np.zeros((len(self._members), 3, 3)),
            np.zeros((len(self._members), 4, 4)),
        )
        self._drawn_offsets, self._drawn_errors = np.zeros((len(sequences), 3, 4)), np.zeros(len(sequences))
        # Copies share these four, and fill them for each other.
        self._exposures: dict[float, Floats] = {}
        self._drawn_trains: list[DrawnTrain] = []
        self._kernels: dict[Channel | CrossChannel, Floats] = {}
        self._fourth_orders: dict[tuple[int, tuple[Channel, ...]], FourthOrder] = {}

    @classmethod
    def in_frame_of(
        cls, noise: Noise, sequences: Sequence[PulseSequence], bins: FrequencyBins, **options: bool
    ) -> Response:
        detuning, error = noise.static("detuning"), noise.static("amplitude_error")
        grid = DetuningGrid.of(noise, max(sequence.duration for sequence in sequences))
        return cls(sequences, bins, detuning=detuning, amplitude_error=error, grid=grid, **options)

    def kernel(self, channel: Channel | CrossChannel = DEPHASING) -> Floats:
        """K of shape (9n, bins)."""
        if channel not in self._kernels:
            self._kernels[channel] = self._kernel(channel)
        return self._kernels[channel]

    def _kernel(self, channel: Channel | CrossChannel) -> Floats:
        if isinstance(channel, Channel):
            trains = self._members if channel == DEPHASING else self._trains_on(channel)
            # A copy of a train keeps its long tables of weights no longer than they are needed.
            kernels = ((replace(train) if self.grid else train).kernel(self.bins) for train in trains)
        elif channel.imaginary:
            pairs = zip(self._trains_on(channel.first), self._trains_on(channel.second), strict=True)
            kernels = (quadrature_kernel(*pair, self.bins) for pair in pairs)
        else:
            return self._kernel(channel.summed) - self.kernel(channel.first) - self.kernel(channel.second)
        return np.concatenate([kernel.reshape(9, -1) for kernel in kernels])

    def with_higher_orders(self, noise: Noise) -> Response:
        updated, count = copy(self), len(self.sequences)
        spectra = np.tile(noise.on_bins(self.bins)[0], (count, 1))
        for part in self._drawn(noise):
            spectra -= np.outer(self._shares(part)[:, 0], part.on_bins(self.bins)[0])
        # 𝒢₄ is small and changes slowly with the detuning, so a few detunings stand in for their neighbours.
        frames = np.arange(len(self._members) // count)
        stride = max(len(frames) // _FOURTH_ORDER_FRAMES, 1)
        nearest = np.clip(np.round((frames - frames.mean()) / stride) * stride + frames.mean(), 0, frames[-1])
        sources = (count * nearest.astype(int)[:, None] + np.arange(count)).ravel().tolist()
        channels = tuple(dict.fromkeys((DEPHASING, *noise.channels)))
        matrix, terms = _spectral_matrix(noise, channels, self.bins), {}
        for index in set(sources):
            if (index, channels) not in self._fourth_orders:
                trains = [self._members[index], *(self._train(index, channel) for channel in channels[1:])]
                self._fourth_orders[index, channels] = FourthOrder(trains, self.bins)
            matrix[0, 0] = spectra[index % count]
            terms[index] = self._fourth_orders[index, channels](matrix)
        fourth, drawn = np.stack([terms[index] for index in sources]), noise.on_bins(self.bins)[0] - spectra
        of_drawn = self.kernel().reshape(-1, count, 9, len(spectra.T)) @ drawn[..., None]
        second, rate = self.second_order(noise) - of_drawn.reshape(-1, 3, 3), noise.static("relaxation")
        updated.fourth = held_below(fourth, second)
        updated._relaxed = np.stack(
            [
                member.relaxation_beyond_first_order(rate, own)
                for member, own in zip(self._members, second, strict=True)
            ]
        )
        return updated

    def with_more_realisations(self, generators: Floats, noise: Noise) -> Response:
        """Corrected by what many more realisations give under this noise, and with the error that is left."""
        if not (parts := self._drawn(noise)):
            return self
        updated, weights = copy(self), self.grid.weights(noise)[0] if self.grid else np.ones(1)
        rate = noise.static("relaxation")
        found = (
            each.correction(drawn, own, weights, rate)
            for each, drawn, own in self._by_train(parts, generators)
        )
        offsets, errors = zip(*found, strict=True)
        updated._drawn_offsets, updated._drawn_errors = np.array(offsets), np.array(errors)
        return updated

    def second_order(self, noise: Noise) -> Floats:
        """Σ K·S, shape (n, 3, 3)."""
        terms = (self.kernel(term) @ noise.on_bins(self.bins, term)[0] for term in noise.terms)
        return np.reshape(sum(terms), (-1, 3, 3))

    def decays(self, noise: Noise) -> Floats:
        """Each train's decay exponent from the spectra at second order: 2·T·S for white noise."""
        return self.mean(-np.trace(self.second_order(noise), axis1=1, axis2=2) / 2, noise)

    def generators(self, noise: Noise) -> Floats:
        """𝒢, the logarithms of the toggling-frame maps, shape (n, 4, 4)."""
        departure = noise.static_values - [self.frame.get(name, 0.0) for name in STATIC_PARAMETERS]
        generators = np.einsum("s,nsij->nij", departure, self.static_generators) + self._relaxed
        generators[:, :3, :3] += self.second_order(noise) + self.fourth
        for errors in noise.all(PulseErrors):
            generators[:, :3, :3] -= (self.exposures(errors) @ noise.values_of(errors))[
                :, None, None
            ] * np.eye(3)
        for part in self._drawn(noise):
            own = (self.kernel() @ part.on_bins(self.bins)[0]).reshape(-1, 3, 3)
            generators[:, :3, :3] -= self.for_members(self._shares(part)[:, 0])[:, None, None] * own
        return generators

    def exposures(self, errors: PulseErrors) -> Floats:
        """Of each member, shape (n, 3)."""
        if errors.width not in self._exposures:
            self._exposures[errors.width] = self.for_members(errors.of_sequences(self.sequences))
        return self._exposures[errors.width]

    def mean(self, of_members: Floats, noise: Noise) -> Floats:
        """Over the static noise. The first axis then runs through the trains once."""
        return (
            np.tensordot(self.grid.weights(noise)[0], self._by_detuning(of_members), 1)
            if self.grid
            else of_members
        )

    def mean_rows(self, rows: Floats, noise: Noise) -> Floats:
        """The same for arrays that end with the `reference` rows."""
        return np.concatenate([self.mean(rows[:-1], noise), rows[-1:]])

    def for_members(self, of_trains: Floats) -> Floats:
        return np.concatenate([of_trains] * (len(self._members) // len(self.sequences)))

    def evolve(self, generators: Floats, states: Floats, noise: Noise | None = None) -> Evolution:
        """The maps, and the derivatives of each evolved state. A response that draws needs the `noise`.

        For p affine `states` the shapes are (n, 3, 4), (n, p·3, 3, 4) and (n, p·3, drawn parameters).
        """
        if noise and (parts := self._drawn(noise)):
            return self._evolve_drawn(generators, states, parts)
        count, steps = len(generators), len(_SIMPSON)
        powers = np.empty((steps, count, 4, 4))
        powers[0], powers[1] = np.eye(4), expm(generators / (steps - 1))
        for index in range(2, steps):
            powers[index] = powers[index - 1] @ powers[1]
        # d exp(G) = ∫₀¹ exp(sG) dG exp((1 − s)G) ds
        after = (self.rotations @ powers[..., :3, :3]).reshape(steps, count, 9) * _SIMPSON[:, None, None]
        before = (powers[::-1] @ states.T).reshape(steps, count, -1)
        jacobian = (after.transpose(1, 2, 0) @ before.transpose(1, 0, 2)).reshape(count, 3, 3, 4, len(states))
        jacobian = jacobian.transpose(0, 4, 1, 2, 3).reshape(count, -1, 3, 4)
        return Evolution(self.rotations @ powers[-1, :, :3], jacobian, np.zeros((*jacobian.shape[:2], 0)))

    def rough_maps(self, generators: Floats, noise: Noise) -> Floats:
        """The trains' mean maps under noise with drawn parts, quickly and without derivatives."""
        trains = self._by_train(self._drawn(noise), generators)
        maps = np.stack(
            [each.mean(drawn, own, derivatives=False).maps for each, drawn, own in trains], axis=1
        )
        return self.mean(self.rotations @ np.concatenate(maps), noise)

    def by_noise(self, rows: Evolution, noise: Noise) -> Floats:
        """Derivatives of the mean of some rows by the noise's values, shape (trains, rows, noise values)."""
        overlaps = np.asarray(
            sum(self.kernel(term) @ noise.on_bins(self.bins, term)[1] for term in noise.terms)
        )
        chained = by_spectrum(rows.by_generator, overlaps)
        chained[..., : len(STATIC_PARAMETERS)] = self.by_statics(rows.by_generator)
        for errors in noise.all(PulseErrors):
            shrunk = np.einsum("nrii->nr", rows.by_generator[..., :3])
            chained[..., noise.parts[errors]] = -shrunk[..., None] * self.exposures(errors)[:, None]
        for index, part in enumerate(self._drawn(noise)):
            own = by_spectrum(rows.by_generator, self.kernel() @ np.column_stack(part.on_bins(self.bins)))
            shares = self.for_members(self._shares(part))[:, None]
            chained[..., part.part] -= shares[..., :1] * (own[..., 1:] + own[..., :1] * shares[..., 1:])
            chained[..., part.part] += rows.by_drawn[..., 3 * index : 3 * index + 3]
        chained = self.mean(chained, noise)
        if self.grid:
            values = self._by_detuning(rows.values[: len(self._members)])
            chained[..., : len(STATIC_PARAMETERS)] += np.einsum(
                "js,jnr->nrs", self.grid.weights(noise)[1], values
            )
        return chained

    def by_statics(self, jacobian: Floats) -> Floats:
        """Derivatives by `STATIC_PARAMETERS`, shape (n, rows, 4), from those by the generator."""
        return np.einsum("nrij,nsij->nrs", jacobian, self.static_generators[:, :, :3])

    def _truncation(self) -> Floats:
        """What orders past the fourth may add, as independent generators of unit variance: (n, 12, 13).

        Against exact dynamics they grow as |𝒢₄|^(3/2). They lie mostly along 𝒢₄, and in the decay of the
        axis that y(t) points along least, which is that of the drive.
        """
        size = np.abs(self.fourth).max(axis=(1, 2))[:, None, None]
        along = np.pad(self.fourth, ((0, 0), (0, 0), (0, 1))).reshape(-1, 12, 1) * np.sqrt(size)
        entries = np.zeros((len(size), 3, 4))
        entries[..., :3] = _TRUNCATION
        driven = [np.diag(train.moment).argmin() for train in self._members]
        entries[np.arange(len(size)), driven, driven] = _TRUNCATION_ALONG_DRIVE
        return np.concatenate([along, np.eye(12) * entries.reshape(-1, 1, 12) * size**1.5], axis=-1)

    def _breakdown(self) -> Floats:
        """The error of any row once 𝒢₄ nears 1. The series then says "decayed" where a signal may be left."""
        return _BREAKDOWN_ERROR * np.minimum(np.abs(self.fourth).max(axis=(1, 2)), 1) ** 3

    def truncation_errors(self, rows: Evolution, noise: Noise) -> tuple[Floats, Floats]:
        """Both of the above for each train: shared errors of its rows, (trains, rows, 13), and their own.

        The latter include what the realisations, and a grid that had to stay too coarse, may miss.
        """
        shared = rows.by_generator.reshape(*rows.by_generator.shape[:2], 12) @ self._truncation()
        own = np.hypot(self.mean(self._breakdown(), noise), self._drawn_errors)
        if self.grid and self.grid.too_coarse:
            # Half the points alias sooner, so the gap between the even and the odd ones bounds the error.
            weights = self.grid.weights(noise)[0]
            values = self._by_detuning(rows.values[: len(self._members)])
            gap = np.tensordot(weights * (-1) ** np.arange(len(weights)), values, 1)
            own = np.hypot(own, np.abs(gap).max(axis=1))
        return self.mean(shared, noise), own

    def _drawn(self, noise: Noise) -> list[Drawn]:
        return drawn_parts(noise) if self.draws else []

    def drawn_trains(self) -> list[DrawnTrain]:
        if not self._drawn_trains:
            count, weights = len(self.sequences), self.grid.usual_weights if self.grid else np.ones(1)
            self._drawn_trains += [
                DrawnTrain(self._members[k::count], weights, self.bins.top) for k in range(count)
            ]
        return self._drawn_trains

    def _shares(self, part: Drawn) -> Floats:
        return share_of(part, *np.transpose([(each.duration, each.step) for each in self.drawn_trains()]))

    def _by_train(
        self, parts: Sequence[Drawn], generators: Floats
    ) -> Iterator[tuple[DrawnTrain, Shares, Floats]]:
        shares = [self._shares(part) for part in parts]
        for index, train in enumerate(self.drawn_trains()):
            own = [(part, share[index]) for part, share in zip(parts, shares, strict=True)]
            yield train, own, self._by_detuning(generators)[:, index]

    def _evolve_drawn(self, generators: Floats, states: Floats, parts: Sequence[Drawn]) -> Evolution:
        means = zip(
            *(
                each.mean(drawn, own, derivatives=True)
                for each, drawn, own in self._by_train(parts, generators)
            ),
            strict=True,
        )
        maps, by_generator, by_drawn = (np.concatenate(np.stack(mean, axis=1)) for mean in means)
        maps, count = self.rotations @ maps + self.for_members(self._drawn_offsets), len(generators)
        by_generator = (self.rotations @ by_generator.reshape(count, 3, -1)).reshape(count, 3, 4, 12)
        return Evolution(
            maps,
            (states @ by_generator).swapaxes(1, 2).reshape(count, -1, 3, 4),
            (self.rotations[:, None] @ by_drawn @ states.T)
            .transpose(0, 3, 2, 1)
            .reshape(count, 3 * len(states), -1),
        )

    def _trains_on(self, channel: Channel) -> Iterator[Train]:
        count = len(self.sequences) * (len(self.grid.detunings) if self.grid else 1)
        return (self._train(index, channel) for index in range(count))

    def _train(self, member: int, channel: Channel) -> Train:
        frame, index = divmod(member, len(self.sequences))
        detuning = self.grid.detunings[frame] if self.grid else self.frame["detuning"]
        error = self.frame["amplitude_error"]
        return Train.of(self.sequences[index], channel, detuning=detuning, amplitude_error=error)

    def _by_detuning(self, of_members: Floats) -> Floats:
        return of_members.reshape(-1, len(self.sequences), *of_members.shape[1:])


def _spectral_matrix(noise: Noise, channels: Sequence[Channel], bins: FrequencyBins) -> np.ndarray:
    """S_pq on the bins, without the cross-spectra that are too weak to matter at fourth order."""
    matrix = np.zeros((len(channels), len(channels), len(bins.widths)), dtype=complex)
    for index, channel in enumerate(channels):
        matrix[index, index] = noise.on_bins(bins, channel)[0]
    for each in noise.all(Coherency):
        if np.abs(noise.values_of(each)).mean() > _WEAK_COHERENCY:
            p, q = channels.index(each.channel.first), channels.index(each.channel.second)
            matrix[p, q] += 1j**each.channel.imaginary * noise.on_bins(bins, each.channel)[0]
            matrix[q, p] = matrix[p, q].conj()
    return matrix


def by_spectrum(jacobian: Floats, overlaps: Floats) -> Floats:
    """Derivatives, shape (n, rows, k), along k spectra whose products with the kernel are `overlaps`."""
    count, rows = jacobian.shape[:2]
    return jacobian[..., :3].reshape(count, rows, 9) @ overlaps.reshape(count, 9, -1)
