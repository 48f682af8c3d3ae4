"""The exact average over quasi-static noise.

Where T2* is shorter than a train, no series in the noise holds, even for an echo. So the static part b of B
is kept in the toggling frame, and the Bloch map is the mean of R_b·exp(𝒢_b) over b ~ N(0, σ²).
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from ccqns_lab.core.arrays import Floats
from ccqns_lab.spectra.noise import STATIC_PARAMETERS, Noise

# A Gaussian is cut off, and its transform's aliases lie, this many standard deviations out.
_SIGMAS = 4.5
# The grid still serves a distribution that is this much wider or narrower.
_SLACK = 1.15
_MOST_POINTS, _AFFORDABLE_PHASE = 121, 25.0
# Below this phase over the longest train, the second order in a static variance is good to 10⁻⁴.
_SLIGHT_PHASE = 0.15


@dataclass(frozen=True, eq=False)
class DetuningGrid:
    """Even steps of the detuning 2b in rad/s, on which the mean and the variance only set the weights."""

    detunings: Floats
    center: float
    std: float
    too_coarse: bool = False

    @classmethod
    def of(cls, noise: Noise, duration: float) -> DetuningGrid | None:
        """For trains up to this long. None if the static variance hardly matters to them."""
        center, std = _moments(noise)
        if std * duration < _SLIGHT_PHASE:
            return None
        reach, step = _SIGMAS * _SLACK * std, 2 * np.pi / (duration + _SIGMAS * _SLACK / std)
        half = int(np.ceil(reach / step))
        points = min(2 * half + 1, _MOST_POINTS)
        return cls(center + np.linspace(-reach, reach, points), center, std, points < 2 * half + 1)

    @property
    def usual_weights(self) -> Floats:
        return softmax(-(((self.detunings - self.center) / self.std) ** 2) / 2)

    def serves(self, noise: Noise) -> bool:
        center, std = _moments(noise)
        return self.std / _SLACK < std < _SLACK * self.std and abs(center - self.center) < (_SLACK - 1) * std

    def weights(self, noise: Noise) -> tuple[Floats, Floats]:
        """Of each detuning, and their Jacobian in the `STATIC_PARAMETERS`."""
        center, std = _moments(noise)
        distance = (self.detunings - center) / std
        weights, by_log = softmax(-(distance**2) / 2), np.zeros((len(distance), len(STATIC_PARAMETERS)))
        by_log[:, STATIC_PARAMETERS.index("detuning")] = distance / std
        by_log[:, STATIC_PARAMETERS.index("static_variance")] = 2 * (distance / std) ** 2
        return weights, weights[:, None] * (by_log - weights @ by_log)


def affordable_duration(noise: Noise) -> float:
    """The longest train worth asking for: the grid, and so the cost of every fit, grows with it."""
    return _AFFORDABLE_PHASE / (_moments(noise)[1] + 1e-300)


def _moments(noise: Noise) -> tuple[float, float]:
    return noise.static("detuning"), 2 * float(np.sqrt(max(noise.static("static_variance"), 0)))
