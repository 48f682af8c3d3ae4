"""A static detuning δ = 2⟨B⟩, from the first-order rotation δ·F(0) that it makes."""

from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from ccqns_lab.control.frame import cycle_rotations, rotation_y
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Floats
from ccqns_lab.core.records import Estimate
from ccqns_lab.forward.train import CROSS
from ccqns_lab.inference.coefficients import FROM_GENERATOR, Coefficients
from ccqns_lab.targets.oldcomb.trains import train_of

# Higher orders add to the rotation about this share of itself, and of the decay.
_MIXING = 0.02
_SLIGHT_TURN = 0.02
_LEAST_AREA = 0.01


def estimate_detuning(measured: Sequence[Coefficients], rough: float) -> Estimate | None:
    """δ in rad/s, by least squares about a rough value. None if no measured setting responds to it."""
    sensing = [each for each in measured if each.has("xz") and _senses(each.sequence)]
    if not sensing:
        return None
    slopes, misses = [], []
    for each in sensing:
        # Each rotation is the mean of those of its two transverse coefficients that were measured.
        about = [axis for axis in (0, 2) if each.has("zx" if axis == 0 else "xz")]
        picker = FROM_GENERATOR @ np.pad(CROSS[about], ((0, 0), (0, 0), (0, 1))).reshape(-1, 12).T / 2
        picker = picker * each.known.reshape(12, 1)
        picker = picker / picker.sum(axis=0)
        seen, decay = each.values.ravel() @ picker, each.values[0, 0]
        covariance = picker.T @ each.covariance @ picker + np.diag(_MIXING**2 * (seen**2 + decay**2))
        whitener = np.linalg.inv(np.linalg.cholesky(covariance))
        slopes.append(whitener @ train_of(each.sequence).area[about])
        misses.append(whitener @ (seen - _rotation(each.sequence, rough)[about]))
    slope, miss = np.concatenate(slopes), np.concatenate(misses)
    step = slope @ miss / (slope @ slope)
    scatter = ((miss - step * slope) ** 2).sum() / max(len(miss) - 1, 1)
    return Estimate(float(rough + step), float(np.sqrt(max(scatter, 1) / (slope @ slope))), "rad/s")


def detuning_generator(sequence: PulseSequence, detuning: float, *, whole_map: bool) -> Floats:
    """What a detuning adds to 𝒢, shape (3, 4).

    Without the whole map, a turn out of the xz plane reads as decay.
    """
    rotation = _rotation(sequence, detuning)
    generator = np.tensordot(rotation, CROSS, 1)
    if not whole_map:
        unseen = np.tensordot(rotation[::2], CROSS[::2], 1)
        generator += unseen @ unseen / 2 - unseen
    return np.pad(generator, ((0, 0), (0, 1)))


def _senses(sequence: PulseSequence) -> bool:
    return bool(np.linalg.norm(train_of(sequence).area[::2]) > _LEAST_AREA * sequence.duration)


def _rotation(sequence: PulseSequence, detuning: float) -> Floats:
    """The rotation vector of a periodic train in its toggling frame, whole turns included."""
    if abs(detuning) * sequence.cycle < _SLIGHT_TURN:
        return detuning * train_of(sequence).area
    ideal, detuned = (cycle_rotations(sequence, sequence.cycle, detuning=each)[0] for each in (0, detuning))
    one_cycle = Rotation.from_matrix(ideal.T @ detuned).as_rotvec()
    return sequence.repetitions * rotation_y(sequence.phi_r).T @ one_cycle
