"""Starting values from the data alone. Rotations wrap around, so a fit cannot find large ones by itself."""

from collections.abc import Iterable, Sequence
from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation
from scipy.special import softmax

from ccqns_lab.control.frame import ideal_rotation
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
_DECAYS = np.geomspace(0.02, 3, 12)


def white_level(sequences: Sequence[PulseSequence], means: Floats, measured: np.ndarray) -> float:
    """The level of white noise that shortens the Bloch vectors about as much as was measured."""
    ideal = np.maximum(measured.sum(axis=1) / 3, 1)
    length = np.sqrt(np.clip((means**2).sum(axis=1) / ideal, 1e-3, 0.98))
    return float(np.median(-np.log(length) / [1.3 * each.duration for each in sequences]))


def rough_statics(
    response: Response, level: float, means: Floats, measured: np.ndarray
) -> list[tuple[float, float]]:
    """Detunings and amplitude errors that turn the prepared states about to those read, smallest first.

    There may be several: a train knows its rotation only up to full turns, and at second order a
    detuning acts like slow noise.
    """
    trains = response.trains
    area, drive = np.array([each.area for each in trains]), np.array([each.drive for each in trains])
    ordered = np.array([each.ordered * each.stretch for each in trains])
    second = (ordered - ordered.transpose(0, 2, 1))[:, [1, 2, 0], [2, 0, 1]] / 2
    length = np.exp(-1.3 * level * np.array([each.sequence.duration for each in trains]))

    def mismatch(detuning: Floats, error: Floats) -> Floats:
        """With the rotation to second order in the detuning."""
        detuning, error = detuning[:, None, None], error[:, None, None]
        vectors = detuning * area + detuning**2 * second + error * drive
        turns = Rotation.from_rotvec(vectors.reshape(-1, 3)).as_matrix().reshape(*vectors.shape, 3)
        rows = (PREPARED_VECTORS @ (response.rotations @ turns).swapaxes(-1, -2)).reshape(
            len(vectors), -1, 18
        )
        return ((rows * length[:, None] - means) ** 2 * measured).sum(axis=(1, 2)) / measured.sum()

    longest = max(each.sequence.duration for each in trains)
    shortest_cycle = min(each.sequence.cycle for each in trains)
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


def rough_slow_noise(
    sequences: Sequence[PulseSequence], detunings: Iterable[float], means: Floats, measured: np.ndarray
) -> tuple[float, float, float]:
    """The detuning, static variance and white level that best give the readings, from rotations alone."""
    durations, trials = np.array([each.duration for each in sequences]), []
    lengths = np.exp(-np.outer(_DECAYS, durations / np.median(durations)))[..., None]
    for center, step in product(detunings, _DETUNING_STEPS / durations.max()):
        offsets = step * np.arange(-_HALF_GRID, _HALF_GRID + 1)
        turned = np.array(
            [[ideal_rotation(each, detuning=center + x) for each in sequences] for x in offsets]
        )
        rows = (PREPARED_VECTORS @ turned.swapaxes(-1, -2)).reshape(len(offsets), -1, 18)
        for std in step * np.geomspace(1, _HALF_GRID / 2.5, 8):
            averaged = np.tensordot(softmax(-((offsets / std) ** 2) / 2), rows, 1)
            # Each train may decay in its own way, as the spectrum is far from white.
            misses = ((lengths * averaged - means) ** 2 * measured).sum(axis=-1)
            decay = float(np.median(_DECAYS[misses.argmin(axis=0)]))
            trials.append(
                (misses.min(axis=0).sum(), center, std**2 / 4, decay / (1.3 * np.median(durations)))
            )
    return min(trials)[1:]
