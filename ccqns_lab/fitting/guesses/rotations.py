"""Starting values from the data alone. Rotations wrap around, so a fit cannot find large ones by itself."""

from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from ccqns_lab.control.frame import ideal_rotations
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.measurements import PREPARED_VECTORS
from ccqns_lab.forward.bloch_maps import Response

_ANGLE_STEP = 0.25
_MOST_STEPS = 400
_LARGEST_AMPLITUDE_ERROR = 0.05
_ABOUT_AS_GOOD, _NEAR_ZERO_STEPS, _MOST_STARTS = 1.6, 8, 6
# The mean square that is left by taking the noise to be white.
_USUAL_MISMATCH = 0.01
# Two grids of detunings, in radians over the longest train, cover spreads from 0.7 to 40 radians.
_DETUNING_STEPS, _HALF_GRID = np.array([0.7, 5.0]), 20
# Two levels must each be hit to within a fraction of a radian. They are sought up to 32 radians out.
_LEVEL_STEP, _HALF_LEVELS = 0.5, 64
_LENGTHS = (0.05, 0.98)


def white_level(sequences: Sequence[PulseSequence], means: Floats, measured: np.ndarray) -> float:
    """The level of white noise that shortens the Bloch vectors about as much as was measured."""
    ideal = np.maximum(measured.sum(axis=1) / 3, 1)
    length = np.sqrt(np.clip((means**2).sum(axis=1) / ideal, 1e-3, 0.98))
    return float(np.median(-np.log(length) / [1.3 * sequence.duration for sequence in sequences]))


def rough_statics(
    response: Response, level: float, means: Floats, measured: np.ndarray
) -> list[tuple[float, float]]:
    """Detunings and amplitude errors that turn the prepared states about to those read, smallest first.

    There may be several: a train knows its rotation only up to full turns, and at second order a
    detuning acts like slow noise.
    """
    trains = response.trains
    area, drive = np.array([train.area for train in trains]), np.array([train.drive for train in trains])
    ordered = np.array([train.ordered * train.stretch for train in trains])
    second = (ordered - ordered.transpose(0, 2, 1))[:, [1, 2, 0], [2, 0, 1]] / 2
    length = np.exp(-1.3 * level * np.array([train.sequence.duration for train in trains]))

    def mismatch(detuning: Floats, error: Floats) -> Floats:
        """With the rotation to second order in the detuning."""
        detuning, error = detuning[:, None, None], error[:, None, None]
        vectors = detuning * area + detuning**2 * second + error * drive
        turns = Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix().reshape(*vectors.shape, 3)
        rows = (PREPARED_VECTORS @ (response.rotations @ turns).swapaxes(-1, -2)).reshape(
            len(vectors), -1, 18
        )
        return ((rows * length[:, None] - means) ** 2 * measured).sum(axis=(1, 2)) / measured.sum()

    longest = max(train.sequence.duration for train in trains)
    shortest_cycle = min(train.sequence.cycle for train in trains)
    detunings = _grid(max(2 / shortest_cycle, 10 / longest), longest / 2)
    errors = _grid(_LARGEST_AMPLITUDE_ERROR, np.linalg.norm(drive, axis=1).max())
    error = _minima(
        errors, mismatch(np.array(_minima(detunings, mismatch(detunings, np.zeros(1)))[:1]), errors)
    )[0]
    found = _minima(detunings, mismatch(detunings, np.array([error])))
    return [(each, _minima(errors, mismatch(np.array([each]), errors))[0]) for each in found]


def _grid(reach: float, angle_per_unit: float) -> Floats:
    half = min(int(reach * angle_per_unit / _ANGLE_STEP) + 1, _MOST_STEPS // 2)
    return np.arange(-half, half + 1, dtype=np.float64) * (reach / half)


def _minima(grid: Floats, mismatch: Floats) -> list[float]:
    """The places that fit about as well as the best, smallest first. Near 0, the fit needs no help."""
    padded = np.pad(mismatch, 1, constant_values=np.inf)
    dips = (mismatch <= padded[:-2]) & (mismatch <= padded[2:])
    good = mismatch + _USUAL_MISMATCH < _ABOUT_AS_GOOD * (mismatch.min() + _USUAL_MISMATCH)
    places = grid[dips & good]
    if good[len(grid) // 2]:
        places = np.append(0.0, places[np.abs(places) > _NEAR_ZERO_STEPS * (grid[1] - grid[0])])
    return sorted(places.tolist(), key=abs)[:_MOST_STARTS]


class Distribution(NamedTuple):
    """Of the detuning, in rad/s, with the white level that goes with it and the squares that are left."""

    mismatch: float
    mean: float
    spread: float
    level: float


class DetuningScan:
    """The distribution of static detunings that best gives the readings, from rotations alone."""

    def __init__(
        self,
        sequences: Sequence[PulseSequence],
        centers: Iterable[float],
        means: Floats,
        measured: np.ndarray,
    ) -> None:
        self._sequences, self._means, self._measured = sequences, means * measured, measured
        self._durations, self._centers = (
            np.array([sequence.duration for sequence in sequences]),
            sorted(centers),
        )

    @cached_property
    def gaussian(self) -> Distribution:
        trials = []
        for center, step in product(self._centers, _DETUNING_STEPS / self._durations.max()):
            offsets, stds = (
                step * np.arange(-_HALF_GRID, _HALF_GRID + 1),
                step * np.geomspace(1, _HALF_GRID / 2.5, 8),
            )
            weights = softmax(-((offsets / stds[:, None]) ** 2) / 2, axis=1)
            best, mismatch, level = self._best(np.tensordot(weights, self._rows(center + offsets), 1))
            trials.append(Distribution(mismatch, center, stds[best], level))
        return min(trials)

    @property
    def share_unexplained(self) -> float:
        """The mismatch that the best Gaussian leaves, over that of a steady detuning."""
        return self.gaussian.mismatch / self._best(self._rows(np.array(self._centers)))[1]

    @cached_property
    def two_levels(self) -> Distribution | None:
        """Two equally likely detunings, if they do better than a Gaussian."""
        detunings = _LEVEL_STEP / self._durations.max() * np.arange(-_HALF_LEVELS, _HALF_LEVELS + 1)
        rows, (lower, upper) = self._rows(detunings), np.triu_indices(len(detunings), 2)
        near = np.abs(lower + upper - 2 * _HALF_LEVELS) < _HALF_LEVELS
        lower, upper = lower[near], upper[near]
        best, mismatch, level = self._best((rows[lower] + rows[upper]) / 2)
        low, high = detunings[lower[best]], detunings[upper[best]]
        found = Distribution(mismatch, (low + high) / 2, (high - low) / 2, level)
        return found if mismatch < self.gaussian.mismatch else None

    def _rows(self, detunings: Floats) -> Floats:
        turned = np.stack([ideal_rotations(sequence, detunings) for sequence in self._sequences], axis=1)
        return (PREPARED_VECTORS @ turned.swapaxes(-1, -2)).reshape(len(detunings), -1, 18) * self._measured

    def _best(self, trials: Floats) -> tuple[int, float, float]:
        """The best trial, its mismatch and its white level. Each train may decay in its own way."""
        overlap, norm = (trials * self._means).sum(axis=-1), (trials**2).sum(axis=-1)
        lengths = np.clip(overlap / (norm + 1e-9), *_LENGTHS)
        misses = (lengths**2 * norm - 2 * lengths * overlap).sum(axis=1) + (self._means**2).sum()
        best = int(misses.argmin())
        return best, float(misses[best]), float(np.median(-np.log(lengths[best]) / (1.3 * self._durations)))
