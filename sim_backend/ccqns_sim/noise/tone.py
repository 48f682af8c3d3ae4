"""A line that is not Gaussian noise, such as the mains."""

import math
from typing import Literal

import numpy as np

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_sim.noise.source import Finite, NonNegative, Positive, Source

# A spline's images of a tone keep its phase, so they act in first order and need finer cells than a line's.
_MARGIN = 4


class Tone(Source):
    """B = amplitude·cos(2π·frequency·t + φ), with φ drawn evenly for each shot.

    With `phase_pi`, every shot is triggered on the tone, and φ is π times that at the train's start.
    """

    kind: Literal["tone"] = "tone"
    amplitude_rad_per_s: NonNegative
    frequency_hz: Positive
    phase_pi: Finite | None = None

    @property
    def variance(self) -> float:
        return self.amplitude_rad_per_s**2 / 2

    @property
    def highest_peak(self) -> float:
        return _MARGIN * math.tau * self.frequency_hz

    def spectrum(self, omega: Floats) -> Complexes:
        """Zero, since delta lines are left out."""
        return np.zeros(omega.shape, dtype=complex)

    def landmarks(self) -> Floats:
        return np.zeros(0)

    def quadratures(self, step: float, length: int) -> Floats:
        """The spline coefficients that cos φ and sin φ multiply, on cells of this step: shape (length, 2)."""
        phases = math.tau * self.frequency_hz * step * (np.arange(length) - 0.5)
        amplitude = self.amplitude_rad_per_s / np.sinc(self.frequency_hz * step) ** 3
        return amplitude * np.column_stack([np.cos(phases), -np.sin(phases)])
