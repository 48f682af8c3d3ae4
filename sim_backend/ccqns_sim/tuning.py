"""What depends on where the qubit is tuned: its flux bias, and the defects that it meets."""

import math
from typing import Annotated, Literal

from pydantic import Field

from ccqns_lab.io.settings import StrictModel
from ccqns_sim.noise.gaussian import PowerLaw
from ccqns_sim.noise.source import Finite, NonNegative, Positive


class FluxNoise(PowerLaw):
    """The 1/f noise that a device derives from its `[flux]`."""

    kind: Literal["flux"] = "flux"  # type: ignore[assignment]


class Flux(StrictModel):
    """A transmon at f = max_frequency·(cos²φ + asymmetry²·sin²φ)^¼, with φ = π·(bias − sweet spot).

    The drive follows the bias. The flux has the two-sided spectrum A/|f|, with √A = `noise_uphi0`.
    """

    max_frequency_hz: Positive
    bias_phi0: Finite = 0.0
    sweet_spot_phi0: Finite = 0.0
    asymmetry: Annotated[float, Field(gt=0, le=1)] = 0.1
    noise_uphi0: NonNegative = 0.0

    def frequency(self, shift: float = 0.0) -> float:
        """In Hz, so many Φ₀ from the bias."""
        angle = math.pi * (self.bias_phi0 + shift - self.sweet_spot_phi0)
        return (
            self.max_frequency_hz * (math.cos(angle) ** 2 + (self.asymmetry * math.sin(angle)) ** 2) ** 0.25
        )

    def sources(self) -> tuple[FluxNoise, ...]:
        """Re S̃⁽⁺⁾ = π²D²A/f for the slope D, from 1 Hz to 10 MHz."""
        swing = (1 - self.asymmetry**2) * math.sin(math.tau * (self.bias_phi0 - self.sweet_spot_phi0))
        slope = math.pi / 4 * swing * self.max_frequency_hz**4 / self.frequency() ** 3
        level = (math.pi * slope * self.noise_uphi0 * 1e-6) ** 2
        return (FluxNoise(level_per_s=level, reference_hz=1, low_cutoff_hz=1, high_cutoff_hz=1e7),) * bool(
            level
        )


class Defect(StrictModel):
    """A two-level system that adds 2g²Γ/(Γ² + δ²) to 1/T1, with g = 2π·coupling and Γ = π·linewidth.

    Under `[drift]` its centre wanders by `wander_hz`, and moves by `jump_hz` and back at the `jump_times_s`.
    """

    center_hz: Positive
    coupling_hz: Positive
    linewidth_hz: Positive
    wander_hz: NonNegative = 0.0
    jump_hz: Finite = 0.0
    jump_times_s: tuple[NonNegative, ...] = ()

    def rate(self, qubit_hz: float) -> float:
        coupling, width = math.tau * self.coupling_hz, math.pi * self.linewidth_hz
        return 2 * coupling**2 * width / (width**2 + (math.tau * (qubit_hz - self.center_hz)) ** 2)
