"""The likelihood of tomography after pulse trains."""

from __future__ import annotations

from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from copy import copy
from dataclasses import dataclass, fields

import numpy as np

from ccqns_lab.control.channels import Channel
from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.errors import InputError, suggest
from ccqns_lab.core.measurements import PREPARED_VECTORS, REFERENCE, Measurements, binomial_variance
from ccqns_lab.forward.bloch_maps import Readout, Response, by_spectrum
from ccqns_lab.forward.slow_noise import DetuningGrid
from ccqns_lab.forward.train import CROSS
from ccqns_lab.inference.likelihood import Likelihood, Linearisation, Start
from ccqns_lab.inference.tomography_start import rough_slow_noise, rough_statics, white_level
from ccqns_lab.spectra.bins import FrequencyBins
from ccqns_lab.spectra.noise import Given, Noise
from ccqns_lab.spectra.priors import Prior

# The response is computed to about this, so no row is trusted further.
_MODEL_ERROR = 3e-4
# The frames are rebuilt when they lag the fit by this angle over a train, per unit of a row's error.
_STALE_ANGLE = 25.0
_TURNING_STEPS, _LARGEST_TURN = 8, 0.5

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
        no_slow_noise: No part of the noise holds still during a shot.
    """

    classical: bool = True
    full_contrast: bool = True
    unevenness: float = 0.0
    no_slow_noise: bool = True


class TomographyLikelihood(Likelihood):
    """All measured settings of the sequences, and the `reference` rows, which come last.

    The nuisance parameters are the fields of `Readout`.

    Args:
        t1: In seconds, if it is known. It is then held.
    """

    tolerance = 1.5

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        measurements: Measurements,
        assumptions: Assumptions,
        bins: FrequencyBins | None = None,
        *,
        t1: float | None = None,
    ) -> None:
        self.sequences, self.assumptions = tuple(sequences), assumptions
        self._along_own_errors = np.zeros((len(sequences), 18))
        self._own_errors, self._turned = np.zeros(len(sequences)), np.zeros((len(sequences) + 1, 18))
        names = [*(each.name for each in sequences), REFERENCE]
        grids = [measurements.grid(name) for name in names]
        self.measured = np.stack([grid.measured.ravel() for grid in grids])
        self.mean = np.stack([grid.mean.ravel() for grid in grids])
        self.shots = np.stack([grid.shots.ravel() for grid in grids])
        self.variance = np.where(self.measured, np.stack([grid.variance.ravel() for grid in grids]), 1.0)
        self.owner = np.nonzero(self.measured)[0]
        self.groups = {repr(names[index]): self.owner == index for index in np.unique(self.owner)}
        self._whiten(self.variance + _MODEL_ERROR**2, np.zeros((len(sequences), 18, 0)))

        self.response, self.truncation = Response(sequences, bins), np.zeros(len(sequences))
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

    def rows_of(self, names: Collection[str]) -> np.ndarray:
        """The indices of these sequences' rows."""
        return np.flatnonzero(np.array([each.name in names for each in self.sequences] + [False])[self.owner])

    def starts(self) -> Iterator[Sequence[Start]]:
        nuisance = self.nuisance_priors[0].means[0].copy()
        along = PREPARED_VECTORS.ravel() * self.measured[-1]
        if along.any():
            nuisance[0] = max(along @ self.mean[-1] / (along @ along), 0.05)
        means = self.mean[:-1] / nuisance[0]
        level = white_level(self.sequences, means, self.measured[:-1])
        statics = rough_statics(self.response, level, means, self.measured[:-1])
        if self.assumptions.unevenness and statics[0][1]:
            # The scan takes all trains to share one error, and may have chosen it to suit their own.
            statics = [(0.0, 0.0), *statics]
        variance, slope = 0.0, 0.0
        if not self.assumptions.no_slow_noise:
            detunings = {0.0, statics[0][0]}
            detuning, variance, level = rough_slow_noise(self.sequences, detunings, means, self.measured[:-1])
            statics, slope = [(detuning, 0.0)], -0.5
        for detuning, error in statics:
            white = Noise(
                np.array([detuning, self._relaxation, error, variance]), given=(Given(lambda _: level),)
            )
            started = (
                self.refreshed(white, nuisance) if self.assumptions.unevenness else self._following(white)
            )
            yield [Start(started, white.statics, nuisance, level, self.bins.top / 3, slope)]

    def linearise(self, noise: Noise, nuisance: Floats) -> Linearisation:
        of_members, by_generator, by_readout = self._rows(noise, nuisance)
        response, whitening, measured = self.response, self._whitening, self.measured

        def whitened(of_trains: Floats) -> Floats:
            return (whitening @ np.concatenate([of_trains, np.zeros_like(of_trains[:1])]))[measured]

        def derivatives() -> Floats:
            by_noise = whitened(response.by_noise(by_generator, of_members[:-1], noise))
            return np.hstack([by_noise, (whitening @ self._mean(by_readout, noise))[measured]])

        def along_boxes(channel: Channel, low: Floats, high: Floats) -> Floats:
            overlaps = self.bins.integrate(response.kernel(channel), low, high)
            return whitened(response.mean(by_spectrum(by_generator, overlaps), noise))

        misses = self.mean - self._mean(of_members, noise) + self._turned
        residual = (whitening @ misses[..., None])[measured][:, 0]
        return Linearisation(residual, derivatives, along_boxes)

    def predict(self, noise: Noise, nuisance: Floats) -> Floats:
        """All 18 rows of each train, and then of `reference`."""
        return self._mean(self._rows(noise, nuisance)[0], noise)

    def _rows(self, noise: Noise, nuisance: Floats) -> tuple[Floats, Floats, Floats]:
        generators = self.response.generators(noise)
        if self._own_errors.any():
            turns = self._own_errors[:, None, None] * _over_rotation(self.response)
            generators[:, :3] += self.response.for_members(turns)
        return Readout(*nuisance).rows(self.response, generators)

    def _mean(self, rows: Floats, noise: Noise) -> Floats:
        return np.concatenate([self.response.mean(rows[:-1], noise), rows[-1:]])

    def refreshed(self, noise: Noise, nuisance: Floats) -> TomographyLikelihood:
        """Binomial variances are taken from the fit, which makes its fixed point the likelihood's maximum."""
        new = self._following(noise)
        new.response = new.response.with_higher_orders(noise)
        if self.assumptions.unevenness:
            new._turn_to_data(noise, nuisance)
        new._reweigh(noise, nuisance)
        return new

    def with_shots(self, shots: int, noise: Noise, nuisance: Floats) -> TomographyLikelihood:
        """As if each of these settings had this many shots."""
        new = copy(self)
        new.shots = self.measured * float(shots)
        new._reweigh(noise, nuisance)
        return new

    def _reweigh(self, noise: Noise, nuisance: Floats) -> None:
        of_members, by_generator, _ = self._rows(noise, nuisance)
        binomial = binomial_variance(self._mean(of_members, noise), self.shots)
        variance = np.where(self.shots > 0, binomial, self.variance) + _MODEL_ERROR**2
        shared, own = self.response.truncation_errors(by_generator, noise)
        variance[:-1] += (nuisance[0] * own[:, None]) ** 2
        largest = np.linalg.norm(shared, axis=-1).max(axis=1, where=self.measured[:-1], initial=0)
        self.truncation = np.hypot(largest / abs(nuisance[0]), own)
        free, by_common = [shared], self.response.mean(by_generator, noise).reshape(-1, 18, 12)
        if not self.assumptions.classical:
            free.append(by_common @ _beyond_gaussian(self.response, noise, free_contrast=self._free_contrast))
        self._along_own_errors = self._by_own_error(by_generator, noise)
        free.append(self.assumptions.unevenness * self._along_own_errors[..., None])
        self._whiten(variance, np.concatenate(free, axis=-1))

    def by_own_errors(self) -> Floats:
        """The whitened rows' derivatives by each train's own amplitude error, shape (rows, trains)."""
        along = self._along_own_errors
        whitened = (self._whitening[:-1] @ along[..., None])[..., 0]
        columns = np.zeros((*self.measured.shape, len(along)))
        columns[np.arange(len(along)), :, np.arange(len(along))] = whitened
        return columns[self.measured]

    def _by_own_error(self, by_generator: Floats, noise: Noise) -> Floats:
        by_common = self.response.mean(by_generator, noise)
        return np.einsum("nrij,nij->nr", by_common, _over_rotation(self.response)) * self.measured[:-1]

    def _turn_to_data(self, noise: Noise, nuisance: Floats) -> None:
        """Linearise each train about the over-rotation that suits it best, which may be a large angle."""
        largest = _LARGEST_TURN / (np.abs(_over_rotation(self.response)).max(axis=(1, 2)) + 1e-9)
        for _ in range(_TURNING_STEPS):
            of_members, by_generator, _ = self._rows(noise, nuisance)
            along, misses = self._by_own_error(by_generator, noise), self.mean - self._mean(of_members, noise)
            weighted, prior = along / self.variance[:-1], self.assumptions.unevenness**-2
            pull = (weighted * misses[:-1]).sum(axis=1) - prior * self._own_errors
            steps = pull / ((weighted * along).sum(axis=1) + prior)
            self._own_errors = self._own_errors + np.clip(steps, -largest, largest)
        # The residuals count from no over-rotation, which is where the errors' distribution is centred.
        along = self._by_own_error(self._rows(noise, nuisance)[1], noise)
        self._turned = np.pad(along * self._own_errors[:, None], ((0, 1), (0, 0)))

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
            new.response = Response.in_frame_of(noise, self.sequences, self.bins)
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


def _over_rotation(response: Response) -> Floats:
    """The generator of a relative amplitude error in each train, shape (n, 3, 4)."""
    turns = np.stack([np.tensordot(train.drive, CROSS, 1) for train in response.trains])
    return np.pad(turns, ((0, 0), (0, 0), (0, 1)))


def _about_y(response: Response) -> np.ndarray:
    return np.array([train.sequence.drives_y_only for train in response.trains])


def usable_sequences(
    sequences: Sequence[PulseSequence], measurements: Measurements
) -> tuple[list[PulseSequence], tuple[str, ...]]:
    """The sequences that were measured, and a warning about the others."""
    names = Counter(sequence.name for sequence in sequences)
    if repeated := [name for name, count in names.items() if count > 1 or name == REFERENCE]:
        raise InputError(
            f"Each sequence needs a name of its own, other than {REFERENCE!r}, but one is {repeated[0]!r}."
        )
    if unknown := [name for name in measurements.names if name not in names and name != REFERENCE]:
        raise InputError(
            f"Each measured sequence must be defined, but {unknown[0]!r} is not.{suggest(unknown[0], names)}"
        )
    measured = [sequence for sequence in sequences if sequence.name in measurements]
    if not measured:
        raise InputError("At least one sequence must have measurements, but none has.")
    if not any(_shows_decay_and_turn(sequence, measurements) for sequence in measured):
        raise InputError(
            "There are too few settings: a sequence needs one that reads the state where it ends up, "
            "and one across it. Measure x+ and z+ along both x and z, or more."
        )
    idle = [name for name in names if name not in measurements]
    return measured, (f"Left out, as they have no measurements: {', '.join(idle)}.",) if idle else ()


def _shows_decay_and_turn(sequence: PulseSequence, measurements: Measurements) -> bool:
    pairs = measurements.grid(sequence.name).measured.reshape(3, 2, 3).any(axis=1)
    return bool(pairs.sum() > 1 and np.abs(ideal_rotation(sequence).T[pairs]).max() > 0.3)
