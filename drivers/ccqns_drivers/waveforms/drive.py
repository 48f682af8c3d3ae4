"""What the compiler must know of the line that drives the qubit, and the samples that go down it.

Samples I + iQ stand for the signal I cos ωt − Q sin ωt. The ground state is +z, so the lab's Hamiltonian is
−ω σz/2, and that signal drives (I σx − Q σy)/2: **Q turns about −y**.
"""

import math
from dataclasses import dataclass

import numpy as np

from ccqns_drivers.waveforms import transmon
from ccqns_lab.control.sequence import PulseSequence
from ccqns_lab.core.arrays import Complexes, Floats
from ccqns_lab.core.errors import InputError
from ccqns_lab.core.options import DriveLimits

MHZ = 2e6 * math.pi
MAX_COMPRESSION = 0.25
MIN_PULSE_SAMPLES = 4
# Within the limits of a design, a transmon's corrections raise the peak by 0.2%.
_CORRECTION_HEADROOM = 1.01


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
        anharmonicity: ω₁₂ − ω₀₁ of a transmon. None is a qubit with two levels.
    """

    dt: float
    full_scale_rabi: float
    compression: float = 0.0
    max_amplitude: float = 1.0
    min_width: float = 0.0
    gate_width: float | None = None
    refocus: bool = True
    anharmonicity: float | None = None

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
        if self.anharmonicity is not None and not MHZ <= abs(self.anharmonicity) < math.inf:
            raise InputError(
                "anharmonicity_mhz must be at least 1 in size, or be left out for a qubit with two levels, "
                f"but is {self.anharmonicity / MHZ:g}."
            )

    @property
    def max_rabi(self) -> float:
        return self.full_scale_rabi * self.max_amplitude * (1 - self.compression * self.max_amplitude**2)

    @property
    def narrowest(self) -> float:
        """The narrowest pulse that is played at all."""
        return max(self.samples_covering(self.min_width), MIN_PULSE_SAMPLES) * self.dt

    @property
    def limits(self) -> DriveLimits:
        """What designs keep to. On a transmon, other trains are played too if they leak little."""
        width, rabi = self.narrowest, self.max_rabi
        if self.anharmonicity:
            allowed = abs(self.anharmonicity) / transmon.DESIGN_MARGIN
            width = max(width, self.samples_covering(math.tau / allowed) * self.dt)
            rabi = min(rabi / _CORRECTION_HEADROOM, allowed)
        return DriveLimits(min_width=width, max_rabi=rabi, grid=self.dt)

    def samples_covering(self, duration: float) -> int:
        return math.ceil(duration / self.dt - 1e-6)

    def samples(self, sequence: PulseSequence, what: str) -> Complexes:
        """I + iQ for one cycle on the grid, without φ_R. Sample n is the drive at (n + ½)·dt."""
        edges = np.arange(round(sequence.cycle / self.dt) + 1) * self.dt
        rabi = sequence.drive(edges[:-1] + self.dt / 2)
        if not self.anharmonicity:
            return self.amplitudes(rabi, what)
        played = transmon.corrected(rabi, np.diff(sequence.drive(edges)) / self.dt, self.anharmonicity)
        transmon.require_two_levels(rabi, played, self.dt, sequence.repetitions, self.anharmonicity, what)
        return self.amplitudes(played, what)

    def amplitudes(self, rabi: Complexes, what: str) -> Complexes:
        """I + iQ for the drive Ω_x + iΩ_y, as fractions of full scale. Too strong a drive is refused."""
        peak = float(np.abs(rabi).max(initial=0.0))
        if peak > self.max_rabi * (1 + 1e-9):
            raise InputError(
                f"The drive must stay within {self.max_rabi / MHZ:.5g} MHz, "
                f"but {what} needs {peak / MHZ:.5g} MHz."
            )
        samples = rabi.conj() / self.full_scale_rabi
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
