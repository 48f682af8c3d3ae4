"""Telling 0 from 1 in the IQ plane."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ccqns_drivers.controller import InstrumentError
from ccqns_lab.core.arrays import Complexes, Floats

# Two samples of one distribution reach this Kolmogorov–Smirnov statistic about once in 10⁷ trials.
_SIGNIFICANT = 3.0


@dataclass(frozen=True)
class Discriminator:
    """A shot reads 1 if its projection on the direction at `angle` lies above `threshold`.

    `contrast` is P(1|1) − P(1|0) on the shots that it was trained on.
    """

    angle: float
    threshold: float
    contrast: float

    def classify(self, shots: Complexes) -> NDArray[np.bool_]:
        return _project(shots, self.angle) > self.threshold


def train(ground: Complexes, excited: Complexes) -> Discriminator:
    """Fisher's direction, and the threshold along it with the fewest errors.

    The threshold assumes no shape, so it suits decay during readout, and photon counts, as well.
    """
    scatter = sum(np.cov(shots.real, shots.imag) for shots in (ground, excited))
    shift = excited.mean() - ground.mean()
    # The ridge serves readouts with one quadrature, or with no noise at all.
    ridge = 1e-9 * (np.trace(scatter) + abs(shift) ** 2) or 1.0
    along_i, along_q = np.linalg.solve(scatter + ridge * np.eye(2), [shift.real, shift.imag])
    angle = math.atan2(along_q, along_i)
    zeros, ones = np.sort(_project(ground, angle)), np.sort(_project(excited, angle))
    values = np.union1d(zeros, ones)
    contrasts = (
        zeros.searchsorted(values, "right") / zeros.size - ones.searchsorted(values, "right") / ones.size
    )
    best = int(contrasts.argmax())
    if contrasts[best] < _SIGNIFICANT * math.sqrt(1 / zeros.size + 1 / ones.size):
        raise InstrumentError(
            f"The readout must tell |0⟩ from |1⟩, but their reference shots look alike (contrast "
            f"{contrasts[best]:.3f}). Check the qubit's frequency, the Rabi rate and the readout. "
            "A readout of low contrast needs more reference_shots."
        )
    # The middle of the flat top varies less between trainings than its highest point does.
    top = np.flatnonzero(contrasts >= contrasts[best] - 2 * math.sqrt((1 - contrasts[best]) / zeros.size))
    threshold = (values[top[0]] + values[min(top[-1] + 1, values.size - 1)]) / 2
    return Discriminator(
        angle, float(threshold), float(np.mean(ones > threshold) - np.mean(zeros > threshold))
    )


def _project(shots: Complexes, angle: float) -> Floats:
    return shots.real * math.cos(angle) + shots.imag * math.sin(angle)
