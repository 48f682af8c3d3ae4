"""Starting values from the data alone. Rotations wrap around, so a fit cannot find large ones by itself."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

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
