"""What a fit may leave unexplained, as generators of each train's map that are free within a prior."""

import numpy as np

from ccqns_lab.arrays import Floats
from ccqns_lab.response.maps import Response
from ccqns_lab.response.train import CROSS

_THIRD_ORDER, _QUANTUM_SHIFT, _SHIFT_IN_PLANE = 0.05, 0.3, 0.003
# The fourth cumulant of a small bath changes each decay by about this share.
_FOURTH_CUMULANT = 0.03
# The probe acts back on such a bath, which lowers the decay along the drive by up to this share.
_BACK_ACTION = 0.12
_FREE_TURN = 3.0


def beyond_gaussian(response: Response, spectrum: Floats, *, free_contrast: bool) -> Floats:
    """Quantum and non-Gaussian noise, shape (n, 12, 12): each entry of the generator varies by itself.

    Under y pulses, odd orders mix y with x and z, and the commutator spectrum shifts the state along y.
    """
    decay = response.decays(spectrum)
    sizes = np.empty((len(decay), 3, 4))
    sizes[..., :3] = _FOURTH_CUMULANT * decay[:, None, None]
    sizes[:, [0, 1, 1, 2], [1, 0, 2, 1]] = _THIRD_ORDER
    # With a fixed contrast, the decay along y is the one sign of a readout error, and must stay in use.
    if free_contrast:
        sizes[_about_y(response), 1, 1] *= _BACK_ACTION / _FOURTH_CUMULANT
    sizes[..., 3] = _QUANTUM_SHIFT
    sizes[_about_y(response), ::2, 3] = _SHIFT_IN_PLANE
    return sizes.reshape(-1, 1, 12) * np.eye(12)


def over_rotation(response: Response) -> Floats:
    """A turn about the drive's axis, for each train of y pulses, shape (n, 12, 1)."""
    turn = _FREE_TURN * np.pad(CROSS[1], ((0, 0), (0, 1))).reshape(12, 1)
    return _about_y(response)[:, None, None] * turn


def _about_y(response: Response) -> np.ndarray:
    return np.array([train.sequence.drives_y_only for train in response.trains])
