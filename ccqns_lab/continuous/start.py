"""Starting values from the data alone. Rotations wrap around, so a fit cannot find large ones by itself."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from ccqns_lab.arrays import Floats
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.measurements import PREPARED_VECTORS
from ccqns_lab.response.maps import Response

_ANGLE_STEP = 0.25
_MOST_STEPS = 400
_LARGEST_AMPLITUDE_ERROR = 0.05
# A value away from 0 is taken only if it lowers the mismatch to this share.
_CLEAR_GAIN = 0.8
# The mean square that is left by taking the noise to be white.
_USUAL_MISMATCH = 0.01


def white_level(sequences: Sequence[PulseSequence], means: Floats, measured: np.ndarray) -> float:
    """The level of white noise that shortens the Bloch vectors about as much as was measured."""
    ideal = np.maximum(measured.sum(axis=1) / 3, 1)
    length = np.sqrt(np.clip((means**2).sum(axis=1) / ideal, 1e-3, 0.98))
    return float(np.median(-np.log(length) / [1.3 * each.duration for each in sequences]))


def rough_statics(response: Response, level: float, means: Floats, measured: np.ndarray) -> Floats:
    """The detuning and amplitude error, on a grid, that best turn the prepared states to those read."""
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
    detuning = error = 0.0
    for _ in range(2):
        detuning = _best(detunings, mismatch(detunings, np.array([error])))
        error = _best(errors, mismatch(np.array([detuning]), errors))
        if error == 0:
            break
    return np.array([detuning, 0.0, error])


def _grid(reach: float, angle_per_unit: float) -> Floats:
    half = min(int(reach * angle_per_unit / _ANGLE_STEP) + 1, _MOST_STEPS // 2)
    return np.arange(-half, half + 1) * (reach / half)


def _best(grid: Floats, mismatch: Floats) -> float:
    """Of the values that fit about equally well, the smallest.

    It must beat its own opposite too, as slow noise turns the qubit just as a detuning of either sign does.
    """
    mismatch = (mismatch + _USUAL_MISMATCH) * (1 + 0.3 * np.abs(grid) / grid[-1])
    best = int(np.argmin(mismatch))
    rival = min(mismatch[len(grid) // 2], mismatch[-1 - best])
    return float(grid[best]) if mismatch[best] < _CLEAR_GAIN * rival else 0.0
