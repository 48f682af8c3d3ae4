"""The Pauli channel that twirling makes of a sequence's error."""

import numpy as np

from ccqns_lab.control.frame import ideal_rotation
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.records import Estimate
from ccqns_lab.results.model import NoiseModel


def pauli_channel(model: NoiseModel, sequence: PulseSequence) -> dict[str, Estimate]:
    """The probabilities of X, Y and Z after the ideal sequence, on a drive that is calibrated.

    The error's map is E = M·Rᵀ, and p_a = (1 + 2·E_aa − tr E)/4.
    """
    calibrated = model.with_statics(detuning=0, amplitude_error=0, relaxation=max(model.relaxation.value, 0))
    bloch, ideal = calibrated.bloch_map(sequence), np.pad(ideal_rotation(sequence), ((0, 0), (0, 1)))
    readers = ((2 * np.eye(3) - 1)[:, :, None] * ideal).reshape(3, 12) / 4
    chances = (0.25 + readers @ bloch.matrix.ravel()).clip(0)
    errors = np.sqrt(np.diag(readers @ bloch.covariance @ readers.T).clip(0))
    return dict(zip("xyz", map(Estimate, chances.tolist(), errors.tolist()), strict=True))
