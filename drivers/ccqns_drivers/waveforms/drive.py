"""What the compiler must know of the line that drives the qubit."""

import math
from dataclasses import dataclass

import numpy as np

from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits

MHZ = 2e6 * math.pi
MAX_COMPRESSION = 0.25
MIN_PULSE_SAMPLES = 4


@dataclass(frozen=True, kw_only=True)
class Drive:
    """Times are in seconds and rates in rad/s.

    Attributes:
        dt: The sample period.
        full_scale_rabi: The Rabi rate that a sample of magnitude 1 would give on a linear line.
        compression: A sample of magnitude a gives 1 − compression·a² of its linear Rabi rate.
        max_amplitude: The largest magnitude that a sample may have.
        min_width: The narrowest pulse that the line passes.
        gate_width: The width of preparation and basis pulses. None takes the shortest that fits.
        refocus: Whether preparation and basis pulses undo the dephasing of their own duration.
    """

    dt: float
    full_scale_rabi: float
    compression: float = 0.0
    max_amplitude: float = 1.0
    min_width: float = 0.0
    gate_width: float | None = None
    refocus: bool = True

    def __post_init__(self) -> None:
        if not (math.isfinite(self.full_scale_rabi) and self.full_scale_rabi > 0):
            raise InputError(
                "The full-scale Rabi rate must be positive and finite, "
                f"but is {self.full_scale_rabi / MHZ:g} MHz."
            )
        # A station file's `limits` key can replace a parameter's own validator.
        if not (0 < self.max_amplitude <= 1 and abs(self.compression) <= MAX_COMPRESSION):
            raise InputError(
                f"max_amplitude must lie in (0, 1] and compression within ±{MAX_COMPRESSION}, "
                f"but they are {self.max_amplitude} and {self.compression}."
            )

    @property
    def max_rabi(self) -> float:
        return self.full_scale_rabi * self.max_amplitude * (1 - self.compression * self.max_amplitude**2)

    @property
    def limits(self) -> DriveLimits:
        narrowest = max(self.samples_covering(self.min_width), MIN_PULSE_SAMPLES) * self.dt
        return DriveLimits(min_width=narrowest, max_rabi=self.max_rabi, grid=self.dt)

    def samples_covering(self, duration: float) -> int:
        return math.ceil(duration / self.dt - 1e-6)

    def amplitudes(self, rabi: Complexes, what: str) -> Complexes:
        """Ω_x + iΩ_y as fractions of full scale. Too strong a drive is refused, never clipped."""
        peak = float(np.abs(rabi).max(initial=0.0))
        if peak > self.max_rabi * (1 + 1e-9):
            raise InputError(
                f"The drive must stay within {self.max_rabi / MHZ:.5g} MHz, "
                f"but {what} needs {peak / MHZ:.5g} MHz."
            )
        samples = rabi / self.full_scale_rabi
        if self.compression:
            samples *= self._boost(self.compression * np.abs(samples) ** 2)
        # A design that sits on the limit may pass it by a rounding error, which vendors' checks refuse.
        return samples / max(1.0, np.abs(samples).max(initial=0.0) * (1 + 1e-12))

    @staticmethod
    def _boost(loss: Floats) -> Floats:
        """The factor g with g·(1 − loss·g²) = 1, by Newton's method."""
        factor = np.ones_like(loss)
        for _ in range(8):
            factor -= (factor - loss * factor**3 - 1) / (1 - 3 * loss * factor**2)
        return factor
